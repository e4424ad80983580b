"""Inverses, multiples and sums of monotone operators."""

from collections.abc import Iterable
from typing import Any

import attrs

from operators.foundation.bounds import Bound, Origin, total
from operators.foundation.data import Datum, Sizes
from operators.foundation.formulas import Unavailable
from operators.foundation.nesting import Composite, Extent, Nested, is_deep
from operators.maps.base import Terms, accumulate
from operators.monotone.base import (
    MonotoneOperator,
    by_formula,
    inverse_of,
    operator_sum,
    scaled_operator,
)
from operators.monotone.blocks import BlockOperator
from operators.monotone.linear import LinearOperator, OperatorLike, as_monotone
from operators.pieces import Piece, applied_to_blocks
from spaces import ArraySpace, Space
from spaces.arrays.backend import Array, Namespace, Shape
from spaces.arrays.inputs import as_number, is_number
from spaces.arrays.tuples import flat, shaped_like
from spaces.caching import cached_property
from spaces.product import Path
from spaces.trust import built_in


def as_factor(factor: float) -> float:
    """Return a number by which an operator can be multiplied."""
    return as_number(factor, "the factor of a monotone operator", above=0)


@scaled_operator.define
def scale(A: MonotoneOperator, factor: Any) -> MonotoneOperator:
    """Return factor·A for a positive factor."""
    c = as_factor(factor)
    if isinstance(A, LinearOperator):
        return LinearOperator(c * A.map, A.declared and c * A.declared)
    if isinstance(A, BlockOperator):
        return BlockOperator({place: c * entry for place, entry in A.entries.items()}, A.size)
    if isinstance(A, Sum):
        return Sum(tuple(c * term for term in A.terms))
    if is_deep(A):
        while isinstance(A, Scaled):
            c, A = c * A.factor, A.of
    return A if c == 1 else Scaled(A, c)


@operator_sum.define
def add(A: MonotoneOperator, other: Any) -> MonotoneOperator:
    """Return A + other, where `other` may also be a linear map or a number."""
    if is_number(other) and other == 0:
        return A
    B = as_monotone(other, "the added operator")
    if isinstance(A, BlockOperator) and isinstance(B, BlockOperator):
        if A.size != B.size:
            raise ValueError(f"Cannot add block operators with {A.size} and {B.size} blocks.")
        both = {p: A.entries[p] + e if p in A.entries else e for p, e in B.entries.items()}
        return BlockOperator(A.entries | both, A.size)
    if isinstance(A, LinearOperator) and isinstance(B, LinearOperator):
        if A.declared is None and B.declared is None:
            return LinearOperator(A.map + B.map)
        if A.monotone is not None and B.monotone is not None:
            return LinearOperator(A.map + B.map, A.strong_monotonicity + B.strong_monotonicity)
    terms = _summands(A) + _summands(B)
    Extent(size=len(terms)).check()
    return Sum(terms)


def _summands(A: MonotoneOperator) -> tuple[MonotoneOperator, ...]:
    return A.terms if isinstance(A, Sum) else (A,)


def parallel_sum(C: OperatorLike, D: OperatorLike) -> MonotoneOperator:
    """C □ D, which is to operators what `infimal_convolution` is to functions.

    Args:
        C: A monotone operator, or a function, map or number that stands for one.
        D: Another.

    Returns:
        The operator (C⁻¹ + D⁻¹)⁻¹.

    Raises:
        TypeError: One of them is a plain callable.
    """
    return (as_monotone(C, "C").inverse + as_monotone(D, "D").inverse).inverse


@built_in
@attrs.frozen(eq=False, repr=False)
class _Derived(MonotoneOperator, Nested):
    """An operator made from one other, on the same space."""

    of: MonotoneOperator

    def operands(self) -> Iterable[MonotoneOperator]:
        return [self.of]

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return self.of.coupled_axes(ndim)

    def data(self) -> Iterable[Datum]:
        return self.of.data()

    @property
    def space(self) -> Space | None:
        return self.of.space

    @cached_property
    def monotone(self) -> Origin | None:
        return self.of.monotone

    @property
    def is_subdifferential(self) -> bool:
        return self.of.is_subdifferential

    @cached_property
    def has_resolvent(self) -> bool:
        return self.of.has_resolvent

    def missing_resolvent(self, where: str) -> Unavailable:
        return self.of.missing_resolvent(where)


@built_in
@attrs.frozen(eq=False, repr=False)
class Inverse(_Derived):
    """A⁻¹, whose resolvent follows from Moreau's identity."""

    @property
    def inverse(self) -> MonotoneOperator:
        return self.of

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        inverse = 1 / step
        return v - step * self.of.resolve(v * inverse, inverse)

    def value(self, xp: Namespace, x: Array) -> Array:
        if not isinstance(self.of, LinearOperator):
            raise Unavailable(f"{self!r} has only a resolvent, not a value.")
        return self.of.solve(x, 0.0, 1.0)

    def within(self, space: ArraySpace) -> MonotoneOperator:
        return self if space.is_euclidean else Inverse(self.of.within(space))

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        inside = list(self.of.pieces(row, column))
        places = [(piece.row[len(row) :], piece.column[len(column) :]) for piece in inside]
        if len(set(places)) < len(places) or any(r != c or not r for r, c in places):
            return [Piece(row, column, self)]
        return [piece._replace(entry=as_monotone(piece.entry, "A").inverse) for piece in inside]

    def sizes(self, shape: Shape) -> Sizes:
        return self.of.sizes(shape).swapped

    @property
    def strong_monotonicity(self) -> float:
        bound = self.of.cocoercivity_bound
        return 1 / bound.value if bound and bound.value else 0.0

    @property
    def cocoercivity_bound(self) -> Bound | None:
        modulus = self.of.strong_monotonicity
        return Bound(1 / modulus, self.of.monotone or Origin.PROVED) if modulus else None

    @property
    def has_value(self) -> bool:
        return isinstance(self.of, LinearOperator) and self.of.strong_monotonicity > 0

    def __repr__(self) -> str:
        return f"({self.of!r})⁻¹"


