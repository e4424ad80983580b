"""The laws of a `Metric`, and of a `Resolvent` in one."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from operators import Metric, MonotoneOperator, Resolvent, metric
from operators.metrics.base import MetricLike, Multiple
from operators.metrics.generator import Generator
from operators.metrics.whole import checked_spectrum
from spaces.arrays.backend import Array
from splitting.testing.generators import check_generator
from splitting.testing.trial import SCALES, Example, Trial, space_of
from splitting.testing.vectors import Vectors

_KRYLOV = 40


def check_metric(
    P: MetricLike, space: Example, *, rtol: float | None = None, seed: int = 0
) -> None:
    """Check that a metric is linear, and that any `P.solve` and `P.spectrum` are true.

    A `Generator` is not linear: its formulas must agree with each other, and its `prox` must
    minimise.

    Args:
        P: The metric.
        space: A `Space`, a shape or an example array; for blocks, a tuple of these.
        rtol: The relative tolerance, by default two thirds of the digits.
        seed: The seed of the random points.

    Raises:
        ConformanceError: A law fails.

    Examples:
        >>> import splitting as sp
        >>> sp.testing.check_metric(sp.linear([[2.0, 1.0], [1.0, 2.0]]), 2)
    """
    P = metric(P)
    if isinstance(P, Generator):
        check_generator(Trial.of(P, space_of(space, P, None), rtol, seed), P)
        return
    vectors = Vectors.of(P, space, rtol, seed)
    trial, inner, norm = vectors.trial, vectors.space.inner, vectors.space.norm
    spectrum = checked_spectrum(P.spectrum, P)
    for scale in SCALES:
        x, y = vectors.random(scale), vectors.random(scale)
        Px, Py = vectors.call(P, x, "the metric"), vectors.call(P, y, "the metric")
        mixed, size = P(vectors.mix(2.5, x, -0.3, y)), norm(Px) + norm(Py)
        vectors.same(mixed, vectors.mix(2.5, Px, -0.3, Py), size, "it is not linear")
        if spectrum is not None:
            law = "it declares a `spectrum`, but is not symmetric"
            trial.at_most(abs(inner(Px, y) - inner(x, Py)), 0.0, size * norm(x), law)
        if type(P).solve is not Metric.solve:
            vectors.same(
                P(vectors.call(P.solve, Px, "`solve`")), Px, size, "`solve` does not undo it"
            )
    if spectrum is not None:
        found = _ritz_values(vectors, P)
        trial.at_most(spectrum[0], found[0], found[-1], "it has an eigenvalue below its `spectrum`")
        trial.at_most(found[-1], spectrum[1], 0.0, "it has an eigenvalue above its `spectrum`")


def _ritz_values(vectors: Vectors, P: Callable[[Array], Array]) -> np.ndarray:
    """Return numbers that lie within the spectrum of a symmetric P, and approach its ends."""
    space, x = vectors.space, vectors.random()
    basis: list[Array] = []
    images: list[Array] = []
    while len(basis) < min(_KRYLOV, space.size):
        length = space.norm(x)
        for u in basis * 2:  # Twice, against rounding.
            x = vectors.mix(1.0, x, -space.inner(x, u), u)
        if not (rest := space.norm(x)) > math.sqrt(vectors.trial.rtol) * length:
            break
        basis.append(vectors.mix(1 / rest, x, 0.0, x))
        images.append(x := vectors.call(P, basis[-1], "the metric"))
    return np.linalg.eigvalsh([[space.inner(image, u) for u in basis] for image in images])


def check_resolvent(
    J: Resolvent | MonotoneOperator,
    space: Example,
    P: MetricLike = 1.0,
    *,
    rtol: float | None = None,
    seed: int = 0,
) -> None:
    """Check that a map is v ↦ (P + A)⁻¹Pv for a monotone A.

    Args:
        J: A resolvent, or an operator. The `resolvent` of that is tried with P and with a multiple
            of P, which must describe the same operator.
        space: A `Space`, a shape or an example array; for blocks, a tuple of these.
        P: The metric.
        rtol: The relative tolerance, by default two thirds of the digits.
        seed: The seed of the random points.

    Raises:
        ConformanceError: A law fails.
        TypeError: `J` is no `Resolvent` or `MonotoneOperator`.

    Examples:
        >>> import splitting as sp
        >>> sp.testing.check_resolvent(sp.L1().subdifferential, 3, P=2.0)
    """
    if not isinstance(J, (Resolvent, MonotoneOperator)):
        raise TypeError(f"`J` must be a Resolvent or a MonotoneOperator, not {type(J).__name__}.")
    vectors = Vectors.of(J, space, rtol, seed)
    trial, inner, norm = vectors.trial, vectors.space.inner, vectors.space.norm
    weigh = Multiple(float(P)) if isinstance(P, (int, float)) else metric(P)
    resolve = J if isinstance(J, Resolvent) else J.resolvent(weigh)
    stiffer = Multiple(2.5 * float(weigh)) if isinstance(weigh, Multiple) else 2.5 * weigh
    graph = []
    for v in (vectors.random(scale) for scale in SCALES * 3):
        x = vectors.call(resolve, v, "the resolvent")
        vectors.same(resolve(vectors.mix(1.0, v, 0.0, v)), x, norm(v), "two calls disagree")
        near = vectors.mix(0.9, v, 0.0, v)  # Close pairs see the steepest part of the graph.
        graph += [(v, x), (near, vectors.call(resolve, near, "the resolvent"))]
        if isinstance(J, MonotoneOperator):
            law = "its resolvents for P and 2.5·P do not belong to one operator; is P used?"
            vectors.same(J.resolvent(stiffer)(vectors.mix(0.6, x, 0.4, v)), x, norm(v), law)
    # P(v − x) lies in A(x).
    elements = [
        (x, _times(weigh, vectors, vectors.minus(v, x)), norm(_times(weigh, vectors, v)))
        for v, x in graph
    ]
    for (x, a, s), (z, b, t) in itertools.combinations(elements, 2):
        rise = inner(vectors.minus(a, b), vectors.minus(x, z))
        law = "it is not firmly nonexpansive in P, so its operator is not monotone"
        trial.at_most(0.0, rise, (s + t + norm(a) + norm(b)) * (norm(x) + norm(z)), law)


def _times(P: Metric, vectors: Vectors, v: Array) -> Array:
    return vectors.mix(float(P), v, 0.0, v) if isinstance(P, Multiple) else P(v)
