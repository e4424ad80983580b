"""A smooth constraint E(u, v) = 0 on two unknowns, as the fields of its augmented Lagrangian."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from operators.couplings.kernel import Formula
from operators.couplings.nonlinear import NonlinearMap
from operators.couplings.terms import DUAL, PRIMAL, Partial, Term, argument
from operators.foundation.bounds import Bound, Origin
from operators.maps.blocks import BlockMap
from operators.monotone.base import MonotoneOperator
from operators.pieces import IDLE, FieldEntry, Piece
from spaces import ArraySpace
from spaces.arrays.backend import Array, Backend, dtype_of, is_complex, shape_of
from spaces.caching import cached_property
from spaces.graph.primitives import inner
from spaces.trust import built_in

UNKNOWNS = (0,), (1,)


@built_in
@attrs.frozen(eq=False)
class Constraint:
    """E = `map`, whose functions take the pair (u, v), or the one array that a map makes of it.

    `offset` is a constant operator, which is subtracted from it.
    """

    map: NonlinearMap
    offset: MonotoneOperator | None

    def __attrs_post_init__(self) -> None:
        first = self.map.inner
        if not self._takes_pair and not (
            isinstance(first, BlockMap) and tuple(first.columns) == UNKNOWNS
        ):
            raise ValueError(
                f"`E` is {self.map!r}, which does not act on two unknowns. Let its functions take "
                "the pair (u, v), or write `N @ (M @ u + v)` with `u, v = unknowns(...)`."
            )
        if isinstance(self.map.outer, BlockMap):
            raise ValueError("`E` gives a tuple. Join its parts into one array with `stack`.")

    @property
    def _takes_pair(self) -> bool:
        return self.map.is_bare

    @cached_property
    def term(self) -> Term:
        """⟨E(u, v), y⟩. If E takes the pair, its x side only names the two blocks."""
        E = self.map
        if not isinstance(E.inner, BlockMap):
            return Term(E.kernel, dict.fromkeys(UNKNOWNS, E.inner), {(): E.outer.H})
        return Term(E.kernel, {p: L for (_, p), L in E.inner.entries.items()}, {(): E.outer.H})

    @cached_property
    def _on_pair(self) -> tuple[Formula, Formula, Formula]:
        """E, E_u* and E_v* as formulas of single arrays."""
        value, adjoint = self.map.kernel.map, self.map.kernel.adjoint

        def whole(*args: Any) -> Array:
            return value.function(*args[:-2], args[-2:])

        def part(k: int, *args: Any) -> Array:
            pair = adjoint.function(*args[:-3], args[-3:-1], args[-1])
            if not isinstance(pair, (tuple, list)) or len(pair) != 2:
                raise TypeError(
                    f"{adjoint.label} returned {type(pair).__name__}, but `E` takes the pair (u, v). "
                    "Return the pair (E_u*y, E_v*y)."
                )
            return pair[k]

        first, second = (attrs.evolve(adjoint, function=functools.partial(part, k)) for k in (0, 1))
        return attrs.evolve(value, function=whole), first, second

    def probe(self, x: Sequence[Array]) -> Array:
        """Return the kernel's value at real blocks, whatever its shape."""
        if self._takes_pair:
            return self._on_pair[0].probe(*x)
        return self.map.kernel.probe(argument(self.term.x, x))

    def inside(self, x: Sequence[Array], y: Array) -> Array:
        """Return the kernel's value, to which the outer map still has to be applied."""
        like = self.map.outer.H.apply(y)
        if self._takes_pair:
            return self._on_pair[0](*x, shape=shape_of(like), complex_valued=is_complex(like))
        return self.map.kernel.grad_y(argument(self.term.x, x), like)

    def violation(self, x: Sequence[Array], y: Array) -> Array:
        """Return E less its offset, which is shaped like `y`."""
        value = self.map.outer.apply(self.inside(x, y))
        return value if self.offset is None else value - self.offset.apply(y)

    def blocks(self, pair: Sequence[Array]) -> list[Array]:
        """Return those of u and v on which E depends."""
        return [pair[path[0]] for path in self.term.x]

    def adjoints(self, pair: Sequence[Array], w: Array) -> list[Array]:
        """Return E_u*w and E_v*w at (u, v)."""
        x = self.blocks(pair)
        found = {path: self.adjoint(k, x, w) for k, path in enumerate(self.term.x)}
        return [found.get(path, 0 * block) for path, block in zip(UNKNOWNS, pair, strict=True)]

    def adjoint(self, position: int, x: Sequence[Array], w: Array) -> Array:
        """Return the adjoint of the derivative in one of the blocks `x`, applied to `w`."""
        w, block = self.map.outer.H.apply(w), x[position]
        if self._takes_pair:
            formula = self._on_pair[1 + position]
            return formula(*x, w, shape=shape_of(block), complex_valued=is_complex(block))
        slope = self.map.kernel.grad_x(argument(self.term.x, x), w)
        return list(self.term.x.values())[position].H.apply(slope)

    @property
    def is_affine(self) -> bool:
        """Whether the derivative is declared constant."""
        return self.map.kernel.derivative_lipschitz == 0

    @property
    def norms(self) -> list[Bound] | None:
        """Bounds on ‖E_u‖ and ‖E_v‖, if a Lipschitz constant is declared."""
        if (lipschitz := self.map.kernel.lipschitz) is None:
            return None
        outside = self.map.outer.norm_bound() * Bound(lipschitz, Origin.DECLARED)
        side = self.term.x
        return [outside * side[p].norm_bound() if p in side else Bound(0.0) for p in UNKNOWNS]

    def pieces(self, penalty: float) -> list[Piece]:
        """Return the rows of ADMM but for ∂f and ∂g: v sees the new u, and y both."""
        term, y = self.term, ((DUAL, 1),)

        def inputs(*lags: int) -> tuple[tuple[tuple[int, ...], int], ...]:
            return tuple((PRIMAL + path, lags[path[0]]) for path in term.x)

        pieces = []
        for position, (path, L) in enumerate(term.x.items()):
            pull = Pull(term, False, constraint=self, position=position, penalty=penalty)
            entry = FieldEntry(pull, inputs(1 - path[0], 1) + y, space=L.domain)
            pieces.append(Piece(PRIMAL + path, PRIMAL + path, entry))
        value, at = Violation(term, True, True, constraint=self), (*inputs(0, 0), (DUAL, IDLE))
        for chain, c in self.map.outer.terms.items():
            entry = FieldEntry(value, at, -c, chain, self.map.outer.codomain)
            pieces.append(Piece(DUAL, DUAL, entry))
        return pieces


