"""Block acceleration: each block's step follows its own modulus of strong convexity."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from operators.foundation.bounds import Bound
from operators.foundation.effort import sharpened_alone
from operators.foundation.formulas import Unavailable
from operators.inclusion.facts.positivity import scaled_norm
from operators.inclusion.table import Inclusion
from operators.maps.base import triangle_bound
from spaces.caching import cached_property
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition, compare
from splitting.certificates.claims import About, Claim
from splitting.certificates.primal_dual import TwoSides
from splitting.certificates.symmetric import monotone_condition
from splitting.combinators.extrapolation import extrapolated
from splitting.combinators.varying import ChangesMetric
from splitting.engines.machine import Machine, Watch
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Recall, Signature, Step
from splitting.iteration.outcome import Start
from splitting.roles import Roles

_THEOREM = (
    'block acceleration, after Valkonen, "First-order primal-dual methods for nonsmooth non-convex '
    'optimisation"'
)
RULE = "accelerated by blocks: each step follows its block's modulus, and θ the change of them all"
_MOST_NAMED = 4


@attrs.frozen(eq=False)
class BlockSteps:
    """Weights φⱼ and ψₗ that grow by 2η × their block's modulus, and the steps that they give.

    σₗ = η/ψₗ and τⱼ = η/(qⱼφⱼ − 2γⱼ(1 − qⱼ)η), where `chances` holds qⱼ for the extrapolated side.
    The weights are kept divided by η, so that they cannot overflow. A block that nothing couples
    keeps its step.
    """

    sides: TwoSides
    chances: Mapping[int, float]
    is_sampled: bool

    def require_suitable(self) -> None:
        """Refuse steps per entry, and a problem with nothing to gain."""
        if any(self.sides.steps.diagonal[k].keys() != {()} for k in self.blocks):
            raise ValueError(
                "Block acceleration needs one step for each block, but some are arrays. Pass "
                "numbers, or tuples of them."
            )
        if not self._moduli.any():
            raise Unavailable(
                "Block acceleration needs a strongly convex block of f, or a smooth one of g, but "
                "there is none. Leave the steps as they are."
            )

    @cached_property
    def _links(self) -> dict[tuple[int, int], float]:
        """‖Lₗⱼ‖ by (ℓ, j), where it is not zero. A run and its certificate must agree on them."""

        def links() -> dict[tuple[int, int], float]:
            return {
                (j, i) if i in self.chances else (i, j): norm
                for (i, j), terms in self.sides.coupling.items()
                if (norm := triangle_bound(terms).value)
            }

        def suffice(norms: Mapping[tuple[int, int], float]) -> bool:
            bounds = {place: Bound(norm) for place, norm in norms.items()}
            return self.is_sampled or scaled_norm(bounds, self.sides.steps.lowest).value <= 1

        return sharpened_alone(links, suffice)

    @cached_property
    def blocks(self) -> list[int]:
        """The coupled blocks, those of the extrapolated side first. Arrays follow this order."""
        return sorted({j for _, j in self._links}) + sorted({i for i, _ in self._links})

    @cached_property
    def _chances(self) -> np.ndarray:
        return np.array([self.chances[k] for k in self.blocks if k in self.chances])

    @cached_property
    def _moduli(self) -> np.ndarray:
        return np.array([self.sides.modulus(frozenset([k])).value for k in self.blocks])

    @cached_property
    def _squares(self) -> np.ndarray:
        """The matrix of ‖Lₗⱼ‖²."""
        place, count = {k: n for n, k in enumerate(self.blocks)}, len(self._chances)
        matrix = np.zeros((len(self.blocks) - count, count))
        for (i, j), norm in self._links.items():
            matrix[place[i] - count, place[j]] = norm**2
        return matrix

    @cached_property
    def given(self) -> np.ndarray:
        """The reciprocals of the steps as they were written."""
        return np.array([self.sides.steps.diagonal[k][()] for k in self.blocks])

    def _coupling(self, weights: np.ndarray) -> float:
        phi, psi = np.split(weights, [len(self._chances)])
        return float(np.linalg.norm(np.sqrt(self._squares / np.outer(psi, phi)), 2))

    @cached_property
    def coupling(self) -> float:
        """The norm of the matrix (√(σₗτⱼ)‖Lₗⱼ‖), which an unsampled run holds fixed."""
        return self._coupling(self.given)

    def _eta(self, weights: np.ndarray) -> float:
        if not self.is_sampled:
            return self.coupling / self._coupling(weights)
        # The least root of aⱼη² + 2γⱼqⱼ(1 − qⱼ)η = qⱼ²φⱼ, in the form that does not cancel.
        q, count = self._chances, len(self._chances)
        a, b = (1 / weights[count:]) @ self._squares, self._moduli[:count] * (1 - q)
        return float((q * weights[:count] / (b + np.sqrt(b * b + a * weights[:count]))).min())

    def first(self) -> np.ndarray:
        """Return the first weights: φⱼ = 1/(qⱼτⱼ) and ψₗ = 1/σₗ, over η."""
        weights = self.given.copy()
        weights[: len(self._chances)] /= self._chances
        return weights / self._eta(weights)

    def following(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the weights after one step, and θ = η/η⁺."""
        grown = weights + 2 * self._moduli
        eta = self._eta(grown)
        return grown / eta, 1 / eta

    def reciprocals(self, weights: np.ndarray) -> np.ndarray:
        """Return 1/step for each block."""
        if not self.is_sampled:
            return weights
        q, count = self._chances, len(self._chances)
        own = q * weights[:count] - 2 * self._moduli[:count] * (1 - q)
        least = (1 / weights[count:]) @ self._squares / q  # Only rounding could go below it.
        return np.concatenate([np.maximum(own, least), weights[count:]])

    def certificate(self, roles: Roles, condition: Condition, advice: str) -> Certificate:
        """Return the theorem's certificate, with one `condition` on the steps or on the draws."""
        strong = [k for k, modulus in zip(self.blocks, self._moduli, strict=True) if modulus]
        is_fast = all(not {i, j}.isdisjoint(strong) for i, j in self._links)
        names = ", ".join(roles.names[k] for k in sorted(strong)[:_MOST_NAMED])
        names += ", …" * (len(strong) > _MOST_NAMED)
        mean = " in the mean square" * self.is_sampled
        rest = ", and the others stay bounded" * (len(strong) < len(self.blocks))
        reason = "" if is_fast else ", since some block of L has no modulus at either end"
        claims = [
            Claim(f"the blocks with a modulus ({names}) converge{mean}{rest}", About.CONVERGENCE),
            f"their {'expected ' * self.is_sampled}squared error is O(1/k{'²' * is_fast}){reason}",
        ]
        constants = self.sides.symmetric.norms | {
            f"the modulus of {roles.names[k]}": self.sides.modulus(frozenset([k])) for k in strong
        }
        conditions = [monotone_condition(self.sides.inclusion), condition]
        advice = "" if condition.holds else advice
        return Certificate.of(_THEOREM, conditions, claims, constants, advice)


