"""Objectives for arrays of points on a manifold, with their sums and weights."""

import abc
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.changes import glanced_at
from operators.foundation.data import Datum, Role, brief
from operators.manifolds.base import Manifold, require_manifold
from operators.manifolds.terms import Anchor, Edge, Term
from spaces.arrays.backend import Array, Backend, Shape, dtype_of, extremes, shape_of, to_host
from spaces.arrays.inputs import as_data, as_number, as_positive, broadcasts_to, is_number
from spaces.arrays.seal import seal
from spaces.caching import cached_property
from spaces.trust import built_in


class Summand(NamedTuple):
    """A fit or a total variation, and the weights that multiply it."""

    function: "GeodesicFit | GeodesicTV"
    factors: tuple[Array, ...] = ()


@built_in
class GeodesicObjective(abc.ABC):
    """A function of an array of points: `f(x)`, `c * f`, `f + g`."""

    __array_ufunc__ = None

    @abc.abstractmethod
    def summands(self) -> list[Summand]: ...

    @abc.abstractmethod
    def __repr__(self) -> str: ...

    @property
    def geometry(self) -> Manifold:
        return self.summands()[0].function.manifold

    def data(self) -> list[Datum]:
        """Return the data of the fits."""
        fits = (f for f, _ in self.summands() if isinstance(f, GeodesicFit))
        return [Datum("`b` of GeodesicFit", f.b, Role.MEASUREMENT) for f in fits]

    def terms(self, shape: Shape) -> list[Term]:
        """Return the terms for an unknown of this shape, with their arrays on the host."""
        glanced_at(self)
        terms: list[Term] = []
        for function, factors in self.summands():
            weight: Array = 1.0
            for factor in factors:
                weight = weight * _per_point(factor, self.geometry, shape, "A weight")
            terms += function.laid(shape, weight)
        return terms

    def __call__(self, x: ArrayLike) -> float:
        x = self.geometry.points(x, "x")
        for datum in self.data():
            datum.check_fits(shape_of(x), "`x`")
        points = to_host(x).astype(np.float64)
        if dtype_of(x) != points.dtype:
            points = np.asarray(self.geometry.moved(points, np.zeros_like(points)))
        terms = self.terms(points.shape)
        return float(sum(np.sum(term.costs(term.distances(points))) for term in terms))

    def __mul__(self, weight: ArrayLike) -> "GeodesicObjective":
        return Weighted(self, weight)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "GeodesicObjective":
        return Weighted(self, divisor, divides=True)

    def __add__(self, other: object) -> "GeodesicObjective":
        if is_number(other) and other == 0:  # Python's `sum` starts there.
            return self
        if not isinstance(other, GeodesicObjective):
            raise TypeError(
                f"Only a `GeodesicFit` or a `GeodesicTV` can be added to {self!r}, not "
                f"{type(other).__name__}: a manifold has no linear structure for other functions."
            )
        return Total(tuple(part for f in (self, other) for part in _parts(f)))

    __radd__ = __add__

    def __matmul__(self, other: object) -> NoReturn:
        raise TypeError(
            "No linear map acts on a manifold. To leave points out of a fit, multiply it by a mask, "
            "or pass `mask=`. `GeodesicTV` takes its differences itself."
        )

    @cached_property
    def memo(self) -> dict[str, object]:
        return {}


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class GeodesicFit(GeodesicObjective):
    """The data term on a manifold: f(x) = Σ d(xᵢ, bᵢ)ᵖ/p.

    `w * f` weighs the points, by a number or by an array with one for each, which may be zero. Add
    a `GeodesicTV`, and pass the sum to `solve`.

    Args:
        M: The manifold.
        b: The data, an array of points.
        power: p, which is 2, or 1 against outliers.
        mask: True for the points that count. At the others `b` may hold anything, NaN included.

    Raises:
        TypeError: `M` is no manifold, or `b` is complex.
        ValueError: A point that counts is off the manifold, `power` is neither 1 nor 2, or `mask`
            does not fit or is false everywhere.

    Examples:
        >>> import splitting as sp
        >>> round(sp.GeodesicFit(sp.Circle(), [3.0, 0.0], power=1)([-3.0, 0.5]), 4)
        0.7832
    """

    manifold: Manifold
    b: Array
    power: int
    mask: np.ndarray | None

    def __init__(
        self, M: Manifold, b: ArrayLike, power: int = 2, *, mask: ArrayLike | None = None
    ) -> None:
        require_manifold(M)
        if as_number(power, "power") not in (1, 2):
            raise ValueError(f"`power` is {power}, but only 1 and 2 have an explicit prox.")
        points = M.shaped(b, "b")
        known = None if mask is None else _as_mask(mask, M, shape_of(points))
        if known is not None:  # Only the known points are checked, each at its own index.
            grid, on_host = M.grid_of(points.shape), to_host(points)
            first = M.points(on_host[known][0], f"b{np.argwhere(known)[0].tolist()}")
            is_known = known.reshape(grid + (1,) * len(M.point_shape))
            points = Backend.of(points).put(np.where(is_known, on_host, first), dtype_of(points))
        points = M.points(points, "b", "Mend such points, or leave them out with `mask=`.")
        self.__attrs_init__(M, points, int(power), known)
        seal(self, "`b` of GeodesicFit", b, points)
        if known is not None:
            seal(self, "`mask` of GeodesicFit", mask, known)

    def summands(self) -> list[Summand]:
        return [Summand(self)]

    def laid(self, shape: Shape, weight: Array) -> Iterator[Term]:
        weight = weight if self.mask is None else weight * self.mask
        yield Term(self.manifold, (Anchor(to_host(self.b)),), weight, self.power)

    def __repr__(self) -> str:
        options = ", power=1" * (self.power == 1) + ", mask=…" * (self.mask is not None)
        return f"GeodesicFit({self.manifold!r}, {brief(to_host(self.b))}{options})"


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class GeodesicTV(GeodesicObjective):
    """Total variation on a manifold: Σ d(xᵢ, xⱼ) over the neighbours in a signal, image or volume.

    `w * f` weighs it. An array of weights has one for each point, for the edges that start there.

    Args:
        M: The manifold.
        isotropic: Join the distances from a point to the next along each axis as the root of their
            squares.

    Raises:
        TypeError: `M` is no manifold, or `isotropic` is not True or False.

    Examples:
        >>> import splitting as sp
        >>> round(sp.GeodesicTV(sp.Circle())([3.0, -3.0, -2.0]), 4)
        1.2832
    """

    manifold: Manifold
    isotropic: bool

    def __init__(self, M: Manifold, isotropic: bool = False) -> None:
        require_manifold(M)
        if not isinstance(isotropic, (bool, np.bool_)):
            raise TypeError(
                f"`isotropic` must be True or False, not {type(isotropic).__name__}. The shape "
                "comes from the fit, and a weight multiplies the term: `0.3 * GeodesicTV(M)`."
            )
        self.__attrs_init__(M, bool(isotropic))

    def summands(self) -> list[Summand]:
        return [Summand(self)]

    def laid(self, shape: Shape, weight: Array) -> Iterator[Term]:
        grid = self.manifold.grid_of(shape)
        edges = tuple(Edge.along(axis, shape) for axis, n in enumerate(grid) if n > 1)
        groups = [edges] if self.isotropic and edges else [(edge,) for edge in edges]
        return (Term(self.manifold, group, weight) for group in groups)

    def __repr__(self) -> str:
        return f"GeodesicTV({self.manifold!r}{', isotropic=True' * self.isotropic})"


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class Weighted(GeodesicObjective):
    """An objective times a weight, or divided by one."""

    inner: GeodesicObjective
    weight: Array

    def __init__(self, inner: GeodesicObjective, given: object, *, divides: bool = False) -> None:
        weight = (
            1 / as_positive(given, "divisor") if divides else as_data(given, "weight", real=True)
        )
        if (least := extremes(weight)[0]) < 0:
            raise ValueError(f"A weight must not be negative, but it is or has {least:g}.")
        if isinstance(inner, Weighted) and not shape_of(inner.weight):
            weight, inner = inner.weight * weight, inner.inner
        self.__attrs_init__(inner, weight)
        seal(self, "a weight", given, weight)
        for datum in self.data()[:1]:
            _per_point(weight, self.geometry, datum.shape, "A weight")

    def summands(self) -> list[Summand]:
        return [Summand(f, (*factors, self.weight)) for f, factors in self.inner.summands()]

    def __repr__(self) -> str:
        inner = f"({self.inner!r})" if isinstance(self.inner, Total) else repr(self.inner)
        return f"{brief(self.weight)}·{inner}"


