"""A problem lifted so that ADMM's metric finds all its unknowns by one linear solve.

The unknowns get a flat copy w, which a linear solve finds and which takes all quadratic terms.
Every other term keeps its block and its prox, so x still meets its own constraints exactly:

    0 ∈ ∇q(w) + Σ Lᵢ*yᵢ + v,    0 ∈ ∂gᵢ*(yᵢ) − Lᵢw,    0 = x − w,    0 ∈ ∂f(x) − v.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from operators import BlockMetric, Function, Identity, LinearMap, block
from operators.foundation.data import Datum
from operators.inclusion.table import Inclusion
from operators.inclusion.updates import Selection, Solved, Values
from operators.maps.reframed import Reframed
from operators.maps.scalings import Diagonal
from spaces import ArraySpace
from spaces.product import Path
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate
from splitting.combinators.wrapper import Wrapper, layers
from splitting.engines.machine import Machine, Point
from splitting.iteration.interface import Signature, Step
from splitting.iteration.outcome import Outcome, Start
from splitting.iteration.sweep import Sweep
from splitting.roles import Roles
from splitting.stopping.optimality import Optimality

# This multiple of I, beside the penalties, makes the linear solve unique.
_DEFINITE = 1e-30
_SWEEP = """\
x⁺ = prox[1/S, f](w + v/S), v⁺ = v + S(w − x⁺)
yᵢ⁺ = prox[Sᵢ, gᵢ*](yᵢ + SᵢLᵢw)
w⁺ = w − (∇²q + S + Σ Lᵢ*SᵢLᵢ)⁻¹(∇q(w) + 2v⁺ − v + Σ Lᵢ*(2yᵢ⁺ − yᵢ)), by factorisation
where w is a flat copy of x, q the sum of the quadratic terms, and each S a diagonal of penalties"""


@built_in
@attrs.frozen(eq=False)
class Lifting:
    """The blocks of a lifted run: first those of `plain`, then w, then a v for each kept unknown.

    The sweep has w, the `kept` blocks and the v. The `quadratic` blocks follow from w.
    """

    plain: Sweep
    maps: dict[int, LinearMap]
    kept: list[int]
    quadratic: dict[int, Function]

    @property
    def hub(self) -> int:
        return self.plain.roles.count

    @property
    def ties(self) -> dict[int, int]:
        """For each kept unknown, the block of the multiplier v that ties it to w."""
        tied = (k for k in self.kept if k in self.plain.roles.primal.values())
        return dict(zip(tied, itertools.count(self.hub + 1), strict=False))

    @property
    def swept(self) -> list[int]:
        return [self.hub, *self.kept, *self.ties.values()]

    def sweep(self, smooth: Function, penalties: dict[int, Diagonal]) -> Sweep:
        at = {k: position for position, k in enumerate(self.swept)}
        A: list[list[Any]] = [[0] * len(at) for _ in at]
        P: list[list[Any]] = [[0] * len(at) for _ in at]
        scale = min((penalty.range[0] for penalty in penalties.values()), default=0.0)
        scale = scale or smooth.smoothness or 1.0
        flat = next(iter(self.maps.values())).domain
        A[0][0], P[0][0] = smooth.subdifferential, _DEFINITE * scale * Identity(flat)
        for k, S in penalties.items():
            L, own, dual = self.maps[k], at[k], at[self.ties.get(k, k)]
            A[own][own] = self.plain.inclusion.diagonal[k] or 0
            A[0][dual], A[dual][0] = L.H, -L
            if k in self.ties:
                A[dual][own], A[own][dual] = 1, -1
            P[0][0] = P[0][0] + L.H @ S @ L
            P[0][dual], P[dual][0], P[dual][dual] = L.H, L, S.reciprocal
        inclusion = Inclusion.of(block(A), BlockMetric(P))
        duals: dict[Path, int] = {(n,): at[self.ties.get(k, k)] for n, k in enumerate(self.kept)}
        primals: dict[Path, int] = {(n,): at[k] for n, k in enumerate([self.hub, *self.ties])}
        return Sweep.of(inclusion, Roles(inclusion.paths, primals, duals))

    def derived(self, k: int, w: object) -> Solved:
        """Return a quadratic term's block at w, with the element of its operator there."""
        image, f = self.maps[k].apply(w), self.quadratic[k]
        slope = f.subdifferential.within(self.maps[k].codomain).apply(image)
        if k in self.plain.roles.dual.values():
            return Solved(slope, lambda: Selection(image))
        return Solved(image, lambda: Selection(slope))


