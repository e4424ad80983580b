"""Steps per entry for SPDHG, where smooth fits stand behind maps with nonnegative entries.

A dual entry settles fastest with a step near the curvature of its term, which for Poisson counts
is 1/count. The primal steps are then the longest that Schur's test allows.
"""

import math
from collections.abc import Mapping

import numpy as np

from operators import MonotoneOperator
from operators.foundation.data import Sizes
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.facts.monotonicity import linear_part
from operators.inclusion.inference import UnknownShape
from operators.maps.nonnegative import NonnegativeMap, is_plain
from spaces import ArraySpace
from spaces.arrays.backend import to_host
from splitting.certificates.certificate import SAFETY
from splitting.iteration.sweep import Sweep
from splitting.stopping.optimality import data_sizes

# σ is this multiple of the curvature, moved this share of the way to the steps that the sizes suggest.
_OF_CURVATURE, _TOWARDS_SIZES = 0.4, 0.25
# The curvature is a secant over this share of the size of the data, which keeps it finite.
_SECANT = 0.1
# No step exceeds this multiple of its median. A block with one step must suit the largest τ.
PRIMAL_SPREAD = 3.0


def floored(loads: np.ndarray, spread: float) -> np.ndarray:
    """Return the loads, of which steps are the reciprocals, with none far below the median."""
    return np.maximum(loads, np.median(loads[loads > 0]) / spread) if loads.any() else loads + 1


def is_separable(sweep: Sweep, block: int, space: ArraySpace) -> bool:
    """Say whether each entry of a block can take a step of its own."""
    operator = sweep.inclusion.diagonal[block]
    free = operator is None or not operator.coupled_axes(len(space.shape))
    return free and not sweep.inclusion.forward[block]


def curvature_steps(
    unit: Sweep, chances: Mapping[int, float], common: float
) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
    """Return τ, and σ for the blocks that have such a form. `common` is the τ for all entries."""
    (x, *others), operator = unit.roles.primal.values(), unit.inclusion.diagonal
    try:
        spaces = unit.spaces([None] * unit.roles.count)
    except UnknownShape:
        return None
    if others or not is_separable(unit, x, spaces[x]):
        return None
    blocks, sizes = linear_part(unit.inclusion.operator), data_sizes(unit.inclusion, spaces)
    sigma, loads = {}, np.zeros(spaces[x].shape)
    for i, chance in chances.items():
        terms = blocks.get((i, x), {})
        if len(terms) != 1 or (curvature := _curvature(operator[i], spaces[i], sizes[i])) is None:
            continue
        ((chain, c),) = terms.items()
        if (L := NonnegativeMap.of(chain)) is not None:
            sigma[i] = curvature
            loads = np.maximum(loads, c * c * L.schur_bound(sigma[i]) / chance)
    if not loads.any():
        return None
    tau = SAFETY / floored(loads, PRIMAL_SPREAD)
    suggested = math.exp(np.log(tau).mean()) / common
    level = _OF_CURVATURE * (suggested / _OF_CURVATURE) ** _TOWARDS_SIZES
    return tau / level, {i: level * step for i, step in sigma.items()}


def _curvature(A: MonotoneOperator | None, space: ArraySpace, sizes: Sizes) -> np.ndarray | None:
    """Return the curvature of g beside its minimiser, for A = ∂g*; None unless it is a smooth fit.

    It is the slope of a secant of the gradient of a Moreau envelope, and so needs only the prox.
    """
    conjugate = function_of(A)
    if A is None or conjugate is None or A.coupled_axes(len(space.shape)) or not all(sizes):
        return None
    if conjugate.conjugate.is_indicator or not is_plain(space):
        return None
    t, width = _SECANT * sizes.value / sizes.argument, _SECANT * sizes.value / math.sqrt(space.size)
    long = 1e3 * t
    minimiser = -long * conjugate.prox(space.zeros(), 1 / long)
    low, high = (conjugate.prox((minimiser + shift) / t, 1 / t) for shift in (0.0, width))
    secant = np.asarray(to_host(high - low), float) / width
    is_kinked = secant.min() * t > 0.5  # At a kink the envelope's curvature is 1/t.
    return None if is_kinked or not secant.any() else np.maximum(secant, 1e-3 * secant.mean())
