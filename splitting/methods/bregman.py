"""Bregman and nonconvex methods. Each is the inclusion 0 ∈ H(z⁺) + ∇J⁰(z⁺) − ∇J⁰(z)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from operators import Function
from operators.functions.calculus.derived import unscaled
from operators.functions.calculus.sums import summands
from operators.functions.catalogue.likelihood import with_gradient
from operators.inclusion.inference import UnknownShape
from operators.metrics.base import Metric
from operators.metrics.generator import Generator
from operators.metrics.generators import Entropy
from spaces.arrays.inputs import BlocksLike
from spaces.trust import overrides
from splitting.certificates.certificate import SAFETY
from splitting.certificates.ellipticity import Ellipticity
from splitting.combinators.nonlinear.adaptive import Adaptive
from splitting.combinators.nonlinear.backtracking import Backtracking
from splitting.combinators.nonlinear.scales import natural_sizes, steps_for
from splitting.combinators.nonlinear.trial import with_steps_times
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import Sweep, proximal_point
from splitting.methods.saddle_metric import VARIANTS, saddle_inclusion, stepped
from splitting.methods.steps import checked
from splitting.problems import parts
from splitting.problems.problem import Problem, ProblemLike
from splitting.problems.saddle import NothingToDualise, SaddleProblem, is_nonlinear
from splitting.stopping.optimality import data_sizes


def pdbs(
    saddle: SaddleProblem | Problem | Function,
    *,
    tau: BlocksLike | None = None,
    sigma: BlocksLike | None = None,
    J_x: Metric | None = None,
    J_y: Metric | None = None,
    backtrack: bool | None = None,
) -> FixedPointOperator:
    """Primal–dual Bregman splitting for min max f(x) + K(x, y) − g*(y).

    K must be affine in y, which a run verifies. P = ∇J⁰, with J⁰ = J_x/τ + J_y/σ − K. Euclidean
    generators and a bilinear K give Chambolle–Pock.

    Args:
        saddle: A `SaddleProblem`, a `Problem`, or an objective such as `f + g @ N`.
        tau: The primal step, or a tuple by block. If left out, it follows from the declared
            constants.
        sigma: The dual step, given or chosen in the same way.
        J_x: The generator for x, such as `Entropy()`, or a tuple by block. By default Euclidean.
        J_y: The generator for y.
        backtrack: Whether the steps shrink until they meet the ellipticity inequality. By default
            they do if one is left out and no constants are known to choose it from.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: f or g* has no prox, or `J_x` or `J_y` is no generator.
        ValueError: A step is not positive, the given step is too long for any value of the other,
            or none can be chosen and `backtrack` is False.
    """
    return _saddle_method("pdbs", saddle, tau, sigma, J_x, J_y, None, backtrack)


def nl_pdps(
    saddle: SaddleProblem | Problem | Function,
    *,
    tau: BlocksLike | None = None,
    sigma: BlocksLike | None = None,
    exact: bool = False,
    backtrack: bool | None = None,
) -> FixedPointOperator:
    """The nonlinear primal–dual method for min f(x) + g(N(x)).

    x⁺ = prox_τf(x − τN′(x)*y) and y⁺ = prox_σg*(y + σv). The linearised form, which is `pdbs`, has
    v = 2N(x⁺) − N(x).

    Args:
        saddle: A `SaddleProblem`, a `Problem`, or an objective such as `f + g @ N`.
        tau: The primal step, as in `pdbs`.
        sigma: The dual step, as in `pdbs`.
        exact: Take v = N(2x⁺ − x), a form that has no theorem here.
        backtrack: Whether the steps shrink during the run, as in `pdbs`.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: f or g* has no prox.
        ValueError: The `exact` form would have to backtrack, or as in `pdbs`.
    """
    variant = "extrapolated" if exact else None
    return _saddle_method("nl_pdps", saddle, tau, sigma, None, None, variant, backtrack)


def modified_pdbs(
    saddle: SaddleProblem | Problem | Function,
    *,
    tau: BlocksLike | None = None,
    sigma: BlocksLike | None = None,
    J_x: Metric | None = None,
    J_y: Metric | None = None,
    variant: str = "standard",
    backtrack: bool | None = None,
) -> FixedPointOperator:
    """`modified_pdps` with generators. For a K that is affine in y it is `pdbs`.

    Args:
        saddle: A `SaddleProblem`, a `Problem`, or an objective such as `f + g @ N`.
        tau: The primal step, as in `pdbs`.
        sigma: The dual step, as in `pdbs`.
        J_x: The generator for x, as in `pdbs`.
        J_y: The generator for y.
        variant: "standard", "extrapolated" or "lagged", as in `modified_pdps`.
        backtrack: Whether the steps shrink during the run, as in `pdbs`.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: As in `pdbs`.
        ValueError: As in `modified_pdps`.
    """
    variant = _checked_variant(variant)
    return _saddle_method("modified_pdbs", saddle, tau, sigma, J_x, J_y, variant, backtrack)


def modified_pdps(
    saddle: SaddleProblem | Problem | Function,
    *,
    tau: BlocksLike | None = None,
    sigma: BlocksLike | None = None,
    variant: str = "standard",
    backtrack: bool | None = None,
) -> FixedPointOperator:
    """The primal–dual method for min max f(x) + K(x, y) − g*(y), with any smooth K.

    x⁺ = prox_τf(x − τK_x(x, y)) and y⁺ = prox_σg*(y + σv).

    Args:
        saddle: A `SaddleProblem`, a `Problem`, or an objective such as `f + g @ N`.
        tau: The primal step, as in `pdbs`.
        sigma: The dual step, as in `pdbs`.
        variant: "standard" has v = 2K_y(x⁺, y) + K_y(x, y) − 2K_y(x, y⁻). Two cheaper ones have no
            theorem here: "extrapolated", v = K_y(2x⁺ − x, y), and "lagged", v = 2K_y(x⁺, y) −
            K_y(x, y⁻).
        backtrack: Whether the steps shrink during the run, as in `pdbs`.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: f or g* has no prox.
        ValueError: `variant` is unknown, "extrapolated" would have to backtrack, or as in `pdbs`.
    """
    variant = _checked_variant(variant)
    return _saddle_method("modified_pdps", saddle, tau, sigma, None, None, variant, backtrack)


def bregman_forward_backward(
    problem: ProblemLike,
    *,
    J: Metric | None,
    tau: BlocksLike | None = None,
    backtrack: bool | None = None,
) -> FixedPointOperator:
    """Bregman forward–backward for min f(x) + h(x).

    x⁺ minimises τ(f(u) + ⟨∇h(x), u⟩) + B_J(u, x), so P = ∇J/τ and B = ∇h. J/τ − h must be convex.

    Args:
        problem: A `Problem`, or an objective. In that, the terms with a gradient are h, and so is
            `KL(b) @ A`.
        J: The generator, such as `Entropy()`. None is Euclidean.
        tau: The step, as in `pdbs`.
        backtrack: Whether the step shrinks during the run, as in `pdbs`.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: h has no gradient, `J` is no generator, or f has no Bregman prox under it.
        ValueError: The problem has a `g`, `tau` is not positive, or it cannot be chosen and
            `backtrack` is False.
    """
    name = "bregman_forward_backward"
    problem = _by_gradients(problem, J) if isinstance(problem, Function) else Problem.of(problem)
    parts.refuse(problem, name, g="Use `pdbs`")
    A, B = parts.operator_of(problem.f), parts.smooth(problem.h, "h", name)

    def build(tau: BlocksLike | None, _: object) -> Any:
        return proximal_point(A, stepped(J, tau, "J"), forward=B)

    return _with_steps(build, build, checked(tau, "tau"), 1.0, backtrack)


def _by_gradients(objective: Function, J: Metric | None) -> Problem:
    """Return the problem whose h holds all the smooth terms."""
    terms = [with_gradient(term) for term in summands(objective)]
    sides = ([t for t in terms if _is_smooth(t, J) == smooth] for smooth in (False, True))
    f, h = (sum(side[1:], side[0]) if side else None for side in sides)
    return Problem(f=f, h=h)


def _is_smooth(term: Function, J: Metric | None) -> bool:
    """Say whether a term is smooth. A bare value may be meant for the generator's own prox."""
    f, _ = unscaled(term)
    is_bare = f.has_only_value and f.smoothness is None
    if is_bare and isinstance(J, Generator) and overrides(type(J), Generator, "prox"):
        return J.relative_smoothness(f) is not None
    return term.has_gradient


