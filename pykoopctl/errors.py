"""What the package raises and warns."""


class KoopmanError(Exception):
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


class KoopmanWarning(UserWarning):
    """A result is usable, but not for everything that one might assume."""
