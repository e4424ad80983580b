"""Sorts the terms of an objective: which go by their prox, their conjugate or their gradient."""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from operators import BlockMap, Diagonal, Function, Identity, LinearMap, Quadratic, SeparableSum
from operators.foundation.changes import derived_from, seals_in
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.derived import unscaled
from operators.functions.calculus.envelopes import InfimalConvolution
from operators.functions.calculus.subdifferential import has_prox_in
from operators.functions.calculus.sums import Sum, summands
from operators.functions.matrix_terms import shape_of_argument
from operators.functions.mistakes import ON_A_MANIFOLD, is_on_manifold
from operators.maps.base import terms_spectrum
from operators.maps.devices import place
from operators.maps.scalings import is_scaling
from operators.maps.solves.entries import matrix_of
from operators.maps.spectra import has_opaque_side
from operators.maps.wrap import linear, to_euclidean
from spaces import ArraySpace
from spaces.array import gram_space, shape_of_space
from spaces.arrays.backend import HOST
from spaces.graph.nodes import Graph, ancestors
from spaces.graph.operations import Op
from spaces.product import Path

# The prox of a longer sum is not worth searching for.
_LONGEST_JOINT_PROX = 16


class Term(NamedTuple):
    """(function □ smoothing)(map(x)); `unknown` is set if it involves only one of the unknowns."""

    function: Function
    map: LinearMap
    unknown: Path | None
    smoothing: Function | None = None

    @property
    def inner(self) -> LinearMap:
        """The map from the one unknown."""
        return next(iter(self.map.entries.values())) if isinstance(self.map, BlockMap) else self.map

    @property
    def is_plain(self) -> bool:
        """Whether the map can be left out. One that brings a Gram matrix cannot."""
        is_identity = self.unknown is not None and self.inner.terms == {(): 1.0}
        return is_identity and gram_space(self.inner.domain) is None

    @property
    def on_unknown(self) -> Function:
        """The term as a function of its one unknown."""
        return self.function if self.is_plain else self.function @ self.inner

    def __repr__(self) -> str:
        return repr(self.function if self.is_plain else self.function @ self.map)


@attrs.define
class Assignment:
    """The roles of an objective's terms, and the reason for each."""

    unknowns: dict[Path, ArraySpace | None]  # With the spaces that are not Euclidean.
    proximal: dict[Path, Function] = attrs.Factory(dict)
    smooth: dict[Path, Function] = attrs.Factory(dict)
    dual: list[Term] = attrs.Factory(list)
    reasons: list[tuple[Term, str]] = attrs.Factory(list)

    def take_prox(self, term: Term, reason: str) -> bool:
        """Join the term to the prox of its unknown, if the sum still has one."""
        if term.unknown is None:
            return False
        known, own = self.proximal.get(term.unknown), term.on_unknown
        if known is not None and len(summands(known)) >= _LONGEST_JOINT_PROX:
            return False
        joined = own if known is None else known + own
        if has_prox := has_prox_in(joined, self.unknowns[term.unknown]):
            self.proximal[term.unknown] = joined
            self.reasons.append((term, reason))
        return has_prox

    def take_gradient(self, term: Term, reason: str) -> bool:
        if term.unknown is None or not term.function.has_gradient:
            return False
        known, own = self.smooth.get(term.unknown), term.on_unknown
        self.smooth[term.unknown] = own if known is None else known + own
        self.reasons.append((term, reason))
        return True

    def dualise(self, term: Term, reason: str) -> bool:
        function = term.function
        if not function.has_conjugate_prox and isinstance(function, InfimalConvolution):
            term = term._replace(function=function.first, smoothing=function.second)
        term = self._between_spaces(term)
        usable = term.smoothing is None or term.smoothing.has_conjugate_gradient
        if usable and term.function.has_conjugate_prox:
            self.dual.append(term)
            self.reasons.append((term, reason))
            return True
        return False

    def _between_spaces(self, term: Term) -> Term:
        """Return the term with a map from the unknown's space to one in which it has a prox."""
        L, space = term.map, self.unknowns.get(())
        if space is not None and L.domain is None:
            L = L @ Identity(space)
        elif space is not None and not space.matches(L.domain):
            L = linear(L, domain=space)
        target = L.codomain
        if not isinstance(target, ArraySpace) or target.is_euclidean:
            return term._replace(map=L)
        has_prox = target.gram is None and has_prox_in(term.function, target)
        return term._replace(map=L if has_prox else to_euclidean(target) @ L)


