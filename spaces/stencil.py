"""Short linear combinations of neighbours along one axis, with their edges and adjoints."""

import itertools
from typing import NamedTuple


class Tap(NamedTuple):
    """Adds weight · x[i + offset] to entry i, except at the first and last few i."""

    weight: float
    offset: int
    skip_first: int = 0
    skip_last: int = 0


class Segment(NamedTuple):
    """A run of entries that all have the same (weight, source) terms."""

    target: slice
    terms: list[tuple[float, slice]]


class Stencil(NamedTuple):
    """A sum of taps. Unless it is periodic, the skips must keep every tap inside the array."""

    axis: int
    taps: tuple[Tap, ...]
    periodic: bool = False

    @property
    def adjoint(self) -> "Stencil":
        """The transposed stencil."""
        if self.periodic:
            return self._replace(taps=tuple(Tap(tap.weight, -tap.offset) for tap in self.taps))
        taps = (Tap(w, -shift, first + shift, last - shift) for w, shift, first, last in self.taps)
        return self._replace(taps=tuple(taps))

    def source(self, tap: Tap, position: int, length: int) -> int | None:
        """Return the entry that `tap` reads for `position`, or None where it is skipped."""
        if tap.skip_first <= position < length - tap.skip_last:
            return (position + tap.offset) % length
        return None

    def segments(self, length: int) -> list[Segment]:
        """Cut an axis of this length into runs that slices can compute."""
        cuts = {0, length}
        for tap in self.taps:
            cuts |= {tap.skip_first, length - tap.skip_last, -tap.offset % length}
        segments = []
        for start, stop in itertools.pairwise(sorted(c for c in cuts if 0 <= c <= length)):
            sources = [(tap.weight, self.source(tap, start, length)) for tap in self.taps]
            terms = [(w, slice(s, s + stop - start)) for w, s in sources if s is not None]
            segments.append(Segment(slice(start, stop), terms))
        return segments
