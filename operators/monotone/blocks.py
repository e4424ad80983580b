"""Matrices of monotone operators and linear maps."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from operators.foundation.bounds import Origin
from operators.foundation.data import Datum
from operators.foundation.display import as_html, block_text
from operators.foundation.nesting import Nested
from operators.maps.base import LinearMap
from operators.maps.base.linear_map import MapLike
from operators.maps.wrap import is_operator, linear
from operators.monotone.base import MonotoneOperator
from operators.monotone.linear import OperatorLike, as_monotone
from operators.pieces import Piece, applied_to_blocks, entry_pieces, monotone_origin, square_entries
from spaces.product import Path
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class BlockOperator(MonotoneOperator, Nested):
    """A square matrix of operators, acting on tuples. Only the non-empty blocks are stored."""

    entries: dict[tuple[int, int], Any]
    size: int

    def __call__(self, x: Any) -> Any:
        return applied_to_blocks(self, x)

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return entry_pieces(self.entries, self.size, row, column)

    def operands(self) -> Iterable[object]:
        return self.entries.values()

    def data(self) -> Iterable[Datum]:
        return [datum for entry in self.entries.values() for datum in entry.data()]

    @property
    def monotone(self) -> Origin | None:
        return monotone_origin(self)

    @property
    def has_resolvent(self) -> bool:
        return all(isinstance(A, LinearMap) or A.has_resolvent for A in self.entries.values())

    @property
    def has_value(self) -> bool:
        return all(isinstance(A, LinearMap) or A.has_value for A in self.entries.values())

    def __repr__(self) -> str:
        return block_text("block", self.entries, self.size)

    _repr_html_ = as_html


def block(rows: Sequence[Sequence[OperatorLike | None]]) -> MonotoneOperator:
    """Make an operator on tuples from a square matrix of blocks.

    Args:
        rows: A list of rows. A block is a monotone operator, a function (for its subdifferential)
            or a linear map, and `0` is empty. A number scales the identity, and so does an array on
            the diagonal, entry by entry; wrap a matrix that belongs there in `linear`.

    Returns:
        The operator, such as the A of `proximal_point`.

    Raises:
        TypeError: A block is a plain callable.
        ValueError: The matrix is not square.
    """

    def convert(entry: object, name: str) -> Any:
        is_monotone = isinstance(entry, MonotoneOperator)
        is_plain = callable(entry) and not is_operator(entry)
        return as_monotone(entry, name) if is_monotone or is_plain else None

    return BlockOperator(square_entries(rows, "A", convert), len(rows))


def block_diagonal(entries: Sequence[Any]) -> MonotoneOperator:
    """Return the block operator with these entries on its diagonal; `0` or None is empty."""
    present = {k: entry for k, entry in enumerate(entries) if entry is not None}
    blocks = {(k, k): as_monotone(entry, f"entry {k}") for k, entry in present.items()}
    return BlockOperator(blocks, len(entries))


def skew(L: MapLike) -> MonotoneOperator:
    """Make the operator that couples x and y in a saddle problem.

    Args:
        L: A linear map.

    Returns:
        The monotone operator (x, y) ↦ (L*y, −Lx).
    """
    L = linear(L)
    return block([[0, L.H], [-L, 0]])
