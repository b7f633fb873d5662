"""Run a PICOS problem, and turn its failures into clear errors."""

import warnings
from typing import Any

from pykoopctl import checks
from pykoopctl.errors import InputError, SolverError

MAX_ITERATIONS = 100
_SEMIDEFINITE = ("cvxopt", "mosek", "mskfsn", "qics", "smcp")


def require_solver(name: Any) -> str:
    """Return the name of an installed solver for semidefinite programs."""
    import picos

    checks.choice(name, _SEMIDEFINITE, "solver")
    if name != "cvxopt" and name not in picos.available_solvers():
        raise InputError(
            f'The solver {name!r} is not installed. Install it, or use solver="cvxopt".'
        )
    return str(name)


def solve(problem: Any, solver: str, tolerance: float) -> float:
    """Solve in place, and return the share by which the objective may exceed its optimum.

    An inaccurate answer will do, since every bound is checked afterwards.
    """
    import cvxopt.solvers

    options: dict[str, Any] = {
        "rel_ipm_opt_tol": tolerance,
        "abs_ipm_opt_tol": tolerance / 10,
        "rel_prim_fsb_tol": 10 * tolerance,
        "rel_dual_fsb_tol": 10 * tolerance,
    }
    # Naming the KKT solver keeps PICOS from falling back to a dense one that exhausts memory.
    if solver == "cvxopt":
        options["cvxopt_kktsolver"] = "chol"
    users_options = dict(cvxopt.solvers.options)  # PICOS overwrites them.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solution = problem.solve(
                solver=solver, primals=None, duals=None, max_iterations=MAX_ITERATIONS, **options
            )
    except Exception as error:  # Each solver raises its own kinds.
        raise failure(solver, f"{type(error).__name__}: {error}") from error
    finally:
        cvxopt.solvers.options.clear()
        cvxopt.solvers.options.update(users_options)
    if not all(variable.valued for variable in problem.variables.values()):
        raise failure(solver, f"status: {solution.problemStatus}")
    if solution.claimedStatus == "optimal":
        return tolerance
    report = solution.info.get("cvxopt_sol", {})
    measures = report.get("relative gap"), report.get("dual infeasibility")
    return 1.0 if None in measures or measures[1] > 1e-3 else min(sum(measures), 1.0)


def failure(solver: str, detail: str) -> SolverError:
    return SolverError(
        f"The solver {solver} stalled or failed ({detail}). Try fewer observables, a smaller "
        "region or another solver=."
    )
