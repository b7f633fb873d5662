"""Arrays that claims rest on, kept from being edited in place."""

from typing import Any

import numpy as np

from pykoopctl.checks import Array


def read_only(array: Array) -> Array:
    """Return a copy that refuses to be written to."""
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


class ReadOnlyArrays:
    """Holds its own read-only copy of each array: as a dataclass, and when copied or unpickled."""

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {k: read_only(v) if isinstance(v, np.ndarray) else v for k, v in state.items()}
        )
