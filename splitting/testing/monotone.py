"""The laws of a `MonotoneOperator`."""

import itertools
from collections.abc import Sequence

from operators import MonotoneOperator
from operators.foundation.calls import checked_step, finish
from spaces.arrays.backend import Array, copy
from splitting.testing.resolvents import check_engine, check_entry_steps, check_graph, sample
from splitting.testing.trial import STEPS, Example, Trial, norm, space_of


def check_monotone(
    A: MonotoneOperator,
    space: Example = None,
    *,
    steps: Sequence[float] = STEPS,
    engine: str | None = "array",
    rtol: float | None = None,
    seed: int = 0,
) -> None:
    """Check that an operator is monotone, and that its resolvent, value and constants agree.

    Args:
        A: The operator.
        space: A shape, a `Space`, or an example array whose shape, dtype and device are used. By
            default it is that of `A`. The laws hold in its inner product.
        steps: The steps at which the resolvent is tried.
        engine: "array" or "fused" for the traced step, or None to skip it.
        rtol: The relative tolerance, by default two thirds of the digits.
        seed: The seed of the random points.

    Raises:
        ConformanceError: A law fails.
        TypeError: `A` is no `MonotoneOperator`, or no space is known.

    Examples:
        >>> import splitting as sp
        >>> sp.testing.check_monotone(sp.from_resolvent(lambda v, step: v / (1 + step)), 5)
    """
    if not isinstance(A, MonotoneOperator):
        raise TypeError(f"`A` must be a MonotoneOperator, not {type(A).__name__}.")
    trial = Trial.of(A, space_of(space, A, A.space), rtol, seed).with_floor(A.data())
    A = A.within(trial.space)
    trial.require(A.has_resolvent or A.has_value, "it has neither a resolvent nor a value")

    def resolve(v: Array, step: Array) -> Array:
        return finish(A.resolve(copy(v), checked_step(step, v, A)), v)

    def value(x: Array) -> Array:
        return finish(A.apply(copy(x)), x)

    if A.has_resolvent:
        samples = sample(trial, resolve, steps, "the resolvent")
        check_graph(trial, resolve, samples, A.strong_monotonicity)
        if trial.space.is_entrywise:
            check_entry_steps(trial, resolve, A.coupled_axes(len(trial.space.shape)))
        if engine is not None:
            check_engine(trial, A, resolve, engine)
    if not A.has_value:
        return
    points = trial.points()
    if A.has_resolvent and A.lipschitz_bound is None:  # The domain may be restricted.
        points = [resolve(trial.random(), step) for step in (1.0, 2.0, 4.0)]
    points += [0.9 * x for x in points]  # Close pairs see the steepest part of the graph.
    images = [trial.call(value, x, "the operator") for x in points]
    if A.has_resolvent:
        for x, image in zip(points, images, strict=True):
            law = "x is not the resolvent of x + step·Ax"
            trial.same(resolve(x + 0.7 * image, 0.7), x, norm(image), law)
    for (x, a), (z, b) in itertools.combinations(zip(points, images, strict=True), 2):
        _check_pair(trial, A, x - z, a - b, trial.norm(a) + trial.norm(b))


def _check_pair(trial: Trial, A: MonotoneOperator, move: Array, change: Array, size: float) -> None:
    dot, norm = trial.dot, trial.norm
    rise, modulus = dot(change, move), A.strong_monotonicity
    law = f"it is not {modulus:g}-strongly monotone" if modulus else "it is not monotone"
    trial.at_most(modulus * dot(move, move), rise, size * norm(move), law)
    if bound := A.lipschitz_bound:
        law = f"it is not {bound.value:g}-Lipschitz"
        trial.at_most(norm(change), bound.value * norm(move), size, law)
    if bound := A.cocoercivity_bound:
        scale = size * (norm(change) + bound.value * norm(move))
        law = "it is less cocoercive than declared"
        trial.at_most(dot(change, change), bound.value * rise, scale, law)
