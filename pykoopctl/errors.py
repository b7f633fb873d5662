"""What the package raises and warns."""

import warnings

from pykoopctl.advice import call_in_hand, caller_level, for_the_caller


class _Advising(Exception):
    """Its message offers only the options that the call in hand has."""

    #: The public function in which it arose, if its message offers any option.
    call: str | None = None

    def __init__(self, *parts: object) -> None:
        if len(parts) == 1 and isinstance(message := parts[0], str) and "=" in message:
            parts, self.call = (for_the_caller(message),), call_in_hand()
        super().__init__(*parts)


class KoopmanError(_Advising):
    """Base of every refusal. Those for bad input are also a `ValueError`."""


class InputError(KoopmanError, ValueError):
    """The caller's input cannot be used; the message names the cause and the way out."""


class UnstableError(InputError):
    """The error excites a mode that is observed and does not decay, so its norm is infinite."""


class UnstabilisableError(InputError):
    """No regulator exists for this model and these weights."""


class InfeasibleError(InputError):
    """No inputs keep a predictive controller's prediction within its hard bounds."""


class SolverError(KoopmanError):
    """A numerical solver stalled or failed."""


class KoopmanWarning(_Advising, UserWarning):
    """A result is usable, but not for everything that one might assume."""


def warn(message: str) -> None:
    """Give a `KoopmanWarning` at the user's own line, however deep in the package it arises."""
    warnings.warn(message, KoopmanWarning, stacklevel=caller_level())