@built_in
@attrs.frozen(eq=False, repr=False)
class BlockAccelerated(ChangesMetric):
    """Every block is updated in each step, y first, with the steps of `BlockSteps`."""

    sides: TwoSides

    @property
    def _primal(self) -> frozenset[int]:
        return frozenset(range(self.roles.count)) - set(self.roles.dual.values())

    @property
    def steps(self) -> BlockSteps:
        return BlockSteps(self.sides, dict.fromkeys(self._primal, 1.0), is_sampled=False)

    @property
    def recall(self) -> Recall:
        return Recall.UNTIL_RESTART

    @property
    def _first(self) -> FixedPointOperator:
        return self.settled(extrapolated(self.inclusion, self._primal, [1.0] * self.roles.count, 1))

    def build(self, machine: Machine, start: Start) -> Step:
        inner, steps = self._first.build(machine, start), self.steps
        first = {"weights": steps.first().tolist(), "theta": 1.0}
        record = machine.record(**first)
        parameters = [machine.parameter(1.0) for _ in range(1 + len(steps.blocks))]

        def inclusion_at(theta: float, *factors: float) -> Inclusion:
            own = dict(zip(steps.blocks, factors, strict=True))
            every = [own.get(k, 1.0) for k in range(self.roles.count)]
            return extrapolated(self.inclusion, self._primal, every, theta)

        def load() -> None:
            machine.set(parameters, [record["theta"], *(record["weights"] / steps.given)])

        def advance(_: int) -> None:
            weights, theta = steps.following(np.array(record["weights"]))
            record.update(weights=weights.tolist(), theta=theta)

        assert inner.run is not None
        inner.run.tie(inclusion_at, parameters)
        machine.watches.append(Watch(load, advance))
        return attrs.evolve(inner, reset=(*inner.reset, functools.partial(record.update, first)))

    def certify(self) -> Certificate:
        steps = self.steps
        short = compare("the squared norm of (√(σₗτⱼ)‖Lₗⱼ‖)", steps.coupling**2, "≤", 1)
        advice = f"Multiply all steps by {0.999 / steps.coupling:.4g} to pass."
        return steps.certificate(self.roles, short, advice)

    def updates(self) -> str:
        return f"{self._first.updates()}\n{self.rule()}"

    def signature(self) -> Signature:
        return Signature("accelerated blocks")

    def rule(self) -> str:
        return RULE
