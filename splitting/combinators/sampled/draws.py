"""What sampled sweeps share: the draws, and a stopping test for blocks of different ages."""

import abc
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence

import attrs
import numpy as np

from operators.foundation.data import Datum
from operators.inclusion.facts.positivity import EQUALITY, Blocks, Split
from operators.inclusion.plan import plan
from operators.inclusion.table import Row
from operators.inclusion.updates import ResolventUpdate, Selection, Solved, Values
from operators.maps.base import triangle_bound
from operators.maps.scalings import scaling_entries
from spaces import ArraySpace
from spaces.caching import cached_property
from spaces.graph.nodes import Node
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition
from splitting.certificates.claims import About, Claim
from splitting.certificates.primal_dual import TwoSides
from splitting.certificates.symmetric import monotone_condition
from splitting.combinators.extrapolation import extrapolated
from splitting.engines.machine import Machine, Point, Watch
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Step
from splitting.iteration.outcome import Outcome, Start
from splitting.iteration.probes import Probes
from splitting.iteration.sweep import Sweep
from splitting.roles import Roles
from splitting.stopping.optimality import MOST_FUSED_BLOCKS, Optimality

# Draws come in batches from (seed, batch number), so the step count is the whole random state.
_BATCH = 1024
# Products are kept by increments, so after this many passes they are computed anew, without rounding.
_REFRESH = 100
_MOVED = (
    "A sampled sweep keeps L*y or Lx from step to step, so a combinator may not move its iterate. "
    "It allows `.averaged()`, and `.restarted()` after that."
)


@built_in
@attrs.frozen(eq=False, repr=False)
class Drawn(FixedPointOperator):
    """A sweep of which each step takes a part: block i with `chances[i]`, or in turn without `seed`."""

    whole: Sweep
    chances: dict[int, float]
    seed: int | None

    @property
    def roles(self) -> Roles:
        return self.whole.roles

    @property
    def stride(self) -> int:
        return len(self.chances)

    def operands(self) -> Iterable[FixedPointOperator]:
        return [self.whole]

    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        return self.whole.spaces(start)

    @cached_property
    def sides(self) -> TwoSides | None:
        """The structure of the whole sweep, unless that is nonlinear."""
        return TwoSides.find(self.whole.inclusion)

    @property
    def how(self) -> str:
        """How a block is chosen, as text."""
        order = "in turn" if self.seed is None else f"at random, with seed {self.seed}"
        return f"for one of {len(self.chances)} blocks {order}"

    @property
    def is_random(self) -> Condition:
        return Condition("the blocks are drawn independently at random", self.seed is not None)

    def squared_norms(self, P: Split, goals: Mapping[int, float]) -> dict[int, float]:
        """Return τσ‖Lᵢ‖² for each drawn block in `goals`, as sharply as it takes to be below its goal."""
        stars: dict[int, Blocks] = {i: {} for i in self.chances}
        for place, terms in P.rest.items():
            stars[place[0] if place[0] in stars else place[1]][place] = terms
        lowest, squares = P.lowest, {}
        for i, star in ((i, stars[i]) for i in goals):
            own = ((j, terms) for (k, j), terms in star.items() if k == i)
            squares[i] = sum(triangle_bound(t).value ** 2 / lowest[j] for j, t in own) / lowest[i]
            if squares[i] >= goals[i] * (1 - 2 * EQUALITY):
                squares[i] = attrs.evolve(P, rest=star).ratio(goals[i] ** 0.5).value ** 2
        return squares

    def almost_surely(
        self, theorem: str, steps: Condition, load: float, *more: Condition
    ) -> Certificate:
        """Return the certificate for a condition on the `steps`, that a `load` is below 1."""
        sides = self.sides
        assert sides is not None
        blocks = sides.leading | sides.trailing
        conditions = [
            monotone_condition(self.whole.inclusion),
            Condition("both sides are subdifferentials", sides.are_subdifferentials(blocks)),
            self.is_random,
            steps,
            *more,
        ]
        claim = "the iterates converge almost surely to a solution, if there is one"
        advice = "Sample at random." if self.seed is None else ""
        if not steps.holds:
            advice = f"Multiply all steps by {0.99 / load**0.5:.4g} to pass."
        return Certificate.of(
            theorem, conditions, [Claim(claim, About.CONVERGENCE)], sides.symmetric.norms, advice
        )


