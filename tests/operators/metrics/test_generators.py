import array_api_strict
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import kl_div

import splitting as sp


class Hellinger(sp.Generator):
    """A user's generator, −Σ√x."""

    bounds = (0.0, np.inf)
    separable = True

    def potential(self, xp, x):
        return -np.sum(np.sqrt(x))

    def mirror(self, xp, x):
        return -0.5 / np.sqrt(x)  # NumPy in place of xp, so it cannot be traced.

    def inverse(self, xp, m):
        return 0.25 / (m * m)


RNG = np.random.default_rng(0)
U, V, W = RNG.uniform(0.05, 0.95, (3, 2, 3))
POSITIVE = [sp.Entropy(), sp.BurgEntropy(), sp.FermiDirac(), Hellinger()]
GENERATORS = [*POSITIVE, sp.Euclidean(2), sp.Euclidean(W), sp.PNorm(1.3), sp.PNorm(3)]
SEPARABLE = [
    sp.Zero(),
    sp.Linear(W),
    sp.Box(0),
    sp.Box(0.3, 0.6),
    sp.Box(W - 0.5, W + 0.1),
    0.7 * sp.L1(),
    2 * sp.L1(W) + sp.Box(0.2, 0.8) + sp.Linear(U),
    (0.5 * sp.L1(-W)).conjugate,
]
SIMPLICES = [sp.Simplex(), sp.Simplex(axis=0), sp.Simplex(axis=-1) + sp.Linear(W) + sp.Box(0)]
COUNTS = [sp.KL(W * (W > 0.4)), 3 * sp.KL(W) + sp.Box(0.3, 0.5)]
PAIRS = [
    *((J, f) for J in POSITIVE for f in SEPARABLE + SIMPLICES),
    *((J, f) for J in POSITIVE[:2] for f in COUNTS),
    *((sp.PNorm(1.3), f) for f in (sp.Linear(W), sp.Box(0) + sp.Linear(W), 0.3 * sp.L1())),
    (sp.Euclidean(W), sp.L1()),
]


@pytest.mark.parametrize("J", GENERATORS, ids=repr)
def test_three_point_identity(J):
    expected = J.divergence(U, W) + J.divergence(W, V) + np.vdot(J(W) - J(V), U - W)
    assert J.divergence(U, V) == pytest.approx(expected)
    assert J.divergence(U, V) > 0


@pytest.mark.parametrize("J", GENERATORS, ids=repr)
def test_gradient_and_its_inverse(J):
    slope = (J.value(U + 1e-6 * V) - J.value(U - 1e-6 * V)) / 2e-6
    assert np.vdot(J(U), V) == pytest.approx(slope, rel=1e-6)
    assert_allclose(J.inverse(np, J(U)), U)


def test_divergences_have_their_usual_forms():
    edge = U * (U > 0.5)
    assert sp.Entropy().divergence(edge, V) == pytest.approx(kl_div(edge, V).sum())
    assert sp.BurgEntropy().divergence(U, V) == pytest.approx(np.sum(U / V - np.log(U / V) - 1))
    both = kl_div(edge, V) + kl_div(1 - edge, 1 - V)
    assert sp.FermiDirac().divergence(edge, V) == pytest.approx(both.sum())
    assert sp.PNorm(1.3).value(-U) == pytest.approx(np.linalg.norm(U.ravel(), 1.3) ** 2 / 2)


@pytest.mark.parametrize(("J", "f"), PAIRS, ids=repr)
def test_prox_obeys_the_three_point_inequality(J, f):
    """Only the minimiser has t·f(u) + B(u, v) ≥ t·f(x) + B(x, v) + B(u, x) for every u."""
    for step in (0.01, 0.4):
        x = J.prox(f, V, step)
        best = step * f(x) + J.divergence(x, V)
        assert np.isfinite(best)
        for other in np.random.default_rng(1).uniform(0.05, 0.95, (6, 2, 3)):
            for share in (1e-3, 1):
                u = x + share * (J.prox(f, other, 1e-3) - x)
                assert step * f(u) + J.divergence(u, V) >= best + J.divergence(u, x) - 1e-11


