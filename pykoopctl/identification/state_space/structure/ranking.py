"""Which of several fits to believe."""

from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit

#: Under other inputs, a nonlinear model's outputs may reach this many times as far as the data,
#: or this many times as far as those of the best linear model.
_REACH, _BEYOND_LINEAR = 2.5, 1.5
#: A parameter that a search has picked can take this many independent errors out of the sum.
_LUCK = 3.0


def ranked(fits: list[ShootingFit]) -> list[ShootingFit]:
    """Sort by merit, the credible ones first."""
    return sorted(fits, key=lambda fit: (not is_credible(fit, fits), fit.merit))


def is_credible(fit: ShootingFit, rivals: list[ShootingFit]) -> bool:
    """Tell whether the data support what the fit adds to each simpler one, and it stays bounded.

    Cross-validation alone is fooled by a search: some lightly damped mode always happens to
    follow a slow disturbance, in every fold, and is then wrong on the next log.
    """
    doubters = (other for other in rivals if _casts_doubt(other, fit))
    return not any(_is_bounded(other, rivals) for other in doubters) and _is_bounded(fit, rivals)


def _casts_doubt(simpler: ShootingFit, fit: ShootingFit) -> bool:
    """Tell whether the fit's gain could be luck, and its innovations do not speak for it."""
    more = fit.complexity - simpler.complexity
    luck = min(_LUCK * more * simpler.memory / fit.runs.y.size, 1.0)
    gain = min(simpler.merit - fit.merit, simpler.promise - fit.promise)
    return more > 0 and simpler.information < fit.information and gain < luck


def _is_bounded(fit: ShootingFit, rivals: list[ShootingFit]) -> bool:
    if not fit.system.terms or fit.reach < _REACH:
        return True
    linear = [other for other in rivals if not other.system.terms]
    return fit.reach < _BEYOND_LINEAR * min(linear, key=lambda other: other.merit).reach
