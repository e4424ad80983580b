"""What a block adds to an audit if its inner product is no sum over entries.

With a Gram matrix M, the residual is weighed as an image's is, by Σ|Mr|ᵢ|zᵢ|. In a user's own space
there are only norms: ‖r‖‖z‖.
"""

import math
from collections.abc import Mapping

import attrs

from operators.functions.calculus.composed import Composed
from operators.functions.calculus.subdifferential import has_prox_in
from operators.functions.totals import conjugate_value, costs, level
from spaces.arrays.backend import Array
from splitting.stopping.shares import Block, Measured, Readings, Share, negligible


@attrs.frozen(eq=False)
class NormedBlock(Block):
    """A block with a Gram matrix, or in a user's own space."""

    is_image = True
    is_nonnegative = False

    @property
    def fits(self) -> list[Composed]:
        return []

    def read_whole(self, z: Array, s: Array) -> Readings:
        F, space = self.term, self.space
        point, slope = (s, z) if self.is_dual else (z, s)
        found = {"pairing": space.pairing(point, slope), "square": space.pairing(z, z)}
        if F is not None:
            totals = costs(F, point)
            found["value"] = sum((total.value for total in totals), 0.0)
            found["size"] = sum((total.size for total in totals), 0.0)
        # A conjugate of a sum may take a solve that is far dearer than the run.
        if F is not None and F.convex and has_prox_in(F, space) and space.opaque is None:
            found["conjugate"] = conjugate_value(F, space.lowered(slope))
        return found

    def share(self, read: Mapping[str, float], measured: Measured) -> Share:
        value, size, conjugate = (read.get(n, math.nan) for n in ("value", "size", "conjugate"))
        conjugate += 0.0 if self.term is None else level(self.term)
        gap = abs(value + conjugate - read["pairing"])
        gap = gap if math.isfinite(gap) else math.inf
        length = math.sqrt(max(read["square"], 0)) * (1.0 if self.is_dual else measured.shrunk)
        is_zero = size <= negligible(self.space) * measured.scale * length
        is_void = self._gap_is_void(gap, measured.weighed)
        return Share(value, size, min(gap, measured.weighed), gap, is_zero, is_void)
