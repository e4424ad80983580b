"""A resolvent as a fixed-point operator."""

from collections.abc import Iterable
from typing import ClassVar, cast

import attrs

from operators import MonotoneOperator
from operators.foundation.bounds import Origin
from operators.foundation.data import Datum
from operators.inclusion.direct import SweepResolvent
from operators.inclusion.table import NEW, Rows, Source
from operators.monotone.callables import user_routine
from operators.monotone.resolvent import Resolvent, member_as_iteration, origin_of
from operators.pieces import Field
from spaces import Space
from spaces.arrays.backend import Array
from spaces.arrays.tuples import flat, shaped_like
from spaces.graph.symbol import Symbol
from spaces.trust import built_in
from splitting.certificates.certificate import Averaged, Certificate, known
from splitting.iteration.base import FixedPointOperator, from_resolvent_map
from splitting.iteration.own.holdings import declared_space
from splitting.iteration.own.iteration import Iteration
from splitting.iteration.own.memory import Memory
from splitting.iteration.own.rule import symbols
from splitting.iteration.sweep import Sweep, proximal_point
from splitting.roles import Roles


@built_in
@attrs.frozen(eq=False, repr=False)
class OwnResolvent(Iteration):
    """A user's subclass of `Resolvent`, which is firmly nonexpansive in a metric that it hides."""

    resolvent: Resolvent

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        if not isinstance(flat(z)[0], Symbol):
            return self.resolvent(z), memory
        routine = user_routine(self.resolvent, "resolvent", self._name)
        new = routine(shaped_like(z, (block.node for block in flat(z))))
        return shaped_like(z, symbols(flat(new))), memory

    def operands(self) -> Iterable[FixedPointOperator]:
        return ()

    @property
    def space(self) -> Space | None:
        return declared_space(self.resolvent)

    @property
    def _name(self) -> str:
        return type(self.resolvent).__name__

    def certify(self) -> Certificate:
        fact = "it is the resolvent of a maximally monotone operator, in a positive definite metric"
        certificate = Certificate.of("the proximal point theorem", [known(fact, Origin.DECLARED)])
        unknown: Rows = ({((), Source(((0, NEW),), _HiddenMetric(self.resolvent))): 1.0},)
        return attrs.evolve(certificate, averaged=Averaged(0.5, unknown, definite=True))

    def updates(self) -> str:
        return f"z⁺ = the resolvent `{self._name}` of z"


@attrs.frozen
class _HiddenMetric(Field):
    """It equals no metric but that of the same resolvent."""

    resolvent: Resolvent = attrs.field(eq=id)


@built_in
@attrs.frozen(eq=False, repr=False)
class KnownResolvent(Iteration):
    """A user's resolvent whose A and P are known. It takes its test and certificate from a sweep."""

    sweep: FixedPointOperator
    reports_inner: ClassVar[bool] = True

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        return self.sweep(z), memory

    def certify(self) -> Certificate:
        return self.sweep.certificate

    def updates(self) -> str:
        return self.sweep.updates()


@built_in
@attrs.frozen(eq=False, repr=False)
class _Answered(MonotoneOperator):
    """An operator whose resolvent for the one metric in use has been made already."""

    operator: MonotoneOperator
    answer: Resolvent

    def resolvent(self, P: object = 1.0, *, implicit: bool = False) -> Resolvent:
        return self.answer

    @property
    def space(self) -> Space | None:
        return self.operator.space or declared_space(self.answer)

    @property
    def monotone(self) -> Origin | None:
        return self.operator.monotone

    def data(self) -> Iterable[Datum]:
        return self.operator.data()

    def __repr__(self) -> str:
        return repr(self.operator)


@from_resolvent_map.define
def _as_iteration(J: Resolvent) -> FixedPointOperator:
    kept = vars(J)  # `J.step` must meet the operator that `J.init` did.
    if "_iteration" not in kept:
        kept["_iteration"] = _iteration_for(J)
    return cast(FixedPointOperator, kept["_iteration"])


def _iteration_for(J: Resolvent) -> FixedPointOperator:
    if isinstance(J, SweepResolvent):
        return Sweep(J.inclusion, J.plan, Roles.of(J.inclusion.paths), J.implicit)
    if (origin := origin_of(J)) is None:
        return OwnResolvent(J)
    A, P = origin
    return KnownResolvent(proximal_point(_Answered(A, J), P))


@member_as_iteration.define
def _member(J: Resolvent, name: str) -> object:
    if name not in dir(FixedPointOperator):
        raise AttributeError(f"{type(J).__name__!r} object has no attribute {name!r}")
    return getattr(_as_iteration(J), name)
