"""A user's generator with its own prox, or with declared relative smoothness."""

import numpy as np
import pytest

import splitting as sp
from splitting.testing import ConformanceError, check_metric

rng = np.random.default_rng(0)
K = rng.random((12, 5))
TRUTH = rng.random(5) + 0.2


class Half(sp.Generator):
    """½‖x‖², which does not say that it is separable."""

    strong_convexity = 1.0

    def potential(self, xp, x):
        return xp.sum(x * x) / 2

    def mirror(self, xp, x):
        return x

    def inverse(self, xp, m):
        return m


class WithProx(Half):
    def prox(self, f, v, step=1.0):
        return f.prox(v, step)


class Burg(sp.Generator):
    bounds, separable = (0.0, np.inf), True

    def potential(self, xp, x):
        return -xp.sum(xp.log(x))

    def mirror(self, xp, x):
        return -1 / x

    def inverse(self, xp, m):
        return -1 / m

    def relative_smoothness(self, h):
        return float((K @ TRUTH).sum())


class Poisson(sp.Function):
    def __call__(self, u):
        return np.sum(u - K @ TRUTH * np.log(u))

    def gradient_formula(self, xp, u):
        return 1 - K @ TRUTH / u


def test_a_generator_on_the_whole_space_has_no_boundary_to_avoid():
    h = sp.SquaredL2(K @ TRUTH) @ K
    T = sp.proximal_point(0, Half() / (0.9 / h.smoothness), forward=h.gradient)
    assert T.covered
    np.testing.assert_allclose(sp.solve(T, tol=1e-8).x, TRUTH, atol=1e-5)


def test_an_own_prox_is_asked():
    h, f = sp.SquaredL2(K @ TRUTH) @ K, 0.5 * sp.L2()
    tau = 0.9 / h.smoothness
    with pytest.raises(TypeError, match="`prox`"):
        sp.proximal_point(f, Half() / tau, forward=h.gradient)
    ours = sp.proximal_point(f, WithProx() / tau, forward=h.gradient)
    plain = sp.proximal_point(f, 1 / tau, forward=h.gradient)
    found, wanted = (sp.solve(T, TRUTH, tol=0, max_iter=9).x for T in (ours, plain))
    np.testing.assert_allclose(found, wanted, atol=1e-13)
    np.testing.assert_allclose(sp.solve(ours, tol=1e-8).x, sp.solve(h + f, tol=1e-9).x, atol=1e-5)


def test_relative_smoothness_bounds_the_step():
    h, limit = Poisson() @ K, 1 / (K @ TRUTH).sum()
    short, long = (
        sp.proximal_point(0, Burg() / (c * limit), forward=h.gradient) for c in (0.9, 2.1)
    )
    assert "relative" in repr(short.certificate) and "declared" in repr(short.certificate)
    assert len(short.certificate.failures) < len(long.certificate.failures) and not long.covered
    values = [h(r.x) for r in sp.iterate(short.assuming("NoLips", {}), np.ones(5), max_iter=30)]
    assert (np.diff(values) < 0).all()


def test_entropic_least_squares_needs_only_the_longest_column():
    h, longest = sp.SquaredL2(K @ TRUTH / TRUTH.sum()) @ K, (K**2).sum(axis=0).max()

    def method(share):
        return sp.proximal_point(sp.Simplex(), sp.Entropy() / (share / longest), forward=h.gradient)

    assert longest < h.smoothness / 2 and method(0.99).covered and not method(2.1).covered
    np.testing.assert_allclose(sp.solve(method(0.99), tol=1e-6).x, TRUTH / TRUTH.sum(), atol=1e-3)


class OnlySquares(Half):
    def prox(self, f, v, step=1.0):
        return f.prox(v, step) if isinstance(f, sp.SquaredL2) else super().prox(f, v, step)

    def relative_smoothness(self, h):
        return 1.0 if isinstance(h, Bowl) else None


class Bowl(sp.Function):
    def gradient_formula(self, xp, x):
        return x - TRUTH


def test_a_multiple_has_the_prox_that_the_generator_knows():
    T = sp.proximal_point(3 * sp.SquaredL2(TRUTH), OnlySquares() / 0.5)
    np.testing.assert_allclose(T(np.ones(5)), (1 + 1.5 * TRUTH) / 2.5)


@pytest.mark.parametrize("h", [4 * Bowl(), Bowl() + 3 * Bowl() + sp.Linear(TRUTH)], ids=repr)
def test_relative_smoothness_passes_to_multiples_and_sums(h):
    assert sp.proximal_point(0, OnlySquares() / 0.24, forward=h.gradient).covered
    assert not sp.proximal_point(0, OnlySquares() / 0.51, forward=h.gradient).covered


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "J",
    [WithProx(), OnlySquares(), Burg(), sp.Entropy(), sp.BurgEntropy(), sp.PNorm(1.5)],
    ids=repr,
)
def test_right_generators_pass(J, dtype):
    check_metric(J, np.zeros(7, dtype))


@pytest.mark.parametrize(
    ("members", "law"),
    [
        ({"prox": lambda self, f, v, step: f.prox(v, step)}, "does not minimise"),
        ({"inverse": lambda self, xp, m: -2 / m}, "does not undo"),
        ({"potential": lambda self, xp, x: -2 * xp.sum(xp.log(x))}, "not the gradient"),
        ({"strong_convexity": 50.0}, "less convex"),
    ],
)
def test_wrong_generators_fail(members, law):
    with pytest.raises(ConformanceError, match=law):
        check_metric(type("Wrong", (Burg,), members)(), 7)
