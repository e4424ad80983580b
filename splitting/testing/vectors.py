"""A trial on whole vectors as users see them: arrays, their own objects, or tuples of these."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from spaces import ArraySpace, ProductSpace, Space
from spaces.arrays.backend import Array
from spaces.arrays.tuples import flat, shaped_like
from spaces.product import leaves
from splitting.testing.trial import Example, Trial, space_of


def whole_space(example: Example, subject: object) -> Space:
    """Return the space for a shape, an example, or a tuple of spaces, shapes or arrays."""
    if isinstance(example, Space):
        return example
    if isinstance(example, tuple) and not all(isinstance(n, (int, np.integer)) for n in example):
        return ProductSpace(*(whole_space(part, subject) for part in example))
    return space_of(example, subject, None)


@attrs.frozen
class Vectors:
    """Makes and compares the vectors of `space`, through the space alone."""

    trial: Trial
    space: Space

    @staticmethod
    def of(subject: object, example: Example, rtol: float | None, seed: int) -> "Vectors":
        space = whole_space(example, subject)
        arrays = [part for _, part in leaves(space) if isinstance(part, ArraySpace)]
        coarsest = min(arrays, key=lambda part: np.finfo(part.dtype).bits, default=ArraySpace(1))
        return Vectors(Trial.of(subject, coarsest, rtol, seed), space)

    def random(self, scale: float = 1.0) -> Array:
        x = self.space.random(self.trial.rng)
        return self.mix(scale, x, 0.0, x)

    def mix(self, a: float, x: Array, b: float, y: Array) -> Array:
        """Return a·x + b·y, with vector arithmetic if it is a tuple of blocks."""
        result = self.space.combine(a, x, b, y)
        return shaped_like(result, flat(result)) if isinstance(self.space, ProductSpace) else result

    def minus(self, x: Array, y: Array) -> Array:
        return self.mix(1.0, x, -1.0, y)

    def same(self, x: Array, y: Array, scale: float, law: str) -> None:
        """Fail unless two vectors agree to within the tolerance at this scale."""
        norm = self.space.norm
        self.trial.at_most(norm(self.minus(x, y)), 0.0, scale + min(norm(x), norm(y)), law)

    def call(self, function: Callable[[Array], Array], x: Array, name: str) -> Array:
        """Return function(x), having checked that it is a finite vector and leaves x alone."""
        argument, require = self.mix(1.0, x, 0.0, x), self.trial.require
        result = function(argument)
        require(self.space.norm(self.minus(argument, x)) == 0, f"{name} writes into its argument")
        try:
            result = self.space.element(result, "the result")
        except (TypeError, ValueError) as error:
            require(False, f"{name} returns no vector of {self.space!r}: {str(error).rstrip('.')}")
        require(math.isfinite(self.space.norm(result)), f"{name} returns NaN or infinite entries")
        return self.mix(1.0, result, 0.0, result)
