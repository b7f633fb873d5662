"""Koopman models with proven error bounds, for python-control."""

from pykoopctl.errors import KoopmanError, KoopmanWarning

__version__ = "0.1.0"

__all__ = [
    "KoopmanError",
    "KoopmanWarning",
]
