"""What g(Mx) means if the data of g have several columns, or if M has no rows."""

import attrs
import numpy as np

from operators.foundation.changes import objects_in
from operators.foundation.data import Role
from operators.functions.base import Function
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.derived import Scaled
from operators.functions.calculus.separable import SeparableSum
from operators.functions.calculus.shifted import Shifted
from operators.functions.calculus.sums import Sum
from operators.functions.catalogue.affine import Slab
from operators.functions.elementary.indicators import Simplex
from operators.functions.elementary.squares import Constant, Zero
from operators.maps.axis import fitted, is_unfitted, on_columns
from operators.maps.base import Combination, LinearMap
from operators.maps.blocks import BlockMap, Entries
from operators.maps.empty import NoEntries
from operators.maps.scalings import Identity
from operators.maps.wrap import linear
from spaces import ArraySpace, ProductSpace, Space
from spaces.array import shape_of_space
from spaces.arrays.backend import Shape
from spaces.product import leaves
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class NoTerm(Zero):
    """Zero, which still says what shape the unknown has."""

    space: ArraySpace

    def __repr__(self) -> str:
        return "Zero()"


def shape_of_argument(f: Function) -> Shape | None:
    """Return the shape that a function's maps or data fix for its argument, if it is one array."""
    if f.space is not None:
        return shape_of_space(f.space)
    exact = (Role.MEASUREMENT, Role.COMPANION)
    return next((d.shape for d in f.data() if d.shape and d.role in exact), None)


def fitted_to_data(g: Function, L: LinearMap) -> LinearMap:
    """Return `L` with the shape that g asks of its result, where matrices leave a choice."""
    is_open = is_unfitted(L)
    if not is_open and len(shape_of_space(L.codomain) or ()) != 1:
        return L
    if (shape := shape_of_argument(g)) is None:
        return L
    if is_open:
        return fitted(L.H, shape).H
    adjoint = on_columns(L.H, shape) if len(shape) == 2 else None
    return L if adjoint is None else adjoint.H


def fitted_to_unknown(g: Function, L: LinearMap, shape: Shape | None) -> LinearMap:
    """Return `L` as it acts on each column of an unknown of `shape`, if it is made of matrices."""
    if shape is None or len(shape) != 2 or (columnwise := on_columns(L, shape)) is None:
        return L
    # A vector of data would be broadcast along the rows, unnoticed if the result is square.
    if g.space is not None or any(datum.shape for datum in g.data()):
        raise ValueError(
            f"The unknown has shape {shape}, but {g!r} has data for one column of the result of "
            f"{L!r}. Give them the shape {columnwise.codomain.shape}, as with "
            f"`np.broadcast_to(b[:, None], {columnwise.codomain.shape})`."
        )
    return columnwise


def on_one_shape(terms: tuple[Function, ...], others: tuple[Function, ...]) -> tuple[Function, ...]:
    """Return the terms of two sums; if one takes a matrix, the other may take its columns."""
    shapes = [next(filter(None, map(shape_of_argument, side)), ()) for side in (terms, others)]
    if sorted(map(len, shapes)) != [1, 2]:
        return terms + others
    return tuple(on_columns_of(term, max(shapes, key=len)) for term in terms + others)


def on_columns_of(f: Function, shape: Shape) -> Function:
    """Return the term for an unknown of `shape`, with its matrices acting on each column."""
    if isinstance(f, NoTerm) and len(shape) == 2 and f.space.shape == shape[:1]:
        return NoTerm(ArraySpace(shape))
    if not isinstance(f, Composed):
        return f
    L = fitted_to_unknown(f.outer, f.inner, shape)
    return f if L is f.inner else Composed(f.outer, L)


def no_term(domain: Space | None) -> Function:
    """Return zero as a function of the unknowns in `domain`."""
    if isinstance(domain, ProductSpace):
        return Composed(Zero(), _first_unknown(domain))
    return NoTerm(domain.euclidean) if isinstance(domain, ArraySpace) else Zero()


def needed(terms: tuple[Function, ...]) -> tuple[Function, ...]:
    """Return the terms without each `NoTerm` whose shape another term gives too."""
    if not any(isinstance(term, NoTerm) for term in terms):
        return terms
    known = {shape_of_argument(term) for term in terms if not isinstance(term, NoTerm)}
    return tuple(f for f in terms if not (isinstance(f, NoTerm) and f.space.shape in known))


def of_no_rows(g: Function, L: LinearMap) -> Function:
    """Return g(Lx) for a map into `NoEntries`."""
    return no_term(_domain_for(g, L.domain)) + _value_on_nothing(g)


def with_stand_ins(g: Function, L: LinearMap) -> tuple[Function, LinearMap]:
    """Return g and L with a row of zeros for each result of L that has no entries.

    So the dual blocks, and the steps that a user gives for them, keep their places.
    """
    if isinstance(L.codomain, NoEntries) and L.domain is not None:
        return Zero() + _value_on_nothing(g), _row_of_zeros(_domain_for(g, L.domain))
    if not isinstance(L, BlockMap) or not isinstance(g, SeparableSum) or L.domain is None:
        return g, L
    terms = list(g.terms)
    rows: Entries = {}
    for k, term in enumerate(terms):
        if isinstance(L.rows.get((k,)), NoEntries):
            terms[k], rows[(k,), ()] = Zero() + _value_on_nothing(term), _row_of_zeros(L.domain)
    return (SeparableSum(terms), BlockMap.of(L.entries | rows)) if rows else (g, L)


def _domain_for(g: Function, domain: Space | None) -> Space | None:
    """Return the domain of a matrix, with as many columns as the data of g have."""
    result, taken = shape_of_argument(g) or (), shape_of_space(domain) or ()
    return ArraySpace((*taken, result[1])) if (len(result), len(taken)) == (2, 1) else domain


def _row_of_zeros(domain: Space | None) -> LinearMap:
    if isinstance(domain, ProductSpace):
        first = _first_unknown(domain)
        return _row_of_zeros(first.codomain) @ first
    assert isinstance(domain, ArraySpace)
    return linear(np.zeros((1, domain.size)), domain=domain)


def _first_unknown(domain: ProductSpace) -> LinearMap:
    columns = dict(leaves(domain))
    path, first = next(iter(columns.items()))
    zeros = {((), j): Combination({}, space, first) for j, space in columns.items()}
    return BlockMap.of(zeros | {((), path): Identity(first)})


def _value_on_nothing(g: Function) -> float:
    """Return g at an empty array, after refusing a g that such an array does not suit."""
    for datum in g.data():
        is_spread = datum.role is Role.BROADCAST and datum.shape[:1] == (1,)
        if datum.shape and 0 not in datum.shape and not is_spread and datum.role is not Role.HINT:
            raise ValueError(
                f"{datum.name} has shape {datum.shape}, but the matrix has no rows. Select the "
                "same rows of both."
            )
    for part in objects_in(g):
        if isinstance(part, Simplex) or (isinstance(part, Slab) and not part.lo <= 0 <= part.hi):
            raise ValueError(
                f"The matrix has no rows, and a sum of no entries cannot meet {part!r}. Give it a "
                "row, or drop the term."
            )
    return _level(g)


def _level(g: Function) -> float:
    """Return the constant that has been added to g."""
    if isinstance(g, Constant):
        return g.level
    if isinstance(g, Scaled):
        return g.weight * _level(g.function)
    return sum(map(_level, g.parts)) if isinstance(g, (Sum, Shifted)) else 0.0
