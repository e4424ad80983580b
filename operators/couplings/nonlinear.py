"""`NonlinearMap`, and a function composed with one."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import attrs
from numpy.typing import ArrayLike

from operators.couplings.coupling import Coupling, HasCoupling, assembled
from operators.couplings.kernel import Formula, MapKernel, constant, derived, differentiable
from operators.couplings.terms import DUAL, PRIMAL, Term, from_plain, into_plain
from operators.foundation.data import Datum, Role
from operators.foundation.nesting import Extent
from operators.functions.base import Function
from operators.functions.differentiation.differentiable import Differentiable
from operators.maps.base import LinearMap
from operators.maps.base.linear_map import MapLike
from operators.maps.base.partners import ComposesItself
from operators.maps.blocks import BlockMap
from operators.maps.scalings import Identity
from operators.maps.wrap import linear
from spaces import Space
from spaces.arrays.backend import Array, Namespace, copy, is_complex, namespace
from spaces.arrays.inputs import BlocksLike, is_number
from spaces.caching import cached_property
from spaces.graph.nodes import Node
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in

_Links = tuple[LinearMap | MapKernel, ...]  # The first is applied first.


def _through(x: Any, link: LinearMap | MapKernel) -> Any:
    return link(x)


def _back_through(links: _Links, x: object, y: Any) -> Any:
    """Apply the chain rule, with one pass forwards and one backwards."""
    points = list(itertools.accumulate(links[:-1], _through, initial=x))
    for link, point in zip(reversed(links), reversed(points), strict=True):
        y = link.H(y) if isinstance(link, LinearMap) else link.grad_x(point, y)
    return y


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class NonlinearMap(ComposesItself, HasCoupling):
    """A smooth map N, known by its value, and by its derivative unless that can be derived.

    `L @ N`, `N @ L`, `N @ N2` and `c * N` follow the chain rule, and `g @ N` is a `Function`. As
    the `K` of a `SaddleProblem` it means Re⟨N(x), y⟩.

    Args:
        value: `value(x)` returns N(x).
        adjoint_derivative: `adjoint_derivative(x, y)` returns N′(x)*y, the gradient of Re⟨N(x), y⟩
            in x, in the Euclidean inner product. With `traced=True` it may be left out, and is then
            derived from `value`.
        traced: Whether the functions take the array namespace first, as in `value(xp, x)`. They
            may then fuse.
        lipschitz: A Lipschitz constant of N, for certificates and default steps.
        derivative_lipschitz: A Lipschitz constant of N′, likewise.

    Raises:
        TypeError: `adjoint_derivative` is missing without `traced=True`; or, on first use, `value`
            cannot be differentiated.
        ValueError: A constant is negative; or, on first use, `derivative_lipschitz` is declared
            for a `value` in which a kink is found.

    Examples:
        >>> square = NonlinearMap(lambda xp, x: x**2, traced=True)
        >>> (3 * square)([1.0, 2.0])
        array([ 3., 12.])
        >>> square.adjoint_derivative([1.0, 2.0], [1.0, -1.0])
        array([ 2., -4.])
    """

    outer: LinearMap
    kernel: MapKernel
    inner: LinearMap
    _links: _Links = ()  # What the kernel is composed of, if it is.

    __array_ufunc__ = None

    def __init__(
        self,
        value: Callable[..., Any],
        adjoint_derivative: Callable[..., Any] | None = None,
        *,
        traced: bool = False,
        lipschitz: float | None = None,
        derivative_lipschitz: float | None = None,
    ) -> None:
        formula = Formula(value, "`value` of the nonlinear map", traced)
        label, source = "`adjoint_derivative` of the nonlinear map", None
        bounds = (
            constant(lipschitz, "lipschitz"),
            constant(derivative_lipschitz, "derivative_lipschitz"),
        )
        if adjoint_derivative is None:
            declared = {"derivative_lipschitz": derivative_lipschitz}
            source = differentiable(formula, "`adjoint_derivative`", declared)
            formula = derived(source.value, formula.label)
            adjoint = derived(source.adjoint_derivative, label)
        else:
            adjoint = Formula(adjoint_derivative, label, traced)
        self.__attrs_init__(Identity(), MapKernel(formula, adjoint, *bounds, source), Identity())

    def __call__(self, x: BlocksLike) -> Any:
        """Return N(x)."""
        if (source := self._source_for_blocks(x)) is not None:
            return self.outer(source.value(x))
        return self.outer(self.kernel(self.inner(x)))

    def adjoint_derivative(self, x: BlocksLike, y: ArrayLike) -> Any:
        """Apply the adjoint of the derivative.

        Args:
            x: The point at which the derivative is taken.
            y: An array shaped like N(x).

        Returns:
            N′(x)*y, shaped like `x`.
        """
        if (source := self._source_for_blocks(x)) is not None:
            return tuple(map(copy, source.adjoint_derivative(x, self.outer.H(y))))
        return self.inner.H(self.kernel.grad_x(self.inner(x), self.outer.H(y)))

    @property
    def is_bare(self) -> bool:
        """Whether no linear map comes first, so that the functions may take a tuple of arrays."""
        return self.inner.domain is None and self.inner.terms == {(): 1.0}

    def _source_for_blocks(self, x: object) -> Differentiable | None:
        """Return the value from which all is derived, if it takes `x` as a tuple of arrays."""
        is_blocks = isinstance(x, tuple) and not any(map(is_number, x))
        return self.kernel.source if is_blocks and self.is_bare else None

    @property
    def coupling(self) -> Coupling:
        """Re⟨N(x), y⟩."""
        plain = assembled([Term(self.kernel, {(): Identity()}, {(): Identity()})], (PRIMAL, DUAL))
        return plain.at(self.inner, self.outer.H)

    def _between(self, outer: LinearMap, inner: LinearMap, links: _Links = ()) -> "NonlinearMap":
        result = object.__new__(NonlinearMap)
        result.__attrs_init__(
            from_plain(outer), self.kernel, into_plain(inner), links or self._links
        )
        return result

    def __matmul__(self, first: MapLike) -> "NonlinearMap":
        if isinstance(first, NonlinearMap):
            before, after = (N._links or (N.kernel,) for N in (first, self))
            links = (*before, into_plain(first.outer), from_plain(self.inner), *after)
            Extent(size=len(links)).check()
            return _chained(links)._between(self.outer, first.inner, links)
        inner = self.inner @ linear(first)
        if isinstance(inner, BlockMap) and () not in inner.rows:
            raise ValueError(
                f"{first!r} gives a tuple, but a nonlinear map takes one array. Join the parts "
                "with `stack`, as in `N @ stack([u, v])`."
            )
        return self._between(self.outer, inner)

    def __rmatmul__(self, last: MapLike) -> Any:
        if isinstance(last, Function):
            return NonlinearComposed(last, self)
        return self._between(linear(last) @ self.outer, self.inner)

    def __mul__(self, factor: ArrayLike) -> "NonlinearMap":
        return self._between(factor * self.outer, self.inner)

    __rmul__ = __mul__

    def __add__(self, other: object) -> Any:
        if isinstance(other, Coupling):
            return NotImplemented
        raise TypeError(
            f"Nothing can be added to or taken from {self!r}. Write the sum inside the functions "
            "of one `NonlinearMap`; for `nonlinear_admm` they take the pair (u, v), as in "
            "`lambda xp, z: N(z[0]) - z[1]`. For g(N(x) − b) write `g.shifted(b) @ N`, and for a sum "
            "of couplings `Coupling.of(N) + K`."
        )

    __radd__ = __sub__ = __rsub__ = __add__

    def __neg__(self) -> "NonlinearMap":
        return -1.0 * self

    def __repr__(self) -> str:
        maps = (repr(self.outer), "NonlinearMap", repr(self.inner))
        return " @ ".join(text for text in maps if text != "I")


def _chained(links: _Links) -> NonlinearMap:
    """Return the composition of links. It fuses if no derivative in it is written by hand."""
    if all(isinstance(link, LinearMap) or link.source for link in links):
        return NonlinearMap(lambda _, u: functools.reduce(_through, links, u), traced=True)
    return NonlinearMap(
        lambda u: functools.reduce(_through, links, u), lambda u, v: _back_through(links, u, v)
    )


@built_in
@attrs.frozen(eq=False, repr=False)
class NonlinearComposed(Function):
    """x ↦ outer(inner(x)) for a nonlinear `inner`. It has a gradient if `outer` has."""

    outer: Function
    inner: NonlinearMap
    convex: ClassVar[bool] = False

    def __call__(self, x: BlocksLike) -> float:
        return self.outer(self.inner(x))

    def value(self, xp: Namespace, x: Array) -> Any:
        return self(x)

    def gradient_formula(self, xp: Namespace, x: Array) -> Array:
        N = self._plain

        def fitted(slope: Array, x: Array) -> Array:
            return slope if is_complex(x) else namespace(slope).real(slope)

        def chain_rule(x: Array) -> Array:
            return fitted(N.adjoint_derivative(x, self.outer.gradient(N(x))), x)

        if isinstance(x, Node) and N.kernel.source is not None:
            u = N.inner(x)
            y = self.outer.derivative(N.outer(N.kernel.traced(u)))
            return fitted(N.inner.H(N.kernel.grad_x(u, N.outer.H(y))), x)
        label = f"the gradient of {self!r}"
        return Routine(chain_rule, id(self), label, "its map is nonlinear", Author.USER)(x)

    @cached_property
    def _plain(self) -> NonlinearMap:
        """The map between Euclidean spaces, as a function's gradient is Euclidean."""
        return self.inner._between(into_plain(self.inner.outer), from_plain(self.inner.inner))

    @property
    def has_gradient(self) -> bool:
        return self.outer.has_gradient

    @property
    def space(self) -> Space | None:
        return self.inner.inner.domain

    def data(self) -> Iterable[Datum]:
        remote = (d for d in self.outer.data() if d.role in (Role.MEASUREMENT, Role.REMOTE))
        return [datum._replace(role=Role.REMOTE) for datum in remote]

    def __repr__(self) -> str:
        return f"{self.outer!r} @ {self.inner!r}"
