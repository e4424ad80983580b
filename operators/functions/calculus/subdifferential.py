"""The subdifferential, or the gradient, of a function."""

from collections.abc import Iterable
from typing import Any

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.foundation.calls import check_step
from operators.foundation.data import Datum, Sizes
from operators.foundation.nesting import Composite
from operators.functions.base import Function, subdifferential_of
from operators.functions.calculus.derived import Conjugate
from operators.functions.calculus.separable import SeparableSum
from operators.maps.base import Terms
from operators.maps.scalings import Diagonal
from operators.monotone.base import MonotoneOperator
from operators.monotone.calculus import Inverse, as_factor
from operators.monotone.linear import as_monotone
from operators.pieces import Piece
from spaces import ArraySpace
from spaces.arrays.backend import Array, Namespace, Shape, extremes, like
from spaces.product import Path, as_parts
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Subdifferential(MonotoneOperator, Composite):
    """∂f. In a space with `weights` w it is ∂f / w, so that ⟨·,·⟩ still pairs it with x.

    `uneven` weights vary where the prox needs one step, which leaves only the gradients.
    """

    of: Function
    weights: Array | None = None
    uneven: bool = False

    def __call__(self, x: Any) -> Any:
        if isinstance(self.of, SeparableSum):
            pairs = zip(self.of.terms, as_parts(x, len(self.of.terms), "x"), strict=True)
            return tuple(term.gradient(part) for term, part in pairs)
        return MonotoneOperator.__call__(self.of.gradient, x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self.of.resolve(v, step if self.weights is None else step / like(self.weights, v))

    def value(self, xp: Namespace, x: Array) -> Array:
        slope = self.of.derivative(x)
        return slope if self.weights is None else slope / like(self.weights, x)

    @property
    def inverse(self) -> MonotoneOperator:
        if self.weights is None and self.of.convex:
            return self.of.conjugate.subdifferential
        return Inverse(self)

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return self.of.coupled_axes(ndim)

    def linear_part(self) -> Terms | None:
        terms = self.of.hessian()
        if terms is None or self.weights is None:
            return terms
        scale = Diagonal.open(1 / self.weights)
        return {(scale, *chain): c for chain, c in terms.items()}

    def sizes(self, shape: Shape) -> Sizes:
        low, high = self._weight_range
        sizes = self.of.sizes(shape)
        return Sizes(sizes.argument * low**0.5, sizes.value / high**0.5)

    def operands(self) -> Iterable[Function]:
        return [self.of]

    def data(self) -> Iterable[Datum]:
        return self.of.data()

    def within(self, space: ArraySpace) -> MonotoneOperator:
        if space.weights is None:
            return self
        # The conjugate is taken in the weighted inner product too.
        if isinstance(self.of, Conjugate):
            return Inverse(self.of.function.subdifferential.within(space))
        try:
            if self.of.has_prox:
                check_step(space.weights, space.shape, self.of, "The weight of the space")
        except ValueError:
            if not self.of.has_gradient:
                raise
            return Subdifferential(self.of, space.weights, uneven=True)
        return Subdifferential(self.of, space.weights)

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
    def space(self) -> Any:
        return self.of.space

    @property
    def monotone(self) -> Origin | None:
        return self.of.origin if self.of.convex else None

    @property
    def strong_monotonicity(self) -> float:
        return self.of.strong_convexity / self._weight_range[1]

    @property
    def lipschitz_bound(self) -> Bound | None:
        bound = self.of.smoothness_bound
        return bound and bound * (1 / self._weight_range[0])

    @property
    def cocoercivity_bound(self) -> Bound | None:
        return self.lipschitz_bound if self.of.convex else None  # Baillon–Haddad.

    @property
    def has_resolvent(self) -> bool:
        return self.of.has_prox and not self.uneven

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
        return self.of is other.of and self.weights is other.weights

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
