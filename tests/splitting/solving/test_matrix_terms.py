"""Matrices with several right-hand sides, and without rows."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import splitting as sp

RNG = np.random.default_rng(0)
# Square results, on which data that are broadcast along the wrong axis would pass.
A, B, D = RNG.normal(size=(9, 5)), RNG.normal(size=(9, 4)), np.diff(np.eye(5), axis=0)
C, NO_ROWS, NOTHING = RNG.normal(size=5), np.zeros((0, 5)), np.zeros(0)
LASSO = sp.SquaredL2(B[:, 0]) @ A + sp.L1()

BY_COLUMNS = {
    "sparse": lambda b: sp.SquaredL2(b) @ scipy.sparse.csr_array(A) + sp.L1(),
    "term without data first": lambda b: sp.L1() @ D + sp.NonNegative() + sp.LeastSquares(A, b),
    "product": lambda b: sp.SquaredL2(b) @ (2 * sp.linear(A, name="A")) @ sp.linear(D).H,
    "complex": lambda b: sp.SquaredL2(1j * b) @ A + sp.L1(),
    "equations": lambda b: sp.AffineSet(D, b[:4]) + sp.SquaredL2(),
    "quadratic": lambda b: sp.Quadratic(A.T @ A, b[:5]) + sp.NonNegative(),
    "problem": lambda b: sp.Problem(sp.L1(), [sp.L1(), sp.SquaredL2(b), sp.L1()], [D, A, NO_ROWS]),
    "linear solves": lambda b: sp.admm(sp.SquaredL2(b) @ A + sp.L1() @ D),
    "no rows": lambda b: sp.L1() @ NO_ROWS + sp.SquaredL2(b) @ A + sp.Point(b[:0]) @ NO_ROWS,
}


@pytest.mark.parametrize("name", BY_COLUMNS)
def test_each_column_is_solved_for(name):
    X = sp.solve(BY_COLUMNS[name](B), tol=1e-8).x
    assert_allclose(X[:, 2], sp.solve(BY_COLUMNS[name](B[:, 2]), tol=1e-8).x, atol=1e-6)


def test_value_prox_and_conjugate_on_columns():
    f, X = sp.LeastSquares(D, B[:4]), RNG.normal(size=(5, 4))
    assert (f + sp.L1() @ A)(X) == pytest.approx(
        np.sum((D @ X - B[:4]) ** 2) / 2 + abs(A @ X).sum()
    )
    assert_allclose(f.prox(X, 3), np.linalg.solve(np.eye(5) + 3 * D.T @ D, X + 3 * D.T @ B[:4]))
    Y = f.gradient(X)
    assert f.conjugate(Y) == pytest.approx(np.vdot(X, Y) - f(X))
    assert f.conjugate(Y + np.eye(4)[1]) == np.inf


def test_absolute_sums_along_an_axis():
    rows, columns = sp.linear(A, axis=1, domain=(2, 5, 3)).absolute_sums()
    assert_allclose(rows, np.einsum("ij,ajb->aib", abs(A), np.ones((2, 5, 3))))
    assert_allclose(columns, np.einsum("ij,aib->ajb", abs(A), np.ones((2, 9, 3))))


@pytest.mark.parametrize("g", [sp.L1(np.ones(4)), np.arange(4) * sp.L1()], ids=["data", "weights"])
def test_data_for_one_column_are_not_broadcast(g):
    with pytest.raises(ValueError, match="data for one column"):
        sp.LeastSquares(A, B) + g @ D


NO_TERMS = {
    "inequalities": lambda M: sp.Box(-np.inf, NOTHING) @ M,
    "equations": lambda M: sp.AffineSet(M, []),
    "weights": lambda M: NOTHING * sp.Logistic(NOTHING) / NOTHING @ M,
    "shift": lambda M: sp.NonNegative().shifted(NOTHING) @ M,
    "product": lambda M: sp.L21() @ (NOTHING * sp.linear(M, norm=1)) @ np.eye(5),
}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", NO_TERMS)
def test_a_matrix_without_rows_changes_nothing(name, form):
    assert_array_equal(sp.solve(NO_TERMS[name](form(NO_ROWS)) + LASSO).x, sp.solve(LASSO).x)


def test_it_still_gives_the_shape_and_keeps_constants():
    f = sp.SquaredL2(3.0) + 2 * (sp.Point(NOTHING) + 4) @ NO_ROWS
    assert_allclose(sp.solve(f).x, np.full(5, 3.0), atol=1e-3, strict=True)
    assert f(np.full(5, 3.0)) == 8


def test_no_rows_among_several_unknowns():
    u, v = sp.unknowns(5, 5)
    f = LASSO @ u + sp.SquaredL2(C) @ v + sp.Point(NOTHING) @ (NO_ROWS @ u - NO_ROWS @ v)
    assert_allclose(sp.solve(f, tol=1e-7).x, (sp.solve(LASSO, tol=1e-7).x, C), atol=1e-5)


@pytest.mark.parametrize("method", [sp.default_method, sp.chambolle_pock, sp.spdhg])
@pytest.mark.parametrize("maps", [[NO_ROWS, A], sp.BlockMap([[NO_ROWS], [A]])], ids=["list", "map"])
def test_dual_blocks_keep_their_places(method, maps):
    problem = sp.Problem(sp.L1(), [sp.Point(NOTHING), sp.SquaredL2(B[:, 0])], maps)
    result = sp.solve(method(problem), tol=1e-7)
    assert_allclose(result.x, sp.solve(LASSO, tol=1e-7).x, atol=1e-5)
    assert_allclose(result.y[1], A @ result.x - B[:, 0], atol=1e-5)
    assert not result.y[0].any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.L1(C) @ NO_ROWS, "same rows"),
        (lambda: C**2 * sp.L1() @ NO_ROWS, "same rows"),
        (lambda: sp.Simplex() @ NO_ROWS, "cannot meet"),
        (lambda: sp.L1(NOTHING) @ A, "is empty"),
        (lambda: sp.solve(sp.SquaredL2(NOTHING) + sp.L1()), "is empty"),
        (lambda: sp.solve(LASSO + sp.L1() @ np.zeros((0, 4))), r"\(4,\)"),
        (lambda: sp.solve(sp.proximal_point(sp.skew(NO_ROWS), 1.0)), "no entries"),
    ],
)
def test_slips_around_empty_arrays(build, message):
    with pytest.raises(ValueError, match=message):
        build()
