"""The error system, and the loop that bounds it on a region."""
