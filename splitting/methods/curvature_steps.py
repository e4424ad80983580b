"""Steps per entry for SPDHG, where smooth fits stand behind maps with nonnegative entries.

A dual entry settles fastest with a step near the curvature of its term, which for Poisson counts
is 1/count. The primal steps are then the longest that Schur's test allows. Last, a common level
trades one side against the other, by how far the dual blocks have to move.
"""

import math
from collections.abc import Mapping, Sequence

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
from splitting.methods.default.equilibrate import PRIMAL_SPREAD, floored, is_separable
from splitting.methods.default.sizes import typical_sizes
from splitting.stopping.optimality import coupling_norms, data_sizes

# The level is at least this with no other dual block, and this multiple of the root of τ times the
# pull of the regularisers. Both were fitted on CT and PET problems with counts from 0.1 to 1000, and
# weights over four decades.
_ALONE, _OF_PULL = 0.2, 5.0
_LOWEST_LEVEL, _HIGHEST_LEVEL = 0.05, 50.0
# A row this many times as heavy as the median gets a shorter step, so as not to shorten all of τ.
_HEAVY = 5.0
# An outlying count has far to go, so no step is shorter than the usual one over this.
_SHORTEST = 3.0
# The curvature is a secant over this share of the size of the data, which keeps it finite.
_SECANT = 0.1


def curvature_steps(
    unit: Sweep, chances: Mapping[int, float]
) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
    """Return τ, and σ for the blocks that have such a form."""
    (x, *others), operator = unit.roles.primal.values(), unit.inclusion.diagonal
    try:
        spaces = unit.spaces([None] * unit.roles.count)
    except UnknownShape:
        return None
    if others or not is_separable(unit, x, spaces[x]):
        return None
    blocks, sizes = linear_part(unit.inclusion.operator), data_sizes(unit.inclusion, spaces)
    sigma, scarce, loads = {}, [], np.zeros(spaces[x].shape)
    for i, chance in chances.items():
        terms = blocks.get((i, x), {})
        if len(terms) != 1 or (curvature := _curvature(operator[i], spaces[i], sizes[i])) is None:
            continue
        ((chain, c),) = terms.items()
        if (L := NonnegativeMap.of(chain)) is not None:
            sigma[i] = _evened(curvature[0], L.rows)
            scarce.append(curvature[1])
            loads = np.maximum(loads, c * c * L.schur_bound(sigma[i]) / chance)
    if not loads.any():
        return None
    tau = SAFETY / floored(loads, PRIMAL_SPREAD)
    rest = {i: chance for i, chance in chances.items() if i not in sigma}
    typical, pull = math.exp(np.log(tau).mean()), _pull(unit, spaces, x, rest)
    modulus = 0.0 if (own := operator[x]) is None else own.strong_monotonicity
    level = max(_OF_PULL * math.sqrt(typical * (pull + modulus)), 0.0 if pull else _ALONE)
    # Where nearly all counts are 0 or 1, the noise exceeds the signal, and y grows with it.
    share = float(np.mean(scarce))
    level += share / (1 - share)
    level = min(max(level, _LOWEST_LEVEL), _HIGHEST_LEVEL)
    return tau / level, {i: level * step for i, step in sigma.items()}


def _pull(unit: Sweep, spaces: Sequence[ArraySpace], x: int, chances: Mapping[int, float]) -> float:
    """Return the typical size of the terms Lᵢ*yᵢ/pᵢ of these blocks, over that of x."""
    sizes = [size.argument for size in typical_sizes(unit.inclusion, spaces)]
    links = (link for link in coupling_norms(unit.inclusion) if link[0] in chances)
    return math.hypot(*(norm * sizes[i] / chances[i] for i, _, norm in links)) / (sizes[x] or 1.0)


def _evened(sigma: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Shorten the steps of heavy rows, but leave none far below the usual multiple of 1/L1."""
    is_seen = rows > 0
    if not is_seen.any():
        return sigma
    weights = sigma * rows**2
    capped = sigma / np.maximum(weights / (_HEAVY**2 * np.median(weights[is_seen])), 1.0)
    usual = np.median((sigma * rows)[is_seen]) / np.maximum(rows, np.median(rows[is_seen]))
    return np.maximum(capped, usual / _SHORTEST)


def _curvature(
    A: MonotoneOperator | None, space: ArraySpace, sizes: Sizes
) -> tuple[np.ndarray, float] | None:
    """Return the curvature of g beside its minimiser, for A = ∂g*; None unless it is a smooth fit.

    It is the slope of a secant of the gradient of a Moreau envelope, and so needs only the prox.
    Entries with a kink, as for a count of zero, get the largest of the others. The second result
    is their share, or that of the largest among the others if it is less.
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
    is_kinked = secant * t > 0.5  # At a kink the envelope's curvature is 1/t.
    if not secant[~is_kinked].any():
        return None
    largest = secant[~is_kinked].max()
    share = min(is_kinked.mean(), (secant[~is_kinked] > 0.99 * largest).mean())
    secant = np.minimum(secant, largest)
    return np.maximum(secant, 1e-3 * secant.mean()), float(share)
