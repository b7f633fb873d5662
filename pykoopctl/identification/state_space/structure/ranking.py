"""Which of several fits to believe."""

from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit
from pykoopctl.identification.state_space.structure.subspace import growth_of

#: Under other inputs, a nonlinear model's outputs may reach this many times as far as the data,
#: or as those of the simplest model.
_REACH = 2.5
#: A linear model that follows whole episodes may grow by e to this power over one.
_GROWTH = 3.0


def ranked(fits: list[ShootingFit]) -> list[ShootingFit]:
    """Sort by merit, the credible ones first."""
    return sorted(fits, key=lambda fit: (not is_credible(fit, fits), fit.merit))


def is_credible(fit: ShootingFit, rivals: list[ShootingFit]) -> bool:
    """Tell whether the data support what the fit adds to each simpler one, and it stays bounded.

    Cross-validation alone is fooled by a search: some lightly damped mode always happens to
    follow a slow disturbance, in every fold, and is then wrong on the next log.
    """
    simpler = [other for other in rivals if other.complexity < fit.complexity]
    if any(
        other.information < fit.information and other.error < 3 * fit.error for other in simpler
    ):
        return False
    if not fit.system.terms:
        return fit.runs.are_short or growth_of(fit.system.A) * fit.runs.longest < _GROWTH
    if fit.reach < _REACH:
        return True
    linear = [other for other in rivals if not other.system.terms]
    return fit.reach < _REACH * min(linear, key=lambda other: other.merit).reach
