"""Linear solves against dense least squares."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import splitting as sp
from operators.maps.solves import iterative
from operators.maps.solves.systems import InexactSolveWarning, LinearSystem
from tests.support.maps import dense, normal

SHAPE = (4, 5)
G, P = sp.Gradient(SHAPE), sp.Gradient(SHAPE, boundary="periodic")
K, F = sp.Convolution(normal((2, 3)), SHAPE), sp.FFT(SHAPE)
R = sp.Convolution([[1, 3, 1]], SHAPE, boundary="reflect")
MRI, ROWS = sp.Mask(normal(SHAPE) > 0) @ F, sp.Mask([1, 0, 0, 1, 1], SHAPE) @ sp.FFT(SHAPE, axes=1)
MIXED = sp.Mask(normal(SHAPE) > 0) @ sp.FFT(SHAPE, axes=1)
A, C = sp.linear(normal((4, 7))), sp.linear(normal((7, 7), complex))
S = sp.linear(scipy.sparse.random_array((9, 7), density=0.4, random_state=0))
W = sp.linear(pylops.MatrixMult(normal((5, 7))), domain=sp.ArraySpace(7, weights=np.arange(1, 8)))
CG = "conjugate gradients"
SYSTEMS = {
    "blur": ("FFT", K.H @ K + 0.5 * P.H @ P),
    "singular periodic": ("FFT", P.H @ P),
    "nonsymmetric periodic": ("FFT", K + 3),
    "masked transform": ("FFT", MRI.H @ MRI + P.H @ P + 0.1),
    "singular masked rows": ("FFT", ROWS.H @ ROWS),
    "stack": ("FFT", sp.stack([K, 1]).H @ sp.stack([K, 1])),
    "neumann": ("DCT", G.H @ G + R.H @ R),
    "singular neumann": ("DCT", G.H @ G),
    "matrix": ("factorisation", A.H @ A + np.arange(1.0, 8)),
    "singular matrix": ("factorisation", A.H @ A),
    "complex nonsymmetric": ("factorisation", C + S.H @ S),
    "mixed edges": (CG, K.H @ K + G.H @ G),
    "mixed axes": (CG, MIXED.H @ MIXED + 1),
    "nonsymmetric": (CG, K + G.H @ G + 3),
    "indefinite": (CG, G.H @ G + 0.01 * P.H @ P - 9),
    "singular": (CG, G.H @ G + P.H @ P),
    "weighted": (CG, W.H @ W + 1),
}


def solve(M, rhs):
    return LinearSystem(tuple(M.terms)).solve(rhs, list(M.terms.values()), np.zeros_like(rhs))


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize("in_range", [False, True])
def test_solution_of_least_norm(name, dtype, in_range):
    method, M = SYSTEMS[name]
    rhs = normal(M.domain.shape, dtype, seed=3)
    rhs = M(rhs) if in_range else rhs
    assert LinearSystem(tuple(M.terms)).method == method
    x = solve(M, rhs)
    assert np.finfo(x.dtype).dtype == np.finfo(dtype).dtype
    expected = np.linalg.lstsq(dense(M), rhs.ravel(), rcond=1e-12)[0]
    assert_allclose(x.ravel(), expected, atol=2e3 * np.finfo(dtype).eps * np.abs(expected).max())


@pytest.mark.parametrize("L", [K, G, A, G @ K])
def test_new_coefficients_are_honoured(L):
    system, rhs = LinearSystem(((), *(L.H @ L).terms)), normal(L.domain.shape)
    for c in (1.0, 7.0, 1.0):
        x = system.solve(rhs, [1.0, c], rhs)
        assert_allclose(x + c * L.H(L(x)), rhs, atol=1e-11)


def test_zero_and_nan_right_hand_sides():
    M = SYSTEMS["mixed edges"][1]
    assert not solve(M, np.zeros(SHAPE)).any()
    assert np.isnan(solve(M, np.full(SHAPE, np.nan))).all()


def test_an_unfinished_solve_warns(monkeypatch):
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", 2)
    with pytest.warns(InexactSolveWarning):
        solve(SYSTEMS["mixed edges"][1], normal(SHAPE))
