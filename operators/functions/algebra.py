"""What `*`, `+`, `@` and `shifted` build."""

from typing import Any

import attrs

from operators.foundation.changes import derived_from, made_from, seals_in
from operators.foundation.nesting import Extent, is_deep
from operators.functions.base import (
    Function,
    composed_function,
    function_difference,
    function_sum,
    scaled_function,
    shifted_function,
)
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.derived import Scaled
from operators.functions.calculus.separable import SeparableSum
from operators.functions.calculus.shifted import Shifted
from operators.functions.calculus.sums import Sum, summands
from operators.functions.calculus.weighted import weigh
from operators.functions.elementary.squares import Constant, Linear, Zero
from operators.functions.matrix_terms import (
    NoTerm,
    fitted_to_data,
    needed,
    no_term,
    of_no_rows,
    on_columns_of,
    on_one_shape,
    with_stand_ins,
)
from operators.functions.mistakes import (
    how_to_make_function,
    warn_of_lost_groups,
    warn_of_lost_shift,
)
from operators.maps.base.linear_map import MapLike
from operators.maps.base.partners import ComposesItself
from operators.maps.empty import NoEntries
from operators.maps.wrap import is_operator, linear, to_euclidean
from spaces import ArraySpace
from spaces.array import is_euclidean
from spaces.arrays.backend import Array, extremes, shape_of
from spaces.arrays.inputs import as_data, as_number, is_number
from spaces.product import as_parts


@scaled_function.define
def scale(f: Function, weight: float) -> Function:
    """Return weight·f, for a number or an array of weights."""
    if isinstance(weight, Function):
        raise TypeError("A function can be multiplied by a number or an array, not by a function.")
    if is_operator(weight):
        raise TypeError("`*` weighs a function. To compose it with a linear map, write `g @ L`.")
    clean = as_data(weight, "weight", real=True, allow_empty=True)
    if (smallest := extremes(clean)[0]) < 0:
        raise ValueError(
            f"{f!r} has the weight {smallest:g}, but a negative multiple of a convex function is "
            "not convex. Pass weights of at least 0."
        )
    return _scale(f, clean, weight)


def _scale(f: Function, c: Array, given: object = None) -> Function:
    """Move the weight c, made from `given`, onto the innermost functions."""
    if isinstance(f, (Sum, SeparableSum)):
        return type(f)(tuple(_scale(term, c, given) for term in f.terms))
    if isinstance(f, Composed):
        return attrs.evolve(f, outer=_scale(f.outer, c, given))
    if shape_of(c) and isinstance(f, Constant):
        raise TypeError(f"The constant {f!r} has no entries to weigh. Add it after the weights.")
    if shape_of(c) and isinstance(f, Scaled):
        return _scale(weigh(f.function, c, given), f.weight)
    if shape_of(c):
        return weigh(f, c, given)
    if c == 1 or f.is_indicator:
        return f
    if c == 0:
        return Zero()
    return Scaled(f.function, c * f.weight) if isinstance(f, Scaled) else Scaled(f, c)


@function_difference.define
def subtract(f: Function, other: object) -> Function:
    """Return f − other, for a number or a linear term."""
    if isinstance(other, Linear):
        return add(f, derived_from(Linear(-other.c), seals_in(other)))
    if is_number(other):
        return add(f, -as_number(other, "the subtracted constant"))
    raise TypeError(
        f"Only a number or a `Linear` term can be subtracted from {f!r}, because other differences "
        "are not convex. For x ↦ f(x − b) write `f.shifted(b)`."
    )


@shifted_function.define
def shift(f: Function, b: Any) -> Function:
    """Return x ↦ f(x − b), with the shift moved onto the innermost functions."""
    if isinstance(f, SeparableSum):
        return SeparableSum(tuple(map(shift, f.terms, as_parts(b, len(f.terms), "b"))))
    if isinstance(f, Sum):
        return Sum(tuple(shift(term, b) for term in f.terms))
    if isinstance(f, Composed) and not f.has_prox:  # This form can still be dualised.
        is_level = is_number(b) and f.inner.domain
        offset = f.inner.domain.zeros() + as_number(b, "b") if is_level else b
        outer = made_from(shift(f.outer, f.inner(offset)), f.outer, "the shift `b`", b)
        return Composed(outer, f.inner)
    shifted = Shifted(f, b)
    return shifted.merged() if is_deep(shifted) else shifted


@function_sum.define
def add(f: Function, other: object) -> Function:
    """Return f + other as one flat sum."""
    if is_number(other):
        return f if other == 0 else add(f, Constant(as_number(other, "the added constant")))
    if not isinstance(other, Function):
        kind = other if isinstance(other, type) else type(other)
        raise TypeError(
            f"Only a function or a number can be added to {f!r}, not {kind.__name__}. "
            + how_to_make_function(other)
        )
    terms = needed(on_one_shape(summands(f), summands(other)))
    Extent(size=len(terms)).check()
    return Sum(terms) if len(terms) > 1 else terms[0]


@composed_function.define
def compose(f: Function, op: MapLike) -> Function:
    """Return x ↦ f(op(x))."""
    if isinstance(op, ComposesItself):  # A nonlinear map builds its own kind of term.
        return NotImplemented
    L = linear(op)
    if isinstance(L.codomain, NoEntries):
        return of_no_rows(f, L)
    f, L = with_stand_ins(f, fitted_to_data(f, L))
    warn_of_lost_groups(f, L, stacklevel=4)
    warn_of_lost_shift(f, L, stacklevel=4)
    if isinstance(L.codomain, ArraySpace):
        f = on_columns_of(f.expanded(L.codomain.shape), L.codomain.shape)
    if not isinstance(f, Composed):
        composed = Composed(f, L)  # This checks the shapes.
        return no_term(L.domain or f.space) if isinstance(f, NoTerm) else composed
    if is_euclidean(f.inner.domain) and f.inner.domain and not is_euclidean(L.codomain):
        L = to_euclidean(L.codomain) @ L  # No value depends on an inner product.
    return Composed(f.outer, f.inner @ L)
