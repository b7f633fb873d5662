"""The data of the hand-written planners, and the calls that reach them."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.codegen.generation.c_syntax import comment, harmless, literal, table
from pykoopctl.codegen.generation.recording import Recording
from pykoopctl.controllers.controller import Situation
from pykoopctl.controllers.predictive import gauss_newton, relifted
from pykoopctl.controllers.predictive.condensed import LinearPlanner
from pykoopctl.controllers.predictive.optimal_control import OptimalControl
from pykoopctl.controllers.predictive.qp import TOLERANCE
from pykoopctl.controllers.predictive.tightening import Tube
from pykoopctl.errors import InputError

_RETURN = "if (status != KC_OK) return status;"
#: More numbers would keep a compiler busy for minutes, and more states could overflow the stack.
_MOST_NUMBERS, _MOST_STATES = 1_000_000, 100


class Planning(NamedTuple):
    """The planned input v as stand-ins, the type of the workspace, and the data to go with them."""

    v: Array
    work: str
    sizes: dict[str, int]
    data: list[str]
    #: For the header.
    effort: str


def linear_planning(
    recording: Recording, planner: LinearPlanner, now: Situation, drift: Array | None, follows: bool
) -> Planning:
    """Call ``condensed.c``. A controller that `follows` any signals takes them as previews."""
    qp, rows, columns = planner.previewed if follows else planner.constant
    if (numbers := len(qp._movable) * rows.shape[1]) > _MOST_NUMBERS:
        raise InputError(
            f"The C would hold {numbers:,} numbers, past the limit of {_MOST_NUMBERS:,}. Use a "
            "shorter horizon or fewer bounds, or pass moves=."
        )
    kept = planner.conserved @ now.z * (follows or drift is not None)
    situation = np.concatenate([now.z, now.last_input, kept, [] if drift is None else drift])
    call = "status = plan_linear(state, ahead, $situation, $out);"
    v = recording.call("v", len(now.last_input), call, _RETURN, situation=situation)

    unknowns, first = len(qp._from_w), rows[: len(v)]
    faces = np.zeros((len(qp._movable), qp._nearest.faces.shape[1]))
    faces[qp._movable] = qp._nearest.faces
    gives = faces[:, unknowns:].sum(axis=1)
    lower, upper = qp._ends + np.outer([-TOLERANCE, TOLERANCE], ~qp._movable)
    bounded = np.isfinite(lower) | np.isfinite(upper)
    sizes = _solver_sizes(unknowns, int(bounded.sum()), int(np.count_nonzero(gives)))
    sizes |= {"SITUATION": len(situation), "PREVIEW": columns, "PARAMETERS": len(qp._noise)}
    labels = checks.listing(map(harmless, planner.problem.limits.labels))
    data = [
        table("faces", faces[bounded, :unknowns], f"Step by step, the bounds on {labels}."),
        table("gives", gives[bounded], "How each gives way."),
        table("lower_ends", lower[bounded], "Their lower ends, if the parameters are 0."),
        table("upper_ends", upper[bounded], "Their upper ends."),
        table("shifts", qp._shifts[bounded], "How they shift with the parameters."),
        table(
            "excess_per_push",
            (gives**2 * qp._scales)[bounded],
            "The excess over each soft bound, for a unit of its multiplier.",
        ),
        table("noise", qp._noise, "The round-off in the ends, for a unit of each parameter."),
        table(
            "input_from_parameters",
            first[:, :unknowns] @ qp._unconstrained + first[:, unknowns:],
            "The first input, while no bound is active.",
        ),
        table("input_from_w", first[:, :unknowns] @ qp._from_w, "What w adds to it."),
        *_input_range(planner.problem),
    ]
    return Planning(v, "kc_linear_work", sizes, data, _effort("one QP", sizes))


def boxed(recording: Recording, tube: Tube, signals: Array) -> tuple[dict[str, int], list[str]]:
    """Refuse states and disturbances outside the box of a tube. Return the sizes and the data."""
    recording.call("", 0, "status = require_box($boxed);", _RETURN, boxed=signals)
    names = tube.signals.frame.states + tube.signals.disturbances
    lower, upper = np.transpose([tube.box[name] for name in names]).astype(float)
    return {"BOXED": len(names)}, [
        table("box_lower", lower, "The least states and disturbances for which the tube holds."),
        table("box_upper", upper, "The greatest."),
    ]


def nonlinear_planning(
    recording: Recording,
    planner: gauss_newton.GaussNewtonPlanner,
    now: Situation,
    drift: Array | None,
    follows: bool,
) -> Planning:
    """Call ``gauss_newton.c``, which aims at steady states if it `follows` signals or a drift."""
    problem, n, m = planner.problem, planner.size, len(now.last_input)
    checks.integer(n, "The number of states of an LPV model in C", most=_MOST_STATES)
    aiming = ["aim_at_rest(&state->work);"]
    if follows or drift is not None:
        aiming = ["status = aim_at_steady_states(&state->work, ahead, $drift);", _RETURN]
    v = recording.call(
        "v",
        m,
        *aiming,
        "const problem now = {&state->work, ahead, $x, $last_input, $drift};",
        f"status = plan_{'warm' if planner.memory_labels else 'afresh'}(state, &now, $out);",
        _RETURN,
        x=now.x,
        last_input=now.last_input,
        drift=np.zeros(n) if drift is None else drift,
    )

    limits, steps, terms = problem.limits, problem.horizon, _terms(problem)
    rows, (on_z, effort), q = len(limits.labels), problem.target_roots, len(now.disturbance)
    carried = m if len(problem.move_root) or problem.moves < steps else 0
    sizes = {"HORIZON": steps, "SAMPLES": steps + 1, "MOVES": problem.moves, "ROWS": rows}
    sizes |= {"SIGNALS": n + m, "ARGUMENTS": n + m + q, "CARRIED": carried}
    sizes |= {"TERMS": terms.shape[1], "STACK": terms.shape[1] + n + carried}
    sizes |= {"STAGE": m + n + carried + 1}
    sizes |= {"STATE_TERMS": len(on_z), "EFFORT_TERMS": len(effort)}
    sizes |= {"EQUATIONS": max(n, len(problem.H), len(on_z), len(effort))}
    sizes |= {"QUESTION": len(problem.H) + q + n, "NEWTON_STEPS": relifted._NEWTON_STEPS}
    sizes |= {"STRIDES": relifted._STRIDES, "DRIFTS": int(drift is not None)}
    sizes |= {"ITERATIONS": planner.iterations, "REPAIRS": gauss_newton._REPAIRS}
    sizes |= _solver_sizes(problem.moves * m, steps * rows, steps * int(limits.on_states.sum()))
    ranges = (np.count_nonzero(limits.input, axis=1) == 1) & ~limits.on_states & ~limits.rate
    cost_on_z, on_input, on_change = np.split(terms, [len(now.z), len(now.z) + m], axis=2)
    labels = checks.listing(map(harmless, limits.labels))
    data = [
        table("resting_point", planner.model.rest, "The operating point, [x; u]."),
        table("widths", planner.model.widths, "The units of the steps to a steady state."),
        table("cost_on_z", cost_on_z, "The cost's terms on z: of a step, and then of the end."),
        table("cost_on_input", on_input, "The same on the input."),
        table("cost_on_change", on_change, "The same on the input's change."),
        table("bound_on_z", limits.state, f"The bounds on {labels}, as rows on z."),
        table("bound_on_input", limits.input, "The same, as rows on the input."),
        table("is_rate", limits.rate, "Whether each acts on the input's change instead."),
        table("is_range", ranges, "Whether each is just the range of one input."),
        table("on_states", limits.on_states, "Whether each involves the state."),
        table("looks_ahead", ~limits.input.any(axis=1), "Whether it is the state after the step."),
        table("lower_bounds", limits.lower, "Their lower ends at each step."),
        table("upper_bounds", limits.upper, "Their upper ends."),
        table("bound_sizes", limits.sizes, "What the tolerances of each are relative to."),
        table("penalties", problem.penalty, "The weight on the squared excess over each."),
        table("feedback_gain", planner.K, "A gain on the state, for first guesses."),
        table("tracked_rows", problem.H, "The tracked signals, as rows on z."),
        table("tracked_feedthrough", problem.J, "The same, as rows on the input."),
        table("effort", effort, "The terms that a steady state's spare inputs keep small."),
        *_input_range(problem),
        _number("LEAST_STRIDE", relifted._LEAST_STRIDE, "A share of the way behind."),
        _number("LEEWAY", relifted._LEEWAY, "How far inputs may turn back on the way."),
        _number("SLOW", relifted._SLOW, "Steps that shrink by less are mixed with the last."),
        _number("SETTLED", planner.settled, "A plan has converged if its cost changes by less."),
        _number("BREACH_AIMED_FOR", gauss_newton._AIM, "A breach that calls for no more steps."),
        _number("BREACH_ACCEPTED", gauss_newton._ACCEPTED, "A greater breach is infeasible."),
        _number("FIXED_TOLERANCE", TOLERANCE, "Round-off in a bound that no input affects."),
    ]
    most = (planner.iterations + gauss_newton._REPAIRS) * (2 if planner.memory_labels else 1)
    work = (
        f"up to {planner.iterations} Gauss-Newton steps, and at most {most} while it fails to keep "
        "the hard bounds. Each makes up to five passes over the horizon, and solves up to two QPs"
    )
    return Planning(v, "kc_nonlinear_work", sizes, data, _effort(work, sizes))


def _terms(problem: OptimalControl) -> Array:
    """Return (2, terms, ·): the cost of a step and of the end, on [z; v; the change of v]."""
    step = linalg.block_diag(problem.state_root, problem.input_root, problem.move_root)
    end = np.hstack([problem.terminal_root, problem.terminal_input_root])
    terms = np.zeros((2, max(len(step), len(end)), step.shape[1]))
    terms[0, : len(step)], terms[1, : len(end), : end.shape[1]] = step, end
    return terms


def _solver_sizes(unknowns: int, faces: int, soft: int) -> dict[str, int]:
    active = min(faces, unknowns + soft)
    return {
        "UNKNOWNS": unknowns,
        "FACES": faces,
        "MOST_ACTIVE": active,
        "TRIANGLE": active * (active + 1) // 2,
        "MOST_CHANGES": 5 * (faces + unknowns),
    }


def _effort(work: str, sizes: dict[str, int]) -> str:
    return (
        f"A sample takes {work}. A QP is tried at most twice, each time with at most "
        f"{sizes['MOST_CHANGES']} changes of its active set."
    )


def _input_range(problem: OptimalControl) -> list[str]:
    lower, upper = problem.limits.input_range
    return [
        table("lowest_input", lower, "The least inputs, less their resting values."),
        table("highest_input", upper, "The greatest."),
    ]


def _number(name: str, value: float, meaning: str) -> str:
    return f"{comment(meaning)}\nstatic const double {name} = {literal(value)};"
