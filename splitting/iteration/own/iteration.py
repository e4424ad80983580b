"""`Iteration`: a fixed-point operator that is written as its step."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, cast

import attrs

from operators.foundation.changes import Holder, objects_in
from operators.foundation.data import Datum
from operators.inclusion.inference import UnknownShape, common_backend, common_precision
from spaces import ArraySpace
from spaces.array import carried
from spaces.arrays.backend import Array, copy, floating, is_complex
from spaces.arrays.inputs import as_array
from spaces.arrays.tuples import blocks_of, flat, shaped_like
from spaces.distributed.scattered import is_distributed, layout_of
from spaces.graph.symbol import Symbol
from spaces.product import Path, leaves
from spaces.trust import built_in, has_built_in_base
from splitting.certificates.certificate import Certificate
from splitting.engines.machine import Machine
from splitting.iteration.base import FixedPointOperator, as_operator
from splitting.iteration.interface import Recall, Signature, Step
from splitting.iteration.outcome import Start
from splitting.iteration.own.holdings import declared_space, referred_to
from splitting.iteration.own.memory import Memory
from splitting.iteration.own.rule import Rule, checked_pair
from splitting.iteration.own.running import IterationRun
from splitting.roles import Roles


@built_in
class Iteration(FixedPointOperator, Holder):
    """A method or a combinator of your own: subclass it with `advance`, and perhaps `remember`.

    `z` is an array, or a tuple of blocks that adds and scales like a vector. It has the form of
    `x0`, or that of the operator T which `advance` calls as `T(z)`. The step is traced, and so
    fuses, if it uses only arithmetic, NumPy's elementwise functions and sums, proxes, maps and
    operators; otherwise it is called on real arrays. Keep all that changes in `memory`.

    A run reports z⁺, and stops when that no longer moves; for a combinator of one T, when it
    passes T's test. With `reports_inner = True` it reports T's own output, as `relaxed` does. An
    attribute `space` gives the space of z, where that has weights or vectors of your own.

    Examples:
        >>> import splitting as sp
        >>> class Heron(sp.Iteration):
        ...     def advance(self, z, memory):
        ...         return (z + 2 / z) / 2, memory
        >>> sp.solve(Heron().assuming("Heron's", {"the start is positive": True}), [1.0]).x
        array([1.41421356])
    """

    reports_inner: ClassVar[bool] = False

    @abc.abstractmethod
    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        """Take one step. It is also called before a run begins, so it should have no side effects.

        Args:
            z: The iterate.
            memory: What `remember` or the previous step returned.

        Returns:
            The pair of z⁺ and the next memory, which has the same keys and shapes.
        """

    def remember(self, z: Array) -> Memory:
        """Return the first memory. A restart asks for it again.

        Args:
            z: The start.

        Returns:
            A dict of arrays and numbers, empty by default.
        """
        return {}

    def _applied(self, z: Array) -> Array:
        is_own = any(space.opaque is not None for space in self.special_spaces.values())
        whole = shaped_like(z, (b if is_own else _as_argument(b) for b in flat(z)))
        new, _ = checked_pair(self.advance(whole, {}), type(self).__name__)
        return shaped_like(z, blocks_of(new, z, "z⁺"))

    def _held(self) -> Iterable[object]:
        return [part for part in referred_to(self, type(self).advance) if _is_part(part)]

    def operands(self) -> Iterable[FixedPointOperator]:
        found = {id(T): T for T in self._held() if isinstance(T, FixedPointOperator)}
        return [as_operator(T) for T in found.values() if not _holds(T, self)]

    @property
    def _own_spaces(self) -> dict[Path, ArraySpace]:
        if (space := declared_space(self)) is None:
            return {}
        return {path: cast(ArraySpace, carried(part)) for path, part in leaves(space)}

    @property
    def roles(self) -> Roles:
        inside = [T.roles for T in self.operands()]
        if own := self._own_spaces:
            fitting = (roles for roles in inside if list(roles.paths) == list(own))
            return attrs.evolve(next(fitting, Roles.of(list(own))), open=False)
        widest = max(
            inside, key=lambda roles: (roles.count, bool(roles.dual)), default=Roles.of([()])
        )
        return attrs.evolve(widest, open=True)

    @property
    def recall(self) -> Recall:
        if type(self).remember is not Iteration.remember:
            return Recall.UNTIL_RESTART
        return max((T.recall for T in self.operands()), default=Recall.NOTHING)

    @property
    def special_spaces(self) -> Mapping[int, ArraySpace]:
        own = {k: X for k, X in enumerate(self._own_spaces.values()) if X.opaque is not None}
        return own or super().special_spaces

    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        if own := list(self._own_spaces.values()):
            for space, datum in zip(own, start, strict=True):
                if datum is not None:
                    space.element(datum.value, datum.name.strip("`"))
            return own
        data = [datum for datum in start if datum is not None]
        for T in self.operands():
            try:
                if T.roles.count == len(start):
                    return T.spaces(start)
            except ValueError:  # It may act on something else than z.
                if len(data) < len(start):
                    raise
        if len(data) < len(start):
            raise UnknownShape(f"Nothing fixes the shape that {self._name} takes. Pass `x0`.")
        backend = common_backend(data)
        precision = common_precision(data, backend)
        return [
            ArraySpace(
                d.shape, floating(precision, is_complex(d.value)), None, backend, layout_of(d.value)
            )
            for d in data
        ]

    def build(self, machine: Machine, start: Start) -> Step:
        rule, may_call = Rule(self, start.roles), bool(list(self.operands()))
        run = IterationRun(
            rule, machine, start, reports_inner=self.reports_inner, may_call=may_call
        )
        return run.step()

    def certify(self) -> Certificate:
        advice = "If a theorem covers it, say so with `.assuming(theorem, conditions)`."
        return Certificate(False, f"no theorem is known for {self._name}", advice=advice)

    def signature(self) -> Signature:
        return Signature("iteration")

    @property
    def _name(self) -> str:
        return type(self).__name__

    def updates(self) -> str:
        inside = [f"with\n{T.updates()}" for T in self.operands()]
        return "\n".join([f"z⁺ = {self._name}.advance(z, memory)", *inside])


def _as_argument(block: Array) -> Array:
    """Return a block that `advance` may overwrite."""
    return block.copy() if isinstance(block, Symbol) else copy(as_array(block, "z"))


def _is_part(value: object) -> bool:
    return has_built_in_base(value) or is_distributed(value)


def _holds(T: object, iteration: Iteration) -> bool:
    """Say whether `T` is made from `iteration`, which then only happens to see its name."""
    return any(part is iteration for part in objects_in(T))
