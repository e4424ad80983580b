import numpy as np
import pytest

import splitting as sp
from tests.support.maps import dense, normal


class Linop:
    """A matrix with SigPy's interface. Like its stacks, it returns the dtype that it is given."""

    def __init__(self, matrix, ishape, oshape):
        self.matrix, self.ishape, self.oshape = matrix, list(ishape), list(oshape)

    def apply(self, x):
        assert list(x.shape) == self.ishape
        try:
            return (self.matrix @ x.ravel()).astype(x.dtype).reshape(self.oshape)
        except Exception as error:
            raise RuntimeError("The operator failed.") from error

    __call__ = apply

    @property
    def H(self):
        return Linop(self.matrix.conj().T, self.oshape, self.ishape)


def stand_in(dtype):
    return Linop(normal((12, 20), dtype), (4, 5), (2, 6))


def linop():
    return pytest.importorskip("sigpy").linop


def sense(**options):
    return pytest.importorskip("sigpy.mri").linop.Sense(normal((3, 4, 5), complex), **options)


OPERATORS = {
    "real stand-in": lambda: stand_in(float),
    "complex stand-in": lambda: stand_in(complex),
    "differences": lambda: linop().FiniteDifference((4, 5)),
    "fft": lambda: linop().FFT((4, 5)),
    "stack": lambda: linop().Vstack([linop().Identity((4, 5)), linop().FFT((4, 5))]),
    "wavelet": lambda: linop().Wavelet((4, 6), wave_name="haar"),
    "convolution": lambda: linop().ConvolveData((4, 5), normal((2, 2), complex)),
    "sum": lambda: linop().Sum((4, 5), axes=(0, 1)),
    "sense": lambda: sense(weights=1.0 * (normal((4, 5)) > 0)),
    "sense in batches": lambda: sense(coil_batch_size=2),
    "non-uniform sense": lambda: sense(coord=normal((9, 2))),
}


def matrix_of(op):
    units = np.eye(np.prod(op.ishape), dtype=complex).reshape(-1, *op.ishape)
    return np.stack([np.ravel(op.apply(unit)) for unit in units], axis=1)


@pytest.mark.parametrize("name", OPERATORS)
def test_real_arrays_lose_neither_digits_nor_the_imaginary_part(name):
    op = OPERATORS[name]()
    M = matrix_of(op)
    np.testing.assert_allclose(dense(sp.linear(op)), M, atol=1e-12)
    np.testing.assert_allclose(dense(sp.linear(op).H), M.conj().T, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("name", OPERATORS)
def test_a_ridge_fit_matches_a_dense_solve(name, dtype):
    op = OPERATORS[name]()
    M, b = matrix_of(op), normal(tuple(op.oshape) or 1, dtype, seed=1)
    x = sp.solve(sp.SquaredL2(b) @ op + sp.SquaredL2(), tol=1e-6).x
    assert list(x.shape) == op.ishape
    assert np.iscomplexobj(x) == (np.iscomplexobj(b) or M.imag.any())
    expected = np.linalg.solve(M.conj().T @ M + np.eye(x.size), M.conj().T @ b.ravel())
    np.testing.assert_allclose(x.ravel(), expected, atol=1e-4)


def test_it_joins_the_algebra_as_one_map():
    op = stand_in(float)
    assert not (sp.linear(op) - op).terms
    np.testing.assert_allclose(dense(op @ sp.Diagonal(2.0, (4, 5))), 2 * op.matrix)
    np.testing.assert_allclose(dense(sp.Diagonal(2.0, (2, 6)) @ op), 2 * op.matrix)
