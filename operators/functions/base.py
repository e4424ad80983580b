"""`Function`: a value, a prox written once as a formula, and the traits that theorems ask for."""

from __future__ import annotations

import abc
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NoReturn

from numpy.typing import ArrayLike

from operators.foundation.bounds import Bound, Origin
from operators.foundation.calls import checked_step, finish
from operators.foundation.changes import Refillable, glanced_at, made_from
from operators.foundation.data import Datum, Role, Sizes, attribute_data
from operators.foundation.display import call_text
from operators.foundation.effort import with_effort
from operators.foundation.formulas import Unavailable, run_formula
from operators.functions.differentiation.differentiable import Differentiable
from operators.functions.helpers.arithmetic import pairing
from operators.functions.helpers.rays import Ray
from operators.maps.base import Terms
from operators.maps.base.linear_map import MapLike
from operators.maps.base.partners import Formal
from operators.monotone.base import MonotoneOperator
from spaces import Space
from spaces.array import gram_space, shape_of_space
from spaces.arrays.backend import Array, Namespace, Shape, is_complex, namespace, shape_of
from spaces.arrays.converted import converted
from spaces.arrays.inputs import BlocksLike, as_positive
from spaces.arrays.opaque import NeedsArrays, Opaque, opaque_space
from spaces.caching import cached_property
from spaces.distributed.layout import NeedsWholeArray
from spaces.graph.routine import Author, Routine, handed_out
from spaces.handover import returned, taken
from spaces.hooks import Hook
from spaces.trust import built_in, built_in_base, is_built_in, overrides


