"""Smooth terms that are given by a formula: their units, their ties and their gaps."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import splitting as sp

pytestmark = pytest.mark.filterwarnings("ignore::splitting.UncertifiedWarning")

rng = np.random.default_rng(0)
X = rng.standard_normal((40, 4))
y = X @ [1.0, 1.0, -2.0, 0.5] + 0.3 * rng.standard_normal(40)


def soft_l1(xp, r):
    return xp.sum(xp.sqrt(1 + r**2) - 1)


LEAST = scipy.optimize.minimize(lambda w: soft_l1(np, X @ w - y), np.zeros(4)).fun


@pytest.mark.parametrize("engine", ["array", "fused"])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("others", [sp.Zero(), sp.Box(-1e9, 1e9)], ids=["alone", "box"])
def test_units_inside_a_formula_do_not_pass_for_convergence(others, unit, start, engine):
    units = np.array([1, 1, unit, 1])
    M = X / units
    loss = sp.from_value(
        lambda xp, w: soft_l1(xp, M @ w - y), convex=True, smoothness=np.linalg.norm(M, 2) ** 2
    )
    result = sp.solve(loss + others, start * units, max_iter=300, engine=engine)
    assert loss(result.x) > 2 * LEAST
    assert not result.converged and "change their units" in result.advice


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("engine", ["array", "fused"])
def test_a_formula_in_one_unit_is_confirmed(dtype, engine):
    M, b = X.astype(dtype), y.astype(dtype)
    loss = sp.from_value(lambda xp, w: soft_l1(xp, M @ w - b), convex=True, smoothness=80)
    result = sp.solve(loss, np.zeros(4, dtype), engine=engine)
    assert result.converged and result.iterations <= 150
    assert loss(result.x) == pytest.approx(LEAST, rel=1e-4)


@pytest.mark.parametrize("weight, unit", [(1e-6, 1.0), (1e6, 1.0), (1.0, 1e4), (1.0, 1e-4)])
@pytest.mark.parametrize("D", [None, sp.Gradient(4)], ids=["l1", "tv"])
def test_steps_without_a_constant_do_not_depend_on_units(weight, unit, D):
    def objective(unit):
        loss = sp.from_value(lambda xp, w: soft_l1(xp, X @ w / unit - y), convex=True)
        return loss + (2 / unit) * (sp.L1() if D is None else sp.L1() @ D)

    plain = objective(1.0)
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxiter": 5000, "maxfev": 5000}
    best = scipy.optimize.minimize(plain, [1, 1, -2, 0.5], method="Nelder-Mead", options=options)
    result = sp.solve(weight * objective(unit), np.zeros(4), max_iter=2000)
    assert result.converged and plain(result.x / unit) <= 1.001 * best.fun


@pytest.mark.parametrize("start", [2.0, 10.0])
def test_steps_grow_again_after_a_steep_start(start):
    counts = np.exp(X @ np.full(4, 0.3))
    loss = sp.from_value(lambda xp, e: xp.sum(xp.exp(e) - counts * e), convex=True)
    assert_allclose(sp.solve(loss @ X, np.full(4, start), tol=1e-6).x, 0.3, atol=1e-3)


def test_a_loss_of_several_unknowns_is_refused_with_a_remedy_that_works():
    loss = sp.from_value(soft_l1, convex=True, smoothness=1).shifted(np.full(3, 4.0))
    u, v, w = sp.unknowns(3, 3, 3)
    ridge = sp.SquaredL2() @ u + sp.SquaredL2() @ v
    with pytest.raises(TypeError, match="an unknown of its own"):
        sp.solve(ridge + loss @ (u + v))
    x = sp.solve(ridge + loss @ w + sp.Point(0) @ (u + v - w), tol=1e-7).x
    best = scipy.optimize.minimize_scalar(lambda t: t**2 + np.hypot(1, 2 * t - 4))
    assert_allclose(x[:2], best.x, atol=1e-4)


@pytest.mark.parametrize("other", [sp.Zero(), 0.3 * sp.L1(), sp.NonNegative()])
def test_strong_convexity_proves_a_gap_without_a_conjugate(other):
    f = sp.from_value(
        lambda xp, w: soft_l1(xp, w - y) + xp.sum(w**2) / 20, strong_convexity=0.1, smoothness=1.1
    )
    objective = f + other
    least = objective(sp.solve(objective, np.zeros(40), tol=1e-10).x)
    for steps in (1, 3, 10):
        result = sp.solve(objective, np.zeros(40), tol=0, max_iter=steps)
        assert objective(result.x) - least <= result.gap < np.inf
    assert sp.solve(objective, np.zeros(40), gap_tol=1e-6).converged


def tail(xp, s):
    return xp.log1p(xp.exp(-abs(s)))


CANCELLING = {
    "softplus by >": (lambda xp, s: xp.where(s > 0, s, 0) + tail(xp, s), 0.5),
    "softplus by >=": (lambda xp, s: xp.where(s >= 0, s, 0) + tail(xp, s), 0.5),
    "softplus by a product": (lambda xp, s: s * (s > 0) + tail(xp, s), 0.5),
    "other multiples": (lambda xp, s: xp.where(-3 * s < 0, 2 * s, 0) + tail(xp, 2 * s), 1.0),
    "signed log": (lambda xp, s: xp.sign(s) * xp.log1p(abs(s)), 1.0),
    "two halves": (lambda xp, s: xp.where(s > 0, s, 0) + xp.where(s < 0, xp.sin(s), 0), 1.0),
    "a hole": (lambda xp, s: xp.where(s == 0, 0, xp.sin(s)), 1.0),
    "nested maxima": (lambda xp, s: xp.maximum(xp.maximum(s, 0), 0) + xp.minimum(s, 0), 1.0),
    "a guard": (lambda xp, s: xp.where(s == 0, 1, xp.sin(s) / s), 0.0),
    "a true kink": (lambda xp, s: abs(s) + xp.maximum(s, 0), 0.5),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CANCELLING)
def test_the_slope_where_kinks_cancel(name, dtype):
    f, slope = CANCELLING[name]
    b, G, weights = np.array([1, -2, 3, 0.5], dtype), sp.Gradient(4), np.arange(1.0, 5.0)
    shifted = sp.from_value(lambda xp, x: xp.sum(f(xp, x - b)))
    assert_allclose(shifted.gradient(b), slope, atol=1e-5)
    of_differences = sp.from_value(lambda xp, x: xp.sum(weights * f(xp, G(x))))
    expected = slope * G.H(weights.reshape(G.codomain.shape))
    assert_allclose(of_differences.gradient(np.ones(4, dtype)), expected, atol=1e-5)
    N = sp.NonlinearMap(f, traced=True)
    assert_allclose(N.adjoint_derivative(0 * b, b), slope * b, atol=1e-5)


def test_kinks_that_cancel_at_data():
    f = sp.from_value(lambda xp, x: xp.sum(xp.where(x > y, x - y, 0) + tail(xp, y - x)))
    assert_allclose(f.gradient(y), 0.5)


@pytest.mark.parametrize("engine", ["array", "fused"])
def test_a_fit_leaves_a_start_at_which_kinks_cancel(engine):
    softplus, signs = CANCELLING["softplus by >"][0], np.sign(y)
    loss = sp.from_value(
        lambda xp, s: xp.sum(softplus(xp, -signs * s)), smoothness=0.25, convex=True
    )
    x = sp.solve(loss @ X + sp.SquaredL2(), gap_tol=1e-9, engine=engine).x
    assert_allclose(x, X.T @ (signs * scipy.special.expit(-signs * (X @ x))), atol=1e-3)


def test_a_map_inside_that_refuses_random_points_is_still_differentiated():
    def root(x):
        if (x < 0).any():
            raise ValueError("negative")
        return np.sqrt(x)

    N = sp.NonlinearMap(root, lambda x, y: y / (2 * root(x)))
    f = sp.from_value(lambda xp, x: xp.sum(CANCELLING["signed log"][0](xp, N(x))))
    assert_allclose(f.gradient(np.full(9, 4.0)), 1 / 12)


HUBERS = {
    "minimum and where": lambda xp, r: (
        xp.minimum(r * r, 1) / 2 + xp.where(abs(r) > 1, abs(r) - 1, 0)
    ),
    "clip": lambda xp, r: xp.where(abs(r) <= 1, xp.clip(r, -1, 1) ** 2 / 2, abs(r) - 0.5),
    "squares": lambda xp, r: xp.where(r * r < 1, r * r / 2, xp.sqrt(xp.maximum(r * r, 1)) - 0.5),
}


@pytest.mark.parametrize("name", HUBERS)
def test_a_start_at_a_joint_gives_no_false_gap(name):
    h = sp.from_value(lambda xp, r: xp.sum(HUBERS[name](xp, r)), smoothness=1, convex=True)
    assert_allclose(h.gradient([1.0, -1.0]), [1, -1])
    result = sp.solve(h.shifted(np.ones(3)) + 0.5 * sp.L1() + sp.Box(-3, 3), gap_tol=1e-8)
    assert_allclose(result.x, 0.5, atol=1e-3)


@pytest.mark.parametrize(
    "formula",
    [
        lambda xp, u: xp.tanh(abs(u)) * xp.exp(1j * xp.angle(u)),
        lambda xp, u: xp.where(abs(u) > 0, u / abs(u) * xp.tanh(abs(u)), 0),
    ],
    ids=["polar", "guarded"],
)
def test_a_complex_model_leaves_zero(formula):
    data = np.array([0.5j, -0.3])
    result = sp.solve(sp.SquaredL2(data) @ sp.NonlinearMap(formula, traced=True), 0 * data)
    assert_allclose(result.x, [1j * np.arctanh(0.5), -np.arctanh(0.3)], atol=1e-4)


@pytest.mark.parametrize(
    "entries",
    [lambda xp, x: xp.where(x > 0, x * xp.log(x), 0), lambda xp, x: x * xp.log(x + 1e-12)],
    ids=["where", "offset"],
)
def test_an_entropy_leaves_the_edge_of_its_domain(entries):
    c = np.array([1.0, 2.0, 3.0])
    entropy = sp.from_value(lambda xp, x: xp.sum(entries(xp, x)), convex=True)
    result = sp.solve(entropy + sp.Linear(c) + sp.Box(0, 1), gap_tol=1e-8)
    assert result.converged
    assert_allclose(result.x, np.exp(-1 - c), rtol=1e-3)


HOLES = {  # With the place of the hole, and the slope there.
    "cancelling": (lambda xp, x: xp.where(x != 0, (1 - xp.exp(-x)) / x, 1), 0.0, -0.5),
    "logarithmic mean": (lambda xp, x: xp.where(x == 1, 1, (x - 1) / xp.log(x)), 1.0, 0.5),
    "gating rate": (lambda xp, x: xp.where(x == -40, 1, (x + 40) / xp.expm1(x + 40)), -40.0, -0.5),
    "Langevin": (lambda xp, x: xp.where(x == 0, 0, 1 / xp.tanh(x) - 1 / x), 0.0, 1 / 3),
    "roots": (lambda xp, x: xp.where(x >= 0, xp.cos(xp.sqrt(x)), xp.cosh(xp.sqrt(-x))), 0.0, -0.5),
}


@pytest.mark.parametrize("dtype, rtol", [(np.float32, 5e-2), (np.float64, 1e-3)])
@pytest.mark.parametrize("name", HOLES)
def test_a_guarded_hole_has_the_slope_of_its_neighbours(name, dtype, rtol):
    formula, place, slope = HOLES[name]
    N, x = sp.NonlinearMap(formula, traced=True), np.full(3, place, dtype)
    assert_allclose(N.adjoint_derivative(x, np.ones_like(x)), slope, rtol=rtol)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1 / 365, 1.0, 1e4])
def test_a_guard_does_not_depend_on_units_and_changes_no_slope_further_out(unit):
    def slopes(formula):
        N = sp.NonlinearMap(lambda xp, x: formula(xp, x, x / unit), traced=True)
        return unit * N.adjoint_derivative(unit * np.array([0.0, 1e-9, 1.0]), np.ones(3))

    found = slopes(lambda xp, x, u: xp.where(x == 0, 0, (1 - xp.cos(u)) / u))
    assert_allclose(found, [0.5, 0.5, np.sin(1) + np.cos(1) - 1], rtol=1e-4)
    found = slopes(lambda xp, x, u: xp.where(u > 0, -xp.expm1(-u) / u, 1))
    assert_allclose(found, [-0.5, -0.5, 2 / np.e - 1], rtol=1e-4)
    found = slopes(lambda xp, x, u: xp.where(xp.sin(u) == 0, 5, xp.sin(5 * u) / xp.sin(u)))
    assert found[0] == 0


TIMES = np.arange(3.0)
ON_REGIONS = {
    "sign": lambda xp, x: xp.where(xp.sign(x) == 1, x * x, x),
    "clip": lambda xp, x: xp.where(xp.clip(x, -1, 1) == x, x * x / 2, abs(x) - 0.5),
    "ramp": lambda xp, x: xp.where(xp.maximum(x, 0) == 0, 0.1 * x, x),
    "round": lambda xp, x: xp.where(xp.round(x) == 0, x * x, xp.where(xp.round(x) == 2, x, -x)),
    "rounded steps": lambda xp, x: (xp.round(x) > 2) * x + (xp.round(x) <= -2) * x * x,
    "a datum of zero": lambda xp, x: (
        x[0] * xp.where(x[1] * TIMES == 0, 1, xp.sin(x[1] * TIMES) / (x[1] * TIMES + 1e-30))
    ),
    "pairs": lambda xp, x: xp.where((d := x[:, None] - x) == 0, 0, xp.exp(-(d**2))) @ x,
    "dead zone": lambda xp, x: xp.where(abs(x) > 1, x - 1 / x, 0),
    "shrinkage": lambda xp, x: x * xp.maximum(1 - 1 / abs(x), 0),
}


@pytest.mark.parametrize("name", ON_REGIONS)
def test_ties_that_hold_on_a_region_are_left_alone(name):
    N, x = sp.NonlinearMap(ON_REGIONS[name], traced=True), np.array([0.3, -1.8, 2.2])
    expected = [np.sum(N(x + move) - N(x - move)) / 2e-6 for move in 1e-6 * np.eye(3)]
    assert_allclose(N.adjoint_derivative(x, np.ones(3)), expected, atol=1e-6)


def test_a_guarded_formula_in_small_units_keeps_its_slopes():
    def formula(xp, u):
        return xp.where(u == 0, 0, u / abs(u) * xp.tanh(1e10 * abs(u)) + u)

    u = np.array([0.0, 1e-10, -2e-10])
    slopes = sp.NonlinearMap(formula, traced=True).adjoint_derivative(u, np.ones(3))
    assert_allclose(slopes, 1 + 1e10 / np.cosh(1e10 * u) ** 2, rtol=1e-6)


def test_a_fit_gets_clear_of_a_hole_whose_digits_cancel():
    t = np.linspace(0.1, 5, 20)
    uptake = sp.NonlinearMap(
        lambda xp, k: xp.where(k == 0, t, (1 - xp.exp(-k * t)) / k), traced=True
    )
    result = sp.solve(sp.SquaredL2(-2 * np.expm1(-0.5 * t)) @ uptake, np.zeros(1))
    assert_allclose(result.x, 0.5, rtol=1e-3)


@pytest.mark.parametrize("seed", [3, 5])
def test_a_sharp_bend_on_a_bound_does_not_shorten_the_steps(seed):
    rng = np.random.default_rng(seed)
    A = rng.random((20, 8)) ** 3
    b = A @ np.repeat([0.0, 1.0], 4) + 0.02 * rng.standard_normal(20)
    N = sp.NonlinearMap(lambda x: A @ (x + x**1.2), lambda x, y: (1 + 1.2 * x**0.2) * (A.T @ y))
    result = sp.solve(sp.SquaredL2(b) @ N + sp.NonNegative(), np.full(8, 0.5), max_iter=300)
    assert result.converged
    assert_allclose(result.x + result.x**1.2, scipy.optimize.nnls(A, b)[0], atol=1e-2)


def test_a_root_at_a_datum_of_zero_has_no_slope():
    t = np.arange(4.0)
    diffusion = sp.NonlinearMap(lambda xp, p: xp.sqrt(p * t) + (t / p) ** 0.7, traced=True)
    expected = 0.5 * np.sqrt(t / 2) - 0.7 * t**0.7 / 2**1.7
    assert_allclose(diffusion.adjoint_derivative(np.full(4, 2.0), np.ones(4)), expected)


@pytest.mark.parametrize("engine", ["array", "fused"])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_units_behind_a_nonlinear_map_do_not_pass_for_convergence(unit, engine):
    def model(xp, u):
        return u + 0.1 * xp.tanh(u)

    least = scipy.optimize.least_squares(lambda w: model(np, X @ w) - y, np.zeros(4)).cost
    objective = sp.SquaredL2(y) @ sp.NonlinearMap(model, traced=True) @ (X * [unit, 1, 1, 1])
    result = sp.solve(objective, max_iter=200, engine=engine)
    assert result.converged == (unit == 1) == (objective(result.x) < 1.01 * least)


@pytest.mark.parametrize("dtype, width", [(np.float32, 1e-3), (np.float64, 1e-8)])
def test_a_sharp_bend_does_not_pass_for_convergence(dtype, width):
    b = 4095 * (np.tri(16) + 0.1 * rng.standard_normal((16, 16))).astype(dtype)
    rounded = sp.from_value(
        lambda xp, g: xp.sum(xp.sqrt(g * g + width**2)), smoothness=1 / width, convex=True
    )
    objective = sp.SquaredL2(b) + 400 * rounded @ sp.Gradient(b.shape)
    assert not sp.solve(objective, b, max_iter=100).converged


def test_the_default_method_with_a_forward_part_is_covered():
    t = np.linspace(-1, 1, 60)
    B, K = np.polynomial.legendre.legvander(t, 2), np.exp(-((t[:, None] - t[::4]) ** 2) / 0.005)
    h = sp.from_value(lambda xp, r: 0.8 * xp.sum(r * r), smoothness=1.6, convex=True)
    c, p, w = sp.unknowns(3, 15, 60)
    fit = h.shifted(B @ [1, 0.5, 0.3] + K[:, 3]) @ w + sp.Point(0) @ (B @ c + K @ p - w)
    assert sp.default_method(fit + 0.05 * sp.L1() @ p + sp.NonNegative() @ p).covered
