"""At tolerance `tol`, value and constraints are right to 100·tol, whatever else is in the problem."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from skimage import data

import splitting as sp
from tests.support.objectives import matrix_free

each_method = pytest.mark.parametrize(
    "method",
    [sp.default_method, sp.chambolle_pock, lambda f: sp.chambolle_pock(f).halpern(2).balanced()],
    ids=["default", "chambolle_pock", "balanced"],
)
each_large = pytest.mark.parametrize("large", [1e3, 1e6, 1e8])


@each_method
@each_large
def test_a_large_cost_does_not_hide_a_wrong_vertex(large, method):
    objective = sp.Linear([1, 2, large]) + sp.NonNegative() + sp.Point([1.0]) @ np.ones((1, 3))
    result = sp.solve(method(objective), max_iter=600)
    assert result.converged or method is not sp.default_method
    assert result.status == "max_iter" or np.allclose(result.x, [1, 0, 0], atol=1e-2)


@each_method
@each_large
def test_a_large_entry_does_not_hide_a_missed_constraint(large, method):
    rows = sp.Box(lo=[0, 1, 0]) @ np.array([[1.0, 0], [0, 1], [0, -1]])
    assert sp.solve(method(sp.SquaredL2([large, 0]) + rows), max_iter=900).status in (
        ("infeasible",) if method is sp.default_method else ("infeasible", "max_iter")
    )


@each_large
def test_a_large_entry_does_not_hide_a_missed_half_space(large):
    objective = sp.SquaredL2([large, 0]) + sp.HalfSpace([0, 1], 0) + sp.HalfSpace([0, -1], -1)
    assert sp.solve(objective, max_iter=900).status == "infeasible"


@each_method
@each_large
def test_a_large_cost_does_not_hide_a_descent_without_end(large, method):
    objective = sp.Linear([large, -1]) + sp.NonNegative() @ np.array([[1.0, 0], [1, 1]])
    assert sp.solve(method(objective), max_iter=900).status in (
        ("unbounded",) if method is sp.default_method else ("unbounded", "max_iter")
    )


@pytest.mark.parametrize("small", [1e-2, 1e-3, 1e-5])
def test_a_lone_prox_reaches_its_weakly_weighted_entries(small):
    m, b = np.repeat([1, small], 3), np.arange(1.0, 7)
    result = sp.solve(m**2 * sp.SquaredL2(b) + sp.NonNegative())
    assert result.converged
    np.testing.assert_allclose(result.x, b, rtol=1e-4)


def test_a_lone_prox_tells_nearly_equal_costs_apart():
    result = sp.solve(sp.Linear([1.0, 1.1, 1e5]) + sp.Simplex())
    assert result.converged
    np.testing.assert_allclose(result.x, [1, 0, 0], atol=1e-6)


@pytest.mark.parametrize("wrap", [np.asarray, matrix_free], ids=["matrix", "matrix-free"])
@pytest.mark.parametrize("offset", [0, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("loss", [sp.SquaredL2, sp.L1])
def test_an_offset_does_not_loosen_the_value(loss, offset, wrap):
    rng = np.random.default_rng(0)
    A, noise = rng.standard_normal((140, 70)), rng.standard_normal(140)
    if loss is sp.L1:
        bounds = {"A_eq": A.T, "b_eq": np.zeros(70), "bounds": (-1, 1)}
        least = -scipy.optimize.linprog(noise, **bounds).fun
    else:
        least = np.linalg.lstsq(A, noise)[1][0] / 2
    objective = loss(A @ np.full(70, offset) + noise) @ wrap(A)
    result = sp.solve(objective)
    assert result.converged
    assert objective(result.x) == pytest.approx(least, rel=1e-2)


@pytest.mark.parametrize("wrap", [np.asarray, matrix_free], ids=["matrix", "matrix-free"])
@pytest.mark.parametrize(
    ("dtype", "noise"), [(np.float32, 1e-3), *((np.float64, 10.0**-k) for k in range(4, 13, 2))]
)
def test_a_nearly_exact_fit_converges(dtype, noise, wrap):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((140, 70)).astype(dtype), rng.standard_normal(70)
    b = (A @ x + 8 * noise * rng.standard_normal(140)).astype(dtype)
    result = sp.solve(sp.SquaredL2(b) @ wrap(A), max_iter=1000)
    assert result.converged
    expected = np.linalg.lstsq(A.astype(float), b)[0]
    np.testing.assert_allclose(result.x, expected, atol=max(noise, 1e-8))


def test_an_added_constant_changes_nothing():
    b = np.random.default_rng(0).random((9, 9)) + 300
    objective = sp.SquaredL2(b) + sp.L21() @ sp.Gradient(b.shape)
    plain, raised = sp.solve(objective), sp.solve(objective + 1e12)
    assert plain.converged and raised.iterations == plain.iterations


@pytest.mark.parametrize("engine", ["array", "fused"])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_no_run_stops_against_a_finite_gap(offset, engine):
    b = np.random.default_rng(0).random((12, 12)) + offset
    objective = sp.SquaredL2(b) + 0.2 * sp.L21() @ sp.Gradient(b.shape)
    result = sp.solve(sp.chambolle_pock(objective, tau=0.01), engine=engine)
    assert result.converged and result.gap <= 1e-2 * objective(result.x)


def test_the_gap_is_known_in_a_weighted_space():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((7, 4)), rng.standard_normal(7)
    L = sp.linear(A, codomain=sp.ArraySpace(7, weights=rng.uniform(0.2, 5, 7)))
    objective = sp.SquaredL2() + sp.Huber(0.3, b) @ L
    least = scipy.optimize.minimize(objective, np.zeros(4)).fun
    early, last = (sp.solve(sp.chambolle_pock(objective), tol=0, max_iter=n) for n in (3, 900))
    assert 1e-3 < objective(early.x) - least <= early.gap
    assert last.gap < 1e-10


def test_a_few_pixels_cannot_hide_in_a_large_image():
    b, lo = np.ones((150, 150)), np.full((2, 150, 150), -np.inf)
    lo[0, 70, 70] = 0.02  # The box leaves no room for this rise.
    objective = sp.SquaredL2(b) + sp.Box(0.999, 1.001) + sp.Box(lo=lo) @ sp.Gradient(b.shape)
    assert not sp.solve(objective, max_iter=150).converged


def test_a_constraint_with_an_empty_row_can_be_met():
    A = scipy.sparse.csr_array([[1.0, 1], [0, 0], [1, -1]])
    result = sp.solve(sp.SquaredL2([3.0, 1]) + sp.Simplex().shifted([0.3, -0.1, 0.7]) @ A)
    assert result.converged
    np.testing.assert_allclose(A @ result.x - [0.3, -0.1, 0.7], [0.9, 0.1, 0], atol=1e-3)


def test_a_row_whose_multiplier_has_yet_to_grow_is_not_taken_as_met():
    rows = np.array([[1.0, 1], [1, 1 + 1e-4]])
    result = sp.solve(sp.SquaredL2([3.0, 0]) + sp.Point(rows @ [2, 1]) @ rows)
    assert result.converged
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-2)


def test_what_single_precision_cannot_confirm_is_said():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 6)).astype(np.float32)
    b = (A @ np.full(6, 3e4) + rng.standard_normal(30)).astype(np.float32)
    result = sp.solve(sp.SquaredL2(b) @ A, max_iter=200)
    assert result.status == "max_iter" and result.residual > 1e-4
    assert "precision" in result.advice


@pytest.mark.parametrize("steps", [3, 150])
def test_advice_names_no_cause_that_the_problem_rules_out(steps):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20, 8)) * np.logspace(0, -3, 8), rng.standard_normal(20)

    def advice(objective):
        return sp.solve(sp.chambolle_pock(objective), max_iter=steps).advice

    lasso = advice(sp.SquaredL2(b) @ A + 1e-6 * sp.L1())
    assert "max_iter" in lasso
    assert not any(word in lasso for word in ("infeasible", "unbounded", "no solution"))
    fit, tilted = (
        advice(sp.SquaredL2() + sp.Point(b[:8]) @ A[:8]),
        advice(sp.Linear(A.T @ np.sign(b) / 2) + sp.L1(b) @ A),
    )
    assert "infeasible" in fit and "unbounded" not in fit
    assert "unbounded" in tilted and "infeasible" not in tilted


def test_a_blow_up_in_early_metrics_is_blamed_on_them():
    T = sp.forward_backward(sp.SquaredL2([1.0, 2.0]) @ np.diag([1.0, 2.0]))
    result = sp.solve(T.varying(lambda k: 1e-12 if k < 60 else 4.0, until=60))
    assert result.status == "diverged"
    assert "early steps" in result.advice and "declared" not in result.advice


@pytest.mark.parametrize("method", [sp.fista, sp.pd3o, sp.chambolle_pock])
@pytest.mark.parametrize(("dtype", "offset"), [(np.float64, 1e7), (np.float32, 3e2)])
def test_a_misfit_that_is_small_beside_an_offset_is_not_taken_for_none(dtype, offset, method):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((120, 80)).astype(dtype)
    b = (A @ (rng.standard_normal(80) + offset) + 0.1 * rng.standard_normal(120)).astype(dtype)
    least = np.linalg.lstsq(A.astype(float), b)[1][0] / 2
    result = sp.solve(method(sp.SquaredL2(b) @ A + sp.Box(lo=-10)), max_iter=2500)
    assert np.sum((A @ result.x.astype(float) - b) ** 2) / 2 == pytest.approx(least, rel=1e-2)


@pytest.mark.parametrize("seed", range(12))
def test_units_that_only_weights_and_a_normal_show_do_not_loosen_the_value(seed):
    rng = np.random.default_rng(seed)
    units, a, c = 10 ** rng.uniform(-3, 3, 10), *rng.standard_normal((2, 10))
    distance = (1 / units) * sp.L1(c * units)
    result = sp.solve(distance + sp.HalfSpace(a / units, a @ c - 5), max_iter=1000)
    least = pytest.approx(5 / abs(a).max(), rel=1e-2)
    assert result.status == "max_iter" or distance(result.x) == least


@pytest.mark.parametrize("large", [1e3, 1e4, 1e6])
def test_a_large_column_in_a_smooth_term_hides_neither_the_others_nor_the_gap(large):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((24, 4))
    b = A @ rng.standard_normal(4) + 0.1 * rng.standard_normal(24)
    least = np.linalg.lstsq(A, b)[1][0] / 2
    fit = sp.SquaredL2(b.astype(np.float32)) @ (A * [large, 1, 1, 1]).astype(np.float32)
    for objective in fit, fit + 1e-6 * sp.L1():
        result = sp.solve(sp.fista(objective), max_iter=1000)
        assert result.status == "max_iter" or fit(result.x) == pytest.approx(least, rel=1e-2)
        assert result.gap is None or result.gap >= 0.99 * (fit(result.x) - least)


@pytest.mark.parametrize("width", [1e-3, 1e-4, 1e-5, 1e-6])
def test_multipliers_that_run_away_in_a_thin_wedge_confirm_nothing(width):
    rows = np.float32([[1, -1], [-1 + width, 1]])
    objective = sp.Linear(np.float32([-1, 0])) + sp.Box(hi=np.float32([1, 0])) @ rows
    result = sp.solve(objective, max_iter=1500)
    best = 1 / (1 + float(rows[1, 0]))
    assert result.status == "max_iter" or result.x[0] == pytest.approx(best, rel=1e-2)


@pytest.mark.parametrize(("offset", "noise"), [(2000, 1.0), (0, 1e-3)])
def test_the_gap_of_a_single_precision_fit_is_its_error(offset, noise):
    rng = np.random.default_rng(2)
    A = np.float32(rng.standard_normal((100, 10)) + np.r_[0, offset, offset, np.zeros(7)])
    b = np.float32(A @ rng.standard_normal(10) + noise * rng.standard_normal(100))
    least = np.linalg.lstsq(A.astype(float), b)[1][0] / 2
    result = sp.solve(sp.fista(sp.SquaredL2(b) @ A), max_iter=500)
    error = np.sum((A.astype(float) @ result.x - b) ** 2) / 2 - least
    assert result.gap == pytest.approx(error, rel=1e-3, abs=1e-3 * least)
    assert result.converged == (offset == 0)


@pytest.mark.filterwarnings("ignore::splitting.UncertifiedWarning")
def test_admm_takes_a_matrix_of_zeros():
    result = sp.solve(sp.admm(sp.L1([1.0, 2.0]) @ np.zeros((2, 3)) + sp.L1()), x0=np.ones(3))
    np.testing.assert_allclose(result.x, 0)


@pytest.mark.parametrize(
    ("dtype", "tau"), [(np.float64, 0.05), (np.float64, 0.005), (np.float32, 0.05)]
)
def test_short_steps_come_to_rest_at_an_exact_fit(dtype, tau):
    fit = sp.SquaredL2(np.random.default_rng(0).standard_normal(5).astype(dtype))
    for T in sp.proximal_point(fit, 1 / tau), sp.proximal_point(0, 1 / tau, forward=fit.gradient):
        result = sp.solve(T)
        assert result.converged
        np.testing.assert_allclose(result.x, fit.b, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("norm", [sp.L1(), 3 * sp.L2()], ids=repr)
@pytest.mark.parametrize("wrap", [np.asarray, matrix_free], ids=["matrix", "operator"])
def test_a_minimiser_of_zero_behind_a_map_is_confirmed(wrap, norm, dtype):
    rng = np.random.default_rng(0)
    K = rng.standard_normal((80, 70)).astype(dtype)
    slope = K.T @ rng.uniform(-0.2, 0.2, 80).astype(dtype)  # A subgradient at zero cancels it.
    result = sp.solve(norm @ wrap(K) + sp.Linear(slope), max_iter=2000)
    assert result.converged and abs(result.x).max() < 1e-6


def test_a_mask_on_an_image_stops_as_soon_as_its_weights_do():
    rng = np.random.default_rng(0)
    b = data.text()[:96, :96] / 255 + 0.08 * rng.standard_normal((96, 96))
    mask, tv = 1.0 * (rng.random(b.shape) < 0.4), 0.02 * sp.L21() @ sp.Gradient(b.shape)
    objective = sp.SquaredL2(mask * b) @ sp.Diagonal(mask) + tv
    masked, weighted = sp.solve(objective), sp.solve(mask * sp.SquaredL2(b) + tv)
    assert masked.converged and masked.iterations <= weighted.iterations
    assert objective(masked.x) < 1.001 * objective(sp.solve(objective, tol=0, max_iter=1500).x)
