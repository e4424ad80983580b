"""What a function needs to know about a map inside it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from operators.foundation.data import Datum, Role
from operators.functions.helpers.arithmetic import pairing
from operators.maps.base import LinearMap
from operators.maps.scalings import Identity
from operators.maps.spectra import has_opaque_side
from operators.maps.wrap import linear, to_euclidean
from spaces import ArraySpace
from spaces.array import is_euclidean
from spaces.arrays.backend import dtype_of, largest_magnitude

# Filters come from tables of limited precision: the symlets of PyWavelets miss by up to 1e-10.
_TABULATED = 5e-10


def euclidean(L: LinearMap) -> LinearMap:
    """Return a map without the weights of its spaces: the formulas of a function are Euclidean."""
    if is_euclidean(L.domain) and is_euclidean(L.codomain):
        return L
    if L.domain.opaque is not None or L.codomain.opaque is not None:
        if L.domain.is_euclidean:
            return to_euclidean(L.codomain) @ L
        return L @ linear(Identity(L.domain.shape), codomain=L.domain)
    return linear(L, domain=L.domain.shape, codomain=L.codomain.shape)


def remote(data: Iterable[Datum]) -> list[Datum]:
    """Return data as they appear from the other side of a map."""
    hidden = {Role.MEASUREMENT: Role.REMOTE, Role.REMOTE: Role.REMOTE}
    return [datum._replace(role=hidden.get(datum.role, Role.INTERNAL)) for datum in data]


def rounding(L: LinearMap) -> float:
    """Return the relative error that the precision of the entries of a map explains."""
    dtypes = [L.probe_space(L.domain, False).dtype, *(dtype_of(d.value) for d in L.data())]
    return 100 * max(float(np.finfo(dtype).eps) for dtype in dtypes if dtype.kind in "fc")


class Frame(NamedTuple):
    """LL* = scale·I. `defect` is the relative error of that, or 0 if rounding explains it."""

    scale: float
    defect: float = 0.0


def frame_of(L: LinearMap) -> Frame | None:
    """Return how `L` is a tight frame, if it is. Where it does not say, a random vector decides."""
    if c := L.gram_scale(adjoint=True):
        return Frame(c)
    plain = type(L.domain) is ArraySpace and type(L.codomain) is ArraySpace
    if not plain or has_opaque_side(L) or L.codomain.size > L.domain.size:
        return None
    if "frame" not in L.memo:
        L.memo["frame"] = _measured_frame(L)
    return L.memo["frame"]


def _measured_frame(L: LinearMap) -> Frame | None:
    space = L.probe_space(L.codomain, L.returns_complex(False, adjoint=False))
    y = space.random(np.random.default_rng(0))
    image = L.apply(L.apply(y, adjoint=True))
    c = pairing(image, y) / pairing(y, y)
    if not c > 0:
        return None
    defect = largest_magnitude(image - c * y) / (c * largest_magnitude(y))
    if defect <= rounding(L):
        return Frame(c)
    return Frame(c, defect) if defect <= _TABULATED else None


def frame_scale(L: LinearMap) -> float | None:
    """Return c if LL* = cI to within rounding."""
    frame = frame_of(L)
    return frame.scale if frame and not frame.defect else None
