"""`FixedPointOperator`: what `solve` drives, and the combinators that every one offers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.display import Text, as_html
from operators.inclusion.inference import UnknownShape
from operators.metrics.base import MetricLike
from operators.monotone.resolvent import Resolvent
from spaces.arrays.backend import Array
from spaces.arrays.inputs import BlocksLike, as_count, as_number
from spaces.hooks import Hook
from spaces.trust import built_in
from splitting.iteration.interface import Method, Recall
from splitting.iteration.state import State, one_step, source, unfused

# From the step's number, and perhaps the latest one or two iterates.
MetricRule = Callable[..., MetricLike | None]


@built_in
class FixedPointOperator(Method):
    """A method: an iteration z ↦ Tz, which `solve` runs.

    The named methods and `proximal_point` make one from A and P, and `from_map` from a plain
    function. A `Resolvent` is one, and so is your subclass of `Iteration`.

    Combinators, such as `relaxed`, return a new method and derive its certificate afresh. Those
    that move the iterate raise `TypeError` for a method on a manifold. `S @ T` is z ↦ S(Tz).

    Examples:
        >>> import splitting as sp
        >>> T = sp.chambolle_pock(sp.SquaredL2([0.0, 0.0, 3.0]) + sp.L1() @ sp.Gradient(3))
        >>> T.relaxed(1.9).covered, T.relaxed(2.1).covered
        (True, False)
    """

    def __call__(self, z: Array) -> Array:
        """Take one step from a given point.

        Args:
            z: All blocks, such as `Result.z`.

        Returns:
            Tz, in the form of `z`.

        Raises:
            TypeError: The method has memory, such as inertia. Use `init` and `step`.
        """
        if (caller := CALLER.get()) is not None and (result := caller(self, z)) is not None:
            return result
        if self.recall is not Recall.NOTHING:
            raise TypeError(
                "This operator has memory, so its step is no function of z alone. Use `solve`, or "
                "`state = T.init(x0)` and `T.step(state)`. Inside `advance` it can be called "
                "once, on all of z, if `advance` can be traced."
            )
        return self._applied(z)

    def _applied(self, z: Array) -> Array:
        return one_step(self, z)

    def explain(self, x0: BlocksLike | None = None, y0: BlocksLike | None = None) -> str:
        """Describe the derived updates, and what in them does not fuse.

        Args:
            x0: A start for x. What fuses depends on the shapes, so pass one if nothing else fixes
                them.
            y0: The same for y.

        Returns:
            Text to print.
        """
        try:
            notes = [f"Not fused: {what}, because {why}." for what, why in unfused(self, x0, y0)]
        except UnknownShape:
            notes = []
        return Text("\n".join([self.updates(), *notes[:12]]))

    def source(
        self, target: str, x0: BlocksLike | None = None, y0: BlocksLike | None = None
    ) -> str:
        """Return the generated code of one step. It needs no GPU.

        What `explain()` lists as not fused runs between these kernels.

        Args:
            target: "cpu" or "cuda".
            x0: A start for x, needed only if nothing else fixes its shape.
            y0: The same for y.

        Returns:
            LLVM IR for "cpu", or one file of CUDA C for "cuda".

        Raises:
            ValueError: `target` is unknown, a shape is unknown, or nothing can be compiled.
        """
        if target not in ("cpu", "cuda"):
            raise ValueError(f'`target` is {target!r}. Choose "cpu" or "cuda".')
        return Text(source(self, "cpu" if target == "cpu" else "cuda", x0, y0))

    def init(
        self, x0: BlocksLike | None = None, y0: BlocksLike | None = None, *, engine: str = "auto"
    ) -> State:
        """Begin a run that you advance yourself, with `step`.

        Args:
            x0: The start for x, zero by default.
            y0: The start for y, zero by default.
            engine: "auto", "array" or "fused", as in `solve`.

        Returns:
            The state of the run. Its `x`, `y` and `z` are copies of the latest output, and
            `iterations` counts the steps.

        Raises:
            ValueError: A start does not fit the problem, or nothing fixes the shape of a block.
        """
        return State(self, x0, y0, engine)

    def step(self, state: State) -> State:
        """Advance a run by one iteration, in place.

        Args:
            state: What `init` returned.

        Returns:
            The same state.

        Raises:
            ValueError: `state` belongs to another method.
            FloatingPointError: Your own code in the step gave NaN or infinity; `state` is
                unchanged.
        """
        if state.operator is not self:
            raise ValueError("`state` belongs to another operator. Make one with `T.init()`.")
        state.step()
        return state

    def __repr__(self) -> str:
        return self.updates()

    _repr_html_ = as_html

    def assuming(self, theorem: str, conditions: Mapping[str, bool]) -> FixedPointOperator:
        """Return T with a certificate that you declare.

        Args:
            theorem: The name of the theorem, in words.
            conditions: Maps each hypothesis, as text, to whether it holds.

        Returns:
            The same iteration, which is covered if all `conditions` are true.

        Raises:
            TypeError: `theorem` is no text, or `conditions` does not map texts to truth values.
        """
        return assumption(self, theorem, conditions)

    def proved(self, rate: bool = False, *, time_limit: float = 10.0) -> FixedPointOperator:
        """Return T with the best certificate that a theorem, or else a Lyapunov search, gives.

        What the search finds is checked in exact fractions, and kept as `certificate.proof`.

        Args:
            rate: Also look for the least `contraction` that can be proved.
            time_limit: The seconds that the search may take.

        Returns:
            The same iteration. If nothing is found, or T cannot be read, its certificate says so.

        Raises:
            TypeError: `rate` is not True or False.
        """
        if not isinstance(rate, (bool, np.bool_)):
            raise TypeError(
                f"`rate` is {rate!r}, but it only says whether to look for one: True or False."
            )
        return proving(self, bool(rate), as_number(time_limit, "time_limit", above=0))

    def relaxed(self, rho: float) -> FixedPointOperator:
        """Return z ↦ z + ρ(Tz − z). For an α-averaged T it is covered if ρ < 1/α.

        Args:
            rho: The factor ρ. Above 1 it lengthens each move, and below 1 it damps it.

        Returns:
            The new method.

        Raises:
            ValueError: `rho` is not positive.
        """
        return relaxation(self, as_number(rho, "rho", above=0))

    def reflected(self) -> FixedPointOperator:
        """Return z ↦ 2Tz − z, which is nonexpansive if T is firmly so.

        Returns:
            `T.relaxed(2)`.
        """
        return self.relaxed(2.0)

    def inertial(self, lam: float) -> FixedPointOperator:
        """Return z ↦ T(z + λ(z − z⁻)). For a resolvent it is covered if 0 ≤ λ < ⅓.

        Args:
            lam: The share λ of the previous move that is repeated.

        Returns:
            The new method.
        """
        return inertia(self, as_number(lam, "lam"))

    def nesterov(self) -> FixedPointOperator:
        """Return T with the growing inertia that turns forward–backward into FISTA.

        Returns:
            The new method. It is covered if T is forward–backward for convex functions, with τL_h ≤
            1.
        """
        return nesterov_inertia(self)

    def halpern(self, rho: float = 1.0) -> FixedPointOperator:
        """Return z ↦ ((k + 1)·Sz + z₀)/(k + 2), which pulls step k towards the start z₀.

        Args:
            rho: S is T relaxed by this. For an α-averaged T it is covered if ρ ≤ 1/α.

        Returns:
            The new method.

        Raises:
            ValueError: `rho` is not positive.
        """
        return anchoring(self if rho == 1 else self.relaxed(rho))

    def restarted(self, every: int | None = None) -> FixedPointOperator:
        """Return T started afresh from its output now and then.

        That clears inertia, a Halpern anchor, a mean or accelerated steps. An operator with none of
        these gets a Halpern anchor first.

        Args:
            every: The number of steps between restarts. By default one comes whenever the residual
                has fallen enough.

        Returns:
            The new method.

        Raises:
            ValueError: `every` is not a whole number of at least 1.
        """
        return restarting(self, None if every is None else as_count(every, "every", at_least=1))

    def balanced(self) -> FixedPointOperator:
        """Return T with restarts at which the ratios of its steps adapt, as in `solve(objective)`.

        The diagonal blocks of P are rescaled, so that it stays just positive, towards the ratios by
        which the blocks have moved: τ/σ towards ‖Δx‖²/‖Δy‖².

        Returns:
            The new method.

        Raises:
            TypeError: T is restarted already, sampled, composed, or an iteration of your own.
            ValueError: P is not symmetric with 1/step on its diagonal, nor ADMM's with matrices, or
                the forward part is not cocoercive.
        """
        return balancing(self)

    def sampled(
        self, probabilities: ArrayLike | None = None, *, seed: int | None = 0, side: str = "dual"
    ) -> FixedPointOperator:
        """Return a Chambolle–Pock sweep that updates one random block per step, as `spdhg` does.

        For "dual" and "primal" it is covered, almost surely, if τσ‖Lᵢ‖² < pᵢ with the steps of that
        block.

        Args:
            probabilities: The chance pᵢ of each block, equal by default.
            seed: The seed of the draws. With None the blocks take turns.
            side: Which blocks are drawn, "dual" or "primal". "both" draws a primal block, and
                updates only the dual blocks that meet it.

        Returns:
            The new method.

        Raises:
            TypeError: T is no plain sweep with the structure of Chambolle–Pock.
            ValueError: `side` is unknown, or the probabilities are not one for each block with sum
                1, or are unequal for "both".
        """
        return sampling(self, probabilities, seed, side)

    def averaged(self) -> FixedPointOperator:
        """Return T reporting the mean of its outputs, as `solve(average=True)` does.

        Returns:
            A method with the same steps.
        """
        return averaging(self)

    def corrected(
        self,
        rho: float = 1.0,
        *,
        fixed: bool = False,
        metric: MetricLike | None = None,
        stretch: float = 1.0,
    ) -> FixedPointOperator:
        """Return T followed by a projection, which is covered if P + P* is positive and 0 < ρ < 2.

        For Chambolle–Pock that is τσ‖L‖²(1 + θ)² < 4, for any θ and any monotone operators. P may
        be a nonlinear kernel, and the forward part cocoercive.

        Args:
            rho: The relaxation ρ of the projection.
            fixed: Take the step z − ρD⁻¹(Pz − P(Tz)) instead, as in Tseng's method. D is the
                diagonal of P.
            metric: A positive number, or a tuple by block, to project in. By default it is D.
            stretch: A kernel with no known Lipschitz constant backtracks, with steps up to this
                many times those in P.

        Returns:
            The new method.

        Raises:
            TypeError: T is not made by `proximal_point`, or has a Bregman metric.
            ValueError: D is zero in a block, both `metric` and `fixed` are given, or a number is
                out of range.
        """
        if fixed not in (True, False):
            raise TypeError(f"`fixed` must be True or False, not {fixed!r}. Its length is `rho`.")
        rho, stretch = as_number(rho, "rho", above=0), as_number(stretch, "stretch", at_least=1)
        return correction(self, rho, bool(fixed), metric, stretch)

    def accelerated(self, side: str | None = None) -> FixedPointOperator:
        """Return a Chambolle–Pock sweep with steps that use its sides' strong convexity.

        For `nl_pdps` there are "primal" and "both", which then keeps the steps and chooses only θ.

        Args:
            side: For "primal" or "dual" the steps start as they are, and that side's squared error
                is O(1/k²). For "both" they become the constant steps with the best linear rate.
                With "blocks" each block's step follows its own modulus, also in a sampled sweep. By
                default the moduli of the functions decide.

        Returns:
            The new method.

        Raises:
            TypeError: T has another structure or backtracks, or that side is not strongly convex.
            ValueError: `side` is unknown, or does not apply to T.
        """
        return acceleration(self, side)

    def anderson(self, depth: int = 5) -> FixedPointOperator:
        """Return T with Anderson acceleration: it steps from points that are fitted to its last moves.

        A point that raises ‖z − Tz‖ is given up. It is covered if T is α-averaged with α < 1.

        Args:
            depth: How many moves are kept; 5 to 10 are usual.

        Returns:
            The new method.

        Raises:
            ValueError: `depth` is not from 1 to 100.
        """
        return extrapolation(self, as_count(depth, "depth", at_least=1))

    def varying(
        self, metric_at: MetricRule, until: int | None = None, *, budget: float | None = None
    ) -> FixedPointOperator:
        """Return T with another metric in each step. It is covered only with `until` or `budget`.

        Args:
            metric_at: Gives the metric of step k = 0, 1, … as `metric_at(k)`. A rule `metric_at(k,
                z)` or `metric_at(k, z, previous)` also gets the iterates, and may return None to
                keep the metric.
            until: The step from which the metric stays fixed.
            budget: With it, a metric is taken only if it is covered, and the logarithms of the
                factors by which the steps change still sum to at most this.

        Returns:
            The new method.

        Raises:
            TypeError: `metric_at` has none of these forms, or T is not made by `proximal_point`.
            ValueError: The metric of T is being changed already.
        """
        if not callable(metric_at):
            raise TypeError("`metric_at` must be a function from the step's number to a metric.")
        until = None if until is None else as_count(until, "until")
        budget = None if budget is None else as_number(budget, "budget", above=0)
        return variation(self, metric_at, until, budget)

    def __matmul__(self, first: FixedPointOperator | Resolvent) -> FixedPointOperator:
        """Return the composition z ↦ self(first(z))."""
        return chaining(as_operator(first), self)


# While the `advance` of an `Iteration` is studied, this answers its calls of other operators.
Caller = Callable[[FixedPointOperator, Array], Array | None]
CALLER: ContextVar[Caller | None] = ContextVar("caller", default=None)

FixedPointOperator.register(Resolvent)  # type: ignore[type-abstract]
from_resolvent_map: Hook[[Resolvent], FixedPointOperator] = Hook()


def as_operator(T: object) -> FixedPointOperator:
    """Return a fixed-point operator as one that a run can drive, or refuse anything else."""
    if isinstance(T, Resolvent):
        return from_resolvent_map(T)
    if not isinstance(T, FixedPointOperator):
        raise TypeError(
            "Expected a fixed-point operator such as `chambolle_pock(problem)`, not "
            f"{type(T).__name__}. Wrap a function in `from_map`."
        )
    return T


# The modules in `combinators` define these.
relaxation: Hook[[FixedPointOperator, float], FixedPointOperator] = Hook()
inertia: Hook[[FixedPointOperator, float], FixedPointOperator] = Hook()
nesterov_inertia: Hook[[FixedPointOperator], FixedPointOperator] = Hook()
anchoring: Hook[[FixedPointOperator], FixedPointOperator] = Hook()
restarting: Hook[[FixedPointOperator, int | None], FixedPointOperator] = Hook()
balancing: Hook[[FixedPointOperator], FixedPointOperator] = Hook()
sampling: Hook[[FixedPointOperator, Array, int | None, str], FixedPointOperator] = Hook()
averaging: Hook[[FixedPointOperator], FixedPointOperator] = Hook()
correction: Hook[
    [FixedPointOperator, float, bool, MetricLike | None, float], FixedPointOperator
] = Hook()
acceleration: Hook[[FixedPointOperator, str | None], FixedPointOperator] = Hook()
extrapolation: Hook[[FixedPointOperator, int], FixedPointOperator] = Hook()
variation: Hook[[FixedPointOperator, MetricRule, int | None, float | None], FixedPointOperator] = (
    Hook()
)
chaining: Hook[[FixedPointOperator, FixedPointOperator], FixedPointOperator] = Hook()
assumption: Hook[[FixedPointOperator, str, Mapping[str, bool]], FixedPointOperator] = Hook()
proving: Hook[[FixedPointOperator, bool, float], FixedPointOperator] = Hook()  # In `proofs`.
