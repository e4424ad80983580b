"""What a run needs of an iteration: its blocks, a traced step, and what is proved."""

import abc
import enum
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from operators.foundation.data import Datum
from operators.foundation.effort import kept, sharpened
from spaces import ArraySpace
from spaces.caching import cached_property
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate
from splitting.engines.machine import Machine, Point
from splitting.iteration.outcome import Outcome, Start
from splitting.iteration.sweep_run import SweepRun
from splitting.roles import Roles
from splitting.stopping.optimality import Optimality


class Recall(enum.IntEnum):
    """What a step depends on, beside the iterate."""

    NOTHING = 0
    LASTING = 1  # Something that a restart leaves alone, such as the step's number.
    UNTIL_RESTART = 2


class Signature(NamedTuple):
    """One operator, without those inside it. Checkpoints store `kind`, so it never changes."""

    kind: str
    structure: Sequence[object] = ()  # Whole numbers and nested lists of them.
    coefficients: Sequence[float] = ()


@built_in
@attrs.frozen(eq=False)
class Step:
    """An operator as built on a machine.

    `trace` maps a symbolic iterate to an `Outcome`. `forget` and `reset` make up a restart: the
    first is traced, to set cells from the new start, and the second runs on the host. `run` is
    the running sweep underneath, whose metric a combinator may read or change.
    """

    trace: Callable[[Point], Outcome]
    run: SweepRun | None = None
    forget: tuple[Callable[[Point], None], ...] = ()
    reset: tuple[Callable[[], None], ...] = ()
    anchor: Point | None = None  # Cells that hold the point of the latest restart.
    optimality: Optimality | None = None  # The test of the problem that the output solves.


@built_in
class Method(abc.ABC):
    """The inside of a `FixedPointOperator`, without its combinators."""

    @property
    @abc.abstractmethod
    def roles(self) -> Roles:
        """Which blocks are `x` and `y`."""

    @abc.abstractmethod
    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        """Return the space of each block, given the starting arrays."""

    @abc.abstractmethod
    def build(self, machine: Machine, start: Start) -> Step:
        """Declare on `machine` what a run has to remember, and return how to trace a step."""

    @abc.abstractmethod
    def certify(self) -> Certificate:
        """Derive what is proved about the iteration."""

    @abc.abstractmethod
    def updates(self) -> str:
        """Return the iteration as text."""

    def signature(self) -> Signature | None:
        """Return what tells this operator from others in a checkpoint; None if nothing need."""
        return Signature("other")

    def operands(self) -> Iterable["Method"]:
        """Return the operators directly inside this one."""
        return ()

    @property
    def recall(self) -> Recall:
        return max([Recall.LASTING, *(T.recall for T in self.operands())])

    @property
    def special_spaces(self) -> Mapping[int, ArraySpace]:
        """The spaces that are known beforehand for blocks that are not plain arrays."""
        return {k: space for T in self.operands() for k, space in T.special_spaces.items()}

    @property
    def is_on_manifold(self) -> bool:
        """Whether x holds points of a manifold, which cannot be added or scaled."""
        return False

    @property
    def core(self) -> "Method":
        """The operator inside all the combinators that keep its solutions."""
        return self

    @property
    def stride(self) -> int:
        """How many steps together cost one full sweep, and so one stopping check."""
        return 1

    @cached_property
    def certificates_so_far(self) -> dict[Hashable, Any]:
        """The certificates that were derived, each with the effort that its bounds had."""
        return {}

    @property
    def certificate(self) -> Certificate:
        """The theorem that covers these parameters, or what fails."""
        return sharpened(self._verdict, lambda found: _is_final(found) and not found.is_second_best)

    @property
    def cheapest_certificate(self) -> Certificate:
        """One with the same verdict, for which costly norms need be no sharper than that takes."""
        return sharpened(self._verdict, _is_final)

    @property
    def covered(self) -> bool:
        """Whether the iterates provably converge."""
        return self.cheapest_certificate.covered

    def _verdict(self) -> Certificate:
        return kept(self.certificates_so_far, "certificate", self.certify)


def _is_final(certificate: Certificate) -> bool:
    """Say whether sharper bounds would leave the verdict as it is."""
    failed = [condition for condition in certificate.conditions if not condition.holds]
    return certificate.covered or any(condition.is_settled for condition in failed)
