"""Distances to a convex set."""

from collections.abc import Iterable
from typing import ClassVar

import attrs

from operators.foundation.data import Sizes
from operators.functions.base import Catalogued, Function
from operators.functions.calculus.envelopes import moreau_envelope
from operators.functions.helpers.arithmetic import indicator, length
from operators.functions.helpers.projections import project_l2_ball
from operators.functions.helpers.rays import Ray
from spaces.arrays.backend import Array, Namespace, Shape
from spaces.trust import built_in


def _as_set(C: Function) -> Function:
    if not (isinstance(C, Function) and C.is_indicator and C.convex and C.has_prox):
        raise TypeError(
            f"`C` must be the indicator of a convex set with a projection, such as `Box(0, 1)`, "
            f"but it is {C!r}. A class of your own says so with `is_indicator = True`."
        )
    return C


@built_in
@attrs.frozen(eq=False, repr=False)
class Distance(Catalogued):
    """f(x) = the least ‖x − p‖₂ over the points p of a set.

    Args:
        C: The indicator of a convex set with a projection, such as `Box(0, 1)`.

    Raises:
        TypeError: `C` is no such indicator.

    Examples:
        >>> import splitting as sp
        >>> sp.Distance(sp.Box(0, 1))([4.0, -4.0])
        5.0
    """

    C: Function = attrs.field(converter=_as_set)
    full_domain: ClassVar[bool] = True

    @property
    def parts(self) -> Iterable[Function]:
        return [self.C]

    @property
    def real_only(self) -> bool:
        return self.C.real_only

    def check_shape(self, shape: Shape) -> None:
        self.C.check_shape(shape)

    def value(self, xp: Namespace, x: Array) -> float:
        return length(x - self.C.resolve(x, 1.0))

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return v - project_l2_ball(xp, v - self.C.resolve(v, 1.0), step)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return indicator(length(y) - 1, 1.0, y) + float(self.C.conjugate_value(xp, y))

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return project_l2_ball(xp, self.C.resolve_conjugate(v, step), weight)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray | None:
        ray = self.C.recession_ray(xp, d)
        return ray and Ray(d, length(d - ray.direction))

    def sizes(self, shape: Shape) -> Sizes:
        return Sizes(self.C.sizes(shape).argument, 1.0)


def SquaredDistance(C: Function) -> Function:
    """f(x) = ½ Distance(C)², a smooth penalty for leaving a set.

    Args:
        C: The indicator of a convex set with a projection, such as `Box(0, 1)`.

    Returns:
        A function whose gradient is x minus its projection on the set.

    Raises:
        TypeError: `C` is no such indicator.
    """
    return moreau_envelope(_as_set(C), 1.0)
