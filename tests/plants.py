"""Plants and independent references that several tests and benchmarks share."""

import numpy as np

import pykoopctl as kc

PAPER_GRID = {
    "x1": np.linspace(-2.5, 2.5, 101),
    "x2": np.linspace(-10, 2.5, 51),
    "u": np.linspace(-1.6, 2.0, 19),
}
PRINTED_EDMD = [1, 0.4902, 0.3093]


def chain(degree):
    """A triangular plant that closes on (degree + 1)(degree + 2)/2 observables, and its grid."""
    plant = kc.plant(
        {
            "x1": "0.7*x1 + 0.3*u",
            "x2": "0.5*x2 + 0.2*x1 + 0.3*x1*u",
            "x3": f"0.6*x3 + ((1 + x1/2 + x2/3)**{degree} - 1)/{degree}",
        },
        inputs=["u"],
        dt=True,
    )
    lpv = kc.lift(plant, ["x3", kc.monomials(degree, states=["x1", "x2"])])
    return lpv, kc.grid(dict.fromkeys(["x1", "x2", "x3", "u"], np.linspace(-1, 1, 47)))


def linear_text(weights, names):
    return " + ".join(f"({float(w)!r})*{name}" for w, name in zip(weights, names, strict=True))


def dense(n, m, count=100_000, seed=0):
    """A random A, three outputs, and each entry of B a sinusoid in three of the states."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    x, u = [f"x{i}" for i in range(n)], [f"u{j}" for j in range(m)]

    def entry():
        return f"sin({linear_text(2 * rng.normal(size=3), x[:3])} + {rng.uniform(0, 6.3)})"

    equations = {
        state: linear_text(row, x) + "".join(f" + {entry()}*{name}" for name in u)
        for state, row in zip(x, A, strict=True)
    }
    outputs = {f"y{i}": linear_text(rng.normal(size=n), x) for i in range(3)}
    lpv = kc.lift(kc.plant(equations, inputs=u, outputs=outputs, dt=True), x)
    return lpv, kc.points({name: rng.uniform(-1, 1, count) for name in x + u})


SHAPES = ["a", "a*b", "a**2", "b**2*a", "sin(2*a)", "cos(a + b)", "tanh(3*b)", "exp(a/2)",
          "1/(3 + a)", "sqrt(3 + b)", "log(3 + a*b/2)", "abs(a - 0.3)"]  # fmt: skip


def random_plant(seed, *, dt=True, inputs=1):
    """A stable two-state plant that closes on (a, b, a²), with a random input gain, and a box."""
    rng = np.random.default_rng(seed)
    poles = rng.choice([0.0, -0.6, 0.3, 0.8], 2) if dt else -rng.uniform(0.3, 3, 2)
    names = [f"u{j}" for j in range(inputs)]

    def forced():
        return "".join(
            f" + ({rng.normal():.2f} + {rng.uniform(0.2, 1):.2f}*{rng.choice(SHAPES)})*{name}/3"
            for name in names
        )

    equations = {
        "a": f"{poles[0]}*a" + forced(),
        "b": f"{poles[1]}*b + {rng.normal() / 2:.2f}*a**2" + forced(),
    }
    plant = kc.plant(equations, inputs=names, dt=dt)
    bounds = {name: (-rng.uniform(0.5, 1.5), rng.uniform(0.5, 1.5)) for name in ["a", "b", *names]}
    return plant, kc.lift(plant, ["a", "b", "a**2"]), kc.box(bounds)


def random_points(lpv, region, count, seed=0):
    """States and inputs of a box, a third of their coordinates on its faces."""
    lower, upper = np.array(
        [region.bounds[n] for n in (*lpv.observables.states, *lpv.input_labels)]
    ).T
    unit = np.clip(np.random.default_rng(seed).uniform(-0.25, 1.25, (count, len(lower))), 0, 1)
    return np.split((lower + (upper - lower) * unit).T, [len(lpv.observables.states)])


def paper_lmis(A, C, D, X, gamma, p, discrete, block=np.block):
    """The paper's LMIs for D = B(p) - B̂, block by block, and their continuous-time twins."""
    (n, m), q = D.shape, C.shape[0]
    Im, Iq, O = gamma * np.eye(m), gamma * np.eye(q), np.zeros
    if p == "inf" and discrete:
        return [block([[X, A @ X, D, O((n, q))],
                       [X @ A.T, X, O((n, m)), X @ C.T],
                       [D.T, O((m, n)), Im, O((m, q))],
                       [O((q, n)), C @ X, O((q, m)), Iq]])]  # fmt: skip
    if p == "inf":
        return [
            block([[-A @ X - X @ A.T, D, X @ C.T], [D.T, Im, O((m, q))], [C @ X, O((q, m)), Iq]])
        ]
    peak = block([[X, X @ C.T], [C @ X, Iq]])
    if discrete:
        return [block([[X, A @ X, D], [X @ A.T, X, O((n, m))], [D.T, O((m, n)), Im]]), peak]
    return [block([[-A @ X - X @ A.T, D], [D.T, Im]]), peak]
