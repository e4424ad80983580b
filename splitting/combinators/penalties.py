"""ADMM's penalties, one for each entry, that follow the slopes of their terms.

In P = [R + Σ Lᵢ*SᵢLᵢ, Lᵢ*; Lᵢ, Sᵢ⁻¹] any positive Sᵢ will do. A row converges fastest when its
penalty is the slope |Δy|/|LΔx| of its term: large on an active constraint, and small on an idle one.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from operators.inclusion.facts.monotonicity import linear_part
from operators.inclusion.increment import normal_equations
from operators.inclusion.table import Inclusion, Row, Source, adjoint_terms, is_symmetric
from operators.inclusion.updates import own_terms
from operators.maps.base import Terms, accumulate, evaluate, join
from operators.maps.scalings import Variable, reciprocal_terms, scaling_entries
from operators.maps.solves.eigenvalues import is_gram
from spaces import ArraySpace
from spaces.arrays.backend import Array, namespace, to_host
from spaces.graph.nodes import Node
from spaces.graph.primitives import inner, squared_modulus
from spaces.trust import built_in
from splitting.combinators.relay import FARTHEST, Learned
from splitting.engines.machine import Point, Record
from splitting.iteration.sweep_run import SweepRun

# One restart multiplies all penalties by at most the first factor, and each by at most the second.
_COMMON_MOVE, _OWN_MOVE = 1e2, 1e1
# Over the whole run a penalty leaves the common factor by at most this.
_OWN_DRIFT = 1e5
# An entry that moves less than this share of the typical one keeps its penalty.
_QUIET = 0.1
_ROUNDINGS = 100


class _Spoke(NamedTuple):
    """A dual block: the map to it from the solved block, and its first penalty."""

    map: Terms
    penalty: Terms


@built_in
@attrs.frozen(eq=False)
class Penalties:
    """The metrics that differ from ADMM's P in their penalties. `hub` is found by a linear solve."""

    inclusion: Inclusion
    hub: int
    spokes: dict[int, _Spoke]
    rest: Terms

    text = (
        "balanced: each restart moves every penalty towards the slope of its term, and factorises"
    )

    @staticmethod
    def of(inclusion: Inclusion, hub: int) -> "Penalties | None":
        """Return the family, or None if P has another form or its maps are not matrices."""
        own = inclusion.diagonal[hub]
        plain = is_symmetric(inclusion.metric) and not any(inclusion.forward + inclusion.momentum)
        if not plain or (own is not None and own.linear_part() is None):
            return None
        blocks, spokes = linear_part(inclusion.metric), {}
        rest = dict(blocks.pop((hub, hub), {}))
        for k in {i for i, _ in blocks} - {hub}:
            step, L = blocks.pop((k, k), {}), blocks.pop((k, hub), {})
            blocks.pop((hub, k), None)
            if len(L) != 1 or (penalty := reciprocal_terms(step)) is None:
                return None
            spokes[k] = _Spoke(L, penalty)
            for chain, c in _sandwich(L, penalty).items():
                accumulate(rest, chain, -c)
        if blocks or not all(c > 0 and is_gram(chain) for chain, c in rest.items()):
            return None
        return Penalties(inclusion, hub, spokes, rest)

    def can_factorise(self, space: ArraySpace) -> bool:
        """Say whether the hub's system, on this space, is made of matrices."""
        own = self.inclusion.diagonal[self.hub]
        terms = own_terms(self.inclusion.metric[self.hub], self.hub)
        terms |= (own and own.linear_part()) or {}
        is_plain = space.is_euclidean and space.is_entrywise and space.layout is None
        return is_plain and normal_equations(terms, space.shape) is not None

    @property
    def first(self) -> Inclusion:
        return self.inclusion

    def at(self, penalties: Mapping[int, Variable], common: Variable) -> Inclusion:
        """Return the inclusion with these penalties, and a multiple of I that follows `common`."""
        metric: list[Row] = [dict(row) for row in self.inclusion.metric]
        own = {chain or (common,): c for chain, c in self.rest.items()}
        for k, spoke in self.spokes.items():
            own |= _sandwich(spoke.map, {(penalties[k],): 1.0})
            _set_own(metric[k], k, {(penalties[k].reciprocal,): 1.0})
        _set_own(metric[self.hub], self.hub, own)
        return attrs.evolve(self.inclusion, metric=tuple(metric))

    def steering(
        self, run: SweepRun, point: Point, anchor: Point, state: Record, allows: object
    ) -> "PenaltySteering":
        return PenaltySteering(self, run, point, anchor)


