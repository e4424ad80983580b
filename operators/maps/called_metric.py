"""The blocks of a metric that is known only by calling it, as linear maps."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from operators.foundation.bounds import Bound, Origin
from operators.foundation.formulas import Unavailable
from operators.maps.base import LinearMap
from spaces import ArraySpace, ProductSpace
from spaces.arrays.backend import Array
from spaces.arrays.tuples import VectorTuple, flat, shaped_like
from spaces.graph.nodes import Node
from spaces.graph.routine import Author, Routine
from spaces.product import Path, nest
from spaces.trust import built_in

_POWER_STEPS, _NORM_MARGIN = 30, 1.1


@attrs.define(eq=False)
class CalledMetric:
    """A user's `function` on the flat `blocks`. It learns their spaces when a run infers them."""

    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array] | None
    spectrum: tuple[float, float] | None
    blocks: tuple[int, ...]
    paths: tuple[Path, ...]
    spaces: Sequence[ArraySpace] = ()
    _estimate: Bound | None = None

    def call(self, blocks: Sequence[Array], *, inverse: bool = False) -> list[Array]:
        """Return P, or its inverse, applied to real or symbolic blocks."""
        function = self.inverse if inverse and self.inverse else self.function
        label = f"`solve` of {self.function!r}" if inverse else f"the metric {self.function!r}"
        key = id(self.function), inverse
        routine = Routine(function, key, label, "it is a method of yours", Author.USER)
        return flat(routine(shaped_like(nest(dict.fromkeys(self.paths)), blocks)))

    def settle(self, spaces: Sequence[ArraySpace]) -> None:
        """Take the spaces of all blocks, and refuse a metric that is not what it declares."""
        own = [spaces[k] for k in self.blocks]
        if own != self.spaces:
            self._verify(own)
            self.spaces, self._estimate = own, None

    def _verify(self, spaces: Sequence[ArraySpace]) -> None:
        X, rng = ProductSpace(*spaces), np.random.default_rng(0)
        u, v = (VectorTuple(X.random(rng)) for _ in range(2))
        Pu, Pv, mixed = (VectorTuple(1.0 * b for b in self.call(z)) for z in (u, v, 2 * u - 3 * v))
        slack = float(np.finfo(spaces[0].dtype).eps) ** 0.4
        size = X.norm(Pu) + X.norm(Pv)
        if not X.norm(mixed - (2 * Pu - 3 * Pv)) <= slack * size:
            self._refuse("is not linear", "For a Bregman metric, subclass `Generator`")
        if (
            self.inverse
            and not X.norm(VectorTuple(self.call(self.call(Pu, inverse=True))) - Pu) <= slack * size
        ):
            self._refuse("has a `solve` that does not undo it", "Correct or remove `solve`")
        if self.spectrum is None:
            return
        if not abs(X.inner(Pu, v) - X.inner(u, Pv)) <= slack * size:
            self._refuse("is not symmetric, as its `spectrum` declares", "Remove `spectrum`")
        low, high = self.spectrum
        for shift in (low, high):  # Power iterations approach each end from inside.
            z = u
            for _ in range(_POWER_STEPS):
                z = z / (X.norm(z) or math.inf)
                image = VectorTuple(self.call(z))
                value = X.inner(image, z) if X.norm(z) else low
                if not low - slack * high <= value <= high * (1 + slack):
                    outside = f"has ⟨Pz, z⟩/‖z‖² = {value:.6g}, outside its `spectrum`"
                    self._refuse(outside, "Widen that")
                z = image - shift * z

    def _refuse(self, fault: str, remedy: str) -> None:
        raise ValueError(f"The metric {self.function!r} {fault}. {remedy}.")

    @property
    def norm(self) -> Bound:
        """The declared norm, or else a guess from power iterations that no theorem uses."""
        if self.spectrum is not None:
            return Bound(self.spectrum[1], Origin.DECLARED)
        if self._estimate is None and self.spaces:
            X, largest = ProductSpace(*self.spaces), 0.0
            z = VectorTuple(X.random(np.random.default_rng(0)))
            for _ in range(_POWER_STEPS):
                z = VectorTuple(self.call(z / (X.norm(z) or math.inf)))
                largest = max(largest, X.norm(z))
            self._estimate = Bound(_NORM_MARGIN * largest, Origin.ESTIMATED)
        return self._estimate or Bound(math.inf, Origin.ESTIMATED)


@built_in
@attrs.frozen(eq=False, repr=False)
class MetricBlock(LinearMap):
    """What one block of the argument adds to one block of a `CalledMetric`'s result."""

    metric: CalledMetric
    row: int
    column: int
    domain: ClassVar[None] = None
    codomain: ClassVar[None] = None
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def forward(self, x: Array) -> Array:
        def zeros(space: ArraySpace) -> Array:
            if not isinstance(x, Node):
                return space.zeros()
            return x.graph.expand(
                0.0, space.shape, x.graph.complex if space.is_complex else x.graph.real
            )

        if len(self.metric.blocks) == 1:
            return self.metric.call([x])[0]
        blocks = [x if k == self.column else zeros(s) for k, s in enumerate(self.metric.spaces)]
        return self.metric.call(blocks)[self.row]

    def backward(self, y: Array) -> Array:
        if self.metric.spectrum is None:
            raise Unavailable(
                f"The adjoint of {self!r} is not known. If it is symmetric, declare its `spectrum`."
            )
        return self.H.forward(y)

    @property
    def H(self) -> LinearMap:
        if self.metric.spectrum is None:
            return super().H
        return MetricBlock(self.metric, self.column, self.row)

    def known_norm(self) -> Bound:
        return self.metric.norm

    def norm_bound(self) -> Bound:
        return self.metric.norm

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return complex_input

    @property
    def symbol(self) -> str:
        return "P"

    @property
    def key(self) -> Hashable:
        return "metric", id(self.metric.function), self.row, self.column

    def __repr__(self) -> str:
        where = f"[{self.row}, {self.column}]" if len(self.metric.blocks) > 1 else ""
        return f"{self.metric.function!r}{where}"
