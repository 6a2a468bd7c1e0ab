"""The verdict, the score and measures of regions."""
