import pickle

import numpy as np
import pytest

import splitting as sp
from operators.foundation.bounds import Origin
from operators.maps.base import triangle_bound
from operators.maps.scalings import is_scaling
from tests.support.maps import dense, normal

SHAPES = [
    ((3, 4, 5), (4, 5)),
    ((1, 4, 5), (4, 5)),
    ((20, 4, 5), (4, 5)),
    ((4, 5, 3), (4, 5, 1)),
    ((3, 1, 4, 5), (2, 4, 5)),
    ((3, 5), (2, 1, 5)),
    ((3, 5), (2, 2, 1, 5)),
]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("factors", "shape"), SHAPES)
def test_it_is_numpys_product_with_its_adjoint_norm_and_sums(factors, shape, dtype):
    d, x = normal(factors, dtype), normal(shape, dtype, seed=1)
    d[..., 1, :] = 0
    L = sp.Diagonal(d, shape)
    np.testing.assert_allclose(L(x), d * x, atol=1e-14, strict=True)
    M = dense(L)
    np.testing.assert_allclose(dense(L.H), M.conj().T, atol=1e-14)
    assert L.norm_bound().origin is Origin.PROVED
    assert L.norm() == pytest.approx(np.linalg.norm(M, 2), rel=1e-14)
    assert all(map(is_scaling, (L.H @ L).terms))
    np.testing.assert_allclose(dense(L.H @ L), M.conj().T @ M, atol=1e-13)
    for axis, sums in zip((1, 0), L.absolute_sums(), strict=True):
        assert np.all(np.ravel(sums) >= abs(M).sum(axis) - 1e-13)


@pytest.mark.parametrize("engine", ["array", "fused"])
@pytest.mark.parametrize(("factors", "shape"), SHAPES)
def test_a_run_matches_the_closed_form(factors, shape, engine):
    d = normal(factors, complex)
    L = sp.Diagonal(d, shape)
    b, M = normal(L.codomain.shape, complex, seed=1), dense(L)
    T = sp.chambolle_pock(sp.Problem(f=sp.SquaredL2(), g=sp.SquaredL2(b), L=L))
    expected = np.linalg.solve(M.conj().T @ M + np.eye(M.shape[1]), M.conj().T @ b.ravel())
    np.testing.assert_allclose(sp.solve(T, tol=1e-9, engine=engine).x.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_sense_matches_a_dense_solve(dtype):
    coils, keep = normal((4, 6, 8), dtype), np.arange(8) % 2 == 0
    coils /= np.linalg.norm(coils, axis=0)
    A = sp.Mask(keep, coils.shape) @ sp.FFT(coils.shape, axes=(-2, -1)) @ sp.Diagonal(coils, (6, 8))
    columns = keep * np.fft.fft2(coils * np.eye(48).reshape(48, 1, 6, 8), norm="ortho")
    M, b = columns.reshape(48, -1).T, normal(coils.shape, dtype, seed=1)
    bound = triangle_bound(A.terms)
    assert (bound.value, bound.origin) == (pytest.approx(1), Origin.PROVED)
    x = sp.solve(sp.SquaredL2(b) @ A + 0.1 * sp.SquaredL2(), tol=1e-6).x
    assert x.dtype == dtype
    expected = np.linalg.solve(M.conj().T @ M + 0.1 * np.eye(48), M.conj().T @ b.ravel())
    np.testing.assert_allclose(x.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_extreme_factors_keep_their_precision(size):
    d = size * normal((3, 4), np.float32)
    np.testing.assert_allclose(sp.Diagonal(d, 4)(np.ones(4, np.float32)), d, rtol=1e-6, strict=True)


def test_equal_expansions_cancel_and_survive_a_pickle():
    d = normal((3, 4))
    L = sp.Diagonal(d, shape=4)
    assert not (L - sp.Diagonal(d.copy(), 4)).terms
    assert (L - sp.Diagonal(d[::-1], 4)).terms
    np.testing.assert_allclose(pickle.loads(pickle.dumps(L))(np.ones(4)), d)


@pytest.mark.parametrize("gram", [False, True])
def test_changed_factors_are_refused(gram):
    d = normal((3, 4))
    L = sp.Diagonal(d, 4)
    objective = sp.L1() @ (L.H @ L if gram else L) + sp.SquaredL2(np.ones(4))
    d *= 2
    with pytest.raises(ValueError, match="have changed"):
        sp.solve(objective)


@pytest.mark.parametrize(
    ("remedy", "factors", "shape"),
    [
        ("does not broadcast", (4, 1), 4),
        ("does not broadcast", (4, 5, 3), (4, 5)),
        ("domain=X", (3, 4), sp.ArraySpace(4, weights=2.0)),
    ],
)
def test_factors_that_do_not_fit_are_refused(remedy, factors, shape):
    with pytest.raises(ValueError, match=remedy):
        sp.Diagonal(np.ones(factors), shape)
