"""Feedback from the lifted state."""
