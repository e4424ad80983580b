"""What each theorem covers, what it refuses, and what it says about it."""

import re

import numpy as np
import pytest
import scipy.sparse.linalg

import splitting as sp
from operators.foundation.bounds import Origin
from tests.support.textbook import BILINEAR, MATRIX, NORM, PLAIN, SMOOTH, F, G, H, at, run

SKEW = sp.linear_monotone(np.array([[0, 1.25], [-1.25, 0]]))
ROTATIONS = sp.Problem(SKEW, SKEW.inverse)


def says(T, words):
    return any(words in claim for claim in T.certificate.claims)


@pytest.mark.parametrize(
    ("T", "radius"),
    [
        (at(1.3).relaxed(1.5), 1.886750),
        (at(1.3).inertial(0.3), 1.399962),
        (at(1.0, 0.75).relaxed(1.9), 1.133578),
        (at(0.9).relaxed(1.9).inertial(0.3), 1.355422),
        (sp.chambolle_pock(ROTATIONS, tau=0.5, sigma=0.5, theta=2), 1.018581),
        (sp.condat_vu(sp.Problem(g=BILINEAR.g, h=3 * sp.SquaredL2()), tau=1, sigma=0.25), 2.427051),
    ],
)
def test_known_counterexamples_are_not_certified(T, radius):
    assert sp.spectral_radius(T) == pytest.approx(radius, abs=1e-6)
    assert not T.covered and not T.certificate.claims and T.certificate.failures
    with pytest.warns(sp.UncertifiedWarning):
        sp.solve(T, max_iter=2)


def with_forward(s, theta):
    L, sigma = sp.linear(MATRIX), s / (0.01 * NORM**2)
    A = sp.block([[F, L.H], [-L, G.conjugate]])
    P = sp.BlockMetric([[100, -L.H], [-theta * L, 1 / sigma]])
    return sp.proximal_point(A, P, forward=H.gradient, primal=0, dual=1)


class Concave(sp.Function):
    convex = False

    def formula(self, xp, v, step):
        return v / (1 - 0.1 * step)


UNPROVED = {
    "inertia with h": lambda: sp.condat_vu(SMOOTH).inertial(0.05),
    "inertia with h, under-relaxed": lambda: sp.condat_vu(SMOOTH).relaxed(0.3).inertial(0.05),
    "relaxed inertia": lambda: at(0.9).inertial(0.3).relaxed(1.9),
    "inertia at s = 1": lambda: at(1.0).inertial(0.2),
    "negative inertia": lambda: at(0.9).inertial(-0.1),
    "Halpern beyond s = 1": lambda: at(1.1).halpern(),
    "Halpern with θ ≠ 1": lambda: at(0.5, 0.9).halpern(),
    "the wide range with h": lambda: with_forward(1.1, 1.0),
    "θ ≠ 1 with h": lambda: with_forward(0.5, 0.9),
    "a skew first side": lambda: at(0.25, 2.0, sp.Problem(SKEW, G)),
    "a skew first side, dual first": lambda: at(0.25, 2.0, sp.Problem(F, SKEW), dual_first=True),
    "steps that never settle": lambda: at(1.1).varying(
        lambda k: sp.BlockMetric([[1, -1], [-1, 1]])
    ),
    "acceleration beyond s = 1": lambda: at(1.1, problem=PLAIN).accelerated(),
    "nonconvex": lambda: sp.chambolle_pock(sp.Problem(Concave(), G, MATRIX)),
    "a skew forward step": lambda: sp.forward_backward(sp.Problem(G, h=SKEW), tau=0.01),
    "FISTA on an operator": lambda: sp.fista(sp.Problem(SKEW, h=F)),
    "FISTA beyond 1/L": lambda: sp.fista(F + G, tau=1.01),
    "a coupling that is not skew": lambda: sp.proximal_point(sp.block([[F, 0], [3, G]]), 1.0),
    "ADMM with many minimisers": lambda: sp.admm(sp.Problem(None, G, np.ones((1, 2)))),
    "a correction of inertia": lambda: at(0.5).inertial(0.1).corrected(),
}


@pytest.mark.parametrize("name", UNPROVED)
def test_what_has_no_proof_is_not_certified(name):
    assert not UNPROVED[name]().covered


