"""Sums, products and multiples of maps, in normal form."""

import itertools
import math
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

import attrs
import numpy as np

from operators.foundation.bounds import Bound, Origin
from operators.foundation.nesting import Composite
from operators.maps.base.chains import (
    CANCELLATION,
    adjoint_chain,
    evaluate,
    terms_spectrum,
    triangle_bound,
)
from operators.maps.base.linear_map import Chain, LinearMap, Sums, Terms
from spaces import ArraySpace, Space
from spaces.array import shape_of_space
from spaces.arrays.backend import Array, Backend, dtype_of, largest_magnitude
from spaces.caching import cached_property
from spaces.graph.nodes import Node
from spaces.graph.routine import Author
from spaces.trust import built_in

_MOST_PRINTED = 8


@built_in
@attrs.frozen(eq=False, repr=False)
class Combination(LinearMap, Composite):
    """Σ coefficient × chain: what sums, products and multiples of maps come to."""

    summands: Terms
    domain: Space | None
    codomain: Space | None
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    @property
    def terms(self) -> Terms:
        return self.summands

    def forward(self, x: Array) -> Array:
        if self.summands:
            return evaluate({(chain, 0): c for chain, c in self.summands.items()}, lambda _: x)
        shape = shape_of_space(self.codomain) or x.shape
        if isinstance(x, Node):
            return x.graph.expand(0.0, shape, x.dtype)
        return Backend.of(x).zeros(shape, dtype_of(x))

    def backward(self, y: Array) -> Array:
        return self.H.forward(y)

    @property
    def H(self) -> LinearMap:
        if "adjoint" not in self.memo:
            terms = {adjoint_chain(chain): c for chain, c in self.summands.items()}
            adjoint = self.memo["adjoint"] = Combination(terms, self.codomain, self.domain)
            adjoint.memo["adjoint"] = self
        return self.memo["adjoint"]

    def known_norm(self) -> Bound | None:
        if len(self.summands) <= 1 and all(map(_norm_is_tight, self.summands)):
            return triangle_bound(self.summands)
        if all(atom.entrywise for atom in self.parts):
            space = self.probe_space(ArraySpace(1), False)
            ones = space.backend.zeros((1,), space.backend.widest) + 1.0
            slack = 8 * float(np.finfo(space.backend.widest).eps)
            return Bound(largest_magnitude(self.forward(ones)) * (1 + slack))
        if self.domain is None and all(atom.domain is None for atom in self.parts):
            return triangle_bound(self.summands)
        return spectral_norm(self, gram=False) or spectral_norm(self, gram=True)

    def norm_bound(self) -> Bound:
        bound = super().norm_bound()
        atoms = (atom for chain in self.summands for atom in chain)
        if bound.origin is Origin.ESTIMATED and all(atom.known_norm() for atom in atoms):
            return min(triangle_bound(self.summands), bound, key=float)
        chain, *others = self.summands or [()]
        if bound.origin is Origin.ESTIMATED and len(chain) > 1 and not others:
            chain[0].memo["measured product"] = self
        return bound

    @staticmethod
    def measured(chain: Chain) -> "Combination | None":
        """Return a multiple of a costly product, or of its adjoint, if its norm has been estimated."""
        for atoms in (chain, adjoint_chain(chain)) if len(chain) > 1 else ():
            whole = atoms[0].memo.get("measured product")
            # Equal maps may wrap an operator that has changed in between.
            if whole is not None and [*map(id, *whole.summands)] == [*map(id, atoms)]:
                return whole
        return None

    def lower_bound(self) -> float:
        if len(self.summands) != 1:
            return 0.0
        ((chain, c),) = self.summands.items()
        return abs(c) * math.prod(atom.lower_bound() for atom in chain)

    def gram_scale(self, adjoint: bool) -> float | None:
        if len(self.summands) != 1:
            return None
        ((chain, c),) = self.summands.items()
        scales = [atom.gram_scale(adjoint) for atom in chain]
        return None if None in scales else c * c * math.prod(s or 0.0 for s in scales)

    def spectrum(self, basis: str, gram: bool) -> Array | None:
        own = terms_spectrum(self.summands, basis)
        if own is not None or not gram:
            return abs(own) ** 2 if gram else own  # type: ignore[arg-type]
        if len(self.summands) != 1:
            return None
        ((chain, c),) = self.summands.items()
        return terms_spectrum({adjoint_chain(chain) + chain: c * c}, basis)

    def absolute_sums(self) -> Sums | None:
        known: dict[int, Sums] = {}
        for atom in self.parts:
            if (sums := atom.absolute_sums()) is None:
                return None
            known[id(atom)] = sums
        rows = _row_sums(self.summands, known, 0)
        columns = _row_sums({chain[::-1]: c for chain, c in self.summands.items()}, known, 1)
        return spread(rows, self.codomain), spread(columns, self.domain)

    def operands(self) -> Iterable[LinearMap]:
        return itertools.chain.from_iterable(self.summands)

    @property
    def parts(self) -> Iterable[LinearMap]:
        return list({id(atom): atom for chain in self.summands for atom in chain}.values())

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        def through(chain: Chain) -> bool:
            kind = complex_input
            for atom in chain if adjoint else reversed(chain):
                kind = atom.returns_complex(kind, adjoint)
            return kind

        return any(map(through, self.summands or [()]))

    @cached_property
    def key(self) -> Hashable:
        if len(self.summands) == 1:
            ((chain, c),) = self.summands.items()
            if len(chain) == 1 and c == 1:
                return chain[0].key
        return frozenset(self.summands.items())

    def __repr__(self) -> str:
        def product(chain: Chain, c: float) -> str:
            factors = " @ ".join(map(_factor, chain)) or "I"
            return factors if c == 1 else f"{c:.6g} * {factors}"

        terms = [*itertools.islice(self.summands.items(), _MOST_PRINTED)]
        text = "".join(f" {'-' if c < 0 else '+'} {product(chain, abs(c))}" for chain, c in terms)
        if len(self.summands) > _MOST_PRINTED:
            text += " + …"
        return f"-{text[3:]}" if text.startswith(" -") else text[3:] or "0"


