"""Matrices in every form that users have them."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import splitting as sp
from tests.support.maps import normal

A = np.array([[1, 0, 1, 1], [0, 1, 1, 0], [1, 1, 0, 0]])


def numpy_matrix(A):
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        return np.matrix(A)


FORMS = {
    "list": np.ndarray.tolist,
    "np.matrix": numpy_matrix,
    "fortran": lambda A: np.asfortranarray(A, float),
    "strided": lambda A: np.repeat(1.0 * A, 2, axis=1)[:, ::2],
    "read-only": lambda A: np.broadcast_to(1.0 * A, A.shape),
    "unmasked": np.ma.array,
    "sparse bool": lambda A: scipy.sparse.csr_array(A > 0),
    **{t: lambda A, t=t: A.astype(t) for t in ("bool", "uint8", ">f8", ">i2", "float16")},
    **{
        f"{layout}_{kind}": getattr(scipy.sparse, f"{layout}_{kind}")
        for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
        for kind in ("array", "matrix")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_answer(form):
    L = sp.linear(FORMS[form](A))
    for dtype in (np.float32, np.float64, np.complex64):
        x, y = normal(4, dtype), normal(3, dtype)
        assert type(L(x)) is np.ndarray and L(x).dtype == L.H(y).dtype == dtype
        assert_allclose(L(x), A @ x, atol=1e-6)
        assert_allclose(L.H(y), A.T @ y, atol=1e-6)
    assert L.norm() == pytest.approx(np.linalg.norm(A, 2))
    assert [list(sums) for sums in L.absolute_sums()] == [[3, 2, 2], [2, 2, 2, 1]]
    b = normal(3)
    x = sp.solve(sp.SquaredL2(b) @ FORMS[form](A) + sp.SquaredL2(), tol=1e-9, engine="array").x
    assert_allclose(x, np.linalg.solve(A.T @ A + np.eye(4), A.T @ b), atol=1e-6)


def test_repeated_sparse_entries_are_summed_in_a_copy():
    matrix = scipy.sparse.csr_array(([1.0, 2, -3], [1, 0, 1], [0, 3]), shape=(1, 2))
    L = sp.linear(matrix)
    assert L(np.float32([1, 10])) == -18 and L.absolute_sums()[0] == 4
    assert list(matrix.indices) == [1, 0, 1] and list(matrix.data) == [1, 2, -3]


def test_a_sparse_matrix_without_entries():
    L = sp.linear(scipy.sparse.csr_array((3, 2), dtype=int))
    assert L.norm() == 0 and not L([1, 2]).any()
    assert_allclose(sp.solve(sp.L1() @ L + sp.SquaredL2([1, 2]), tol=1e-9).x, [1, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("message", "matrix"),
    [
        ("NaN", [[1, np.nan]]),
        ("infinite", [[1j, np.inf]]),
        ("NaN", scipy.sparse.lil_array([[1, np.nan]])),
        ("masked", np.ma.masked_equal(A, 0)),
        ("two non-empty axes", np.ones(3)),
        ("empty", np.ones((3, 0))),
        ("empty", scipy.sparse.csr_array((3, 0))),
        ("rectangular", [[1, 2], [3]]),
    ],
)
def test_bad_matrices_are_refused(message, matrix):
    with pytest.raises(ValueError, match=message):
        sp.linear(matrix)
