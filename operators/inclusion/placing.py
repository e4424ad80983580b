"""The flat blocks that the parts of an inclusion have in common, and each entry's place among them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

import attrs

from operators.foundation.changes import objects_in
from operators.foundation.data import Role
from operators.functions.base import Function
from operators.functions.calculus.subdifferential import function_of
from operators.maps.axis import fitted, is_unfitted
from operators.maps.base import LinearMap
from operators.maps.called_metric import MetricBlock
from operators.metrics.whole import WholeMetric
from operators.monotone.base import MonotoneOperator
from operators.monotone.joint import Joint, JointRow
from operators.pieces import FieldEntry, Piece
from spaces import ArraySpace
from spaces.array import carried
from spaces.arrays.backend import Shape
from spaces.product import Path

Entry: TypeAlias = LinearMap | MonotoneOperator | FieldEntry
Placed: TypeAlias = tuple[int, int, Entry]  # With its flat row and column.


def label(path: Path) -> str:
    """Return a path as the user would index it: 1, or 1.0 for a part of block 1."""
    return ".".join(map(str, path)) or "0"


def leaf_paths(parts: Mapping[str, list[Piece]]) -> tuple[Path, ...]:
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


def _is_open(entry: object) -> bool:
    """Say whether an entry can be repeated for each part of a tuple."""
    if isinstance(entry, LinearMap):
        return entry.domain is None
    if isinstance(entry, FieldEntry):
        is_pointwise = len(entry.inputs) == 1 and entry.field.separable
        return is_pointwise and not any(datum.shape for datum in entry.data())
    f = function_of(entry)
    return f is not None and f.separable and not any(datum.shape for datum in f.data())


def place(pieces: Iterable[Piece], index: dict[Path, int], name: str) -> list[Placed]:
    """Return the entries of the part `name` between flat blocks."""
    placed: list[Placed] = []
    for row, column, entry in pieces:
        if row in index and column in index and not isinstance(entry, WholeMetric):
            placed.append((index[row], index[column], entry))
            continue
        rows, columns = ([p[len(a) :] for p in index if p[: len(a)] == a] for a in (row, column))
        blocks = tuple(index[row + tail] for tail in rows)
        if isinstance(entry, WholeMetric):
            placed += entry.placed(blocks, rows)
        elif rows and rows == columns and _is_open(entry):
            placed += ((index[row + t], index[column + t], _on_part(entry, t)) for t in rows)
        elif (
            rows and row == column and isinstance(entry, MonotoneOperator) and _may_be_joint(entry)
        ):
            joint = Joint(entry, blocks, tuple(rows))
            placed += ((k, k, JointRow(joint, position)) for position, k in enumerate(blocks))
        else:
            raise ValueError(
                f"Block ({label(row)}, {label(column)}) of {name} is {entry!r}, which acts on one "
                "array, but other parts make that block a tuple. Use `block`, `BlockMap`, "
                "`SeparableSum` or `unknowns` to give each part its own entry."
            )
    return placed


def _on_part(entry: Entry, tail: Path) -> Entry:
    if not isinstance(entry, FieldEntry):
        return entry
    return attrs.evolve(entry, inputs=tuple((path + tail, lag) for path, lag in entry.inputs))


def _may_be_joint(A: MonotoneOperator) -> bool:
    """Say whether an operator may be a user's on tuples. Functions and maps take one array."""
    parts = objects_in(A)
    is_own = not any(isinstance(part, (LinearMap, Function)) for part in parts)
    return is_own and not isinstance(A.space, ArraySpace)


def claimed_spaces(i: int, j: int, entry: Entry) -> Iterator[tuple[int, ArraySpace]]:
    """Yield the blocks whose spaces an entry in row i and column j fixes, with those spaces."""
    sides = (
        ((j, entry.domain), (i, entry.codomain))
        if isinstance(entry, LinearMap)
        else ((j, entry.space),)
    )
    for k, space in sides:
        if space is not None and isinstance(inside := carried(space), ArraySpace):
            yield k, inside


def joins_spaces(entry: Entry) -> bool:
    """Say whether an entry makes its row and its column one space, as a scaling does."""
    if not isinstance(entry, LinearMap):
        return True
    is_called = any(isinstance(atom, MetricBlock) for chain in entry.terms for atom in chain)
    return entry.domain is None and bool(entry.terms) and not is_called and not is_unfitted(entry)


def with_fitted_maps(entries: dict[str, list[Placed]]) -> dict[str, list[Placed]]:
    """Return the entries with each matrix along an axis fitted to the shapes around it."""
    shapes: dict[int, Shape] = {}

    def fit(i: int, j: int, entry: Entry) -> Placed:
        if isinstance(entry, LinearMap) and is_unfitted(entry) and {i, j} & shapes.keys():
            entry = fitted(entry, shapes[j]) if j in shapes else fitted(entry.H, shapes[i]).H
        exact = (d.shape for d in entry.data() if d.role in (Role.MEASUREMENT, Role.COMPANION))
        if shape := next(filter(None, exact), None):
            shapes.setdefault(j, shape)
        shapes.update({k: space.shape for k, space in claimed_spaces(i, j, entry)})
        if joins_spaces(entry):
            shapes.update({a: shapes[b] for a, b in ((i, j), (j, i)) if b in shapes})
        return i, j, entry

    def waiting() -> list[Entry]:
        everything = (entry for part in entries.values() for _, _, entry in part)
        return [
            entry for entry in everything if isinstance(entry, LinearMap) and is_unfitted(entry)
        ]

    known = -1
    while unfitted := waiting():
        if known == len(shapes):
            raise ValueError(
                f"Nothing fixes the shape that {unfitted[0]!r} takes. Pass it as `domain=`."
            )
        known = len(shapes)
        entries = {name: [fit(*placed) for placed in part] for name, part in entries.items()}
    return entries