class DrawnRun(abc.ABC):
    """A sampled sweep on a machine. Nothing that runs in every step looks at all drawn blocks.

    A subclass declares its own cells, and then calls `step`.
    """

    def __init__(self, T: Drawn, machine: Machine, start: Start) -> None:
        self.T, self.machine, self.start, self.point = T, machine, start, start.point
        self.others = [k for k in range(T.roles.count) if k not in T.chances]
        ones = [1.0] * T.roles.count
        steady = extrapolated(T.whole.inclusion, T.chances, ones, 0.0)
        self.rows = steady.operator
        self.updates = _plain_updates(plan(steady).updates)
        self._batch: tuple[int, list[int]] = -1, []
        self._latest: Point = []

    @abc.abstractmethod
    def solve(self, drawn: int, z: Point) -> dict[int, Solved]:
        """Return the blocks that a draw updates, and assign the subclass's cells."""

    @abc.abstractmethod
    def forget(self, z: Point) -> None:
        """Within a trace, assign the subclass's cells as for a start at `z`."""

    @abc.abstractmethod
    def refresh(self) -> None:
        """Between steps, compute anew the products that increments have kept."""

    def products(self, z: Point) -> list[Node]:
        """Return the terms of A that couple each block that is not drawn: L*y, or −Lx."""
        values = Values(z)
        return [values.total(self.rows[k], z[k]) for k in self.others]

    def terms_in(self, k: int, drawn: int) -> Row:
        """Return the terms of row k that depend on a drawn block."""
        return {
            term: c for term, c in self.rows[k].items() if any(j == drawn for j, _ in term[1].at)
        }

    def change(self, row: Row, drawn: int, new: Node, z: Point) -> Node:
        """Return by how much the terms in `row` change when a drawn block becomes `new`."""
        moved, parts = Values(), list[Node]()
        moved[drawn, 0] = new - z[drawn]
        if linear := {term: c for term, c in row.items() if term[1].field is None}:
            parts.append(moved.total(linear, new))
        if curved := {term: c for term, c in row.items() if term not in linear}:
            after = Values([new if k == drawn else block for k, block in enumerate(z)])
            parts.append(after.total(curved, new) - Values(z).total(curved, new))
        return sum(parts[1:], parts[0])

    def step(self, resting: Iterable[int]) -> Step:
        """Declare the rest. `resting` are the blocks that a step may leave as they are."""
        T, machine, point = self.T, self.machine, self.point
        self._elements = {k: machine.cell(point[k]) for k in resting}  # Each lies in Aₖ(zₖ).
        self._resting = set(self._elements)
        # The test asks how far x moves. A block that waits for its draw has not come to rest.
        primal = (k for k in self._elements if k not in T.roles.dual.values())
        self._previous = {k: machine.cell(point[k], point[k]) for k in primal}
        self.count = machine.record(k=0, unseen=list(T.chances))
        inclusion = T.whole.inclusion
        gains = Probes(inclusion, machine, point).gains
        self._optimality = Optimality(inclusion, T.roles, machine, self.start.given_cells, gains)
        machine.variants.append(self.drawn)
        machine.watches.append(Watch(self._require_own_output, self._advance))
        return Step(
            self._trace, forget=(self.forget,), reset=(self.reset,), optimality=self._optimality
        )

    def drawn(self) -> int:
        """Return the block of the coming step."""
        T, size = self.T, _BATCH if self.T.seed is not None else self.T.stride
        number, position = divmod(self.count["k"], size)
        if number != self._batch[0]:
            blocks = list(T.chances)
            if T.seed is not None:
                rng = np.random.default_rng([T.seed, number])
                blocks = rng.choice(blocks, size, p=list(T.chances.values())).tolist()
            self._batch = number, blocks
        return self._batch[1][position]

    def reset(self) -> None:
        """On the host, complete a restart."""
        self.count["unseen"] = list(self.T.chances)

    def _advance(self, steps: int) -> None:
        count = self.count
        if count["unseen"]:
            drawn = self.drawn()
            count["unseen"] = [i for i in count["unseen"] if i != drawn]
        count["k"] += 1
        if count["k"] % (_REFRESH * self.T.stride) == 0:
            self.refresh()

    def _require_own_output(self) -> None:
        assigned = map(self.machine.assigned, self.point)
        if self.count["k"] == 0 and any(map(operator.is_not, assigned, self._latest)):
            raise TypeError(_MOVED)

    def _trace(self, z: Point) -> Outcome:
        if any(map(operator.is_not, z, self.point)):
            raise TypeError(_MOVED)
        machine, drawn = self.machine, self.drawn()
        solved, new = self.solve(drawn, z), list(z)
        for k, found in solved.items():
            new[k] = machine.graph.expand(found.value, z[k].shape, z[k].dtype)
        self._remember([k for k in solved if k in self._resting], solved)
        self._latest = new

        def measure() -> Callable[[], float]:
            # Neither a restart nor a step on trial leaves its output in the cells.
            is_stored = all(map(operator.is_, map(machine.assigned, z), new))
            if is_stored and len(z) > MOST_FUSED_BLOCKS:
                self._remember([k for k in solved if k not in self._resting], solved)
                gauge = self._measure_afterwards
            else:
                gauge = self._measure(new, solved)
            return lambda: max(gauge(), math.inf if set(self.count["unseen"]) - {drawn} else 0.0)

        return Outcome(new, new, measure)

    def _remember(self, blocks: Iterable[int], solved: Mapping[int, Solved]) -> None:
        """Keep what the stopping test will ask about blocks that have just been updated."""
        machine, point = self.machine, self.point
        for k in blocks:
            if k not in self._elements:  # Only a step that is measured fills these.
                self._elements[k], self._previous[k] = (
                    machine.cell(point[k], saved=False) for _ in range(2)
                )
            if (selection := solved[k].selection) is not None:
                machine.assign([self._elements[k]], [selection().element])
            if k in self._previous:
                machine.assign([self._previous[k]], [point[k]])

    def _measure(self, new: Point, solved: dict[int, Solved]) -> Callable[[], float]:
        """Trace the test of `new`. The cells tell about the blocks that are not `solved`."""
        waiting = [k for k in range(len(new)) if k not in solved]
        before = list(self.point)
        for k in waiting:
            before[k] = self._previous.get(k, before[k])
        return self._optimality.measure(new, solved | {k: self._kept(k) for k in waiting}, before)

    def _measure_afterwards(self) -> float:
        """Test the latest output by one program for all draws, since it is far longer than a step."""

        def trace() -> None:
            self._gauge = self._measure(self.point, {})

        self.machine.read_afterwards(self, trace)
        return self._gauge()

    def _kept(self, k: int) -> Solved:
        block = self.point[k]
        scaled = scaling_entries(self.updates[k].diagonal, block) * block
        return Solved(block, lambda: Selection(self._elements[k], scaled))


def _plain_updates(updates: Sequence[object]) -> dict[int, ResolventUpdate]:
    plain = {u.block: u for u in updates if isinstance(u, ResolventUpdate) and u.keeps_old}
    if len(plain) < len(updates):
        raise ValueError(
            "Sampling needs a plain resolvent in each block, with no linear term in A."
        )
    return plain
