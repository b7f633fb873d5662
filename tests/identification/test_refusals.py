"""Bad data and options get an error that names the cause."""

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.errors import InputError
from tests.identification.data import filtered, measured

Y, U = filtered([0, 1], [1, -0.5], 60, noise=0.1)
X = np.array([Y, np.roll(Y, 1)])
DATA, PAIRS = measured(Y, U), kc.snapshots(Y[:-1], U[:-1], Y[1:], dt=True)


def spoiled(value):
    return measured(np.where(np.arange(60) == 7, value, Y), U)


@pytest.mark.parametrize(
    ("arguments", "options", "match"),
    [
        ((X.T, U[:, None], X.T), {}, "transpose"),
        ((X.T, None, X.T), {}, "transpose"),
        ((X.T, U, X.T), {"states": ["a", "b"]}, "Transpose"),
        ((X[:, :-1], U, X[:, 1:]), {}, r"u\[..., :-1\]"),
        ((X, U, X[:, 1:]), {}, "x_next has"),
        ((X, U * np.nan, X), {}, "u must be finite"),
        (([], [], []), {}, "empty"),
        (({"a": Y}, U, {"b": Y}), {}, "Unknown name 'b'"),
        ((X, U, X), {"inputs": [3]}, "list of names"),
        ((X, U, X), {"dt": None}, "no time base"),
    ],
)
def test_bad_snapshots(arguments, options, match):
    with pytest.raises(InputError, match=match):
        kc.snapshots(*arguments, **{"dt": True} | options)


@pytest.mark.parametrize(
    ("data", "options", "match"),
    [
        (X, {}, "not a ndarray"),
        ([], {}, "empty"),
        ([DATA, spoiled(np.nan)], {}, "y is nan at index 7 in episode 2"),
        (spoiled(1e200), {}, "change the units"),
        (spoiled(1e100), {"observables": ["y**2"]}, r"y\*\*2 is"),
        (DATA, {"observables": ["log(y + 1)"]}, r"log\(y \+ 1\) is nan at y="),
        (DATA, {"observables": ["level**2"]}, "level"),
        (measured(Y, 0 * U + 0.1), {}, "u is constant"),
        (measured([Y, Y], U), {"delays": 2}, "y2 is constant in them, or a combination"),
        (measured(Y, [U, 2 * U]), {}, "u2 follows from"),
        (measured(Y, np.sin(np.arange(60))), {"delays": 3}, "u follows from"),
        (measured(Y, np.sin(np.arange(60))), {"delays": 1, "feedthrough": True}, "a feedthrough"),
        (measured(Y[:3], U[:3]), {}, "2 steps, too few"),
        (measured(Y[:1], U[:1]), {}, "no two samples"),
        (DATA, {"delays": 59}, "at least 61 samples"),
        (DATA, {"delays": 10**12}, "past the limit"),
        (DATA, {"delays": 1.5}, "whole number"),
        ([DATA, measured(Y, U, dt=2)], {}, "sampling times from 1 to 2"),
        ([DATA, measured(X, U)], {}, "in episode 2 must be y"),
        (ct.TimeResponseData(np.r_[0:30, 40:70], Y, inputs=U), {}, "from 29 to 40"),
        (kc.snapshots(Y, U, Y, dt=1, states="a", inputs="a"), {}, "called 'a'"),
        (PAIRS, {"delays": 1}, "no past"),
        (PAIRS, {"refine": 5}, "needs responses"),
        (PAIRS, {"feedthrough": True}, "needs responses"),
        (kc.snapshots(Y, U, -Y, dt=0), {"max_radius": 1}, "discrete time"),
        (DATA, {"refine": True}, "count of steps"),
        (DATA, {"relift": True}, "needs refine="),
        (DATA, {"ridge": -1}, "ridge"),
        (DATA, {"rank": 0}, "rank"),
        (DATA, {"offsets": "yes"}, "True or False"),
        (DATA, {"offsets": True, "operating_point": (0, 0)}, "Leave one out"),
        (DATA, {"operating_point": 3}, "a pair"),
        (DATA, {"name": "a.b"}, "without dots"),
    ],
)
@pytest.mark.parametrize("fit", [kc.edmd, kc.fit_lpv])
def test_bad_fits(fit, data, options, match):
    with pytest.raises(InputError, match=match):
        fit(data, **options)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: kc.edmd(DATA, A=np.eye(2)), r"observables y, must have shape \(1, 1\)"),
        (lambda: kc.edmd(DATA, A=0.5, max_radius=1), "only B"),
        (lambda: kc.edmd(DATA, kc.edmd(DATA).observables, delays=2), "Leave delays out"),
        (lambda: kc.fit_lpv(measured(Y)), "no inputs"),
        (lambda: kc.fit_lpv(DATA, scheduling=[len]), "scheduling takes"),
        (lambda: kc.fit_lpv(measured(Y, np.tile(U, (50, 1))), delays=1), "past the limit"),
        (lambda: kc.data_region(DATA, model=3), "Koopman model"),
        (lambda: kc.data_region(DATA, model=kc.edmd(DATA), delays=1), "Leave delays out"),
    ],
)
def test_other_bad_calls(call, match):
    with pytest.raises(InputError, match=match):
        call()


@pytest.mark.parametrize("options", [{"ridge": 1e-9}, {"rank": 2}])
def test_the_way_out_of_duplicate_and_constant_columns_works(options):
    data = measured([Y, Y], [U, 0 * U])
    expected = kc.validate(kc.edmd(DATA), DATA).rmse[0]
    with pytest.warns(kc.KoopmanWarning, match="gain from u2:"):
        model = kc.edmd(data, **options)
    assert kc.validate(model, data).rmse == pytest.approx([expected] * 2)


@pytest.mark.parametrize(("numerator", "delays"), [([1, -0.9], 1), ([1, -0.9], 3), ([2, -1.2], 0)])
def test_an_output_that_holds_the_newest_input_is_pointed_to_feedthrough(numerator, delays):
    data = measured(*filtered(numerator, [1, -0.6]))
    with pytest.raises(kc.KoopmanError, match=r"u follows from .* pass feedthrough=True"):
        kc.edmd(data, delays=delays)
    with pytest.warns(kc.KoopmanWarning, match="pass feedthrough=True"):
        kc.edmd(data, delays=delays, ridge=1e-9)
