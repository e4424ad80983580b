"""`FixedPointOperator`: what `solve` drives, and the combinators that every one offers."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs

from operators.foundation.data import Datum
from operators.foundation.display import Text, as_html
from operators.inclusion.inference import UnknownShape
from spaces import ArraySpace
from spaces.arrays.inputs import as_count, as_number
from spaces.graph.nodes import Node
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate

if TYPE_CHECKING:
    from splitting.engines.machine import Machine
    from splitting.iteration.state import State
    from splitting.iteration.sweep import Sweep, SweepRun
    from splitting.roles import Roles
    from splitting.stopping.optimality import Optimality

Point = list[Node]
# Traces what a stopping check reads, and returns the function that gives the relative residual.
Measure = Callable[[], Callable[[], float]]


class Outcome(NamedTuple):
    """One traced step: the point to report, the point to go on from, and how to judge it."""

    output: Point
    following: Point
    measure: Measure


class Signature(NamedTuple):
    """One operator, without those inside it. Checkpoints store `kind`, so it never changes."""

    kind: str
    structure: Sequence[object] = ()  # Whole numbers and nested lists of them.
    coefficients: Sequence[float] = ()


class Start(NamedTuple):
    """The cells that hold the iterate, and whether the user gave each its first value."""

    point: Point
    given: list[bool]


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
class FixedPointOperator(abc.ABC):
    """An iteration z ↦ Tz. `init` gives a state and `step` advances it; `solve` does both.

    `proximal_point` and the named methods make one from A and P, and `from_map` from a plain
    function. The combinators return new operators and derive their certificates afresh.
    """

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

    def signature(self) -> Signature:
        """Return what tells this operator from others in a checkpoint."""
        return Signature("other")

    def operands(self) -> Iterable[FixedPointOperator]:
        """Return the operators directly inside this one."""
        return ()

    @property
    def sweep(self) -> Sweep | None:
        """The planned sweep whose zero this operator seeks, if there is exactly one."""
        return None

    @property
    def stride(self) -> int:
        """How many steps together cost one full sweep, and so one stopping check."""
        return 1

    @functools.cached_property
    def certificate(self) -> Certificate:
        """The theorem that covers these parameters, or what fails."""
        return self.certify()

    @property
    def covered(self) -> bool:
        """Whether the iterates provably converge."""
        return self.certificate.covered

    def explain(self) -> str:
        """Return the derived updates, and what in them does not fuse."""
        from splitting.iteration.state import unfused

        try:
            notes = [f"Not fused: {what}, because {why}." for what, why in unfused(self)]
        except UnknownShape:
            notes = []
        return Text("\n".join([self.updates(), *notes[:12]]))

    def init(self, x0: Any = None, y0: Any = None, *, engine: str = "auto") -> State:
        """Return the state of a new run, which starts at zero unless told otherwise."""
        from splitting.iteration.state import State

        return State(self, x0, y0, engine)

    def step(self, state: State) -> State:
        """Advance `state` by one iteration, in place, and return it."""
        if state.operator is not self:
            raise ValueError("`state` belongs to another operator. Make one with `T.init()`.")
        with state.machine.team.guard():
            is_finite = state.advance()
        if not is_finite:
            raise FloatingPointError("The step gave NaN or infinite values; `state` is unchanged.")
        return state

    def __repr__(self) -> str:
        return self.updates()

    _repr_html_ = as_html

    # The combinators are imported where they are used, because they subclass this class.

    def relaxed(self, rho: float) -> FixedPointOperator:
        """Return z ↦ z + ρ(Tz − z). For an α-averaged T it is covered if ρ < 1/α."""
        from splitting.combinators.relaxation import relax

        return relax(self, as_number(rho, "rho", above=0))

    def reflected(self) -> FixedPointOperator:
        """Return z ↦ 2Tz − z, which is nonexpansive if T is firmly so."""
        return self.relaxed(2.0)

    def inertial(self, lam: float) -> FixedPointOperator:
        """Return z ↦ T(z + λ(z − z⁻)). For a resolvent it is covered if 0 ≤ λ < ⅓."""
        from splitting.combinators.inertia import Inertial

        return Inertial(self, as_number(lam, "lam"))

    def nesterov(self) -> FixedPointOperator:
        """Return T with the growing inertia that turns forward–backward into FISTA."""
        from splitting.combinators.inertia import Nesterov

        return Nesterov(self)

    def halpern(self, rho: float = 1.0) -> FixedPointOperator:
        """Return z ↦ ((k + 1)·Sz + z₀)/(k + 2), where S is T relaxed by ρ ≤ 1/α."""
        from splitting.combinators.halpern import Halpern

        return Halpern(self if rho == 1 else self.relaxed(rho))

    def restarted(self, every: int | None = None) -> FixedPointOperator:
        """Return T started afresh from its output when its residual has fallen, or `every` steps.

        That clears inertia, a Halpern anchor, a mean or accelerated steps. An operator with none
        of these gets a Halpern anchor first.
        """
        from splitting.combinators.restart import restart

        return restart(self, None if every is None else as_count(every, "every", at_least=1))

    def balanced(self) -> FixedPointOperator:
        """Return T with restarts at which the ratios of its steps adapt, as in `solve(objective)`.

        P must be symmetric. Its diagonal blocks are rescaled, so that it stays just positive,
        towards the ratios by which the blocks have moved: τ/σ towards ‖Δx‖²/‖Δy‖².
        """
        from splitting.combinators.balance import balance

        return balance(self)

    def sampled(self, probabilities: Any = None, *, seed: int | None = 0) -> FixedPointOperator:
        """Return a Chambolle–Pock sweep that updates one dual block per step, as SPDHG does.

        Block i is drawn with probability pᵢ, equal by default; with `seed=None` the blocks take
        turns. It is covered, almost surely, if τσᵢ‖Lᵢ‖² < pᵢ.
        """
        from splitting.combinators.sampling import sample

        return sample(self, probabilities, seed)

    def averaged(self) -> FixedPointOperator:
        """Return T reporting the mean of its outputs, as `solve(average=True)` does."""
        from splitting.combinators.averaging import Ergodic

        return Ergodic(self)

    def corrected(self, rho: float = 1.0) -> FixedPointOperator:
        """Return T followed by a projection, covered if P + P* is positive and 0 < ρ < 2.

        For Chambolle–Pock that is τσ‖L‖²(1 + θ)² < 4, for any θ and any monotone operators.
        """
        from splitting.combinators.correction import Corrected

        return Corrected(self, as_number(rho, "rho", above=0))

    def accelerated(self, side: str | None = None) -> FixedPointOperator:
        """Return a Chambolle–Pock sweep with steps that use its sides' strong convexity.

        For `side` "primal" or "dual" the steps start as they are and that side's squared error
        is O(1/k²). For "both" they become the constant steps with the best linear rate. By
        default the moduli of the functions decide.
        """
        from splitting.combinators.acceleration import accelerate

        return accelerate(self, side)

    def varying(
        self, metric_at: Callable[[int], Any], until: int | None = None
    ) -> FixedPointOperator:
        """Return T with the metric `metric_at(k)` in step k = 0, 1, …, fixed from step `until` on.

        Nothing is compiled again unless other blocks cancel. Only with `until` is it covered.
        """
        from splitting.combinators.varying import Varying

        if not callable(metric_at):
            raise TypeError("`metric_at` must be a function from the step's number to a metric.")
        return Varying(self, metric_at, None if until is None else as_count(until, "until"))

    def __matmul__(self, first: FixedPointOperator) -> FixedPointOperator:
        """Return the composition z ↦ self(first(z))."""
        from splitting.combinators.composition import composition

        return composition(first, self)
