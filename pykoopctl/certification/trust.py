"""Hold traced formulas to their Python functions, on the very region of a bound."""

from pykoopctl import checks
from pykoopctl.errors import InputError, warn
from pykoopctl.models.certificate import Trust
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.observables import Lifting
from pykoopctl.models.regions import Region


def trusted(
    lpv: KoopmanLPV, observables: Lifting, region: Region
) -> tuple[Dynamics | None, Trust | None]:
    """Return the plant to bound on `region`, and what its formulas rest on if any was traced.

    A plant whose formula is wrong there is taken as the Python function that it is.
    """
    plant, signals = internals_of(lpv).plant, frame_of(lpv).signals
    if plant is None and internals_of(lpv).traced:
        return None, Trust(0)
    if not (observables.terms.traced or (plant and plant.traced)):
        return plant, None

    points = region.probes(signals)
    for term in observables.terms.traced:
        if (point := term.mismatch(points)) is not None:
            raise InputError(
                f"The observable {term.name} differs from the formula that was traced from it, at "
                f"{checks.describe_point(signals, point)}. Lift again with this region=, or write "
                "the observable as a string."
            )
    if plant is not None:
        plant, point = plant.trusted_at(points)
        if point is not None:
            warn(
                "The plant differs from the formula that was traced from it, at "
                f"{checks.describe_point(signals, point)}, so bounds are taken on the function "
                "itself. The LPV model does not hold there; lift again with this region=."
            )
    parts = observables.terms.traced + (plant.traced if plant else ())
    compared = 0 if plant and any(part.lost for part in plant.traced) else points.shape[1]
    return plant, Trust(compared, parts) if parts else None
