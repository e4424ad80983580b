"""`Resolvent`: the map that an operator and a metric make together."""

import abc
from typing import Any

from spaces.arrays.backend import Array
from spaces.hooks import Hook
from spaces.trust import built_in


@built_in
class Resolvent(abc.ABC):
    """The map v ↦ (P + A)⁻¹Pv. `A.resolvent(P)` makes one.

    It is a `FixedPointOperator`, whose fixed points are the zeros of A: `solve` takes it, and it
    has `relaxed`, `halpern`, `certificate` and the rest. To write your own, subclass it with
    `__call__`. That declares A monotone, and P symmetric and positive definite.
    """

    @abc.abstractmethod
    def __call__(self, v: Array) -> Array:
        """Return the z with 0 ∈ A(z) + P(z − v)."""

    def __getattr__(self, name: str) -> Any:
        # Iterations belong to a later package, so their methods cannot be inherited.
        if name.startswith("_"):
            raise AttributeError(name)
        return member_as_iteration(self, name)

    def __matmul__(self, first: object) -> Any:
        return member_as_iteration(self, "__matmul__")(first)


member_as_iteration: Hook[[Resolvent, str], Any] = Hook()
