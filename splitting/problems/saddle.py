"""`SaddleProblem`: min over x, max over y, of f(x) + h(x) + K(x, y) − g*(y)."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs

from operators import Function, Identity, MonotoneOperator, SeparableSum, Zero
from operators.couplings.coupling import Coupling, CouplingLike
from operators.couplings.nonlinear import NonlinearComposed
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.derived import Scaled
from operators.functions.calculus.sums import summands
from operators.monotone.blocks import block_diagonal
from spaces.trust import built_in
from splitting.problems import parts
from splitting.problems.problem import Problem, ProblemLike, Summand


class NothingToDualise(ValueError):
    """Every term of an objective goes by its prox or its gradient."""


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class SaddleProblem:
    """minₓ max_y f(x) + h(x) + K(x, y) − g*(y).

    Args:
        f: A convex term of x with a prox, or a list with one for each block.
        K: A `Coupling`, or a linear or nonlinear map that stands for ⟨K(x), y⟩. A list means Σ
            Kᵢ(x, yᵢ).
        g_conj: The convex term g* of y, or a list with one for each block.
        h: A smooth term of x.
        dual_bound: An assumed bound on the norm of the dual blocks of each nonlinear term, for
            certificates.

    Raises:
        TypeError: A term is no `Function` or `MonotoneOperator`.
        ValueError: `K` is left out.

    Examples:
        >>> import numpy as np
        >>> import splitting as sp
        >>> payoff = np.array([[3.0, 0.0], [0.0, 1.0]])
        >>> game = sp.SaddleProblem(sp.Simplex(), payoff, sp.Simplex())
        >>> sp.solve(game).x.round(2)
        array([0.25, 0.75])
    """

    f: Summand | None
    K: Coupling
    g_conj: Summand | None
    h: Summand | None

    def __init__(
        self,
        f: Summand | Sequence[Summand] | None = None,
        K: CouplingLike | None = None,
        g_conj: Summand | Sequence[Summand] | None = None,
        *,
        h: Summand | None = None,
        dual_bound: float | None = None,
    ) -> None:
        if K is None:
            raise ValueError(
                "A saddle problem needs `K`: a `Coupling`, or a linear or nonlinear map."
            )
        coupling = Coupling.of(K)
        if dual_bound is not None:
            coupling = coupling.with_dual_bound(dual_bound)
        self.__attrs_init__(
            _checked(f, "f"), coupling, _checked(g_conj, "g_conj"), _checked(h, "h")
        )

    @staticmethod
    def of(
        what: "SaddleProblem | ProblemLike", *, dual_bound: float | None = None
    ) -> "SaddleProblem":
        """Write an objective or a `Problem` as a saddle problem.

        Each term `g @ L` or `g @ N` of an objective gets a dual block, in their order.

        Args:
            what: An objective, a `Problem` or a `SaddleProblem`.
            dual_bound: As in `SaddleProblem`.

        Returns:
            The saddle problem.

        Raises:
            TypeError: `what` is none of these, or a term has neither a gradient nor a usable prox.
            ValueError: There is no term to dualise, or the `Problem` has an `l`.
        """
        if isinstance(what, SaddleProblem):
            return SaddleProblem(what.f, what.K, what.g_conj, h=what.h, dual_bound=dual_bound)
        if isinstance(what, Problem):
            parts.refuse(what, "A saddle problem", l="Use `condat_vu`")
            return SaddleProblem(what.f, what.L, parts.dual(what, "A saddle problem"), h=what.h)
        if not isinstance(what, Function):
            raise TypeError(
                f"Expected a `SaddleProblem`, or an objective such as `f + g @ N`, not {type(what).__name__}."
            )
        f = h = None
        maps, conjugates = [], []
        # Constraints come first, so that x satisfies them exactly.
        for outer, K in sorted(
            _atoms(what), key=lambda t: not (t[1] is None and t[0].is_indicator)
        ):
            term = outer if K is None else outer @ K
            if K is None and (joined := term if f is None else f + term).has_prox:
                f = joined
            elif outer.has_conjugate_prox:
                maps.append(Identity() if K is None else K)
                conjugates.append(outer.conjugate)
            elif term.has_gradient:
                h = term if h is None else h + term
            else:
                raise TypeError(
                    f"The term {term!r} cannot be split off: {outer!r} needs a gradient, or a prox "
                    "and convexity."
                )
        if not maps:
            raise NothingToDualise(
                f"{what!r} has no term to dualise. Use `bregman_forward_backward` or `solve`."
            )
        K, g_conj = (maps, conjugates) if len(maps) > 1 else (maps[0], conjugates[0])
        return SaddleProblem(f, K, g_conj, h=h, dual_bound=dual_bound)

    def __repr__(self) -> str:
        primal = "".join(f"{term!r}(x) + " for term in (self.f, self.h) if term is not None)
        dual = "" if self.g_conj is None else f" − {self.g_conj!r}(y)"
        return f"min max {primal}{self.K!r}(x, y){dual}"


def is_nonlinear(objective: object) -> bool:
    """Say whether an objective has a term `g @ N`."""
    return isinstance(objective, Function) and _has_nonlinear_map(objective)


def _has_nonlinear_map(f: Function) -> bool:
    return isinstance(f, NonlinearComposed) or any(map(_has_nonlinear_map, f.parts))


def _atoms(f: Function) -> Iterator[tuple[Function, Any]]:
    """Yield each summand as a function and the map, if any, that comes before it."""
    for term in summands(f):
        if isinstance(term, Scaled) and _has_nonlinear_map(term):
            yield from ((term.weight * outer, K) for outer, K in _atoms(term.function))
        elif not isinstance(term, (Composed, NonlinearComposed)):
            yield term, None
        elif term.outer.has_conjugate_prox and not isinstance(term.outer, Composed):
            yield term.outer, term.inner
        else:
            inner: object = term.inner
            yield from ((g, inner if K is None else K @ inner) for g, K in _atoms(term.outer))


def _checked(term: object, name: str) -> Any:
    if isinstance(term, (list, tuple)) and term:
        terms = [_checked(part, f"{name}[{k}]") or Zero() for k, part in enumerate(term)]
        are_functions = all(isinstance(part, Function) for part in terms)
        return SeparableSum(terms) if are_functions else block_diagonal(terms)
    if term is None or isinstance(term, (Function, MonotoneOperator)):
        return term
    raise TypeError(
        f"`{name}` must be a Function, not {type(term).__name__}. Wrap a prox in `from_resolvent`."
    )