def test_only_the_extrapolated_side_must_be_a_subdifferential():
    assert at(0.25, 2.0, sp.Problem(F, SKEW)).covered
    assert at(0.25, 2.0, sp.Problem(SKEW, G), dual_first=True).covered
    wide = at(1.3, 1.0, ROTATIONS)
    assert wide.covered and not says(wide, "gap")
    assert not at(4 / 3, 1.0, ROTATIONS).certificate.claims


@pytest.mark.parametrize("problem", [BILINEAR, PLAIN], ids=["bilinear", "matrix"])
@pytest.mark.parametrize("theta", [0.501, 0.75, 1.0, 2.0, 10.0])
def test_the_boundary_gets_only_what_is_proved_there(theta, problem):
    inside, on, beyond = (
        at(c * 4 / (1 + 2 * theta), theta, problem) for c in (1 - 1e-9, 1, 1 + 1e-9)
    )
    assert inside.covered and says(inside, "gap")
    assert not on.covered and says(on, "gap") and says(on, "oscillate") and not says(on, "converge")
    assert not beyond.covered and not beyond.certificate.claims


def test_theta_one_half_gets_the_gap_alone():
    assert [len(at(s, 0.5).certificate.claims) for s in (1.99, 2.0)] == [1, 0]
    assert says(at(1.99, 0.5), "gap") and not at(1.99, 0.5).covered
    assert not at(0.1, 0.499).certificate.claims


LIMITS = {  # Each is a method of the factor on its limit, and whether the limit itself is covered.
    "forward–backward": (lambda c: sp.forward_backward(F + G, tau=2 * c), False),
    "FISTA": (lambda c: sp.fista(F + G, tau=c), True),
    "Condat–Vũ": (lambda c: sp.condat_vu(SMOOTH, tau=0.4, sigma=c * 1.5 / NORM**2), False),
    "PAPC τ": (lambda c: sp.papc(PLAIN, tau=2 * c, sigma=0.01), False),
    "PAPC σ": (lambda c: sp.papc(PLAIN, tau=1.9, sigma=c / 1.9 / NORM**2), True),
    "PD3O τ": (lambda c: sp.pd3o(SMOOTH, tau=c, sigma=0.01), False),
    "PD3O σ": (lambda c: sp.pd3o(SMOOTH, tau=0.9, sigma=c / 0.9 / NORM**2), True),
    "relaxed PD3O": (lambda c: sp.pd3o(SMOOTH, tau=0.5).relaxed(1.5 * c), False),
    "Davis–Yin": (lambda c: sp.davis_yin(sp.Problem(F, G, h=H), tau=c), False),
    "Malitsky–Tam": (lambda c: sp.malitsky_tam(PLAIN, tau=1, sigma=c / 4 / NORM**2), False),
    "relaxation": (lambda c: at(1.0).relaxed(2 * c), False),
    "relaxation of s": (lambda c: at(c).relaxed(1.9), True),
    "relaxed Condat–Vũ": (
        lambda c: sp.condat_vu(SMOOTH, tau=0.2, sigma=2.5 / NORM**2).relaxed(1.6 * c),
        False,
    ),
    "inertia": (lambda c: at(0.9).inertial(c / 3), False),
    "Halpern": (lambda c: at(0.9).halpern(2 * c), True),
    "correction": (lambda c: at(4 * c, 0.0).corrected(), False),
    "acceleration": (lambda c: at(c, problem=PLAIN).accelerated(), True),
}


@pytest.mark.parametrize("name", LIMITS)
def test_each_limit_is_exact(name):
    method, closed = LIMITS[name]
    assert [method(c).covered for c in (1 - 1e-6, 1, 1 + 1e-6)] == [True, closed, False]


def test_the_parallel_sum_covers_the_condition_of_the_slides():
    problem, rng = sp.Problem(F, G, MATRIX, H, 0.4 * sp.SquaredL2()), np.random.default_rng(0)
    steps = rng.uniform(0.02, 0.4, (30, 2))
    inside = [(t, s) for t, s in steps if 2 / 2.5 * (1 - (t * s) ** 0.5 * NORM) / max(t, s) > 1]
    assert len(inside) > 5
    assert all(sp.condat_vu(problem, tau=t, sigma=s).covered for t, s in inside)


