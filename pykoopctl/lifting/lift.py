"""From a plant's equations to its LPV Koopman model."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError, warn
from pykoopctl.lifting.basis import resolve_observables
from pykoopctl.lifting.closure import find_closure
from pykoopctl.lifting.decomposition import Decomposition, decompose
from pykoopctl.lifting.equilibrium import Setting
from pykoopctl.lifting.input_matrix import input_matrix
from pykoopctl.lifting.outputs import Readout, output_term, readout
from pykoopctl.lifting.residuals import residual
from pykoopctl.lifting.selection.forward_selection import select_observables
from pykoopctl.lifting.state_matrix import fitted_matrix, integrator_poles, warn_of_lost_instability
from pykoopctl.lifting.successor import at_input, successor
from pykoopctl.models.dictionaries import Extent
from pykoopctl.models.discretisation import SampledPlant
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Equations, Frame
from pykoopctl.models.lpv import Internals, KoopmanLPV
from pykoopctl.models.observables import Lifting, Term
from pykoopctl.models.plant import provenance_of
from pykoopctl.models.regions import Region, as_region, require_operating_point
from pykoopctl.symbolic.fields import Opaque, finite_values
from pykoopctl.symbolic.program import Map, Program
from pykoopctl.typing import Observables, OperatingPoint, RegionLike

_FIT_POINTS = 4096


def lift(
    plant: ct.NonlinearIOSystem,
    observables: Observables | None = None,
    *,
    region: RegionLike | None = None,
    operating_point: OperatingPoint | None = None,
) -> KoopmanLPV:
    """Lift a nonlinear plant to the LPV model Φ(x⁺) = A Φ(x) + B(x, u) u + r(x).

    If the observables close, so that Φ(f(x, 0)) = A Φ(x), the residual r is zero and the model is
    exact. If they do not, A is fitted on `region` and r is kept, for the bounds to account for.

    Parameters
    ----------
    plant : control.NonlinearIOSystem
        From `plant`, `sample` or `control.nlsys`, in either time base.
    observables : list or dictionary, optional
        Strings, SymPy expressions, functions of the state vector, and dictionaries such as
        ``monomials(3)``. States outside their span are put first, and such outputs last. By
        default, a finite closure is searched for. If none is found and there is a `region`, up to
        eight of the plant's own nonlinear terms and of the low monomials are chosen, for the
        narrowest tube over 20 steps. The model prints them.
    region : region, optional
        Where A is fitted, and where a plant with no formula is examined.
    operating_point : control.OperatingPoint, (x, u) or dict, optional
        An equilibrium. The model then runs on Φ(x) - Φ(x_op) and u - u_op. A dict may name just as
        many signals as there are inputs, and the rest are found. For a plant from `identify`, the
        default is an equilibrium next to the mean of its data.

    Examples
    --------
    >>> plant = kc.plant({"x1": "0.7*x1 + u", "x2": "0.7*x2 - 0.5*x1**2"}, inputs=["u"], dt=True)
    >>> lpv = kc.lift(plant)
    >>> lpv.observables, lpv.exact
    (['x1', 'x2', 'x1**2'], True)
    >>> lpv.B([1, 0], [0.5]).ravel()
    array([1. , 0. , 1.9])
    """
    plant = Dynamics.checked(plant)
    signals = plant.state_labels + plant.input_labels
    region = None if region is None else as_region(region, signals)
    limits = None if region is None else region.limits(signals)
    extent = None if limits is None else (limits[0][: plant.nstates], limits[1][: plant.nstates])
    setting = Setting.of(plant, operating_point, limits)
    if region is not None and setting.plant.traced:
        setting = replace(setting, plant=setting.plant.trusted_at(region.probes(signals))[0])
    dynamics, u_op, probes = setting.plant, setting.u_op, setting.probes
    chosen = False
    if observables is None and region is not None:
        observables, chosen = _closure_or_choice(plant, setting, region)
    elif observables is None:
        observables = find_closure(dynamics, setting.x_op, u_op, probes)

    phi, output = _with_outputs(setting, observables, extent)
    F, unforced, found = _closure(setting, phi)
    A, r = found.weights, None
    if not found.closed.all():
        if region is None:
            raise _not_closed(dynamics, phi, found)
        if setting.x_op is None:
            setting = _at_origin(setting, region)
            if setting.x_op is not None and phi(setting.x_op[:, None])[~phi.terms.constant].any():
                # An observable such as cos(x) must vanish at rest, or no stable A can follow it.
                phi, output = _with_outputs(setting, phi, extent)
                F, unforced, found = _closure(setting, phi)
        A = _fitted(setting, phi, unforced, found, region)
        r = None if found.closed.all() else residual(unforced, phi, A, found.closed, len(signals))

    tangent = setting.tangent()
    if tangent and r is not None:
        warn_of_lost_instability(A, tangent)
    equations = None
    if isinstance(dynamics.update, Program):
        equations = Equations(dynamics.update, dynamics.inputs, plant.dt, extent)
    frame = Frame(phi, dynamics.inputs, dynamics.outputs, u_op, output.y_op, 0, tangent, equations)
    frame = replace(frame, provenance=provenance_of(plant))
    B, sampled = input_matrix(dynamics, F, frame, probes), isinstance(plant, SampledPlant)
    traced = bool(dynamics.traced)
    inner = Internals(B, r, dynamics, sampled=sampled, traced=traced, region=region, chosen=chosen)
    return KoopmanLPV(A, inner, output.C, output.D, plant.dt, frame, f"{plant.name}_lifted")


def _closure_or_choice(
    plant: ct.NonlinearIOSystem, setting: Setting, region: Region
) -> tuple[Sequence[Term], bool]:
    """Return a closure or else a choice of observables, and whether it is a choice."""
    dynamics, about = setting.plant, (setting.x_op, setting.u_op, setting.probes)
    sampled = isinstance(plant, SampledPlant)
    equations = Dynamics.of(plant.flow, setting.probes[:, ::8]) if sampled else dynamics
    with contextlib.suppress(InputError):
        if sampled:  # Where the flow has none, that shows far sooner than after sampling.
            find_closure(equations, *about)
        return find_closure(dynamics, *about), False

    if setting.x_op is not None:
        require_operating_point(region, dynamics.signals, np.append(setting.x_op, setting.u_op))
    elif setting.tangent():
        setting = replace(setting, x_op=np.zeros(len(dynamics.states)))
    base, output = _with_outputs(setting, None, region.limits(dynamics.states))
    return select_observables(setting, equations.update, base, output.C, region), True


def _at_origin(setting: Setting, region: Region) -> Setting:
    """Take the origin as the operating point if it is an equilibrium; warn if it is a poor one."""
    plant, origin = setting.plant, np.zeros(len(setting.plant.states))
    rests = not setting.drift(origin).any()
    if not (rests and region.covers(plant.signals, np.zeros((len(plant.signals), 1)))[0]):
        warn(
            "With no operating_point=, the model is fitted about the origin, which "
            f"{'lies outside the region' if rests else 'is not an equilibrium'}. Controllers will "
            "steer towards it. Pass the operating_point= at which the plant works."
        )
    return replace(setting, x_op=origin) if rests else setting


def _with_outputs(
    setting: Setting, observables: Any, extent: Extent | None
) -> tuple[Lifting, Readout]:
    """Resolve the observables, and append each output that they do not span."""
    plant, u_op, probes = setting.plant, setting.u_op, setting.probes
    added: set[int] = set()
    while True:
        phi = resolve_observables(observables, plant.states, origin=setting.x_op, extent=extent)
        output = readout(plant, phi, u_op, probes)
        if output.closed.all():
            return phi, output
        row, n = int(output.closed.argmin()), len(plant.states)
        at_rest = replace(plant, inputs=(), output=at_input(plant.output, n, u_op))
        if row in added or readout(at_rest, phi, u_op[:0], probes[:n]).closed[row]:
            raise InputError(
                f"The output {plant.outputs[row]} depends on the inputs in a way that no constant "
                "D gives. Make it a function of the states, plus a fixed multiple of the inputs. "
                "For a fit to data, pass dead_time=1 or feedthrough=False to identify()."
            )
        added.add(row)
        observables = [*phi.terms.items, output_term(plant, row, u_op, phi.origin, probes[:n])]


def _closure(setting: Setting, phi: Lifting) -> tuple[Map, Map, Decomposition]:
    """Return F, F at the resting input, and how far that lies in the span of the observables."""
    plant, probes, n = setting.plant, setting.probes, len(phi.states)
    F = successor(plant, phi, probes)
    unforced = at_input(F, n, setting.u_op)
    return (
        F,
        unforced,
        decompose(unforced, phi.program or phi, plant.states, phi.origin, probes[:n]),
    )


def _fitted(
    setting: Setting, phi: Lifting, unforced: Map, found: Decomposition, region: Region
) -> Array:
    plant = setting.plant
    x, axes = region.spread(plant.states, _FIT_POINTS), tuple(range(len(plant.states)))
    z, successors = (
        finite_values(Opaque(function, (len(phi), 1), axes), what, plant.states, x)[:, 0]
        for function, what in ((phi, "An observable"), (unforced, "The lifted plant"))
    )
    tangent = setting.tangent()
    exact = integrator_poles(phi, unforced, x, z, successors, tangent)
    return fitted_matrix(z, successors, found, tangent, exact)


def _not_closed(plant: Dynamics, phi: Lifting, found: Decomposition) -> InputError:
    label = phi[int(found.closed.argmin())]
    moved = f"{label} at the next step" if plant.dt else f"the derivative of {label}"
    ways = "call lift(plant) to search for a closure, or pass region= to fit an approximate model."
    if found.missing is None:
        return InputError(
            f"The observables do not close: {moved} is outside their span. Add to them, {ways}"
        )
    term, weight = found.missing
    if term == "1":
        return InputError(
            f"The constant 1 is missing: {moved} contains {weight:.6g}, which the observables do "
            f'not span. Pass the operating_point=, add the observable "1", {ways}'
        )
    return InputError(
        f"{term} is missing: {moved} contains {weight:.6g}*{term}, which the observables do not "
        f"span. Add it, {ways}"
    )
