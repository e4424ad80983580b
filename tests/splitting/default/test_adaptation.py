"""The default solver's choice of metric, and the safeguard on its changes."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import splitting as sp
from benchmarks import problems
from operators.maps.solves import factorisation
from splitting.combinators import scaling
from tests.support.objectives import matrix_free, random_objective
from tests.support.runs import assert_identical


def is_factorised(objective):
    return "cheap to factorise" in sp.default_method(objective).updates()


def deblurring(shape, size, width):
    rng = np.random.default_rng(0)
    image = problems.phantom(shape[-1]) * np.ones(shape)
    kernel = problems.gaussian(size, width)
    K = sp.Convolution(kernel if len(shape) == 2 else kernel * kernel.sum(0)[:, None, None], shape)
    b = K(image) + 0.02 * rng.standard_normal(shape)
    return sp.SquaredL2(b) @ K + 0.01 * sp.L21() @ sp.Gradient(shape)


@pytest.mark.parametrize(
    "setting", [((64, 64), 9, 1.5), ((40, 40), 5, 1.0), ((10, 12, 12), 7, 1.5)], ids=str
)
def test_deblurring_is_as_quick_without_a_box_as_with_one(setting):
    objective = deblurring(*setting)
    free, boxed = sp.solve(objective), sp.solve(objective + sp.Box(-10, 10))
    assert free.converged and boxed.converged
    assert free.iterations <= 1.3 * boxed.iterations
    assert objective(free.x) == pytest.approx(objective(boxed.x), rel=1e-3)


@pytest.mark.parametrize("engine", ["array", "fused"])
def test_a_change_that_makes_things_much_worse_is_taken_back(engine, monkeypatch):
    objective = deblurring((24, 24), 9, 1.5)
    expected, honest = objective(sp.solve(objective).x), scaling.ScalingSteering._shifted

    def reckless(self, moved, reach):
        return [0.0, -25.0] if self.state["since"] == 0 else honest(self, moved, reach)

    monkeypatch.setattr(scaling.ScalingSteering, "_shifted", reckless)
    values = []
    result = sp.solve(objective, engine=engine, callback=lambda r: values.append(objective(r.x)))
    assert max(values) > 1e3 * values[0] > 1e2 * max(values[15:])
    assert result.converged and result.iterations < 1000
    assert values[-1] == pytest.approx(expected, rel=1e-3)


D, H = np.array([40, 5e9, 40, 800]), np.array([1e4, 0.5, 1e4, np.inf])
ROWS = np.array([[1.0, 0, 1, 1], [2, 1, -2, 0]])


@pytest.mark.parametrize(
    "matrix", [np.diag(D), scipy.sparse.diags_array(D)], ids=["dense", "sparse"]
)
@pytest.mark.parametrize("copies", [1, 20], ids=["matrix", "matrix-free"])
def test_a_diagonal_quadratic_is_treated_like_weights(matrix, copies):
    Q = scipy.sparse.block_diag([matrix] * copies)
    Q, A = Q.toarray() if isinstance(matrix, np.ndarray) else Q, np.kron(np.eye(copies), ROWS)
    h, d = np.tile(H, copies), np.tile(D, copies)
    rest = sp.Box(-h, h) + sp.Point(np.tile([3.0, 1], copies)) @ (
        matrix_free(A) if copies > 1 else A
    )
    one, other = sp.solve(sp.Quadratic(Q) + rest), sp.solve(d * sp.SquaredL2() + rest)
    expected = ROWS.T @ np.linalg.solve(ROWS / D @ ROWS.T, [3, 1]) / D
    assert one.converged and one.iterations <= 2 * other.iterations <= 200
    np.testing.assert_allclose(one.x, np.tile(expected, copies), atol=1e-3)


def test_an_intercept_is_found_however_it_is_written():
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((120, 6)) + 4) * np.logspace(-2, 3, 6)
    labels = np.sign((X / X.mean(0) - 1) @ rng.standard_normal(6) + 0.2 * rng.standard_normal(120))
    v = cp.Variable(7)
    margins = cp.multiply(labels, X @ v[:6] + v[6])
    least = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins)) + cp.sum_squares(v[:6]) / 2)).solve(
        cp.CLARABEL
    )
    w, c = sp.unknowns(6, 1)
    for objective in (
        sp.Hinge(labels) @ np.c_[X, np.ones(120)] + np.r_[np.ones(6), 0] * sp.SquaredL2(),
        sp.Hinge(labels) @ (sp.linear(X) @ w + sp.linear(np.ones((120, 1))) @ c)
        + sp.SquaredL2() @ w,
    ):
        result = sp.solve(objective, max_iter=600)
        assert result.converged and objective(result.x) == pytest.approx(least, rel=1e-3)


def test_bounds_may_be_written_as_rows():
    c, w = np.array([2e6, -1e5, 4e5]), np.array([5e-4, 2e-4, 0.25])
    u, v = sp.unknowns(3, 3)
    objective = sp.Linear(c) @ (u - v) + sp.NonNegative() @ u + sp.NonNegative() @ v
    objective += sp.Box(lo=[-60, -20, 0]) @ (u - v) + sp.Box(hi=1) @ (sp.linear(w[None]) @ (u + v))
    result = sp.solve(objective)
    assert result.converged
    np.testing.assert_allclose(result.x, [[0, 4850, 0], [60, 0, 0]], rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("copies", [1, 30], ids=["matrix", "matrix-free"])
def test_bounds_that_are_rounding_noise_do_not_set_the_steps(copies):
    A = np.kron(np.eye(copies), [[1.0, -2, 0], [0, 1, -1]])
    rows = sp.Box(hi=np.tile([-1e-16, 3e-17], copies)) @ (matrix_free(A) if copies > 1 else A)
    result = sp.solve(
        sp.Linear(np.tile([-1.0, 0.1, 0.1], copies)) + sp.Box(0, 5) + rows, max_iter=3000
    )
    assert result.converged
    np.testing.assert_allclose(result.x, np.tile([5, 2.5, 2.5], copies), atol=2e-2)


def test_x_keeps_its_exact_zeros_and_y_its_meaning():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((15, 40)), rng.standard_normal(15)
    objective = sp.SquaredL2(b) @ A + sp.L1()
    result, plain = sp.solve(objective, tol=1e-9), sp.solve(sp.chambolle_pock(objective), tol=1e-9)
    assert is_factorised(objective)
    np.testing.assert_array_equal(result.x == 0, plain.x == 0)
    np.testing.assert_allclose(result.y, A @ result.x - b, atol=1e-7)
    for start in ({"x0": result}, {"x0": result.x, "y0": result.y}):
        again = sp.solve(objective, tol=0, max_iter=2, **start)
        np.testing.assert_allclose(again.x, result.x, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_an_underdetermined_fit_gets_the_solution_of_least_norm(dtype):
    rng = np.random.default_rng(0)
    A = (
        rng.standard_normal((9, 14))
        * (1 + 1j * rng.random((9, 14)) if dtype is np.complex128 else 1)
    ).astype(dtype)
    b = rng.standard_normal(9).astype(dtype)
    result = sp.solve(sp.SquaredL2(b) @ A)
    assert result.converged and result.x.dtype == dtype
    np.testing.assert_allclose(
        result.x, np.linalg.pinv(A) @ b, atol=2e-2 if dtype is np.float32 else 1e-4
    )


@pytest.mark.parametrize("wide", [False, True])
def test_complex_diagonals_beside_a_real_matrix(wide):
    rng = np.random.default_rng(0)
    A, d = rng.standard_normal((3 if wide else 12, 8)), np.exp(1j * rng.random(8))
    b, x = A @ (rng.standard_normal(8) * d), cp.Variable(8, complex=True)
    objective = sp.L1(b) @ A + sp.L1(d) @ sp.Diagonal(d * np.arange(1, 9))
    twin = cp.norm1(A @ x - b) + cp.norm1(cp.multiply(d * np.arange(1, 9), x) - d)
    result = sp.solve(objective)
    assert is_factorised(objective) and result.converged
    assert objective(result.x) == pytest.approx(cp.Problem(cp.Minimize(twin)).solve(), rel=1e-3)


def test_size_and_fill_decide_whether_to_factorise(monkeypatch):
    rng, n = np.random.default_rng(0), 20_000
    band = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    b = rng.standard_normal(n)
    assert is_factorised(sp.SquaredL2(b) + sp.L1() @ band)
    assert is_factorised(sp.L1(b) @ rng.standard_normal((n, 10)))

    def refuse(matrix):
        raise AssertionError("A factorisation was begun.")

    monkeypatch.setattr(factorisation, "_lu", refuse)
    scattered = scipy.sparse.random_array((n, n), density=4 / n, rng=rng)
    assert not is_factorised(sp.SquaredL2(b) + sp.L1() @ scattered)
    assert not is_factorised(sp.SquaredL2(b) + sp.L1() @ matrix_free(band))
    assert not is_factorised(sp.SquaredL2(b[:1200]) + sp.L1() @ rng.standard_normal((1200, 1200)))


def test_a_users_own_admm_metric_gets_the_same_adaptation():
    rng = np.random.default_rng(0)
    L = sp.linear(rng.standard_normal((30, 8)) * np.logspace(-2, 2, 30)[:, None])
    f, g = sp.SquaredL2(rng.standard_normal(8)), sp.L1(rng.standard_normal(30))
    A = sp.block([[f.subdifferential, L.H], [-L, g.conjugate.subdifferential]])
    T = sp.proximal_point(A, sp.BlockMetric([[50 * L.H @ L, L.H], [L, 1 / 50]]), primal=0, dual=1)
    result = sp.solve(T.halpern(2).balanced(), max_iter=400)
    assert result.converged and result.certificate.covered
    assert not sp.solve(T, max_iter=400).converged
    assert result.gap <= 1e-2 * (f + g @ L)(result.x)


def test_a_factorised_run_continues_bit_for_bit_and_can_be_pickled(tmp_path):
    objective = random_objective(3, decades=1).objective
    for steps in (1, 4, 13, 20_000):
        resumed = sp.solve(objective, max_iter=steps, checkpoint=tmp_path / "run")
    assert is_factorised(objective)
    assert_identical(resumed, sp.solve(objective))
    assert_identical(sp.solve(pickle.loads(pickle.dumps(resumed)).method), resumed)


def test_both_engines_adapt_alike():
    objective = random_objective(3, decades=1).objective
    array, fused = (sp.solve(objective, tol=0, max_iter=25, engine=e) for e in ("array", "fused"))
    np.testing.assert_allclose(fused.x, array.x, rtol=1e-7)


def test_steps_recover_after_the_multipliers_have_overshot_and_gone_to_sleep():
    c, row = np.array([0.0, 0.0, 0.0]), np.array([[1.0, 0.02, 0.01]])
    problem = sp.Problem(h=sp.SquaredL2(c), g=[sp.Box(-9, 0.98), sp.Point([1.0])], L=[None, row])
    result = sp.solve(problem, tol=1e-7)
    assert result.converged
    np.testing.assert_allclose(result.x, [0.98, 0.8, 0.4], atol=1e-4)
