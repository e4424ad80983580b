"""`MonotoneOperator`: a resolvent, perhaps a value, and the constants that theorems ask for."""

from __future__ import annotations

import abc
import inspect
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from operators.foundation.bounds import Bound, Origin
from operators.foundation.calls import finish
from operators.foundation.data import Datum, attribute_data
from operators.foundation.formulas import Unavailable, run_formula
from operators.maps.base import Terms
from operators.maps.base.combination import Combination
from operators.maps.base.linear_map import MapLike
from operators.maps.base.partners import AddsMaps, Formal
from operators.monotone.resolvent import Resolvent, noting_origin
from operators.pieces import Field, HasPieces, Piece, applied_to_blocks
from spaces import ArraySpace, ProductSpace, Space
from spaces.array import carried
from spaces.arrays.backend import Array, Namespace, namespace
from spaces.arrays.tuples import VectorTuple, flat
from spaces.graph.routine import Author, Routine
from spaces.handover import returned, taken
from spaces.hooks import Hook
from spaces.product import Path, leaves
from spaces.trust import built_in, is_built_in


@built_in
class MonotoneOperator(Field, AddsMaps, abc.ABC):
    """A maximally monotone operator, such as `f.subdifferential`.

    `c * A` and `A + B` make new ones. To write your own, use `from_resolvent` or `from_callable`,
    or subclass it with `formula` or `value`. These are traced and fused like those of a `Function`.
    Or override `resolvent(P)`, which a sweep then calls with the operator's diagonal block of P.

    It must be monotone in the inner product of its block. A subclass may set the attributes below.

    Attributes:
        space: Where it acts, if that is fixed. A `ProductSpace` makes its argument a tuple, and
            your own `Space` makes it one of your vectors.
        separable: Whether it acts on each entry alone, so that the step may differ per entry.
        strong_monotonicity: The modulus, 0 by default.
        lipschitz: A Lipschitz constant, or None.
        cocoercivity: A β with ⟨Ax − Ay, x − y⟩ ≥ β‖Ax − Ay‖², 0 by default.
    """

    __array_ufunc__ = None

    if TYPE_CHECKING:

        @property
        def separable(self) -> bool: ...
        @property
        def strong_monotonicity(self) -> float: ...
        @property
        def lipschitz(self) -> float | None: ...
        @property
        def cocoercivity(self) -> float: ...
        @property
        def space(self) -> Space | None: ...

    else:
        space = None  # Where the operator acts, if that is fixed.
        separable = False  # Acts on each entry alone, so that the step may differ per entry.
        strong_monotonicity = 0.0
        lipschitz = None
        cocoercivity = 0.0  # β with ⟨Ax − Ay, x − y⟩ ≥ β‖Ax − Ay‖².

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if inspect.isfunction(own := vars(cls).get("resolvent")):
            cls.resolvent = noting_origin(own)  # type: ignore[method-assign]

    def __call__(self, x: Any) -> Any:
        """Apply a single-valued operator.

        Args:
            x: The argument.

        Returns:
            Ax.

        Raises:
            TypeError: The operator is not single-valued.
            ValueError: The shape of `x` does not fit the operator's data.
        """
        if isinstance(x, VectorTuple) or isinstance(self.space, ProductSpace):
            return applied_to_blocks(self, x)
        if isinstance(x, Formal):
            return x.evaluated(self)
        given, x = x, taken(x, "x", self.space)
        for datum in self.data():
            datum.check_fits(tuple(x.shape), "`x`")
        return returned(finish(self.apply(x), x), given)

    def resolvent(
        self, P: HasPieces | MapLike | tuple[object, ...] = 1.0, *, implicit: bool = False
    ) -> Resolvent:
        """Make the resolvent in a metric. For A = ∂f and P = 1/τ it is the prox of τf.

        Args:
            P: A number, an array of weights, a linear map, a tuple by block, or a `Metric`.
            implicit: Allow inner iterations where P + A is not triangular.

        Returns:
            The map v ↦ (P + A)⁻¹Pv, which `solve` takes too.

        Raises:
            TypeError: The operator has no explicit resolvent.
            ValueError: P + A leaves entries or blocks coupled, and `implicit` is false.

        Examples:
            >>> import splitting as sp
            >>> sp.L1().subdifferential.resolvent(0.5)([3.0, -0.5])
            array([1., 0.])
        """
        if not self.has_own_resolvent:
            return planned_resolvent(self, P, implicit)
        if not self._has_formula:  # A subclass has asked `super()`.
            raise Unavailable(f"{self!r} has no `formula` from which to derive a resolvent.")
        return planned_resolvent(by_formula(self), P, implicit)

    @property
    def inverse(self) -> MonotoneOperator:
        """A⁻¹."""
        return inverse_of(self)

    # What a subclass may write.

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        """Define the resolvent, in a subclass.

        Args:
            xp: The array namespace, to use in place of `np`.
            v: The point, perhaps a symbolic array.
            step: The step. It may be an array if the operator is `separable`.

        Returns:
            (I + step·A)⁻¹v.
        """
        raise Unavailable(f"{self!r} has no resolvent. Use it as the `forward` part.")

    def value(self, xp: Namespace, x: Array) -> Array:
        """Define a single-valued operator, in a subclass.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: The argument, perhaps a symbolic array.

        Returns:
            Ax.
        """
        raise Unavailable(f"{self!r} is not single-valued, so it has only a resolvent.")

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        """Return the axes along which the resolvent needs one common step."""
        return () if self.separable else tuple(range(ndim))

    def linear_part(self) -> Terms | None:
        """Return A − A(0), if A is affine."""
        return None

    def data(self) -> Iterable[Datum]:
        """Return the arrays inside the operator."""
        return attribute_data(self)

    def within(self, space: ArraySpace) -> MonotoneOperator:
        """Return the operator as it acts in `space`, whose inner product changes a subdifferential."""
        return self

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        """Return the summands and blocks of the operator, placed at `row` and `column`."""
        if not isinstance(self.space, ProductSpace):
            return [Piece(row, column, self)]
        spaces = [(row + path, carried(space)) for path, space in leaves(self.space)]
        empty = (Piece(path, path, Combination({}, space, space)) for path, space in spaces)
        return [Piece(row, column, self), *empty]

    @property
    def monotone(self) -> Origin | None:
        """How maximal monotonicity is known, or None if it is not."""
        return Origin.DECLARED

    @property
    def lipschitz_bound(self) -> Bound | None:
        """A Lipschitz constant, with its origin."""
        if self.lipschitz is None:
            return self.cocoercivity_bound
        return Bound(self.lipschitz, Origin.DECLARED)

    @property
    def cocoercivity_bound(self) -> Bound | None:
        """1/β for a β-cocoercive operator, with its origin."""
        if self.cocoercivity:
            return Bound(1 / self.cocoercivity, Origin.DECLARED)
        if self.lipschitz is not None and self.strong_monotonicity:
            return Bound(self.lipschitz**2 / self.strong_monotonicity, Origin.DECLARED)
        return None

    @property
    def has_resolvent(self) -> bool:
        """Whether the resolvent is explicit."""
        return self._has_formula or self.has_own_resolvent

    @property
    def _has_formula(self) -> bool:
        return type(self).formula is not MonotoneOperator.formula

    @property
    def has_value(self) -> bool:
        """Whether the operator is single-valued, with a formula for its value."""
        return type(self).value is not MonotoneOperator.value

    @property
    def has_own_resolvent(self) -> bool:
        """Whether a subclass overrides `resolvent`, and so takes any block of P."""
        return type(self).resolvent is not MonotoneOperator.resolvent

    def missing_resolvent(self, where: str) -> Unavailable:
        """Return the error for a sweep that needs a resolvent which the operator lacks."""
        return Unavailable(
            f"In {where}, {self!r} has no explicit resolvent. Give each of its terms a block of "
            "its own, or move a smooth one to `forward`."
        )

    # What the library calls: the formulas, traced where they can be.

    def resolve(self, v: Array, step: Array) -> Array:
        """Return (I + step·A)⁻¹v for a clean, perhaps symbolic, array."""
        if self._has_formula or not self.has_own_resolvent:
            return self._run("resolvent", self.formula, v, step)

        def ask(v: Array, step: Array) -> Array:
            return self.resolvent(metric_of_step(step))(v)

        label, reason = f"the resolvent of {self!r}", "it is a method of yours"
        return Routine(ask, (id(self), "resolvent"), label, reason, Author.USER)(v, step)

    def apply(self, *blocks: Array) -> Array:
        return self._run("value", self.value, blocks[0])

    def _run(self, what: str, formula: Callable[..., Array], *args: Array) -> Array:
        if is_built_in(self):  # Our parts are traced one by one.
            return formula(namespace(flat(args[0])[0]), *args)
        return run_formula(self, what, formula, *args)

    def __mul__(self, factor: float) -> MonotoneOperator:
        return scaled_operator(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: object) -> MonotoneOperator:
        return operator_sum(self, other)

    __radd__ = __add__

    def __rsub__(self, P: object) -> Any:
        """Return the nonlinear kernel P − B, a metric."""
        return kernel_of(P, self)

    def __repr__(self) -> str:
        return type(self).__name__


by_formula: Hook[[MonotoneOperator], MonotoneOperator] = Hook()  # Without its own `resolvent`.
metric_of_step: Hook[[Array], Array] = Hook()
inverse_of: Hook[[MonotoneOperator], MonotoneOperator] = Hook()
scaled_operator: Hook[[MonotoneOperator, float], MonotoneOperator] = Hook()
operator_sum: Hook[[MonotoneOperator, object], MonotoneOperator] = Hook()
kernel_of: Hook[[Any, MonotoneOperator], HasPieces] = Hook()
planned_resolvent: Hook[[MonotoneOperator, Any, bool], Resolvent] = Hook()
