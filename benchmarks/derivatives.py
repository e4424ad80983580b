"""One iteration with derived derivatives, against the same with hand-written, traced ones.

The two are checked against each other first. Run: python -m benchmarks.derivatives [case ...]
"""

import sys

import numpy as np

import splitting as sp
from benchmarks.bregman import polar_adjoint
from benchmarks.harness import SPINNING, compare, duration, print_machine, print_table
from benchmarks.workloads import noise, runner

STEPS = 20
ENGINES = "array", "fused"

# A case returns the method and its start.


def nonlinear_map(value, adjoint, derived):
    return sp.NonlinearMap(value, None if derived else adjoint, traced=True)


def image(n, dtype=float):
    return noise((n, n), dtype).astype(dtype)


def potts(derived, n=512, isotropic=False):
    def product(xp, d, y):
        return xp.sum(d * y, axis=0) if isotropic else d * y

    def value(xp, d, y):
        t = product(xp, d, y)
        return xp.sum(2 * t - t**2)

    gradients = (
        lambda xp, d, y: 2 * (1 - product(xp, d, y)) * y,
        lambda xp, d, y: 2 * (1 - product(xp, d, y)) * d,
    )
    K = sp.Coupling(*(() if derived else gradients), value=value, traced=True)
    b = image(n)
    saddle = sp.SaddleProblem(20 * sp.SquaredL2(b), K.at(sp.Gradient(b.shape)), sp.SquaredL2())
    return sp.modified_pdps(saddle, tau=0.002, sigma=0.1), b


def exponential(derived, n=512):
    N = nonlinear_map(lambda xp, x: xp.exp(-x), lambda xp, x, y: -xp.exp(-x) * y, derived)
    objective = sp.SquaredL2(0.5 + image(n)) @ N + 0.1 * sp.L21() @ sp.Gradient((n, n))
    return sp.nl_pdps(objective, tau=0.2, sigma=0.2), None


def polar(derived, n=512):
    r, phi = sp.unknowns((n, n), (n, n))
    N = nonlinear_map(lambda xp, x: x[0] * xp.exp(-1j * x[1]), polar_adjoint, derived)
    tv = 0.02 * sp.L21() @ sp.Gradient((n, n))
    objective = sp.SquaredL2(image(n, complex)) @ N @ sp.stack([r, phi]) + tv @ r + tv @ phi
    return sp.nl_pdps(objective, tau=0.25, sigma=0.25), (image(n), image(n).T)


def phase_retrieval(derived, n=256):
    F = sp.FFT((n, n))
    N = nonlinear_map(lambda xp, x: abs(F(x)) ** 2, lambda xp, x, y: F.H(2 * y * F(x)), derived)
    objective = sp.SquaredL2(image(n)) @ N + 0.01 * sp.L1()
    return sp.nl_pdps(objective, tau=0.05, sigma=0.05), image(n, complex) - (0.5 + 0.5j)


def network(derived, n=1000):
    W = (image(n) - 0.5) / n**0.5
    M = sp.linear(W)
    N = nonlinear_map(
        lambda xp, x: xp.tanh(M(x)), lambda xp, x, y: M.H((1 - xp.tanh(M(x)) ** 2) * y), derived
    )
    return sp.nl_pdps(sp.SquaredL2(W[0]) @ N + 1e-4 * sp.L1(), tau=0.5, sigma=0.5), W[1]


def product_constraint(derived, n=512):
    E = nonlinear_map(lambda xp, z: z[0] * z[1], lambda xp, z, y: (z[1] * y, z[0] * y), derived)
    b = 1 + image(n)
    T = sp.nonlinear_admm(sp.SquaredL2(b), sp.SquaredL2(b.T), E, 1.0, tau=0.1, rho=0.1, sigma=1.0)
    return T, (b, b.T)


def smooth_term(entries, gradient, smoothness, derived, n):
    class Derived(sp.Function):
        def entry_values(self, xp, x):
            return entries(xp, x)

    class ByHand(Derived):
        def gradient_formula(self, xp, x):
            return gradient(xp, x)

    h = Derived() if derived else ByHand()
    h.smoothness = smoothness
    problem = sp.Problem(f=sp.SquaredL2(image(n)), h=0.1 * h @ sp.Gradient((n, n)))
    return sp.forward_backward(problem), None


def smoothed_tv(derived, n=512):
    def length(xp, d):
        return xp.sqrt(0.01 + xp.sum(d**2, axis=0))

    return smooth_term(length, lambda xp, d: d / length(xp, d), 10.0, derived, n)


def huber(derived, n=512):
    def entries(xp, d):
        return xp.where(abs(d) < 0.1, d**2 / 2, 0.1 * abs(d) - 0.005)

    return smooth_term(entries, lambda xp, d: xp.clip(d, -0.1, 0.1), 1.0, derived, n)


def softplus(derived, n=512):
    def entries(xp, d):
        return xp.log1p(xp.exp(d))

    return smooth_term(entries, lambda xp, d: 1 / (1 + xp.exp(-d)), 0.25, derived, n)


CASES = {
    "potts": potts,
    "potts-isotropic": lambda derived, **size: potts(derived, isotropic=True, **size),
    "exponential": exponential,
    "polar": polar,
    "phase-retrieval": phase_retrieval,
    "network": network,
    "product-constraint": product_constraint,
    "smoothed-tv": smoothed_tv,
    "huber": huber,
    "softplus": softplus,
}


def fifth_iterate(T, start, engine):
    state = T.init(start, engine=engine)
    return [T.step(state).x for _ in range(5)][-1]


def main(names):
    print_machine()
    rows = []
    for case in names or CASES:
        methods = {"by hand": CASES[case](False), "derived": CASES[case](True)}
        cells = []
        for engine in ENGINES:
            iterates = (fifth_iterate(T, start, engine) for T, start in methods.values())
            np.testing.assert_allclose(*iterates, atol=1e-10)
            runs = {name: runner(T, engine, STEPS, start) for name, (T, start) in methods.items()}
            times = compare(runs, pause=SPINNING)
            cells += (
                duration(times["by hand"] / STEPS),
                f"{times['derived'] / times['by hand']:.2f}",
            )
        rows.append((case, *cells))
    header = (
        f"{engine}: {what}" for engine in ENGINES for what in ("by hand", "derived / by hand")
    )
    print_table(("", *header), rows)


if __name__ == "__main__":
    main(sys.argv[1:])
