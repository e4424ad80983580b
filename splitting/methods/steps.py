"""Step sizes: checking those that were given and choosing the others."""

import math
from typing import Any

from operators import BlockMap, LinearMap, MonotoneOperator, SeparableSum
from operators.functions.calculus.subdifferential import function_of
from operators.maps.scalings import scaling
from operators.monotone.blocks import BlockOperator
from spaces import ArraySpace, ProductSpace, Space
from spaces.array import is_euclidean
from spaces.arrays.backend import extremes, shape_of
from spaces.arrays.inputs import BlocksLike, as_positive
from spaces.product import leaves
from splitting.certificates.certificate import SAFETY


def checked(step: object, name: str) -> Any:
    """Return a positive number or array, a tuple of them with one for each block, or None."""
    if isinstance(step, tuple):
        return tuple(checked(part, f"{name}[{k}]") for k, part in enumerate(step))
    return None if step is None else as_positive(step, name)


def checked_scalar(step: object, name: str, method: str) -> float | None:
    """Return a positive number or None, for a step that multiplies a map in P."""
    if step is not None and (isinstance(step, tuple) or shape_of(checked(step, name))):
        raise ValueError(
            f"{method} needs one number as `{name}`, because that step also multiplies L in its "
            "metric. Pass a number, or use `condat_vu` for steps per block or entry."
        )
    return None if step is None else float(checked(step, name))


def reciprocal(step: Any) -> Any:
    """Return 1/step, the entry of a metric."""
    return tuple(map(reciprocal, step)) if isinstance(step, tuple) else 1 / step


def as_map(step: object) -> LinearMap:
    """Return the map that scales by a number, by an array, or each block by its own."""
    if not isinstance(step, tuple):
        return scaling(step, "step")
    return BlockMap.of({(path, path): scaling(part, "step") for path, part in leaves(step)})


def largest(step: object) -> float:
    return max(extremes(part)[1] for _, part in leaves(step))


def norm_of(L: LinearMap) -> float:
    """Return a bound on ‖L‖ that needs no estimate beyond those for its blocks; 1 for L = 0."""
    return (L.blockwise_bound() if isinstance(L, BlockMap) else L.norm_bound()).value or 1.0


def constant_of(
    B: MonotoneOperator | None, name: str, space: Space | None = None, *, lipschitz: bool = False
) -> float:
    """Return 1/cocoercivity, or the Lipschitz constant, from which a step is chosen.

    The inner product of `space`, where B acts, changes it.
    """
    if B is None:
        return 0.0
    if isinstance(B, BlockOperator):
        parts = [entry for (i, j), entry in B.entries.items() if i == j]
        if len(parts) == len(B.entries):
            return max(
                (constant_of(part, name, lipschitz=lipschitz) for part in parts), default=0.0
            )
    if isinstance(f := function_of(B), SeparableSum):
        factors = space.factors if isinstance(space, ProductSpace) else [None] * len(f.terms)
        pairs = zip(f.terms, factors, strict=True)
        return max(constant_of(g.subdifferential, name, X, lipschitz=lipschitz) for g, X in pairs)
    space = B.space if is_euclidean(space) else space
    B = B.within(space) if isinstance(space, ArraySpace) else B
    bound = B.lipschitz_bound if lipschitz else B.cocoercivity_bound
    if bound is None and function_of(B) is not None:
        bound = B.lipschitz_bound  # A nonconvex function still has a sensible step.
    if bound is None:
        other = (
            "" if lipschitz else ", or use `malitsky_tam`, which needs only a Lipschitz constant"
        )
        raise ValueError(
            f"No step can be chosen, because `{name}` = {B!r} has no known "
            f"{'Lipschitz' if lipschitz else 'cocoercivity'} constant. Declare one or pass the steps{other}."
        )
    return bound.value


def primal_dual_steps(
    tau: BlocksLike | None,
    sigma: BlocksLike | None,
    L: LinearMap,
    product: float = 1.0,
    L_h: float = 0.0,
    L_l: float = 0.0,
) -> tuple[Any, Any]:
    """Fill in steps with τσ‖L‖² just below product·(1 − τL_h/2)(1 − σL_l/2)."""
    if tau is not None and sigma is not None:
        return tau, sigma
    square = norm_of(L) ** 2 / (SAFETY * product)
    if tau is None and sigma is None:
        tau = 1 / (math.sqrt(square) + L_h / 2 / SAFETY)
    if sigma is None:
        return tau, 1 / (_load(tau, L_h) * square + L_l / 2 / SAFETY)
    return 1 / (_load(sigma, L_l) * square + L_h / 2 / SAFETY), sigma


def _load(step: object, constant: float) -> float:
    """Return step/(1 − step·constant/2); a step that is too long already is left to the certificate."""
    room = 1 - largest(step) * constant / 2
    return largest(step) / (room if room > 0 else 1.0)
