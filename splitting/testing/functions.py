"""The laws of a `Function`."""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence

from operators import Function
from operators.foundation.formulas import Unavailable
from operators.functions.base import checked_space
from operators.maps.base import Combination
from spaces.arrays.backend import Array, namespace
from spaces.arrays.opaque import Opaque
from splitting.testing.resolvents import (
    Sample,
    check_engine,
    check_entry_steps,
    check_graph,
    sample,
)
from splitting.testing.trial import STEPS, Example, Trial, dot, norm, space_of, wide


def check_function(
    f: Function,
    space: Example = None,
    *,
    steps: Sequence[float] = STEPS,
    engine: str | None = "array",
    rtol: float | None = None,
    seed: int = 0,
) -> None:
    """Check that the value, prox, conjugate, gradient and traits of a function agree.

    Args:
        f: The function. Whatever it does not offer is skipped.
        space: A shape, a `Space`, or an example array whose shape, dtype and device are used. By
            default it is that of `f`.
        steps: The steps at which the prox is tried.
        engine: "array" or "fused" for the traced step, or None to skip it.
        rtol: The relative tolerance, by default two thirds of the digits. Raise it for a prox that
            is computed inexactly.
        seed: The seed of the random points.

    Raises:
        ConformanceError: A law fails.
        TypeError: `f` is no `Function`, or no space is known.

    Examples:
        >>> import splitting as sp
        >>> sp.testing.check_function(sp.Huber(0.5), (3, 4))
    """
    if not isinstance(f, Function):
        raise TypeError(f"`f` must be a Function, not {type(f).__name__}.")
    inside, prox = space_of(space, f, checked_space(f)), functools.partial(_prox, f)
    trial = Trial.of(f, inside.euclidean, rtol, seed).with_floor(f.data())
    trial.require(f.has_prox or f.has_gradient, "it has neither a prox nor a gradient")
    if f.has_prox:
        samples = sample(trial, prox, steps, "the prox")
        with contextlib.suppress(Unavailable):
            _check_minimises(trial, f, samples)
        if f.convex:
            check_graph(trial, prox, samples, f.strong_convexity)
            _check_conjugate(trial, f, samples)
            with contextlib.suppress(Unavailable):
                _check_rays(trial, f, samples)
        if f.is_indicator:
            v, step, x = samples[0]
            trial.same(prox(v, 100 * step), x, norm(v), "an indicator's prox depends on the step")
        if trial.space.is_entrywise:
            check_entry_steps(trial, prox, f.coupled_axes(len(trial.space.shape)))
        if engine is not None:
            check_engine(trial, f.subdifferential, prox, engine)
    if f.has_gradient:
        _check_gradient(trial, f)


def _prox(f: Function, v: Array, step: Array) -> Array:
    """Return the prox, also for vectors of a user's space, which only `resolve` hands out."""
    return f.resolve(v, step) if isinstance(v, Opaque) else f.prox(v, step)


def _value(f: Function, x: Array) -> float:
    return float(f.value(namespace(x), x) if isinstance(x, Opaque) else f(x))


def _check_minimises(trial: Trial, f: Function, samples: list[Sample]) -> None:
    """Compare the prox with the other samples and with points close to it."""
    values = [_value(f, x) for _, _, x in samples]
    others = [(wide(x), value) for (_, _, x), value in zip(samples, values, strict=True)]
    for (v, step, x), value in zip(samples, values, strict=True):
        trial.require(math.isfinite(value), f"its value at its own prox is {value}")
        close = [x + 0.1 * (v - x), x - 0.1 * (v - x), _prox(f, v, 1.3 * step)]
        v, x = wide(v), wide(x)
        # Convexity puts the objective above its minimum by a known square: a sharper test.
        curvature = 1 + step * f.strong_convexity if f.convex else 0.0
        for z, other in [*((wide(z), _value(f, z)) for z in close), *others]:
            size = norm(v) + norm(x) + norm(z)
            scale = (size + trial.floor) * (size + step) * max(curvature, 1.0)
            trial.at_most(
                step * value + dot(x - v, x - v) / 2 + curvature * dot(z - x, z - x) / 2,
                step * other + dot(z - v, z - v) / 2,
                scale,
                f"the prox with step {step:g} does not minimise step·f(x) + ½‖x − v‖², or the "
                "declared convexity is too strong",
            )


