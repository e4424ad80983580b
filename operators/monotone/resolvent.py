"""`Resolvent`: the map that an operator and a metric make together."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any

from operators.maps.base.partners import Formal
from spaces.arrays.backend import Array
from spaces.arrays.tuples import flat
from spaces.hooks import Hook
from spaces.trust import built_in, is_built_in


@built_in
class Resolvent(abc.ABC):
    """The map v ↦ (P + A)⁻¹Pv. `A.resolvent(P)` makes one.

    It is a `FixedPointOperator`, whose fixed points are the zeros of A: `solve` takes it, and it
    has `relaxed`, `halpern`, `certificate` and the rest. To write your own, subclass it with
    `__call__`. Unless an operator's `resolvent(P)` returns it, that declares A monotone, and P
    symmetric and positive definite.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if inspect.isfunction(own := vars(cls).get("__call__")):
            cls.__call__ = _taking_unknowns(own)  # type: ignore[method-assign]

    @abc.abstractmethod
    def __call__(self, v: Array) -> Array:
        """Apply the resolvent.

        Args:
            v: The point, or a tuple of blocks.

        Returns:
            The z with 0 ∈ A(z) + P(z − v).
        """

    def __getattr__(self, name: str) -> Any:
        # Iterations belong to a later package, so their methods cannot be inherited.
        if name.startswith("_"):
            raise AttributeError(name)
        return member_as_iteration(self, name)

    def __matmul__(self, first: object) -> Any:
        return member_as_iteration(self, "__matmul__")(first)


def _taking_unknowns(call: Callable[..., Array]) -> Callable[..., Array]:
    """Keep formal unknowns, which only record a step, from a user's own code for it."""

    @functools.wraps(call)
    def guarded(self: Resolvent, *args: Any, **options: Any) -> Array:
        if any(isinstance(v, Formal) for v in flat(args[:1])) and not is_built_in(self):
            return member_as_iteration(self, "__call__")(*args)
        return call(self, *args, **options)

    return guarded


def noting_origin(method: Callable[..., Resolvent]) -> Callable[..., Resolvent]:
    """Wrap a user's `resolvent(P)`, so that a run of its result can test that operator and metric."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def resolvent(*args: object, **options: object) -> Resolvent:
        J = method(*args, **options)
        given = signature.bind(*args, **options)
        given.apply_defaults()
        if isinstance(J, Resolvent) and not is_built_in(J) and len(given.args) > 1:
            vars(J).setdefault("_origin", given.args[:2])
        return J

    return resolvent


def origin_of(J: Resolvent) -> tuple[Any, Any] | None:
    """Return the A and P of a user's resolvent, if `A.resolvent(P)` made it."""
    return vars(J).get("_origin")


member_as_iteration: Hook[[Resolvent, str], Any] = Hook()
