"""The objective Σ gᵢ(Lᵢx) that an inclusion minimises, with plain inner products throughout."""

import functools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from operators import Function, LinearMap, Zero
from operators.foundation.formulas import Unavailable
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.frames import euclidean
from operators.functions.calculus.shifted import value_near
from operators.functions.calculus.sums import summands
from operators.functions.elementary.squares import Constant
from operators.functions.helpers.arithmetic import length
from operators.inclusion.table import linear_blocks
from operators.maps.base import Combination
from operators.maps.reframed import Reframed
from operators.maps.spectra import is_unmatched
from spaces import ArraySpace
from spaces.array import is_euclidean, shape_of_space
from spaces.arrays.backend import Array, Backend, dtype_of, floating, is_complex, namespace
from spaces.distributed.scattered import layout_of
from splitting.combinators.sampled.draws import Drawn
from splitting.iteration.interface import Method
from splitting.solving.gap.saddle import saddle_form

Blocks: TypeAlias = Mapping[int, Array]


@attrs.frozen(eq=False)
class Term:
    """function(Σ mapsₖ xₖ), in a run of this `precision`.

    If the run keeps a dual vector for the term, that is its `block`, an element of `space`.
    """

    function: Function
    maps: Mapping[int, LinearMap]
    precision: np.dtype
    block: int | None = None
    space: ArraySpace | None = None
    _gains: dict[int, float] = attrs.field(factory=dict, init=False)

    @property
    def is_foreign(self) -> bool:
        """Whether a map is someone else's code, which gets arrays in the run's precision only."""
        return any(L.foreign_parts() for L in self.maps.values())

    @property
    def is_unmatched(self) -> bool:
        """Whether the adjoint of a map is known to be wrong."""
        return any(is_unmatched(part) for L in self.maps.values() for part in L.foreign_parts())

    @property
    def lacks_dual(self) -> bool:
        """Whether the run met the term by its prox alone, which leaves no dual vector."""
        f = self.function
        return self.block is None and not f.has_gradient and f.has_conjugate_prox

    @property
    def has_parabola(self) -> bool:
        """Whether the run took the gradient of a strongly convex function, which bounds it below."""
        f = self.function
        return self.block is None and f.has_gradient and f.strong_convexity > 0

    @property
    def rounding(self) -> float:
        """The relative error of one application of the maps."""
        return float(np.finfo(self.precision if self.is_foreign else float).eps)

    @property
    def noise(self) -> float:
        """A sum of products of the maps counts as zero below this share of their size."""
        return max(100 * self.rounding, 1e-12)

    @property
    def is_plain(self) -> bool:
        return [L.terms for L in self.maps.values()] == [{(): 1.0}]

    def applied(self, k: int, v: Array, adjoint: bool = False) -> Array:
        """Return the map of unknown k, or its adjoint, at v."""
        given = _in_precision(v, self.precision) if self.is_foreign else v
        return widened(self.maps[k].apply(given, adjoint))

    def image(self, x: Blocks) -> Array:
        first, *rest = (self.applied(k, x[k]) for k in self.maps)
        return sum(rest, first)

    def pull(self, k: int, y: Array, x: Array) -> Array:
        """Return the adjoint at y, as a slope for the unknown x."""
        if not length(y):
            return namespace(x).zeros_like(x)
        return of_kind(self.applied(k, y, adjoint=True), x)

    def gain(self, k: int, x: Array) -> float:
        """Return by how much the map of unknown k lengthens a random vector like x."""
        if k not in self._gains:
            probe = random_like(x)
            self._gains[k] = length(self.applied(k, probe)) / length(probe)
        return self._gains[k]

    def value(self, u: Array) -> float:
        """Return the function at u, which may miss its domain by the run's rounding."""
        coarseness = float(np.finfo(self.precision).eps / np.finfo(dtype_of(u)).eps)
        return float(value_near(self.function, namespace(u), u, coarseness * length(u)))

    def conjugate(self, y: Array) -> float:
        """Return the conjugate at y, or inf where that is not known."""
        try:
            value = float(self.function.conjugate_value(namespace(y), y))
        except Unavailable:
            return math.inf
        return value if math.isfinite(value) else math.inf

    def knows_conjugate(self, u: Array) -> bool:
        try:
            self.function.conjugate_value(namespace(u), 0 * u)
        except Unavailable:
            return False
        return True

    def dual_size(self, u: Array) -> float:
        """Return the norm that the data suggest for the dual vector of an image like u, or 0."""
        return self.function.sizes(tuple(u.shape)).value

    def within(self, y: Array, step: float) -> Array:
        """Return y if the conjugate is finite there, and else its prox with this step."""
        if self.conjugate(y) < math.inf or not self.function.has_conjugate_prox:
            return y
        return self.function.resolve_conjugate(y, step)

    def __repr__(self) -> str:
        maps = ", ".join(map(repr, self.maps.values()))
        return repr(self.function) if self.is_plain else f"{self.function!r} @ {maps}"


