"""Studies of a data file."""
