"""`Metric`, and the metrics that are linear maps or matrices of them."""

import abc
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import numpy as np

from operators.foundation.data import IF_MATRIX
from operators.foundation.display import as_html, block_text
from operators.maps.base import LinearMap
from operators.maps.base.linear_map import MapLike
from operators.maps.scalings import is_scaling, scaling, scaling_range
from operators.maps.wrap import is_operator, linear
from operators.metrics.whole import WholeMetric, checked_spectrum
from operators.monotone.base import MonotoneOperator, metric_of_step
from operators.monotone.linear import as_monotone
from operators.pieces import Piece, applied_to_blocks, entry_pieces, map_pieces, square_entries
from spaces.arrays.backend import Array, shape_of
from spaces.arrays.inputs import as_number
from spaces.hooks import Hook
from spaces.product import Path
from spaces.trust import built_in


@built_in
class Metric(abc.ABC):
    """The P in 0 ∈ A(z⁺) + B(z) + P(z⁺ − z). It may be singular, and need not be symmetric.

    Wherever a metric is asked for, a number, an array of per-entry weights or a linear map will do;
    `metric` makes the same conversion. Steps are the reciprocals of the diagonal. `P + Q`, `c * P`
    and `P / tau` make new metrics.

    To write your own, subclass it with a linear `__call__`, and perhaps `solve` and `spectrum`.

    Attributes:
        spectrum: A pair (lo, hi), which declares P symmetric with eigenvalues in that range, or
            None.
    """

    __array_ufunc__ = None

    if TYPE_CHECKING:

        @property
        def spectrum(self) -> tuple[float, float] | None: ...

    else:
        spectrum = None

    def __call__(self, z: Array) -> Array:
        """Apply the metric.

        Args:
            z: An array, or a tuple of blocks.

        Returns:
            Pz.
        """
        return applied_to_blocks(self, z)

    def solve(self, v: Array) -> Array:
        """Invert the metric. A subclass that knows a fast way overrides this.

        Args:
            v: An array, or a tuple of blocks.

        Returns:
            The z with Pz = v.
        """
        return solved_with(self, v)

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        """Return the blocks of the metric, placed at `row` and `column`."""
        if type(self).__call__ is Metric.__call__:
            raise TypeError(f"{type(self).__name__} needs a `__call__(z)` that returns Pz.")
        if row != column:
            raise ValueError(f"{self!r} stands off the diagonal of P. Use a linear map there.")
        inverse = None if type(self).solve is Metric.solve else self.solve
        return [Piece(row, row, WholeMetric(self, inverse, checked_spectrum(self.spectrum, self)))]

    @property
    def is_symmetric(self) -> bool:
        """Whether the metric is linear and known to equal its adjoint."""
        return has_symmetry(self, None)

    def inner(self, u: Array, v: Array) -> float:
        """Take the inner product of a symmetric metric.

        Args:
            u: An array, or a tuple of blocks.
            v: Another.

        Returns:
            ⟨Pu, v⟩.

        Raises:
            ValueError: P is not known to be symmetric.
        """
        if not has_symmetry(self, u):
            raise ValueError(
                "This metric is not symmetric, so it has no inner product or norm. Measure in a "
                "symmetric one, such as its diagonal. A class of your own declares its `spectrum`."
            )
        return paired(self, u, v)

    def norm(self, z: Array) -> float:
        """Measure a vector in a symmetric metric.

        Args:
            z: An array, or a tuple of blocks.

        Returns:
            √⟨Pz, z⟩.

        Raises:
            ValueError: P is not known to be symmetric, or ⟨Pz, z⟩ is negative.
        """
        square = self.inner(z, z)
        image = self(z) if square < 0 else None
        if square < 0 and square**2 > 1e-12 * paired(None, image, image) * paired(None, z, z):
            raise ValueError(
                f"⟨Pz, z⟩ = {square:g} is negative, so this metric has no norm. Shorten the steps."
            )
        return math.sqrt(max(square, 0.0))

    def __add__(self, other: "MetricLike") -> "Metric":
        return MetricSum(((1.0, self), (1.0, metric(other))))

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Metric":
        return MetricSum(((as_number(factor, "the factor of a metric", above=0), self),))

    __rmul__ = __mul__

    def __truediv__(self, step: float) -> "Metric":
        return self * (1 / as_number(step, "the divisor of a metric", above=0))

    def __repr__(self) -> str:
        return type(self).__name__