@built_in
@attrs.frozen(kw_only=True)
class Violation(Partial):
    """E(u, v), before its outer linear map."""

    constraint: Constraint

    @property
    def symbol(self) -> str:
        return "E"

    def apply(self, *blocks: Array) -> Array:
        return self.constraint.inside(blocks[:-1], blocks[-1])

    def probe(self, x: Sequence[Array], guess: bool) -> Array:
        return self.constraint.probe(x)


@built_in
@attrs.frozen(kw_only=True)
class Pull(Partial):
    """E_u(u, v)*(y + σE(u, v)), or the same in v: a gradient of ⟨E, y⟩ + σ‖E‖²/2."""

    constraint: Constraint
    position: int
    penalty: float

    @property
    def symbol(self) -> str:
        return f"∇{'uv'[list(self.term.x)[self.position][0]]}[⟨E, y⟩ + {self.penalty / 2:g}·‖E‖²]"

    def apply(self, *blocks: Array) -> Array:
        x, y, E = blocks[:-1], blocks[-1], self.constraint
        return E.adjoint(self.position, x, y + self.penalty * E.violation(x, y))

    def gains(self, *blocks: Array) -> Iterator[tuple[int, int, float]]:
        x, y = blocks[:-1], blocks[-1]
        space = ArraySpace(shape_of(y), dtype_of(y), backend=Backend.of(y))
        move = space.random(np.random.default_rng(0))
        change = self.constraint.adjoint(self.position, x, move)
        yield self.position, len(x), math.sqrt(float(inner(change, change) / inner(move, move)))
