"""A user's metric with only `__call__`, taken apart into blocks.

It is first called on formal unknowns. If it uses only maps and arithmetic, that shows its
structure, and it then cancels, fuses and is certified like a `BlockMetric`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import attrs

from operators.maps.base import LinearMap
from operators.maps.base.partners import Formal
from operators.maps.called_metric import CalledMetric, MetricBlock
from operators.maps.scalings import Identity, is_scaling, scaling
from operators.maps.wrap import linear
from spaces.arrays.backend import Array
from spaces.arrays.inputs import as_number
from spaces.arrays.tuples import blocks_of, shaped_like
from spaces.product import Path, nest
from spaces.trust import built_in

Placed = list[tuple[int, int, LinearMap]]


class _Form(Formal):
    """Σ map(block), by the position of the block."""

    __array_ufunc__ = None

    def __init__(self, maps: Mapping[int, LinearMap]) -> None:
        self.maps = maps

    def mapped(self, L: Array) -> "_Form":
        return _Form({k: linear(L) @ M for k, M in self.maps.items()})

    def __add__(self, other: "_Form") -> "_Form":
        both = {k: self.maps[k] + L if k in self.maps else L for k, L in other.maps.items()}
        return _Form({**self.maps, **both})

    def __mul__(self, factor: Array) -> "_Form":
        return self.mapped(scaling(factor, "a factor in the metric"))

    def __truediv__(self, divisor: Array) -> "_Form":
        return self * (1 / divisor)

    def __neg__(self) -> "_Form":
        return self * -1.0

    def __sub__(self, other: "_Form") -> "_Form":
        return self + -other

    __rmul__, __rmatmul__ = __mul__, mapped

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A formal unknown has no entries.")

    __array__ = __bool__ = __eq__ = _refuse


@built_in
@attrs.frozen(eq=False, repr=False)
class WholeMetric:
    """`weight` times a user's metric, before it is known on how many blocks it acts."""

    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array] | None
    spectrum: tuple[float, float] | None
    weight: float = 1.0

    def __rmul__(self, factor: float) -> "WholeMetric":
        return attrs.evolve(self, weight=factor * self.weight)

    def placed(self, blocks: Sequence[int], paths: Sequence[Path]) -> Placed:
        """Return the metric's blocks as maps, where its argument has `blocks` at `paths`."""
        maps, count = self._structure(paths), range(len(paths))
        # For one block, what the user declares says more than the structure of a matrix does.
        is_declared = len(paths) == 1 and (self.inverse or self.spectrum)
        if maps is None or (
            is_declared and not all(is_scaling(c) for *_, L in maps for c in L.terms)
        ):
            called = CalledMetric(
                self.function, self.inverse, self.spectrum, tuple(blocks), tuple(paths)
            )
            maps = [(i, j, MetricBlock(called, i, j)) for i in count for j in count]
        return [(blocks[i], blocks[j], self.weight * L) for i, j, L in maps]

    def _structure(self, paths: Sequence[Path]) -> Placed | None:
        tree = nest(dict.fromkeys(paths))
        unknowns = shaped_like(tree, (_Form({k: Identity()}) for k in range(len(paths))))
        try:
            rows = list(blocks_of(self.function(unknowns), tree, "P"))
        except Exception:  # It needs real arrays. A real mistake shows again when it gets them.
            return None
        if not all(isinstance(row, _Form) for row in rows):
            return None
        return [(i, j, L) for i, row in enumerate(rows) for j, L in row.maps.items()]

    def __repr__(self) -> str:
        return repr(self.function)


def checked_spectrum(spectrum: object, owner: object) -> tuple[float, float] | None:
    """Return the bounds that a metric declares, after refusing impossible ones."""
    if spectrum is None:
        return None
    if not isinstance(spectrum, (tuple, list)) or len(spectrum) != 2:
        raise TypeError(f"`spectrum` of {owner!r} must be a pair of numbers, (lo, hi), or None.")
    low = as_number(spectrum[0], "spectrum[0]", at_least=0)
    return low, as_number(spectrum[1], "spectrum[1]", at_least=max(low, math.ulp(0)))