@built_in
@attrs.frozen(eq=False, repr=False)
class Total(GeodesicObjective):
    """A sum of objectives on one manifold."""

    parts: tuple[GeodesicObjective, ...]

    def __attrs_post_init__(self) -> None:
        for part in self.parts:
            if not part.geometry.matches(self.parts[0].geometry):
                raise ValueError(
                    f"The terms lie on different manifolds, {self.geometry!r} and "
                    f"{part.geometry!r}. Give them all the same one."
                )
        data = self.data()
        for datum in data[1:]:
            if datum.shape != data[0].shape:
                raise ValueError(
                    f"The fits have data of the shapes {data[0].shape} and {datum.shape}. Give "
                    "them one shape, if need be with `np.broadcast_to`."
                )

    def summands(self) -> list[Summand]:
        return [summand for part in self.parts for summand in part.summands()]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def _parts(f: GeodesicObjective) -> tuple[GeodesicObjective, ...]:
    return f.parts if isinstance(f, Total) else (f,)


def _per_point(values: Array, M: Manifold, shape: Shape, name: str) -> Array:
    """Return a number as it is, and an array on the host with one entry for each point."""
    if not (own := shape_of(values)):
        return values
    grid, values = M.grid_of(shape), to_host(values)
    if own[len(grid) :] == (1,) * len(M.point_shape) and len(own) == len(shape):
        values = values.reshape(own[: len(grid)])
    if not broadcasts_to(values.shape, grid):
        raise ValueError(
            f"{name} has shape {own}, but the points form an array of shape {grid}. Give one entry "
            "for each point."
        )
    return np.broadcast_to(values, grid)


def _as_mask(mask: object, M: Manifold, shape: Shape) -> np.ndarray:
    values = _per_point(as_data(mask, "mask", real=True), M, shape, "`mask`")
    known = np.broadcast_to(values, M.grid_of(shape))
    if not np.isin(known, (0, 1)).all():
        raise ValueError(
            "`mask` must hold truth values. For weights, write `w * GeodesicFit(...)`."
        )
    if not known.any():
        raise ValueError("`mask` is false everywhere. It must be true where the data are known.")
    return np.asarray(known != 0)
