"""One summand of a coupling, and its partial gradients as fields of an inclusion."""

import enum
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias

import attrs
import numpy as np

from operators.couplings.kernel import Kernel, MapKernel
from operators.foundation.data import Datum, Role
from operators.maps.base import LinearMap
from operators.maps.blocks import parts_of
from operators.maps.scalings import Identity
from operators.maps.wrap import linear, to_euclidean
from operators.pieces import IDLE, Field, FieldEntry, Piece
from spaces import ArraySpace
from spaces.array import is_euclidean
from spaces.arrays.backend import Array, Backend, dtype_of, largest_magnitude, shape_of
from spaces.graph.primitives import inner
from spaces.product import Path
from spaces.trust import built_in

# The array Σ map(block at path) that a kernel takes as one argument.
Side: TypeAlias = dict[Path, LinearMap]
PRIMAL, DUAL = (0,), (1,)


class Form(enum.Enum):
    """Where K_y is evaluated."""

    GENERAL = enum.auto()  # K_y(x, y)
    LAGGED = enum.auto()  # K_y(x, y⁻)
    EXTRAPOLATED = enum.auto()  # K_y(2x − x⁻, y⁻)


@built_in
@attrs.frozen(eq=False)
class Term:
    """weight·kernel(Σ x-side, Σ y-side). Without a kernel it is the inner product of the two.

    `radius` bounds the norm of the dual blocks that the term uses.
    """

    kernel: Kernel | None
    x: Side
    y: Side
    weight: float = 1.0
    radius: float | None = None

    def bilinear_pieces(self) -> list[Piece]:
        """Return the blocks of the map from x to K_y, for a term with no kernel."""
        return [
            Piece(DUAL + q, PRIMAL + p, self.weight * (M.H @ L))
            for q, M in self.y.items()
            for p, L in self.x.items()
        ]

    def primal_pieces(self) -> list[Piece]:
        """Return the rows of K_x."""
        inputs = _inputs(PRIMAL, self.x, 0) + _inputs(DUAL, self.y, 0)
        return self._rows(PRIMAL, self.x, Partial(self, dual=False), inputs)

    def dual_pieces(self, form: Form, affine: bool) -> list[Piece]:
        """Return the rows of K_y. If it is `affine` they do not wait for y."""
        assert self.kernel is not None
        affine, extrapolated = affine or self.kernel.affine, form is Form.EXTRAPOLATED
        inputs = _inputs(PRIMAL, self.x, 0)
        if extrapolated:
            inputs += _inputs(PRIMAL, self.x, 1)
        inputs += _inputs(DUAL, self.y, IDLE if affine else int(form is not Form.GENERAL))
        return self._rows(DUAL, self.y, Partial(self, True, affine, extrapolated), inputs)

    def _rows(self, prefix: Path, side: Side, field: "Partial", inputs: Any) -> list[Piece]:
        return [
            Piece(
                prefix + p, prefix + p, FieldEntry(field, inputs, self.weight * c, chain, L.domain)
            )
            for p, L in side.items()
            for chain, c in L.H.terms.items()
        ]


def _inputs(prefix: Path, side: Side, lag: int) -> tuple[tuple[Path, int], ...]:
    return tuple((prefix + path, lag) for path in side)


def argument(side: Side, blocks: Sequence[Array]) -> Array:
    """Return the array that a kernel takes, from the blocks that a side uses."""
    first, *rest = (L.apply(block) for L, block in zip(side.values(), blocks, strict=True))
    return sum(rest, first)


def into_plain(L: LinearMap) -> LinearMap:
    """Return `L` as a map into a Euclidean space, which is where a kernel's gradients hold."""
    return L if is_euclidean(L.codomain) else to_euclidean(L.codomain) @ L


def from_plain(L: LinearMap) -> LinearMap:
    """Return `L` as a map from a Euclidean space."""
    if is_euclidean(L.domain):
        return L
    return L @ linear(Identity(L.domain.shape), codomain=L.domain)


def composed(side: Side, L: LinearMap) -> Side:
    """Return the side that applies `L` first."""
    entries, rows, _ = parts_of(L, dict.fromkeys(side))
    if side.keys() - rows.keys():
        raise ValueError(
            f"{L!r} does not give the blocks that the coupling takes. A coupling's functions take "
            "one array each; `stack` joins several unknowns into one."
        )
    result: Side = {}
    for (row, column), entry in entries.items():
        if row in side:
            result[column] = side[row] @ into_plain(entry) + result.get(column, 0)
    return result


