"""The projection that makes a sweep in a non-symmetric metric converge."""

import attrs

from operators.inclusion.facts.monotonicity import linear_part
from operators.inclusion.facts.positivity import Split, symmetric_blocks
from operators.inclusion.placing import label
from operators.inclusion.table import linear_blocks
from operators.inclusion.updates import image
from spaces.arrays.backend import namespace
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition, compare
from splitting.certificates.claims import CONVERGES
from splitting.certificates.symmetric import monotone_condition
from splitting.combinators.geometry import diagonal_of, difference, pairing
from splitting.combinators.wrapper import Wrapper
from splitting.engines.machine import Machine, Point
from splitting.iteration.base import correction
from splitting.iteration.interface import Recall, Signature, Step
from splitting.iteration.outcome import Outcome, Start
from splitting.iteration.sweep import Sweep, sweep_of


@built_in
@attrs.frozen(eq=False, repr=False)
class Corrected(Wrapper):
    """With d = z − Tz, v = (P − B)z − (P − B)Tz and D = diag P: z − ρ⟨d, v⟩/⟨v, D⁻¹v⟩·D⁻¹v.

    v lies in (A + B)(Tz), so the half-space ⟨v, · − Tz⟩ ≤ 0 holds every solution.
    """

    rho: float

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if sweep_of(self) is None:
            raise TypeError(
                "The correction needs a metric. Apply it to a result of `proximal_point`."
            )
        inclusion = self.sweep.inclusion
        if linear_blocks(inclusion.metric) is None:
            raise TypeError("The correction needs a linear metric, not a Bregman one.")
        for path, lowest in zip(inclusion.paths, self._metric.lowest, strict=True):
            if lowest <= 0:
                raise ValueError(
                    f"The correction divides by the diagonal of P, which is zero in block "
                    f"{label(path)}. Put 1/step there, or use `.relaxed`."
                )

    @property
    def _metric(self) -> Split:
        """The symmetric part of P."""
        inclusion = self.sweep.inclusion
        return Split.of(inclusion, symmetric_blocks(linear_part(inclusion.metric)))

    @property
    def recall(self) -> Recall:
        return self.inner.recall

    def build(self, machine: Machine, start: Start) -> Step:
        inner, rho = self.inner.build(machine, start), machine.parameter(self.rho)
        run = inner.run
        assert run is not None

        def trace(z: Point) -> Outcome:
            outcome, P, B = inner.trace(z), run.metric(), run.inclusion.forward
            d = difference(z, outcome.output)
            v = image(P, d)
            if any(B):
                v = difference(v, difference(image(B, z), image(B, outcome.output)))
            direction = [u * (1 / c) for u, c in zip(v, diagonal_of(P, z), strict=True)]
            above, below = (sum(pairing(machine, v, u), 0.0) for u in (d, direction))
            xp = namespace(z[0])
            length = rho * above / xp.where(below > 0, below, 1.0)  # At a solution, v = 0.
            pairs = zip(z, direction, strict=True)
            return outcome._replace(following=[old - length * u for old, u in pairs])

        return attrs.evolve(inner, trace=trace)

    def certify(self) -> Certificate:
        theorem = "the projective correction"
        inclusion = self._metric.inclusion
        plain = isinstance(self.inner, Sweep) and not any(inclusion.forward + inclusion.momentum)
        ratio = self._metric.ratio().value
        pair = len(inclusion.paths) == 2 and all(i != j for i, j in self._metric.rest)
        name = "τσ‖L‖²(1 + θ)²/4" if pair else "‖D^-½ (P + P* − 2D) D^-½‖²/4"
        conditions = [
            monotone_condition(inclusion),
            Condition("it corrects a plain sweep with no forward part", plain),
            compare(name, ratio**2, "<", 1),
            compare("ρ", self.rho, "<", 2),
        ]
        changes = (
            [f"multiply every step by {0.99 / (ratio or 1):.4g}"] if not conditions[2].holds else []
        )
        if not conditions[3].holds:
            changes.append("take ρ = 1.98")
        advice = f"To pass, {' and '.join(changes)}." if changes else ""
        claims = [CONVERGES, "‖z − ẑ‖ decreases in the norm of diag P"]
        return Certificate.of(theorem, conditions, claims, self._metric.norms, advice)

    def signature(self) -> Signature:
        return Signature("corrected", coefficients=[self.rho])

    def rule(self) -> str:
        return f"corrected: go on from z − {self.rho:.6g}·⟨d, Pd⟩/⟨Pd, D⁻¹Pd⟩·D⁻¹Pd, d = z − z⁺"


correction.define(Corrected)
