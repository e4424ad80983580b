"""An inclusion as rows of terms over flat blocks: the form that planners and theorems read."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs

from operators.functions.calculus.subdifferential import function_of
from operators.functions.elementary.squares import Zero
from operators.maps.base import (
    CANCELLATION,
    Chain,
    LinearMap,
    Terms,
    accumulate,
    adjoint_chain,
)
from operators.metrics.base import metric
from operators.monotone.base import MonotoneOperator
from operators.monotone.blocks import block_diagonal
from operators.monotone.linear import as_monotone
from operators.pieces import IDLE, FieldEntry, Piece
from spaces.product import Path
from spaces.trust import built_in

NEW, OLD, LAGGED = 0, 1, 2  # z⁺, z and z⁻.


class Source(NamedTuple):
    """A block, or a field of blocks. `at` holds (block, time) for each argument."""

    at: tuple[tuple[int, int], ...]
    field: Any = None

    @staticmethod
    def block(index: int, time: int = NEW) -> "Source":
        return Source(((index, time),))

    def delayed(self, steps: int) -> "Source":
        at = [(index, time if time == IDLE else time + steps) for index, time in self.at]
        return Source(tuple(at), self.field)

    def settled(self) -> "Source":
        """Return the source at a fixed point, where lags make no difference."""
        return Source(tuple([(index, min(time, NEW)) for index, time in self.at]), self.field)


Row: TypeAlias = dict[tuple[Chain, Source], Any]
Rows: TypeAlias = tuple[Row, ...]


@built_in
@attrs.frozen(eq=False)
class Inclusion:
    """0 ∈ A(z⁺) + B(z) + P(z⁺) − P(z) + M(z) − M(z⁻), row by row.

    A is `diagonal`, which needs resolvents, plus `operator`; B is `forward`, P `metric` and M
    `momentum`. Rows are written at the time NEW. `entries` keeps what the user wrote in each
    part, with flat indices, for shapes and for error messages.
    """

    paths: tuple[Path, ...]
    diagonal: tuple[MonotoneOperator | None, ...]
    operator: Rows
    metric: Rows
    forward: Rows
    momentum: Rows
    entries: dict[str, list[tuple[int, int, Any]]]

    @staticmethod
    def of(A: Any, P: Any, forward: Any = None, momentum: Any = None) -> "Inclusion":
        """Flatten nested operators and a metric over one common set of blocks."""
        parts = {
            "A": list(as_monotone(A, "A").pieces()),
            "P": list(metric(P).pieces()),
            "forward": _explicit_pieces(forward, "forward"),
            "momentum": _explicit_pieces(momentum, "momentum"),
        }
        paths = _leaf_paths(parts)
        index = {path: k for k, path in enumerate(paths)}
        entries = {name: _place(pieces, index, name) for name, pieces in parts.items()}
        diagonal: list[MonotoneOperator | None] = [None] * len(paths)
        coupling = []
        for i, j, entry in entries["A"]:
            if i != j or not isinstance(entry, MonotoneOperator):
                coupling.append((i, j, entry))
            elif not isinstance(function_of(entry), Zero):
                known = diagonal[i]
                diagonal[i] = entry if known is None else known + entry
        rows = {name: _rows(placed, index, name) for name, placed in entries.items() if name != "A"}
        operator = _rows(coupling, index, "A")
        return Inclusion(
            paths, tuple(diagonal), operator, rows["P"], rows["forward"], rows["momentum"], entries
        ).weighted()

    def with_metric(self, P: Any) -> "Inclusion":
        """Return the inclusion with another metric on the same blocks."""
        placed = _place(metric(P).pieces(), self.index, "P")
        rows = _rows(placed, self.index, "P")
        return attrs.evolve(self, metric=rows, entries=self.entries | {"P": placed})

    def weighted(self) -> "Inclusion":
        """Return the inclusion with subdifferentials taken in the spaces that the maps fix."""
        spaces: dict[int, Any] = {}
        for i, j, entry in self.all_entries():
            sides = (
                ((i, entry.codomain), (j, entry.domain))
                if isinstance(entry, LinearMap)
                else ((j, getattr(entry, "space", None)),)
            )
            spaces |= {k: s for k, s in sides if getattr(s, "weights", None) is not None}
        if not spaces:
            return self
        for _ in self.paths:  # A scaling joins two blocks into one space.
            for i, j, entry in self.all_entries():
                if isinstance(entry, LinearMap) and entry.domain is None and entry.terms:
                    spaces |= {a: spaces[b] for a, b in ((i, j), (j, i)) if b in spaces}

        def inside(A: Any, k: int) -> Any:
            return A.within(spaces[k]) if k in spaces and isinstance(A, MonotoneOperator) else A

        def rows_inside(rows: Rows) -> Rows:
            return tuple(
                {
                    (chain, Source(s.at, inside(s.field, s.at[0][0]))): c
                    for (chain, s), c in row.items()
                }
                for row in rows
            )

        return attrs.evolve(
            self,
            diagonal=tuple(inside(A, k) for k, A in enumerate(self.diagonal)),
            forward=rows_inside(self.forward),
            momentum=rows_inside(self.momentum),
        )

    @functools.cached_property
    def index(self) -> dict[Path, int]:
        """The flat index of each path."""
        return {path: k for k, path in enumerate(self.paths)}

    def all_entries(self) -> Iterable[tuple[int, int, Any]]:
        """Return (row, column, entry) for everything that the user wrote."""
        return (placed for part in self.entries.values() for placed in part)

    def step_rows(self) -> list[Row]:
        """Return the whole inclusion but `diagonal`, with its times, after cancellation."""
        parts = (
            (self.operator, NEW, 1.0),
            (self.metric, NEW, 1.0),
            (self.metric, OLD, -1.0),
            (self.forward, OLD, 1.0),
            (self.momentum, OLD, 1.0),
            (self.momentum, LAGGED, -1.0),
        )
        return _sum_rows(parts, len(self.paths))

    def target_rows(self) -> list[Row]:
        """Return A + B but `diagonal`: the operator whose zero is sought."""
        return settled_sum((self.operator, 1.0), (self.forward, 1.0))

    @property
    def has_nonlinear_metric(self) -> bool:
        """Whether P is the gradient of something other than a quadratic form."""
        return any(source.field is not None for row in self.metric for _, source in row)


def settled_sum(*parts: tuple[Sequence[Row], float]) -> list[Row]:
    """Return Σ factor × rows at a fixed point."""
    result: list[Row] = [{} for _ in parts[0][0]]
    for rows, factor in parts:
        for total, row in zip(result, rows, strict=True):
            for (chain, source), c in row.items():
                key = chain, source if source.field is None else source.settled()
                accumulate(total, key, factor * c)
    return result


def _sum_rows(parts: Sequence[tuple[Rows, int, float]], count: int) -> list[Row]:
    result: list[Row] = [{} for _ in range(count)]
    for rows, delay, sign in parts:
        for total, row in zip(result, rows, strict=True):
            for (chain, source), c in row.items():
                accumulate(total, (chain, source.delayed(delay) if delay else source), sign * c)
    return result


def _explicit_pieces(part: Any, name: str) -> list[Piece]:
    if part is None:
        return []
    if isinstance(part, (tuple, list)):
        part = block_diagonal(part)
    return list((part if hasattr(part, "pieces") else as_monotone(part, name)).pieces())


def _leaf_paths(parts: Mapping[str, list[Piece]]) -> tuple[Path, ...]:
    """Return the paths of the flat blocks, after checking that the parts agree on them."""
    children: dict[Path, tuple[str, set[int]]] = {}
    for name, pieces in parts.items():
        own: dict[Path, set[int]] = {}
        for path in {path for piece in pieces for path in (piece.row, piece.column)}:
            for depth, k in enumerate(path):
                own.setdefault(path[:depth], set()).add(k)
        for prefix, found in own.items():
            other, known = children.setdefault(prefix, (name, found))
            if known != found:
                where = f" inside block {label(prefix)}" if prefix else ""
                raise ValueError(
                    f"{other} has {len(known)} blocks{where}, but {name} has {len(found)}. "
                    "They must have the same blocks; write 0 for an empty one."
                )
    paths = {(*prefix, k) for prefix, (_, found) in children.items() for k in found}
    for pieces in parts.values():  # A scaling between two blocks gives them one layout.
        for row, column, entry in pieces:
            for a, b in ((row, column), (column, row)):
                if a in children and b not in children and _is_open(entry):
                    paths |= {b + path[len(a) :] for path in paths if path[: len(a)] == a}
    return tuple(sorted(paths - {path[:-1] for path in paths})) or ((),)


def _is_open(entry: Any) -> bool:
    """Say whether an entry can be repeated for each part of a tuple."""
    if isinstance(entry, LinearMap):
        return entry.domain is None
    if isinstance(entry, FieldEntry):
        is_pointwise = len(entry.inputs) == 1 and getattr(entry.field, "separable", False)
        return is_pointwise and not any(datum.shape for datum in entry.data())
    f = function_of(entry)
    return f is not None and f.separable and not any(datum.shape for datum in f.data())


def _place(
    pieces: Iterable[Piece], index: dict[Path, int], name: str
) -> list[tuple[int, int, Any]]:
    placed = []
    for row, column, entry in pieces:
        if row in index and column in index:
            placed.append((index[row], index[column], entry))
            continue
        rows, columns = ([p[len(a) :] for p in index if p[: len(a)] == a] for a in (row, column))
        if not rows or rows != columns or not _is_open(entry):
            raise ValueError(
                f"Block ({label(row)}, {label(column)}) of {name} is {entry!r}, which acts on one "
                "array, but other parts make that block a tuple. Use `block`, `BlockMap`, "
                "`SeparableSum` or `unknowns` to give each part its own entry."
            )
        for tail in rows:
            part = entry
            if isinstance(entry, FieldEntry):
                part = attrs.evolve(entry, inputs=tuple((p + tail, lag) for p, lag in entry.inputs))
            placed.append((index[row + tail], index[column + tail], part))
    return placed


def _rows(placed: Iterable[tuple[int, int, Any]], index: dict[Path, int], name: str) -> Rows:
    rows: list[Row] = [{} for _ in index]
    for i, j, entry in placed:
        if isinstance(entry, LinearMap):
            for chain, c in entry.terms.items():
                accumulate(rows[i], (chain, Source(((j, NEW),))), c)
        elif isinstance(entry, FieldEntry):
            source = Source(tuple((index[path], lag) for path, lag in entry.inputs), entry.field)
            accumulate(rows[i], (entry.chain, source), entry.coefficient)
        elif not entry.has_value:
            raise TypeError(
                f"Block ({i}, {j}) of {name} is {entry!r}, which is not single-valued and so "
                "cannot be evaluated. It belongs on the diagonal of A."
            )
        elif not isinstance(function_of(entry), Zero):
            accumulate(rows[i], ((), Source(((j, NEW),), entry)), 1.0)
    return tuple(rows)


def label(path: Path) -> str:
    """Return a path as the user would index it: 1, or 1.0 for a part of block 1."""
    return ".".join(map(str, path)) or "0"


def linear_blocks(rows: Rows | list[Row]) -> dict[tuple[int, int], Terms] | None:
    """Return the terms of each non-empty block, or None if a row has a field."""
    blocks: dict[tuple[int, int], Terms] = {}
    for i, row in enumerate(rows):
        for (chain, source), c in row.items():
            if source.field is not None:
                return None
            blocks.setdefault((i, source.at[0][0]), {})[chain] = c
    return blocks


def same_terms(a: Terms, b: Terms, factor: float = 1.0) -> bool:
    """Say whether a = factor·b within rounding."""
    return a.keys() == b.keys() and all(
        abs(c - factor * b[chain]) <= CANCELLATION * abs(c) for chain, c in a.items()
    )


def adjoint_terms(terms: Terms) -> Terms:
    """Return the terms of the adjoint."""
    return {adjoint_chain(chain): c for chain, c in terms.items()}


def is_symmetric(rows: Rows) -> bool:
    """Say whether the rows are linear and equal to their adjoint, by structure."""
    blocks = linear_blocks(rows)
    return blocks is not None and all(
        same_terms(adjoint_terms(terms), blocks.get((j, i), {})) for (i, j), terms in blocks.items()
    )
