"""Formulas: parse, trace, differentiate and evaluate them."""
