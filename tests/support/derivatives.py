"""Random formulas, and independent checks of their derived derivatives."""

import numpy as np
from numpy.testing import assert_allclose

import splitting as sp
from tests.support.engines import noise, stepped

GRIDS = [(5,), (19,), (3, 4), (18, 2), (2, 17), (2, 3, 18)]


def assert_adjoint(formula, x):
    """Check ⟨N′(x)d, y⟩ = ⟨d, N′(x)*y⟩, with N′(x)d from differences of plain NumPy."""
    N, value = sp.NonlinearMap(formula, traced=True), np.asarray(formula(np, x))
    assert_allclose(N(x), value, rtol=1e-11, atol=1e-13)
    y = noise(value.shape, value.dtype, 11)
    slope = N.adjoint_derivative(x, y)
    assert (slope.shape, slope.dtype) == (x.shape, x.dtype)
    for seed in (12, 13):
        move = noise(x.shape, x.dtype, seed)
        change = (formula(np, x + 1e-6 * move) - formula(np, x - 1e-6 * move)) / 2e-6
        scale = np.linalg.norm(change) * np.linalg.norm(y)
        assert abs(np.vdot(change, y).real - np.vdot(move, slope).real) <= 1e-6 * scale + 1e-8


def on_engine(N, x, y, engine):
    """Return N′(x)*y from a compiled step."""
    return stepped(lambda xp, x, y: (N.kernel.grad_x(x, y), y), [x, y], engine)[0]


def random_formula(seed):
    """Return a formula of a field of pairs, and a point for it."""
    grid = GRIDS[seed % len(GRIDS)]
    line, flags = noise(grid[-1:], seed=1), noise(grid, seed=2) > 0
    G, F = sp.Gradient(grid), sp.FFT(grid)

    def combined(xp, a, b, w, axis, rng):
        options = [
            lambda: a * b - 0.5 * a,
            lambda: a / (2 + abs(b) ** 2),
            lambda: xp.exp(1j * a.real) * xp.conj(b),
            lambda: xp.sin(a.real) + xp.tanh(b.imag) * a,
            lambda: xp.sqrt(1 + xp.sum(abs(w) ** 2, axis=0)),
            lambda: xp.where(flags, a, b * b),
            lambda: xp.where(a.real > 0.1, xp.log1p(abs(a)), b),
            lambda: xp.maximum(a.real, line) + b,
            lambda: a * line + xp.mean(b, axis=axis, keepdims=True),
            lambda: b / (1 + xp.max(abs(a), axis=axis, keepdims=True)),
            lambda: a * xp.cos(xp.sum(b.real)),
            lambda: xp.roll(a, 1, axis=axis) * b,
            lambda: G.H(G(a) / (1 + abs(b))),
            lambda: F(a) + b[::-1],
            lambda: w[1] - w[0] * a[0],
            lambda: abs(a + 0.3j) + xp.angle(b + 0.1 + 5j),
            lambda: xp.where(b.real > 0, (2 * F + sp.Identity(grid))(a), a),
            lambda: xp.where(flags, xp.where(a.real < 0.5, xp.exp(a / 9), 0), xp.sqrt(9j + b / 9)),
        ]
        return options[rng.integers(len(options))]()

    def formula(xp, x):
        rng = np.random.default_rng(seed)
        images, fields = [x[0], x[1]], [x]

        def recent(values):
            return values[-min(rng.geometric(0.5), len(values))]

        for _ in range(rng.integers(4, 12)):
            a, b, w = recent(images), recent(images), recent(fields)
            images.append(combined(xp, a, b, w, int(rng.integers(len(grid))), rng))
            if rng.random() < 0.3:
                fields.append(xp.stack([images[-1], a]))
        return images[-1] + recent(images) * recent(fields)

    return formula, noise((2, *grid), complex if seed % 3 == 0 else float, seed)
