"""A function of a tuple that is a sum of functions of its entries."""

from collections.abc import Iterable
from typing import Any

import attrs

from operators.foundation.bounds import Bound
from operators.foundation.nesting import Nested
from operators.functions.base import Function
from spaces.arrays.backend import Array, Namespace
from spaces.arrays.inputs import BlocksLike
from spaces.product import as_parts
from spaces.trust import built_in


def _as_terms(functions: Iterable[Function]) -> tuple[Function, ...]:
    terms = tuple(functions)
    if not terms or not all(isinstance(term, Function) for term in terms):
        raise TypeError("SeparableSum takes a list with one function for each block.")
    return terms


@built_in
@attrs.frozen(eq=False, repr=False)
class SeparableSum(Function, Nested):
    """f(x₁, …, xₙ) = f₁(x₁) + … + fₙ(xₙ). Its argument is a tuple, and so may its step be.

    Args:
        terms: One function for each block.

    Raises:
        TypeError: `terms` is empty, or holds something else.
    """

    terms: tuple[Function, ...] = attrs.field(converter=_as_terms)

    def _pairs(self, x: object, name: str = "x") -> Iterable[tuple[Function, Any]]:
        return zip(self.terms, as_parts(x, len(self.terms), name), strict=True)

    def __call__(self, x: Any) -> float:
        return sum(term(part) for term, part in self._pairs(x))

    def prox(self, v: BlocksLike, step: BlocksLike = 1.0) -> tuple[Array, ...]:
        count = len(self.terms)
        steps = as_parts(step if isinstance(step, tuple) else [step] * count, count, "step")
        return tuple(
            f.prox(part, t) for (f, part), t in zip(self._pairs(v, "v"), steps, strict=True)
        )

    def value(self, xp: Namespace, x: object) -> float:
        return sum(float(term.value(xp, part)) for term, part in self._pairs(x))

    def derivative(self, x: object) -> tuple[Array, ...]:
        return tuple(term.derivative(part) for term, part in self._pairs(x))

    @property
    def conjugate(self) -> Function:
        if "conjugate" not in self.memo:
            self.memo["conjugate"] = SeparableSum([term.conjugate for term in self.terms])
        return self.memo["conjugate"]

    def operands(self) -> Iterable[Function]:
        return self.terms

    @property
    def parts(self) -> Iterable[Function]:
        return self.terms

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    @property
    def is_indicator(self) -> bool:
        return all(term.is_indicator for term in self.terms)

    @property
    def strong_convexity(self) -> float:
        return min(term.strong_convexity for term in self.terms)

    @property
    def smoothness_bound(self) -> Bound | None:
        bounds = [bound for term in self.terms if (bound := term.smoothness_bound)]
        if len(bounds) < len(self.terms):
            return None
        return Bound(max(map(float, bounds)), max(bound.origin for bound in bounds))

    @property
    def has_prox(self) -> bool:
        return all(term.has_prox for term in self.terms)

    @property
    def has_conjugate_prox(self) -> bool:
        return all(term.has_conjugate_prox for term in self.terms)

    @property
    def has_gradient(self) -> bool:
        return all(term.has_gradient for term in self.terms)

    def __repr__(self) -> str:
        more = f", and {len(self.terms) - 6} more" if len(self.terms) > 6 else ""
        return f"SeparableSum([{', '.join(map(repr, self.terms[:6]))}{more}])"
