"""Per-entry steps that give the rows and columns of the maps equal 2-norms."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from operators.inclusion.facts.monotonicity import linear_part
from operators.maps.base import Combination, LinearMap
from operators.maps.nonnegative import NonnegativeMap, is_uneven
from spaces import ArraySpace
from spaces.arrays.backend import Stored, is_sparse, to_host
from splitting.iteration.sweep import Sweep

_ROUNDS, _PROBES = 3, 24
_LARGEST_SCALING = 1e12
_MOST_MAPS = 16
_DUAL_SPREAD = 100.0
# No step exceeds this multiple of its median. A block with one step must suit the largest τ.
PRIMAL_SPREAD = 3.0


def floored(loads: np.ndarray, spread: float) -> np.ndarray:
    """Return the loads, of which steps are the reciprocals, with none far below the median."""
    return np.maximum(loads, np.median(loads[loads > 0]) / spread) if loads.any() else loads + 1


def is_separable(sweep: Sweep, block: int, space: ArraySpace) -> bool:
    """Say whether each entry of a block can take a step of its own."""
    operator = sweep.inclusion.diagonal[block]
    free = operator is None or not operator.coupled_axes(len(space.shape))
    return free and not sweep.inclusion.forward[block]


def entry_steps(
    sweep: Sweep, spaces: Sequence[ArraySpace], sizes: Sequence[float]
) -> list[Any] | None:
    """Return a number or an array for each block, with geometric mean 1; None if scalars do."""
    if not all(space.is_entrywise for space in spaces):
        return None
    blocks = linear_part(sweep.inclusion.operator)
    maps = {(i, j): Combination(t, spaces[j], spaces[i]) for (i, j), t in blocks.items() if i != j}
    if len(maps) > 2 * _MOST_MAPS or spaces[0].layout is not None:  # The probes are whole arrays.
        return None
    if any(L.foreign_parts() for L in maps.values()):  # The probes below would cost too much.
        return _from_sums(sweep, spaces, maps)
    free = {i for (i, _), L in maps.items() if is_separable(sweep, i, spaces[i]) and _is_uneven(L)}
    if not free:
        return None
    steps: list[object] = [1.0] * len(spaces)
    rng = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        for i in sorted(free):
            # Row i of the scaled operator has these squared norms, with blocks at their sizes.
            squares = sum(
                _row_squares(L, steps[j], rng) * sizes[j] ** 2 / spaces[j].size
                for (row, j), L in maps.items()
                if row == i
            )
            steps[i] = _normalised_reciprocal(np.asarray(squares))
    return steps


def _from_sums(
    sweep: Sweep, spaces: Sequence[ArraySpace], maps: Mapping[tuple[int, int], Combination]
) -> list[Any] | None:
    """Return the steps 1/L1 and 1/L*1 of Pock and Chambolle, for costly maps that are uneven."""
    steps: list[Any] = [1.0] * len(spaces)
    loads: dict[int, np.ndarray] = {}
    for (i, j), M in maps.items():
        is_alone = len(M.terms) == 1 and sum(row == i for row, _ in maps) == 1
        if i in sweep.roles.dual.values() and is_alone and is_separable(sweep, i, spaces[i]):
            L = NonnegativeMap.of(*M.terms, costly=True)
            if L is not None and L.is_uneven:
                steps[i] = _normalised_reciprocal(floored(L.rows, _DUAL_SPREAD))
                loads[j] = loads.get(j, 0.0) + L.columns / L.columns.mean()
    for j, load in loads.items():
        if is_separable(sweep, j, spaces[j]):
            # A regulariser's one step must suit the longest τ, and rules where the data are weak.
            is_shared = any(k == j and np.ndim(steps[i]) == 0 for i, k in maps)
            load = np.maximum(load, load.mean()) if is_shared else floored(load, PRIMAL_SPREAD)
            steps[j] = _normalised_reciprocal(load)
    return steps if loads else None


def _is_uneven(L: LinearMap) -> bool:
    """Say whether the map's entries are known, and its rows differ widely."""
    sums = L.absolute_sums()
    return sums is not None and is_uneven(np.asarray(sums[0]))


def _row_squares(L: LinearMap, steps: Any, rng: "np.random.Generator") -> np.ndarray:
    """Estimate Σⱼ |Lᵢⱼ|²·stepⱼ from products with random signs."""
    domain, total = L.domain, np.zeros(L.codomain.shape)
    for _ in range(_PROBES):
        signs = np.sqrt(steps) * rng.choice([-1.0, 1.0], domain.shape)
        total += np.abs(to_host(L.apply(domain.backend.put(signs, domain.dtype)))) ** 2
    return total / _PROBES


def _reciprocal(squares: np.ndarray) -> np.ndarray:
    """Return 1/squares, with a typical value where they are zero or rounding noise."""
    usable = squares > squares.max() / _LARGEST_SCALING**2
    typical = math.exp(np.log(squares[usable]).mean()) if usable.any() else 1.0
    return 1 / np.where(usable, squares, typical)


def _normalised_reciprocal(squares: np.ndarray) -> np.ndarray:
    reciprocal = _reciprocal(squares)
    return reciprocal / math.exp(np.log(reciprocal).mean())


def row_weights(matrices: Mapping[int, Any], coupling: Collection[int]) -> dict[int, np.ndarray]:
    """Return the weights that give every row a 2-norm of 1.

    The columns are first evened out together with the rows of the `coupling` matrices, by Ruiz's
    alternating scaling.
    """
    squares = {k: _squared_entries(M) for k, M in matrices.items()}
    columns = np.ones(next(iter(squares.values())).shape[1])
    for _ in range(2 * _ROUNDS if coupling else 0):
        rows = {k: _reciprocal(squares[k] @ columns) for k in coupling}
        columns = _normalised_reciprocal(np.sum([squares[k].T @ rows[k] for k in coupling], axis=0))
    return {k: _reciprocal(M @ columns) for k, M in squares.items()}


def _squared_entries(matrix: Any) -> Stored:
    sizes = abs(matrix).astype(float, copy=False)
    return sizes.power(2) if is_sparse(sizes) else np.square(sizes, out=sizes)
