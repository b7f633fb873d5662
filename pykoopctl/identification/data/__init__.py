"""Measured data, checked and in one form."""