def test_prox_matches_a_general_minimiser():
    J, f = sp.Entropy(), 2 * sp.KL(W[0]) + sp.Linear(U[0])
    found = minimize(
        lambda s: 3 * f(np.exp(s)) + J.divergence(np.exp(s), V[0]), np.zeros(3), tol=1e-12
    )
    assert_allclose(J.prox(f, V[0], 3), np.exp(found.x), rtol=1e-5)


@pytest.mark.parametrize("step", [1e-9, 1.0, 1e9])
def test_entropic_prox_of_kl_solves_its_equation_at_any_step(step):
    v, b = np.logspace(-200, 200, 9)[:, None] * np.ones(3), np.full((9, 3), [1e-8, 1.0, 1e8])
    x = sp.Entropy().prox(sp.KL(b), v, step)
    terms = np.array([np.log(x), -np.log(v), np.full_like(x, step), -step * b / x])
    assert np.all(np.abs(terms.sum(0)) <= 1e-11 * np.abs(terms).sum(0) + 1e-14)


@pytest.mark.parametrize("J", POSITIVE[:3], ids=repr)
def test_simplex_steps_stay_finite_when_huge(J):
    x = J.prox(sp.Simplex(axis=1) + sp.Linear(W), V, 1e12)
    assert_allclose(x, W.min(axis=1, keepdims=True) == W, atol=1e-9)


@pytest.mark.parametrize("J", [*POSITIVE, sp.PNorm(1.5)], ids=repr)
def test_a_generator_is_a_metric(J):
    f = sp.Linear(W)
    assert_allclose(f.subdifferential.resolvent(J / 0.3)(V), J.prox(f, V, 0.3))
    state = (T := sp.proximal_point(f, J / 0.3)).init(V)
    assert_allclose(T.step(T.step(state)).x, J.prox(f, V, 0.6))


def test_per_entry_steps():
    A = (sp.Linear(W) + sp.Simplex(axis=1)).subdifferential
    steps = np.array([[0.5], [2.0]])
    expected = V * np.exp(-steps * W)
    assert_allclose(A.resolvent(sp.Entropy() / steps)(V), expected / expected.sum(1, keepdims=True))
    with pytest.raises(ValueError, match="varies along axis 1"):
        A.resolvent(sp.Entropy() / U)(V)


def test_one_generator_serves_every_part_of_a_tuple():
    A = sp.SeparableSum([sp.Simplex(), sp.Linear(W)]).subdifferential
    assert_allclose(A.resolvent(sp.Entropy())((U, V)), [U / U.sum(), V * np.exp(-W)])


@pytest.mark.parametrize("J", [*POSITIVE[:3], sp.PNorm(1.5)], ids=repr)
def test_other_array_libraries(J):
    f = sp.Box(0) + sp.L1() if isinstance(J, sp.PNorm) else sp.Simplex(axis=0)
    result = J.prox(f, array_api_strict.asarray(V.astype(np.float32)), 0.1)
    assert result.dtype == array_api_strict.float32
    assert_allclose(np.from_dlpack(result), J.prox(f, V, 0.1), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.Entropy().prox(sp.L2(), V), r"L2\(\) has no Bregman prox under Entropy"),
        (lambda: sp.FermiDirac().prox(sp.KL(W), V), "no Bregman prox under FermiDirac"),
        (lambda: sp.PNorm(1.5).prox(sp.Box(0, 1), V), "no Bregman prox under PNorm"),
        (lambda: sp.Entropy().prox(sp.Simplex() + sp.Box(0, 0.3), V), "no Bregman prox"),
        (lambda: sp.Entropy().prox(sp.Box(-1, 0), V), "leaves no room"),
        (lambda: sp.Entropy().prox(sp.Zero(), -V), "`v` has the entry .* outside the domain"),
        (lambda: sp.Entropy().divergence(U, V[0]), "shape"),
        (lambda: sp.Entropy().value(1j * U), "complex"),
        (lambda: sp.PNorm(1), "`p` must be greater than 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
