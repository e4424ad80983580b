"""The gap is a true bound, against CVXPY's optima, and `gap_tol` stops by it or refuses."""

import numpy as np
import pylops
import pytest

import splitting as sp
from spaces.product import leaves, nest
from splitting.solving.gap import bound
from tests.support.gaps import PROBLEMS, objective_of, optimum

CVXPY_ERROR = 5e-8
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((8, 40)), RNG.standard_normal(8)


def error_of(name, x):
    """Return the error in value, computed in double precision."""
    wide = nest({path: block + np.zeros(block.shape) for path, block in leaves(x)})
    return objective_of(name)(wide) - optimum(name)


def assert_bounded(name, result, unit=1.0):
    error = error_of(name, result.x)
    if result.gap is None:
        assert error == np.inf
    else:
        assert result.gap / unit >= error - CVXPY_ERROR * optimum(name)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_gap_bounds_the_error_from_the_first_step_and_stops_the_run(name):
    for result in sp.iterate(objective_of(name), gap_tol=1e-3, engine="array"):
        if result.iterations in (1, 10) or result.status != "running":
            assert_bounded(name, result)
    assert result.converged and result.gap <= 1e-3 * objective_of(name)(result.x)


@pytest.mark.parametrize("name", ["ct, sign", "pet", "sense, wavelet"])
@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1), (float, 1e9), (float, 1e-9)])
def test_neither_precision_nor_units_spoil_it(name, dtype, unit):
    objective = unit * objective_of(name, dtype=dtype)
    for steps in 4, 500:
        result = sp.solve(objective, gap_tol=1e-3, max_iter=steps, engine="array")
        assert_bounded(name, result, unit)
    assert result.converged


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("ct, weighted spaces", sp.pd3o),
        ("pet, background", sp.spdhg),
        ("lasso", sp.fista),
        ("ct, box", lambda f: sp.condat_vu(f).averaged()),
    ],
)
def test_it_holds_for_any_method_and_start(name, method):
    start = np.random.default_rng(1).uniform(0.1, 2.7, (5, 6))
    for steps in 0, 25:
        result = sp.solve(method(objective_of(name)), start, tol=0, max_iter=steps, engine="array")
        assert result.gap is not None
        assert_bounded(name, result)


def test_a_blur_that_all_but_removes_constants_is_not_taken_to_remove_them():
    K, b = sp.Convolution([1.0, -1.0 + 1e-7], (6,)), np.ones(6)
    objective = sp.SquaredL2(b) @ K + sp.L1() @ sp.Gradient((6,))
    result = sp.solve(objective, tol=0, max_iter=30)
    assert objective(np.full(6, 1e7)) < 1e-9
    assert result.gap >= objective(result.x) > 1


def test_only_a_run_that_asks_for_the_gap_pays_for_it():
    calls = []
    op = pylops.FunctionOperator(
        lambda x: calls.append(1) or A @ x, lambda y: calls.append(1) or A.T @ y, *A.shape
    )
    T = sp.chambolle_pock(sp.SquaredL2(B) @ op + sp.L1())

    def cost(**options):
        before = len(calls)
        result = sp.solve(T, engine="array", **options)
        return len(calls) - before, result

    cost(max_iter=1)  # The operator is examined once.
    (short, _), (long, result) = cost(tol=0, max_iter=10), cost(tol=0, max_iter=210)
    assert short <= 2 * 10 + 4 and long - short == 2 * 200
    before = len(calls)
    assert result.gap > 0 and 0 < len(calls) - before <= 12
    watched, other = cost(gap_tol=1e-30, max_iter=210)
    assert watched - long <= 30
    np.testing.assert_array_equal(other.x, result.x)


def test_with_both_tolerances_the_first_stops_the_run():
    objective = objective_of("lasso")
    assert sp.solve(objective, tol=1e-2, gap_tol=1e-30).converged
    assert sp.solve(objective, tol=1e-30, gap_tol=1e-2).converged
    short = sp.solve(objective, gap_tol=1e-30, max_iter=100)
    assert short.status == "max_iter" and "gap_tol" in short.advice


