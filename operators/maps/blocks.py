"""Linear maps between product spaces, stored as sparse matrices of maps."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np

from operators.foundation.bounds import Bound, Origin, total
from operators.foundation.effort import kept
from operators.foundation.nesting import Composite, Extent
from operators.maps.base import CANCELLATION, Combination, LinearMap, Sums
from operators.maps.base.combination import spread
from operators.maps.base.linear_map import MapLike
from operators.maps.scalings import Identity, as_space, scaling
from operators.maps.wrap import linear
from spaces import ArraySpace, Space
from spaces.arrays.inputs import is_number
from spaces.graph.routine import Author
from spaces.product import Path, nest, product_of, unnest
from spaces.space import SpaceLike
from spaces.trust import built_in

Entries: TypeAlias = dict[tuple[Path, Path], LinearMap]
Layout: TypeAlias = dict[Path, Any]  # The space of each leaf; None where it is open.
_MOST_PRINTED = 9


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class BlockMap(LinearMap, Composite):
    """A matrix of maps, acting on tuples.

    With one column it takes a plain array, and with one row it returns one: `BlockMap([[K], [G]])`
    is x ↦ (Kx, Gx), and `BlockMap([[G, -1]])` is (u, v) ↦ Gu − v.

    Args:
        rows: A list of rows, each a list of maps. `0` is an empty block, and a number scales the
            identity.

    Raises:
        TypeError: `rows` is no list of lists.
        ValueError: The rows differ in length, or the maps of a row or a column disagree on its
            space.
    """

    entries: Entries
    rows: Layout
    columns: Layout
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def __init__(self, rows: Sequence[Sequence[MapLike]]) -> None:
        if not rows or any(not isinstance(row, (list, tuple)) for row in rows):
            raise TypeError("`rows` must be a list of rows, each a list of maps: `[[K], [G]]`.")
        if len({len(row) for row in rows}) != 1:
            raise ValueError("The rows of a BlockMap differ in length. Write 0 for an empty block.")
        placed: dict[tuple[Path, Path], LinearMap] = {}
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                place = (i,) if len(rows) > 1 else (), (j,) if len(row) > 1 else ()
                placed[place] = (
                    scaling(entry, f"block ({i}, {j})") if is_number(entry) else linear(entry)
                )
        self.__attrs_init__(*flatten(placed))

    @staticmethod
    def of(placed: Mapping[tuple[Path, Path], LinearMap]) -> LinearMap:
        """Return the map with these blocks at their (row, column) paths."""
        return _assemble(*flatten(placed))

    @property
    def domain(self) -> Space | None:
        return self._space("domain", self.columns)

    @property
    def codomain(self) -> Space | None:
        return self._space("codomain", self.rows)

    def _space(self, side: str, layout: Layout) -> Space | None:
        if side not in self.memo:
            is_open = any(space is None for space in layout.values())
            self.memo[side] = None if is_open else product_of(nest(layout))
        return self.memo[side]

    def __call__(self, x: Any) -> Any:
        return self._apply(x, LinearMap.__call__)

    def forward(self, x: object) -> Any:
        return self._apply(x, LinearMap.apply)

    def backward(self, y: object) -> Any:
        return self.H.forward(y)

    def _apply(self, x: object, apply: Callable[[LinearMap, Any], Any]) -> Any:
        parts = unnest(x, self.columns, "x")
        results: dict[Path, object] = {}
        for (row, column), entry in self.entries.items():
            part = apply(entry, parts[column])
            results[row] = results[row] + part if row in results else part
        for row in self.rows.keys() - results.keys():
            results[row] = apply(Combination({}, None, self.rows[row]), next(iter(parts.values())))
        return nest(results)

    @property
    def H(self) -> LinearMap:
        if "adjoint" not in self.memo:
            entries = {(column, row): entry.H for (row, column), entry in self.entries.items()}
            adjoint = self.memo["adjoint"] = _assemble(entries, self.columns, self.rows)
            adjoint.memo["adjoint"] = self
        return self.memo["adjoint"]

    def map_entries(self, function: Callable[[LinearMap], LinearMap]) -> LinearMap:
        """Return the block map with `function` applied to each block."""
        entries = {place: function(entry) for place, entry in self.entries.items()}
        return _assemble(entries, self.rows, self.columns)

    def norm_bound(self) -> Bound:
        joint = super().norm_bound
        return kept(
            self.memo, "least norm", lambda: min(self.blockwise_bound(), joint(), key=float)
        )

    def known_norm(self) -> Bound | None:
        is_open = self.domain is None or self.codomain is None
        # With at most one block in each row and column, the norm is that of the largest.
        is_tight = all(len(set(side)) == len(side) for side in zip(*self.entries, strict=True))
        return self.blockwise_bound() if is_open or is_tight else None

    def blockwise_bound(self) -> Bound:
        """Return the norm of the matrix of the blocks' norms."""
        bounds = {place: entry.norm_bound() for place, entry in self.entries.items()}
        rows, columns = (
            {path: k for k, path in enumerate(layout)} for layout in (self.rows, self.columns)
        )
        matrix = np.zeros((len(rows), len(columns)))
        for (row, column), bound in bounds.items():
            matrix[rows[row], columns[column]] = bound.value
        origin = (total(bounds.values()) or Bound(0.0, Origin.PROVED)).origin
        return Bound(np.linalg.norm(matrix, 2) * (1 + CANCELLATION * (len(bounds) > 1)), origin)

    def absolute_sums(self) -> Sums | None:
        rows, columns = dict.fromkeys(self.rows, 0.0), dict.fromkeys(self.columns, 0.0)
        for (row, column), entry in self.entries.items():
            sums = entry.absolute_sums()
            if sums is None:
                return None
            rows[row] = spread(rows[row] + sums[0], self.rows[row])
            columns[column] = spread(columns[column] + sums[1], self.columns[column])
        return nest(rows), nest(columns)

    def operands(self) -> Iterable[LinearMap]:
        return self.entries.values()

    @property
    def parts(self) -> Iterable[LinearMap]:
        return self.entries.values()

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return any(entry.returns_complex(complex_input, adjoint) for entry in self.entries.values())

    @property
    def key(self) -> Hashable:
        return frozenset(self.entries.items()), tuple(self.rows), tuple(self.columns)

    def __repr__(self) -> str:
        if len(self.rows) * len(self.columns) > _MOST_PRINTED:
            return f"BlockMap({len(self.rows)}×{len(self.columns)})"
        rows = (
            ", ".join(repr(self.entries.get((r, c), 0)) for c in self.columns) for r in self.rows
        )
        return f"[{'; '.join(rows)}]"

    @staticmethod
    def sum_of(L: LinearMap, M: LinearMap) -> LinearMap:
        """Return L + M, where at least one is a block map."""
        L, M = (L, M) if isinstance(L, BlockMap) else (M, L)
        left, rows, columns = parts_of(L, {})
        right, other_rows, other_columns = parts_of(M, rows)
        if (rows.keys(), columns.keys()) != (other_rows.keys(), other_columns.keys()):
            raise ValueError(f"Cannot add {L!r} and {M!r}: their blocks are laid out differently.")
        entries = {**left, **{p: left[p] + e if p in left else e for p, e in right.items()}}
        rows, columns = _merged(rows, other_rows), _merged(columns, other_columns)
        return _assemble(entries, rows, columns)

    @staticmethod
    def product_of(L: LinearMap, M: LinearMap) -> LinearMap:
        """Return L ∘ M, where at least one is a block map."""
        left, rows, middle = parts_of(L, M.rows if isinstance(M, BlockMap) else {})
        right, other_middle, columns = parts_of(M, middle)
        if middle.keys() != other_middle.keys():
            raise ValueError(f"Cannot compose {L!r} with {M!r}: their blocks do not line up.")
        _merged(middle, other_middle)
        by_row: dict[Path, list[tuple[Path, LinearMap]]] = {}
        for (row, column), entry in right.items():
            by_row.setdefault(row, []).append((column, entry))
        entries: Entries = {}
        for (row, between), outer in left.items():
            for column, inner in by_row.get(between, ()):
                entries[row, column] = outer @ inner + entries.get((row, column), 0)
        return _assemble(entries, rows, columns)


