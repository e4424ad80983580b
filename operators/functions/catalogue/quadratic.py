"""Quadratic functions with an operator in them."""

import math
from collections.abc import Iterable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.bounds import Bound, Origin
from operators.foundation.data import Datum, Role, Sizes, norm_over
from operators.functions.base import Catalogued, Function
from operators.functions.calculus.frames import euclidean, rounding
from operators.functions.calculus.solves import (
    quadratic_conjugate,
    quadratic_maximiser,
    quadratic_prox,
)
from operators.functions.elementary.squares import SquaredL2
from operators.functions.helpers.arguments import data_field
from operators.functions.helpers.arithmetic import indicator, length, pairing
from operators.functions.helpers.rays import Ray
from operators.maps.axis import on_columns
from operators.maps.base import LinearMap, Terms
from operators.maps.base.linear_map import MapLike
from operators.maps.solves.eigenvalues import lowest_eigenvalue, symmetric_part
from operators.maps.wrap import linear
from spaces import ArraySpace, Space
from spaces.array import shape_of_space
from spaces.arrays.backend import Array, Namespace, Shape, operand, shape_of
from spaces.caching import cached_property
from spaces.trust import built_in


def LeastSquares(A: MapLike, b: ArrayLike = 0.0) -> Function:
    """f(x) = ½‖Ax − b‖₂². Its prox is a linear solve.

    Args:
        A: A matrix, or anything else that `linear` takes.
        b: The data, shaped like Ax. If A is a matrix and b has several columns, x has as many.

    Returns:
        `SquaredL2(b) @ A`.

    Raises:
        ValueError: `b` is not finite, or does not fit the result of `A`.

    Examples:
        >>> import splitting as sp
        >>> fit = sp.LeastSquares([[1.0, 0.0], [1.0, 1.0]], [2.0, 1.0])
        >>> sp.solve(fit + sp.NonNegative()).x.round(2)
        array([1.5, 0. ])
    """
    return SquaredL2(b) @ A


def _as_square(Q: MapLike) -> LinearMap:
    L = linear(Q)
    if not isinstance(L.domain, ArraySpace) or L.domain.shape != shape_of_space(L.codomain):
        raise ValueError(
            f"`Q` must map arrays of one shape to that shape, but it maps {L.domain!r} to "
            f"{L.codomain!r}. For ½‖Ax − b‖² use `LeastSquares(A, b)`."
        )
    return euclidean(L)


@built_in
@attrs.frozen(eq=False, repr=False)
class Quadratic(Catalogued):
    """f(x) = ½⟨x, Qx⟩ + Re⟨c, x⟩.

    Args:
        Q: A self-adjoint matrix or linear map without negative eigenvalues.
        c: A number, or an array shaped like x.

    Raises:
        ValueError: `Q` is not square, not self-adjoint or not semidefinite, or `c` does not fit.

    Examples:
        >>> import splitting as sp
        >>> sp.Quadratic([[2.0, 0.0], [0.0, 1.0]], [1.0, 0.0]).prox([4.0, 4.0], 1.0)
        array([1., 2.])
    """

    Q: LinearMap = attrs.field(converter=_as_square)
    c: Array = data_field("c", 0.0)

    def __attrs_post_init__(self) -> None:
        if len(shape_of(self.c)) == 2 and (columnwise := on_columns(self.Q, self.c.shape)):
            object.__setattr__(self, "Q", columnwise)
        Q, norm = self.Q, self.Q.norm()
        self._datum.check_fits(Q.domain.shape, "the argument of `Q`")
        probe = Q.probe_space(Q.domain, Q.returns_complex(False, adjoint=False))
        x = probe.random(np.random.default_rng(0))
        if length(Q(x) - Q.H(x)) > math.sqrt(rounding(self.Q)) * length(Q(x)):
            raise ValueError("`Q` is not self-adjoint. Pass its symmetric part, `(Q + Q.H) / 2`.")
        lowest = self._lowest
        if lowest is None:  # ‖norm·I − Q‖ exceeds `norm` by the most negative eigenvalue.
            lowest = min(0.0, 1.02 * norm - (norm - Q).norm())
        if lowest < -rounding(self.Q) * norm:
            raise ValueError(
                f"`Q` has an eigenvalue of {lowest:.3g} or less, so the function is not convex. "
                "Pass a positive semidefinite `Q`."
            )

    @property
    def _datum(self) -> Datum:
        return Datum("`c` of Quadratic", self.c, Role.MEASUREMENT)

    @cached_property
    def _lowest(self) -> float | None:
        return lowest_eigenvalue(self.Q.terms)[0]

    def value(self, xp: Namespace, x: Array) -> float:
        return pairing(self.Q.apply(x), x) / 2 + pairing(self.c, x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return quadratic_prox(self, xp, v, step)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        return self.Q.apply(x) + operand(self.c, x)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return quadratic_conjugate(self, xp, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        # Moreau's identity in this form stays closer to the range of a singular Q.
        return weight * self.gradient_formula(xp, self.formula(xp, v / step, weight / step))

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        return quadratic_maximiser(self, xp, y)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        if indicator(length(self.Q.apply(d)), self.Q.norm() * length(d), d):
            return Ray.origin(d)
        return Ray(d, pairing(self.c, d))

    def hessian(self) -> Terms:
        return symmetric_part(self.Q.terms)  # So that the solvers see that it is symmetric.

    def sizes(self, shape: Shape) -> Sizes:
        slope, norm = norm_over(self.c, shape), self.Q.norm()
        return Sizes(slope / norm if norm else 0.0, slope)

    def data(self) -> Iterable[Datum]:
        return [self._datum, *(d._replace(role=Role.REMOTE) for d in self.Q.data())]

    @property
    def space(self) -> Space | None:
        return self.Q.domain

    @property
    def origin(self) -> Origin:
        return Origin.ESTIMATED if self._lowest is None else Origin.PROVED

    @property
    def strong_convexity(self) -> float:
        return max((self._lowest or 0.0) - rounding(self.Q) * self.Q.norm(), 0.0)

    @property
    def smoothness_bound(self) -> Bound:
        return self.Q.norm_bound()

    @property
    def has_conjugate_gradient(self) -> bool:
        return self.strong_convexity > 0
