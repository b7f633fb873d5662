"""From a log to a linear model, a nonlinear plant and a region, with nothing to tune."""

import itertools
import math
import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext

from threadpoolctl import threadpool_limits

from pykoopctl import checks
from pykoopctl.errors import InputError, warn
from pykoopctl.identification.data.episodes import episodes_of
from pykoopctl.identification.data.records import Record, read_record
from pykoopctl.identification.data.snapshots import Snapshots
from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.identification import Account, Identification
from pykoopctl.identification.state_space.preparation import prepared
from pykoopctl.identification.state_space.realisation import Realisation
from pykoopctl.identification.state_space.structure.brief import Brief, searched_samples
from pykoopctl.identification.state_space.structure.dead_time import MAX_DEAD_TIME
from pykoopctl.identification.state_space.structure.model_choice import choose
from pykoopctl.progress import Clock
from pykoopctl.typing import Data, Values

MAX_SIGNALS, MAX_ORDER, MIN_SAMPLES, MIN_RUN = 10, 20, 30, 10


def identify(
    data: Data,
    *,
    time_limit: float | None = None,
    order: int | None = None,
    dead_time: int | Mapping[str, int] | None = None,
    feedthrough: bool | None = None,
    nonlinear: bool = True,
    horizon: int | None = None,
    input_before: Values | None = None,
    name: str | None = None,
) -> Identification:
    """Find a linear model and a nonlinear plant from measured inputs and outputs.

    The plant is [x⁺; y] = G [x; u; 1] + Σ h_j f_j(v_j·[x; u] + t_j): a linear system, with a few
    static functions in feedback. It is fitted on the error of its simulation. Whatever is not
    given below is chosen by cross-validation. A `KoopmanWarning` says if the fit is poor, or if
    the data cannot show what an input does.

    Parameters
    ----------
    data : TimeResponseData, DataFrame, or a list of them
        Each is an episode. Only the inputs and outputs are used.
    time_limit : float, optional
        Return the best models so far after about this many seconds. With no limit, the work
        depends on the size of the data alone.
    order : int, optional
        The number of states, without those that hold delayed inputs.
    dead_time : int or dict, optional
        In samples: one number, or one for each input by name. With a dead time of d and no
        feedthrough, an input first shows in the outputs d + 1 samples later.
    feedthrough : bool, optional
        Whether the outputs answer to the delayed inputs within the sample.
    nonlinear : bool
        False fits only the linear model, which is several times faster.
    horizon : int, optional
        Fit runs of this many samples, each from a state of its own. By default, whole episodes
        are simulated, unless the plant is unstable or too sensitive for that.
    input_before : array (inputs,) or dict, optional
        The inputs at which the plant rested before each episode, as in a step test that is logged
        from the step on. If the inputs never change, the default is zero.
    name : str, optional
        The plant's name. The linear model's ends in ``_lti``.

    Returns
    -------
    Identification
        With ``lti``, ``plant``, ``region``, ``nonlinear``, ``horizon`` and ``plot()``. Print it to
        see what was tried. Every bound or proof that is made from it is relative to the fit.

    Examples
    --------
    >>> rig = kc.plant({"y": "0.8*y + tanh(2*u)"}, inputs=["u"], dt=True)
    >>> u = np.random.default_rng(0).normal(size=300)
    >>> data = ct.input_output_response(rig, np.arange(300), u)
    >>> fit = kc.identify(data, order=1)
    >>> fit.nonlinear, fit.plant.dynamics(0, [1.0], [0.5]).round(3)
    (True, array([1.562]))
    """
    limit = None if time_limit is None else checks.positive(time_limit, "time_limit")
    with Clock("identify", limit) as clock:
        order = None if order is None else checks.integer(order, "order", least=1, most=MAX_ORDER)
        feedthrough = None if feedthrough is None else checks.flag(feedthrough, "feedthrough")
        nonlinear, name = checks.flag(nonlinear, "nonlinear"), checks.system_name(name)
        runs = math.inf if horizon is None else checks.integer(horizon, "horizon", least=MIN_RUN)
        record = _record(data, order)
        delays = None if dead_time is None else _dead_times(dead_time, record)
        if input_before is not None:
            input_before = checks.vector(input_before, record.inputs, "input_before")
        ready = prepared(record, input_before)
        log, count = ready.log, len(ready.log)
        brief = Brief(
            log,
            order,
            delays and tuple(itertools.compress(delays, ready.moving)),
            feedthrough,
            samples=searched_samples(log, order),
            horizon=runs,
        )
        kept_linear = "no other was asked for" if not nonlinear else ""
        if nonlinear and log.is_step_test:
            kept_linear = "one step cannot show a nonlinearity"
        breadth = max((len(log.u) + len(log.y)) / 2, 1) ** (1 / 3)
        budget = Budget(clock, min(breadth * (21 + count / 650), 240))
        with _one_blas_thread():
            choice = choose(brief, not kept_linear, budget)
        account = Account(ready, choice, budget.hurried, kept_linear, horizon is not None)

    best = Realisation.of(choice.best, ready)
    lti = Realisation.of(choice.linear, ready).lti(name and f"{name}_lti")
    for doubt in account.doubts():
        warn(doubt)
    horizon = round(choice.horizon) if math.isfinite(choice.horizon) else None
    nonlinear = bool(best.system.terms)
    return Identification(lti, best.plant(name), best.region, nonlinear, horizon, account)


def _one_blas_thread() -> AbstractContextManager[object]:
    """On a fit's many thin matrices, more threads only get in the way.

    The setting is the whole process's. Fits that overlap could not restore it, so only the main
    thread changes it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    return threadpool_limits(1, user_api="blas") if is_main else nullcontext()


def _record(data: Data, order: int | None) -> Record:
    if isinstance(data, Snapshots):
        raise InputError(
            "identify() simulates along time, so it needs responses. For snapshots, use edmd()."
        )
    episodes = episodes_of(data)
    record = read_record(data, measured=episodes[0].outputs.names)
    if max(len(record.y), len(record.u)) > MAX_SIGNALS:
        raise InputError(
            f"The data have {len(record.u):,} inputs and {len(record.y):,} outputs, past the limit "
            f"of {MAX_SIGNALS} each. Use fewer signals, or edmd(). Arrays are (signal, time)."
        )
    count, longest = record.y.shape[1], max(len(episode.t) for episode in episodes)
    needed = max(MIN_SAMPLES, 3 * (order or 1) * (len(record.u) + 2))
    in_a_row = max(MIN_RUN, 2 * (order or 1))
    if count < needed or longest < in_a_row:
        raise InputError(
            f"The data hold {count} samples, {longest} in the longest episode, which is too few: "
            f"this model needs {needed}, and {in_a_row} in a row. Record more."
        )
    return record


def _dead_times(given: int | Mapping[str, int], record: Record) -> tuple[int, ...]:
    """Inputs that a dict leaves out have no dead time."""
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(record.inputs, given)
    checks.known_names(by_name, record.inputs, "the inputs")
    assert record.edges is not None
    most = min(MAX_DEAD_TIME, int(max(record.edges[1:] - record.edges[:-1])) // 2)
    return tuple(
        checks.integer(by_name.get(label, 0), "dead_time, a number of samples,", most=most)
        for label in record.inputs
    )
