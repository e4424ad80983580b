"""A space whose vectors are no arrays and have no arithmetic, with maps and operators on it."""

import numpy as np

import splitting as sp


class Nodal:
    def __init__(self, values):
        self.values = np.array(values, float)

    def __array__(self, *args, **options):
        raise AssertionError("The library must not read a vector as an array.")


class Nodals(sp.Space):
    """⟨x, y⟩ = xᵀMy."""

    def __init__(self, M):
        self.M = M

    @property
    def size(self):
        return len(self.M)

    def inner(self, x, y):
        return float(x.values @ self.M @ y.values)

    def zeros(self):
        return Nodal(np.zeros(self.size))

    def random(self, rng):
        return Nodal(rng.standard_normal(self.size))

    def combine(self, a, x, b, y):
        return Nodal(a * x.values + b * y.values)


class Observe(sp.LinearMap):
    """x ↦ Kx, into plain arrays."""

    def __init__(self, space, K):
        self.domain, self.codomain, self.K = space, sp.ArraySpace(len(K)), K

    def forward(self, x):
        return self.K @ x.values

    def backward(self, y):
        return Nodal(np.linalg.solve(self.domain.M, self.K.T @ y))


class Pull(sp.MonotoneOperator):
    """The gradient of ½‖x − c‖² in the space."""

    strong_monotonicity = cocoercivity = lipschitz = 1.0

    def __init__(self, space, c):
        self.space, self.c = space, Nodal(c)

    def formula(self, xp, v, step):
        return Nodal((v.values + step * self.c.values) / (1 + step))

    def value(self, xp, x):
        return Nodal(x.values - self.c.values)


class Near(sp.Function):
    """½‖x − c‖² in the space."""

    strong_convexity = smoothness = 1.0

    def __init__(self, space, c):
        self.space, self.pull = space, Pull(space, c)

    def __call__(self, x):
        return self.space.norm(self.pull.value(np, x)) ** 2 / 2

    def formula(self, xp, v, step):
        return self.pull.formula(xp, v, step)

    def gradient_formula(self, xp, x):
        return self.pull.value(xp, x)


def definite(rng, n):
    R = rng.standard_normal((n, n))
    return R @ R.T / n + 0.3 * np.eye(n)