def assign(objective: object, *, smooth: bool = False, solves: bool = False) -> Assignment:
    """Give each term a role.

    With `smooth`, every term with a Lipschitz gradient goes by that. With `solves`, a quadratic
    term keeps its map where the prox is then a division, entry by entry or after an FFT.
    """
    if not isinstance(objective, Function):
        raise TypeError(
            "Expected an objective such as `f + g @ L`, or a `Problem`, not "
            f"{type(objective).__name__}."
            + (f" {ON_A_MANIFOLD}" if is_on_manifold(objective) else "")
        )
    place([objective])
    shape = shape_of_argument(objective)
    terms = list(_terms(objective if shape is None else objective.expanded(shape)))
    roles = Assignment(_unknowns(terms))
    _refuse_turned_maps(terms)
    # A Gram matrix is chosen to suit the gradients, and leaves few proxes.
    smooth = smooth or (solves and any(map(gram_space, roles.unknowns.values())))
    # What cannot be dualised comes first; then constraints, so that x meets them exactly.
    for term in sorted(
        terms, key=lambda t: (t.function.convex, not t.function.is_indicator, not t.is_plain)
    ):
        _place(roles, term, smooth, solves)
    position = {id(term.function): k for k, term in enumerate(terms)}
    roles.dual.sort(key=lambda term: position.get(id(term.function), len(terms)))
    return roles


def with_weights(objective: Function) -> Function:
    """Return the objective with each `Quadratic` of a diagonal matrix written with weights."""
    terms = [_with_weights(term) for term in summands(objective)]
    if all(new is old for new, old in zip(terms, summands(objective), strict=True)):
        return objective
    return sum(terms[1:], terms[0])


def _with_weights(f: Function) -> Function:
    if isinstance(f, Composed):
        outer = with_weights(f.outer)
        return f if outer is f.outer else outer @ f.inner
    form, weight = unscaled(f)
    matrix = form.Q.explicit() if isinstance(form, Quadratic) else None
    if matrix is None or (matrix := matrix_of(form.Q, form.Q.domain.shape)) is None:
        return f
    d = matrix.diagonal()
    if (matrix != 0).sum() != np.count_nonzero(d):
        return f
    D = derived_from(Diagonal(d.real.reshape(form.Q.domain.shape).copy()), seals_in(form.Q))
    return weight * Quadratic(D, form.c)


def _place(roles: Assignment, term: Term, smooth: bool, solves: bool) -> None:
    f = term.function
    if smooth and f.smoothness_bound is not None and roles.take_gradient(term, "by its gradient"):
        return
    if term.is_plain and roles.take_prox(term, "by its prox"):
        return
    if solves and not term.is_plain and _is_division(term):
        reason = "by its prox, a division that costs no more than its map and converges sooner"
        if roles.take_prox(term, reason):
            return
        alone = term._replace(function=term.on_unknown, map=_selection(term))
        if roles.dualise(alone, f"dualised together with its map, {reason}"):
            return
    why = (
        "its prox does not join the others" if term.is_plain else "its map is in the way of a prox"
    )
    if roles.dualise(term, f"dualised, because {why}"):
        return
    if roles.take_gradient(term, "by its gradient, because it has no prox"):
        return
    if term.unknown is None and f.has_gradient:
        raise TypeError(
            f"The term {term!r} has only a gradient, and such a term can take just one of the "
            "unknowns. Give its argument an unknown of its own: for `f @ (u + v)`, write "
            "`f @ w + Point(0) @ (u + v - w)`."
        )
    if not roles.take_prox(term, "by its prox"):
        raise TypeError(
            f"The term {term!r} cannot be split off: it needs a gradient, or a prox and convexity. "
            "Each unknown can have one nonconvex term without a gradient, and that without a map."
        )


