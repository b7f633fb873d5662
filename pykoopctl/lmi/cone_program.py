"""A program in standard form, on which any solver's answer can be judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxopt
import numpy as np
from cvxopt import misc
from picos.constraints import AffineConstraint, Constraint, LMIConstraint, SOCConstraint
from picos.expressions import AffineExpression

from pykoopctl.checks import Array

#: The programs are scaled to an optimum near one. Below this, a gap counts as absolute.
SMALL_COST = 0.1
_CONES = (AffineConstraint, SOCConstraint, LMIConstraint)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A primal point x and a dual point z.

    `error` is the largest of their infeasibilities and their relative gap, and `least` is what z
    shows the optimum to be at least.
    """

    x: Array
    z: Array
    error: float
    least: float


NO_ITERATE = Iterate(np.empty(0), np.empty(0), np.inf, 0.0)


class ConeProgram:
    """Minimise cᵀx with h - G x in a cone. Its dual: maximise -hᵀz with Gᵀz + c = 0, z in it."""

    def __init__(self, cost: AffineExpression, constraints: Sequence[Constraint]) -> None:
        linear, quadratic, definite = ([c for c in constraints if type(c) is k] for k in _CONES)
        self.cost, self.constraints = cost, linear + quadratic + definite
        members = [c.ge0 for c in linear] + [c.ub // c.ne.vec for c in quadratic]
        members += [c.psd for c in definite]
        self.dims = {
            "l": sum(map(len, linear)),
            "q": [len(c.ne) + 1 for c in quadratic],
            "s": [c.psd.shape[0] for c in definite],
        }
        # Identities rise in the order of creation, so the columns are the same in every run.
        self.variables = sorted({v for m in members for v in m.variables}, key=lambda v: v.id)
        self._columns = np.cumsum([0] + [v.dim for v in self.variables]).tolist()
        self._rows = np.cumsum([0] + [len(member) for member in members]).tolist()
        offsets = dict(zip(self.variables, self._columns, strict=False))
        forms = [member.sparse_matrix_form(offsets, dense_b=True) for member in members]
        self.G = -cvxopt.sparse([slope for slope, _ in forms])
        self.h = cvxopt.matrix([constant for _, constant in forms])
        self.c = cvxopt.matrix(cost.sparse_matrix_form(offsets)[0].T)

    def judged(self, primal: Array, dual: Array) -> Iterate:
        """Measure a pair of points. They may share any positive factor, which is removed."""
        c, h = np.ravel(self.c), np.ravel(self.h)
        if not (np.isfinite(primal).all() and np.isfinite(dual).all()):
            return NO_ITERATE
        pull = cvxopt.matrix(0.0, self.c.size)
        misc.sgemv(self.G, cvxopt.matrix(dual), pull, self.dims, trans="T")
        with np.errstate(all="ignore"):
            factor = -(c @ np.ravel(pull)) / (c @ c)
            x, z, residual = primal / factor, dual / factor, np.ravel(pull) / factor + c
            if not (factor > 0 and np.abs(np.concatenate([x, z, residual])).max() < 1e100):
                return NO_ITERATE
        cost, bound = c @ x, -misc.sdot(self.h, cvxopt.matrix(z), self.dims)
        slack = self.h - self.G * cvxopt.matrix(x)
        error = max(
            abs(cost - bound) / max(abs(cost), SMALL_COST),
            np.linalg.norm(residual),
            misc.max_step(slack, self.dims) / max(np.abs(h).max(), 1.0),
            misc.max_step(cvxopt.matrix(z), self.dims),
        )
        # This takes x for the optimal one in the residual's term, which holds only near it.
        least = bound - np.abs(residual) @ np.abs(x) if error < 0.1 else 0.0
        return Iterate(x, z, float(error), float(least))

    def assign(self, iterate: Iterate) -> None:
        """Give the variables and the constraints their values and duals."""
        for variable, start in zip(self.variables, self._columns, strict=False):
            variable.internal_value = cvxopt.matrix(iterate.x[start : start + variable.dim])
        for constraint, start, end in zip(
            self.constraints, self._rows, self._rows[1:], strict=False
        ):
            constraint.dual = cvxopt.matrix(iterate.z[start:end], constraint.size)

    def assigned(self) -> Iterate:
        """Judge the values and duals that the variables and the constraints have."""
        x = cvxopt.matrix([cvxopt.matrix(variable.internal_value) for variable in self.variables])
        z = cvxopt.matrix([cvxopt.matrix(constraint.dual)[:] for constraint in self.constraints])
        return self.judged(np.ravel(x), np.ravel(z))
