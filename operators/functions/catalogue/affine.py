"""Indicators of sets that linear equations and inequalities describe."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, ClassVar

import attrs
from numpy.typing import ArrayLike

from operators.foundation.data import Datum, Role, Sizes, brief, norm_over
from operators.functions.base import Catalogued, Function
from operators.functions.calculus.frames import euclidean, frame_scale, remote
from operators.functions.elementary.indicators import Point
from operators.functions.helpers.arguments import data_field
from operators.functions.helpers.arithmetic import (
    common_step,
    in_precision,
    indicator,
    length,
    nonzero,
    pairing,
    slack,
)
from operators.functions.helpers.rays import Ray
from operators.maps.axis import on_columns
from operators.maps.base import LinearMap
from operators.maps.base.linear_map import MapLike
from operators.maps.empty import NoEntries, has_no_rows
from operators.maps.scalings import is_scaling, scaling_entries
from operators.maps.solves.systems import InexactSolveWarning, LinearSystem
from operators.maps.wrap import linear
from spaces import ArraySpace, Space
from spaces.arrays.backend import (
    Array,
    Namespace,
    Shape,
    largest_magnitude,
    namespace,
    operand,
    shape_of,
)
from spaces.arrays.inputs import as_data, as_number
from spaces.caching import cached_property
from spaces.graph.primitives import inner
from spaces.trust import built_in


def _as_bound(value: object) -> float:
    bound = as_data(value, "lo` or `hi", real=True, allow_infinite=True)
    if shape_of(bound):
        raise TypeError(
            "A slab's bounds are numbers. For several inequalities write `Box(lo, hi) @ A`."
        )
    return bound


@built_in
@attrs.frozen(eq=False, repr=False)
class Slab(Catalogued):
    """The indicator of lo ≤ Re⟨a, x⟩ ≤ hi. With lo = hi it is a hyperplane.

    Args:
        a: The normal, an array shaped like x.
        lo: The lower bound, one number.
        hi: The upper bound, one number.

    Raises:
        TypeError: A bound is an array. For several inequalities write `Box(lo, hi) @ A`.
        ValueError: `a` is zero, or `lo` exceeds `hi`.

    Examples:
        >>> import splitting as sp
        >>> sp.Slab([1, 1], 0, 1).prox([2.0, 2.0])
        array([0.5, 0.5])
    """

    a: Array = data_field("a")
    lo: float = attrs.field(default=-math.inf, converter=_as_bound)
    hi: float = attrs.field(default=math.inf, converter=_as_bound)
    is_indicator: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if self.lo > self.hi or self.lo == math.inf or self.hi == -math.inf:
            raise ValueError(
                "The slab is empty: `lo` exceeds `hi`. Exchange or correct the bounds."
            )
        for datum in self.data():
            datum.require_entries()
        if largest_magnitude(self.a) == 0:
            raise ValueError("`a` is zero, so it is the normal of no plane. Drop the constraint.")

    def _normal(self, xp: Namespace, x: Array) -> tuple[Array, float]:
        """Return a/‖a‖ with the shape of x, and ‖a‖. Neither is kept, as `a` may be refilled."""
        norm = norm_over(self.a, tuple(x.shape))
        return xp.zeros_like(x) + operand(self.a, x) * (1 / norm), norm

    def _excess(self, xp: Namespace, v: Array, factor: Array = 1.0) -> Array:
        """Return v minus its projection on the slab scaled by `factor`."""
        normal, norm = self._normal(xp, v)
        factor = factor / norm
        height = nearest = in_precision(inner(normal, v), v)
        if self.lo > -math.inf:
            nearest = xp.maximum(nearest, factor * self.lo)
        if self.hi < math.inf:
            nearest = xp.minimum(nearest, factor * self.hi)
        return normal * (height - nearest)

    def value(self, xp: Namespace, x: Array) -> float:
        return indicator(length(self._excess(xp, x)), length(x), x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        x = v - self._excess(xp, v)
        return x - self._excess(xp, x)  # Removes the rounding that a distant v leaves.

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return self.support_ray(xp, y).value_at(y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return self._excess(xp, v, step)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d - self.support_ray(xp, d).direction, 0.0)

    def support_ray(self, xp: Namespace, d: Array) -> Ray:
        normal, norm = self._normal(xp, d)
        height = float(inner(normal, d))
        height += float(inner(normal, d - height * normal))  # The rounding of a long sum.
        bound = self.hi if height > 0 else self.lo
        if math.isinf(bound):
            return Ray.origin(d)
        return Ray(height * normal, height * bound / norm)

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(argument=max(self.lo, -self.hi, 0.0) / norm_over(self.a, shape))

    def data(self) -> Iterable[Datum]:
        return [Datum("the normal `a`", self.a, Role.MEASUREMENT)]

    def __repr__(self) -> str:
        if self.lo == -math.inf:
            return f"HalfSpace({brief(self.a)}, {self.hi:.6g})"
        return f"Slab({brief(self.a)}, {self.lo:.6g}, {self.hi:.6g})"


def HalfSpace(a: ArrayLike, b: float = 0.0) -> Function:
    """The constraint Re⟨a, x⟩ ≤ b.

    Args:
        a: The normal, an array shaped like x.
        b: The bound, one number.

    Returns:
        `Slab(a, hi=b)`.

    Raises:
        ValueError: `a` is zero.
    """
    return Slab(a, -math.inf, as_number(b, "b"))


def _as_equations(A: MapLike) -> LinearMap:
    L = linear(A)
    if not isinstance(L.domain, ArraySpace) or not isinstance(L.codomain, ArraySpace):
        raise TypeError("`A` must map arrays of one shape to arrays. Else write `Point(b) @ A`.")
    return euclidean(L)


@built_in
@attrs.frozen(eq=False, repr=False)
class AffineSet(Catalogued):
    """The indicator of Ax = b, projected on by solving with AA*.

    `Point(b) @ A` is the same set without the solve, met only in the limit.

    Args:
        A: A matrix or a linear map on arrays.
        b: The right-hand side. With several columns, x has as many.

    Raises:
        TypeError: `A` acts on tuples, or has no shape.
        ValueError: `b` has the wrong shape, or Ax = b has no solution.

    Examples:
        >>> import splitting as sp
        >>> sp.AffineSet([[1.0, 1.0]], [2.0]).prox([3.0, 1.0])
        array([2., 0.])
    """

    A: LinearMap = attrs.field(converter=_as_equations)
    b: Array = data_field("b", 0.0)
    is_indicator: ClassVar[bool] = True

    def __new__(cls, A: Any = None, b: ArrayLike = 0.0) -> Any:
        is_empty = has_no_rows(A) or (
            isinstance(A, LinearMap) and isinstance(A.codomain, NoEntries)
        )
        return Point(b) @ A if is_empty else super().__new__(cls)

    def __attrs_post_init__(self) -> None:
        if len(shape_of(self.b)) == 2 and (adjoint := on_columns(self.A.H, self.b.shape)):
            object.__setattr__(self, "A", adjoint.H)
        self._datum.check_fits(self.A.codomain.shape, f"the result of {self.A!r}")
        b = self._right_side
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InexactSolveWarning)
            miss = length(self.A.apply(self._nearest) - b)
        if not miss <= math.sqrt(slack(b)) * length(b):
            raise ValueError(
                "Ax = b has no solution, or A is too ill-conditioned to find one. To fit it as well "
                "as possible, use `LeastSquares(A, b)`."
            )

    @property
    def _datum(self) -> Datum:
        return Datum("`b` of AffineSet", self.b, Role.MEASUREMENT)

    @property
    def _right_side(self) -> Array:
        return (
            self.b
            if shape_of(self.b)
            else self.A.probe_space(self.A.codomain, False).zeros() + self.b
        )

    @property
    def _nearest(self) -> Array:
        """The solution of least norm. It is not kept, as `b` may be refilled."""
        return self._lift(self._right_side)

    @cached_property
    def _gram(self) -> tuple[LinearSystem, list[float]]:
        terms = (self.A @ self.A.H).terms
        return LinearSystem(tuple(terms)), list(terms.values())

    def _lift(self, r: Array) -> Array:
        """Return the x of least norm with Ax = r."""
        if frame := frame_scale(self.A):
            return self.A.apply(r, adjoint=True) * (1 / frame)
        system, coefficients = self._gram
        if all(map(is_scaling, system.chains)):
            xp, terms = namespace(r), dict(zip(system.chains, coefficients, strict=True))
            squares = xp.zeros_like(xp.abs(r)) + scaling_entries(terms, r)
            return self.A.apply(r / nonzero(xp, squares), adjoint=True)
        x = self.A.apply(system.solve(r, coefficients, 0.0 * r), adjoint=True)
        if system.method == "conjugate gradients":  # On mere rounding they could break down.
            return x
        rest = r - self.A.apply(x)  # AA* squares the condition number; a second solve repairs that.
        return x + self.A.apply(system.solve(rest, coefficients, 0.0 * r), adjoint=True)

    def value(self, xp: Namespace, x: Array) -> float:
        residual = self.A.apply(x) - operand(self.b, x)
        return indicator(length(residual), self.A.norm_bound().value * length(x), x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return v - self.conjugate_formula(xp, v, 1.0, 1.0)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return self.support_ray(xp, y).value_at(y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return self._lift(self.A.apply(v) - common_step(xp, step) * operand(self.b, v))

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d - self._lift(self.A.apply(d)), 0.0)

    def support_ray(self, xp: Namespace, d: Array) -> Ray:
        direction = self._lift(self.A.apply(d))
        return Ray(direction, pairing(self._nearest, direction))

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(argument=length(self._nearest))

    def data(self) -> Iterable[Datum]:
        return remote([self._datum, *self.A.data()])

    @property
    def space(self) -> Space | None:
        return self.A.domain
