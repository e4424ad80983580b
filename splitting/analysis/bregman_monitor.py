"""`BregmanMonitor`: a callback that tests, along a run, what the theorems assume and conclude."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from operators.inclusion.mirror import mirror_updates
from operators.inclusion.start import partials_in
from operators.inclusion.table import Row, settled_sum
from operators.inclusion.updates import image
from spaces.arrays.backend import Array, dtype_of, like
from spaces.arrays.inputs import BlocksLike, as_number
from spaces.arrays.tuples import flat
from spaces.graph.primitives import inner
from splitting.analysis.accelerated_rate import AcceleratedRate
from splitting.analysis.saddle import solution_blocks
from splitting.certificates.bregman import step_condition
from splitting.certificates.ellipticity import Ellipticity, split_metric
from splitting.certificates.growth import Growth
from splitting.combinators.nonlinear.acceleration import NonlinearAccelerated
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import Sweep, sweep_of
from splitting.solving.result import Result

_QUADRATURE_POINTS = 8


class BregmanMonitor:
    """A `callback` for `solve` that watches ‖y‖ and checks the Fejér and descent inequalities.

    Given a `solution`, each step of a plain `pdbs` is tested for ellipticity, B⁰(z⁺, z) ≥ 0; Fejér
    monotonicity, B⁰(ẑ, z⁺) + B⁰(z⁺, z) ≤ B⁰(ẑ, z); and descent, the sum of those from the first
    iterate on. Where the certificate claims rates, it also tests the bound on the summed errors,
    and the factor by which the distance to ẑ shrinks. Use one monitor for one run.

    Args:
        solution: A critical point ẑ, as a `Result` or the pair (x, y).
        dual_bound: What ‖y‖ is compared with, by default the problem's bound.
        stop: End the run at the first violation.

    Attributes:
        violations: Maps "dual bound", "ellipticity", "Fejér", "descent", "summed errors" and "rate"
            to the iterations at which they failed.
        dual_norms: ‖y‖ at each step.
        distances: B⁰(ẑ, z) at each step, or the Lyapunov function of an accelerated run.

    Raises:
        TypeError: In the run, if there is a `solution` and the method is no plain `pdbs`.
        ValueError: `dual_bound` is negative or, in the run, `solution` has the wrong shapes.
    """

    def __init__(
        self,
        solution: Result | BlocksLike | None = None,
        *,
        dual_bound: float | None = None,
        stop: bool = False,
    ) -> None:
        self._solution = solution
        self._bound = (
            None if dual_bound is None else as_number(dual_bound, "dual_bound", at_least=0)
        )
        self._stop = stop
        self._previous: list[Array] = []
        self._travelled = self._errors = self._slack = 0.0
        self._accelerated: AcceleratedRate | None = None
        self.violations: dict[str, list[int]] = {}
        self.dual_norms: list[float] = []
        self.distances: list[float] = []

    def __call__(self, result: Result) -> bool:
        z = flat(result.z)
        failed = ["dual bound"] if self._exceeds_bound(result.method, z) else []
        if self._solution is not None:
            failed += self._failed_inequalities(result.method, z)
        for name in failed:
            self.violations.setdefault(name, []).append(result.iterations)
        return self._stop and bool(failed)

    def _exceeds_bound(self, T: FixedPointOperator, z: list[Array]) -> bool:
        def norm(blocks: Iterable[int]) -> float:
            return math.sqrt(sum(float(inner(z[k], z[k])) for k in blocks))

        self.dual_norms.append(norm(T.roles.dual.values()))
        slack = 1 + 10 * float(np.finfo(dtype_of(z[0])).eps)  # A projection on the ball rounds.
        if self._bound is not None:
            return self.dual_norms[-1] > slack * self._bound
        partials = partials_in(sweep.inclusion.operator) if (sweep := sweep_of(T)) else {}
        return any(
            norm(k for k, _ in source.at[-len(term.y) :]) > slack * term.radius
            for source, field in partials.items()
            if (term := field.term).radius is not None
        )

    def _failed_inequalities(self, method: FixedPointOperator, z: list[Array]) -> list[str]:
        if isinstance(method, NonlinearAccelerated):
            return self._failed_acceleration(method, z)
        if not self._previous:
            self._sweep = self._begin(method, z)
        T = self._sweep
        distance, rounding = _divergence(T, self._reference, z)
        self.distances.append(distance)
        previous, self._previous = self._previous, z
        if not previous:
            return []
        step, more = _divergence(T, z, previous)
        self._travelled += step
        self._slack += rounding + more
        excess = {
            "ellipticity": -step - more,
            "Fejér": distance + step - self.distances[-2] - 2 * rounding - more,
            "descent": distance + self._travelled - self.distances[0] - self._slack,
        }
        if (growth := self._growth) is not None:
            self._errors += sum(
                growth.modulus(dual=dual) * float(inner(a - b, a - b))
                for a, b, dual in zip(z, self._reference, growth.ellipticity.dual, strict=True)
            )
            excess["summed errors"] = self._errors - self.distances[0] - self._slack
            if (factor := growth.factor) is not None:
                excess["rate"] = distance - factor * self.distances[-2] - 2 * rounding
        return [name for name, amount in excess.items() if amount > 0]

    def _failed_acceleration(self, T: NonlinearAccelerated, z: list[Array]) -> list[str]:
        if self._accelerated is None:
            self._accelerated = AcceleratedRate(T, self._solution_like(T.sweep, z))
        holds = self._accelerated.holds_at(z)
        self.distances = self._accelerated.levels
        return [] if holds else ["rate"]

    def _begin(self, T: FixedPointOperator, z: list[Array]) -> Sweep:
        found = Ellipticity.find(T.inclusion, T.plan) if isinstance(T, Sweep) else None
        if not isinstance(T, Sweep) or found is None or found.modified or any(T.inclusion.momentum):
            raise TypeError(
                "The Fejér and descent inequalities are those of plain `pdbs`, with fixed steps and "
                "no inertia or averaging. Leave out `solution` to watch only the bound on y."
            )
        self._reference, growth = self._solution_like(T, z), Growth.find(T.inclusion, T.plan)
        is_claimed = growth is not None and growth.is_quadratic
        self._growth = growth if is_claimed and step_condition(found, "≤")[0].holds else None
        return T

    def _solution_like(self, T: Sweep, z: list[Array]) -> list[Array]:
        given = [datum.value for datum in solution_blocks(T, self._solution)]
        if any(a.shape != b.shape for a, b in zip(given, z, strict=True)):
            raise ValueError("`solution` must be a pair (x, y) with the shapes of the iterates.")
        return [like(a, b) for a, b in zip(given, z, strict=True)]

    def __repr__(self) -> str:
        lines = [
            f"BregmanMonitor: {len(self.dual_norms)} iterations, ‖y‖ ≤ {max(self.dual_norms, default=0):.4g}"
        ]
        lines += [
            f"  {name} failed {len(steps)} times, first in iteration {steps[0]}"
            for name, steps in self.violations.items()
        ]
        return "\n".join(lines if self.violations else [*lines, "  nothing failed"])


def _divergence(T: Sweep, u: list[Array], v: list[Array]) -> tuple[float, float]:
    """Return B⁰(u, v), and a bound on its rounding error."""
    inclusion, rounding = T.inclusion, np.finfo(dtype_of(v[0]))
    own, rest = split_metric(inclusion)
    rows = settled_sum((rest, 1.0), (inclusion.forward, -1.0))
    updates = {update.block: update for update in mirror_updates(T.plan)}
    total = size = 0.0
    for k, update in updates.items():
        if not update.is_scalar:
            raise TypeError("The monitor needs one step for each block with a generator.")
        J = update.prox.generator
        # The run knows what lies beyond underflow, but its output does not.
        inside = J.inside(v[k])
        slope = float(inner(J.apply(inside), u[k] - inside))
        parts = J.value(u[k]), -J.value(inside), -slope
        total += update.diagonal[()] * sum(parts)
        size += update.diagonal[()] * sum(map(abs, parts))
    rows = [row if k in updates else row | own[k] for k, row in enumerate(rows)]
    # What remains of J⁰ is known only by its gradient, which is integrated from v to u.
    move = [a - b for a, b in zip(u, v, strict=True)]
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    for t, weight in [(0.0, -1.0), *zip((nodes + 1) / 2, weights / 2, strict=True)]:
        slopes = _slopes(rows, [b + float(t) * d for b, d in zip(v, move, strict=True)], move)
        total += weight * sum(slopes)
        size += abs(weight) * sum(map(abs, slopes))
    size += sum(abs(slope) for slope in _slopes(rows, v, v))
    return float(total), 100 * float(rounding.eps) * size


def _slopes(rows: Sequence[Row], z: list[Array], move: list[Array]) -> list[float]:
    return [float(inner(u, d)) for u, d in zip(image(rows, z), move, strict=True)]
