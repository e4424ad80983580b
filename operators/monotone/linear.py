"""Linear maps as monotone operators."""

import functools
from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.foundation.data import Datum
from operators.foundation.nesting import Composite
from operators.maps.base import LinearMap, Terms
from operators.maps.base.linear_map import MapLike
from operators.maps.base.partners import Formal
from operators.maps.blocks import BlockMap
from operators.maps.scalings import is_scaling, scaling, scaling_entries
from operators.maps.solves.eigenvalues import lowest_eigenvalue
from operators.maps.solves.systems import LinearSystem
from operators.maps.wrap import is_operator, linear
from operators.monotone.base import MonotoneOperator
from operators.pieces import Piece, map_pieces
from spaces import Space
from spaces.arrays.backend import Array, Namespace, shape_of
from spaces.arrays.inputs import as_number, is_number
from spaces.caching import cached_property
from spaces.product import Path
from spaces.trust import built_in


class HasSubdifferential(Protocol):
    """A `Function`."""

    @property
    def subdifferential(self) -> MonotoneOperator: ...


OperatorLike: TypeAlias = MonotoneOperator | HasSubdifferential | MapLike


@functools.singledispatch
def as_monotone(value: Any, name: str) -> MonotoneOperator:
    """Return an operator as it is, or the one that a function, a map or a number stands for."""
    if isinstance(value, MonotoneOperator):
        return value
    rows = [row for row in value if isinstance(row, list)] if isinstance(value, list) else []
    if any(callable(entry) for row in rows for entry in row):
        raise TypeError(f"`{name}` is a list of rows. Write `block(rows)`.")
    if callable(value) and not is_operator(value):
        raise TypeError(
            f"`{name}` is a plain callable. Wrap a resolvent or prox in `from_resolvent`, and a "
            "single-valued operator in `from_callable`."
        )
    return LinearOperator(scaling(value, name) if is_number(value) else linear(value))


def linear_monotone(op: MapLike, *, strong_monotonicity: float = 0.0) -> MonotoneOperator:
    """Declare a linear map monotone.

    The declaration is checked where that is cheap: for small matrices and for convolutions.

    Args:
        op: A square matrix or map, or a number.
        strong_monotonicity: A modulus α with ⟨op x, x⟩ ≥ α‖x‖².

    Returns:
        The map as an operator.

    Raises:
        ValueError: `op` is not square, or is found to be less monotone than declared.
    """
    modulus = as_number(strong_monotonicity, "strong_monotonicity", at_least=0)
    L = scaling(op, "op") if is_number(op) else linear(op)
    if L.domain is not None and not L.domain.matches(L.codomain):
        raise ValueError(f"`op` maps {L.domain!r} to {L.codomain!r}, but it must be square.")
    lowest, exact = lowest_eigenvalue(L.terms)
    if exact and lowest is not None and lowest < modulus * (1 - 1e-9):
        raise ValueError(
            f"`op` is not as monotone as declared: its symmetric part has the eigenvalue "
            f"{lowest:g}, below {modulus:g}."
        )
    return LinearOperator(L, modulus)


@built_in
@attrs.frozen(eq=False, repr=False)
class LinearOperator(MonotoneOperator, Composite):
    """x ↦ Mx. `declared` is the modulus of strong monotonicity that the user has stated."""

    map: LinearMap
    declared: float | None = None

    def __call__(self, x: Any) -> Any:
        return x.evaluated(self) if isinstance(x, Formal) else self.map(x)

    @property
    def inverse(self) -> MonotoneOperator:
        terms = self.map.terms
        if terms.keys() == {()} and terms[()] > 0:  # Still a number, which any resolvent absorbs.
            return LinearOperator(self.map / terms[()] ** 2)
        return super().inverse

    @cached_property
    def _lowest(self) -> float | None:
        return lowest_eigenvalue(self.map.terms)[0]

    @cached_property
    def _system(self) -> LinearSystem:
        return LinearSystem(tuple(dict.fromkeys([(), *self.map.terms])))

    def solve(self, rhs: Array, shift: float, factor: Array) -> Array:
        """Return (shift + factor·M)⁻¹ rhs."""
        terms = self.map.terms
        if self.separable:
            return rhs / (shift + factor * scaling_entries(terms, rhs))
        numbers = [shift * (not c) + factor * terms.get(c, 0.0) for c in self._system.chains]
        return self._system.solve(rhs, numbers, rhs)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self.solve(v, 1.0, xp.max(step) if shape_of(step) and not self.separable else step)

    def value(self, xp: Namespace, x: Array) -> Array:
        return self.map.apply(x)

    def linear_part(self) -> Terms:
        return self.map.terms

    def operands(self) -> Iterable[LinearMap]:
        return [self.map]

    def data(self) -> Iterable[Datum]:
        return self.map.data()

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        # A declaration must stay with its map, so such an operator is not taken apart.
        if self.declared is None or isinstance(self.map, BlockMap):
            return map_pieces(self.map, row, column)
        return [Piece(row, column, self)]

    @property
    def separable(self) -> bool:
        return all(map(is_scaling, self.map.terms))

    @property
    def space(self) -> Space | None:
        return self.map.domain

    @property
    def is_subdifferential(self) -> bool:
        return self.monotone is not None and self.map.terms == self.map.H.terms

    @property
    def monotone(self) -> Origin | None:
        if self._lowest is not None and self._lowest >= (self.declared or 0.0):
            return Origin.PROVED
        return None if self.declared is None else Origin.DECLARED

    @property
    def strong_monotonicity(self) -> float:
        return max(self._lowest or 0.0, self.declared or 0.0)

    @property
    def lipschitz_bound(self) -> Bound:
        return self.map.norm_bound()

    @property
    def cocoercivity_bound(self) -> Bound | None:
        if self.is_subdifferential:
            return self.lipschitz_bound
        modulus = self.strong_monotonicity
        return self.lipschitz_bound**2 * (1 / modulus) if modulus else None

    def __repr__(self) -> str:
        return repr(self.map)
