"""T_P, the planned sweep: the fixed-point operator of one inclusion."""

import contextlib
import operator
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import attrs

from operators import MonotoneOperator
from operators.foundation.data import Datum
from operators.inclusion.direct import SweepResolvent
from operators.inclusion.facts.monotonicity import unmatched_adjoint
from operators.inclusion.inference import UnknownShape, infer_spaces
from operators.inclusion.mirror import mirror_updates
from operators.inclusion.plan import Plan, plan
from operators.inclusion.table import LAGGED, Inclusion, settled_sum
from operators.inclusion.text import describe
from operators.inclusion.updates import InverseUpdate, Values
from operators.maps.devices import place
from operators.metrics.base import Metric, MetricLike
from operators.monotone.blocks import BlockOperator
from operators.monotone.linear import OperatorLike, as_monotone
from spaces import ArraySpace, ProductSpace
from spaces.arrays.backend import Array
from spaces.arrays.inputs import as_number
from spaces.arrays.tuples import flat, shaped_like
from spaces.caching import cached_property
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, known
from splitting.certificates.derive import derive
from splitting.engines.machine import Machine
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Method, Recall, Signature, Step
from splitting.iteration.outcome import Start
from splitting.iteration.reduced import Reduced
from splitting.iteration.sweep_run import SweepRun
from splitting.roles import Blocks, Names, Roles

# An explicit part: one operator, or one for each block.
OperatorsLike: TypeAlias = OperatorLike | Metric | Sequence["OperatorsLike"] | None


def proximal_point(
    A: OperatorLike,
    P: MetricLike,
    forward: OperatorsLike = None,
    primal: Blocks = None,
    dual: Blocks = None,
    *,
    momentum: OperatorsLike = None,
    implicit: bool = False,
    names: Names | None = None,
) -> FixedPointOperator:
    """Return the method whose step solves 0 ∈ A(z⁺) + B(z) + P(z⁺ − z) for z⁺.

    Every named method is a choice of A, P and B. P + A must be block triangular in some order,
    after eliminating blocks whose diagonal only scales.

    Args:
        A: A monotone operator, such as a `block` of them. A function stands for its
            subdifferential.
        P: The metric: a number, an array or a map, a tuple by block, or a `Metric`.
        forward: B: a block operator, a tuple with one operator or 0 per block, or one operator for
            the `primal` block.
        primal: The number of the block that is `x`, or a tuple of numbers. Without `primal` and
            `dual`, `x` is the tuple of all blocks.
        dual: The same for `y`.
        momentum: An operator M, given like B, that adds M(z) − M(z⁻).
        implicit: Allow inner iterations where P + A is not triangular.
        names: What `explain` calls the blocks.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: A block on the diagonal has no resolvent, or another one is not single-valued.
        ValueError: No order of the blocks makes the step explicit, a step is not positive, or the
            shapes disagree.

    Examples:
        >>> import splitting as sp
        >>> f, g, L = sp.SquaredL2([0.0, 0.0, 3.0]), sp.L1(), sp.Gradient(3)
        >>> A = sp.block([[f, L.H], [-L, g.conjugate]])
        >>> P = sp.BlockMetric([[2, -L.H], [-L, 2]])
        >>> T = sp.proximal_point(A, P, primal=0, dual=1)  # This is Chambolle–Pock.
        >>> sp.solve(T).x.round(2)
        array([0.5, 0.5, 2. ])
    """
    A = as_monotone(A, "A")
    explicit = (_on_primal(part, A, primal) for part in (forward, momentum))
    inclusion = Inclusion.of(A, P, *explicit)
    roles = Roles.of(inclusion.paths, primal, dual)
    sweep = Sweep.of(inclusion, roles if names is None else roles.named(names), implicit)
    return Reduced.of(sweep, inclusion) or sweep


def _on_primal(part: OperatorsLike, A: MonotoneOperator, primal: Blocks) -> OperatorsLike:
    """Place an operator that has no blocks of its own on the primal block of A."""
    if part is None or isinstance(part, (tuple, list, BlockOperator, Metric)):
        return part
    is_joint = isinstance(part, MonotoneOperator) and isinstance(part.space, ProductSpace)
    if is_joint or not isinstance(A, BlockOperator):
        return part
    if A.size > 1 and (primal is None or isinstance(primal, (tuple, list))):
        if any(piece.row for piece in as_monotone(part, "forward").pieces()):
            return part
        raise ValueError(
            f"`forward` is {part!r}, but A has {A.size} blocks. Say which one it acts on with "
            "`primal=`, or pass a tuple with one entry per block, such as `(h.gradient, 0)`."
        )
    chosen = operator.index(primal) % A.size if A.size > 1 else 0  # type: ignore[arg-type]
    return tuple(part if k == chosen else None for k in range(A.size))


