"""A loop as a formula, and its runs from points and from sets."""