@built_in
@attrs.frozen(eq=False, repr=False)
class Lifted(Wrapper):
    """Runs `inner` on the lifted problem, and reports and tests the blocks of the original."""

    lifting: Lifting

    @property
    def roles(self) -> Roles:
        count = self.lifting.hub + 1 + len(self.lifting.ties)
        return attrs.evolve(self.lifting.plain.roles, paths=tuple((k,) for k in range(count)))

    @property
    def core(self) -> Sweep:
        return self.lifting.plain

    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        own = self.core.spaces(start[: self.lifting.hub])
        size = sum(own[k].size for k in self.roles.primal.values())
        flat = ArraySpace(size, np.result_type(*(s.dtype for s in own)), backend=own[0].backend)
        return [*own, flat, *(own[k] for k in self.lifting.ties)]

    def build(self, machine: Machine, start: Start) -> Step:
        lifting, swept = self.lifting, self.lifting.swept
        self._start_copies(machine, start)
        with machine.seen_as(swept):
            own = Start(
                [start.point[k] for k in swept], [start.given[k] for k in swept], self.inner.roles
            )
            inner = self.inner.build(machine, own)
        run = inner.run
        optimality = Optimality(self.core.inclusion, self.core.roles, machine, start.given_cells)
        assert run is not None

        def trace(z: Point) -> Outcome:
            with machine.seen_as(swept):
                outcome = inner.trace([z[k] for k in swept])
            solved = {k: run.solved[position] for position, k in enumerate(swept)}
            solved |= {k: lifting.derived(k, outcome.output[0]) for k in lifting.quadratic}
            output = [
                machine.graph.expand(solved[k].value, u.shape, u.dtype) for k, u in enumerate(z)
            ]
            following = dict(enumerate(output)) | dict(zip(swept, outcome.following, strict=True))
            # Nothing reads a derived dual block, so it is computed only for a report.
            following |= {k: z[k] for k in lifting.quadratic if k in self.roles.dual.values()}
            return Outcome(
                output, [*following.values()], lambda: optimality.measure(output, solved, z)
            )

        return Step(trace, optimality=optimality)

    def _start_copies(self, machine: Machine, start: Start) -> None:
        """Start w at x and, if there is a dual start, v where it leaves w at rest."""
        lifting, z, roles = self.lifting, start.point, self.roles
        if start.given[lifting.hub]:
            return
        first, *rest = (unweighted(lifting.maps[k]).H.apply(z[k]) for k in roles.primal.values())
        machine.load({z[lifting.hub]: sum(rest, first)})
        if any(start.given[k] for k in roles.dual.values()):
            rows, values = self.core.inclusion.operator, Values(z)
            machine.load({z[v]: -values.total(rows[k], z[k]) for k, v in lifting.ties.items()})

    def certify(self) -> Certificate:
        return attrs.evolve(self.inner.certificate, averaged=None)

    def signature(self) -> Signature:
        return Signature("lifted", self.lifting.kept)

    def rule(self) -> str:
        return "yᵢ⁺ = ∇gᵢ(Lᵢw⁺) for a quadratic gᵢ, and x⁺ = w⁺ for a quadratic f"

    def updates(self) -> str:
        own, *inner = (layer.rule() for layer in layers(self) if isinstance(layer, Wrapper))
        return "\n".join([_SWEEP, own, *reversed(inner)])


def unweighted(L: LinearMap) -> LinearMap:
    """Return the map without the weights of its codomain, which do not change a function."""
    if not isinstance(L, Reframed) or L.codomain.weights is None:
        return L
    return attrs.evolve(L, codomain=ArraySpace(L.codomain.shape))
