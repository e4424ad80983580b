"""The entries of maps, where they are stored or can be read off at little cost."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from operators.maps.base import Adjoint, Chain, LinearMap, Terms
from operators.maps.declared import Declared
from operators.maps.matrix import Matrix
from operators.maps.reframed import Reframed
from operators.maps.scalings import Diagonal
from operators.maps.spectra import is_complex_linear
from spaces import ArraySpace
from spaces.arrays.backend import (
    Array,
    Backend,
    Shape,
    Stored,
    dtype_of,
    floating,
    is_device_array,
    is_sparse,
    namespace,
    to_host,
)
from spaces.graph.routine import Routine

# Reading a map takes one application for each column. For foreign code this many cost less than
# an estimate of its norm; our own stencils and transforms are cheap at these sizes.
_MOST_FOREIGN_COLUMNS, _MOST_OWN_COLUMNS, _MOST_ENTRIES_READ = 64, 1024, 2**22
# The limits of a modest matrix: its shorter side if dense, its entries if sparse, and a product.
_LONGEST_SIDE, _MOST_SPARSE, _MOST_MULTIPLICATIONS = 1000, 5e6, 1e9
_PIECE = 2**20


def unwrapped(atom: LinearMap) -> LinearMap:
    """Return the map behind any adjoint, declaration or change of spaces."""
    while isinstance(atom, (Adjoint, Declared, Reframed)):
        atom = atom.of if isinstance(atom, Adjoint) else atom.inner
    return atom


def is_tabulated(atom: LinearMap) -> bool:
    """Say whether a map is a table of numbers: a stored matrix, or foreign code as small as one."""
    core = unwrapped(atom)
    if len(core.terms) != 1 or core not in next(iter(core.terms)):  # A sum or product.
        return any(is_tabulated(part) for part in core.parts)
    return core.explicit() is not None or (bool(core.foreign_parts()) and _is_readable(core))


def _is_readable(atom: LinearMap) -> bool:
    if atom.domain is None or atom.domain.layout is not None or atom.codomain.layout is not None:
        return False
    if not (atom.domain.is_entrywise and atom.codomain.is_entrywise):
        return False
    most = _MOST_FOREIGN_COLUMNS if atom.foreign_parts() else _MOST_OWN_COLUMNS
    return atom.domain.size <= most and atom.domain.size * atom.codomain.size <= _MOST_ENTRIES_READ


def matrix_of(atom: LinearMap, shape: Shape) -> Stored | None:
    """Return the dense or sparse host matrix of a map on arrays of `shape`, or None.

    A map that is linear only over the reals has none.
    """
    if isinstance(atom, Diagonal):
        return diagonal_matrix(to_host(atom.entries), shape)
    if isinstance(atom, Adjoint):
        matrix = matrix_of(atom.of, atom.of.domain.shape)
        if matrix is None or atom.domain.gram is not None or atom.codomain.gram is not None:
            return None
        return _adjoint(matrix, atom.of.domain, atom.of.codomain)
    if isinstance(atom, Reframed) and atom.real_domain:
        return None
    if isinstance(atom, (Declared, Reframed)):
        return terms_matrix(atom.inner.terms, atom.inner.domain.shape)
    if (stored := atom.explicit()) is not None:
        return on_host(stored) if is_modest((atom,)) or not _is_on_device(stored) else None
    if "matrix" not in atom.memo:
        atom.memo["matrix"] = _read(atom) if _is_readable(atom) else None
    return atom.memo["matrix"]


def _is_on_device(matrix: Stored) -> bool:
    return is_device_array(matrix.data if is_sparse(matrix) else matrix)


def on_host(matrix: Any) -> Stored | None:
    if not _is_on_device(matrix):
        return matrix
    return matrix.get() if is_sparse(matrix) else to_host(matrix)


def chain_matrix(chain: Chain, shape: Shape) -> Stored | None:
    """Return the product of the matrices in a chain, or None if one is not known."""
    product = None
    for atom in reversed(chain):
        if (matrix := matrix_of(atom, shape)) is None:
            return None
        product = matrix if product is None else matrix @ product
        shape = shape if atom.codomain is None else atom.codomain.shape
    return diagonal_matrix(1.0, shape) if product is None else product


def terms_matrix(terms: Terms, shape: Shape) -> Stored | None:
    """Return the matrix of a sum of chains, or None."""
    total = None
    for chain, c in terms.items():
        if (matrix := chain_matrix(chain, shape)) is None:
            return None
        matrix = matrix if c == 1 else c * matrix
        total = matrix if total is None else total + matrix
    return np.asarray(total) if isinstance(total, np.matrix) else total


def block_matrix(blocks: Mapping[tuple[int, int], Terms], shapes: Mapping[int, Shape]) -> Any:
    """Return the matrix with these blocks, and block columns that take `shapes`, in their order.

    It is None if some entries are not known, or if the maps are too large to multiply out.
    """
    import scipy.sparse

    if not all(is_modest(chain) for terms in blocks.values() for chain in terms):
        return None
    tried = {(i, j): terms_matrix(terms, shapes[j]) for (i, j), terms in blocks.items()}
    found = {place: matrix for place, matrix in tried.items() if matrix is not None}
    if len(found) < len(tried):
        return None
    if len(found) == len(shapes) == 1:
        (only,) = found.values()
        return only.tocsr() if is_sparse(only) else only
    heights = {i: matrix.shape[0] for (i, _), matrix in found.items()}
    grid = [
        [
            found.get((i, j), scipy.sparse.csr_array((height, math.prod(shape))))
            for j, shape in shapes.items()
        ]
        for i, height in sorted(heights.items())
    ]
    size = sum(heights.values()) * sum(map(math.prod, shapes.values()))
    if sum(map(stored_entries, found.values())) > size / 4:
        return np.block([[M.toarray() if is_sparse(M) else M for M in row] for row in grid])
    rows = [[scipy.sparse.csr_array(M) for M in row] for row in grid]
    return scipy.sparse.block_array(rows, format="csr")


def is_modest(chain: Chain) -> bool:
    """Say whether the stored matrices of a chain can be copied and multiplied without a wait."""
    stored = [M for atom in chain if (M := unwrapped(atom).explicit()) is not None]
    side, entries = max((min(M.shape) for M in stored), default=0), sum(map(stored_entries, stored))
    if any(M.nnz > _MOST_SPARSE if is_sparse(M) else min(M.shape) > _LONGEST_SIDE for M in stored):
        return False
    return len(stored) <= 1 or side * entries <= _MOST_MULTIPLICATIONS


def stored_entries(matrix: Any) -> int:
    return matrix.nnz if is_sparse(matrix) else math.prod(matrix.shape)


def diagonal_matrix(entries: Array, shape: Shape) -> Stored | None:
    """Return the sparse matrix that scales a flattened array of `shape`."""
    import scipy.sparse

    return scipy.sparse.diags_array(np.broadcast_to(entries, shape).flatten(), format="csr")


def _adjoint(matrix: Stored, domain: ArraySpace, codomain: ArraySpace) -> Stored | None:
    adjoint = matrix.conj().T if matrix.dtype.kind == "c" else matrix.T
    if codomain.weights is not None:
        adjoint = adjoint @ diagonal_matrix(to_host(codomain.weights), codomain.shape)
    if domain.weights is not None:
        adjoint = diagonal_matrix(1 / to_host(domain.weights), domain.shape) @ adjoint
    return adjoint


def _read(atom: LinearMap) -> Stored | None:
    import scipy.sparse

    space = atom.probe_space(atom.domain, False)
    if not space.backend.is_host or not is_complex_linear(atom):
        return None
    units = np.eye(space.size, dtype=space.dtype).reshape(-1, *space.shape)
    matrix = np.array([atom.apply(unit).flatten() for unit in units]).T
    if not atom.foreign_parts():  # Where a transform should give zero, it leaves rounding.
        matrix[abs(matrix) <= 10 * np.finfo(matrix.dtype).eps * abs(matrix).max()] = 0
    return scipy.sparse.csr_array(matrix) if np.count_nonzero(matrix) < matrix.size / 4 else matrix


def uncancelled(atom: LinearMap, sizes: Array) -> Array | None:
    """Return Σⱼ |Lᵢⱼ|·sizesⱼ for each row i, or None if the entries are not at hand.

    `sizes` may be symbolic. No large matrix is copied.
    """
    if isinstance(atom, Diagonal):
        return abs(atom.apply(sizes))
    if not is_tabulated(atom):
        return None
    core = unwrapped(atom)
    on_device = isinstance(core, Matrix) and _is_on_device(core.matrix)
    matrix = atom.explicit() if on_device else matrix_of(atom, atom.domain.shape)
    if matrix is None:
        return None

    def run(v: Array) -> Array:
        backend, xp = Backend.of(v), namespace(v)
        flat = xp.reshape(v, (-1,))
        product = abs(matrix) @ flat if on_device else _host_product(matrix, to_host(flat))
        return xp.reshape(backend.put(product, floating(dtype_of(v), False)), atom.codomain.shape)

    routine = Routine(run, (atom, "uncancelled"), f"the terms of {atom!r}", "it is not a stencil")
    return routine(sizes, shape=atom.codomain.shape, complex_valued=False)


def _host_product(matrix: Any, v: np.ndarray) -> np.ndarray:
    """Return |matrix| @ v, a few rows or columns at a time."""
    rows, columns = matrix.shape
    stored = stored_entries(matrix)
    if stored <= _PIECE:
        return abs(matrix) @ v
    pieces = math.ceil(stored / _PIECE)
    by_columns = matrix.format == "csc" if is_sparse(matrix) else matrix.flags.f_contiguous
    edges = np.linspace(0, columns if by_columns else rows, pieces + 1).astype(int)
    spans = map(slice, edges[:-1], edges[1:])
    if by_columns:
        return sum((abs(matrix[:, span]) @ v[span] for span in spans), np.zeros(rows))
    return np.concatenate([abs(matrix[span]) @ v for span in spans])
