"""Nested operators and metrics, taken apart into entries at paths."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.foundation.data import Datum, Sizes
from operators.maps.base import Chain, LinearMap
from operators.maps.blocks import BlockMap
from operators.maps.scalings import scaling
from operators.maps.wrap import is_operator, linear
from spaces import Space
from spaces.arrays.backend import Array, Shape
from spaces.arrays.inputs import is_number
from spaces.hooks import Hook
from spaces.product import Path
from spaces.trust import built_in

# The lag of an input that lends a field its shape, but not its entries.
IDLE = -1


class Field:
    """A single-valued, perhaps nonlinear, function of blocks. Equal fields cancel.

    Operators, gradients of generators and partial gradients of couplings are all fields. The
    traits are what theorems ask of one, with the answers for a field of which nothing is known.
    """

    def apply(self, *blocks: Array) -> Array:
        """Return the value at clean, perhaps symbolic, arrays."""
        raise NotImplementedError

    def data(self) -> Iterable[Datum]:
        """Return the arrays inside."""
        raise NotImplementedError

    def sizes(self, shape: Shape) -> Sizes:
        """Return the norms of the argument and of the value that the data suggest."""
        return Sizes()

    @property
    def symbol(self) -> str:
        """What stands for it in derived updates."""
        return repr(self)

    @property
    def separable(self) -> bool:
        """Whether it acts on each entry alone."""
        return False

    @property
    def is_joint(self) -> bool:
        """Whether it is one row of an operator on several blocks, whose traits these then are."""
        return False

    @property
    def is_subdifferential(self) -> bool:
        """Whether it is the subdifferential of some convex function, known or not."""
        return False

    @property
    def monotone(self) -> Origin | None:
        """How maximal monotonicity is known, or None if it is not."""
        return None

    @property
    def strong_monotonicity(self) -> float:
        return 0.0

    @property
    def lipschitz_bound(self) -> Bound | None:
        return None

    @property
    def cocoercivity_bound(self) -> Bound | None:
        """1/β for a β-cocoercive field."""
        return None


@built_in
@attrs.frozen
class FieldEntry:
    """coefficient × chain(field(inputs)). An input is a path and how many steps it lags.

    `space` is that of the entry's row, if the entry fixes it.
    """

    field: Field
    inputs: tuple[tuple[Path, int], ...]
    coefficient: float = 1.0
    chain: Chain = ()
    space: Space | None = attrs.field(default=None, eq=False)

    def __rmul__(self, factor: float) -> "FieldEntry":
        return attrs.evolve(self, coefficient=factor * self.coefficient)

    def data(self) -> Iterable[Datum]:
        open_maps = (atom for atom in self.chain if atom.domain is None)
        return [*self.field.data(), *(datum for atom in open_maps for datum in atom.data())]

    def __repr__(self) -> str:
        return self.field.symbol


class Piece(NamedTuple):
    """A `LinearMap`, `MonotoneOperator` or `FieldEntry` in one row and column."""

    row: Path
    column: Path
    entry: Any


class HasPieces(Protocol):
    """An operator or a metric: something that the planner can take apart."""

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]: ...


EMPTY = scaling(0, "0")

applied_to_blocks: Hook[[HasPieces, Array], Array] = Hook()
monotone_origin: Hook[[HasPieces], Origin | None] = Hook()


def map_pieces(L: LinearMap, row: Path, column: Path) -> list[Piece]:
    """Return the leaf blocks of a linear map."""
    if not isinstance(L, BlockMap):
        return [Piece(row, column, L)]
    pieces = [Piece(row + r, column + c, entry) for (r, c), entry in L.entries.items()]
    for prefix, layout, side in ((row, L.rows, 0), (column, L.columns, 1)):
        unused = layout.keys() - {place[side] for place in L.entries}
        pieces += [Piece(prefix + path, prefix + path, EMPTY) for path in unused]
    return pieces


def entry_pieces(
    entries: dict[tuple[int, int], Any], size: int, row: Path, column: Path
) -> list[Piece]:
    """Return the pieces of a square block matrix; every block appears, if only as empty."""
    pieces = [Piece((*row, k), (*row, k), EMPTY) for k in range(size) if (k, k) not in entries]
    for (i, j), entry in entries.items():
        place = (*row, i), (*column, j)
        pieces += (
            map_pieces(entry, *place) if isinstance(entry, LinearMap) else entry.pieces(*place)
        )
    return pieces


def square_entries(
    rows: Sequence[Sequence[object]], name: str, convert: Callable[[Any, str], Any]
) -> dict[tuple[int, int], Any]:
    """Return the non-empty blocks of a square matrix: what `convert` gives, or else a map."""
    is_nested = isinstance(rows, (list, tuple)) and all(isinstance(r, (list, tuple)) for r in rows)
    if not is_nested or not rows:
        raise TypeError(f"The rows of {name} must be a list of lists, such as [[a, b], [c, d]].")
    entries = {}
    for i, row in enumerate(rows):
        if len(row) != len(rows):
            raise ValueError(
                f"Row {i} of {name} has {len(row)} blocks, but there are {len(rows)} rows. The "
                "matrix must be square; write 0 for an empty block."
            )
        for j, entry in enumerate(row):
            if entry is None or (type(entry) is int and entry == 0):
                continue
            label = f"block ({i}, {j}) of {name}"
            converted = entry.carried() if isinstance(entry, LinearMap) else convert(entry, label)
            if converted is None:
                scales = is_number(entry) or (i == j and not is_operator(entry))
                converted = scaling(entry, label) if scales else _as_map(entry, label)
            entries[i, j] = converted
    for (i, j), entry in entries.items():
        if i < j and _face_one_way(entry, entries.get((j, i))):
            raise ValueError(
                f"Blocks ({i}, {j}) and ({j}, {i}) of {name} both take {entry.domain!r}, but they "
                "must map in opposite directions. Did you mean `L.H` in one of them?"
            )
    return entries


def _face_one_way(L: Any, M: Any) -> bool:
    """Say whether two maps go from one space to the same other one."""
    if not all(isinstance(K, LinearMap) and K.domain and K.codomain for K in (L, M)):
        return False
    same = L.domain.matches(M.domain) and L.codomain.matches(M.codomain)
    return same and not L.domain.matches(L.codomain)


def _as_map(entry: Any, label: str) -> LinearMap:
    try:
        return linear(entry)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In {label}: {error}") from None
