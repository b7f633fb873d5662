"""Time the lifting, the tube, two norms and the table of sampled plants, in CPU seconds.

Run it from the checkout as ``python -m tests.benchmarks.bound_speed [PLANT[:TASK,...] ...]``, with
OPENBLAS_NUM_THREADS=1. The model is the LPV model frozen at its operating point. Only released
calls are used, so another release on the path can be timed for comparison.
"""

import sys
import time
import warnings

import pykoopctl as kc


def sampled(rates, bounds, dt, degree, point=None, discount=None):
    region, inputs = kc.box(bounds), [name for name in bounds if name not in rates]
    plant = kc.sample(kc.plant(rates, inputs=inputs, dt=0), dt, region=region)
    return (
        kc.lift(plant, kc.monomials(degree), region=region, operating_point=point),
        region,
        discount,
    )


def cartpole():
    push = "((F + 0.05*w**2*sin(th))/1.1)"
    alpha = f"((9.8*sin(th) - cos(th)*{push})/(0.5*(4/3 - cos(th)**2/11)))"
    rates = {"p": "v", "v": f"{push} - {alpha}*cos(th)/22", "th": "w", "w": alpha}
    bounds = {"p": (-2.4, 2.4), "v": (-2, 2), "th": (-0.4, 0.4), "w": (-2, 2), "F": (-10, 10)}
    return sampled(rates, bounds, 0.02, 2, discount=0.7)


def quad_tank():
    q1, q2, q3, q4 = (f"{(0.057, 0.071)[i % 2]}*sqrt(1962*h{i})" for i in (1, 2, 3, 4))
    rates = {
        "h1": f"({q3} - {q1} + 2.331*v1)/28",
        "h2": f"({q4} - {q2} + 2.01*v2)/32",
        "h3": f"(1.34*v2 - {q3})/28",
        "h4": f"(0.999*v1 - {q4})/32",
    }
    bounds = {"h1": (8, 17), "h2": (8, 17), "h3": (0.6, 3.2), "h4": (0.6, 3)}
    return sampled(rates, bounds | {"v1": (2, 4), "v2": (2, 4)}, 3.0, 2, {"v1": 3, "v2": 3})


def two_link():
    m11, m12, m22 = "(1.667 + cos(q2))", "(0.333 + cos(q2)/2)", "0.333"
    f1 = "(t1 + sin(q2)*(w1*w2 + w2**2/2) - 14.715*cos(q1) - 4.905*cos(q1 + q2) - w1/2)"
    f2 = "(t2 - sin(q2)*w1**2/2 - 4.905*cos(q1 + q2) - w2/2)"
    det = f"({m11}*{m22} - {m12}**2)"
    rates = {"q1": "w1", "q2": "w2"}
    rates |= {"w1": f"({m22}*{f1} - {m12}*{f2})/{det}", "w2": f"({m11}*{f2} - {m12}*{f1})/{det}"}
    bounds = {"q1": (-1.3, -0.3), "q2": (0, 1), "w1": (-2, 2), "w2": (-2, 2)}
    bounds |= {"t1": (5, 25), "t2": (0, 9)}
    return sampled(rates, bounds, 0.02, 1, {"q1": -0.8, "q2": 0.5}, discount=0.7)


def from_gallery(name):
    example = getattr(kc.gallery, name)()
    return example.lift(), example.region, example.discount


PLANTS = {plant.__name__: plant for plant in (cartpole, quad_tank, two_link)}
PLANTS |= {name: lambda name=name: from_gallery(name) for name in kc.gallery.__all__}


def tasks_for(lpv, region, discount):
    model = lpv.frozen(lpv.operating_point.states, lpv.operating_point.inputs)
    error = kc.error_system(lpv, model, region, discount=discount)
    return {
        "tube": lambda: kc.error_tube(error, 20).max(),
        "inf": lambda: kc.norm(error, "inf"),
        "peak": lambda: kc.norm(error, "peak"),
        "compare": lambda: kc.compare(lpv, {"m": model}, region, discount=discount)["m"]["l2"],
    }


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def main(cases):
    warnings.filterwarnings("ignore", "This error system has a residual")
    print(f"{'plant':<14}{'task':<9}{'seconds':>8}{'bound':>12}")
    for case in cases:
        name, _, chosen = case.partition(":")
        problem, seconds = timed(PLANTS[name])
        print(f"{name:<14}{'lift':<9}{seconds:8.2f}")
        tasks = tasks_for(*problem)
        for task in chosen.split(",") if chosen else tasks:
            bound, seconds = timed(tasks[task])
            print(f"{name:<14}{task:<9}{seconds:8.2f}{bound:12.6g}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or PLANTS)