@built_in
@attrs.frozen(eq=False, repr=False)
class Scaled(_Derived):
    """factor·A."""

    factor: float

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self.of.resolve(v, step * self.factor)

    def value(self, xp: Namespace, x: Array) -> Array:
        return self.factor * self.of.apply(x)

    def within(self, space: ArraySpace) -> MonotoneOperator:
        return self if space.is_euclidean else Scaled(self.of.within(space), self.factor)

    def sizes(self, shape: Shape) -> Sizes:
        return self.of.sizes(shape).scaled(self.factor)

    @property
    def strong_monotonicity(self) -> float:
        return self.factor * self.of.strong_monotonicity

    @property
    def lipschitz_bound(self) -> Bound | None:
        bound = self.of.lipschitz_bound
        return bound and bound * self.factor

    @property
    def cocoercivity_bound(self) -> Bound | None:
        bound = self.of.cocoercivity_bound
        return bound and bound * self.factor

    @property
    def has_value(self) -> bool:
        return self.of.has_value

    def __repr__(self) -> str:
        return f"{self.factor:.6g} * {self.of!r}"


@built_in
@attrs.frozen(eq=False, repr=False)
class Sum(MonotoneOperator, Composite):
    """A₁ + … + Aₙ. It has a resolvent if all terms but one only scale and shift."""

    terms: tuple[MonotoneOperator, ...]

    def __call__(self, x: Any) -> Any:
        return applied_to_blocks(self, x)

    def operands(self) -> Iterable[MonotoneOperator]:
        return self.terms

    @cached_property
    def _split(self) -> tuple[list[MonotoneOperator], list[MonotoneOperator]]:
        """The terms that only scale and shift, and the others."""
        simple: list[MonotoneOperator] = []
        others: list[MonotoneOperator] = []
        for term in self.terms:
            part = term.linear_part()
            (simple if part is not None and set(part) <= {()} else others).append(term)
        return simple, others

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        if not self.has_resolvent:
            raise Unavailable(f"The sum {self!r} has no explicit resolvent.")
        simple, others = self._split
        shrink = 1 / (1 + step * sum((term.linear_part() or {}).get((), 0.0) for term in simple))
        zero = shaped_like(v, map(xp.zeros_like, flat(v)))
        v = (v - step * sum((term.apply(zero) for term in simple), 0.0)) * shrink
        return others[0].resolve(v, step * shrink) if others else v

    def value(self, xp: Namespace, x: Array) -> Array:
        first, *rest = (term.apply(x) for term in self.terms)
        return sum(rest, first)

    def linear_part(self) -> Terms | None:
        result: Terms = {}
        for term in self.terms:
            if (part := term.linear_part()) is None:
                return None
            for chain, c in part.items():
                accumulate(result, chain, c)
        return result

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return tuple(sorted({axis for term in self.terms for axis in term.coupled_axes(ndim)}))

    def data(self) -> Iterable[Datum]:
        return [datum for term in self.terms for datum in term.data()]

    def within(self, space: ArraySpace) -> MonotoneOperator:
        return self if space.is_euclidean else Sum(tuple(t.within(space) for t in self.terms))

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return [piece for term in self.terms for piece in term.pieces(row, column)]

    @property
    def space(self) -> Space | None:
        return next((space for term in self.terms if (space := term.space) is not None), None)

    @cached_property
    def monotone(self) -> Origin | None:
        origins = [term.monotone for term in self.terms]
        # The sum is maximal if all terms but one are defined everywhere.
        if None in origins or sum(not term.has_value for term in self.terms) > 1:
            return None
        return max(origin or Origin.PROVED for origin in origins)

    @property
    def strong_monotonicity(self) -> float:
        return sum(term.strong_monotonicity for term in self.terms)

    @property
    def lipschitz_bound(self) -> Bound | None:
        return total(term.lipschitz_bound for term in self.terms)

    @property
    def cocoercivity_bound(self) -> Bound | None:
        return total(term.cocoercivity_bound for term in self.terms)

    @cached_property
    def has_resolvent(self) -> bool:
        others = self._split[1]
        return len(others) <= 1 and all(term.has_resolvent for term in others)

    @property
    def has_value(self) -> bool:
        return all(term.has_value for term in self.terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@built_in
class _ByFormula(Scaled):
    """An operator whose own `resolvent` is not asked."""


inverse_of.define(Inverse)
by_formula.define(lambda A: _ByFormula(A, 1.0))


def own_resolvent(A: MonotoneOperator | None) -> tuple[MonotoneOperator, float] | None:
    """Return B and c, if A = c·B for a B that overrides `resolvent`."""
    factor = 1.0
    while isinstance(A, Scaled) and not isinstance(A, _ByFormula):
        factor *= A.factor
        A = A.of
    return (A, factor) if A is not None and A.has_own_resolvent else None
