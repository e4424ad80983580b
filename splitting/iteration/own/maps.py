"""A user's own function as a fixed-point operator."""

from collections.abc import Callable

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.monotone.callables import name_of, user_routine
from spaces.arrays.backend import Array
from spaces.arrays.inputs import as_array, as_count, as_number
from spaces.arrays.tuples import flat, shaped_like
from spaces.graph.routine import Routine
from spaces.handover import returned
from spaces.trust import built_in
from splitting.certificates.certificate import Averaged, Certificate, Condition, compare
from splitting.certificates.claims import REACHES_FIXED_POINT
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Signature
from splitting.iteration.own.iteration import Iteration
from splitting.iteration.own.memory import Memory
from splitting.roles import Roles


def from_map(
    fn: Callable[[Array], Array],
    *,
    averagedness: float | None = None,
    blocks: int | None = None,
    name: str | None = None,
) -> FixedPointOperator:
    """Make a method from a function: z⁺ = `fn(z)`.

    With no operator to test, a run stops when ‖z − fn(z)‖ is small beside ‖z‖.

    Args:
        fn: One step, on an array or on a tuple of arrays.
        averagedness: Declares that `fn` is α-averaged in the plain norm: ½ for a projection or a
            prox, 1 if it is only nonexpansive. Without it no run is certified.
        blocks: The number of arrays, if `fn` takes a tuple.
        name: What `explain` calls it.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: `fn` is not callable.
        ValueError: `averagedness` is not in (0, 1].

    Examples:
        >>> import splitting as sp
        >>> T = sp.from_map(lambda z: z / 2 + 1, averagedness=0.5)
        >>> sp.solve(T, [0.0]).x.round(2)
        array([2.])
    """
    alpha = None if averagedness is None else as_number(averagedness, "averagedness", above=0)
    if alpha is not None and alpha > 1:
        raise ValueError(
            f"`averagedness` is {alpha:g}, but it lies in (0, 1]. Leave it out if unknown."
        )
    paths = (
        [()] if blocks is None else [(k,) for k in range(as_count(blocks, "blocks", at_least=1))]
    )
    name = name_of(fn, name)
    # A plain tuple, on which `+` joins, as the function's author expects.
    called = fn if blocks is None else lambda z: fn(tuple(z))
    return UserMap(user_routine(called, "map", name), Roles.of(paths), alpha)


@built_in
@attrs.frozen(eq=False, repr=False)
class UserMap(Iteration):
    routine: Routine
    roles: Roles
    alpha: float | None

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        blocks = flat(z)
        new = self.routine(shaped_like(z, (as_array(block, "z") for block in blocks)))
        return shaped_like(z, map(returned, flat(new), blocks)), memory

    @property
    def _name(self) -> str:
        return self.routine.label

    def certify(self) -> Certificate:
        theorem = "the Krasnosel'skiĭ–Mann theorem"
        if self.alpha is None:
            advice = "Declare its `averagedness`, if you know it."
            return Certificate.of(theorem, [Condition("the map is averaged", False)], advice=advice)
        certificate = Certificate.of(
            theorem,
            [compare("α", self.alpha, "<", 1)],
            [REACHES_FIXED_POINT],
            {"α": Bound(self.alpha, Origin.DECLARED)},
            "Add `.relaxed(0.5)` or `.halpern()`.",
        )
        return attrs.evolve(certificate, averaged=Averaged(self.alpha, None, definite=True))

    def signature(self) -> Signature:
        return Signature("map")

    def updates(self) -> str:
        return f"z⁺ = {self.routine.label} of z"
