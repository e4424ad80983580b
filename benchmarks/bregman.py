"""One iteration of each Bregman or nonconvex application, against a plain NumPy loop.

Each loop keeps whatever the next iteration can reuse, and is checked against the library first.
Run: python -m benchmarks.bregman [case ...]
"""

import collections
import importlib
import itertools
import pathlib
import sys

import numpy as np
import skimage

from benchmarks.harness import SPINNING, compare, duration, print_machine, print_table
from benchmarks.workloads import runner

STEPS = 20
EXAMPLES = pathlib.Path(__file__).parents[1] / "docs" / "examples"


def example(name):
    if str(EXAMPLES) not in sys.path:
        sys.path.append(str(EXAMPLES))
    return importlib.import_module(name)


def gradient(x):
    d = np.zeros((2, *x.shape))
    d[0, ..., :-1, :] = x[..., 1:, :] - x[..., :-1, :]
    d[1, ..., :-1] = x[..., 1:] - x[..., :-1]
    return d


def gradient_adjoint(d):
    x = np.zeros(d.shape[1:])
    x[..., :-1, :] -= d[0, ..., :-1, :]
    x[..., 1:, :] += d[0, ..., :-1, :]
    x[..., :-1] -= d[1, ..., :-1]
    x[..., 1:] += d[1, ..., :-1]
    return x


def project(p, radius, axis=0):
    return p / np.maximum(1, np.sqrt(np.sum(p * p, axis=axis)) / radius)


def normalise(logarithm):
    logarithm = logarithm - logarithm.max()
    x = np.exp(logarithm)
    total = x.sum()
    return x / total, logarithm - np.log(total)


def polar_adjoint(xp, x, y):
    w = xp.exp(1j * x[1]) * y
    return xp.stack([w.real, -x[0] * w.imag])


# A case returns the method, its start, and a generator of the plain loop's primal iterates.


def potts(isotropic, n=512):
    module, b = example("potts"), skimage.data.camera()[:n, :n] / 255
    alpha, gamma, tau, sigma = module.ALPHA, 0.001, 0.0002, 0.1

    def slope(d, y):
        return 2 * (1 - (np.sum(d * y, axis=0) if isotropic else d * y))

    def loop():
        x, d = b, gradient(b)
        y = np.zeros_like(d)
        lagged = slope(d, y) * d
        while True:
            now = slope(d, y)
            x = (alpha * (x - tau * gradient_adjoint(now * y)) + tau * b) / (alpha + tau)
            new = gradient(x)
            ahead = slope(new, y) * new
            y = (y + sigma * (2 * (ahead - lagged) + now * d)) / (1 + sigma * gamma)
            d, lagged = new, ahead
            yield x

    return module.method(b, gamma, tau, sigma, isotropic), b, loop()


def mri(n=256):
    module = example("velocity_mri")
    _, mask, b = module.measure(n)

    def loop():
        x = np.array(module.zero_filled(b))
        y, p, signal = np.zeros_like(b), gradient(0 * x), module.polar(np, x)
        radii = np.array([0.02, 0.01])[:, None, None]
        while True:
            slope = polar_adjoint(np, x, np.fft.ifft2(mask * y, norm="ortho"))
            new = x - 0.25 * (slope + gradient_adjoint(p))
            ahead = module.polar(np, new)
            y = (y + 0.25 * (mask * np.fft.fft2(2 * ahead - signal, norm="ortho") - b)) / 1.25
            p = project(p + 0.25 * gradient(2 * new - x), radii)
            x, signal = new, ahead
            yield x

    return module.method(mask, b), module.zero_filled(b), loop()


def tensors(n=128):
    module = example("diffusion_tensors")
    _, b = module.measure(n)

    def loop():
        u, y, p = np.zeros_like(b), np.zeros_like(b), gradient(0 * b)
        signal = module.signals(np, u)
        while True:
            new = u - 0.25 * (gradient_adjoint(p) - np.tensordot(module.DESIGN.T, signal * y, 1))
            ahead = module.signals(np, new)
            y = (y + 0.25 * (2 * ahead - signal - b)) / 1.25
            p = project(p + 0.25 * gradient(2 * new - u), 0.03, axis=(0, 1))
            u, signal = new, ahead
            yield u

    return module.method(b), None, loop()


def pde(n=48):
    module = example("pde_coefficient")
    _, b = module.measure(n)

    def loop():
        state, adjoint = module.solution_operator(n)
        c, y, p = np.ones_like(b), np.zeros_like(b), gradient(0 * b)
        u = state(c)
        while True:
            new = np.clip(c - 3 * (adjoint(c, y) + gradient_adjoint(p)), 0.2, 5)
            ahead = state(new)
            y = (y + 0.08 * (2 * ahead - u - b)) / 1.08
            p = project(p + 0.008 * gradient(2 * new - c), 0.0005)
            c, u = new, ahead
            yield c

    return module.method(b), np.ones_like(b), loop()


def game(n=1000):
    L = np.random.default_rng(0).uniform(-1, 1, (n, n))

    def loop():
        step = 0.99 / np.abs(L).max()
        (x, log_x), (y, log_y) = normalise(np.zeros(n)), normalise(np.zeros(n))
        while True:
            new, log_x = normalise(log_x - step * (L.T @ y))
            y, log_y = normalise(log_y + step * (L @ (2 * new - x)))
            x = new
            yield x

    return example("games_and_transport").game(L), None, loop()


def transport(n=300):
    module = example("games_and_transport")
    cost, a, b = module.masses(n)

    def loop():
        tau, sigma = 1.0, 0.49
        (plan, logarithm), u, v = normalise(0 * cost), 0 * a, 0 * b
        while True:
            new, logarithm = normalise(logarithm - tau * (cost + u[:, None] + v))
            ahead = 2 * new - plan
            u, v, plan = u + sigma * (ahead.sum(1) - a), v + sigma * (ahead.sum(0) - b), new
            yield plan

    return module.transport(cost, a, b), None, loop()


CASES = {
    "potts": lambda **size: potts(False, **size),
    "potts-isotropic": lambda **size: potts(True, **size),
    "mri": mri,
    "tensors": tensors,
    "pde": pde,
    "game": game,
    "transport": transport,
}


def contenders(case, engines, **size):
    """Return some steps of the loop and of each engine, after checking that they agree."""
    T, start, loop = CASES[case](**size)
    steps = {"loop": lambda: collections.deque(itertools.islice(loop, STEPS), 0)}
    expected = [next(loop) for _ in range(5)][-1]
    for engine in engines:
        T = CASES[case](**size)[0]  # Its own, so that no cached factorisation is shared.
        state = T.init(start, engine=engine)
        np.testing.assert_allclose([T.step(state).x for _ in range(5)][-1], expected, atol=1e-10)
        steps[engine] = runner(T, engine, STEPS, start)
    return steps, T.init(start).machine.fuses_after, "×".join(map(str, expected.shape))


def main(names):
    print_machine("scipy")
    rows = []
    for case in names or CASES:
        steps, wait, shape = contenders(case, ("array", "fused"))
        times = compare(steps, rounds=11, pause=SPINNING)
        ratios = (f"{times[engine] / times['loop']:.2f}" for engine in ("array", "fused"))
        rows.append((case, shape, duration(times["loop"] / STEPS), *ratios, wait))
    header = "unknowns", "NumPy loop", "array / loop", "fused / loop", "auto fuses after"
    print_table(("", *header), rows)


if __name__ == "__main__":
    main(sys.argv[1:])
