"""SPDHG and its mirror image: each step updates one whole side, and one block of the other."""

import attrs
import numpy as np

from operators.inclusion.updates import Solved, Values
from spaces.arrays.backend import namespace
from spaces.caching import cached_property
from spaces.graph.nodes import Node
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition, compare
from splitting.combinators.block_steps import RULE, BlockSteps
from splitting.combinators.sampled import schur
from splitting.combinators.sampled.draws import Drawn, DrawnRun
from splitting.engines.machine import Machine, Point, Watch
from splitting.iteration.interface import Recall, Signature, Step
from splitting.iteration.outcome import Start
from splitting.iteration.sweep import Sweep

_THEOREM = (
    'Alacaoglu, Fercoq and Cevher, "On the convergence of stochastic primal-dual hybrid gradient"'
)


@built_in
@attrs.frozen(eq=False, repr=False)
class Sampled(Drawn):
    """The sweep at θ = 0 on the drawn rows, with the other side seeing ȳ = y⁺ + (y⁺ − y)/pᵢ.

    It keeps L*y up to date, so that a step applies only the drawn block of L and its adjoint.
    If x is drawn, the sides are exchanged.
    """

    is_accelerated: bool = False
    # Where the library chose steps per entry: the sweep with numbers, which acceleration needs.
    with_numbers: Sweep | None = None

    @cached_property
    def checked(self) -> dict[int, float]:
        """τσᵢ‖Lᵢ‖² for the blocks where it rests on the signs of the entries."""
        return schur.admitted(self.sides.symmetric, self.chances) if self.sides else {}

    @property
    def _draws_y(self) -> bool:
        return next(iter(self.chances)) in self.roles.dual.values()

    @property
    def steps(self) -> BlockSteps:
        assert self.sides is not None
        return BlockSteps(self.sides, self.chances, is_sampled=True)

    @property
    def recall(self) -> Recall:
        return Recall.UNTIL_RESTART if self.is_accelerated else Recall.LASTING

    def build(self, machine: Machine, start: Start) -> Step:
        kind = _AcceleratedRun if self.is_accelerated else _CheckedRun if self.checked else _Run
        return kind(self, machine, start).step(self.chances)

    def certify(self) -> Certificate:
        if self.sides is None:
            linear = Condition("K is linear", False)
            advice = "Steps with τⱼ(σ‖N′ⱼ‖²/pⱼ + L_N′‖y‖) < 1 are a sensible choice."
            return Certificate.of("no theorem samples a nonlinear map", [linear], advice=advice)
        if self.is_accelerated:
            return self.steps.certificate(self.roles, self.is_random, "Sample at random.")
        unchecked = {i: chance for i, chance in self.chances.items() if i not in self.checked}
        squares = self.checked | self.squared_norms(self.sides.symmetric, unchecked)
        load = max(squares[i] / chance for i, chance in self.chances.items())
        name = "τσᵢ‖Lᵢ‖²/pᵢ" if self._draws_y else "τⱼσ‖Lⱼ‖²/pⱼ"
        short = compare(f"the largest {name}", load, "<", 1)
        more = [Condition(schur.CHECKED, True)] if self.checked else []
        return self.almost_surely(_THEOREM, short, load, *more)

    def signature(self) -> Signature:
        structure = [self.seed] if self._draws_y else [self.seed, list(self.chances)]
        kind = "sampled, accelerated" if self.is_accelerated else "sampled"
        return Signature(kind, structure, list(self.chances.values()))

    def updates(self) -> str:
        theta = "θ" * self.is_accelerated
        if self._draws_y:
            lines = [
                "x⁺ = resolvent of the primal side at x − τL*ȳ",
                f"yᵢ⁺ = resolvent of block i at yᵢ + σᵢLᵢx⁺, {self.how}",
                f"ȳ⁺ = y⁺ + {theta}(y⁺ − y)/pᵢ",
            ]
        elif self.sides is None:
            lines = [
                "y⁺ = resolvent of the dual side at y + σv",
                f"xⱼ⁺ = resolvent of block j at xⱼ − τⱼN′ⱼ(x)*y⁺, {self.how}",
                "v⁺ = N(x⁺) + (N(x⁺) − N(x))/pⱼ",
            ]
        else:
            lines = [
                "y⁺ = resolvent of the dual side at y + σLx̄",
                f"xⱼ⁺ = resolvent of block j at xⱼ − τⱼLⱼ*y⁺, {self.how}",
                f"x̄⁺ = x⁺ + {theta}(x⁺ − x)/pⱼ",
            ]
        return "\n".join(lines + [RULE] * self.is_accelerated)


