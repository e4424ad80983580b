"""The laws of a `Space`."""

import math
from typing import TypeVar

import numpy as np

from spaces import ArraySpace, Space
from spaces.product import leaves
from splitting.testing.trial import Trial

V = TypeVar("V")


def check_space(space: Space[V], *, rtol: float | None = None, seed: int = 0) -> None:
    """Check that `combine`, `zeros` and `inner` make a Hilbert space.

    Args:
        space: The space.
        rtol: The relative tolerance, by default two thirds of the digits.
        seed: The seed of the random points.

    Raises:
        ConformanceError: A law fails.
        TypeError: `space` is no `Space`.

    Examples:
        >>> import splitting as sp
        >>> sp.testing.check_space(sp.ArraySpace(2, gram=[[2.0, 1.0], [1.0, 2.0]]))
    """
    if not isinstance(space, Space):
        raise TypeError(f"`space` must be a Space, not {type(space).__name__}.")
    arrays = [part for _, part in leaves(space) if isinstance(part, ArraySpace)]
    dtype = min((np.finfo(part.dtype).dtype for part in arrays), default=np.dtype(float))
    trial = Trial.of(space, ArraySpace(1, dtype), rtol, seed)
    inner, combine = space.inner, space.combine

    def equal(a: float, b: float, scale: float, law: str) -> None:
        trial.at_most(abs(a - b), 0.0, scale, law)

    is_count = isinstance(space.size, (int, np.integer)) and space.size > 0
    trial.require(is_count, f"its `size` is {space.size!r}, and no positive whole number")
    trial.require(bool(space.matches(space)), "it does not match itself")
    x, y, z = (space.random(trial.rng) for _ in range(3))
    for u in (x, y, z):
        square = inner(u, u)
        is_real = np.ndim(square) == 0 and np.isrealobj(square)
        trial.require(is_real, "`inner` must return a real number, such as Re⟨x, y⟩")
        trial.require(
            0 < square < math.inf, f"⟨x, x⟩ is {square:g} for a random x, and not positive"
        )
    before = [inner(u, v) for u in (x, y, z) for v in (x, y, z)]
    scale = max(before)
    mixed = combine(2.5, x, -0.3, y)
    trial.require(mixed is not None, "`combine` returns None, and not the new vector")
    after = [inner(u, v) for u in (x, y, z) for v in (x, y, z)]
    unchanged = max(abs(a - b) for a, b in zip(before, after, strict=True)) <= trial.rtol * scale
    trial.require(unchanged, "`combine` or `inner` writes into its arguments")
    copied = combine(1.0, x, 0.0, x)
    trial.require(copied is not x and mixed is not copied, "`combine` returns no new vector")
    for u, v in ((x, y), (y, z), (x, z)):
        equal(inner(u, v), inner(v, u), scale, "`inner` is not symmetric")
    for u in (x, y, z):
        law = "⟨combine(a, x, b, y), z⟩ is not a⟨x, z⟩ + b⟨y, z⟩"
        equal(inner(mixed, u), 2.5 * inner(x, u) - 0.3 * inner(y, u), scale, law)
        equal(inner(space.zeros(), u), 0.0, scale, "`zeros` is not the zero vector")
        equal(space.norm(u) ** 2, inner(u, u), scale, "`norm` is not √⟨x, x⟩")
        equal(inner(space.element(u), x), inner(u, x), scale, "`element` changes a vector")
    apart = combine(1.0, x, -1.0, y)
    trial.require(inner(apart, apart) > 0, "`random` returns the same vector twice")
    _check_definite(trial, space)


def _check_definite(trial: Trial, space: Space[V]) -> None:
    """Look for a negative ⟨x, x⟩ in the span of some random vectors."""
    vectors = [space.random(trial.rng) for _ in range(min(space.size, 40))]
    eigenvalues = np.linalg.eigvalsh([[space.inner(u, v) for u in vectors] for v in vectors])
    trial.at_most(0.0, eigenvalues[0], eigenvalues[-1], "⟨x, x⟩ is negative for some x")
