"""Norms. Each is given by the projection on a ball of its dual norm, from which the rest follows."""

import abc
import math
from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.data import Datum, Role, Sizes, norm_over
from operators.functions.base import Catalogued
from operators.functions.helpers.arguments import axis_field, data_field
from operators.functions.helpers.arithmetic import (
    entry_indicator,
    entry_pairing,
    indicator,
    pairing,
)
from operators.functions.helpers.projections import (
    project_l1_ball,
    project_l2_ball,
    project_modulus,
)
from operators.functions.helpers.rays import Ray
from operators.maps.catalogue.differences import as_axes
from spaces.arrays.backend import Array, Namespace, Shape, operand
from spaces.graph.primitives import inner, squared_modulus
from spaces.trust import built_in


@built_in
class Norm(Catalogued):
    """f(x) = ‖x − shift‖ for some norm."""

    full_domain: ClassVar[bool] = True

    @abc.abstractmethod
    def norm(self, xp: Namespace, x: Array) -> float:
        """Return ‖x‖."""

    @abc.abstractmethod
    def dual_norm(self, xp: Namespace, y: Array) -> float:
        """Return the dual norm of y."""

    @abc.abstractmethod
    def project_dual(self, xp: Namespace, v: Array, radius: Array) -> Array:
        """Return the projection of v on the dual norm's ball of this radius."""

    def dual_radius(self, shape: Shape) -> float:
        """Return the largest 2-norm in the dual unit ball."""
        return 1.0

    @property
    def shift(self) -> Array:
        """The point at which the function is zero."""
        return getattr(self, "b", 0.0)

    def value(self, xp: Namespace, x: Array) -> float:
        return self.norm(xp, x - operand(self.shift, x))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        shift = operand(self.shift, v)
        r = v - shift
        # Inside the ball the bracket is exactly zero, so small entries land exactly on the shift.
        return shift + (r - self.project_dual(xp, r, step))

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return indicator(float(self.dual_norm(xp, y)) - 1, 1.0, y) + pairing(self.shift, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return self.project_dual(xp, v - step * operand(self.shift, v), weight)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d, float(self.norm(xp, d)))

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(norm_over(self.shift, shape), self.dual_radius(shape))

    def data(self) -> Iterable[Datum]:
        return [Datum(f"`b` of {type(self).__name__}", self.shift, Role.MEASUREMENT)]


class LocalNorm(Norm):
    """A norm that adds up the lengths of entries or of small groups."""

    @abc.abstractmethod
    def lengths(self, xp: Namespace, x: Array) -> Array:
        """Return the length of each entry or group."""

    def norm(self, xp: Namespace, x: Array) -> float:
        return xp.sum(self.lengths(xp, x))

    def dual_norm(self, xp: Namespace, y: Array) -> float:
        return xp.max(self.lengths(xp, y))

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return self.lengths(xp, x - operand(self.shift, x))

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        bound = entry_indicator(xp, self.lengths(xp, y) - 1, 1.0)
        return bound + entry_pairing(xp, self.shift, y) if self.separable else bound


@built_in
@attrs.frozen(eq=False, repr=False)
class L1(LocalNorm):
    """f(x) = ‖x − b‖₁, real or complex.

    Args:
        b: A number, or an array shaped like x.

    Raises:
        ValueError: `b` is not finite.

    Examples:
        >>> import splitting as sp
        >>> sp.L1().prox([3.0, -0.5], 1.0)
        array([2., 0.])
    """

    b: Array = data_field("b", 0.0)
    separable: ClassVar[bool] = True

    def lengths(self, xp: Namespace, x: Array) -> Array:
        return xp.abs(x)

    def project_dual(self, xp: Namespace, v: Array, radius: Array) -> Array:
        return project_modulus(xp, v, radius)

    def dual_radius(self, shape: Shape) -> float:
        return math.sqrt(math.prod(shape))


@built_in
@attrs.frozen(eq=False, repr=False)
class L2(Norm):
    """f(x) = ‖x − b‖₂, over all entries.

    Args:
        b: A number, or an array shaped like x.

    Raises:
        ValueError: `b` is not finite.
    """

    b: Array = data_field("b", 0.0)

    def norm(self, xp: Namespace, x: Array) -> float:
        return xp.sqrt(inner(x, x))

    def dual_norm(self, xp: Namespace, y: Array) -> float:
        return self.norm(xp, y)

    def project_dual(self, xp: Namespace, v: Array, radius: Array) -> Array:
        return project_l2_ball(xp, v, radius)


@built_in
@attrs.frozen(eq=False, repr=False)
class LInf(Norm):
    """f(x) = ‖x − b‖∞, the largest modulus of an entry.

    Args:
        b: A number, or an array shaped like x.

    Raises:
        ValueError: `b` is not finite.
    """

    b: Array = data_field("b", 0.0)

    def norm(self, xp: Namespace, x: Array) -> float:
        return xp.max(xp.abs(x))

    def dual_norm(self, xp: Namespace, y: Array) -> float:
        return xp.sum(xp.abs(y))

    def project_dual(self, xp: Namespace, v: Array, radius: Array) -> Array:
        return project_l1_ball(xp, v, radius)


@built_in
@attrs.frozen(eq=False, repr=False)
class L21(LocalNorm):
    """f(x) = the sum of the 2-norms of the vectors along an axis.

    `L21() @ Gradient(shape)` is the isotropic total variation.

    Args:
        axis: The axis, or a tuple of axes, that each vector fills.

    Raises:
        TypeError: `axis` is no integer or tuple of them.

    Examples:
        >>> import splitting as sp
        >>> sp.L21().prox([[0, 3], [0, 4]], 1.0)
        array([[0. , 2.4],
               [0. , 3.2]])
    """

    axis: int | tuple[int, ...] = axis_field(0)

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return as_axes(self.axis, ndim, "axis")

    def lengths(self, xp: Namespace, x: Array) -> Array:
        axes = self.coupled_axes(x.ndim)
        return xp.sqrt(xp.sum(squared_modulus(xp, x), axis=axes, keepdims=True))

    def project_dual(self, xp: Namespace, v: Array, radius: Array) -> Array:
        return v * (radius / xp.maximum(self.lengths(xp, v), radius))

    def dual_radius(self, shape: Shape) -> float:
        axes = self.coupled_axes(len(shape))
        return math.sqrt(math.prod(n for axis, n in enumerate(shape) if axis not in axes))
