"""Matrices in, matrices out: the linear matrix inequalities, and their checks."""
