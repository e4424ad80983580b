"""Sums of coefficient × chain of maps: how they cancel, and how they are applied."""

import functools
import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias, TypeVar

from operators.foundation.bounds import Bound, total
from operators.maps.base.linear_map import Chain, LinearMap, Terms
from spaces.arrays.backend import Array

_Term: TypeAlias = tuple[Chain, Any, Any]  # A chain, its source and its coefficient.
_Group: TypeAlias = tuple[LinearMap, list[_Term]]
Key = TypeVar("Key", bound=Hashable)

# 1/(1/τ) is often not τ, so coefficients count as equal within a few roundings.
CANCELLATION = 8 * sys.float_info.epsilon


def adjoint_chain(chain: Chain) -> Chain:
    """Return the chain of the adjoint."""
    return tuple(atom.H for atom in reversed(chain))


def chain_norm(chain: Chain) -> Bound:
    """Return the product of the norms in a chain."""
    return functools.reduce(Bound.__mul__, (atom.norm_bound() for atom in chain), Bound(1.0))


def triangle_bound(terms: Terms) -> Bound:
    """Return Σ |coefficient| × product of norms."""
    return total(chain_norm(chain) * abs(c) for chain, c in terms.items()) or Bound(0.0)


def accumulate(terms: dict[Key, float], key: Key, coefficient: float) -> None:
    """Add a term, and remove it if it cancels to within rounding."""
    before = terms.get(key, 0.0)
    after = before + coefficient
    if abs(after) <= CANCELLATION * max(abs(before), abs(coefficient)):
        terms.pop(key, None)
    else:
        terms[key] = after


def join(outer: Chain, inner: Chain) -> tuple[Chain, float]:
    """Return the product of two chains and the factor left by any L*L = cI between them."""
    factor = 1.0
    while outer and inner and (scale := inner[0].gram_scale(False)) and outer[-1] == inner[0].H:
        outer, inner, factor = outer[:-1], inner[1:], factor * scale
    return outer + inner, factor


def evaluate(terms: Mapping[tuple[Chain, Key], object], value_of: Callable[[Key], Array]) -> Array:
    """Return Σ coefficient × chain(source), applying each outermost map once to a sum."""
    # Chains may share any number of outer maps, so the sums that wait for them are kept in a list.
    waiting: list[tuple[LinearMap, Array, list[_Group]]] = []
    result, groups = _grouped([(*key, c) for key, c in terms.items()], 0, value_of)
    while groups or waiting:
        if not groups:
            atom, before, groups = waiting.pop()
            result = _plus(before, atom.apply(result))
            continue
        atom, group = groups.pop()
        if len(group) == 1:
            # A lone coefficient stays outside, so that other rows can share the map's result.
            ((chain, source, coefficient),) = group
            image = _apply_chain(chain[len(waiting) :], value_of(source))
            result = _plus(result, _times(coefficient, image))
        else:
            waiting.append((atom, result, groups))
            result, groups = _grouped(group, len(waiting), value_of)
    return result


def _grouped(
    terms: list[_Term], position: int, value_of: Callable[[Any], Array]
) -> tuple[Array, list[_Group]]:
    """Return the sum of the terms that end at `position`, and the rest by their map there.

    The groups come last first, to be popped.
    """
    groups: dict[LinearMap, list[_Term]] = {}
    result = None
    for chain, source, coefficient in terms:
        if position < len(chain):
            groups.setdefault(chain[position], []).append((chain, source, coefficient))
        else:
            result = _plus(result, _times(coefficient, value_of(source)))
    return result, list(groups.items())[::-1]


def _plus(result: Array | None, part: Array) -> Array:
    return part if result is None else result + part


def _times(coefficient: object, x: Array) -> Array:
    return x if isinstance(coefficient, float) and coefficient == 1 else coefficient * x


def _apply_chain(chain: Chain, x: Array) -> Array:
    pending = list(chain)
    while pending:
        atom = pending.pop()
        if pending and pending[-1] == atom.H:
            pending.pop()
            x = atom.apply_gram(x)
        else:
            x = atom.apply(x)
    return x


def terms_spectrum(terms: Terms, basis: str) -> Array | None:
    """Return the eigenvalues of a sum of chains if `basis` diagonalises every one."""
    result: Array = 0.0
    for chain, product in terms.items():
        while chain:
            factor, chain = _leading_spectrum(chain, basis)
            if factor is None:
                return None
            product = product * factor
        result = result + product
    return result


def _leading_spectrum(chain: Chain, basis: str) -> tuple[Array | None, Chain]:
    """Return the eigenvalues of a first part of the chain, L* ∘ … ∘ L or L, and the rest."""
    closing = chain[0].H
    if closing in chain[1:]:
        end = chain.index(closing, 1)
        spectrum = chain[end].conjugated_spectrum(chain[1:end], basis)
        if spectrum is not None:
            return spectrum, chain[end + 1 :]
    return chain[0].spectrum(basis, gram=False), chain[1:]