@built_in
@attrs.frozen(eq=False, repr=False)
class Sweep(FixedPointOperator):
    """An inclusion together with the plan that solves it."""

    inclusion: Inclusion
    plan: Plan
    roles: Roles
    implicit: bool

    @staticmethod
    def of(inclusion: Inclusion, roles: Roles, implicit: bool = False) -> "Sweep":
        """Plan the inclusion, and refuse at once any shapes that disagree."""
        place(entry for _, _, entry in inclusion.all_entries())
        with contextlib.suppress(UnknownShape):  # The starting point will say.
            infer_spaces(inclusion, None, [None] * roles.count)
        return Sweep(inclusion, plan(inclusion, implicit=implicit), roles, implicit)

    def with_inclusion(self, inclusion: Inclusion) -> "Sweep":
        """Return the sweep for another inclusion over the same blocks."""
        return attrs.evolve(self, inclusion=inclusion, plan=plan(inclusion, implicit=self.implicit))

    @cached_property
    def recall(self) -> Recall:
        if any(self.inclusion.momentum):
            return Recall.UNTIL_RESTART
        times = (time for row in self.inclusion.step_rows() for _, s in row for _, time in s.at)
        return Recall.LASTING if LAGGED in times else Recall.NOTHING

    @property
    def special_spaces(self) -> Mapping[int, ArraySpace]:
        return self.inclusion.special_spaces

    @cached_property
    def _direct(self) -> SweepResolvent:
        return SweepResolvent(self.inclusion, self.plan, self.implicit)

    def _applied(self, z: Array) -> Array:
        result = self._direct.sweep(z, "z")
        return shaped_like(result, flat(result)) if self.roles.count > 1 else result

    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        return infer_spaces(self.inclusion, self.plan, start)

    def build(self, machine: Machine, start: Start) -> Step:
        for update in mirror_updates(self.plan):
            if not start.given[update.block]:
                cell = start.point[update.block]
                machine.load({cell: update.prox.start(cell.shape)})
        self._start_auxiliary_blocks(machine, start)
        run = SweepRun(self.inclusion, self.plan, self.roles, self.implicit, machine, start)
        return Step(run.trace, run, forget=(run.forget,), optimality=run.optimality)

    def _start_auxiliary_blocks(self, machine: Machine, start: Start) -> None:
        """Solve for each unnamed block that is a function of the others, as w = ∇h(x) in PD3O."""
        inclusion, others = self.inclusion, self.roles.others
        for update in self.plan.updates:
            if isinstance(update, InverseUpdate) and (k := update.block) in others:
                # Only a row that looks at earlier iterates has a value that is worth keeping.
                looks_back = inclusion.metric[k] or inclusion.forward[k] or inclusion.momentum[k]
                if not (start.given[k] and looks_back):
                    value = update.run(Values(*[start.point] * 3))[k].value
                    machine.load({start.point[k]: value})

    def inertial(self, lam: float) -> FixedPointOperator:
        """Return T with inertia. A nonlinear metric ∇J⁰ is extrapolated itself, in place of z."""
        inclusion = self.inclusion
        if not inclusion.has_nonlinear_metric or inclusion.has_kernel:
            return FixedPointOperator.inertial(self, lam)
        lam = as_number(lam, "lam")
        parts = (inclusion.momentum, 1.0), (inclusion.metric, -lam), (inclusion.forward, lam)
        return self.with_inclusion(attrs.evolve(inclusion, momentum=tuple(settled_sum(*parts))))

    def certify(self) -> Certificate:
        certificate = derive(self.inclusion, self.plan)
        # The other theorems find this out when they ask whether A is monotone.
        if self.inclusion.has_nonlinear_metric and (obstacle := unmatched_adjoint(self.inclusion)):
            exact = known("every adjoint is exact", None, obstacle)
            return Certificate.of(certificate.theorem, [*certificate.conditions, exact])
        return certificate

    def signature(self) -> Signature:
        inclusion = self.inclusion
        rows = [*inclusion.operator, *inclusion.metric, *inclusion.forward, *inclusion.momentum]
        terms = [[(len(chain), s.at, s.field is None) for chain, s in row] for row in rows]
        return Signature("sweep", terms, [c for row in rows for c in row.values()])

    def updates(self) -> str:
        return describe(self.plan, self.roles.names)


def sweep_of(T: Method) -> Sweep | None:
    """Return the planned sweep whose zero an operator seeks, if there is exactly one."""
    return T.core if isinstance(T.core, Sweep) else None
