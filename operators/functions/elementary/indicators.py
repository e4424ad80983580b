"""Indicators of simple convex sets: 0 inside, inf outside. The prox is the projection."""

import math
from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.data import Datum, Role, Sizes, brief, norm_over
from operators.functions.base import Catalogued, Function
from operators.functions.helpers.arguments import data_field
from operators.functions.helpers.arithmetic import (
    entry_indicator,
    entry_pairing,
    indicator,
    pairing,
)
from operators.functions.helpers.projections import project_simplex
from operators.functions.helpers.rays import Ray
from operators.maps.base import Terms
from operators.maps.catalogue.differences import as_axes
from spaces.arrays.backend import (
    Array,
    Backend,
    Namespace,
    Shape,
    extremes,
    namespace,
    operand,
    shape_of,
)
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Box(Catalogued):
    """The indicator of lo ≤ x ≤ hi.

    Args:
        lo: The lower bound, a number or an array. It may be `-inf`.
        hi: The upper bound, which may be `inf`.

    Raises:
        TypeError: A bound is None or complex.
        ValueError: `lo` exceeds `hi` somewhere, or their shapes disagree.

    Examples:
        >>> import splitting as sp
        >>> sp.Box(0, 1).prox([-2.0, 0.5, 3.0])
        array([0. , 0.5, 1. ])
    """

    lo: Array = data_field("lo", -math.inf, real=True, allow_infinite=True)
    hi: Array = data_field("hi", math.inf, real=True, allow_infinite=True)
    separable: ClassVar[bool] = True
    real_only: ClassVar[bool] = True
    is_indicator: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if shape_of(self.lo):
            Datum("`hi`", self.hi, Role.COMPANION).check_fits(shape_of(self.lo), "`lo`")
        crossed = self.lo > self.hi
        crossed = namespace(crossed).any(crossed) if shape_of(crossed) else crossed
        if crossed or extremes(self.lo)[1] == math.inf or extremes(self.hi)[0] == -math.inf:
            raise ValueError("The box is empty: `lo` exceeds `hi`. Exchange or correct the bounds.")

    def _clip(self, xp: Namespace, v: Array, factor: Array = 1.0) -> Array:
        if shape_of(self.lo) or self.lo > -math.inf:
            v = xp.maximum(v, factor * operand(self.lo, v))
        if shape_of(self.hi) or self.hi < math.inf:
            v = xp.minimum(v, factor * operand(self.hi, v))
        return v

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        nearest = self._clip(xp, x)
        return entry_indicator(xp, xp.abs(x - nearest), xp.abs(nearest))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self._clip(xp, v)

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        zero = xp.zeros_like(y)
        below = xp.where(y < 0, zero + operand(self.lo, y), zero)
        return y * xp.where(y > 0, zero + operand(self.hi, y), below)

    def _is_open(self, xp: Namespace, d: Array) -> Array:
        """Say for each entry whether the box has no bound on the side that d points to."""
        lo, hi = (xp.zeros_like(d) + operand(bound, d) for bound in (self.lo, self.hi))
        return xp.isinf(xp.where(d > 0, hi, lo))

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(xp.where(self._is_open(xp, d), d, 0.0), 0.0)

    def support_ray(self, xp: Namespace, d: Array) -> Ray:
        direction = xp.where(self._is_open(xp, d), 0.0, d)
        return Ray(direction, float(self.conjugate_value(xp, direction)))

    @property
    def supercoercive(self) -> bool:
        return math.isfinite(extremes(self.lo)[0]) and math.isfinite(extremes(self.hi)[1])

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return v - self._clip(xp, v, step)

    def sizes(self, shape: Shape) -> Sizes:
        # Only the distance from the origin is safe to use: a far bound says nothing about x.
        bound = self.lo if shape_of(self.lo) else self.hi
        origin = Backend.of(bound).zeros(shape_of(bound), Backend.of(bound).widest)
        nearest = self._clip(namespace(origin), origin)
        return Sizes(argument=norm_over(nearest if shape_of(nearest) else float(nearest), shape))

    def data(self) -> Iterable[Datum]:
        return [
            Datum("`lo` of Box", self.lo, Role.COMPANION),
            Datum("`hi` of Box", self.hi, Role.COMPANION),
        ]

    def __repr__(self) -> str:
        return f"Box({brief(self.lo)}, {brief(self.hi)})"


def NonNegative() -> Function:
    """The constraint x ≥ 0.

    Returns:
        `Box(0, inf)`.
    """
    return Box(0.0, math.inf)


@built_in
@attrs.frozen(eq=False, repr=False)
class Point(Catalogued):
    """The indicator of x = b. `Point(b) @ L` is the constraint Lx = b.

    Args:
        b: A number, or an array shaped like x.

    Raises:
        ValueError: `b` is not finite.
    """

    b: Array = data_field("b", 0.0)
    separable: ClassVar[bool] = True
    is_indicator: ClassVar[bool] = True
    supercoercive: ClassVar[bool] = True

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        b = operand(self.b, x)
        return entry_indicator(xp, xp.abs(x - b), abs(b))

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return entry_pairing(xp, self.b, y)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self.conjugate_gradient_formula(xp, v)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return pairing(self.b, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return v - step * operand(self.b, v)

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return xp.zeros_like(y) + operand(self.b, y)

    def conjugate_hessian(self) -> Terms:
        return {}

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(argument=norm_over(self.b, shape))

    def data(self) -> Iterable[Datum]:
        return [Datum("`b` of Point", self.b, Role.MEASUREMENT)]


@built_in
@attrs.frozen(eq=False, repr=False)
class Simplex(Catalogued):
    """The indicator of x ≥ 0 with Σx = 1.

    Args:
        axis: The axis along which each vector sums to 1. By default all entries together do.

    Raises:
        TypeError: `axis` names several axes.
        ValueError: On first use, if x has no such axis.

    Examples:
        >>> import splitting as sp
        >>> sp.Simplex().prox([1.0, 0.5, -1.0])
        array([0.75, 0.25, 0.  ])
    """

    axis: int | None = None
    supercoercive: ClassVar[bool] = True
    real_only: ClassVar[bool] = True
    is_indicator: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if isinstance(self.axis, (tuple, list)):
            raise TypeError(f"`axis` of Simplex is {self.axis}. Pass one axis, or None for all.")

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return as_axes(self.axis, ndim, "axis")

    def value(self, xp: Namespace, x: Array) -> float:
        sums = xp.sum(x, axis=self.coupled_axes(x.ndim))
        return indicator(-x, 1.0, x) + indicator(xp.abs(sums - 1), 1.0, x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return project_simplex(xp, v, 1.0, self.axis)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return xp.sum(xp.max(y, axis=self.coupled_axes(y.ndim)))

    def sizes(self, shape: Shape) -> Sizes:
        length = math.prod(shape[axis] for axis in self.coupled_axes(len(shape)))
        return Sizes(argument=norm_over(1 / length, shape))