@built_in
@attrs.frozen
class Partial(Field):
    """The gradient of a term's kernel in its first argument or, if `dual`, in its second."""

    term: Term
    dual: bool
    affine: bool = False
    extrapolated: bool = False

    @property
    def kernel(self) -> Kernel:
        assert self.term.kernel is not None
        return self.term.kernel

    @property
    def symbol(self) -> str:
        names = ("N′*", "N") if isinstance(self.kernel, MapKernel) else ("K_x", "K_y")
        return f"{names[self.dual]}∘extrapolate" if self.extrapolated else names[self.dual]

    def arguments(self, blocks: Sequence[Array]) -> tuple[Array, Array]:
        """Return the two arrays that the kernel takes."""
        count = len(self.term.x)
        x, y = blocks[:count], blocks[len(blocks) - len(self.term.y) :]
        if self.extrapolated:
            x = [2 * new - old for new, old in zip(x, blocks[count:], strict=False)]
        return argument(self.term.x, x), argument(self.term.y, y)

    def apply(self, *blocks: Array) -> Array:
        if not self.dual:
            return self.kernel.grad_x(*self.arguments(blocks))
        return (self.kernel.slope if self.affine else self.kernel.grad_y)(*self.arguments(blocks))

    def data(self) -> Iterable[Datum]:
        maps = (*self.term.x.values(), *self.term.y.values())
        return [datum._replace(role=Role.INTERNAL) for L in maps for datum in L.data()]

    # On real arrays, before and between steps.

    def probe(self, x: Sequence[Array], guess: bool) -> Array | None:
        """Return K_y from the primal blocks alone. With `guess`, try the number 0 for y."""
        if not self.dual:
            return None
        u = argument(self.term.x, x)
        if not isinstance(self.kernel, MapKernel):
            return self.kernel.guess(u) if guess else None
        result = self.kernel.probe(u)
        for M in self.term.y.values():
            if M.codomain is not None and M.codomain.shape != shape_of(result):
                raise ValueError(
                    f"{self.kernel.map.label} returned shape {shape_of(result)}, but the linear "
                    f"map applied to it takes shape {M.codomain.shape}. Reshape its result."
                )
        return result

    def check_start(self, *blocks: Array) -> None:
        """Refuse a wrong shape, and an assumption of affinity that fails near the start."""
        self.apply(*blocks)
        if self.assumes_affinity:
            rng = np.random.default_rng(0)
            u, v = self.arguments(blocks)
            self._compare(u + 0.1 * abs(_noise(u, rng)), v + _noise(v, rng))

    def check_iterate(self, *blocks: Array) -> None:
        """Refuse an assumption of affinity that fails at an iterate."""
        self._compare(*self.arguments(blocks))

    def gain(self, *blocks: Array) -> float:
        """Return how much K_x changes with y in a random direction: at most the norm of K_xy."""
        u, v = self.arguments(blocks)
        move = 1e-2 * _noise(v, np.random.default_rng(0))
        change = self.kernel.grad_x(u, v + move) - self.kernel.grad_x(u, v)
        return math.sqrt(float(inner(change, change)) / (float(inner(move, move)) or math.inf))

    def gains(self, *blocks: Array) -> Iterator[tuple[int, int, float]]:
        """Yield the positions of a primal and a dual block, and the `gain` between them."""
        term = self.term
        gain = abs(term.weight) * self.gain(*blocks)
        for i, L in enumerate(term.x.values()):
            for j, M in enumerate(term.y.values(), len(term.x)):
                yield i, j, gain * L.norm() * M.norm()

    @property
    def assumes_affinity(self) -> bool:
        return self.affine and not isinstance(self.kernel, MapKernel)

    def _compare(self, u: Array, v: Array) -> None:
        true, assumed = self.kernel.grad_y(u, v), self.kernel.slope(u, v)
        slack = 1e3 * float(np.finfo(dtype_of(u)).eps)
        if largest_magnitude(true - assumed) > slack * largest_magnitude(assumed):
            _refuse_curved()


def _refuse_curved() -> NoReturn:
    raise ValueError(
        "`grad_y` of the coupling depends on y, so K is not affine in y, and the dual step of "
        "`pdbs` would be implicit. Use `modified_pdps` or `modified_pdbs`, without `affine_in_y`."
    )


def _noise(x: Array, rng: "np.random.Generator") -> Array:
    space = ArraySpace(shape_of(x), dtype_of(x), backend=Backend.of(x))
    return space.random(rng) * (largest_magnitude(x) or 1.0)
