"""A user's own function as a fixed-point operator."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from operators.foundation.bounds import Bound, Origin
from operators.foundation.data import Datum
from operators.inclusion.implicit import unpack_blocks
from operators.inclusion.inference import UnknownShape, common_backend, common_precision
from operators.monotone.callables import name_of, user_routine
from spaces import ArraySpace
from spaces.arrays.backend import Array, floating, is_complex, namespace
from spaces.arrays.inputs import as_array, as_count, as_number
from spaces.distributed.scattered import layout_of
from spaces.graph.routine import Routine
from spaces.product import as_parts
from spaces.trust import built_in
from splitting.certificates.certificate import Averaged, Certificate, Condition, compare
from splitting.certificates.claims import REACHES_FIXED_POINT
from splitting.engines.machine import Machine, Point
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Signature, Step
from splitting.iteration.outcome import Outcome, Start
from splitting.roles import Roles
from splitting.stopping.displacement import Displacement


def from_map(
    fn: Callable[[Any], Any], *, averagedness: float | None = None, blocks: int | None = None
) -> FixedPointOperator:
    """Return the operator z ↦ `fn(z)`, on one array or on a tuple of `blocks` arrays.

    `averagedness` declares that `fn` is α-averaged in the plain norm: ½ for a projection or a
    prox, 1 if it is only nonexpansive. With no operator to test, a run stops when ‖z − fn(z)‖
    is small beside ‖z‖.
    """
    alpha = None if averagedness is None else as_number(averagedness, "averagedness", above=0)
    if alpha is not None and alpha > 1:
        raise ValueError(
            f"`averagedness` is {alpha:g}, but it lies in (0, 1]. Leave it out if unknown."
        )
    paths = (
        [()] if blocks is None else [(k,) for k in range(as_count(blocks, "blocks", at_least=1))]
    )
    return UserMap(user_routine(fn, "map", name_of(fn, None)), Roles.of(paths), alpha)


@built_in
@attrs.frozen(eq=False, repr=False)
class UserMap(FixedPointOperator):
    routine: Routine
    roles: Roles
    alpha: float | None

    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        data = [datum for datum in start if datum is not None]
        if len(data) < len(start):
            raise UnknownShape(
                f"Nothing fixes the shape that {self.routine.label} takes. Pass `x0`."
            )
        backend = common_backend(data)
        precision = common_precision(data, backend)
        return [
            ArraySpace(
                d.shape, floating(precision, is_complex(d.value)), None, backend, layout_of(d.value)
            )
            for d in data
        ]

    def build(self, machine: Machine, start: Start) -> Step:
        distance = Displacement(machine, of_steps=True)

        def trace(z: Point) -> Outcome:
            new = [self.routine(z[0])] if () in self.roles.primal else self._on_tuple(z)
            return Outcome(new, new, functools.partial(distance.measure, z, new))

        return Step(trace)

    def _on_tuple(self, z: Point) -> Point:
        label, kinds = self.routine.label, [is_complex(block) for block in z]

        def packed(*blocks: Array) -> Array:
            parts = as_parts(self.routine.function(blocks), len(blocks), f"the result of {label}")
            arrays = [as_array(part, f"the result of {label}") for part in parts]
            if [a.shape for a in arrays] != [block.shape for block in blocks]:
                raise ValueError(f"{label} must return arrays of the shapes that it was given.")
            xp = namespace(blocks[0])
            return xp.concat([xp.reshape(array, (-1,)) for array in arrays])

        size = sum(math.prod(block.shape) for block in z)
        whole = attrs.evolve(self.routine, function=packed)(
            *z, shape=(size,), complex_valued=any(kinds)
        )
        return list(unpack_blocks(whole, [block.shape for block in z], kinds))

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
