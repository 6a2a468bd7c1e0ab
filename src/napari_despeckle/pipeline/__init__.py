"""From an input array, through blocks and a method, to a Result."""