class PenaltySteering:
    """The penalties of one run. They are cells, so changing them plans and compiles nothing."""

    def __init__(self, family: Penalties, run: SweepRun, point: Point, anchor: Point) -> None:
        self.family, self.point, self.anchor = family, point, anchor
        self.machine = machine = run.machine
        self._spaces, self._reach = machine.spaces, machine.parameter()
        self._first = {k: self._first_penalty(k) for k in family.spokes}
        starts: dict[int | None, np.ndarray] = {None: np.ones(())}
        starts.update(self._first.items())
        self._cells, self._earlier = (
            {k: machine.cell(machine.graph.state(s.shape), s) for k, s in starts.items()}
            for _ in range(2)
        )
        self._version, self._changes = machine.parameter(), itertools.count(1)
        variables = {k: Variable.of(self._cells[k], self._version) for k in family.spokes}
        run.change(family.at(variables, Variable.of(self._cells[None], self._version)))

    def _first_penalty(self, k: int) -> np.ndarray:
        """Return the penalty with one entry for each group that the block's resolvent takes."""
        shape = self._spaces[k].shape
        entries = np.broadcast_to(to_host(scaling_entries(self.family.spokes[k].penalty)), shape)
        return np.asarray(entries.mean(axis=self._grouped_axes(k), keepdims=True), float)

    def _grouped_axes(self, k: int) -> tuple[int, ...]:
        """Return the axes on which this block, or one that only it couples with, needs one step."""
        inclusion, ndim = self.family.inclusion, len(self._spaces[k].shape)
        partners = {source.column for _, source in inclusion.operator[k]} - {self.family.hub}
        operators = filter(None, (inclusion.diagonal[j] for j in {k, *partners}))
        return tuple(sorted({axis for A in operators for axis in A.coupled_axes(ndim)}))

    def _image(self, k: int, z: Node) -> Node:
        return evaluate(
            {(chain, 0): c for chain, c in self.family.spokes[k].map.items()}, lambda _: z
        )

    def observe(self, z: Point) -> None:
        move = z[self.family.hub] - self.anchor[self.family.hub]
        self.machine.read(self, inner(move, move))

    def movement(self) -> float:
        return math.sqrt(self.machine.reading(self))

    def adapt(self, reach: float) -> bool:
        if self.family.spokes:
            self.machine.set([self._reach, self._version], [reach, next(self._changes)])
            self.machine.apply((self, "adapt"), self._trace_adaptation)
        return bool(self.family.spokes)

    def revert(self) -> None:
        cells, earlier = self._cells.values(), self._earlier.values()
        self.machine.set([self._version], [next(self._changes)])
        self.machine.apply((self, "revert"), lambda: self.machine.assign(cells, earlier))

    def learned(self) -> Learned:
        """Return the common factor, and by what factor each penalty has left it."""
        now = {k: np.array(to_host(self.machine.buffer(cell))) for k, cell in self._cells.items()}
        return now | {k: now[k] / (first * now[None]) for k, first in self._first.items()}

    def resume(self, learned: Learned) -> None:
        common, cells = np.clip(learned[None], 1 / FARTHEST, FARTHEST), self._cells
        # Other rows are active in another problem, so each penalty goes only half its own way.
        own = {cells[k]: first * common * np.sqrt(learned[k]) for k, first in self._first.items()}
        self.machine.load({cells[None]: common, **own})

    def _trace_adaptation(self) -> None:
        machine, cells, xp = self.machine, self._cells, namespace(self._reach)
        moves = {k: self._moves(k) for k in self.family.spokes}
        count = sum(self._spaces[k].size for k in moves)
        dual, primal = (
            sum(xp.sum(pair[side]) for pair in moves.values()) / count for side in (0, 1)
        )

        def factor(above: Array, below: Array, limit: float) -> Node:
            """Return the move half way, on a log scale, to the ratio of two squares' roots."""
            ratio = xp.where(above > below, xp.minimum(above / below, limit**4), 1.0)
            ratio = xp.where(above < below, xp.maximum(above / below, limit**-4), ratio)
            return ratio ** (self._reach / 4)

        # Even a first guess that came from rounding noise must be within reach.
        drift = machine.graph.rounding**-1.5
        common = xp.clip(cells[None] * factor(dual, primal, _COMMON_MOVE), 1 / drift, drift)
        machine.assign(self._earlier.values(), cells.values())
        machine.assign([cells[None]], [common])
        for k, pair in moves.items():
            axes, first = self._grouped_axes(k), machine.graph.lift(self._first[k])
            group = math.prod(self._spaces[k].shape[axis] for axis in axes)
            above, below = (
                xp.sum(move, axis=axes, keepdims=True) / (group * typical) + _QUIET**2
                for move, typical in zip(pair, (dual, primal), strict=True)
            )
            own = cells[k] / (first * cells[None]) * factor(above, below, _OWN_MOVE)
            machine.assign([cells[k]], [first * common * xp.clip(own, 1 / _OWN_DRIFT, _OWN_DRIFT)])

    def _moves(self, k: int) -> tuple[Node, Node]:
        """Return |Δy|²/s and s·|LΔx|², each no smaller than what rounding alone could give.

        At rest the penalty so tends to |y|/|Lx|, at which neither side's rounding swamps the other.
        """
        hub, penalty, xp = self.family.hub, self._cells[k], namespace(self._reach)
        point, anchor = self.point, self.anchor

        def squares(y: Node, x: Node) -> tuple[Node, Node]:
            return squared_modulus(xp, y) / penalty, squared_modulus(
                xp, self._image(k, x)
            ) * penalty

        rounding = _ROUNDINGS * self.machine.graph.rounding
        noise = squares(point[k], point[hub])
        moves = squares(point[k] - anchor[k], point[hub] - anchor[hub])
        return moves[0] + rounding**2 * noise[0], moves[1] + rounding**2 * noise[1]


def _sandwich(L: Terms, middle: Terms) -> Terms:
    """Return L* ∘ middle ∘ L."""
    result: Terms = {}
    for outer, a in adjoint_terms(L).items():
        for scaling, b in middle.items():
            for inner_chain, c in L.items():
                chain, factor = join(outer + scaling, inner_chain)
                accumulate(result, chain, a * b * c * factor)
    return result


def _set_own(row: Row, block: int, terms: Terms) -> None:
    for chain in own_terms(row, block):
        del row[chain, Source.block(block)]
    row.update({(chain, Source.block(block)): c for chain, c in terms.items()})
