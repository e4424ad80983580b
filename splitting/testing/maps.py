"""The laws of a `LinearMap`."""

import functools
import warnings

import attrs

from operators import LinearMap, SquaredL2, linear
from operators.maps.base.linear_map import MapLike
from spaces import ArraySpace
from spaces.arrays.backend import Array, dtype_of, is_complex, namespace
from spaces.handover import taken
from splitting.certificates.certificate import UncertifiedWarning
from splitting.iteration.sweep import proximal_point
from splitting.solving.solve import solve
from splitting.testing.trial import Example, Trial, norm, space_of

_POWER_STEPS = 30


def check_linear_map(
    op: MapLike,
    space: Example = None,
    *,
    engine: str | None = "array",
    rtol: float | None = None,
    seed: int = 0,
) -> None:
    """Check that a map is linear, with a true adjoint and true bounds.

    Args:
        op: Anything that `linear` takes.
        space: A shape, a `Space`, or an example array whose shape, dtype and device are used. By
            default it is the domain.
        engine: "array" or "fused" for the traced step, or None to skip it.
        rtol: The relative tolerance, by default two thirds of the digits.
        seed: The seed of the random points.

    Raises:
        ConformanceError: A law fails.
        TypeError: No space is known.

    Examples:
        >>> import splitting as sp
        >>> sp.testing.check_linear_map(sp.Gradient((4, 5)))
    """
    L = linear(op, check=False)
    forward, backward = functools.partial(_applied, L), functools.partial(_applied, L.H)
    domain = space_of(space, L, L.domain)
    trial = Trial.of(L, domain, rtol, seed)
    x, z = trial.random(), trial.random()
    image = trial.call(forward, x, "the map")
    target = ArraySpace(image.shape) if L.codomain is None else L.codomain
    trial.require(
        tuple(image.shape) == target.shape, f"it returns shape {image.shape}, not its codomain's"
    )
    source = attrs.evolve(L.domain or domain.euclidean, dtype=domain.dtype, backend=domain.backend)
    target = attrs.evolve(target, dtype=dtype_of(image), backend=domain.backend)
    y = target.random(trial.rng)
    back = trial.call(backward, y, "the adjoint")
    trial.require(back.shape == x.shape, f"its adjoint returns shape {back.shape}, not {x.shape}")

    scale = norm(image) + norm(forward(z))
    trial.same(
        forward(2.5 * x - 0.3 * z), 2.5 * image - 0.3 * forward(z), scale, "it is not linear"
    )
    trial.same(backward(-2.5 * y), -2.5 * back, 0.0, "its adjoint is not linear")
    for u, w in ((x, y), (z, y), (x, image)):
        there, here = target.inner(forward(u), w), source.inner(u, backward(w))
        scale = target.norm(forward(u)) * target.norm(w) / target.size**0.5 + abs(there)
        trial.at_most(abs(there - here), 0.0, scale, "⟨Lx, y⟩ is not ⟨x, L*y⟩")

    _check_bounds(trial, L, source, target)
    for adjoint, point, twice in ((False, x, backward(image)), (True, y, forward(back))):
        if (c := L.gram_scale(adjoint)) is not None:
            trial.same(
                twice, c * point, 0.0, f"it is not the tight frame of scale {c:g} it declares"
            )
    if engine is not None and all(s.is_euclidean and s.is_entrywise for s in (source, target)):
        _check_traced(trial, L, x, engine)


def _applied(L: LinearMap, x: Array) -> Array:
    return taken(L(x), "the result", L.codomain)


def _check_bounds(trial: Trial, L: LinearMap, source: ArraySpace, target: ArraySpace) -> None:
    """Power iteration approaches the norm from below."""
    upper, lower, x = L.norm(), L.lower_bound(), trial.random()
    for _ in range(_POWER_STEPS):
        if not (size := source.norm(x)):
            return
        image = _applied(L, x / size)
        gain = target.norm(image)
        trial.at_most(gain, upper, 0.0, "it stretches a vector by more than its norm bound")
        trial.at_most(lower, gain, upper, "it shrinks a vector below its lower bound")
        x = _applied(L.H, image)
        x = namespace(x).real(x) if is_complex(x) and not source.is_complex else x


def _check_traced(trial: Trial, L: LinearMap, x: Array, engine: str) -> None:
    """Compare a solver's gradient step on ½‖Lx‖² with the same step by direct calls."""
    step = 1 / (L.norm() ** 2 or 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UncertifiedWarning)
        T = proximal_point(0, 1 / step, forward=(SquaredL2() @ L).gradient)
        traced = solve(T, x, tol=0, max_iter=1, engine=engine, progress=False).x
    law = f"the {engine} engine and a direct call disagree"
    trial.same(traced, x - step * L.H(L(x)), norm(x), law)
