"""Operators made from several: one after another, or a weighted mean."""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs

from operators.foundation.data import Datum
from operators.foundation.nesting import Nested, is_deep
from operators.inclusion.inference import UnknownShape
from operators.inclusion.table import Rows, Source, same_terms
from operators.monotone.resolvent import Resolvent
from spaces import ArraySpace
from spaces.arrays.backend import Array, floating
from spaces.arrays.inputs import as_number
from spaces.caching import cached_property
from spaces.trust import built_in
from splitting.certificates.certificate import Averaged, Certificate, Condition, compare
from splitting.certificates.claims import CONVERGES, REACHES_FIXED_POINT
from splitting.combinators.wrapper import (
    NEEDS_AVERAGED,
    is_averaged,
    layers,
    require_linear_space,
    unreduced,
)
from splitting.engines.machine import Machine, Point
from splitting.iteration.base import FixedPointOperator, as_operator, chaining
from splitting.iteration.interface import Recall, Signature, Step
from splitting.iteration.outcome import Outcome, Start
from splitting.iteration.sweep import sweep_of
from splitting.roles import Roles
from splitting.stopping.displacement import Displacement
from splitting.stopping.optimality import worst

_Weighted = (
    list[ArraySpace] | None
)  # The spaces of the blocks, unless all have the plain inner product.


def convex_combination(
    operators: Iterable[FixedPointOperator | Resolvent], weights: Sequence[float] | None = None
) -> FixedPointOperator:
    """Return the weighted mean Σ wᵢTᵢ of several methods on the same blocks.

    If each Tᵢ is αᵢ-averaged in one common metric, the mean is Σ wᵢαᵢ-averaged.

    Args:
        operators: The methods Tᵢ.
        weights: Positive numbers with sum 1, equal by default.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: An entry of `operators` is no method, or runs on a manifold.
        ValueError: The weights do not fit, or the methods have different numbers of blocks.
    """
    parts = tuple(map(as_operator, operators))
    given = [1 / len(parts) for _ in parts] if weights is None else list(weights)
    shares = tuple(as_number(weight, "each of `weights`", above=0) for weight in given)
    if len(shares) != len(parts) or abs(sum(shares) - 1) > 1e-9:
        raise ValueError(
            f"`weights` has {len(shares)} entries that sum to {sum(shares):g}. Pass one for each "
            f"of the {len(parts)} operators, with sum 1."
        )
    mean = ConvexCombination(parts, shares)
    if not is_deep(mean):
        return mean
    flat, products = zip(*_weighted_parts(mean, 1.0), strict=True)
    return ConvexCombination(flat, products)


@chaining.define
def composition(first: FixedPointOperator, second: FixedPointOperator) -> FixedPointOperator:
    """Return z ↦ second(first(z))."""
    both = Composition((first, second))
    return Composition(tuple(_stages(both))) if is_deep(both) else both


def _weighted_parts(T: FixedPointOperator, share: float) -> list[tuple[FixedPointOperator, float]]:
    if not isinstance(T, ConvexCombination):
        return [(T, share)]
    pairs = zip(T.parts, T.weights, strict=True)
    return [pair for part, weight in pairs for pair in _weighted_parts(part, share * weight)]


def _on_all_blocks(parts: Iterable[FixedPointOperator]) -> tuple[FixedPointOperator, ...]:
    """A reduced state means something else in each metric."""
    return tuple(map(unreduced, parts))


def _stages(T: FixedPointOperator) -> list[FixedPointOperator]:
    if not isinstance(T, Composition):
        return [T]
    return [stage for part in T.parts for stage in _stages(part)]


