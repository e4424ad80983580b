"""`path` gives the minimiser for each weight in fewer steps, and chooses among them."""

import warnings

import cvxpy as cp
import numpy as np
import pylops
import pytest
from matplotlib.figure import Figure

import splitting as sp
from splitting.engines.fused import limits
from splitting.engines.fused.cpu import compiler

SHAPE = (16, 16)
TV = sp.L21() @ sp.Gradient(SHAPE)
BLUR = sp.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, SHAPE)
B = np.array([3.0, -0.5, 1.5, 0.2])


def image():
    rows, columns = np.indices(SHAPE)
    return 1.0 * (np.hypot(rows - 7, columns - 6) < 5) + 0.5 * (columns > 11)


def noisy(clean, level):
    return clean + level * np.random.default_rng(0).normal(size=clean.shape)


def regression():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(30, 60))
    return A, noisy(A[:, :4] @ [2.0, -1.0, 1.0, 3.0], 0.3)


def shrunk(b, weight):
    return b * np.maximum(1 - weight / abs(b), 0)


def steps(results):
    return sum(result.iterations for result in results)


@pytest.mark.parametrize(
    "weights", [[1.0, 0.1, 2.0, 0.0, 1.0, 50.0], [0], range(3), [1, 0.999, 0.1]]
)
def test_results_come_in_the_order_of_the_weights(weights):
    found = sp.path(sp.SquaredL2(B), sp.L1(), weights, tol=1e-8)
    assert found.weights == tuple(weights)
    for weight, result in zip(weights, found.results, strict=True):
        x = shrunk(B, weight)
        np.testing.assert_allclose(result.x, x, atol=1e-6)
        assert result.misfit == pytest.approx(np.sum((x - B) ** 2) / 2, abs=1e-5)
        assert result.penalty == pytest.approx(abs(x).sum(), abs=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
def test_the_data_decide_the_type(dtype):
    b = noisy(image(), 0.1)
    b = (b * np.exp(1j * b.T) if np.dtype(dtype).kind == "c" else b).astype(dtype)
    F = sp.Gradient(SHAPE)
    fit, regulariser, weights = sp.SquaredL2(b), sp.L1() @ F, np.array([0.2, 0.1, 0.05])
    results = sp.path(fit, regulariser, weights).results
    assert {result.x.dtype for result in results} == {np.dtype(dtype)}
    tight = sp.solve(fit + 0.05 * regulariser, tol=1e-5)
    np.testing.assert_allclose(results[-1].x, tight.x, atol=5e-3)


@pytest.mark.parametrize("wrap", [np.asarray, lambda A: pylops.MatrixMult(A) * pylops.Identity(60)])
@pytest.mark.parametrize("signed", [True, False])
def test_a_lasso_from_beyond_the_weight_at_which_x_vanishes_agrees_with_cvxpy(wrap, signed):
    A, b = regression()
    fit = sp.SquaredL2(b) @ wrap(A) + (0 if signed else sp.NonNegative())
    weights = abs(A.T @ b).max() * np.array([9, 3, 1.5, 0.5, 0.1, 0.02])
    x, weight = cp.Variable(60, nonneg=not signed), cp.Parameter(nonneg=True)
    reference = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)))
    for result in sp.path(fit, sp.L1(), weights, max_iter=500).results:
        weight.value = result.weight
        assert result.converged
        value = result.misfit + result.weight * result.penalty
        assert value == pytest.approx(reference.solve(cp.CLARABEL), rel=1e-4)


def test_steps_of_a_run_that_was_at_rest_do_not_stall_the_next():
    A, b = regression()
    L = pylops.FunctionOperator(A.__matmul__, A.T.__matmul__, *A.shape)
    weights = abs(A.T @ b).max() * np.array([8, 4, 2, 0.5])
    assert sp.path(sp.SquaredL2(b) @ L, sp.L1(), weights).results[-1].iterations <= 200


