"""Dense and sparse matrices as linear maps."""

import functools
import math
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

import attrs
import numpy as np

from operators.foundation.bounds import Bound
from operators.foundation.data import Datum, Role
from operators.maps.base import LinearMap, Sums
from spaces import ArraySpace
from spaces.arrays.backend import (
    Array,
    Backend,
    Stored,
    dtype_of,
    floating,
    is_complex,
    is_sparse,
    namespace,
    to_host,
)
from spaces.arrays.converted import converted
from spaces.arrays.digest import digest
from spaces.arrays.inputs import as_finite
from spaces.arrays.seal import seal
from spaces.caching import cached_property
from spaces.graph.forms import Product
from spaces.graph.routine import Author
from spaces.trust import built_in

# Up to this many multiplications an SVD is no slower than an estimate.
_SVD_BUDGET = 3 * 10**7


@built_in
@attrs.frozen(eq=False, repr=False)
class Matrix(LinearMap):
    """x ↦ Mx on vectors. `source` is the user's object, which identifies the map."""

    source: Any
    matrix: Any
    _version: int = 0  # Tells apart the matrices that one list has held, as a list has no seal.
    author: ClassVar[Author] = Author.LIBRARY

    @staticmethod
    def of(source: Any) -> "Matrix":
        """Wrap a dense or sparse matrix, after checking its entries."""
        matrix = converted(source, "op")
        matrix = matrix if is_sparse(matrix) else as_finite(matrix, "op")
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(
                f"`op` has shape {matrix.shape}, but a matrix needs two non-empty axes. To scale "
                "each entry use `Diagonal`, and to filter use `Convolution`."
            )
        if is_sparse(matrix):
            matrix = matrix.tocsr()
            if not matrix.has_canonical_format:  # SciPy would tidy the user's arrays in place.
                matrix = matrix.copy()
                matrix.sum_duplicates()
            entries = matrix.data if matrix.nnz else np.zeros(1, matrix.dtype)
            matrix = _sparse_as(matrix, dtype_of(as_finite(entries, "op")))
        L = Matrix(source, matrix, digest(matrix) if isinstance(source, (list, tuple)) else 0)
        seal(L, f"the entries of {L!r}", source, matrix)
        return L

    @property
    def domain(self) -> ArraySpace:
        return ArraySpace(self.matrix.shape[1])

    @property
    def codomain(self) -> ArraySpace:
        return ArraySpace(self.matrix.shape[0])

    def forward(self, x: Array) -> Array:
        return _product(self._like(x)[0], x)

    def backward(self, y: Array) -> Array:
        transposed = self._like(y)[1]
        if not is_complex(transposed):
            return _product(transposed, y)
        xp = namespace(y)
        return xp.conj(transposed @ xp.conj(y))

    def _form(self, adjoint: bool) -> Product | None:
        if is_complex(self.matrix):
            return None
        sparse = is_sparse(self.matrix)
        entries = self.matrix.nnz if sparse else math.prod(self.matrix.shape)
        return Product(functools.partial(self._for_kernels, adjoint), entries, sparse)

    def _for_kernels(self, adjoint: bool, backend: Backend, dtype: np.dtype) -> Stored:
        """A sparse adjoint is stored by its own rows, so that threads can share them."""
        matrix = self._on(backend, dtype)
        if not (adjoint and is_sparse(matrix)):
            return matrix.T if adjoint else matrix
        if (backend, dtype, "transposed") not in self.memo:
            self.memo[backend, dtype, "transposed"] = matrix.T.tocsr()
        return self.memo[backend, dtype, "transposed"]

    def _on(self, backend: Backend, dtype: np.dtype) -> Any:
        if (backend, dtype, "converted") not in self.memo:  # Real and complex x share it.
            self.memo[backend, dtype, "converted"] = self._converted(backend, dtype)
        return self.memo[backend, dtype, "converted"]

    def _like(self, x: Array) -> tuple[Any, Any]:
        """Return the matrix and its transpose on the device of `x`, and in its precision."""
        key = x.dtype if type(x) is np.ndarray else (Backend.of(x), dtype_of(x))
        if key not in self.memo:
            matrix = self._on(Backend.of(x), floating(dtype_of(x), is_complex(self.matrix)))
            self.memo[key] = matrix, matrix.T
        return self.memo[key]

    def _converted(self, backend: Backend, dtype: np.dtype) -> Stored | None:
        if is_sparse(self.matrix):
            return _sparse_on(backend, _sparse_as(self.matrix, dtype))
        if backend.is_host:
            return np.asarray(self.matrix, dtype)  # Keeps Fortran order without a copy.
        return backend.put(self.matrix, dtype)

    def known_norm(self) -> Bound | None:
        rows, columns = self.matrix.shape
        if rows * columns * min(rows, columns) > _SVD_BUDGET or rows * columns > 10**6:
            return None
        if "svd" not in self.memo:
            dense = to_host(self.matrix.toarray() if is_sparse(self.matrix) else self.matrix)
            exact = np.linalg.norm(dense.astype(floating(np.dtype(float), is_complex(dense))), 2)
            self.memo["svd"] = Bound(exact * (1 + 1e-14 * (dense.size > 1)))
        return self.memo["svd"]

    def absolute_sums(self) -> Sums:
        if "sums" not in self.memo:
            magnitudes = abs(self.matrix)
            add = type(magnitudes).sum if is_sparse(magnitudes) else namespace(magnitudes).sum
            self.memo["sums"] = tuple(to_host(add(magnitudes, axis=a)).ravel() for a in (1, 0))
        return self.memo["sums"]

    def explicit(self) -> Stored | None:
        return self.matrix

    def data(self) -> Iterable[Datum]:
        entries = self.matrix.data if is_sparse(self.matrix) else self.matrix
        return [Datum(repr(self), entries, Role.INTERNAL)]

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return complex_input or is_complex(self.matrix)

    @cached_property
    def is_self_adjoint(self) -> bool:
        M = self.matrix
        if M.shape[0] != M.shape[1]:
            return False
        M = M if is_sparse(M) else to_host(M)
        sizes = abs(M.diagonal()) ** 0.5
        allowed = 8 * float(np.finfo(dtype_of(M)).eps)
        if is_sparse(M):  # Each entry beside its own row and column, so that no small one hides.
            gaps = abs(M - M.conj().T).tocoo()
            return bool((gaps.data <= allowed * sizes[gaps.row] * sizes[gaps.col]).all())
        return bool((abs(M - M.conj().T) <= allowed * np.outer(sizes, sizes)).all())

    @property
    def key(self) -> Hashable:
        return id(self.source), self._version

    def __repr__(self) -> str:
        return "Matrix({}×{})".format(*self.matrix.shape)


def _product(matrix: Stored, x: Array) -> Array:
    if is_complex(x) and not is_complex(matrix):  # Mixed types would copy the matrix each time.
        xp = namespace(x)
        return matrix @ xp.real(x) + 1j * (matrix @ xp.imag(x))
    return matrix @ x


def _sparse_as(matrix: Stored, dtype: np.dtype) -> Stored | None:
    return matrix if matrix.dtype == dtype else matrix.astype(dtype)


def _sparse_on(backend: Backend, matrix: Stored) -> Stored | None:
    if backend.is_host:
        return matrix
    if not backend.is_cuda:
        raise TypeError(f"A sparse matrix cannot act on arrays of {backend}. Pass a dense one.")
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csr_matrix(matrix)
