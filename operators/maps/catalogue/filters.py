"""Short convolution kernels as sums and products of stencils, which fuse."""

from typing import NamedTuple

import numpy as np

from spaces.arrays.backend import Array
from spaces.graph.primitives import apply_stencil
from spaces.stencil import Stencil, Tap

# Longer filters take too long to compile, and gain little over a pair of FFTs.
_MOST_TAPS = 64


class Filter(NamedTuple):
    """Σ weight × stencil(inner(x)); a missing stencil or inner filter is the identity.

    The stencils only add shifts, so that the user's weights stay out of generated source.
    """

    terms: list[tuple[float, Stencil | None, "Filter | None"]]

    @property
    def taps(self) -> int:
        """The number of entries read for one entry of the result."""
        inner = {id(inner): inner.taps for _, _, inner in self.terms if inner}
        return sum(len(s.taps) if s else 1 for _, s, _ in self.terms) + sum(inner.values())

    def apply(self, x: Array, adjoint: bool) -> Array:
        """Filter a symbolic array. Shifts along different axes commute, also at the edges."""
        result = 0.0
        for weight, stencil, inner in self.terms:
            part = inner.apply(x, adjoint) if inner else x
            if stencil:
                part = apply_stencil(stencil.adjoint if adjoint else stencil, part)
            result = result + weight * part
        return result


def short_filter(kernel: np.ndarray, periodic: bool, precision: np.dtype) -> Filter | None:
    """Return the convolution with a real kernel as a filter, unless that takes too many taps."""
    if not kernel.any() or np.count_nonzero(kernel) > (_MOST_TAPS / kernel.ndim) ** kernel.ndim:
        return None
    result = _filter(kernel, 0, periodic, 4 * float(np.finfo(precision).eps))
    return result if result.taps <= _MOST_TAPS else None


def _filter(kernel: np.ndarray, axis: int, periodic: bool, rounding: float) -> Filter:
    """Return the filter for a non-zero kernel whose first axis is `axis` of the array."""
    rows = kernel.reshape(len(kernel), -1)
    i, j = np.unravel_index(np.abs(rows).argmax(), rows.shape)
    profile = rows[:, j] / rows[i, j]
    separates = np.abs(np.outer(profile, rows[i]) - rows).sum() <= rounding * np.abs(rows).sum()
    # Offsets with equal weights, as in a symmetric kernel, share one stencil.
    groups: dict[bytes, list[int]] = {}
    for k in np.flatnonzero(profile if separates else rows.any(axis=1)).tolist():
        groups.setdefault((profile[k] if separates else rows[k]).tobytes(), []).append(k)
    shared = None
    if separates and rows.shape[1] > 1:
        shared = _filter(kernel[i], axis + 1, periodic, rounding)
    terms = []
    for members in groups.values():
        k = members[0]
        stencil = _shifts([len(rows) // 2 - member for member in members], axis, periodic)
        if separates:
            terms.append((float(profile[k] if shared else rows[k, 0]), stencil, shared))
        else:
            terms.append((1.0, stencil, _filter(kernel[k], axis + 1, periodic, rounding)))
    return Filter(terms)


def _shifts(offsets: list[int], axis: int, periodic: bool) -> Stencil | None:
    if offsets == [0]:
        return None
    taps = (Tap(1.0, d) if periodic else Tap(1.0, d, max(-d, 0), max(d, 0)) for d in offsets)
    return Stencil(axis, tuple(taps), periodic)
