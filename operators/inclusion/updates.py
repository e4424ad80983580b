"""The ways in which one row is solved for its block, once the rest of the row is known."""

import abc
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs

from operators.foundation.data import Datum
from operators.inclusion.table import NEW, OLD, Coefficient, Row, Rows, Source
from operators.maps.base import Chain, evaluate
from operators.maps.scalings import Diagonal, scaling_entries
from operators.maps.solves.systems import LinearSystem
from operators.monotone.base import MonotoneOperator
from operators.monotone.joint import JointRow
from operators.pieces import IDLE, Field
from spaces.arrays.backend import Array, is_complex, namespace
from spaces.graph.nodes import Node
from spaces.trust import built_in

GroupTerms: TypeAlias = dict[tuple[int, Chain, Source], float]


class Values(dict[tuple[int, int], Array]):
    """The arrays of one step by (block, time). A field is evaluated once for each argument."""

    def __init__(self, *iterates: Iterable[Array] | None) -> None:
        """Take the blocks at the times NEW, OLD and LAGGED; None skips a time."""
        super().__init__()
        self.fields: dict[Source, Array] = {}
        for time, blocks in enumerate(iterates):
            self.update({(k, time): block for k, block in enumerate(blocks or ())})

    def __missing__(self, at: tuple[int, int]) -> Array:
        block, time = at
        if time != IDLE:
            raise KeyError(at)
        return self[block, NEW if (block, NEW) in self else OLD]

    def of(self, source: Source) -> Array:
        """Return the block or the field's value that `source` names."""
        if source.field is None:
            return self[source.at[0]]
        if source not in self.fields and isinstance(row := source.field, JointRow):
            values = row.joint.values([self[at] for at in source.at])
            rows = (Source(source.at, JointRow(row.joint, k)) for k in range(len(values)))
            self.fields.update(zip(rows, values, strict=True))
        if source not in self.fields:
            self.fields[source] = source.field.apply(*(self[at] for at in source.at))
        return self.fields[source]

    def total(self, row: Row, like: Array) -> Array:
        """Return the sum of a row's terms; an empty row gives zeros."""
        return evaluate(row, self.of) if row else namespace(like).zeros_like(like)


class Selection(NamedTuple):
    """The element of the diagonal operator at z⁺ that an update found.

    `cancelled` is as large as the terms that were subtracted to get it, and so bounds its
    rounding error; it is None if the element was evaluated directly.
    """

    element: Array
    cancelled: Array | None = None


class Solved(NamedTuple):
    """A new block, and how to get its `Selection` if a residual is wanted.

    After a Bregman step, `mirror` is ∇J at the new block, exact even where that has underflowed.
    """

    value: Array
    selection: Callable[[], Selection] | None
    mirror: Array = None


@built_in
@attrs.frozen
class Offset(Field):
    """The constant field A(0) of an affine operator."""

    operator: MonotoneOperator

    @property
    def symbol(self) -> str:
        return f"{self.operator.symbol}(0)"

    def apply(self, *blocks: Array) -> Array:
        return self.operator.apply(namespace(blocks[0]).zeros_like(blocks[0]))

    def data(self) -> Iterable[Datum]:
        return self.operator.data()


@built_in
@attrs.frozen(eq=False)
class Update(abc.ABC):
    """Solves Σ `terms` ∈ (`diagonal` + `operator`)(z⁺) for one block.

    The two halves, `right_hand_side` and `solve`, can be called apart. Coefficients are floats,
    or the parameters that stand for them in a graph.
    """

    block: int
    operator: MonotoneOperator | None
    diagonal: dict[Any, Coefficient]  # By chain or, in a group, by (row, chain, source).
    terms: dict[Any, Coefficient]  # A `Row` or, in a group, by (row, chain, source).

    def right_hand_side(self, values: Values) -> Array:
        return values.total(self.terms, values[self.block, OLD])

    @abc.abstractmethod
    def solve(self, rhs: Array, old: Array) -> Solved:
        """Return the new block."""

    def run(self, values: Values) -> Mapping[int, Solved]:
        """Return the blocks that this update finds."""
        return {self.block: self.solve(self.right_hand_side(values), values[self.block, OLD])}

    @property
    def structure(self) -> Hashable:
        """All that a compiled step depends on: everything but the coefficients."""
        return type(self), self.block, tuple(self.diagonal), tuple(self.terms)

    def coefficients(self) -> list[float]:
        return [*self.diagonal.values(), *self.terms.values()]

    def with_coefficients(self, numbers: Iterator[object]) -> "Update":
        """Return the update with its coefficients taken from `numbers`."""
        diagonal = {key: next(numbers) for key in self.diagonal}
        return attrs.evolve(self, diagonal=diagonal, terms={k: next(numbers) for k in self.terms})


