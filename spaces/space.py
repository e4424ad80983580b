"""The abstract real Hilbert space."""

import abc
import math
from collections.abc import Sequence
from typing import Generic, TypeAlias, TypeVar, cast

import numpy as np

V = TypeVar("V")


class Space(abc.ABC, Generic[V]):
    """A Hilbert space over the reals. Complex entries pair by Re⟨x, y⟩.

    To write your own, subclass it with `size`, `inner`, `zeros`, `random` and `combine`. Its
    vectors may be any objects: the library touches them only through these methods, and through
    the maps and operators that you write for the space.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of entries of a vector."""

    @abc.abstractmethod
    def inner(self, x: V, y: V) -> float:
        """Take the inner product.

        Args:
            x: A vector.
            y: Another.

        Returns:
            The real number ⟨x, y⟩.
        """

    @abc.abstractmethod
    def zeros(self) -> V:
        """Make the zero vector.

        Returns:
            A new one at each call.
        """

    @abc.abstractmethod
    def random(self, rng: "np.random.Generator") -> V:
        """Draw a vector, as checks and norm estimates do.

        Args:
            rng: The source of random numbers.

        Returns:
            A vector with independent normal entries.
        """

    @abc.abstractmethod
    def combine(self, a: float, x: V, b: float, y: V) -> V:
        """Form a linear combination, without changing its vectors.

        Args:
            a: The factor of x.
            x: A vector.
            b: The factor of y.
            y: Another vector.

        Returns:
            The new vector a·x + b·y.
        """

    def element(self, value: object, name: str = "x") -> V:
        """Return `value` as a vector of this space, or raise an error that mentions `name`."""
        return cast(V, value)

    def matches(self, other: "Space") -> bool:
        """Say whether `other` has the same vectors and inner product; the dtype may differ."""
        return self == other

    def norm(self, x: V) -> float:
        """Measure a vector.

        Args:
            x: The vector.

        Returns:
            √⟨x, x⟩.
        """
        return math.sqrt(self.inner(x, x))

    def __repr__(self) -> str:
        return type(self).__name__


SpaceLike: TypeAlias = Space | int | Sequence[int]  # A shape stands for plain arrays.
