"""ADMM's metric, with equilibration, for a problem whose matrices are cheap to factorise."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from operators import Function, Identity, LinearMap, Zero
from operators.inclusion.facts.monotonicity import linear_part
from operators.inclusion.facts.potentials import potentials
from operators.inclusion.increment import normal_equations
from operators.maps.base import Terms
from operators.maps.matrix import Matrix
from operators.maps.reframed import Reframed
from operators.maps.scalings import Diagonal, is_scaling
from operators.maps.solves.entries import block_matrix, is_modest, is_tabulated
from operators.maps.spectra import is_unmatched
from spaces import ArraySpace
from spaces.arrays.backend import Stored, is_sparse
from splitting.combinators.balance import Balanced
from splitting.combinators.penalties import Penalties
from splitting.combinators.restart import Restarted
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import Sweep
from splitting.methods.default.equilibrate import row_weights
from splitting.methods.default.lifted import Lifted, Lifting, unweighted
from splitting.methods.default.sizes import typical_sizes

# In entries of a matrix-vector product: what a step costs in Python alone and for each entry of
# its vectors, and a brief wait.
_OVERHEAD, _PER_ENTRY, _BRIEF = 1e5, 10, 5e7
# A solve may cost this many plain steps, and a factorisation that many beyond the brief wait.
_SOLVING, _FACTORISING = 3, 30
# Each block costs Python's time in every step, and the plan grows with their square.
_MOST_BLOCKS = 32
# On a device the matrices are dense, and may have this many entries.
_MOST_ON_A_DEVICE = 1e6


def factorised_method(plain: Sweep) -> FixedPointOperator | None:
    """Return the method for the problem that `plain` solves, or None if it does not suit it."""
    terms = _terms(plain)
    if terms is None or not _is_explicit(plain, terms):
        return None
    spaces = plain.spaces([None] * plain.roles.count)
    if not _can_hold_matrices(plain, spaces) or (matrices := _matrices(plain, spaces)) is None:
        return None
    maps = {k: _from_flat(matrix, spaces[k]) for k, matrix in matrices.items()}
    quadratic = {k: f for k, f in terms.items() if f.hessian() is not None}
    kept = [k for k in maps if k not in quadratic]
    curved = [f @ unweighted(maps[k]) for k, f in quadratic.items() if not isinstance(f, Zero)]
    smooth = sum(curved[1:], curved[0]) if curved else Zero()
    flat = next(iter(maps.values())).domain
    grams = {chain: 1.0 for k in kept for chain in (maps[k].H @ maps[k]).terms}
    system = grams | (smooth.hessian() or {})
    if all(map(is_scaling, system)) or not _is_cheap(system, flat):
        return None
    lifting = Lifting(plain, maps, kept, quadratic)
    sweep = lifting.sweep(smooth, _penalties(plain, spaces, matrices, kept))
    family = Penalties.of(sweep.inclusion, hub=0)
    assert family is not None
    return Lifted(Restarted(Balanced(sweep.halpern(2), family), None), lifting)


def _terms(plain: Sweep) -> dict[int, Function] | None:
    """Return the objective's term for each block, if they are all convex and go by their prox."""
    inclusion, dual = plain.inclusion, plain.roles.dual.values()
    if any(inclusion.forward) or len(inclusion.paths) > _MOST_BLOCKS:
        return None
    found = potentials(inclusion, range(len(inclusion.paths)))
    terms = {k: own.conjugate if k in dual else own.function for k, own in found.items()}
    known = {k: f for k, f in terms.items() if f is not None and f.convex}
    return known if len(known) == len(terms) else None


def _can_hold_matrices(plain: Sweep, spaces: Sequence[ArraySpace]) -> bool:
    if spaces[0].layout is not None or len({space.dtype for space in spaces}) > 1:
        return False
    size = sum(spaces[k].size for k in plain.roles.primal.values())
    return spaces[0].backend.is_host or size * sum(s.size for s in spaces) <= _MOST_ON_A_DEVICE


def _is_explicit(plain: Sweep, terms: dict[int, Function]) -> bool:
    """Say whether there is a matrix among the maps, and none is too large to multiply out."""
    blocks = [
        *linear_part(plain.inclusion.operator).values(),
        *(f.hessian() or {} for f in terms.values()),
    ]
    chains = [chain for block_terms in blocks for chain in block_terms]
    if not any(is_tabulated(atom) for chain in chains for atom in chain):
        return False
    foreign = (part for chain in chains for atom in chain for part in atom.foreign_parts())
    return all(map(is_modest, chains)) and not any(map(is_unmatched, foreign))


def _is_cheap(terms: Terms, flat: ArraySpace) -> bool:
    equations = normal_equations(terms, flat.shape)
    if equations is None:
        return False
    lengths = flat.size + sum(B.shape[0] for B in equations.factors)
    step, cost = 2 * equations.entries + _PER_ENTRY * lengths + _OVERHEAD, equations.cost
    return cost.solving <= _SOLVING * step and cost.factorising <= _FACTORISING * step + _BRIEF


def _matrices(plain: Sweep, spaces: Sequence[ArraySpace]) -> dict[int, Any] | None:
    """Return for each block the matrix from w: to a dual block its L, and to an unknown its part."""
    shapes = {j: spaces[j].shape for j in plain.roles.primal.values()}
    blocks, matrices = linear_part(plain.inclusion.operator), {}
    for k in range(len(spaces)):
        row: dict[tuple[int, int], Terms] = {(k, k): {(): 1.0}}
        if k not in shapes:
            own = {j: blocks[k, j] for j in shapes if (k, j) in blocks}
            row = {(k, j): {chain: -c for chain, c in terms.items()} for j, terms in own.items()}
        if not row or (matrix := block_matrix(row, shapes)) is None:
            return None
        matrices[k] = matrix
    return matrices


def _from_flat(matrix: Any, space: ArraySpace) -> LinearMap:
    rows, columns = matrix.shape
    if is_sparse(matrix) and matrix.nnz == rows == columns and (matrix.diagonal() == 1).all():
        L: LinearMap = Identity(rows)
    else:
        L = Matrix.of(
            matrix.toarray() if is_sparse(matrix) and not space.backend.is_host else matrix
        )
    return L if space.matches(L.codomain) else Reframed(L, L.domain, space, False)


def _penalties(
    plain: Sweep, spaces: Sequence[ArraySpace], matrices: dict[int, Stored], kept: list[int]
) -> dict[int, Diagonal]:
    """Return penalties that even out the rows, each block's in the units that its data suggest."""
    if not kept:
        return {}
    dual = plain.roles.dual.values()
    weights, sizes = row_weights(matrices, dual), typical_sizes(plain.inclusion, spaces)
    slopes = [
        (size.argument / size.value) ** (1 if k in dual else -1) / np.exp(np.log(weights[k]).mean())
        for k, size in enumerate(sizes)
        if size.argument and size.value
    ]
    common, penalties = statistics.geometric_mean(slopes or [1.0]), {}
    for k in kept:
        shape, own = spaces[k].shape, plain.inclusion.diagonal[k]
        axes = own.coupled_axes(len(shape)) if own else ()
        squares = np.mean(1 / weights[k].reshape(shape), axis=axes, keepdims=True)
        penalties[k] = Diagonal.open(common / squares)
    return penalties