def test_a_continued_run_stops_where_a_whole_one_does(tmp_path):
    objective, options = objective_of("inpainting"), {"gap_tol": 1e-3, "engine": "fused"}
    sp.solve(objective, max_iter=70, checkpoint=tmp_path / "run.npz", **options)
    continued = sp.solve(objective, checkpoint=tmp_path / "run.npz", **options)
    whole = sp.solve(objective, **options)
    assert (continued.iterations, continued.gap) == (whole.iterations, whole.gap)
    assert_bounded("inpainting", whole)


class Soft(sp.Function):
    smoothness = 1.0

    def __call__(self, x):
        return float(np.sum(np.hypot(1, x - B)))

    def gradient_formula(self, xp, x):
        return (x - B) / xp.sqrt(1 + (x - B) ** 2)


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (sp.SquaredL2(B) @ A, "how far x can be"),
        (sp.SquaredL2(B) @ A + sp.NonNegative(), "how far x can be"),
        (sp.SquaredL2(B) @ (A[:, :3] * [1e9, 1, 1e-9]), "how far x can be"),
        (sp.L1() + sp.Point(B) @ A, "only in the limit"),
        (sp.SquaredL2() + (sp.L1() + sp.Box(1, 2)) @ A, "only in the limit"),
        (sp.SquaredL2(B) @ A + sp.L0(), "convex objective"),
        (Soft() @ A + sp.L1(), "conjugate of Soft"),
        (
            sp.L1() + sp.SquaredL2(B) @ sp.linear((A.dot, (1.1 * A.T).dot), domain=40, check=False),
            "true adjoint",
        ),
    ],
)
def test_without_a_bound_gap_tol_says_why_before_the_first_step(objective, cause):
    steps = []
    with pytest.raises(ValueError, match=cause):
        sp.solve(objective, gap_tol=1e-3, callback=steps.append)
    assert not steps


@pytest.mark.parametrize("objective", [sp.SquaredL2(B) @ A, Soft() @ A + sp.L1()])
def test_a_finite_box_is_a_remedy(objective):
    assert sp.solve(objective + sp.Box(-0.01, 0.01), gap_tol=1e-6).converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_blurred_image_with_dark_pixels_has_a_finite_value(dtype):
    image, K = np.zeros((12, 12), dtype), sp.Convolution(np.ones((3, 3)) / 9, (12, 12))
    image[3:6, 4:9] = 20
    counts = np.round(abs(K(image)))
    assert K(image).min() < 0  # By the rounding of the FFT.
    fit = sp.KL(counts) @ K
    assert fit(image) == pytest.approx(sp.KL(counts)(np.maximum(K(image), 0)))
    assert fit(image - 0.01) == fit(0 * image) == np.inf
    assert sp.solve(fit + sp.NonNegative(), gap_tol=1e-2).converged


def test_an_answer_outside_a_domain_gets_no_gap_and_advice():
    objective = sp.KL(np.r_[0.0, 4.0, 0.0, 3.0]) @ abs(A[:4, :4]) + 0.1 * sp.L1()
    result = sp.solve(sp.chambolle_pock(objective), -np.ones(4), gap_tol=1e-3, max_iter=1)
    assert result.gap is None and "NonNegative" in result.advice


def test_a_large_problem_keeps_a_finite_gap_without_repairs(monkeypatch):
    b = np.random.default_rng(0).random((12, 12))
    objective = sp.SquaredL2(b) + 0.1 * sp.L21() @ sp.Gradient(b.shape)
    least = objective(sp.solve(objective, tol=1e-9).x)
    monkeypatch.setattr(bound, "_LARGE", 100)
    monkeypatch.setattr(bound, "Routes", None)
    result = sp.solve(objective, tol=0, max_iter=10)
    assert 0 < objective(result.x) - least <= result.gap < 0.1 * least