@built_in
@attrs.frozen(eq=False, repr=False)
class _Several(FixedPointOperator, Nested):
    """An operator whose parts act on the same blocks."""

    parts: tuple[FixedPointOperator, ...] = attrs.field(converter=_on_all_blocks)

    def __attrs_post_init__(self) -> None:
        for part in self.parts:
            require_linear_space(part)
        fixed = [roles for part in self.parts if not (roles := part.roles).open]
        if len({roles.count for roles in fixed}) > 1:
            counts = " and ".join(str(roles.count) for roles in fixed)
            raise ValueError(f"The operators have {counts} blocks, but they must have the same.")
        super().__attrs_post_init__()

    def operands(self) -> Iterable[FixedPointOperator]:
        return self.parts

    @abc.abstractmethod
    def _averagedness(self, alphas: list[float]) -> float:
        """Return α from those of the parts."""

    @cached_property
    def roles(self) -> Roles:
        options = (part.roles for part in self.parts)
        return max(options, key=lambda roles: (not roles.open, bool(roles.dual)))

    @cached_property
    def recall(self) -> Recall:
        # A restart adds an anchor here, whatever the parts remember.
        return min(max(part.recall for part in self.parts), Recall.LASTING)

    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        found, unknown = [], None
        for part in self.parts:
            try:
                found.append(part.spaces(start))
            except UnknownShape as error:
                unknown = error
        if unknown is not None and not found:
            raise unknown
        result = []
        for k, options in enumerate(zip(*found, strict=True)):
            if any(space.shape != options[0].shape for space in options):
                raise ValueError(f"The operators disagree on the space of block {k}: {options}.")
            precision = min(floating(spaces[0].dtype, False) for spaces in found)
            dtype = floating(precision, any(space.is_complex for space in options))
            weighted = max(options, key=lambda space: not space.is_euclidean)
            result.append(attrs.evolve(weighted, dtype=dtype))
        return result

    @cached_property
    def _share_solutions(self) -> bool:
        """Whether all parts seek a zero of the same A + B."""
        sweeps = [sweep for part in self.parts if (sweep := sweep_of(part)) is not None]
        targets = [(s.inclusion.diagonal, s.inclusion.target_rows()) for s in sweeps]
        return len(sweeps) == len(self.parts) and all(target == targets[0] for target in targets)

    @cached_property
    def _inner_products(self) -> list[_Weighted]:
        """The first inner product among the parts, and another if they do not all share it."""
        first, *rest = (found for part in self.parts for found in _inner_products(part))
        return [first, *[other for other in rest if not _same_weights(first, other)][:1]]

    def _keeps_fixed_points(self, alphas: list[float]) -> bool:
        """Say whether the whole has only the common fixed points of the parts, if there are any."""
        return True

    def _measure(
        self,
        distance: Displacement,
        z: Point,
        following: Point,
        outcomes: list[Outcome],
        parts: list[tuple[Point, Point]],
    ) -> Callable[[], float]:
        gauges = [distance.measure(z, following, parts)]
        gauges += [outcome.measure() for outcome in outcomes if self._share_solutions]
        return lambda: worst(gauge() for gauge in gauges)

    def _joined(self, steps: list[Step], trace: Callable[[Point], Outcome]) -> Step:
        forget = tuple(function for step in steps for function in step.forget)
        reset = tuple(function for step in steps for function in step.reset)
        optimality = steps[-1].optimality if self._share_solutions else None
        return Step(trace, None, forget, reset, optimality=optimality)

    def certify(self) -> Certificate:
        theorem = "the calculus of averaged operators"
        certificates = [part.certificate for part in self.parts]
        conditions = [is_averaged(certificate) for certificate in certificates]
        constants = {name: bound for c in certificates for name, bound in c.constants.items()}
        known = [c.averaged for c in certificates if c.averaged is not None]
        if len(known) < len(certificates):
            return Certificate.of(theorem, conditions, constants=constants, advice=NEEDS_AVERAGED)
        metrics = [averaged.metric or _plain_metric(self.roles.count) for averaged in known]
        alpha, definite = (
            self._averagedness([a.alpha for a in known]),
            all(a.definite for a in known),
        )
        common = all(a.from_start for a in known) and len(self._inner_products) == 1
        common = common and all(_proportional(metrics[0], m) for m in metrics)
        conditions.append(
            Condition("all are averaged in one positive definite metric", common and definite)
        )
        conditions.append(compare("the joint α", alpha, "<", 1))
        solves = self._share_solutions and self._keeps_fixed_points([a.alpha for a in known])
        claims = [CONVERGES if solves else REACHES_FIXED_POINT, f"it is {alpha:.6g}-averaged"]
        advice = "Add `.relaxed(0.5)`." if conditions[-2].holds else "Give all parts the same P."
        certificate = Certificate.of(theorem, conditions, claims, constants, advice)
        has_forward = any(a.has_forward for a in known)
        joint = Averaged(alpha, known[0].metric, True, has_forward, solves=solves)
        return attrs.evolve(certificate, averaged=joint if common and definite else None)