def _is_division(term: Term) -> bool:
    if term.unknown is None or term.function.hessian() is None or has_opaque_side(term.inner):
        return False
    hessian = term.on_unknown.hessian() or {}
    if all(map(is_scaling, hessian)):
        return True
    return not _fuses(term.inner) and terms_spectrum(hessian, "fourier") is not None


def _fuses(L: LinearMap) -> bool:
    """Say whether a map runs as stencils, and so costs far less than a pair of FFTs."""
    if L.foreign_parts():
        return False
    image = L.apply(Graph(np.float32, HOST).state(L.domain.shape))
    return all(node.op is not Op.CALL for node in ancestors([image]))


def _selection(term: Term) -> LinearMap:
    """Return the map that hands the term its unknown unchanged."""
    identity = Identity(term.inner.domain)
    return term.map.map_entries(lambda _: identity) if isinstance(term.map, BlockMap) else identity


def _terms(objective: Function) -> Iterator[Term]:
    """Yield the summands, with a map distributed over any sum that has no cheap prox."""
    for summand in summands(objective):
        f, L = (
            (summand.outer, summand.inner)
            if isinstance(summand, Composed)
            else (summand, Identity())
        )
        parts = summands(f)
        if isinstance(f, Sum) and (not f.has_prox or any(isinstance(p, Composed) for p in parts)):
            yield from _terms(Sum(tuple(part @ L for part in parts)))
        elif isinstance(f, SeparableSum) and not isinstance(L, BlockMap):
            count = len(f.terms)
            picks = (BlockMap([[int(j == k) for j in range(count)]]) for k in range(count))
            yield from _terms(Sum(tuple(g @ pick for g, pick in zip(f.terms, picks, strict=True))))
        elif isinstance(L, BlockMap):
            (row, column), *others = L.entries or [((0,), ())]
            single = () in L.rows and not others and not row
            yield Term(f, L, column if single else None)
        else:
            yield Term(f, L, ())


def _refuse_turned_maps(terms: list[Term]) -> None:
    """Refuse a term whose map would fit the others' unknown if it were its adjoint."""
    single = [term for term in terms if not isinstance(term.map, BlockMap)]
    shapes = [shape_of_space(t.map.domain) or shape_of_argument(t.function) for t in single]
    known = {shape: term for shape, term in zip(shapes[::-1], single[::-1], strict=True) if shape}
    if len(known) > 1:
        for term in single[::-1]:
            takes, gives = shape_of_space(term.map.domain), shape_of_space(term.map.codomain)
            if takes != gives and gives in known:
                raise ValueError(
                    f"The term {term!r} takes shape {takes}, but {known[gives]!r} takes shape {gives}. "
                    "The map of the first faces the wrong way: exchange `L` and its adjoint `L.H`."
                )


def _unknowns(terms: list[Term]) -> dict[Path, ArraySpace | None]:
    layouts = [
        term.map.columns if isinstance(term.map, BlockMap) else {(): term.map.domain}
        for term in terms
    ]
    for term, layout in zip(terms, layouts, strict=True):
        if layout.keys() != layouts[0].keys():
            raise ValueError(
                f"The terms {terms[0]!r} and {term!r} take different numbers of unknowns. Make "
                "them all with `u, v = unknowns(...)`, and write each term as `f @ u`."
            )
    special = {
        path: space
        for layout in layouts
        for path, space in layout.items()
        if isinstance(space, ArraySpace) and not space.is_euclidean
    }
    return {path: special.get(path) for path in layouts[0]}
