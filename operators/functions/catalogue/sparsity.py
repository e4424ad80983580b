"""Penalties and constraints that make entries zero."""

import math
from typing import ClassVar

import attrs

from operators.foundation.data import Sizes
from operators.functions.base import Catalogued, Function
from operators.functions.catalogue.norms import L1, L21
from operators.functions.elementary.squares import SquaredL2
from operators.functions.helpers.arguments import axis_field, number_field
from operators.functions.helpers.arithmetic import entry_indicator, indicator
from operators.functions.helpers.projections import project_modulus
from operators.functions.helpers.rays import Ray
from spaces.arrays.backend import Array, Namespace, Shape
from spaces.arrays.inputs import as_count, as_number
from spaces.graph.primitives import squared_modulus
from spaces.trust import built_in


def ElasticNet(l1: float = 1.0, l2: float = 1.0) -> Function:
    """f(x) = l1·‖x‖₁ + l2·½‖x‖₂², real or complex.

    Args:
        l1: The weight of the norm.
        l2: The weight of the square.

    Returns:
        `l1 * L1() + l2 * SquaredL2()`.

    Raises:
        ValueError: A weight is negative.

    Examples:
        >>> import splitting as sp
        >>> sp.ElasticNet(1.0, 1.0).prox([3.0, -0.5], 1.0)
        array([1., 0.])
    """
    return as_number(l1, "l1", at_least=0) * L1() + as_number(l2, "l2", at_least=0) * SquaredL2()


@built_in
@attrs.frozen(eq=False, repr=False)
class SparseGroup(Catalogued):
    """f(x) = l1·‖x‖₁ + l21·(the sum of the 2-norms along `axis`), real or complex.

    Args:
        l1: The weight that makes entries zero.
        l21: The weight that makes whole groups zero.
        axis: The axis, or a tuple of axes, that each group fills.

    Raises:
        ValueError: A weight is negative.
    """

    l1: float = number_field("l1", 1.0, at_least=0)
    l21: float = number_field("l21", 1.0, at_least=0)
    axis: int | tuple[int, ...] = axis_field(0)
    full_domain: ClassVar[bool] = True

    @property
    def _groups(self) -> L21:
        return L21(self.axis)

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return self._groups.coupled_axes(ndim)

    def _clip_entries(self, xp: Namespace, v: Array, factor: Array) -> Array:
        return project_modulus(xp, v, factor * self.l1) if self.l1 else 0.0

    def _clip_groups(self, xp: Namespace, v: Array, factor: Array) -> Array:
        return self._groups.project_dual(xp, v, factor * self.l21) if self.l21 else xp.zeros_like(v)

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        moduli = xp.sum(xp.abs(x), axis=self.coupled_axes(x.ndim), keepdims=True)
        return self.l1 * moduli + self.l21 * self._groups.lengths(xp, x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        shrunk = v - self._clip_entries(xp, v, step)
        return shrunk - self._clip_groups(xp, shrunk, step)

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        rest = self._groups.lengths(xp, y - self._clip_entries(xp, y, 1.0))
        return entry_indicator(xp, rest - self.l21, self._groups.lengths(xp, y))

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        clipped = self._clip_entries(xp, v, weight)
        return clipped + self._clip_groups(xp, v - clipped, weight)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d, float(self.value(xp, d)))

    def sizes(self, shape: Shape) -> Sizes:
        entries = self.l1 * math.sqrt(math.prod(shape))
        return Sizes(value=entries + self.l21 * self._groups.dual_radius(shape))


@built_in
@attrs.frozen(eq=False, repr=False)
class L0(Catalogued):
    """f(x) = the number of nonzero entries. It is not convex, so no run with it is certified.

    Examples:
        >>> import splitting as sp
        >>> sp.L0().prox([3.0, -1.0], 1.0)
        array([3., 0.])
    """

    convex: ClassVar[bool] = False
    separable: ClassVar[bool] = True
    full_domain: ClassVar[bool] = True

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        return xp.sign(xp.abs(x))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return xp.where(squared_modulus(xp, v) <= 2 * step, 0.0, v)

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        return entry_indicator(xp, xp.abs(y), 0.0)


def _as_budget(k: object) -> int:
    return as_count(k, "k")


@built_in
@attrs.frozen(eq=False, repr=False)
class L0Ball(Catalogued):
    """The indicator of at most k nonzero entries. It is not convex, so it is never certified.

    Among entries of equal modulus the projection keeps the first.

    Args:
        k: The most entries that may be nonzero.

    Raises:
        ValueError: `k` is negative, or no whole number.

    Examples:
        >>> import splitting as sp
        >>> sp.L0Ball(1).prox([1.0, -3.0, 2.0])
        array([ 0., -3.,  0.])
    """

    k: int = attrs.field(converter=_as_budget)
    convex: ClassVar[bool] = False
    is_indicator: ClassVar[bool] = True

    def value(self, xp: Namespace, x: Array) -> float:
        return 0.0 if int(xp.count_nonzero(x)) <= self.k else math.inf

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        order = xp.argsort(-xp.reshape(xp.abs(v), (-1,)), stable=True)
        return xp.where(xp.reshape(xp.argsort(order), v.shape) < self.k, v, 0.0)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return indicator(xp.abs(y), 0.0, y) if self.k else 0.0