def unknowns(*shapes: SpaceLike) -> tuple[LinearMap, ...]:
    """Name the parts of an unknown that is a tuple of arrays.

    Objectives built from them, such as `f @ u + g @ (G @ u - v)`, are functions of the tuple.

    Args:
        *shapes: The shape, or the `ArraySpace`, of each unknown.

    Returns:
        For each unknown, the map that picks it out of the tuple.

    Raises:
        ValueError: There are fewer than two shapes.

    Examples:
        >>> import splitting as sp
        >>> u, v = sp.unknowns(2, 2)
        >>> (u - 2 * v)(([5, 6], [1, 2]))
        array([3., 2.])
    """
    spaces = [as_space(shape, "shapes") for shape in shapes]
    if len(spaces) < 2 or not all(isinstance(space, ArraySpace) for space in spaces):
        raise ValueError("Pass one shape for each of two or more unknowns: `unknowns((4, 5), 3)`.")
    columns: Layout = {(k,): space for k, space in enumerate(spaces)}
    return tuple(
        _assemble({((), path): Identity(space)}, {(): space}, columns)
        for path, space in columns.items()
    )


def parts_of(L: LinearMap, layout: Layout) -> tuple[Entries, Layout, Layout]:
    """Return the blocks and layouts of any map; a scaling is repeated along `layout`."""
    if isinstance(L, BlockMap):
        return L.entries, L.rows, L.columns
    if L.domain is None and layout:
        return {(path, path): L for path in layout}, layout, layout
    return {((), ()): L}, {(): L.codomain}, {(): L.domain}


