"""Solve a semidefinite program as well as round-off and the clock allow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from pykoopctl import checks
from pykoopctl.errors import InputError, SolverError
from pykoopctl.progress import Clock

if TYPE_CHECKING:
    from pykoopctl.lmi.cone_program import Iterate
    from pykoopctl.lmi.interior_point import Descent

MAX_ITERATIONS = 100
_SEMIDEFINITE = ("cvxopt", "mosek", "mskfsn", "qics", "smcp")
#: Errors of an iterate: not worth a second attempt; worth keeping when time runs out; of no use.
_FINE, _ROUGH, _USELESS = 1e-6, 0.1, 10.0
#: QR reaches more digits than Cholesky, and up to this size it is as quick.
_QR_UNKNOWNS = 100
#: The LDL factorisation is dense in the number of rows, and would exhaust memory on more.
_LDL_ROWS = 2000


def require_solver(name: Any) -> str:
    """Return the name of an installed solver for semidefinite programs."""
    if checks.choice(name, _SEMIDEFINITE, "solver") == "cvxopt":
        return "cvxopt"
    import picos

    if name not in picos.available_solvers():
        raise InputError(
            f'The solver {name!r} is not installed. Install it, or use solver="cvxopt".'
        )
    return str(name)


@dataclass(frozen=True, eq=False)
class Solver:
    """A solver, the accuracy to ask of it, and the clock that stops it."""

    name: str
    tolerance: float
    clock: Clock

    def minimise(self, cost: Any, constraints: Sequence[Any]) -> float:
        """Give PICOS's variables and duals the best values found; return a floor on the optimum.

        An inaccurate answer will do, since every bound is checked afterwards.
        """
        from pykoopctl.lmi.cone_program import ConeProgram
        from pykoopctl.lmi.interior_point import Descent

        run = Descent(ConeProgram(cost, constraints), MAX_ITERATIONS)
        for solve in self._attempts(run):
            run.attempt(solve)
            if run.best.error <= max(10 * self.tolerance, _FINE) or self._enough(run.best):
                break
        if run.best.error >= (_ROUGH if self.clock.expired else _USELESS):
            raise self.failure(run.trouble)
        run.program.assign(run.best)
        return run.best.least

    def failure(self, detail: str) -> SolverError:
        return SolverError(
            f"The solver {self.name} stalled or failed ({detail}). Try fewer observables, a "
            "smaller region or another solver=."
        )

    def _attempts(self, run: "Descent") -> Iterator[Callable[[], None]]:
        """Yield ways to solve, the most promising first. Round-off harms each in other places."""
        if self.name != "cvxopt":
            yield partial(run.with_picos, self.name, self.tolerance)
            yield partial(run.with_picos, self.name, 100 * self.tolerance)
            return
        for kkt in ("qr", "chol") if len(run.program.c) <= _QR_UNKNOWNS else ("chol", "qr"):
            yield partial(run.with_cvxopt, kkt, self.tolerance, self._enough)
        if run.best.error > 100 * _FINE and len(run.program.h) <= _LDL_ROWS:
            yield partial(run.with_cvxopt, "ldl", self.tolerance, self._enough)

    def _enough(self, iterate: "Iterate") -> bool:
        return iterate.error <= self.tolerance or self.clock.expired
