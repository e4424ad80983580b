"""Sums, multiples and products of linear maps."""

from typing import Any

from operators.foundation.changes import derived_from, seals_in
from operators.foundation.data import Role
from operators.maps.axis import fitted, is_unfitted
from operators.maps.base import Combination, LinearMap, Terms, accumulate, join
from operators.maps.base.linear_map import MapLike, multiple_of, product_of_maps, sum_of
from operators.maps.base.partners import AddsMaps, ComposesItself
from operators.maps.blocks import BlockMap
from operators.maps.empty import NoEntries
from operators.maps.scalings import (
    Diagonal,
    Identity,
    is_scaling,
    require_entrywise,
    scaling,
    scaling_entries,
)
from operators.maps.wrap import is_operator, linear
from spaces import ArraySpace, Space
from spaces.array import shape_of_space
from spaces.arrays.backend import shape_of
from spaces.arrays.inputs import as_data, as_number, broadcasts_to, is_number

# A product of sums is multiplied out, so that its terms can cancel, up to this many terms.
_MOST_TERMS = 16
_APPLY = "To apply a map, write `L(x)`; to scale its input, `L @ Diagonal(d)`."
_SHIFT = "To shift the argument of a function, write `SquaredL2(b) @ L` or `g.shifted(b) @ L`."
ADDED_SCALING = "what a bare number or array in the sum stood for"


@multiple_of.define
def multiply(L: LinearMap, factor: object, on_left: bool) -> LinearMap:
    """Return `L` times a number, or with an array on the left that scales its output."""
    if is_number(factor):
        c = as_number(factor, "the factor of a linear map")
        if isinstance(L, BlockMap):
            return L.map_entries(lambda entry: c * entry)
        terms = {chain: c * old for chain, old in L.terms.items()} if c else {}
        return Combination(terms, L.domain, L.codomain)
    if is_operator(factor):
        raise TypeError("`*` scales a linear map. To compose two maps, write `L @ M`.")
    has_no_result = isinstance(L.codomain, NoEntries)
    weights = as_data(factor, "the factor of a linear map", allow_empty=has_no_result)
    if shape_of(weights) and not on_left:
        raise TypeError(f"`L * x` is not defined for an array. {_APPLY}")
    space = L.codomain
    if isinstance(L, BlockMap) and not shape_of(weights):
        return L.map_entries(lambda entry: weights * entry)
    require_entrywise(space, "An array of factors")
    if space is not None and not broadcasts_to(shape_of(weights), shape_of_space(space) or ()):
        raise ValueError(
            f"An array of shape {shape_of(weights)} cannot scale the entries of {space!r}. "
            "To apply the map to it, write `L(x)`."
        )
    if has_no_result:
        return L
    diagonal = Diagonal.given(factor, weights)
    return compose(diagonal, L) if on_left else compose(L, diagonal)


@sum_of.define
def add(L: LinearMap, other: Any, sign: float) -> LinearMap:
    """Return L + sign·other, where a number or an array of the domain's shape scales I."""
    # A monotone operator knows how to add a map, and a nonlinear map why it cannot.
    if isinstance(other, (AddsMaps, ComposesItself)):
        return NotImplemented
    if is_number(other) and other == 0:
        return L
    is_matrix = len(shape_of(other)) == 2 and len(shape_of_space(L.domain) or ()) == 1
    is_scale = not (is_operator(other) or is_matrix)
    if is_scale and isinstance(L.domain, ArraySpace) and not L.domain.matches(L.codomain):
        raise ValueError(
            f"Cannot add a number or an array to {L!r}: that would scale the identity, but the "
            f"spaces {L.domain!r} and {L.codomain!r} differ. {_SHIFT}"
        )
    M = scaling(other, "the added term") if is_scale else linear(other)
    if is_unfitted(L) and isinstance(M.domain, ArraySpace):
        L = fitted(L, M.domain.shape)
    if is_unfitted(M) and isinstance(L.domain, ArraySpace):
        M = fitted(M, L.domain.shape)
    if isinstance(L, BlockMap) or isinstance(M, BlockMap):
        if M.domain is None and isinstance(L, BlockMap) and L.rows.keys() != L.columns.keys():
            raise TypeError(f"Cannot add a number or an array to {L!r}. {_SHIFT}")
        return BlockMap.sum_of(L, sign * M)
    domain, codomain = _common(L.domain, M.domain, L, M), _common(L.codomain, M.codomain, L, M)
    if L.domain is None or M.domain is None:
        _common(domain, codomain, L, M)
        _check_scaling(L, domain, M)
        _check_scaling(M, domain, L)
    terms = dict(L.terms)
    for chain, c in M.terms.items():
        accumulate(terms, chain, sign * c)
    total = Combination(terms, domain, codomain)
    if is_scale and not all(map(is_scaling, L.terms)):
        total.memo[ADDED_SCALING] = M
    return total


