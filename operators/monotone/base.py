"""`MonotoneOperator`: a resolvent, perhaps a value, and the constants that theorems ask for."""

from __future__ import annotations

import abc
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from operators.foundation.bounds import Bound, Origin
from operators.foundation.calls import finish
from operators.foundation.data import Datum, Sizes, attribute_data
from operators.foundation.formulas import Unavailable
from operators.maps.base import Terms
from operators.monotone.resolvent import Resolvent
from operators.pieces import Piece
from spaces import ArraySpace
from spaces.arrays.backend import Array, Namespace, Shape, namespace
from spaces.arrays.inputs import as_array
from spaces.distributed.exchange import returned
from spaces.graph.routine import Author, Routine, traced_or_called
from spaces.hooks import Hook
from spaces.product import Path
from spaces.trust import built_in, is_built_in


@built_in
class MonotoneOperator(abc.ABC):
    """A maximally monotone operator: `A.resolvent(P)`, `A.inverse`, `c * A`, `A + B`.

    A single-valued one can be called. To write your own, use `from_resolvent` or
    `from_callable`, or subclass it with `formula(xp, v, step)`, which returns (I + step·A)⁻¹v,
    or with `value(xp, x)`. Formulas are traced and fused like those of a `Function`.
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

    else:
        separable = False  # Acts on each entry alone, so that the step may differ per entry.
        strong_monotonicity = 0.0
        lipschitz = None
        cocoercivity = 0.0  # β with ⟨Ax − Ay, x − y⟩ ≥ β‖Ax − Ay‖².

    def __call__(self, x: Any) -> Any:
        given, x = x, as_array(x, "x")
        for datum in self.data():
            datum.check_fits(tuple(x.shape), "`x`")
        return returned(finish(self.apply(x), x), given)

    def resolvent(self, P: Any = 1.0, *, implicit: bool = False) -> Resolvent:
        """Return v ↦ (P + A)⁻¹Pv. For A = ∂f and the number P = 1/τ this is prox_τf.

        `implicit=True` allows inner iterations where P + A is not triangular.
        """
        return planned_resolvent(self, P, implicit)

    @property
    def inverse(self) -> MonotoneOperator:
        """A⁻¹."""
        return inverse_of(self)

    # What a subclass may write.

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        """Return (I + step·A)⁻¹v."""
        raise Unavailable(f"{self!r} has no resolvent. Use it as the `forward` part.")

    def value(self, xp: Namespace, x: Array) -> Array:
        """Return Ax."""
        raise Unavailable(f"{self!r} is not single-valued, so it has only a resolvent.")

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        """Return the axes along which the resolvent needs one common step."""
        return () if self.separable else tuple(range(ndim))

    def linear_part(self) -> Terms | None:
        """Return A − A(0), if A is affine."""
        return None

    def sizes(self, shape: Shape) -> Sizes:
        """Return the norms of x and Ax that the data suggest."""
        return Sizes()

    def data(self) -> Iterable[Datum]:
        """Return the arrays inside the operator."""
        return attribute_data(self)

    def within(self, space: ArraySpace) -> MonotoneOperator:
        """Return the operator as it acts in `space`, whose weights change a subdifferential."""
        return self

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        """Return the summands and blocks of the operator, placed at `row` and `column`."""
        return [Piece(row, column, self)]

    @property
    def is_subdifferential(self) -> bool:
        """Whether it is the subdifferential of some convex function, known or not."""
        return False

    @property
    def space(self) -> Any:
        """The space that the operator acts on, if a map inside it fixes one."""
        return None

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
        return type(self).formula is not MonotoneOperator.formula

    @property
    def has_value(self) -> bool:
        """Whether the operator is single-valued, with a formula for its value."""
        return type(self).value is not MonotoneOperator.value

    @property
    def symbol(self) -> str:
        """What stands for the operator in derived updates."""
        return repr(self)

    # What the library calls: the formulas, traced where they can be.

    def resolve(self, v: Array, step: Array) -> Array:
        """Return (I + step·A)⁻¹v for a clean, perhaps symbolic, array."""
        return self._run("resolvent", self.formula, v, step)

    def apply(self, x: Array) -> Array:
        """Return Ax for a clean, perhaps symbolic, array."""
        return self._run("value", self.value, x)

    def _run(self, what: str, formula: Any, *args: Any) -> Array:
        if is_built_in(self):  # Our parts are traced one by one.
            return formula(namespace(args[0]), *args)

        def on_arrays(*arrays: Any) -> Array:
            return formula(namespace(arrays[0]), *arrays)

        routine = Routine(on_arrays, (id(self), what), f"the {what} of {self!r}", "", Author.USER)
        return traced_or_called(formula, routine, *args)

    def __mul__(self, factor: Any) -> MonotoneOperator:
        return scaled_operator(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: Any) -> MonotoneOperator:
        return operator_sum(self, other)

    __radd__ = __add__

    def __repr__(self) -> str:
        return type(self).__name__


inverse_of: Hook[[MonotoneOperator], MonotoneOperator] = Hook()
scaled_operator: Hook[[MonotoneOperator, float], MonotoneOperator] = Hook()
operator_sum: Hook[[MonotoneOperator, object], MonotoneOperator] = Hook()
planned_resolvent: Hook[[MonotoneOperator, object, bool], Resolvent] = Hook()
