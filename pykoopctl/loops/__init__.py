"""A controller on the true plant."""
