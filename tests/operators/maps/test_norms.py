"""Norms are upper bounds, and estimates are at most 2% high."""

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator

import splitting as sp
from operators.foundation.bounds import Origin
from tests.support.maps import normal


def matrix_free(A):
    A = np.asarray(A)
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=A.dtype)


MATRICES = {
    "nilpotent": [[0.0, 3, 0], [0, 0, 2], [0, 0, 0]],
    "small gap": np.diag([1.0] + [0.9] * 999),
    "no gap": np.diag(np.linspace(0, 1, 500)),
    "not normal": [[1.0, 4], [0, 1]],
    "one entry": [[-2.0]],
    "one row": [[1.0, 2, 3]],
    "zero": np.zeros((3, 2)),
    "complex": normal((7, 9), complex),
    "imaginary": 1j * normal((7, 9)),
    "tiny": 1e-25 * normal((7, 9), np.float32),
    "huge": 1e25 * normal((7, 9), np.float32),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("form", [np.asarray, matrix_free])
def test_norm_of_a_matrix(name, form):
    A = np.asarray(MATRICES[name])
    exact = np.abs(A).max() if "gap" in name else np.linalg.norm(A.astype(complex), 2)
    L = sp.linear(form(A))
    assert exact <= L.norm() <= 1.02 * exact
    assert L.H.norm() == L.norm()
    assert (-3 * L).norm() == pytest.approx(3 * L.norm())


def test_real_linear_maps_are_measured_on_complex_vectors():
    assert 2 <= (1 - sp.linear(pylops.Conj(5))).norm() <= 2.04
    assert 1 <= sp.linear(pylops.Imag(5)).norm() <= 1.02


def test_a_real_domain_has_its_own_norm():
    A = normal((3, 6), complex)
    exact = np.linalg.norm(np.vstack([A.real, A.imag]), 2)
    assert exact <= sp.linear(matrix_free(A), domain=sp.ArraySpace(6)).norm() <= 1.02 * exact


@pytest.mark.parametrize(("v", "w"), [(np.arange(1.0, 5), np.array([9, 0.1, 2])), (4.0, 0.3)])
def test_weights_change_the_adjoint_and_the_norm(v, w):
    A, X, Y = normal((3, 4)), sp.ArraySpace(4, weights=v), sp.ArraySpace(3, weights=w)
    L, x, y = sp.linear(A, domain=X, codomain=Y), normal(4), normal(3)
    assert Y.inner(L(x), y) == pytest.approx(X.inner(x, L.H(y)))
    exact = np.linalg.norm(np.sqrt(w * np.ones(3))[:, None] * A / np.sqrt(v), 2)
    assert exact <= L.norm() <= 1.02 * exact
    assert L.absolute_sums() is None
    assert sp.linear(L, domain=4, codomain=3).H(y) == pytest.approx(A.T @ y)


def test_a_norm_is_estimated_once_and_never_if_declared():
    op = pylops.MatrixMult(normal((5, 6)))
    declared = sp.linear(-2 * op.H, norm=20)
    assert (declared.H.norm(), declared.norm_bound().origin) == (20, Origin.DECLARED)
    assert op.matvec_count == 0
    L = sp.linear(op)
    assert L.norm_bound().origin is Origin.ESTIMATED
    count = op.matvec_count
    assert (2 * L.H).norm() ** 2 == pytest.approx(4 * (L.H @ L).norm())
    assert op.matvec_count == count


def test_closed_forms_survive_the_algebra():
    G, K = sp.Gradient((6, 7), boundary="periodic"), sp.Convolution(normal((2, 2)), (6, 7))
    N, mask = sp.Gradient((6, 7)), sp.Mask(normal((6, 7)) > 0)
    for L in (G @ K, 1 - N.H @ N, sp.stack([K, 3]), mask @ sp.FFT((6, 7)), mask - 3):
        assert L.norm_bound().origin is Origin.PROVED


@pytest.mark.parametrize("weight", [1e-16, 1e-30, 1e16])
def test_an_estimate_sees_a_direction_of_any_weight(weight):
    d, w = np.linspace(0.5, 1, 2000), np.ones(2000)
    d[0], w[0] = 1.015, weight
    space = sp.ArraySpace(2000, weights=w)
    op = LinearOperator((2000, 2000), lambda x: d * x, lambda y: d * y, dtype=float)
    assert 1.015 <= sp.linear(op, domain=space, codomain=space).norm() <= 1.015 * 1.011


def test_an_adjoint_that_is_wrong_only_where_the_weight_is_small_is_refused():
    class Slip(sp.LinearMap):
        domain = codomain = sp.ArraySpace(3, weights=[1e-16, 1, 1])

        def forward(self, x):
            return x * [5, 1, 1]

        def backward(self, y):
            return y

    with pytest.raises(ValueError, match="adjoint of Slip is wrong"):
        Slip().norm()
