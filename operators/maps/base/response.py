"""A seal on a map whose data are hidden in someone else's code: what it does to a fixed probe."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from spaces import ArraySpace
from spaces.arrays.backend import Array, Backend, Shape, dtype_of, is_complex
from spaces.distributed.scattered import drawn, layout_of
from spaces.graph.primitives import inner

# Results within this share of their norm are the same: threads and GPUs add in varying order.
_SLACK = {"float32": 1e-5, "float64": 1e-10}
# Probes repeat after this prime number of entries, since random numbers cost more than many maps.
_PERIOD = 4099


class Sketch(NamedTuple):
    """The norm and one projection of what a map returns for the probe from `space`."""

    space: ArraySpace
    norm: float
    projection: float

    def distance(self, other: "Sketch") -> float:
        return math.hypot(self.norm - other.norm, self.projection - other.projection)

    @property
    def slack(self) -> float:
        return _SLACK[np.finfo(self.space.dtype).dtype.name] * self.norm

    def matches(self, other: "Sketch") -> bool:
        return self.space == other.space and self.distance(other) <= self.slack


@attrs.frozen(eq=False)
class Response:
    """A `function` with the sketch of what it returned."""

    name: str
    _function: Callable[[Array], Array]
    sketch: Sketch
    copied: ClassVar[bool] = False

    @staticmethod
    def of(name: str, function: Callable[[Array], Array], space: ArraySpace) -> "Response":
        with np.errstate(all="ignore"):
            result = function(_probe(space, seed=0))
            image = ArraySpace(
                tuple(result.shape), dtype_of(result), None, Backend.of(result), layout_of(result)
            )
            norm = math.sqrt(float(inner(result, result)))
            projection = float(inner(_probe(image, seed=1), result))
        return Response(name, function, Sketch(space, norm, projection))

    def compared(self) -> tuple[bool, "Response"]:
        now = self._again()
        move = now.sketch.distance(self.sketch)
        if not move > self.sketch.slack:  # NaN is no evidence of a change. The run will report it.
            return False, now
        # Some operators never repeat exactly, such as those that compute in single precision.
        noise = max(now.sketch.distance(self._again().sketch) for _ in range(3))
        return move > 100 * noise, now

    def looks_broken(self) -> bool:
        return False

    def _again(self) -> "Response":
        return Response.of(self.name, self._function, self.sketch.space)


def _probe(space: ArraySpace, seed: int) -> Array:
    if space.opaque is not None:
        return space.random(np.random.default_rng(seed))

    def draw(rng: "np.random.Generator", shape: Shape) -> Array:
        real, imaginary = rng.standard_normal((2, min(_PERIOD, math.prod(shape))))
        period = real + 1j * imaginary if is_complex(space) else real
        return space.backend.put(np.resize(period.astype(space.dtype), shape), space.dtype)

    return drawn(draw, np.random.default_rng(seed), space.shape, space.layout)
