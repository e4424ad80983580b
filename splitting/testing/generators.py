"""The laws of a `Generator`."""

import contextlib
import math

from operators import L1, Box, Function, Linear, SquaredL2
from operators.foundation.formulas import Unavailable
from operators.metrics.generator import Generator
from spaces.arrays.backend import Array, extremes, namespace
from splitting.testing.trial import Trial, dot, norm


def check_generator(trial: Trial, J: Generator) -> None:
    """Check the three formulas against each other, and `prox` on some common functions."""
    u, v, c = (_inside(trial, J) for _ in range(3))
    m = trial.call(J.apply, v, "`mirror`")
    trial.same(trial.call(J.point, m, "`inverse`"), v, 0.0, "`inverse` does not undo `mirror`")
    for t in (1.0, 1e-3, -1e-3):  # Short moves both ways show a wrong slope.
        near = v + t * (u - v)
        least = J.strong_convexity * norm(near - v) ** 2 / 2
        law = "`mirror` is not the gradient of `potential`, or that is less convex than declared"
        trial.at_most(least, J.divergence(near, v), _size(J, v), law)
    low, high = extremes(c)
    for f in Linear(1e-2 * J.apply(c)), L1(c), Box(low, (low + high) / 2), SquaredL2(c):
        with contextlib.suppress(Unavailable):
            _check_prox(trial, J, f, v, [u, v, c])


def _inside(trial: Trial, J: Generator) -> Array:
    """Return a random point well inside the domain."""
    noise, (low, high) = trial.random(), J.bounds
    room = min(J.centre - low, high - J.centre, 3.0)
    return J.centre + 0.8 * room * namespace(noise).tanh(noise)


def _size(J: Generator, x: Array) -> float:
    return abs(J.value(x)) + abs(dot(J.apply(x), x))


def _check_prox(trial: Trial, J: Generator, f: Function, v: Array, others: list[Array]) -> None:
    step, law = 0.7, f"`prox` does not minimise step·f(x) + B(x, v) for {type(f).__name__}"
    x = trial.call(lambda v: J.prox(f, v, step), v, "`prox`")
    value = step * f(x) + J.divergence(x, v)
    trial.require(math.isfinite(value), law)
    for other in map(f.prox, others) if f.is_indicator else others:
        for t in (1.0, 0.1, 1e-2):
            z = x + t * (other - x)
            trial.at_most(value, step * f(z) + J.divergence(z, v), _size(J, v), law)
