"""Operator norms from ℓ¹, which go with the entropy on a simplex."""

import numpy as np

from operators.foundation.bounds import Bound, total
from operators.functions.base import Function
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.subdifferential import function_of
from operators.functions.calculus.sums import summands
from operators.inclusion.table import Row
from operators.maps.base import LinearMap
from operators.maps.base.adjoint import Adjoint
from operators.maps.scalings import is_scaling
from spaces.arrays.backend import is_device_array, is_sparse, to_host

_MOST_PROBES = 4096


def norm_from_l1(L: LinearMap, *, to_maximum: bool) -> Bound | None:
    """Return the norm from ℓ¹ to ℓ∞ or else to ℓ²: the largest entry, or the longest column.

    It is None where finding it would take long; ‖L‖ is an upper bound on both.
    """
    if all(map(is_scaling, L.terms)):
        return None
    chain, c = next(iter(L.terms.items()))
    if len(L.terms) == 1 and len(chain) == 1:
        (atom,) = chain
        matrix = (atom.of if isinstance(atom, Adjoint) else atom).explicit()
        if matrix is not None and not is_device_array(matrix):
            sizes = abs(matrix.tocsr() if is_sparse(matrix) else matrix).astype(np.float64)
            if to_maximum:
                return Bound(abs(c) * sizes.max())
            squares = sizes.multiply(sizes) if is_sparse(sizes) else sizes * sizes
            return Bound(abs(c) * squares.sum(axis=int(isinstance(atom, Adjoint))).max() ** 0.5)
    shaped = next((a for chain in L.terms for a in reversed(chain) if a.domain is not None), None)
    if shaped is None or shaped.domain.size > _MOST_PROBES:
        return None
    space, largest = shaped.probe_space(shaped.domain, False), 0.0
    for j in range(space.size):
        unit = np.eye(1, space.size, j).reshape(space.shape)
        column = np.abs(to_host(L.apply(space.backend.put(unit, space.dtype))))
        largest = max(largest, column.max() if to_maximum else float(np.linalg.norm(column)))
    return Bound(largest)


def smoothness_from_l1(row: Row) -> Bound | None:
    """Return a Lipschitz constant, from ℓ¹ to ℓ∞, of a row that is a sum of gradients."""
    bounds = []
    for (chain, source), c in row.items():
        if chain or (h := function_of(source.field)) is None:
            return None
        bounds += [bound and bound * c for bound in map(_smoothness, summands(h))]
    return total(bounds)


def _smoothness(f: Function) -> Bound | None:
    if isinstance(f, Composed) and (outer := f.outer.smoothness_bound) is not None:
        longest_column = norm_from_l1(f.inner, to_maximum=False)
        return f.smoothness_bound if longest_column is None else outer * longest_column**2
    return f.smoothness_bound