@built_in
@attrs.frozen(eq=False)
class ResolventUpdate(Update):
    """A resolvent with a scalar or per-entry step.

    With `keeps_old` the argument is z + step·Σ terms, the usual form, and otherwise
    step·Σ terms. A scalar step is already folded into the terms.
    """

    keeps_old: bool

    @property
    def is_scalar(self) -> bool:
        return self.diagonal.keys() == {()}

    def step(self, like: Array = None) -> Array:
        """Return the reciprocal of the diagonal."""
        if len(self.diagonal) == 1:
            ((chain, c),) = self.diagonal.items()
            inverse: Chain = tuple(atom.reciprocal for atom in chain if isinstance(atom, Diagonal))
            return scaling_entries({inverse: 1 / c}, like)
        return 1 / scaling_entries(self.diagonal, like)

    def previous(self, values: Values) -> Array:
        """Return the point from which the step is taken."""
        return values[self.block, OLD]

    def right_hand_side(self, values: Values) -> Array:
        old = self.previous(values)
        if self.keeps_old and not self.terms:
            return old
        rest = values.total(self.terms, old)
        rest = rest if self.is_scalar else self.step(old) * rest
        return old + rest if self.keeps_old else rest

    def solve(self, rhs: Array, old: Array) -> Solved:
        if self.operator is None:
            return Solved(rhs, None)
        new = self.operator.resolve(rhs, self.step(old))

        def selection() -> Selection:
            scale = scaling_entries(self.diagonal, old)
            return Selection((rhs - new) * scale, rhs * scale)

        return Solved(new, selection)

    @property
    def structure(self) -> Hashable:
        return Update.structure.fget(self), self.keeps_old  # type: ignore[attr-defined]


@built_in
@attrs.frozen(eq=False)
class InverseUpdate(Update):
    """A zero on the diagonal: apply the inverse of the operator."""

    def solve(self, rhs: Array, old: Array) -> Solved:
        assert self.operator is not None
        return Solved(self.operator.inverse.apply(rhs), lambda: Selection(rhs))


@built_in
@attrs.frozen(eq=False)
class LinearUpdate(Update):
    """A linear solve. An affine operator has been moved into the diagonal and the terms."""

    system: LinearSystem

    def solve(self, rhs: Array, old: Array) -> Solved:
        return Solved(self.system.solve(rhs, list(self.diagonal.values()), old), None)


def own_terms(row: Row, block: int, time: int = NEW) -> dict[Chain, Coefficient]:
    """Return the linear terms of a row in one block at one time."""
    own = Source.block(block, time)
    return {chain: c for (chain, source), c in row.items() if source == own}


@built_in
@attrs.frozen(eq=False)
class GroupUpdate(Update):
    """Finds several `blocks` together. `diagonal` and `terms` are keyed by (row, chain, source)."""

    blocks: tuple[int, ...]

    @staticmethod
    def split(rows: Mapping[int, Row]) -> tuple[GroupTerms, GroupTerms]:
        """Return the terms in the group's own new blocks, and the right-hand sides."""
        inside: GroupTerms = {}
        known: GroupTerms = {}
        for k, row in rows.items():
            for (chain, source), c in row.items():
                if not any(j in rows and time == NEW for j, time in source.at):
                    known[k, chain, source] = -c
                elif source.field is None:
                    inside[k, chain, source] = c
                else:
                    raise CoupledError(f"{source.field.symbol} must be in `forward`, or cancel.")
        return inside, known

    def rows(self, entries: Mapping[Any, Coefficient]) -> list[Row]:
        """Return `diagonal` or `terms` as one row for each block."""
        rows: dict[int, Row] = {block: {} for block in self.blocks}
        for (block, chain, source), c in entries.items():
            rows[block][chain, source] = c
        return list(rows.values())

    def diagonal_with(self, numbers: Iterable[Array]) -> Rows:
        """Return the rows of `diagonal` with these coefficients, and its blocks numbered from 0."""
        position = {block: k for k, block in enumerate(self.blocks)}
        rows = self.rows(dict(zip(self.diagonal, map(float, numbers), strict=True)))
        return tuple(
            {(chain, Source.block(position[s.column])): c for (chain, s), c in row.items()}
            for row in rows
        )

    @property
    def structure(self) -> Hashable:
        return type(self), self.blocks, tuple(self.diagonal), tuple(self.terms)

    def solve(self, rhs: Array, old: Array) -> Solved:
        raise NotImplementedError("A group is solved together, by `run`.")


def image(rows: Sequence[Row], z: Sequence[Array]) -> list[Array]:
    """Return the rows applied to `z`."""
    values = Values(z)
    return [values.total(row, block) for row, block in zip(rows, z, strict=True)]


class CoupledError(ValueError):
    """P + A cannot be solved one block at a time."""


def row_value(terms: Row, values: Values, block: Array) -> Array:
    """Return the sum of terms as a vector like `block`, which may be real where they are not."""
    total, xp = values.total(terms, block), namespace(block)
    if is_complex(total) and not is_complex(block):
        total = xp.real(total)
    # A graph has one precision, so only real arrays need converting.
    return xp.zeros_like(block) + (
        total if isinstance(block, Node) else xp.astype(total, block.dtype)
    )
