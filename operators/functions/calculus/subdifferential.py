"""The subdifferential, or the gradient, of a function."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from operators.foundation.bounds import Bound, Origin
from operators.foundation.calls import check_step
from operators.foundation.data import Datum, Sizes
from operators.foundation.formulas import Unavailable
from operators.foundation.nesting import Composite
from operators.functions.base import Function, checked_space, subdifferential_of
from operators.functions.calculus.derived import Conjugate
from operators.functions.calculus.separable import SeparableSum
from operators.functions.calculus.smoothness import smoothness_in
from operators.functions.elementary.indicators import Point
from operators.maps.base import Terms
from operators.maps.base.combination import Combination
from operators.maps.scalings import Diagonal
from operators.maps.wrap import to_euclidean
from operators.monotone.base import MonotoneOperator
from operators.monotone.calculus import Inverse, as_factor
from operators.monotone.linear import LinearOperator, as_monotone
from operators.pieces import Piece
from spaces import ArraySpace, Space
from spaces.array import gram_space
from spaces.arrays.backend import Array, Namespace, Shape, extremes, like
from spaces.caching import cached_property
from spaces.product import Path, as_parts
from spaces.trust import built_in


class NoProxInSpace(Unavailable, ValueError):
    """A function has a Euclidean prox, but none in the inner product of its block."""


def has_prox_in(f: Function, space: ArraySpace | None) -> bool:
    """Say whether the prox of `f` is explicit in the inner product of a space."""
    if space is None or space.is_euclidean or not f.has_prox:
        return f.has_prox
    if space.gram is not None:
        return isinstance(f, Point) or f.hessian() is not None
    try:
        check_step(space.weights, space.shape, f, "The weight")
    except ValueError:
        return False
    return True


@built_in
@attrs.frozen(eq=False, repr=False)
class Subdifferential(MonotoneOperator, Composite):
    """∂f. In a space `inside` with weights or a Gram matrix M it is M⁻¹∂f, which ⟨·,·⟩ pairs with x."""

    of: Function
    inside: ArraySpace | None = None

    def __call__(self, x: Any) -> Any:
        if isinstance(self.of, SeparableSum):
            pairs = zip(self.of.terms, as_parts(x, len(self.of.terms), "x"), strict=True)
            return tuple(term.gradient(part) for term, part in pairs)
        return MonotoneOperator.__call__(self.of.gradient, x)

    @property
    def weights(self) -> Array | None:
        return None if self.inside is None else self.inside.weights

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        if gram_space(self.inside) is None:
            weights = self.weights
            return self.of.resolve(v, step if weights is None else step / like(weights, v))
        if isinstance(self.of, Point):
            return self.of.resolve(v, step)
        return self._curvature.solve(v - step * self.apply(xp.zeros_like(v)), 1.0, step)

    @cached_property
    def _curvature(self) -> LinearOperator:
        return LinearOperator(Combination(self.linear_part() or {}, self.inside, self.inside))

    def value(self, xp: Namespace, x: Array) -> Array:
        slope = self.of.derivative(x)
        return slope if self.inside is None else self.inside.raised(slope)

    @property
    def inverse(self) -> MonotoneOperator:
        if self.inside is None and self.of.convex:
            return self.of.conjugate.subdifferential
        return Inverse(self)

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return self.of.coupled_axes(ndim)

    def linear_part(self) -> Terms | None:
        terms = self.of.hessian()
        if terms is None or self.inside is None:
            return terms
        if self.weights is None:
            R = to_euclidean(self.inside)
            return (R.H @ Combination(terms, None, None) @ R).terms
        scale = Diagonal.open(1 / self.weights)
        return {(scale, *chain): c for chain, c in terms.items()}

    def sizes(self, shape: Shape) -> Sizes:
        if gram_space(self.inside):
            return Sizes()
        low, high = self._weight_range
        sizes = self.of.sizes(shape)
        return Sizes(sizes.argument * low**0.5, sizes.value / high**0.5)

    def operands(self) -> Iterable[Function]:
        return [self.of]

    def data(self) -> Iterable[Datum]:
        return self.of.data()

    def within(self, space: ArraySpace) -> MonotoneOperator:
        if space.is_euclidean:
            return self
        if isinstance(self.of, Conjugate):  # That is taken in the same inner product.
            return Inverse(self.of.function.subdifferential.within(space))
        return Subdifferential(self.of, space)

    def missing_resolvent(self, where: str) -> Unavailable:
        if not self.of.has_prox:
            return Unavailable(
                f"In {where}, {self.of!r} has no explicit prox. Give each of its terms a block of "
                "its own, or move a smooth one to `forward`."
            )
        return NoProxInSpace(
            f"In {where}, {self.of!r} has no explicit prox in the inner product of "
            f"{self.inside!r}. Pass the objective to `solve`, which splits that term off, or give "
            "it a Euclidean block of its own through `linear(Identity(shape), domain=X)`."
        )

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        if not isinstance(self.of, SeparableSum):
            return [Piece(row, column, self)]
        return [
            piece
            for k, term in enumerate(self.of.terms)
            for piece in term.subdifferential.pieces((*row, k), (*column, k))
        ]

    @property
    def _weight_range(self) -> tuple[float, float]:
        return extremes(1.0 if self.weights is None else self.weights)

    @property
    def is_subdifferential(self) -> bool:
        return self.of.convex

    @property
    def space(self) -> Space | None:
        return checked_space(self.of)

    @property
    def monotone(self) -> Origin | None:
        return self.of.origin if self.of.convex else None

    @property
    def strong_monotonicity(self) -> float:
        return 0.0 if gram_space(self.inside) else self.of.strong_convexity / self._weight_range[1]

    @property
    def lipschitz_bound(self) -> Bound | None:
        if (space := gram_space(self.inside)) is not None:
            return smoothness_in(self.of, space)
        bound = self.of.smoothness_bound
        return bound and bound * (1 / self._weight_range[0])

    @property
    def cocoercivity_bound(self) -> Bound | None:
        return self.lipschitz_bound if self.of.convex else None  # Baillon–Haddad.

    @cached_property
    def has_resolvent(self) -> bool:
        return has_prox_in(self.of, self.inside)

    @property
    def has_value(self) -> bool:
        return self.of.has_gradient

    def __mul__(self, factor: float) -> MonotoneOperator:
        return attrs.evolve(self, of=as_factor(factor) * self.of)

    __rmul__ = __mul__

    def __add__(self, other: object) -> MonotoneOperator:
        term = other.of if isinstance(other, Subdifferential) else other
        if isinstance(term, Function):
            return (self.of + term).subdifferential
        return MonotoneOperator.__add__(self, other)

    __radd__ = __add__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Subdifferential):
            return False
        if self.inside is None or other.inside is None:
            return self.of is other.of and self.inside is other.inside
        return self.of is other.of and self.inside.matches(other.inside)

    def __hash__(self) -> int:
        return id(self.of)

    def __repr__(self) -> str:
        return f"{'∇' if self.has_value else '∂'}[{self.of!r}]"


subdifferential_of.define(Subdifferential)


@as_monotone.register
def _of_function(f: Function, name: str) -> MonotoneOperator:
    return f.subdifferential


def function_of(A: object) -> Function | None:
    """Return the function whose subdifferential `A` is, if it is known."""
    return A.of if isinstance(A, Subdifferential) else None


def into_domain(A: MonotoneOperator | None, x: Array, space: ArraySpace) -> Array:
    """Return x inside the constraints of A's function, beyond which a map may not be defined."""
    if A is None or (f := function_of(A)) is None or f.full_domain or not A.has_resolvent:
        return x
    return A.resolve(x, float(np.finfo(space.dtype).tiny) ** 0.4)
