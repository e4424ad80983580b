"""`Problem`: an objective with its terms sorted into the roles that methods give them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import attrs

from operators import (
    BlockMap,
    Function,
    Identity,
    LinearMap,
    MonotoneOperator,
    Point,
    SeparableSum,
    Zero,
    linear,
)
from operators.foundation.changes import Renewable
from operators.foundation.display import as_html
from operators.functions.matrix_terms import (
    fitted_to_data,
    fitted_to_unknown,
    shape_of_argument,
    with_stand_ins,
)
from operators.functions.mistakes import how_to_make_function, warn_of_lost_groups
from operators.maps.base.linear_map import MapLike
from operators.maps.devices import place
from operators.maps.empty import NoEntries
from operators.maps.scalings import scaling
from operators.monotone.blocks import block_diagonal
from spaces.array import shape_of_space
from spaces.arrays.inputs import is_number
from spaces.product import nest
from spaces.trust import built_in
from splitting.problems.objective import Assignment, assign

Summand: TypeAlias = Function | MonotoneOperator


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class Problem(Renewable):
    """min f(x) + h(x) + (g □ l)(Lx): an objective whose terms you have given their roles.

    Every term is optional. g □ l is the `infimal_convolution`, which without `l` is g. Monotone
    operators may stand for the functions: 0 ∈ f(x) + h(x) + L*(g □ l)(Lx).

    Args:
        f: A term that is taken by its prox.
        g: A convex term with a prox, which acts on Lx. A list means Σ gᵢ(Lᵢx); `y` is then a tuple.
        L: A linear map, or a list with one for each gᵢ. By default the identity.
        h: A smooth term, which is taken by its gradient.
        l: A strongly convex term that smooths g.

    Raises:
        TypeError: A term is no `Function` or `MonotoneOperator`.
        ValueError: There is no term, `L` or `l` comes without `g`, or the lists differ in length.

    Examples:
        >>> import splitting as sp
        >>> problem = sp.Problem(f=sp.SquaredL2([0.0, 0.0, 3.0]), g=sp.L1(), L=sp.Gradient(3))
        >>> sp.solve(problem).x.round(2)
        array([0.5, 0.5, 2. ])
    """

    f: Summand | None
    g: Summand | None
    L: LinearMap
    h: Summand | None
    l: Summand | None

    def __init__(
        self,
        f: Summand | None = None,
        g: Summand | Sequence[Summand] | None = None,
        L: MapLike | Sequence[MapLike | None] | None = None,
        h: Summand | None = None,
        l: Summand | None = None,
    ) -> None:
        if isinstance(g, Sequence) and not isinstance(g, str):
            g, L = _stacked(g, L, others=(f, h))
        elif g is not None and L is not None:
            (g,), (L,) = _fitted([g], [_as_map(L)], others=(f, h))
        if g is None and (L is not None or l is not None):
            raise ValueError(
                "`L` and `l` belong to `g`, but there is no `g`. Pass one, or drop them."
            )
        f, g, h, l = (_checked(term, name) for term, name in zip((f, g, h, l), "fghl", strict=True))
        if f is None and g is None and h is None:
            raise ValueError("The problem is empty. Pass at least one of `f`, `g` and `h`.")
        self.__attrs_init__(f, g, _as_map(L), h, l)
        place([f, g, self.L, h, l])
        warn_of_lost_groups(g, self.L, stacklevel=2)

    @staticmethod
    def of(what: "ProblemLike", *, smooth: bool = False) -> "Problem":
        """Split an objective into a problem.

        As many plain terms as have a joint prox go to `f`, and the others to `g`. Terms with a
        gradient go to `h` if they have no prox.

        Args:
            what: An objective. A `Problem` is returned as it is.
            smooth: Send every term with a gradient to `h`.

        Returns:
            The problem.

        Raises:
            TypeError: `what` is no objective, or a term fits no role.
            ValueError: The terms disagree on the unknowns.
        """
        return what if isinstance(what, Problem) else from_assignment(assign(what, smooth=smooth))

    @property
    def terms(self) -> dict[str, Summand]:
        """The terms that are there, by their letters."""
        letters = {"f": self.f, "h": self.h, "g": self.g, "l": self.l}
        return {name: term for name, term in letters.items() if term is not None}

    def __repr__(self) -> str:
        named: dict[str, Summand | LinearMap] = dict(self.terms)
        parts = [f"{name}(x)" for name in "fh" if name in named]
        is_inclusion = any(isinstance(term, MonotoneOperator) for term in named.values())
        if self.g is not None:
            parts.append(
                f"{'L*' if is_inclusion else ''}{'g' if self.l is None else '(g □ l)'}(Lx)"
            )
            named["L"] = self.L
        lines = [f"  {name} = {term!r}".replace("\n", "\n      ") for name, term in named.items()]
        goal = "find 0 ∈" if is_inclusion else "minimise"
        return "\n".join([f"{goal} {' + '.join(parts)}", *lines])

    _repr_html_ = as_html


ProblemLike: TypeAlias = Problem | Function  # A function is an objective, such as `f + g @ L`.

_Arguments = ParamSpec("_Arguments")
_Method = TypeVar("_Method")


def takes_one_problem(method: Callable[_Arguments, _Method]) -> Callable[_Arguments, _Method]:
    """Let a method explain itself to a caller who passes terms or steps one by one."""

    @functools.wraps(method)
    def checked(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Method:
        if len(args) > 1:
            name = method.__name__
            raise TypeError(
                f"{name} takes one problem, and its steps by keyword. Write `{name}(f + g @ L)` or "
                f"`{name}(Problem(f, g, L), tau=...)`."
            )
        return method(*args, **options)

    return checked


def from_assignment(roles: Assignment) -> Problem:
    """Return the problem in which an objective's terms have these roles."""

    def per_unknown(functions: dict[Any, Function], always: bool = False) -> Function | None:
        def separable(tree: Any) -> Function:
            return SeparableSum(map(separable, tree)) if isinstance(tree, tuple) else tree

        tree = nest({path: functions.get(path, Zero()) for path in roles.unknowns})
        return separable(tree) if functions or always else None

    f, h = per_unknown(roles.proximal, () not in roles.unknowns), per_unknown(roles.smooth)
    if len(roles.dual) == 1:
        (term,) = roles.dual
        return Problem(f, term.function, term.map, h, term.smoothing)
    smoothed = any(term.smoothing is not None for term in roles.dual)
    l = SeparableSum(term.smoothing or Point(0) for term in roles.dual) if smoothed else None
    return Problem(
        f, [term.function for term in roles.dual], [term.map for term in roles.dual], h, l
    )


