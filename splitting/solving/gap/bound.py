"""The gap of a run's output, or the reason why it has none."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from operators.foundation.formulas import Unavailable
from operators.functions.calculus.sums import summands
from operators.functions.helpers.arithmetic import pairing
from spaces import ArraySpace
from spaces.arrays.backend import namespace
from spaces.caching import cached_property
from spaces.distributed.layout import NeedsWholeArray
from splitting.iteration.interface import Method
from splitting.solving.gap.duals import Duals
from splitting.solving.gap.routes import Routes
from splitting.solving.gap.saddle import named_blocks, saddle_gap
from splitting.solving.gap.terms import Term, objective_terms

_ROUNDINGS = 4
# Repairs take dozens of arrays in double precision. With more entries, a finite gap is left as it is.
_LARGE = 2**20


class Bracket(NamedTuple):
    """The `value` at x, and how far below it the least value can be."""

    value: float
    gap: float

    @property
    def share(self) -> float:
        """The gap as a share of the value."""
        if self.gap in (0, math.inf):
            return self.gap
        return self.gap / abs(self.value) if self.value else math.inf


class Gap:
    """Bounds the error in value of T's outputs. It applies no map until it is asked to."""

    def __init__(self, T: Method, spaces: Sequence[ArraySpace]) -> None:
        self._T, self._spaces = T, spaces
        self._routes: Routes | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Gap, (self._T, self._spaces)  # The routes hold closures, and can be found again.

    def __call__(self, x: object, y: object) -> float | None:
        """Return the gap, or None if the functions' values are not known."""
        if self._terms is None or not self._has_doubles:
            return saddle_gap(self._T, x, y)
        try:
            return None if self._unmatched else self.bracket(x, y).gap
        except (Unavailable, NeedsWholeArray):
            return None

    @np.errstate(all="ignore")
    def bracket(self, x: object, y: object) -> Bracket:
        """Return the value, and the least gap that a route proves."""
        duals, values = self._evaluated(x, y)
        gap = math.inf if values else 0.0
        for route in self._routes_for(duals) if values and sum(values) < math.inf else ():
            if (feasible := route.restored(duals)) is None:
                continue
            parts = [_part(feasible, i, value) for i, value in enumerate(values)]
            gap = min(gap, sum(parts))
            # If the absorbers alone paid, and little, no other route can gain much.
            if route.anchor is None and 2 * sum(parts[a.index] for a in route.absorbers) < gap:
                break
        return Bracket(sum(values), gap)

    @np.errstate(all="ignore")
    def obstacle(self, x: object, y: object) -> str | None:
        """Return why outputs like these have no gap, and what would give them one; else None."""
        if self._terms is None:
            return (
                "this method does not show a convex objective. Pass a sum of convex functions, "
                "to `solve` itself or to a method such as `chambolle_pock`; `from_value` needs "
                "`convex=True`"
            )
        if not self._has_doubles:
            return "this device has no double precision to prove one in. Use NumPy's arrays"
        if self._unmatched:
            return f"the adjoint in {self._unmatched!r} is not exact. Give the map its true adjoint"
        for term in self._terms:
            if term.block is not None and any(f.is_indicator for f in summands(term.function)):
                return (
                    f"the iterates meet the constraint {term!r} only in the limit, so their value "
                    "is infinite. Replace it by a penalty such as `SquaredL2` or `Distance`"
                )
        try:
            duals, _ = self._evaluated(x, y)
            if not self._terms or any(self._routes_for(duals)):
                return None
        except (Unavailable, NeedsWholeArray) as error:
            return f"it needs the value of every term. {str(error).rstrip('.')}"
        for term, u in zip(duals.terms, duals.images, strict=True):
            if not term.knows_conjugate(u):
                box = ", or add a `Box` with finite bounds" if term.function.has_gradient else ""
                return (
                    f"the conjugate of {term.function!r} has no known value. Use a function of "
                    f"the catalogue, or a subclass with `conjugate_value`{box}"
                )
        return (
            "no term is known to limit how far x can be from a minimiser. Add a `Box` or a ball "
            "that holds one, or a norm or `SquaredL2` of x itself, of `Gradient` or of an "
            "orthogonal map"
        )

    @cached_property
    def _terms(self) -> list[Term] | None:
        return objective_terms(self._T, self._spaces)

    @property
    def _has_doubles(self) -> bool:
        return self._spaces[0].backend.widest == np.float64

    @cached_property
    def _unmatched(self) -> Term | None:
        return next((term for term in self._terms or () if term.is_unmatched), None)

    def _evaluated(self, x: object, y: object) -> tuple[Duals, list[float]]:
        """Return the run's dual vectors, and the value of each term."""
        terms, roles = self._terms or [], self._T.roles
        duals = Duals.at(terms, named_blocks(roles.primal, x), named_blocks(roles.dual, y))
        return duals, [term.value(u) for term, u in zip(terms, duals.images, strict=True)]

    def _routes_for(self, duals: Duals) -> Routes:
        if self._routes is None:
            self._routes = Routes(duals)
        return self._routes


def duality_gap(T: Method, spaces: Sequence[ArraySpace], x: object, y: object) -> float | None:
    """Return one gap, and keep none of the arrays that further ones would use."""
    if sum(space.size for space in spaces) > _LARGE:
        plain = saddle_gap(T, x, y)
        if plain is not None and plain < math.inf:
            return plain
    return Gap(T, spaces)(x, y)


def _part(duals: Duals, i: int, value: float) -> float:
    """Return gᵢ(Lᵢx) + gᵢ*(yᵢ) − ⟨yᵢ, Lᵢx⟩, plus what rounding could hide.

    These add up to the gap, because the products cancel as the pulls do.
    """
    term, y, u = duals.terms[i], duals.y[i], duals.images[i]
    xp, conjugate = namespace(u), duals.conjugate(i)
    products = abs(conjugate) + pairing(xp.abs(y), xp.abs(u))
    rounding = float(np.finfo(term.precision).eps) * abs(value) + term.rounding * products
    part = value + conjugate - pairing(y, u) + _ROUNDINGS * rounding
    return max(part, 0.0) if part < math.inf else math.inf