def mirror_descent(
    objective: ProblemLike,
    *,
    J: Metric | None = None,
    tau: BlocksLike | None = None,
    backtrack: bool | None = None,
) -> FixedPointOperator:
    """Mirror descent, ∇J(x⁺) = ∇J(x) − τ∇h(x), for a smooth h plus perhaps a constraint.

    It is `bregman_forward_backward` with the entropy by default: x⁺ ∝ x·exp(−τ∇h(x)).

    Args:
        objective: An objective, or a `Problem`.
        J: The generator, by default `Entropy()`.
        tau: The step, as in `pdbs`.
        backtrack: Whether the step shrinks during the run, as in `pdbs`.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: As in `bregman_forward_backward`.
        ValueError: As in `bregman_forward_backward`.

    Examples:
        >>> import splitting as sp
        >>> T = sp.mirror_descent(sp.SquaredL2([0.5, 0.9]) + sp.Simplex())
        >>> sp.solve(T).x.round(2)
        array([0.3, 0.7])
    """
    J = Entropy() if J is None else J
    return bregman_forward_backward(objective, J=J, tau=tau, backtrack=backtrack)


def nonlinear_method(what: Any) -> FixedPointOperator | None:
    """Return the default method for a saddle problem or an objective with a nonlinear map."""
    if not isinstance(what, SaddleProblem) and not is_nonlinear(what):
        return None
    try:
        saddle = SaddleProblem.of(what)
    except NothingToDualise:
        return with_measured_steps(_by_gradients(what, None))
    sweep = modified_pdps(saddle, tau=1.0, sigma=1.0)
    assert isinstance(sweep, Sweep)
    T = Adaptive(sweep, saddle.h)
    if sweep.inclusion.has_nonlinear_metric or T.declared is None:
        return T
    return _bilinear_method(sweep, T.declared) or T


