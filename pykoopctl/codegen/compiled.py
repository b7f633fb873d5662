"""A controller whose steps run through its exported C."""

import copy
import ctypes
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.codegen.compiler import load
from pykoopctl.codegen.generation.sources import sources
from pykoopctl.controllers.controller import Controller
from pykoopctl.controllers.predictive.receding_horizon import RecedingHorizon
from pykoopctl.errors import SolverError

_GLUE = """#include "controller.c"
const size_t state_size = sizeof(controller_state);
"""
#: Bytes reach C sooner than arrays do.
_POINTER, _BYTES, _COUNT = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int


def compiled(controller: Controller) -> Controller:
    """Return an independent copy, with the same memory, whose step is the C's."""
    files = ("glue.c", _GLUE), *sources(controller, "controller", {}).files.items()
    twin = copy.deepcopy(controller)
    twin.__dict__["_step"] = CompiledStep(twin, files)
    return twin


class _Room:
    """A ``controller_state``, which starts with the violation and the memory, and an input."""

    def __init__(self, size: int, memory: int, inputs: int) -> None:
        self.state, self.input = np.zeros(size // 8 + 1), np.zeros(inputs)
        self.memory = self.state[1 : 1 + memory]
        self.state_address = _POINTER(self.state.ctypes.data)
        self.input_address = _POINTER(self.input.ctypes.data)


class CompiledStep:
    """Stands for `Controller._step`. Python keeps the memory, and hands it over at each call.

    The C works without the GIL, so a room is off the shelf while in use.
    """

    def __init__(self, controller: Controller, files: tuple[tuple[str, str], ...]) -> None:
        self.__setstate__((controller, files))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._controller, self._files

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._controller, self._files = state
        library = load(self._files)
        self._size = ctypes.c_size_t.in_dll(library, "state_size").value
        self._function = library.controller_step_with_preview
        self._function.argtypes = _POINTER, _BYTES, _BYTES, _COUNT, _BYTES, _COUNT, _POINTER
        self._shelf: list[_Room] = []

    def __call__(
        self, memory: Array, y: Array, reference: Array | None, disturbance: Array
    ) -> tuple[Array, Array]:
        controller = self._controller
        # The C takes neither the stand-ins of a recording nor references that track= does not name.
        if y.dtype.hasobject or not (controller._follows or self._is_default(reference)):
            return self._in_python(memory, y, reference, disturbance)
        try:
            room = self._shelf.pop()
        except IndexError:
            room = _Room(self._size, len(controller._memory_labels), controller.noutputs)
        room.memory[:] = memory
        wanted = reference if controller._follows else None
        status = self._function(
            room.state_address,
            y.tobytes(),
            None if wanted is None else wanted.tobytes("F"),
            0 if wanted is None else wanted.shape[1],
            disturbance.tobytes("F") or None,
            disturbance.shape[1],
            room.input_address,
        )
        answer, violation = (room.input.copy(), room.memory.copy()), room.state.item(0)
        self._shelf.append(room)
        if status:
            self._in_python(memory, y, reference, disturbance)  # It says why, and what to do.
            raise SolverError(
                f"The C stopped with status {status} where Python finds an input, so this problem "
                "is at the edge of what round-off allows. Rescale the weights, or widen the bounds."
            )
        if isinstance(law := controller._law, RecedingHorizon) and law.soft:
            law._violation = law._own.violation = violation
        return answer

    def _is_default(self, reference: Array | None) -> bool:
        default = self._controller._reference(None)
        return reference is default or np.array_equal(reference, default)  # type: ignore[arg-type]

    def _in_python(self, *arguments: Any) -> tuple[Array, Array]:
        return type(self._controller)._step(self._controller, *arguments)
