"""Data files, as instruments and people write them."""