def with_measured_steps(problem: Problem) -> FixedPointOperator:
    """Return the default method for an h whose gradient has no known constant."""
    if problem.g is None:
        sweep = bregman_forward_backward(problem, J=None, tau=1.0)
    else:
        sweep = modified_pdps(problem, tau=1.0, sigma=1.0)
    assert isinstance(sweep, Sweep)
    return Adaptive(sweep, problem.h)


def _bilinear_method(sweep: Sweep, norms: np.ndarray) -> FixedPointOperator | None:
    """Return what a convex objective gets, if it is covered: balanced Halpern steps."""
    count = sweep.roles.count
    try:
        own = data_sizes(sweep.inclusion, sweep.spaces([None] * count))
    except UnknownShape:
        return None  # `Adaptive` finds the sizes once the start gives the shapes.
    dual = [k in sweep.roles.dual.values() for k in range(count)]
    steps = steps_for(norms, natural_sizes(own, norms, dual, [0.0] * count), SAFETY)
    first = sweep.with_inclusion(with_steps_times(sweep.inclusion, steps))
    if not first.covered:
        return None
    # A forward part leaves less room to reflect.
    candidates = (first.halpern(rho).balanced() for rho in (2.0, 1.5, 1.0))
    return next((T for T in candidates if T.covered), None)


def _checked_variant(variant: object) -> str:
    if variant not in VARIANTS:
        raise ValueError(
            f"`variant` is {variant!r}. Choose one of {', '.join(map(repr, VARIANTS))}."
        )
    return variant


def _saddle_method(
    name: str,
    what: Any,
    tau: BlocksLike | None,
    sigma: BlocksLike | None,
    J_x: Metric | None,
    J_y: Metric | None,
    variant: str | None,
    backtrack: bool | None,
) -> FixedPointOperator:
    saddle = SaddleProblem.of(what)

    def build(
        tau: BlocksLike | None, sigma: BlocksLike | None, variant: str | None = variant
    ) -> Any:
        generators = stepped(J_x, tau, "J_x"), stepped(J_y, sigma, "J_y")
        return proximal_point(
            *saddle_inclusion(saddle, *generators, name, variant), primal=0, dual=1
        )

    def standard(tau: BlocksLike | None, sigma: BlocksLike | None) -> Any:
        return build(tau, sigma, variant and "standard")

    tau, sigma = checked(tau, "tau"), checked(sigma, "sigma")
    T = _with_steps(build, standard, tau, sigma, backtrack)
    if isinstance(T, Backtracking) and variant == "extrapolated":
        raise ValueError(
            f"This form of {name} is no Bregman step, so it cannot backtrack. Pass `tau` and "
            "`sigma`, or use the default form."
        )
    return T


def _with_steps(
    build: Callable[..., Any],
    standard: Callable[..., Any],
    tau: BlocksLike | None,
    sigma: BlocksLike | None,
    backtrack: bool | None,
) -> FixedPointOperator:
    """Return `build(tau, sigma)`, with omitted steps taken from the ellipticity of `standard`."""
    if backtrack not in (None, True, False):
        raise TypeError(f"`backtrack` must be True, False or None, not {backtrack!r}.")
    if tau is None or sigma is None:
        trial = standard(*(1.0 if step is None else step for step in (tau, sigma)))
        found = Ellipticity.find(trial.inclusion, trial.plan)
        step = found and found.longest(SAFETY, primal=tau is None, dual=sigma is None)
        if not step and found and not found.missing:
            raise ValueError(
                "The given step is too long for any value of the other one. Shorten it, or pass both."
            )
        if not step and backtrack is False:
            needs = ", ".join(dict.fromkeys(found.missing if found else ["Lipschitz constants"]))
            raise ValueError(
                f"No step can be chosen without {needs}. Pass the steps, or backtrack."
            )
        backtrack = backtrack or not step
        tau, sigma = (step or 1.0 if given is None else given for given in (tau, sigma))
    return Backtracking(build(tau, sigma)) if backtrack else build(tau, sigma)