def test_gap_and_rate_claims():
    assert says(at(0.9), "gap") and says(at(1.0).averaged(), "gap")
    assert not says(at(0.9).averaged().averaged(), "gap")
    assert not says(sp.chambolle_pock(ROTATIONS), "gap")
    assert says(at(1.0).inertial(0.2), "gap")
    assert says(sp.forward_backward(F + G, tau=1), "gap")
    assert not says(sp.forward_backward(F + G, tau=1.5), "gap")
    accelerated = sp.accelerated_chambolle_pock(PLAIN)
    assert says(accelerated, "1/k²") and not says(accelerated.averaged(), "1/k²")


def test_strong_convexity_on_both_sides_covers_a_small_theta():
    T = sp.chambolle_pock(sp.Problem(F, sp.SquaredL2()), tau=1, sigma=1, theta=0.4)
    assert T.covered and T.certificate.contraction == pytest.approx((1.4 / 4) ** 0.5)
    assert not sp.chambolle_pock(sp.Problem(F, sp.SquaredL2()), tau=1, sigma=1, theta=0.3).covered


def facts(T):
    c = T.certificate
    return c.covered, c.theorem, c.conditions, c.claims, c.advice


@pytest.mark.parametrize(("theta", "s"), [(1, 0.9), (1, 1.2), (0.75, 1.5), (0.75, 1.7), (2, 0.8)])
@pytest.mark.parametrize("dual_first", [False, True])
@pytest.mark.parametrize("layout", ["plain", "permuted", "two duals", "per entry"])
def test_a_hand_written_metric_gets_what_the_preset_gets(layout, dual_first, theta, s):
    maps = [MATRIX, np.array([[1.0, -3.0]])][: 1 + (layout == "two duals")]
    shape = np.array([1.0, 0.2]) if layout == "per entry" else 1.0
    tau = 0.3 * shape
    sigma = s / np.linalg.norm(np.vstack(maps) * np.sqrt(tau), 2) ** 2
    problem = sp.Problem(F, [G, G], maps) if len(maps) == 2 else PLAIN
    named = sp.chambolle_pock(problem, tau=tau, sigma=sigma, theta=theta, dual_first=dual_first)

    x, *ys = [1, 0] if layout == "permuted" else [1, 2, 0] if len(maps) == 2 else [0, 1]
    A, P = ([[0] * (1 + len(ys)) for _ in range(1 + len(ys))] for _ in "AP")
    A[x][x], P[x][x] = F.subdifferential, 1 / tau
    for y, L in zip(ys, map(sp.linear, maps), strict=True):
        A[x][y], A[y][x], A[y][y], P[y][y] = L.H, -L, G.conjugate.subdifferential, 1 / sigma
        P[x][y], P[y][x] = (theta * L.H, L) if dual_first else (-L.H, -theta * L)
    T = sp.proximal_point(sp.block(A), sp.BlockMetric(P), primal=x, dual=tuple(ys))

    assert facts(T) == facts(named)
    assert T.covered == (s < 4 / (1 + 2 * theta) - 1e-9)
    assert "τσ‖L‖² = " in str(T.certificate)
    np.testing.assert_allclose(run(T, 5).x, run(named, 5).x, atol=1e-12)


def matrix_free(matrix):
    return scipy.sparse.linalg.LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)


def test_each_constant_shows_its_origin():
    large = np.random.default_rng(0).normal(size=(600, 500))
    maps = sp.Gradient((8, 8)), sp.linear(MATRIX, norm=2.5), sp.linear(matrix_free(large))
    for L, origin in zip(maps, Origin, strict=True):
        certificate = sp.chambolle_pock(sp.Problem(sp.SquaredL2(), G, L)).certificate
        assert [bound.origin for bound in certificate.constants.values()] == [origin]
        assert f"= {L.norm_bound().value:.6g} ({origin})" in str(certificate)
    assert 1 <= L.norm() / np.linalg.norm(large, 2) <= 1.02
    declared = sp.Problem(sp.from_resolvent(F.prox), h=sp.from_callable(abs, cocoercivity=0.5))
    text = str(sp.forward_backward(declared).certificate)
    assert "monotone (declared)" in text and "L_B = 2 (declared)" in text


def test_an_estimated_norm_does_not_certify_beyond_the_true_limit():
    L = matrix_free(scipy.sparse.diags_array([1.0] + [0.9] * 999))
    problem = sp.Problem(g=sp.Point(), L=L)
    for sigma in (4 / 3 * 1.001, np.full(1000, 4 / 3 * 1.001)):
        assert not sp.chambolle_pock(problem, tau=1, sigma=sigma).covered


