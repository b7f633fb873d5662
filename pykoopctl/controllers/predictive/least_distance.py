"""The point of a polyhedron that is nearest to the origin, by DAQP."""

from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InfeasibleError, SolverError

#: DAQP's flags for inequalities, and for equalities, that contradict each other.
_CONTRADICTIONS = -1, -6
_FAILURES = {
    -2: "it cycles",
    -3: "it finds the problem unbounded",
    -4: "it reached its limit on iterations",
    -5: "it finds the problem not convex",
    -7: "it reached its limit on time",
    -8: "it does not support the problem",
}


class LeastDistance:
    """Minimise ‖w‖ with lower ≤ faces·w ≤ upper, for fixed faces and any bounds.

    A workspace that has solved a problem is kept to start the next. DAQP works on it without the
    GIL, so it is off the shelf while in use, and threads never share one.
    """

    def __init__(self, faces: Array) -> None:
        self.faces = faces
        self._shelf: list[Any] = []

    def solve(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return w, and the multiplier of each face."""
        try:
            workspace = self._shelf.pop()
        except IndexError:
            return self._from_scratch(lower, upper)
        # After a failed update, solve() would call a wrong answer optimal.
        if workspace.update(bupper=upper, blower=lower) >= 0:
            w, _, status, info = workspace.solve()
            if status > 0:
                self._shelf.append(workspace)
                return w, info["lam"]
        return self._from_scratch(lower, upper)  # Only such a start is trusted to fail.

    def _from_scratch(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        import daqp

        workspace, size = daqp.Model(), self.faces.shape[1]
        status, _ = workspace.setup(np.eye(size), np.zeros(size), self.faces, upper, lower)
        if status >= 0:
            workspace.settings = {"primal_tol": 1e-10}
            w, _, status, info = workspace.solve()
        if status in _CONTRADICTIONS:
            raise InfeasibleError("no inputs keep the prediction within all bounds")
        if status <= 0:
            cause = _FAILURES.get(status, "the cause is not known")
            raise SolverError(
                f"DAQP failed with status {status}: {cause}. Rescale the weights or bounds, or "
                "use a shorter horizon."
            )
        self._shelf.append(workspace)
        return w, info["lam"]

    def __reduce__(self) -> tuple[Any, ...]:
        return LeastDistance, (self.faces,)