def spectral_norm(L: LinearMap, gram: bool) -> Bound | None:
    """Return ‖L‖ from the eigenvalues of L, or of L*L, if a known basis diagonalises it."""
    for basis in ("fourier", "cosine"):
        spectrum = L.spectrum(basis, gram)
        if spectrum is not None:
            return Bound(np.max(np.abs(spectrum)) ** (0.5 if gram else 1) * (1 + CANCELLATION))
    return None


def spread(sums: Array, space: Any) -> Array:
    """Return a number as it is, and an array as a view with the shape of `space`."""
    if not np.ndim(sums):
        return float(sums)
    return sums if space is None else np.broadcast_to(sums, space.shape)


def _row_sums(terms: Terms, known: dict[int, Sums], side: int) -> Array:
    """Bound the sums of |entries| on the side where each chain begins."""
    result: Array = 0.0
    for chain, c in terms.items():
        product: Array = abs(c)
        for atom in reversed(chain):
            product = known[id(atom)][side] * (product if atom.entrywise else np.max(product))
        result = result + product
    return result


def _norm_is_tight(chain: Chain) -> bool:
    """Say whether the product of the norms in a chain is the norm of the chain."""
    while chain and chain[0].gram_scale(adjoint=False):
        chain = chain[1:]
    while chain and chain[-1].gram_scale(adjoint=True):
        chain = chain[:-1]
    return len(chain) <= 1 or chain == (chain[1].H, chain[1])


def _factor(atom: LinearMap) -> str:
    return f"({atom!r})" if isinstance(atom, Combination) else repr(atom)


def as_map(terms: Terms) -> Combination:
    """Return a sum of chains as a map, between the spaces that they fix."""
    shaped = ([atom for atom in chain if atom.domain is not None] for chain in terms)
    atoms = next(filter(None, shaped), None)
    return Combination(terms, *((atoms[-1].domain, atoms[0].codomain) if atoms else (None, None)))
