"""The noise model: its laws and statistics, and a simulator."""
