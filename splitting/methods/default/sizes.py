"""How large the blocks of a solution are likely to be. These guesses change with the units."""

import statistics
from collections.abc import Sequence

from operators import Box, Function, MonotoneOperator
from operators.foundation.data import Sizes
from operators.functions.calculus.subdifferential import function_of
from operators.functions.calculus.sums import summands
from operators.inclusion.table import Inclusion
from spaces import ArraySpace
from spaces.arrays.backend import largest_magnitude, namespace
from splitting.stopping.optimality import coupling_norms, data_sizes

_ROUNDS = 3
# A size this small beside a bound is rounding noise, and a bound this large stands for none.
_NOISE, _INFINITE = 1e-13, 1e15


def typical_sizes(inclusion: Inclusion, spaces: Sequence[ArraySpace]) -> list[Sizes]:
    """Return the norms of each block and row: from its own data, or else through the maps."""
    own, couplings = data_sizes(inclusion, spaces), coupling_norms(inclusion)
    blocks, rows = [size.argument for size in own], [size.value for size in own]
    # Bounds that should be zero are often off by a rounding of the others.
    bounds = [_farthest_bounds(A) for A in inclusion.diagonal]
    for k, farthest in enumerate(bounds):
        through = (norm * bounds[j].argument for i, j, norm in couplings if i == k)
        if blocks[k] <= _NOISE * farthest.argument:
            blocks[k] = 0.0
        if rows[k] <= _NOISE * max(farthest.value, *through, 0.0):
            rows[k] = 0.0
    for _ in range(_ROUNDS):
        _fill(blocks, [(j, rows[i] / norm) for i, j, norm in couplings])
        _fill(rows, [(i, norm * blocks[j]) for i, j, norm in couplings])
    return [Sizes(block, row) for block, row in zip(blocks, rows, strict=True)]


def _farthest_bounds(A: MonotoneOperator | None) -> Sizes:
    """Return the largest bound that a `Box` puts on the argument, or on the value, of A."""
    if (f := function_of(A)) is None or not f.convex:
        return Sizes()
    return Sizes(_farthest(f), _farthest(f.conjugate))


def _farthest(f: Function) -> float:
    sizes = [abs(side) for box in summands(f) if isinstance(box, Box) for side in (box.lo, box.hi)]
    finite = (namespace(size).where(size < _INFINITE, size, 0.0) for size in sizes)
    return max(map(largest_magnitude, finite), default=0.0)


def _fill(sizes: list[float], guesses: list[tuple[int, float]]) -> None:
    """Give each size that is still unknown the geometric mean of the guesses for it."""
    found: dict[int, list[float]] = {}
    for k, guess in guesses:
        if guess and not sizes[k]:
            found.setdefault(k, []).append(guess)
    for k, options in found.items():
        sizes[k] = statistics.geometric_mean(options)
