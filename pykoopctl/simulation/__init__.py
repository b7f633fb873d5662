"""Prediction, and its score against data."""
