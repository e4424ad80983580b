"""The laws of a `Manifold`."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from operators.manifolds.base import Manifold, require_manifold
from spaces import ArraySpace
from spaces.arrays.backend import Array, dtype_of, to_host
from splitting.testing.trial import Trial, norm

_MOST_POINTS = 64


def check_manifold(
    M: Manifold, points: ArrayLike, *, rtol: float | None = None, seed: int = 0
) -> None:
    """Check that the formulas of a manifold make up one Riemannian geometry.

    Small triangles between the points also test that the transport is parallel, and the declared
    traits.

    Args:
        M: The manifold.
        points: At least three different points, which are paired at random.
        rtol: The relative tolerance, by default two thirds of the digits.
        seed: The seed of the pairing.

    Raises:
        ConformanceError: A law fails.
        TypeError: `M` is no manifold.
        ValueError: There are too few points, or one is off the manifold.

    Examples:
        >>> import splitting as sp
        >>> sp.testing.check_manifold(sp.Circle(), [0.0, 1.0, 3.0, -2.5])
    """
    require_manifold(M)
    given = to_host(M.points(points, "points")).reshape(-1, *M.point_shape)
    distinct = np.unique(given, axis=0)
    if len(distinct) < 3:
        raise ValueError("`points` must hold at least three different points of the manifold.")
    x = np.random.default_rng(seed).permutation(distinct)[:_MOST_POINTS]
    p, q = np.roll(x, 1, axis=0), np.roll(x, 2, axis=0)
    trial = Trial.of(M, ArraySpace(x.shape, dtype_of(x)), rtol, seed)
    with np.errstate(all="ignore"):  # A NaN is reported as a law that fails.
        _check_calls(trial, M, x, p, q)
        _check_geodesics(trial, M, x, p, q)
        _check_transport(trial, M, x, p, q)
        _check_triangles(trial, M, x, p, q)


def _check_calls(trial: Trial, M: Manifold, x: Array, p: Array, q: Array) -> None:
    v = M.towards(x, q)
    for other in p, x:  # Equal points make formulas divide 0 by 0.
        u = trial.call(functools.partial(M.towards, x), other, "`log_formula`")
        trial.call(functools.partial(M.moved, x), u, "`exp_formula`")
        trial.call(functools.partial(M.carried, x, other), v, "`transport_formula`")
        trial.call(functools.partial(M.pairing, x, v), u, "`inner_formula`")
    alone = M.moved(x[:1], M.carried(p[:1], x[:1], M.towards(p[:1], q[:1])))
    together = M.moved(x, M.carried(p, x, M.towards(p, q)))
    trial.same(alone, together[:1], norm(x[:1]), "one point's result depends on the other points")


def _check_geodesics(trial: Trial, M: Manifold, x: Array, p: Array, q: Array) -> None:
    u, v, size = M.towards(x, p), M.towards(x, q), norm(x)
    d = M.length(x, u)
    trial.require(bool(np.all(M.pairing(x, u, u) > 0)), "`inner` is not positive")
    law = "`inner` is not symmetric and linear"
    mixed = 2 * M.pairing(x, v, u) + M.pairing(x, u, u)
    trial.same(M.pairing(x, u, u + 2 * v), mixed, norm(d * d), law)
    trial.same(M.towards(x, x), 0 * x, norm(u), "`log` from a point to itself is not zero")
    trial.same(M.moved(x, u), p, size, "`exp` does not undo `log`")
    trial.same(M.length(p, M.towards(p, x)), d, 0.0, "the distance is not symmetric")
    for t in 1e-3, 0.4:
        on_the_way = M.moved(x, t * u)
        is_off = any(np.any(found) for found in M.flaws(on_the_way, trial.rtol).values())
        trial.require(not is_off, "`exp` leaves the manifold")
        trial.same(M.towards(x, on_the_way), t * u, norm(u), "`log` does not undo `exp`")
        rest = M.length(on_the_way, M.towards(on_the_way, p))
        trial.same(rest, (1 - t) * d, 0.0, "`exp` does not follow a geodesic at constant speed")


def _check_transport(trial: Trial, M: Manifold, x: Array, p: Array, q: Array) -> None:
    u, v = M.towards(x, p), M.towards(x, q)
    there = M.carried(x, p, v)
    law = "`transport` does not keep the direction of its geodesic"
    trial.same(M.carried(x, p, u), -M.towards(p, x), 0.0, law)
    trial.same(M.length(p, there), M.length(x, v), 0.0, "`transport` changes lengths")
    trial.same(M.carried(p, x, there), v, 0.0, "`transport` there and back is not the identity")
    law = "`transport` is not linear"
    trial.same(M.carried(x, p, u + 2 * v), M.carried(x, p, u) + 2 * there, norm(v), law)


def _check_triangles(trial: Trial, M: Manifold, x: Array, p: Array, q: Array) -> None:
    """Compare triangles with flat ones, from which curvature K parts them by about K·side³."""
    u, v = M.towards(x, p), M.towards(x, q)
    if M.hadamard:
        chord, side = M.length(x, u - v), M.length(p, M.towards(p, q))
        is_thin = np.all(chord <= side + trial.rtol * (chord + side))
        trial.require(
            bool(is_thin), "it is declared `hadamard`, but a triangle is fatter than flat"
        )
    longest = max(float(np.max(M.length(x, w))) for w in (u, v))
    side = min(longest, 0.1 / M.curvature**0.5) if M.curvature else longest / 4
    a, b = (M.moved(x, side / longest * w) for w in (u, v))
    error = M.length(x, M.carried(a, x, M.towards(a, b)) - side / longest * (v - u))
    law = "`transport` is not parallel, or there is more `curvature` than declared"
    trial.at_most(float(np.max(error)), M.curvature * side**3, longest, law)
