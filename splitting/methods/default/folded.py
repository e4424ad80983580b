"""A term g(Wx) with a unitary W, taken by its prox in x although it has a dual block.

The sweep then has one block less to wait for. That block of y follows from the prox, so that `y`
means the same whether or not a map turns out to be unitary.
"""

from collections.abc import Sequence

import attrs

from operators import LinearMap
from operators.foundation.data import Datum
from operators.functions.calculus.frames import frame_of
from operators.inclusion.updates import Selection, Solved
from spaces import ArraySpace
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate
from splitting.combinators.geometry import diagonal_of
from splitting.combinators.wrapper import Wrapper
from splitting.engines.machine import Machine, Point
from splitting.iteration.interface import Signature, Step
from splitting.iteration.outcome import Outcome, Start
from splitting.iteration.sweep import Sweep
from splitting.iteration.sweep_run import SweepRun
from splitting.problems.objective import Assignment, Term
from splitting.roles import Roles
from splitting.stopping.optimality import Optimality


def unitary_term(roles: Assignment) -> int | None:
    """Return which of several dual terms could take the prox of the one unknown, if that is free."""
    if roles.unknowns != {(): None} or roles.proximal or len(roles.dual) < 2:
        return None
    return next((k for k, term in enumerate(roles.dual) if _is_foldable(term)), None)


def _is_foldable(term: Term) -> bool:
    f, sides = term.function, (term.map.domain, term.map.codomain)
    # A smooth term is most often the fit to the data, whose costly map is not worth a test.
    if f.has_gradient or not f.has_prox or term.smoothing is not None:
        return False
    plain = [side for side in sides if type(side) is ArraySpace and side.is_euclidean]
    return len(plain) == 2 and plain[0].size == plain[1].size and frame_of(term.map) is not None


@built_in
@attrs.frozen(eq=False, repr=False)
class Folded(Wrapper):
    """Runs `inner` without one dual `block` of `plain`, and reports and tests all blocks."""

    plain: Sweep
    block: int
    W: LinearMap

    @property
    def roles(self) -> Roles:
        return self.plain.roles

    @property
    def core(self) -> Sweep:
        return self.plain

    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        return self.plain.spaces(start)

    def build(self, machine: Machine, start: Start) -> Step:
        swept = [k for k in range(self.roles.count) if k != self.block]
        with machine.seen_as(swept):
            own = [start.point[k] for k in swept], [start.given[k] for k in swept]
            inner = self.inner.build(machine, Start(*own, self.inner.roles))
        run = inner.run
        optimality = Optimality(self.plain.inclusion, self.roles, machine, start.given_cells)
        assert run is not None

        def trace(z: Point) -> Outcome:
            with machine.seen_as(swept):
                outcome = inner.trace([z[k] for k in swept])
            solved = {k: run.solved[position] for position, k in enumerate(swept)}
            solved |= {0: Solved(solved[0].value, None), self.block: self._dual(run)}
            output = [
                machine.graph.expand(solved[k].value, u.shape, u.dtype) for k, u in enumerate(z)
            ]
            following = list(outcome.following)
            following.insert(self.block, z[self.block])  # Nothing reads it.
            return Outcome(output, following, lambda: optimality.measure(output, solved, z))

        return Step(trace, optimality=optimality)

    def _dual(self, run: SweepRun) -> Solved:
        """Return the multiplier of the prox in x, by Moreau's identity."""
        x, selection = run.solved[0].value, run.solved[0].selection
        frame, operator = frame_of(self.W), self.plain.inclusion.diagonal[self.block]
        assert selection is not None and frame is not None and operator is not None
        step = diagonal_of(run.metric()[:1], [x])[0] / frame.scale
        argument = self.W.apply(selection().cancelled) / frame.scale
        y = operator.resolve(argument, step)
        return Solved(y, lambda: Selection((argument - y) / step, argument / step))

    def certify(self) -> Certificate:
        return attrs.evolve(self.inner.certificate, averaged=None)

    def signature(self) -> Signature:
        return Signature("folded", [self.block])

    def rule(self) -> str:
        name = self.roles.names[self.block]
        return f"the result's {name} is the multiplier of the prox in x, and no part of the sweep"
