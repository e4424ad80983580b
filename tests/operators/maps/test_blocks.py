"""Block maps against NumPy's block matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import splitting as sp
from tests.support.maps import dense, flat, normal

A, B, I3 = normal((3, 2)), normal((4, 3), complex), np.eye(3)
L = sp.BlockMap([[A, -2], [0, B]])
MATRIX = np.block([[A, -2 * I3], [np.zeros((4, 2)), B]])
u, v = sp.unknowns(2, 3)
U, V = np.eye(5)[:2], np.eye(5)[2:]
CASES = {
    "blocks": (L, MATRIX),
    "adjoint": (L.H, MATRIX.conj().T),
    "gram": (L.H @ L + 2, MATRIX.conj().T @ MATRIX + 2 * np.eye(5)),
    "scaled": (1j * L - L / 2, (1j - 0.5) * MATRIX),
    "nested": (sp.BlockMap([[L], [3 * L]]), np.vstack([MATRIX, 3 * MATRIX])),
    "column": (sp.BlockMap([[A], [1]]), np.vstack([A, np.eye(2)])),
    "unknown": (v, V),
    "unknown adjoint": (v.H, V.T),
    "unknowns": (B @ (A @ u - v), B @ (A @ U - V)),
    "weighted unknown": (np.arange(3) * v + A @ u, np.diag(np.arange(3)) @ V + A @ U),
    "rows of unknowns": (sp.BlockMap([[A @ u - 2 * v], [B @ v]]), MATRIX),
    "stacked unknowns": (sp.stack([A @ u, v - A @ u]), np.vstack([A @ U, V - A @ U])),
    "stacked unknown": (sp.stack([u, -u]), np.vstack([U, -U])),
    "cancelled": (u - u, 0 * U),
    "orthogonal": (u @ v.H, U @ V.T),
}


@pytest.mark.parametrize("name", CASES)
def test_matrix_norm_and_sums(name):
    M, matrix = CASES[name]
    assert_allclose(dense(M), matrix, atol=1e-13)
    assert_allclose(dense(M.H), matrix.conj().T, atol=1e-13)
    exact = np.linalg.norm(matrix, 2)
    assert exact * (1 - 1e-15) <= M.norm() <= 1.02 * exact
    for sums, space, axis in zip(M.absolute_sums(), (M.codomain, M.domain), (1, 0), strict=True):
        sums = flat(space.combine(1.0, space.zeros(), 1.0, sums))
        assert np.all(sums >= np.abs(matrix).sum(axis) - 1e-12)
        if name in ("blocks", "adjoint", "nested", "unknown", "weighted unknown"):
            assert_allclose(sums, np.abs(matrix).sum(axis))


def test_blocks_cancel():
    assert not (L - sp.BlockMap([[A, -2], [0, B]])).entries
    assert (A @ u + v - A @ u) == v
    assert (u @ u.H).terms == {(): 1.0}


@pytest.mark.parametrize(
    ("error", "message", "build"),
    [
        (ValueError, "disagree", lambda: sp.BlockMap([[A], [B]])),
        (ValueError, "length", lambda: sp.BlockMap([[A, 1], [B]])),
        (TypeError, "list of rows", lambda: sp.BlockMap([A, B])),
        (ValueError, "disagree", lambda: u + v),
        (ValueError, "disagree", lambda: u + sp.unknowns(2, 4)[0]),
        (ValueError, "laid out", lambda: u + sp.unknowns(2, 3, 4)[0]),
        (TypeError, "To shift the argument", lambda: u - np.ones(2)),
        (ValueError, "Cannot compose", lambda: A @ v),
        (ValueError, "tuple", lambda: L(np.ones(5))),
        (ValueError, "two or more", lambda: sp.unknowns((4, 5))),
        (TypeError, "each block", lambda: sp.linear(L, norm=2)),
        (TypeError, "each block", lambda: sp.linear(L, name="L")),
    ],
)
def test_bad_layouts_are_refused(error, message, build):
    with pytest.raises(error, match=message):
        build()
