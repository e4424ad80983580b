"""`Metric`, and the metrics that are linear maps or matrices of them."""

import abc
import math
from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from operators.foundation.display import as_html, block_text
from operators.maps.base import LinearMap
from operators.maps.scalings import is_scaling, scaling, scaling_range
from operators.maps.wrap import is_operator, linear
from operators.monotone.base import MonotoneOperator
from operators.monotone.linear import as_monotone
from operators.pieces import Piece, applied_to_blocks, entry_pieces, map_pieces, square_entries
from spaces.arrays.backend import Array
from spaces.arrays.inputs import as_number
from spaces.hooks import Hook
from spaces.product import Path
from spaces.trust import built_in


@built_in
class Metric(abc.ABC):
    """The P in 0 ∈ A(z⁺) + B(z) + P(z⁺ − z). It may be singular, and need not be symmetric.

    Wherever a metric is asked for, a number, an array of per-entry weights or a linear map
    will do; `metric` makes the same conversion. Steps are the reciprocals of the diagonal.
    """

    __array_ufunc__ = None

    @abc.abstractmethod
    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        """Return the blocks of the metric, placed at `row` and `column`."""

    def __call__(self, z: Any) -> Any:
        return applied_to_blocks(self, z)

    @property
    def is_symmetric(self) -> bool:
        """Whether the metric is linear and, by its structure, equal to its adjoint."""
        return has_symmetry(self)

    def inner(self, u: Any, v: Any) -> float:
        """Return ⟨Pu, v⟩, which is an inner product only for a symmetric P."""
        if not self.is_symmetric:
            raise ValueError(
                "This metric is not symmetric, so it has no inner product or norm. Measure in a "
                "symmetric one, such as its diagonal."
            )
        return paired(self, u, v)

    def norm(self, z: Any) -> float:
        """Return √⟨Pz, z⟩."""
        square = self.inner(z, z)
        image = self(z) if square < 0 else None
        if square < 0 and square**2 > 1e-12 * paired(None, image, image) * paired(None, z, z):
            raise ValueError(
                f"⟨Pz, z⟩ = {square:g} is negative, so this metric has no norm. Shorten the steps."
            )
        return math.sqrt(max(square, 0.0))

    def __add__(self, other: Any) -> "Metric":
        return MetricSum(((1.0, self), (1.0, metric(other))))

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Metric":
        return MetricSum(((as_number(factor, "the factor of a metric", above=0), self),))

    __rmul__ = __mul__


@built_in
@attrs.frozen(eq=False, repr=False)
class MapMetric(Metric):
    """A metric that is one linear map: a number, per-entry weights, or an operator."""

    map: LinearMap

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return map_pieces(self.map, row, column)

    def __repr__(self) -> str:
        return f"metric({self.map!r})"


@built_in
@attrs.frozen(eq=False, repr=False)
class MetricSum(Metric):
    """Σ weight × metric."""

    terms: tuple[tuple[float, Metric], ...]

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return [
            piece._replace(entry=weight * piece.entry)
            for weight, term in self.terms
            for piece in term.pieces(row, column)
        ]

    def __repr__(self) -> str:
        return " + ".join(f"{weight:.6g} * {term!r}" for weight, term in self.terms)


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class BlockMetric(Metric):
    """A square matrix of linear maps. `0` is an empty block.

    A number scales the identity, and so does an array on the diagonal, entry by entry. For a
    block that is itself a tuple, a tuple on the diagonal gives each of its parts its own entry.
    """

    entries: dict[tuple[int, int], Any]
    size: int

    def __init__(self, rows: Sequence[Sequence[Any]]) -> None:
        def convert(entry: Any, name: str) -> Any:
            return metric(entry, name) if isinstance(entry, (Metric, tuple)) else None

        entries = square_entries(rows, "P", convert)
        for (i, j), entry in entries.items():
            if i == j and isinstance(entry, LinearMap):
                _check_diagonal(entry, f"Block ({i}, {i}) of P")
        self.__attrs_init__(entries, len(rows))

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return entry_pieces(self.entries, self.size, row, column)

    def __repr__(self) -> str:
        return block_text("BlockMetric", self.entries, self.size)

    _repr_html_ = as_html


def metric(value: Any, name: str = "P") -> Metric:
    """Return the `Metric` for a number, per-entry weights, a linear map, or a tuple of these.

    A tuple is block diagonal. A plain array always means weights: wrap a matrix in `linear`.
    """
    if isinstance(value, Metric):
        return value
    if isinstance(value, tuple):
        result = object.__new__(BlockMetric)
        entries = {(k, k): metric(part, f"{name}[{k}]") for k, part in enumerate(value)}
        result.__attrs_init__(entries, len(value))
        return result
    if isinstance(value, list) and value and isinstance(value[0], list):
        raise TypeError(f"`{name}` is a list of rows. Write `BlockMetric(rows)`.")
    L = linear(value) if is_operator(value) else scaling(value, name)
    _check_diagonal(L, f"`{name}`")
    return MapMetric(L)


def _check_diagonal(L: LinearMap, name: str) -> None:
    if all(map(is_scaling, L.terms)) and (lowest := scaling_range(L.terms)[0]) < 0:
        raise ValueError(
            f"{name} has the value {lowest:g}, but the diagonal of a metric is 1/step, and steps "
            "must be positive."
        )


@as_monotone.register
def _refuse_metric(P: Metric, name: str) -> MonotoneOperator:
    raise TypeError(f"`{name}` is a metric. The operator comes first: `proximal_point(A, P)`.")


has_symmetry: Hook[[Metric], bool] = Hook()
paired: Hook[[Metric | None, Array, Array], float] = Hook()  # ⟨Pu, v⟩; None is the identity.
