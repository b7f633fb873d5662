"""Norms, tubes, worst cases and the comparison of models."""