@pytest.mark.parametrize(
    ("fit", "weights"),
    [
        (sp.SquaredL2(noisy(image(), 0.1)), np.geomspace(0.05, 0.5, 12)),
        (
            sp.SquaredL2(noisy(BLUR(image()), 0.05)) @ BLUR + sp.Box(0, 2),
            np.geomspace(0.01, 0.1, 12),
        ),
    ],
    ids=["denoising", "deblurring"],
)
def test_it_takes_fewer_steps_than_separate_solves_for_the_same_values(fit, weights):
    results = sp.path(fit, TV, weights).results
    separate = [sp.solve(fit + weight * TV) for weight in weights]
    assert steps(results) <= 0.7 * steps(separate)
    for weight, ours, theirs in zip(weights, results, separate, strict=True):
        objective = fit + weight * TV
        assert objective(ours.x) == pytest.approx(objective(theirs.x), rel=3e-4)


def test_a_further_weight_compiles_nothing():
    fit = sp.SquaredL2(noisy(image(), 0.1))
    sp.path(fit, TV, [0.3, 0.2], engine="fused")
    known = len(compiler._addresses)
    results = sp.path(fit, TV, [0.25, 0.15, 0.07], engine="fused").results
    assert {result.engine for result in results} == {"fused"}
    assert len(compiler._addresses) == known


@pytest.mark.parametrize(("engine", "later"), [("auto", "fused"), ("array", "array")])
def test_short_solves_compile_when_they_repay_it_together(monkeypatch, engine, later):
    monkeypatch.setattr(limits, "steps_to_pay", lambda nodes: 25)
    fit, options = sp.SquaredL2(noisy(image(), 0.1)), {"max_iter": 10, "engine": engine}
    assert sp.path(fit, TV, [0.1, 0.2], **options).results[1].engine == "array"
    results = sp.path(fit, TV, [0.1, 0.2, 0.3], **options).results
    assert [result.engine for result in results] == ["array", later, later]


def test_the_misfit_of_counts_is_finite_where_the_image_is_dark():
    counts = np.random.default_rng(0).poisson(30 * abs(BLUR(image())))
    found = sp.path(sp.KL(counts) @ BLUR, TV, [0.05, 0.1], max_iter=400)
    for result in found.results:
        expected = BLUR(result.x)
        assert expected.min() < 0
        assert result.misfit == pytest.approx(sp.KL(counts)(np.maximum(expected, 0)))


def test_several_unknowns_and_a_weight_of_zero():
    b, (u, v) = noisy(image(), 0.1), sp.unknowns(SHAPE, (2, *SHAPE))
    fit = sp.SquaredL2(b) @ u
    tgv = sp.L21() @ (sp.Gradient(SHAPE) @ u - v) + 2 * sp.L21() @ sp.SymmetrizedGradient(SHAPE) @ v
    *_, last, none = sp.path(fit, tgv, [0.1, 0.07, 0.05, 0]).results
    np.testing.assert_allclose(last.x[0], sp.solve(fit + 0.05 * tgv).x[0], atol=5e-3)
    np.testing.assert_allclose(none.x[0], b, atol=1e-3)


@pytest.mark.filterwarnings("ignore::splitting.UncertifiedWarning")
def test_points_stay_on_a_manifold():
    M, b = sp.Circle(), np.array([2.95, -3.1, 3.1, -2.9, 1.0, 1.1])
    fit, regulariser = sp.GeodesicFit(M, b), sp.GeodesicTV(M)
    last = sp.path(fit, regulariser, [0.3, 0.2, 0.1]).results[-1]
    turned = last.x - sp.solve(fit + 0.1 * regulariser).x
    np.testing.assert_allclose(np.exp(1j * turned), 1, atol=1e-2)


def test_options_hold_for_each_solve_and_the_start_for_the_first():
    fit, x0 = sp.SquaredL2(image()), np.full(SHAPE, 7.0)
    options = {"tol": 0, "max_iter": 3, "record": {"mean": np.mean}}
    results = sp.path(fit, TV, [0.1, 0.3, 0.2], x0=x0, **options).results
    assert [(r.iterations, len(r.records["mean"])) for r in results] == [(3, 1)] * 3
    np.testing.assert_array_equal(results[0].x, sp.solve(fit + 0.1 * TV, x0, **options).x)
    assert (x0 == 7).all()


