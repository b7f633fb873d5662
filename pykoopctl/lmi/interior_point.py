"""One run of a solver on a cone program, which yields its best iterate however it ends."""

import threading
from collections.abc import Callable

import cvxopt.solvers
import numpy as np
import picos
from cvxopt import matrix, misc, spmatrix

from pykoopctl.lmi.cone_program import NO_ITERATE, SMALL_COST, ConeProgram, Iterate

#: Near the optimum, this many steps without progress mean that round-off has taken over.
_PATIENCE, _NEAR = 3, 1e-4
#: PICOS sets process-wide options for some of its solvers.
_PICOS_LOCK = threading.Lock()


class _Stop(Exception):
    """Ends CVXOPT's iteration from inside."""


class Descent:
    """Keeps the `best` iterate seen, and in `trouble` why there may be no better one."""

    def __init__(self, program: ConeProgram, iterations: int) -> None:
        self.program, self.iterations = program, iterations
        self.best, self.trouble = NO_ITERATE, "its answer does not solve the program"

    def with_cvxopt(self, kkt: str, tolerance: float, enough: Callable[[Iterate], bool]) -> None:
        """Iterate with the KKT solver `kkt`, until the best iterate is `enough` or cannot improve.

        Past the accuracy that it can reach, CVXOPT's iterates get worse again, until it divides by
        zero. It has no callback, but it applies G to each iterate just before it factors the KKT
        matrix, and both may be functions. Called directly, it also needs no global options.
        """
        program, latest, errors = self.program, {}, []
        no_equalities = spmatrix([], [], [], (0, len(program.c)))
        factor = getattr(misc, f"kkt_{kkt}")(program.G, program.dims, no_equalities)

        def G(x: matrix, y: matrix, alpha: float = 1, beta: float = 0, trans: str = "N") -> None:
            latest[trans] = x
            misc.sgemv(program.G, x, y, program.dims, trans=trans, alpha=alpha, beta=beta)

        def watch_and_factor(scaling: dict) -> Callable:
            if latest:
                errors.append(self._offer(program.judged(*(np.ravel(latest[k]) for k in "NT"))))
                stalled = min(errors) < _NEAR and np.argmin(errors) < len(errors) - _PATIENCE
                if stalled or enough(self.best):
                    raise _Stop
            return factor(scaling)

        options = {
            "show_progress": False,
            "maxiters": self.iterations,
            "reltol": tolerance,
            "abstol": tolerance * SMALL_COST,
            "feastol": tolerance,
        }
        last = cvxopt.solvers.conelp(
            program.c, G, program.h, program.dims, kktsolver=watch_and_factor, options=options
        )
        if last["x"] is None or last["z"] is None:
            self.trouble = f"status: {last['status']}"
        else:
            self._offer(program.judged(np.ravel(last["x"]), np.ravel(last["z"])))

    def with_picos(self, solver: str, tolerance: float) -> None:
        """Run another solver, of which only the last iterate can be seen."""
        problem = picos.Problem()
        problem.minimize = self.program.cost
        problem.require(self.program.constraints)
        with _PICOS_LOCK, np.errstate(all="ignore"):
            users_options = dict(cvxopt.solvers.options)
            try:
                problem.solve(
                    solver=solver,
                    primals=None,
                    duals=None,
                    max_iterations=self.iterations,
                    rel_ipm_opt_tol=tolerance,
                    abs_ipm_opt_tol=tolerance * SMALL_COST,
                    rel_prim_fsb_tol=tolerance,
                    rel_dual_fsb_tol=tolerance,
                )
            finally:
                if solver == "smcp":
                    cvxopt.solvers.options.clear()
                    cvxopt.solvers.options.update(users_options)
        self._offer(self.program.assigned())

    def attempt(self, solve: Callable[[], None]) -> None:
        """Call one of the above, and survive its breakdown."""
        try:
            solve()
        except _Stop:
            pass
        except Exception as error:  # Each solver raises its own kinds.
            self.trouble = f"{type(error).__name__}: {error}"

    def _offer(self, iterate: Iterate) -> float:
        if iterate.error < self.best.error:
            self.best = iterate
        return iterate.error