class _Run(DrawnRun):
    def __init__(self, T: Sampled, machine: Machine, start: Start) -> None:
        super().__init__(T, machine, start)
        self.theta: Node | float = 1.0
        pairs = list(zip(self.others, self.products(self.point), strict=True))
        self.current, self.ahead = (
            {k: machine.cell(self.point[k], product) for k, product in pairs} for _ in range(2)
        )

    def solve(self, drawn: int, z: Point) -> dict[int, Solved]:
        values, solved = Values(None, z), {}
        for k in self.others:
            update = self.updates[k]
            solved[k] = update.solve(z[k] - update.step(z[k]) * self.ahead[k], z[k])
            values[k, 0] = solved[k].value
        solved |= self.updates[drawn].run(values)
        new = self.machine.graph.expand(solved[drawn].value, z[drawn].shape, z[drawn].dtype)
        for k in self.others:
            total = ahead = self.current[k]
            if row := self.terms_in(k, drawn):
                change = self.change(row, drawn, new, z)
                total = total + change
                ahead = total + change * (self.theta / self.T.chances[drawn])
            self.machine.assign([self.current[k], self.ahead[k]], [total, ahead])
        return solved

    def forget(self, z: Point) -> None:
        for cells in (self.current, self.ahead):
            self.machine.assign(cells.values(), self.products(z))

    def refresh(self) -> None:
        current, ahead = self.current, self.ahead
        exact = dict(zip(self.others, self.products(self.point), strict=True))
        self.machine.load({ahead[k]: exact[k] + (ahead[k] - current[k]) for k in exact})
        self.machine.load({current[k]: exact[k] for k in exact})


class _CheckedRun(_Run):
    """The steps of the side that is not drawn are multiplied by a share, which only falls."""

    def __init__(self, T: Sampled, machine: Machine, start: Start) -> None:
        super().__init__(T, machine, start)
        self.checked, self.written = T.checked, dict(self.updates)
        self.share = machine.cell(machine.graph.lift(1.0), 1.0)

    def solve(self, drawn: int, z: Point) -> dict[int, Solved]:
        for k in self.others:
            diagonal = {chain: c / self.share for chain, c in self.written[k].diagonal.items()}
            self.updates[k] = attrs.evolve(self.written[k], diagonal=diagonal)
        solved = super().solve(drawn, z)
        if drawn in self.checked:
            xp, old = namespace(self.share), z[drawn]
            new = self.machine.graph.expand(solved[drawn].value, old.shape, old.dtype)
            ((k, row),) = ((k, row) for k in self.others if (row := self.terms_in(k, drawn)))
            image = xp.sum(self.written[k].step(z[k]) * _squares(self.change(row, drawn, new, z)))
            change = xp.sum(_squares(new - old) / self.written[drawn].step(old))
            share = schur.shortened(self.share, image, self.T.chances[drawn] * change)
            self.machine.assign([self.share], [share])
        return solved


def _squares(v: Node) -> Node:
    return namespace(v).abs(v) ** 2


class _AcceleratedRun(_Run):
    """The steps and θ are parameters, which `BlockSteps` gives before each step."""

    def __init__(self, T: Sampled, machine: Machine, start: Start) -> None:
        super().__init__(T, machine, start)
        self.steps, self.theta = T.steps, machine.parameter(1.0)
        self.parameters = [self.theta]
        for k in self.steps.blocks:
            update, reciprocal = self.updates[k], machine.parameter(1.0)
            ratio = update.diagonal[()] / reciprocal
            terms = {term: c * ratio for term, c in update.terms.items()}
            self.updates[k] = attrs.evolve(update, diagonal={(): reciprocal}, terms=terms)
            self.parameters.append(reciprocal)
        self.record = machine.record(weights=self.steps.first().tolist())
        self._following = self.record["weights"]
        machine.watches.append(Watch(self._load, lambda _: self._keep()))

    def reset(self) -> None:
        super().reset()
        self.record["weights"] = self.steps.first().tolist()

    def _load(self) -> None:
        weights = np.array(self.record["weights"])
        following, theta = self.steps.following(weights)
        self._following = following.tolist()
        self.machine.set(self.parameters, [theta, *self.steps.reciprocals(weights).tolist()])

    def _keep(self) -> None:
        self.record["weights"] = self._following