def _inner_products(T: FixedPointOperator) -> list[_Weighted]:
    core = layers(T)[-1]
    if isinstance(core, _Several):
        return core._inner_products
    with contextlib.suppress(UnknownShape):  # Whatever has weights also has a shape.
        spaces = T.spaces([None] * T.roles.count)
        if not all(space.is_euclidean and space.is_entrywise for space in spaces):
            return [spaces]
    return [None]


def _same_weights(a: _Weighted, b: _Weighted) -> bool:
    return a is b if a is None or b is None else all(map(ArraySpace.matches, a, b))


def _plain_metric(count: int) -> Rows:
    return tuple({((), Source.block(k)): 1.0} for k in range(count))


def _proportional(a: Rows, b: Rows) -> bool:
    flat: list[Any] = [
        {(k, key): c for k, row in enumerate(P) for key, c in row.items()} for P in (a, b)
    ]
    key = next(iter(flat[0]), None)
    return key in flat[1] and same_terms(flat[0], flat[1], flat[0][key] / flat[1][key])


@built_in
@attrs.frozen(eq=False, repr=False)
class Composition(_Several):
    """The parts one after another, the first part first. It reports the last part's output."""

    def _applied(self, z: Array) -> Array:
        for part in self.parts:
            z = part(z)
        return z

    def build(self, machine: Machine, start: Start) -> Step:
        steps, distance = (
            [part.build(machine, start) for part in self.parts],
            Displacement(machine, of_steps=True),
        )

        def trace(z: Point) -> Outcome:
            point, moves = z, []
            for step in steps:
                outcome = step.trace(point)
                moves.append((point, outcome.following))
                point = outcome.following
            measure = functools.partial(self._measure, distance, z, point, [outcome], moves)
            return Outcome(outcome.output, point, measure)

        return self._joined(steps, trace)

    def _averagedness(self, alphas: list[float]) -> float:
        if max(alphas) >= 1:
            return 1.0
        odds = sum(alpha / (1 - alpha) for alpha in alphas)
        return odds / (1 + odds)

    def _keeps_fixed_points(self, alphas: list[float]) -> bool:
        return sum(alpha >= 1 for alpha in alphas) <= 1  # Three turns by 120° fix every point.

    def signature(self) -> Signature:
        return Signature("composition", [len(self.parts)])

    def updates(self) -> str:
        return "\nand then\n".join(part.updates() for part in self.parts)


@built_in
@attrs.frozen(eq=False, repr=False)
class ConvexCombination(_Several):
    """Σ weight × part."""

    weights: tuple[float, ...]

    def _applied(self, z: Array) -> Array:
        first, *rest = (w * part(z) for w, part in zip(self.weights, self.parts, strict=True))
        return sum(rest, first)

    def build(self, machine: Machine, start: Start) -> Step:
        steps, distance = (
            [part.build(machine, start) for part in self.parts],
            Displacement(machine, of_steps=True),
        )
        weights = [machine.parameter(weight) for weight in self.weights]

        def mean(points: list[Point]) -> Point:
            columns = (zip(weights, blocks, strict=True) for blocks in zip(*points, strict=True))
            return [
                functools.reduce(lambda a, b: a + b, (w * u for w, u in pairs)) for pairs in columns
            ]

        def trace(z: Point) -> Outcome:
            outcomes = [step.trace(z) for step in steps]
            following = mean([outcome.following for outcome in outcomes])
            moves = [(z, outcome.following) for outcome in outcomes]
            measure = functools.partial(self._measure, distance, z, following, outcomes, moves)
            return Outcome(mean([outcome.output for outcome in outcomes]), following, measure)

        return self._joined(steps, trace)

    def _averagedness(self, alphas: list[float]) -> float:
        return sum(weight * alpha for weight, alpha in zip(self.weights, alphas, strict=True))

    def signature(self) -> Signature:
        return Signature("mean", coefficients=self.weights)

    def updates(self) -> str:
        pairs = zip(self.weights, self.parts, strict=True)
        return "\nplus ".join(f"{weight:.6g} times\n{part.updates()}" for weight, part in pairs)