@built_in
class Function(Refillable, abc.ABC):
    """A term of an objective: a closed function with values in (−∞, ∞].

    `f(x)` is its value. `c * f`, `f + g` and `f @ L` make new functions; the weight c is a number
    or an array, and is not negative.

    To write your own, subclass it with `__call__` and `formula`. A formula that never branches on
    values is traced and fused; any other runs as it is between kernels. A subclass with a value
    and no prox counts as smooth, and its gradient is derived. It may set the attributes below.

    Attributes:
        convex: True by default. Without it no run is certified, and the term is not dualised.
        separable: Whether it is a sum over entries, so that steps and weights may be arrays.
        is_indicator: Whether its only values are 0 and `inf`, as for a constraint.
        real_only: Whether complex arguments are refused.
        strong_convexity: The modulus, 0 by default.
        smoothness: A Lipschitz constant of the gradient, or None.

    Examples:
        >>> import splitting as sp
        >>> f = 2 * sp.L1() + sp.Box(0, 3)
        >>> f([1.0, 2.0]), f([1.0, -2.0])
        (6.0, inf)
    """

    __array_ufunc__ = None

    if TYPE_CHECKING:

        @property
        def convex(self) -> bool: ...
        @property
        def separable(self) -> bool: ...
        @property
        def real_only(self) -> bool: ...
        @property
        def is_indicator(self) -> bool: ...
        @property
        def strong_convexity(self) -> float: ...
        @property
        def smoothness(self) -> float | None: ...
        @property
        def space(self) -> Space | None: ...
        @property
        def takes_any_vector(self) -> bool: ...

    else:
        convex = True
        separable = False  # A sum over entries, so that the step may differ per entry.
        real_only = False
        is_indicator = False  # Takes only the values 0 and inf, so that weights leave it alone.
        strong_convexity = 0.0
        # True if a built-in function's formulas need only linear operations on the vectors.
        takes_any_vector = False

        @cached_property  # Unlike a property, it lets a subclass assign its own.
        def smoothness(self) -> float | None:
            """A Lipschitz constant of the gradient, or None."""
            derived = type(self).smoothness_bound is not Function.smoothness_bound
            with with_effort():
                bound = self.smoothness_bound if derived else None
            return bound and bound.value

        @cached_property
        def space(self) -> Space | None:
            """The space of the argument, if it is fixed; by a Gram matrix before anything else."""
            spaces = [space for part in self.parts if (space := checked_space(part)) is not None]
            return next(filter(gram_space, spaces), spaces[0] if spaces else None)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if inspect.isfunction(own := vars(cls).get("prox")):
            cls.prox = _taking_unknowns(own)  # type: ignore[method-assign]
        is_method = inspect.isfunction(vars(cls).get("gradient"))
        if is_method and cls.gradient_formula is Function.gradient_formula:
            raise TypeError(
                f"{cls.__name__} defines `gradient`, which solvers would never call. Name the "
                "method `gradient_formula(self, xp, x)`; `f.gradient(x)` then works too."
            )

    def __call__(self, x: BlocksLike) -> float:
        """Evaluate the function.

        Args:
            x: The argument.

        Returns:
            f(x), which is `inf` where a constraint fails.

        Raises:
            TypeError: No formula for the value is known, or `x` is complex and f is `real_only`.
            ValueError: The shape of `x` does not fit the function's data or maps.
        """
        x = self._argument(x, "x")
        try:
            return float(converted(glanced_at(self).value(namespace(x), x)))
        except NeedsWholeArray as refusal:
            refusal.blame(repr(self))
            raise

    def prox(self, v: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """Take the prox: soft thresholding for `L1`, and the projection for a constraint.

        Args:
            v: The point.
            step: A positive number, or an array as far as the function separates.

        Returns:
            The minimiser of step·f(x) + ½‖x − v‖², as a new array.

        Raises:
            TypeError: The function has no explicit prox.
            ValueError: `v` has the wrong shape, or `step` is not positive or varies over entries
                that the function couples.

        Examples:
            >>> import splitting as sp
            >>> sp.L1().prox([3.0, -0.5], step=2.0)
            array([1., 0.])
        """
        if isinstance(v, Formal):
            return v.resolved(self.subdifferential, step)
        given, v = v, self._argument(v, "v")
        f = glanced_at(self)
        return returned(finish(f.resolve(v, checked_step(step, v, f)), v), given)

    def shifted(self, b: ArrayLike) -> Function:
        """Move the function.

        Args:
            b: The shift, a number or an array.

        Returns:
            The function x ↦ f(x − b).
        """
        return shifted_function(self, b)

    def expanded(self, shape: Shape) -> Function:
        """Write the terms that hide a map, such as `TotalVariation`, as `g @ L`.

        Args:
            shape: The shape of x.

        Returns:
            The same function, on that shape.
        """
        return self

    def recession(self, d: ArrayLike) -> float | None:
        """Find how fast the function grows along a direction.

        Args:
            d: The direction.

        Returns:
            The limit of f(x + td)/t as t → ∞, or None if it is not known.
        """
        d = self._argument(d, "d")
        ray = self.recession_ray(namespace(d), d)
        return None if ray is None else ray.value_at(d)

    def domain_support(self, d: ArrayLike) -> float | None:
        """Find how far the set where f is finite reaches along a direction.

        Args:
            d: The direction.

        Returns:
            sup ⟨x, d⟩ over that set, or None if it is not known.
        """
        d = self._argument(d, "d")
        ray = self.support_ray(namespace(d), d)
        return None if ray is None else ray.value_at(d)

    @property
    def conjugate(self) -> Function:
        """f*(y) = sup ⟨x, y⟩ − f(x)."""
        if "conjugate" not in self.memo:
            self.memo["conjugate"] = conjugate_of(self)
        return self.memo["conjugate"]

    @property
    def subdifferential(self) -> MonotoneOperator:
        """∂f, whose resolvent is the prox."""
        return subdifferential_of(self)

    @property
    def gradient(self) -> MonotoneOperator:
        """∇f, which can be called or be a forward part. Without one it raises `TypeError`."""
        if not self.has_gradient:
            raise Unavailable(
                f"{self!r} has no gradient. Use it through its prox (`.subdifferential`), or "
                "smooth it with `moreau_envelope`."
            )
        return self.subdifferential

    # What a subclass may write. Arguments are clean arrays, perhaps symbolic ones.

    def value(self, xp: Namespace, x: Array) -> float:
        """Return f(x)."""
        if self._overrides("entry_values"):
            return xp.sum(self.entry_values(xp, x))
        if not self._overrides("__call__"):
            raise Unavailable(f"{self!r} has no value. Give its class a `__call__`.")
        return converted(self(handed_out(x) if isinstance(x, Opaque) else x))

    def entry_values(self, xp: Namespace, x: Array) -> Array:
        """Define the value as a sum, in a subclass. An array of weights needs this.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: The argument.

        Returns:
            The terms whose sum is f(x), one for each entry or group.
        """
        raise Unavailable(f"{self!r} has no value per entry. Give its class `entry_values(xp, x)`.")

    def conjugate_entry_values(self, xp: Namespace, y: Array) -> Array:
        """Return `entry_values` for the conjugate."""
        raise Unavailable(f"The conjugate of {self!r} has no value per entry.")

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        """Define the prox, in a subclass.

        Args:
            xp: The array namespace, to use in place of `np`.
            v: The point, perhaps a symbolic array.
            step: The step. It may be an array if the function is `separable`.

        Returns:
            The minimiser of step·f(x) + ½‖x − v‖².
        """
        if type(self).prox is Function.prox:
            raise Unavailable(f"{self!r} has no prox. Give its class a `formula(xp, v, step)`.")
        return Routine(self.prox, (id(self), "prox"), *self._labels("prox"), Author.USER)(v, step)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        """Define the gradient, in a subclass. With `smoothness`, steps can be chosen for it.

        Without it, the gradient of a subclass that has no prox is derived from its value.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: The argument, perhaps a symbolic array.

        Returns:
            ∇f(x).
        """
        if not self.has_only_value:
            raise Unavailable(f"{self!r} has no gradient.")
        if "differentiable" not in self.memo:
            label = f"the value of {self!r}"
            constant = None if self.smoothness is None else "smoothness"
            source = Differentiable(self.value, label, "`gradient_formula(xp, x)`", constant)
            self.memo["differentiable"] = source
        return self.memo["differentiable"].gradient(0, x)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        """Define the value of the conjugate, in a subclass. The duality gap needs it.

        Args:
            xp: The array namespace, to use in place of `np`.
            y: The argument.

        Returns:
            f*(y).
        """
        if self._overrides("conjugate_entry_values"):
            return xp.sum(self.conjugate_entry_values(xp, y))
        if not self.has_conjugate_gradient:
            raise Unavailable(f"The value of the conjugate of {self!r} is not known.")
        x = self.conjugate_gradient_formula(xp, y)
        return pairing(x, y) - float(self.value(xp, x))

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        """Define the prox of the conjugate, in a subclass. The default is Moreau's identity.

        Args:
            xp: The array namespace, to use in place of `np`.
            v: The point, perhaps a symbolic array.
            step: The step.
            weight: The weight of f.

        Returns:
            The prox of step·(weight·f)* at v.
        """
        inverse = 1 / step
        return v - step * self.resolve(v * inverse, weight * inverse)

    def conjugate_gradient_formula(self, xp: Namespace, y: Array) -> Array:
        """Return ∇f*(y), the maximiser of ⟨x, y⟩ − f(x)."""
        raise Unavailable(f"The conjugate of {self!r} has no gradient.")

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        """Return the axes along which the prox needs one common step."""
        return () if self.separable else tuple(range(ndim))

    def check_shape(self, shape: Shape) -> None:
        """Refuse an argument of a shape that the function cannot take."""
        self.coupled_axes(len(shape))

    def recession_ray(self, xp: Namespace, d: Array) -> Ray | None:
        """Return d projected on the cone where `recession` is finite, and the value there."""
        return Ray.origin(d) if self.supercoercive else None

    def support_ray(self, xp: Namespace, d: Array) -> Ray | None:
        """Return d projected on the cone where `domain_support` is finite, and the value there."""
        if self.is_indicator and self.supercoercive and is_built_in(self):  # A bounded set.
            return Ray(d, float(self.conjugate_value(xp, d)))
        return Ray.origin(d) if self.full_domain else None

    def hessian(self) -> Terms | None:
        """Return the linear part of the gradient, if the gradient is affine."""
        return None

    def conjugate_hessian(self) -> Terms | None:
        """Return `hessian` for the conjugate."""
        own = self.hessian()
        return {(): 1 / own[()]} if own is not None and own.keys() == {()} else None

    def sizes(self, shape: Shape) -> Sizes:
        """Return the norms of x and of a subgradient that the data suggest."""
        return Sizes()

    def data(self) -> Iterable[Datum]:
        """Return the arrays inside the function."""
        inside = [datum for part in self.parts for datum in part.data()]
        return inside if is_built_in(self) else [*attribute_data(self), *inside]

    @property
    def parts(self) -> Iterable[Function]:
        """The functions of the same argument that this one is built from."""
        return ()

    @property
    def origin(self) -> Origin:
        """How the traits are known."""
        own = Origin.PROVED if is_built_in(self) else Origin.DECLARED
        return max([own, *(part.origin for part in self.parts)])

    @property
    def smoothness_bound(self) -> Bound | None:
        """`smoothness` together with how it is known."""
        stated = self.smoothness
        return Bound(stated, self.origin) if stated is not None and math.isfinite(stated) else None

    @property
    def full_domain(self) -> bool:
        """Whether the function is known to be finite everywhere."""
        return self.smoothness_bound is not None

    @property
    def supercoercive(self) -> bool:
        """Whether it is known to outgrow every linear function, so that f* has a full domain."""
        return self.strong_convexity > 0

    @property
    def has_entry_values(self) -> bool:
        """Whether the function is a sum over entries or groups, with a formula for the terms."""
        return self._overrides("entry_values")

    @property
    def has_prox(self) -> bool:
        """Whether the prox is explicit."""
        return self._overrides("formula") or self._overrides("prox")

    @property
    def has_conjugate_prox(self) -> bool:
        """Whether the prox of the conjugate is explicit."""
        return self.convex and self.has_prox

    @property
    def has_gradient(self) -> bool:
        """Whether the function is differentiable, with a formula for its gradient."""
        return self._overrides("gradient_formula") or self.has_only_value

    @property
    def has_only_value(self) -> bool:
        """Whether a user's class leaves its gradient to be derived. One with a prox may have none."""
        kind: type = type(self)
        if built_in_base(kind) is not Function or self.has_prox or self.is_indicator:
            return False
        return any(map(self._overrides, ("value", "entry_values", "__call__")))

    @property
    def has_conjugate_gradient(self) -> bool:
        """Whether the conjugate is differentiable, with a formula for its gradient."""
        return self._overrides("conjugate_gradient_formula")

    # What the library calls: the formulas, traced where they can be.

    def resolve(self, v: Array, step: Array) -> Array:
        """Return the prox of a clean, perhaps symbolic, array."""
        is_opaque = opaque_space(shape_of(v)) is not None
        if is_opaque and self._overrides("prox") and not self._overrides("formula"):
            return self.formula(namespace(v), v, step)  # Ours, so not handed out.
        return self._run("prox", self.formula, v, step)

    def resolve_conjugate(self, v: Array, step: Array, weight: Array = 1.0) -> Array:
        """Return the prox of step·(weight·f)* at a clean, perhaps symbolic, array."""
        if not self.convex:
            raise Unavailable(f"{self!r} is not convex, so its conjugate cannot stand in for it.")
        if opaque_space(shape_of(v)) is not None and not self._overrides("conjugate_formula"):
            return self.conjugate_formula(namespace(v), v, step, weight)  # Ours, so not handed out.
        return self._run("conjugate's prox", self.conjugate_formula, v, step, weight)

    def derivative(self, x: Array) -> Array:
        """Return the gradient at a clean, perhaps symbolic, array."""
        return self._run("gradient", self.gradient_formula, x)

    def conjugate_derivative(self, y: Array) -> Array:
        """Return the gradient of the conjugate at a clean, perhaps symbolic, array."""
        return self._run("conjugate's gradient", self.conjugate_gradient_formula, y)

    def _run(self, what: str, formula: Any, *args: Any) -> Array:
        self._check_real(args[0])
        self.check_shape(shape_of(args[0]))
        if self.parts:  # The parts decide for themselves, so only what must be is left unfused.
            return formula(namespace(args[0]), *args)
        if is_built_in(self) and (space := opaque_space(shape_of(args[0]))) is not None:
            if not self.takes_any_vector:
                raise NeedsArrays(repr(self), space)
            return formula(namespace(args[0]), *args)
        complex_valued = is_complex(args[0]) or any(
            is_complex(datum.value) for datum in self.data() if datum.role is Role.MEASUREMENT
        )
        return run_formula(self, what, formula, *args, complex_valued=complex_valued)

    def _labels(self, what: str) -> tuple[str, str]:
        return f"the {what} of {self!r}", "it is not written as a formula"

    def _argument(self, x: object, name: str) -> Array:
        x = taken(x, name, self.space)
        self._check_real(x)
        for datum in self.data():
            datum.check_fits(tuple(x.shape), f"`{name}`")
        if (shape := shape_of_space(self.space)) not in (None, tuple(x.shape)):
            raise ValueError(f"`{name}` has shape {x.shape}, but {self!r} takes shape {shape}.")
        self.check_shape(tuple(x.shape))
        return x

    def _check_real(self, x: Array) -> None:
        if self.real_only and is_complex(x):
            raise TypeError(
                f"{self!r} is defined for real arrays, but its argument is complex. To keep an "
                "unknown real under a complex operator, write "
                "`linear(op, domain=ArraySpace(shape))`."
            )

    def _overrides(self, method: str) -> bool:
        return overrides(type(self), Function, method)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """What is derived once, so that equal expressions are one object."""
        return {}

    def __mul__(self, weight: ArrayLike) -> Function:
        return scaled_function(self, weight)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Function:
        return made_from(
            self * (1 / as_positive(divisor, "divisor", allow_empty=True)),
            self,
            "a divisor",
            divisor,
        )

    def __add__(self, other: object) -> Function:
        return function_sum(self, other)

    __radd__ = __add__

    def __sub__(self, other: object) -> Function:
        return function_difference(self, other)

    def __rsub__(self, other: object) -> NoReturn:
        raise TypeError(
            f"{self!r} can be subtracted only from another function. For a kernel, subtract its "
            "gradient, as in `1 / tau - h.gradient`."
        )

    def __neg__(self) -> Function:
        return self * -1

    def __pow__(self, exponent: object) -> NoReturn:
        raise TypeError(
            f"{self!r} cannot be raised to a power, which would lose its prox. For ‖x‖² write "
            "`2 * SquaredL2()`, and for a squared distance to a set `SquaredDistance`."
        )

    def __matmul__(self, op: MapLike) -> Function:
        return composed_function(self, op)

    def __repr__(self) -> str:
        return call_text(self)


def _taking_unknowns(prox: Callable[..., Array]) -> Callable[..., Array]:
    """Keep formal unknowns, which only record a prox, from a user's own code for it."""

    @functools.wraps(prox)
    def guarded(self: Function, *args: Any, **options: Any) -> Array:
        is_formal = bool(args) and isinstance(args[0], Formal) and not is_built_in(self)
        return (Function.prox if is_formal else prox)(self, *args, **options)

    return guarded


def checked_space(f: Function) -> Space | None:
    """Return the space of `f`, unless it leaves open in which inner product its formulas hold."""
    if gram_space(f.space) is not None and not is_built_in(f):
        raise TypeError(
            f"The `space` of {f!r} has a Gram matrix, but a function's prox and gradient are "
            "Euclidean. Remove `space` and write `f @ Identity(X)`. For formulas that hold in "
            "that inner product, subclass `MonotoneOperator`."
        )
    return f.space


class _Uncalled(abc.ABCMeta):
    """Explains arithmetic on a class whose parentheses were forgotten."""

    def _refuse(cls, other: object) -> NoReturn:
        raise TypeError(f"`{cls.__name__}` is a class; call it, as in `{cls.__name__}()`.")

    __mul__ = __rmul__ = __truediv__ = __add__ = __radd__ = __matmul__ = _refuse


@built_in
class Catalogued(Function, metaclass=_Uncalled):
    """A function that users make by its class's name. `Function` keeps the plain metaclass."""


conjugate_of: Hook[[Function], Function] = Hook()
subdifferential_of: Hook[[Function], MonotoneOperator] = Hook()
scaled_function: Hook[[Function, Array], Function] = Hook()
shifted_function: Hook[[Function, Array], Function] = Hook()
function_sum: Hook[[Function, object], Function] = Hook()
function_difference: Hook[[Function, object], Function] = Hook()
composed_function: Hook[[Function, MapLike], Function] = Hook()