def scaled(method, problem, tau, sigma=None):
    def make(c=1.0, **changes):
        steps = {"tau": c * tau} | ({} if sigma is None else {"sigma": c * sigma})
        return method(problem, **steps, **changes)

    return make


def chambolle_pock(default, then=lambda T: T):
    def make(problem, theta=default, **steps):
        return then(sp.chambolle_pock(problem, theta=theta, **steps))

    return make


ADVISED = [
    *(scaled(chambolle_pock(theta), PLAIN, 1, 2) for theta in (0, 0.5, 0.6, 1, 3)),
    scaled(chambolle_pock(0.2), PLAIN, 0.1, 0.1),
    scaled(chambolle_pock(1), PLAIN, 0.5, 0.5),
    scaled(chambolle_pock(1), ROTATIONS, 1.2, 1.2),
    scaled(chambolle_pock(2), ROTATIONS, 2, 2),
    scaled(chambolle_pock(1), PLAIN, np.array([1, 0.1]), 3),
    scaled(chambolle_pock(0.8, lambda T: T.relaxed(1.5)), PLAIN, 1, 1),
    scaled(chambolle_pock(1, lambda T: T.inertial(0.3)), PLAIN, 0.45, 0.45),
    scaled(chambolle_pock(1, lambda T: T.halpern(2)), PLAIN, 1, 1),
    scaled(chambolle_pock(0, lambda T: T.corrected()), PLAIN, 2, 2),
    scaled(sp.accelerated_chambolle_pock, PLAIN, 1, 1),
    *(scaled(m, SMOOTH, t, 1) for m in (sp.condat_vu, sp.papc, sp.pd3o) for t in (0.5, 3)),
    scaled(sp.malitsky_tam, SMOOTH, 1, 1),
    *(scaled(m, F + G, 6) for m in (sp.forward_backward, sp.fista)),
]


@pytest.mark.parametrize("make", ADVISED)
def test_the_advised_parameters_pass(make):
    certificate = make().certificate
    assert not certificate.covered and certificate.advice in str(certificate)
    first, _, other = certificate.advice.partition(", or ")
    factor, theta = re.search(r"steps? by ([\d.]*\d)", first), re.search(r"θ = ([\d.]*\d)", first)
    changes = {"theta": float(theta[1])} if theta else {}
    assert make(float(factor[1]) if factor else 1.0, **changes).covered
    # The advice is near the limit, too, unless a step also enters the rest of P, as in PAPC.
    if factor and float(factor[1]) < 0.9 and "rest of P" not in str(make(0.01).certificate):
        assert not make(1.25 * float(factor[1]), **changes).covered
    if "corrected" in other:
        assert make().corrected().covered
    elif other:
        assert make(theta=float(re.search(r"< ([\d.]*\d)", other)[1])).covered


def test_the_advised_relaxation_and_inertia_pass():
    for T, combine in ((sp.condat_vu(SMOOTH), "relaxed"), (at(0.9), "inertial")):
        advice = getattr(T, combine)(3.0).certificate.advice
        assert getattr(T, combine)(float(re.search(r"= ([\d.]*\d)", advice)[1])).covered


@pytest.mark.parametrize("shape", [(5,), (40, 50)])
def test_a_metric_with_a_gram_block_is_shown_positive_by_elimination(shape):
    L, h = sp.Gradient(shape), sp.SquaredL2(np.ones(shape))
    A = sp.block([[h, L.H], [-L, sp.SquaredL2()]])

    def method(c, shift, forward=None):
        P = sp.BlockMetric([[c * L.H @ L + shift, L.H], [L, 1.0]])
        return sp.proximal_point(A, P, forward=forward, primal=0, dual=1)

    assert method(1, 1e-6).inertial(0.3).covered and method(3, 1e-6).inertial(0.3).covered
    assert method(1, 0).covered and not method(1, 0).inertial(0.3).covered
    assert not method(0.99, 1e-6).covered
    assert method(1, 1, h.gradient).certificate.averagedness == pytest.approx(2 / 3)
    assert not method(1, 0.49, h.gradient).covered


def test_admm_is_covered_where_its_system_is_definite_across_two_bases():
    shape = (40, 50)
    for kernel, covered in (([[1.0, 1.0]], True), ([[1.0, -1.0]], False)):
        fit = sp.SquaredL2(np.ones(shape)) @ sp.Convolution(kernel, shape)
        assert sp.admm(sp.Problem(fit, sp.L21(), sp.Gradient(shape))).covered == covered
