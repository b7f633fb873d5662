"""Figures, from arrays and labels."""
