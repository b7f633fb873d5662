"""State that threads do not share, or share in turn, and that is left out of copies."""

import threading
from typing import Any


class PerThread(threading.local):
    """Attributes of which each thread has its own. A copy starts afresh."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


class Turns:
    """Holds a lock. A copy holds another."""

    def __init__(self) -> None:
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Turns, ()