def _as_map(L: Any) -> LinearMap:
    return Identity() if L is None else scaling(L, "L") if is_number(L) else linear(L)


def _checked(term: object, name: str) -> Any:
    if term is None or isinstance(term, (Function, MonotoneOperator)):
        return term
    kind = term if isinstance(term, type) else type(term)
    raise TypeError(
        f"`{name}` must be a Function or a MonotoneOperator, not {kind.__name__}. "
        f"{how_to_make_function(term)} For an operator there are `from_resolvent` and `from_callable`."
    )


def _fitted(
    terms: Sequence[Summand], maps: Sequence[LinearMap], others: Sequence[object]
) -> tuple[list[Summand], list[LinearMap]]:
    """Return terms and their maps, with matrices read as they are in `g @ M`."""
    pairs: list[tuple[Summand, LinearMap]] = []
    for g, L in zip(terms, maps, strict=True):
        if isinstance(g, MonotoneOperator) and isinstance(L.codomain, NoEntries):
            g = Zero()
        pairs.append(with_stand_ins(g, fitted_to_data(g, L)) if isinstance(g, Function) else (g, L))
    shapes = [shape_of_argument(term) for term in others if isinstance(term, Function)]
    shapes += [shape_of_space(L.domain) for _, L in pairs]
    shape = max(filter(None, shapes), key=len, default=None)
    maps = [fitted_to_unknown(g, L, shape) if isinstance(g, Function) else L for g, L in pairs]
    return [g for g, _ in pairs], maps


def _stacked(
    terms: Sequence[Summand], maps: object, others: Sequence[object]
) -> tuple[Summand | None, LinearMap | None]:
    """Return lists of terms and maps as one term on a tuple, and one map into it."""
    if isinstance(maps, (list, tuple)):
        maps = [_as_map(M) for M in maps]
        if len(maps) == len(terms):
            terms, maps = _fitted(terms, maps, others)
        for term, M in zip(terms, maps, strict=False):
            warn_of_lost_groups(term, M, stacklevel=3)
    L = maps if isinstance(maps, LinearMap) else _stacked_maps(maps, len(terms))
    g = _stacked_terms([_checked(term, f"g[{k}]") for k, term in enumerate(terms)])
    return with_stand_ins(g, L) if isinstance(g, Function) and L is not None else (g, L)


def _stacked_maps(maps: object, count: int) -> LinearMap | None:
    maps = [None] * count if maps is None else maps
    if not isinstance(maps, (list, tuple)) or len(maps) != count:
        raise ValueError(f"`g` has {count} terms, so `L` must be a list of as many maps.")
    return BlockMap.of({((k,), ()): _as_map(M) for k, M in enumerate(maps)}) if maps else None


def _stacked_terms(terms: list[Any]) -> Function | MonotoneOperator | None:
    if not terms:
        return None
    are_functions = all(isinstance(term, Function) for term in terms)
    return SeparableSum(terms) if are_functions else block_diagonal(terms)