@built_in
class Multiple(float, Metric):  # type: ignore[misc]
    """c·I, as an operator's own `resolvent` gets it: a number that can also be called."""

    def __array_ufunc__(  # type: ignore[override]
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Array:
        plain = (float(x) if isinstance(x, Multiple) else x for x in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return map_pieces(scaling(float(self), "P"), row, column)

    @property
    def spectrum(self) -> tuple[float, float]:
        return float(self), float(self)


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
    """A metric that is a square matrix of linear maps.

    Args:
        rows: A list of rows. `0` is an empty block. A number scales the identity, and so does an
            array on the diagonal, entry by entry. The diagonal may also hold a `Metric` or, for a
            block that is itself a tuple, a tuple with an entry for each of its parts.

    Raises:
        ValueError: The matrix is not square, or a number on its diagonal is negative.

    Examples:
        >>> import splitting as sp
        >>> P = sp.BlockMetric([[2, -1], [-1, 2]])
        >>> P.is_symmetric, P.inner(([1.0], [1.0]), ([1.0], [0.0]))
        (True, 1.0)
    """

    entries: dict[tuple[int, int], Any]
    size: int

    def __init__(self, rows: Sequence[Sequence["MetricLike | None"]]) -> None:
        def convert(entry: object, name: str) -> Any:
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


MetricLike: TypeAlias = Metric | MapLike | tuple["MetricLike", ...]


def metric(value: MetricLike, name: str = "P") -> Metric:
    """Convert to a `Metric`.

    Args:
        value: A number, per-entry weights, a linear map, or a tuple of these, which is block
            diagonal. A plain array always means weights: wrap a matrix in `linear`.
        name: What error messages call `value`.

    Returns:
        The metric. A `Metric` is returned as it is.

    Raises:
        TypeError: `value` is a plain callable or a list of rows.
        ValueError: A weight is negative.
    """
    if isinstance(value, Metric):
        return value
    if isinstance(value, tuple):
        result = object.__new__(BlockMetric)
        entries = {(k, k): metric(part, f"{name}[{k}]") for k, part in enumerate(value)}
        result.__attrs_init__(entries, len(value))
        return result
    if callable(value) and not is_operator(value):
        raise TypeError(
            f"`{name}` is a plain callable. Make it the `__call__` of a `Metric` subclass."
        )
    if isinstance(value, list) and value and isinstance(value[0], list):
        raise TypeError(f"`{name}` is a list of rows. Write `BlockMetric(rows)`.")
    L = linear(value) if is_operator(value) else scaling(value, name)
    _check_diagonal(L, f"`{name}`")
    return MapMetric(L)


def _check_diagonal(L: LinearMap, name: str) -> None:
    if all(map(is_scaling, L.terms)) and (lowest := scaling_range(L.terms)[0]) < 0:
        may_be_matrix = any(len(datum.shape) == 2 for datum in L.data())
        raise ValueError(
            f"{name} has the value {lowest:g}, but the diagonal of a metric is 1/step, and steps "
            "must be positive." + (f" {IF_MATRIX}" if may_be_matrix else "")
        )


@as_monotone.register
def _refuse_metric(P: Metric, name: str) -> MonotoneOperator:
    raise TypeError(f"`{name}` is a metric. The operator comes first: `proximal_point(A, P)`.")


@metric_of_step.define
def _metric_of_step(step: Array) -> Metric:
    return metric(1 / step) if shape_of(step) else Multiple(1 / float(step))


has_symmetry: Hook[[Metric, Array], bool] = Hook()  # On vectors like this one, if it is not None.
solved_with: Hook[[Metric, Array], Array] = Hook()
paired: Hook[[Metric | None, Array, Array], float] = Hook()  # ⟨Pu, v⟩; None is the identity.
