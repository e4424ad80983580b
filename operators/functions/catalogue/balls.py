"""Indicators of the balls of norms."""

import math
from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.data import Datum, Role, Sizes, norm_over
from operators.functions.base import Catalogued
from operators.functions.catalogue.norms import L1, L2, LInf, Norm
from operators.functions.catalogue.spectral import NuclearNorm, map_singular_values
from operators.functions.helpers.arguments import data_field, number_field
from operators.functions.helpers.arithmetic import (
    entry_indicator,
    entry_pairing,
    indicator,
    pairing,
)
from operators.functions.helpers.projections import project_l1_ball
from spaces.arrays.backend import Array, Namespace, Shape, operand
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Ball(Catalogued):
    """The indicator of ‖x − center‖ ≤ radius, in the norm whose dual is `dual`."""

    radius: float = number_field("radius", 1.0, at_least=0)
    center: Array = data_field("center", 0.0)
    dual: ClassVar[Norm]
    is_indicator: ClassVar[bool] = True
    supercoercive: ClassVar[bool] = True

    def norm(self, xp: Namespace, x: Array) -> float:
        """Return ‖x‖."""
        return self.dual.dual_norm(xp, x)

    def dual_norm(self, xp: Namespace, y: Array) -> float:
        """Return the dual norm of y."""
        return self.dual.norm(xp, y)

    def project(self, xp: Namespace, v: Array, radius: Array) -> Array:
        """Return the projection on the ball of a positive radius around the origin."""
        return self.dual.project_dual(xp, v, radius)

    def _clip(self, xp: Namespace, v: Array, factor: Array) -> Array:
        return self.project(xp, v, factor * self.radius) if self.radius else xp.zeros_like(v)

    def value(self, xp: Namespace, x: Array) -> float:
        distance = float(self.norm(xp, x - operand(self.center, x)))
        return indicator(distance - self.radius, self.radius + float(self.norm(xp, x)), x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        center = operand(self.center, v)
        return center + self._clip(xp, v - center, 1.0)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return self.radius * float(self.dual_norm(xp, y)) + pairing(self.center, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        r = v - step * operand(self.center, v)
        return r - self._clip(xp, r, step)

    def sizes(self, shape: Shape) -> Sizes:
        # As for a box, only the distance from the origin says how large x is.
        reach = self.radius * self.dual.dual_radius(shape)
        return Sizes(argument=max(norm_over(self.center, shape) - reach, 0.0))

    def data(self) -> Iterable[Datum]:
        return [Datum(f"`center` of {type(self).__name__}", self.center, Role.MEASUREMENT)]


@built_in
@attrs.frozen(eq=False, repr=False)
class L1Ball(Ball):
    """The indicator of ‖x − center‖₁ ≤ radius, over all entries, real or complex.

    Args:
        radius: One number.
        center: A number, or an array shaped like x.

    Raises:
        ValueError: `radius` is negative.
    """

    dual: ClassVar[Norm] = LInf()


@built_in
@attrs.frozen(eq=False, repr=False)
class L2Ball(Ball):
    """The indicator of ‖x − center‖₂ ≤ radius, over all entries, real or complex.

    Args:
        radius: One number.
        center: A number, or an array shaped like x.

    Raises:
        ValueError: `radius` is negative.

    Examples:
        >>> import splitting as sp
        >>> sp.L2Ball(2.0).prox([3.0, 4.0])
        array([1.2, 1.6])
    """

    dual: ClassVar[Norm] = L2()


@built_in
@attrs.frozen(eq=False, repr=False)
class LInfBall(Ball):
    """The indicator of |x − center| ≤ radius in every entry, real or complex.

    Args:
        radius: One number.
        center: A number, or an array shaped like x.

    Raises:
        ValueError: `radius` is negative.
    """

    dual: ClassVar[Norm] = L1()
    separable: ClassVar[bool] = True

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        distance = xp.abs(x - operand(self.center, x))
        return entry_indicator(xp, distance - self.radius, self.radius + xp.abs(x))

    def value(self, xp: Namespace, x: Array) -> float:
        return xp.sum(self.entry_values(xp, x))

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return self.radius * xp.abs(y) + entry_pairing(xp, self.center, y)


@built_in
@attrs.frozen(eq=False, repr=False)
class NuclearBall(Ball):
    """The indicator of Σ singular values of (X − center) ≤ radius, real or complex.

    Args:
        radius: One number.
        center: A number, or an array shaped like x.

    Raises:
        ValueError: `radius` is negative.
    """

    dual: ClassVar[Norm] = L2()  # For `sizes`: the Frobenius ball is the smallest around it.

    def check_shape(self, shape: Shape) -> None:
        NuclearNorm().check_shape(shape)

    def norm(self, xp: Namespace, x: Array) -> float:
        return NuclearNorm().norm(xp, x)

    def dual_norm(self, xp: Namespace, y: Array) -> float:
        return NuclearNorm().dual_norm(xp, y)

    def value(self, xp: Namespace, x: Array) -> float:
        # Each singular value that should be zero brings its own rounding.
        scale = (self.radius + float(L2().norm(xp, x))) * math.sqrt(min(x.shape[-2:]))
        return indicator(float(self.norm(xp, x - operand(self.center, x))) - self.radius, scale, x)

    def project(self, xp: Namespace, v: Array, radius: Array) -> Array:
        return map_singular_values(xp, v, lambda s: project_l1_ball(xp, s, radius))
