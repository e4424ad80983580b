"""Operators of ODL as linear maps, known by their attributes so that ODL is never imported."""

import math
from typing import Any, NamedTuple

import numpy as np

from operators.maps.base import LinearMap
from operators.maps.foreign.adapted import Adapted
from spaces import ArraySpace
from spaces.arrays.backend import Shaped
from spaces.caching import cached_property
from spaces.graph.primitives import inner

_ODL_ATTRIBUTES = "is_linear", "domain", "range"


def is_odl(op: object) -> bool:
    """Say whether `op` is an ODL operator."""
    return not isinstance(op, LinearMap) and all(hasattr(op, name) for name in _ODL_ATTRIBUTES)


def from_odl(op: Any) -> LinearMap:
    """Return the map between plain arrays of the shapes of the operator's spaces."""
    if not op.is_linear:
        raise TypeError(f"ODL's {type(op).__name__} is not linear, so it is no linear map.")
    for space in (op.domain, op.range):
        if not isinstance(space, Shaped) or not getattr(space, "is_power_space", True):
            raise TypeError(
                f"ODL's {type(op).__name__} has a space whose elements are not single arrays. "
                "Give each of its parts a term of its own, as in `f @ K + g @ G`."
            )
    return Adapted(_OnVectors(op), ArraySpace(op.domain.shape), ArraySpace(op.range.shape))


class _OnVectors:
    """An ODL operator with the interface of SciPy's, whose adjoint is the transpose."""

    def __init__(self, source: Any) -> None:
        self.source, self.dtype = source, source.domain.dtype
        self.shape = math.prod(source.range.shape), math.prod(source.domain.shape)

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return _call(self.source, x)

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        return self._transpose(y)

    @cached_property
    def _transpose(self) -> "_Rescaled":
        """ODL's adjoint, with the weights of ODL's inner products taken out.

        Its operators differ in which weights they heed: all, only the volume of a cell, or none.
        So each reading is tried. If none is exact, as for most back-projectors, the volumes count.
        """
        op, adjoint = self.source, self.source.adjoint
        volumes = _mean_weight(op.domain) / _mean_weight(op.range)
        factor = _exact_factor(op, _Rescaled(adjoint), usual=(volumes, 1.0))
        if factor is None:
            weighted = _Rescaled(adjoint, _weights(op.domain).ravel(), _weights(op.range).ravel())
            if _exact_factor(op, weighted, usual=(1.0,)) == 1.0:
                return weighted
        return _Rescaled(adjoint, factor or volumes)


class _Rescaled(NamedTuple):
    """y ↦ after · adjoint(y / before)."""

    adjoint: Any
    after: float | np.ndarray = 1.0
    before: float | np.ndarray = 1.0

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self.after * _call(self.adjoint, y / self.before)


def _exact_factor(op: Any, back: _Rescaled, usual: tuple[float, ...]) -> float | None:
    """Return the c > 0 for which c·back is the transpose of `op`, if there is one."""
    rng = np.random.default_rng(0)
    x = _random(op.domain, rng)
    image = _call(op, x).astype(np.result_type(op.range.dtype, np.float64))
    square, paired = _dot(image, image), _dot(x, back(image))
    if not (square > 0 and paired > 0):
        return None
    c = square / paired
    eps = max(np.finfo(np.result_type(s.dtype, np.float32)).eps for s in (op.domain, op.range))
    tolerance = float(eps) ** (2 / 3)
    for y in (_random(op.range, rng) for _ in range(2)):
        if abs(_dot(image, y) - c * _dot(x, back(y))) > tolerance * math.sqrt(square):
            return None
    return next((known for known in usual if math.isclose(c, known, rel_tol=tolerance)), c)


def _random(space: Any, rng: "np.random.Generator") -> np.ndarray:
    real, imaginary = rng.standard_normal((2, math.prod(space.shape)))
    return real if space.is_real else real + 1j * imaginary


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(inner(a, b))


def _weights(space: Any) -> np.ndarray:
    """Return the weight of each entry in the inner product of `space`."""
    own = np.asarray(getattr(space.weighting, "weight", 1.0), float)
    if hasattr(space, "spaces"):
        pairs = zip(np.broadcast_to(own, len(space)), space.spaces, strict=True)
        return np.stack([weight * _weights(part) for weight, part in pairs])
    weights = own * np.ones(space.shape)
    if not getattr(space, "is_uniformly_weighted", True) and space.is_uniform:
        for axis, fractions in enumerate(space.partition.boundary_cell_fractions):
            for end, fraction in zip((0, -1), fractions, strict=True):
                np.moveaxis(weights, axis, 0)[end] *= fraction
    return weights


def _mean_weight(space: Any) -> float:
    one = space.one()
    return float(np.real(one.inner(one))) / math.prod(space.shape)


def _call(op: Any, vector: np.ndarray) -> np.ndarray:
    if op.domain.is_real and np.iscomplexobj(vector):
        raise TypeError("The space is real.")  # `Foreign` then applies it to each part.
    return np.ravel(op(op.domain.element(vector.reshape(op.domain.shape))).asarray())
