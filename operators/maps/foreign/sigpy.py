"""Operators of SigPy as linear maps, known by their attributes so that SigPy is never imported."""

import math
from typing import Any

from operators.maps.base import LinearMap
from operators.maps.foreign.adapted import Adapted
from operators.maps.spectra import refusing_casts
from spaces import ArraySpace
from spaces.arrays.backend import Array, Backend, dtype_of, floating, is_complex, namespace


def is_sigpy(op: object) -> bool:
    """Say whether `op` is a `Linop` of SigPy."""
    has_interface = all(hasattr(op, name) for name in ("ishape", "oshape", "apply"))
    return has_interface and not isinstance(op, LinearMap)


def from_sigpy(op: Any) -> LinearMap:
    """Return the map between arrays of the shapes `op.ishape` and `op.oshape`."""
    domain, codomain = (ArraySpace(tuple(shape) or 1) for shape in (op.ishape, op.oshape))
    return Adapted(_OnVectors(op), domain, codomain)


class _OnVectors:
    """A `Linop` with the interface of SciPy's operators.

    One that computes complex values is given complex arrays. With real ones, SigPy's FFT falls to
    single precision, its stacks drop the imaginary part, and its convolutions fail.
    """

    def __init__(self, source: Any) -> None:
        self.source = source
        self.shape = math.prod(source.oshape), math.prod(source.ishape)
        self._keeps_real: bool | None = None  # The first real array shows it.

    def matvec(self, x: Array) -> Array:
        return self._apply(self.source, x)

    def rmatvec(self, y: Array) -> Array:
        return self._apply(self.source.H, y)

    def _apply(self, op: Any, v: Array) -> Array:
        if self._keeps_real is None and not is_complex(v):
            result = _real_result(op, v)
            self._keeps_real = result is not None
            if result is not None:
                return result
        if not self._keeps_real:
            v = Backend.of(v).put(v, floating(dtype_of(v), True))
        return _call(op, v)


def _real_result(op: Any, v: Array) -> Array | None:
    """Return `op` of a real vector, or None if that is complex."""
    try:
        with refusing_casts():
            result = _call(op, v)
    except RuntimeError:  # SigPy wraps every error so. One that is no cast will come again.
        return None
    return None if is_complex(result) else result


def _call(op: Any, v: Array) -> Array:
    result = op.apply(namespace(v).reshape(v, tuple(op.ishape)))
    return namespace(result).reshape(result, (-1,))
