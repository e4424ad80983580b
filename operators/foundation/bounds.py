"""Constants that remember how they were obtained, so that a certificate can say so."""

import enum
from collections.abc import Iterable

import attrs


class Origin(enum.IntEnum):
    """How a fact is known, from most to least certain."""

    PROVED = 0
    DECLARED = 1
    ESTIMATED = 2

    def __str__(self) -> str:
        return self.name.lower()


@attrs.frozen
class Bound:
    """An upper bound. Arithmetic keeps the least certain origin of its operands."""

    value: float = attrs.field(converter=float)
    origin: Origin = Origin.PROVED

    def __add__(self, other: "Bound") -> "Bound":
        return Bound(self.value + other.value, max(self.origin, other.origin))

    def __mul__(self, other: "Bound | float") -> "Bound":
        other = other if isinstance(other, Bound) else Bound(other)
        return Bound(self.value * other.value, max(self.origin, other.origin))

    def __pow__(self, exponent: float) -> "Bound":
        return Bound(self.value**exponent, self.origin)

    def __float__(self) -> float:
        return self.value


def total(bounds: Iterable[Bound | None]) -> Bound | None:
    """Return the sum, or None if a summand is unknown."""
    result = Bound(0.0)
    for bound in bounds:
        if bound is None:
            return None
        result += bound
    return result