@product_of_maps.define
def compose(outer: MapLike, inner: MapLike) -> LinearMap:
    """Return outer ∘ inner."""
    if isinstance(inner, ComposesItself):  # A nonlinear map composes by the chain rule.
        return NotImplemented
    shape = () if is_operator(inner) else shape_of(inner)
    taken = shape_of_space(outer.domain) if isinstance(outer, LinearMap) else None
    if not is_operator(inner) and (len(shape) != 2 or shape == taken):
        raise TypeError(f"`@` composes two maps. {_APPLY}")
    L, M = linear(outer), linear(inner)
    if is_unfitted(L) and isinstance(M.codomain, ArraySpace):
        L = fitted(L, M.codomain.shape)
    if is_unfitted(M) and isinstance(L.domain, ArraySpace):
        M = fitted(M.H, L.domain.shape).H
    if L.domain is not None and M.codomain is not None and not L.domain.matches(M.codomain):
        raise ValueError(
            f"Cannot compose {L!r}, which takes {L.domain!r}, with {M!r}, which gives "
            f"{M.codomain!r}. To reshape a map, use `linear(op, domain=..., codomain=...)`; "
            "for a matrix to act on each column of an array, `linear(M, axis=0)`."
        )
    if isinstance(L, BlockMap) or isinstance(M, BlockMap):
        return BlockMap.product_of(L, M)
    _check_scaling(L, M.codomain, M)
    _check_scaling(M, L.domain, L)
    left, right = L.terms, M.terms
    # Multiplying out around a sum that was kept whole would apply it once for every term.
    has_whole = any(isinstance(atom, Combination) for chain in (*left, *right) for atom in chain)
    if has_whole or len(left) * len(right) > _MOST_TERMS:
        left, right = _whole(L), _whole(M)
    terms: Terms = {}
    for outer_chain, a in left.items():
        for inner_chain, b in right.items():
            chain, factor = join(outer_chain, inner_chain)
            accumulate(terms, chain, a * b * factor)
    product = Combination(terms, M.domain or L.domain, L.codomain or M.codomain)
    product.extent.check()
    return product


def _whole(L: LinearMap) -> Terms:
    """Return `L` as one term."""
    if len(L.terms) <= 1:
        return L.terms
    if all(atom.entrywise for atom in L.parts):
        joined = Diagonal.open(scaling_entries(L.terms), L.domain)
        return {(derived_from(joined, seals_in(L)),): 1.0}
    return {(L,): 1.0}


def _check_scaling(L: LinearMap, space: Space | None, other: LinearMap) -> None:
    """If `L` leaves its shape open, refuse a space that its factors do not fit."""
    if L.domain is None and isinstance(space, ArraySpace):
        for datum in (datum for datum in L.data() if datum.role is Role.BROADCAST):
            require_entrywise(space, repr(L))
            datum.check_fits(space.shape, f"the array that {other!r} meets it with")


def _common(a: Space | None, b: Space | None, L: LinearMap, M: LinearMap) -> Space | None:
    if a is not None and b is not None and not a.matches(b):
        names = ["a multiple of I" if isinstance(K, Identity) else repr(K) for K in (L, M)]
        raise ValueError(
            f"Cannot add {names[0]} and {names[1]}: the spaces {a!r} and {b!r} differ. "
            "Both maps must have the same domain and the same codomain."
        )
    return a or b