def flatten(placed: Mapping[tuple[Path, Path], LinearMap]) -> tuple[Entries, Layout, Layout]:
    """Return the leaf blocks of nested maps, and the space of each leaf row and column."""
    entries: Entries = {}
    rows: Layout = {}
    columns: Layout = {}
    for (row, column), L in placed.items():
        inner, inner_rows, inner_columns = parts_of(L, {})
        entries |= {(row + r, column + c): entry for (r, c), entry in inner.items() if entry.terms}
        for layout, prefix, spaces in ((rows, row, inner_rows), (columns, column, inner_columns)):
            for path, space in spaces.items():
                _settle(layout, prefix + path, space)
    for layout in (rows, columns):
        Extent(max(map(len, layout), default=0), len(layout)).check()
        for path in {leaf[:n] for leaf in layout for n in range(len(leaf))} & layout.keys():
            if layout.pop(path) is not None or any(path in place for place in entries):
                raise ValueError(f"Block {path} of a BlockMap is a tuple in one place only.")
    return entries, *_completed(entries, dict(sorted(rows.items())), dict(sorted(columns.items())))


def _completed(entries: Entries, rows: Layout, columns: Layout) -> tuple[Layout, Layout]:
    """Return the layouts after each scaling has passed a known space on to its other side."""
    scalings = [place for place, entry in entries.items() if entry.domain is None]
    rows, columns = (dict(rows), dict(columns)) if scalings else (rows, columns)
    while ready := [(r, c) for r, c in scalings if rows[r] or columns[c]]:
        scalings = [(r, c) for r, c in scalings if not (rows[r] or columns[c])]
        for row, column in ready:
            _settle(rows, row, columns[column])
            _settle(columns, column, rows[row])
    return rows, columns


def _merged(layout: Layout, other: Layout) -> Layout:
    if layout is other:
        return layout
    merged = dict(layout)
    for path, space in other.items():
        _settle(merged, path, space)
    return merged


def _settle(layout: Layout, path: Path, space: Space | None) -> None:
    known = layout.get(path)
    if known is not None and space is not None and not known.matches(space):
        shared = f"block {path}" if path else "an array"
        raise ValueError(
            f"Maps that share {shared} disagree on its space: {known!r} and {space!r}. "
            "To reshape a map, use `linear(op, domain=..., codomain=...)`."
        )
    layout[path] = known or space


def _assemble(entries: Entries, rows: Layout, columns: Layout) -> LinearMap:
    entries = {place: entry for place, entry in entries.items() if entry.terms}
    rows, columns = _completed(entries, rows, columns)
    if () in rows and () in columns:
        entry = entries.get(((), ()))
        if entry is not None and entry.domain is not None:
            return entry
        return Combination(entry.terms if entry else {}, columns[()], rows[()])
    result = object.__new__(BlockMap)
    result.__attrs_init__(entries, rows, columns)
    return result
