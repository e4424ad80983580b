"""Where the solve for the next weight starts."""

from collections.abc import Sequence

import attrs
import numpy as np

from spaces.arrays.backend import is_device_array
from splitting.solving.result import Result
from splitting.solving.weights.weighted import WeightedResult


def predicted(earlier: Sequence[WeightedResult], weight: float) -> Result:
    """Return the point at `weight` on the line through the last two results, or else the last.

    Solutions of lasso and TV problems are close to piecewise linear in the weight, and so are
    their multipliers. The line also keeps every linear optimality condition that both ends meet.
    """
    last = earlier[-1]
    if len(earlier) < 2 or not _have_a_line(before := earlier[-2], last):
        return last
    # Going further than the two lie apart would magnify their errors.
    reach = min((weight - last.weight) / (last.weight - before.weight), 1.0)
    pairs = zip(last._blocks, before._blocks, strict=True)
    blocks = [new + reach * (new - old) for new, old in pairs]
    x, y = last.method.roles.pack(blocks)
    return attrs.evolve(last, x=x, y=y, blocks=blocks)


def _have_a_line(a: Result, b: Result) -> bool:
    """Say whether two results consist of like arrays, in a linear space."""
    if a._roles != b._roles or b.method.core.is_on_manifold:
        return False
    return all(
        (isinstance(u, np.ndarray) or is_device_array(u)) and u.shape == v.shape
        for u, v in zip(a._blocks, b._blocks, strict=True)
    )
