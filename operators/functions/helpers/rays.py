"""How functions behave at infinity, from which infeasibility and unboundedness are verified."""

from typing import NamedTuple

from operators.functions.helpers.arithmetic import indicator, length
from spaces.arrays.backend import Array, namespace


class Ray(NamedTuple):
    """A direction in which a positively homogeneous function is finite, and its value there."""

    direction: Array
    value: float

    @staticmethod
    def origin(d: Array) -> "Ray":
        """Return the zero direction, which is in every cone."""
        return Ray(namespace(d).zeros_like(d), 0.0)

    def value_at(self, d: Array) -> float:
        """Return the value if this ray points along `d`, to within rounding, and else inf."""
        return self.value + indicator(length(d - self.direction), length(d), d)
