"""The abstract real Hilbert space."""

import abc
import math
from typing import Any

import numpy as np


class Space(abc.ABC):
    """A Hilbert space over the reals. Complex entries pair by Re⟨x, y⟩."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of entries of a vector."""

    @abc.abstractmethod
    def inner(self, x: Any, y: Any) -> float:
        """Return the real inner product of two vectors."""

    @abc.abstractmethod
    def zeros(self) -> Any:
        """Return a new zero vector."""

    @abc.abstractmethod
    def random(self, rng: np.random.Generator) -> Any:
        """Return a vector with independent normal entries."""

    @abc.abstractmethod
    def element(self, value: Any, name: str = "x") -> Any:
        """Return `value` as a vector of this space, or raise an error that mentions `name`."""

    @abc.abstractmethod
    def combine(self, a: float, x: Any, b: float, y: Any) -> Any:
        """Return the new vector a·x + b·y."""

    @abc.abstractmethod
    def matches(self, other: "Space") -> bool:
        """Say whether `other` has the same shape and inner product; the dtype may differ."""

    def norm(self, x: Any) -> float:
        """Return √⟨x, x⟩."""
        return math.sqrt(self.inner(x, x))