def test_gap_tol_stops_each_solve():
    for result in sp.path(sp.SquaredL2(image()), TV, [0.05, 0.1], gap_tol=1e-3).results:
        assert result.converged
        assert result.gap <= 1e-3 * (result.misfit + result.weight * result.penalty)


def test_a_results_method_remembers_nothing_of_the_path():
    fit = sp.SquaredL2(noisy(image(), 0.1))
    method = sp.path(fit, TV, [0.05, 0.1]).results[1].method
    np.testing.assert_array_equal(sp.solve(method).x, sp.solve(fit + 0.1 * TV).x)


def test_one_warning_names_the_weights_that_did_not_converge(monkeypatch):
    monkeypatch.setattr("splitting.solving.weights.path.DEFAULT_MAX_ITER", 5)
    with pytest.warns(sp.ConvergenceWarning, match="weights: 0.1, 0.2") as caught:
        sp.path(sp.SquaredL2(image()), TV, [0.1, 0.2])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.fixture(scope="module")
def thresholds():
    """A path whose misfits are 1.145, 0, 3.27, 0.395 and 5.77."""
    return sp.path(sp.SquaredL2(B), sp.L1(), [1, 0, 2, 0.5, 4], tol=1e-8)


@pytest.mark.parametrize(("level", "weight"), [(0.1, 0), (1.14, 0.5), (1.15, 1), (5, 2)])
def test_the_discrepancy_principle_takes_the_largest_weight_that_fits(thresholds, level, weight):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        chosen = thresholds.discrepancy(level)
    assert chosen.weight == weight
    assert chosen in thresholds.results


def test_a_doubtful_choice_is_not_silent(thresholds):
    with pytest.warns(UserWarning, match="Add larger weights"):
        assert thresholds.discrepancy(6).weight == 4
    with pytest.raises(ValueError, match="Add smaller weights"):
        sp.path(sp.SquaredL2(B), sp.L1(), [1, 2]).discrepancy(1)
    rough = sp.path(sp.SquaredL2(image()), TV, [0, 5], max_iter=9)
    with pytest.warns(sp.ConvergenceWarning, match="max_iter"):
        rough.discrepancy(0.5)


def test_the_l_curve_joins_the_points_by_weight_and_leaves_out_zeros(thresholds):
    ax = Figure().subplots()
    assert thresholds.plot(ax, color="red") is ax
    (line,) = ax.lines
    np.testing.assert_allclose(line.get_xydata(), [[0.395, 3.5], [1.145, 2.5], [3.27, 1]], 1e-5)
    assert [text.get_text() for text in ax.texts] == ["0.5", "1", "2"]
    assert (ax.get_xscale(), line.get_color()) == ("log", "red")


def test_a_regulariser_without_a_value_has_a_path_but_no_l_curve():
    class Shrinking(sp.Function):
        def formula(self, xp, v, step):
            return v - xp.clip(v, -step, step)

    found = sp.path(sp.SquaredL2(B), Shrinking(), [0.5, 1, 2], tol=1e-8)
    np.testing.assert_allclose(found.discrepancy(2).x, shrunk(B, 1), atol=1e-6)
    with pytest.raises(ValueError, match="no formula for its value"):
        found.plot()


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"weights": 0.1}, ValueError, "one number"),
        ({"weights": []}, ValueError, "`weights` is empty"),
        ({"weights": [[1.0, 2.0]]}, ValueError, "shape"),
        ({"weights": [1.0, -2.0]}, ValueError, "entry -2"),
        ({"weights": [1.0, np.nan]}, ValueError, "NaN"),
        ({"weights": [1j]}, TypeError, "must be real"),
        ({"fit": B}, TypeError, "`fit` must be a function"),
        ({"regulariser": sp.Gradient(4)}, TypeError, "`regulariser` must be a function"),
        ({"regulariser": sp.NonNegative()}, ValueError, "no weight changes"),
        ({"checkpoint": "run.npz"}, TypeError, "Leave out `checkpoint`"),
        ({"tolerance": 1e-3}, TypeError, "tolerance"),
    ],
)
def test_bad_input_is_named(changes, error, text):
    with pytest.raises(error, match=text):
        sp.path(**{"fit": sp.SquaredL2(B), "regulariser": sp.L1(), "weights": [1.0]} | changes)