def _check_conjugate(trial: Trial, f: Function, samples: list[Sample]) -> None:
    """Check Moreau's identity, also under a weight, and Fenchel's equality and inequality."""
    slopes, tripled = [], (3 * f).conjugate
    for v, step, x in samples:
        prox = functools.partial(f.conjugate.prox, step=1 / step)
        y = trial.call(prox, v / step, "the conjugate's prox")
        law = f"its prox and its conjugate's break Moreau's identity at step {step:g}"
        trial.same(x + step * y, v, norm(x), law)
        weighted = tripled.prox(3 * v / step, 3 / step)
        trial.same(step * weighted, 3 * step * y, norm(v) + norm(x), f"under a weight, {law}")
        slopes.append(y)
    with contextlib.suppress(Unavailable):
        values = [_value(f, x) for _, _, x in samples]
        for (v, step, x), y, value in zip(samples, slopes, values, strict=True):
            dual, scale = f.conjugate(y), (norm(v) + norm(x)) ** 2 / step + abs(value) + trial.floor
            law = "f(x) + f*(y) is not ⟨x, y⟩ for a subgradient y"
            trial.at_most(abs(value + dual - dot(x, y)), 0.0, scale + abs(dual), law)
        for y in map(trial.random, (0.03, 1.0, 5.0)):
            dual = f.conjugate(y)
            for (_, _, x), value in zip(samples, values, strict=True):
                scale = norm(x) * norm(y) + abs(value)
                trial.at_most(dot(x, y) - value, dual, scale, "f*(y) is below ⟨x, y⟩ − f(x)")


def _check_rays(trial: Trial, f: Function, samples: list[Sample]) -> None:
    """Check the two bounds that a claim of unboundedness or infeasibility rests on."""
    d = trial.random()
    growth, support = f.recession_ray(namespace(d), d), f.support_ray(namespace(d), d)
    for v, step, x in samples:
        if growth is not None:
            slope, scale = dot(v - x, growth.direction) / step, (norm(v) + norm(x)) * norm(d) / step
            trial.at_most(slope, growth.value, scale, "a slope exceeds the recession function")
        if support is not None:
            reach, scale = dot(x, support.direction), (norm(v) + norm(x)) * norm(d)
            trial.at_most(reach, support.value, scale, "a point lies beyond `domain_support`")


def _check_gradient(trial: Trial, f: Function) -> None:
    points = trial.points()
    bound = f.smoothness_bound
    if bound is None and f.has_prox:  # The gradient may exist only inside the domain.
        points = [_prox(f, trial.random(), step) for step in (1.0, 2.0, 4.0)]
    slopes = [trial.call(f.gradient, x, "the gradient") for x in points]
    for x, slope in zip(points, slopes, strict=True):
        if f.has_prox and f.convex:
            law = "x is not the prox of x + step·∇f(x)"
            trial.same(_prox(f, x + 0.7 * slope, 0.7), x, norm(slope), law)
        with contextlib.suppress(Unavailable):
            _check_slope(trial, f, x, slope)
    hessian = f.hessian()
    for (x, a), (z, b) in itertools.combinations(zip(points, slopes, strict=True), 2):
        scale, move = norm(a) + norm(b), x - z
        if bound is not None:
            law = f"its gradient is not {bound.value:g}-Lipschitz"
            trial.at_most(norm(a - b), bound.value * norm(move), scale, law)
        if f.convex:
            law = "its gradient is less monotone than its declared convexity requires"
            rise = f.strong_convexity * dot(move, move)
            trial.at_most(rise, dot(a - b, move), scale * norm(move), law)
        if hessian is not None:
            image = Combination(hessian, None, None).apply(move)
            trial.same(image, a - b, scale, "`hessian` is not the linear part of its gradient")


def _check_slope(trial: Trial, f: Function, x: Array, slope: Array) -> None:
    """Compare the gradient with differences of values. They bracket it if f is convex."""
    move = trial.random(trial.rtol**0.5 * max(norm(x) / math.sqrt(trial.space.size), 0.03))
    before, here, after = (_value(f, z) for z in (x - move, x, x + move))
    low, high = sorted((here - before, after - here))
    spread = 0.0 if f.convex else high - low
    scale = abs(here) + norm(slope) * norm(x) + dot(x, x) * float(f.smoothness_bound or 0.0)
    law = "its gradient is not the slope of its value"
    trial.at_most(low - spread, dot(slope, move), scale, law)
    trial.at_most(dot(slope, move), high + spread, scale, law)