def _in_precision(v: Array, precision: np.dtype) -> Array:
    return Backend.of(v).put(v, floating(precision, is_complex(v)))


def widened(v: Array) -> Array:
    """Return v in double precision, since the gap is a small difference of large numbers."""
    return _in_precision(v, Backend.of(v).widest)


def of_kind(v: Array, x: Array) -> Array:
    """Return v, or its real part if x is real."""
    return namespace(v).real(v) if is_complex(v) and not is_complex(x) else v


def random_like(x: Array, seed: int = 0) -> Array:
    space = ArraySpace(tuple(x.shape), dtype_of(x), backend=Backend.of(x), layout=layout_of(x))
    return space.random(np.random.default_rng(seed))


def objective_terms(T: Method, spaces: Sequence[ArraySpace]) -> list[Term] | None:
    """Return the terms of the convex objective that T minimises, or None if it has none."""
    if (form := saddle_form(T.core.whole if isinstance(T.core, Drawn) else T)) is None:
        return None
    parts, couplings = form[0], linear_blocks(form[1]) or {}
    dual = set(T.roles.dual.values())
    if any((i in dual) == (j in dual) for i, j in couplings):
        return None
    precision = floating(spaces[0].dtype, False)
    terms: list[Term] = []
    for k, part in parts.items():
        if part.space is not None and part.inverted != (k in dual):
            return None  # The inner product is then a part of the objective.
        if k not in dual:
            plain = spaces[k].euclidean
            whole = Term(part.function, {k: Combination({(): 1.0}, plain, plain)}, precision)
        else:
            row = {j: block for (i, j), block in couplings.items() if i == k}
            maps = {j: _euclidean(-Combination(t, spaces[j], spaces[k])) for j, t in row.items()}
            if not maps:
                return None
            whole = Term(part.function.conjugate, maps, precision, k, spaces[k])
        terms += _taken_apart(whole)
    return terms


def _taken_apart(term: Term) -> Iterator[Term]:
    """Yield the summands of a term, with the maps inside them moved out."""
    f, first = term.function, next(iter(term.maps.values()))
    if isinstance(f, Zero):
        return
    if term.block is None:
        f = f.expanded(shape_of_space(first.codomain) or ())
    parts = summands(f)
    varying = [part for part in parts if not isinstance(part, Constant)]
    if term.block is not None and len(varying) > 1 and not (term.is_plain or f.has_gradient):
        yield term  # Behind a map, nothing says how its dual vector divides.
    elif len(parts) > 1:
        for part in parts:
            block = term.block if varying == [part] else None
            yield from _taken_apart(attrs.evolve(term, function=part, block=block))
    elif isinstance(f, Composed) and (term.block is None or term.is_plain or f.has_gradient):
        maps = {k: _euclidean(f.inner) @ L for k, L in term.maps.items()}
        yield from _taken_apart(Term(f.outer, maps, term.precision))
    else:
        yield attrs.evolve(term, function=f)


def _euclidean(L: LinearMap) -> LinearMap:
    """Return the map between plain spaces, without frames that would hide its structure."""
    if not isinstance(L.domain, ArraySpace) or not isinstance(L.codomain, ArraySpace):
        return L
    if len(L.terms) == 1:
        ((chain, c),) = L.terms.items()
        atoms = [_unframed(atom) for atom in chain]
        if all(is_euclidean(atom.domain) and is_euclidean(atom.codomain) for atom in atoms):
            outermost = Combination({(): c}, L.codomain.euclidean, L.codomain.euclidean)
            return functools.reduce(operator.matmul, atoms, outermost)
    return euclidean(L)


def _unframed(L: LinearMap) -> LinearMap:
    while isinstance(L, Reframed) and not L.real_domain:
        if (L.domain.shape, L.codomain.shape) != (L.inner.domain.shape, L.inner.codomain.shape):
            break
        L = L.inner
    return L
