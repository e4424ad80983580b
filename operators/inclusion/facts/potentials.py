"""The function that each block of an inclusion minimises, where its operators are gradients."""

from collections.abc import Collection
from typing import NamedTuple

from operators.functions.base import Function
from operators.functions.calculus.subdifferential import Subdifferential, function_of
from operators.functions.elementary.squares import Zero
from operators.inclusion.table import Inclusion, Row, linear_blocks
from operators.monotone.base import MonotoneOperator
from operators.monotone.calculus import Inverse
from spaces import ArraySpace


class Potential(NamedTuple):
    """A row of A + B as the operators `own` of its block, plus the `rest`."""

    own: list[MonotoneOperator]
    rest: Row

    @property
    def function(self) -> Function | None:
        """The φ whose subdifferential `own` is, or None."""
        terms = [f for A in self.own if (f := function_of(A)) is not None]
        if len(terms) < len(self.own):
            return None
        return sum(terms[1:], terms[0]) if terms else Zero()

    @property
    def conjugate(self) -> Function | None:
        """φ*, which for a dual block is the term of the objective."""
        if len(self.own) == 1:  # In a weighted space only the inverse knows its function.
            return function_of(self.own[0].inverse)
        function = self.function
        return function.conjugate if function is not None and function.convex else None

    @property
    def inner_product(self) -> tuple[ArraySpace | None, bool]:
        """The block's space unless that is Euclidean, and whether `own` is an inverse in it."""
        first = self.own[0] if self.own else None
        plain = first.of if isinstance(first, Inverse) else first
        return plain.inside if isinstance(plain, Subdifferential) else None, plain is not first


def potentials(inclusion: Inclusion, named: Collection[int]) -> dict[int, Potential]:
    """Return the potential of each block but those, not `named`, that only hold a gradient."""
    rows = inclusion.target_rows()
    found, holders = {}, set()
    for k, row in enumerate(rows):
        own, rest = list(filter(None, [inclusion.diagonal[k]])), {}
        for (chain, source), c in row.items():
            j, is_bare = source.column, not chain and c == 1
            held = None if j in named or source.field is not None else inclusion.diagonal[j]
            if is_bare and isinstance(source.field, MonotoneOperator) and source.at == ((k, 0),):
                own.append(source.field)
            elif is_bare and held and linear_blocks([rows[j]]) == {(0, k): {(): -1.0}}:
                own.append(held.inverse)  # Block j is ∇h of this one, as in PD3O.
                holders.add(j)
            else:
                rest[chain, source] = c
        found[k] = Potential(own, rest)
    return {k: potential for k, potential in found.items() if k not in holders}
