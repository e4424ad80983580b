"""Functions whose gradient is affine."""

from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.data import Datum, Role, Sizes, norm_over
from operators.functions.base import Catalogued
from operators.functions.helpers.arguments import data_field
from operators.functions.helpers.arithmetic import (
    entry_indicator,
    entry_pairing,
    indicator,
    pairing,
)
from operators.functions.helpers.rays import Ray
from operators.maps.base import Terms
from spaces.arrays.backend import Array, Namespace, Shape, operand
from spaces.graph.primitives import inner, squared_modulus
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class SquaredL2(Catalogued):
    """f(x) = ½‖x − b‖₂², real or complex.

    Args:
        b: A number, or an array shaped like x.

    Raises:
        ValueError: `b` is not finite.

    Examples:
        >>> import splitting as sp
        >>> sp.SquaredL2([1, 2]).prox([3, 0], 1.0)
        array([2., 1.])
    """

    b: Array = data_field("b", 0.0)
    separable: ClassVar[bool] = True
    strong_convexity: ClassVar[float] = 1.0
    smoothness: ClassVar[float] = 1.0

    def value(self, xp: Namespace, x: Array) -> float:
        r = x - operand(self.b, x)
        return inner(r, r) / 2

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return squared_modulus(xp, x - operand(self.b, x)) / 2

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return squared_modulus(xp, y) / 2 + entry_pairing(xp, self.b, y)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return (v + step * operand(self.b, v)) * (1 / (1 + step))

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return x - operand(self.b, x)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return float(inner(y, y)) / 2 + pairing(self.b, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return (v - step * operand(self.b, v)) * (weight / (weight + step))

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return y + operand(self.b, y)

    def hessian(self) -> Terms:
        return {(): 1.0}

    def sizes(self, shape: Shape) -> Sizes:
        size = norm_over(self.b, shape)
        return Sizes(size, size)

    def data(self) -> Iterable[Datum]:
        return [Datum("`b` of SquaredL2", self.b, Role.MEASUREMENT)]


@built_in
@attrs.frozen(eq=False, repr=False)
class Linear(Catalogued):
    """f(x) = Re⟨c, x⟩.

    Args:
        c: A number, or an array shaped like x.

    Raises:
        ValueError: `c` is not finite.
    """

    c: Array = data_field("c")
    separable: ClassVar[bool] = True
    smoothness: ClassVar[float] = 0.0

    def value(self, xp: Namespace, x: Array) -> float:
        return pairing(self.c, x)

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return entry_pairing(xp, self.c, x)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d, pairing(self.c, d))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return v - step * operand(self.c, v)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return xp.zeros_like(x) + operand(self.c, x)

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        c = operand(self.c, y)
        return entry_indicator(xp, xp.abs(y - c), abs(c))

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return weight * self.gradient_formula(xp, v)

    def hessian(self) -> Terms:
        return {}

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(value=norm_over(self.c, shape))

    def data(self) -> Iterable[Datum]:
        return [Datum("`c` of Linear", self.c, Role.MEASUREMENT)]


@built_in
class _Flat(Catalogued):
    """A function that has the same value everywhere."""

    takes_any_vector: ClassVar[bool] = True
    separable: ClassVar[bool] = True
    smoothness: ClassVar[float] = 0.0

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return v

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return xp.zeros_like(x)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return indicator(xp.abs(y), 0.0, y) - float(self.value(xp, y))

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return xp.zeros_like(v)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d, 0.0)

    def hessian(self) -> Terms:
        return {}


@built_in
@attrs.frozen(eq=False, repr=False)
class Zero(_Flat):
    """f(x) = 0."""

    is_indicator: ClassVar[bool] = True

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return xp.zeros_like(xp.abs(x))

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return entry_indicator(xp, xp.abs(y), 0.0)


@built_in
@attrs.frozen(eq=False, repr=False)
class Constant(_Flat):
    """f(x) = level: what adding a number to a function adds."""

    level: float

    def value(self, xp: Namespace, x: Array) -> float:
        return self.level

    def __repr__(self) -> str:
        return f"{self.level:.6g}"
