"""Monotone operators from a user's plain functions."""

from collections.abc import Callable

import attrs

from operators.foundation.bounds import Origin
from operators.monotone.base import MonotoneOperator
from spaces.arrays.backend import Array, Namespace
from spaces.arrays.inputs import as_number
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in


def name_of(fn: object, name: str | None) -> str:
    """Return what `explain` calls a user's callable: the given name, or else its own."""
    if not callable(fn):
        raise TypeError(f"`fn` must be callable, not {type(fn).__name__}.")
    if name is not None and not isinstance(name, str):
        raise TypeError(f"`name` must be a string, not {type(name).__name__}.")
    return name or str(getattr(fn, "__name__", type(fn).__name__))


def user_routine(fn: Callable[..., Array], kind: str, name: str) -> Routine:
    """Return a user's callable as a routine that runs between kernels."""
    return Routine(fn, id(fn), f"the {kind} `{name}`", "it is a callable of yours", Author.USER)


@built_in
@attrs.frozen(eq=False, repr=False)
class _Wrapped(MonotoneOperator):
    """An operator that is a user's callable together with what the user says about it."""

    routine: Routine
    name: str
    monotone: Origin | None
    strong_monotonicity: float
    is_subdifferential: bool

    def __repr__(self) -> str:
        return self.name


@built_in
@attrs.frozen(eq=False, repr=False)
class FromResolvent(_Wrapped):
    """An operator that is known by its resolvent."""

    separable: bool

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self.routine(v, step)


@built_in
@attrs.frozen(eq=False, repr=False)
class FromCallable(_Wrapped):
    """A single-valued operator that is known by its values."""

    lipschitz: float | None
    cocoercivity: float

    def value(self, xp: Namespace, x: Array) -> Array:
        return self.routine(x)


def from_resolvent(
    fn: Callable[[Array, Array], Array],
    *,
    strong_monotonicity: float = 0.0,
    separable: bool = False,
    subdifferential: bool = False,
    name: str | None = None,
) -> MonotoneOperator:
    """Make an operator A from its resolvent.

    Calling this declares that A is maximally monotone, and certificates rely on that.

    Args:
        fn: `fn(v, step)` returns (I + step·A)⁻¹v.
        strong_monotonicity: The modulus of A.
        separable: Declares that `fn` takes one step for each entry.
        subdifferential: Declares that `fn` is the prox of a convex function.
        name: What `explain` calls it.

    Returns:
        The operator A.

    Raises:
        TypeError: `fn` is not callable.
        ValueError: The modulus is negative.

    Examples:
        >>> import splitting as sp
        >>> A = sp.from_resolvent(lambda v, step: (v + 3 * step) / (1 + step))  # Ax = x − 3.
        >>> sp.solve(A.resolvent(), [0.0]).x.round(2)
        array([3.])
    """
    modulus = as_number(strong_monotonicity, "strong_monotonicity", at_least=0)
    name = name_of(fn, name)
    routine = user_routine(fn, "resolvent", name)
    return FromResolvent(routine, name, Origin.DECLARED, modulus, subdifferential, separable)


def from_callable(
    fn: Callable[[Array], Array],
    *,
    lipschitz: float | None = None,
    cocoercivity: float | None = None,
    strong_monotonicity: float = 0.0,
    name: str | None = None,
) -> MonotoneOperator:
    """Make a single-valued operator B from a function, for use as a forward part.

    Calling this declares that B is monotone and continuous, with the constants given.

    Args:
        fn: `fn(x)` returns Bx.
        lipschitz: A Lipschitz constant of B.
        cocoercivity: A β with ⟨Bx − By, x − y⟩ ≥ β‖Bx − By‖². For the gradient of a convex function
            it is 1/`lipschitz`.
        strong_monotonicity: The modulus of B.
        name: What `explain` calls it.

    Returns:
        The operator B.

    Raises:
        TypeError: `fn` is not callable.
        ValueError: A constant is out of range, or the modulus exceeds the Lipschitz constant.
    """
    name = name_of(fn, name)
    operator = FromCallable(
        user_routine(fn, "operator", name),
        name,
        Origin.DECLARED,
        as_number(strong_monotonicity, "strong_monotonicity", at_least=0),
        False,
        None if lipschitz is None else as_number(lipschitz, "lipschitz", at_least=0),
        0.0 if cocoercivity is None else as_number(cocoercivity, "cocoercivity", above=0),
    )
    bound = operator.lipschitz_bound
    if bound is not None and operator.strong_monotonicity > bound.value * (1 + 1e-12):
        raise ValueError(
            f"`strong_monotonicity` is {strong_monotonicity:g}, but it cannot exceed the Lipschitz "
            f"constant, {bound.value:g}. Correct one of them."
        )
    return operator
