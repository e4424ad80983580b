"""The abstract linear map."""

from __future__ import annotations

import abc
import functools
import itertools
import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.bounds import Bound, Origin
from operators.foundation.changes import glanced_at, made_from
from operators.foundation.data import Datum, attribute_data
from operators.foundation.effort import kept, with_effort
from operators.maps.base.partners import ForeignOperator, Formal
from operators.maps.base.response import Response
from spaces import ArraySpace, Space
from spaces.array import carried, is_opaque
from spaces.arrays.backend import Array, Backend, Stored, dtype_of, floating, is_complex, shape_of
from spaces.arrays.inputs import BlocksLike, as_number
from spaces.arrays.seal import seals_on
from spaces.caching import cached_property
from spaces.distributed.layout import NeedsWholeArray
from spaces.graph.forms import Product
from spaces.graph.nodes import Node, Untraceable
from spaces.graph.routine import Author, Routine
from spaces.graph.symbol import traced_call
from spaces.handover import as_new, returned, taken
from spaces.hooks import Hook
from spaces.trust import built_in, is_built_in

if TYPE_CHECKING:
    import pylops
    import scipy.sparse.linalg

# A product of maps that are not sums or products themselves, outermost first. () is the identity.
Chain: TypeAlias = tuple["LinearMap", ...]
Terms: TypeAlias = dict[Chain, float]
Sums: TypeAlias = tuple[Array, Array]  # Over each row, and over each column.


class _Misnamed:
    """What another library calls the adjoint. A subclass may still use the name for its own ends."""

    def __get__(self, instance: object, owner: type) -> Any:
        raise AttributeError("The adjoint of a linear map is `L.H`.")


@built_in
class LinearMap(abc.ABC):
    """A map that is linear over the reals.

    `L(x)` applies it, and `L.H` is its adjoint. `c * L`, `L + M` and `L @ M` make new maps, and `g
    @ L` is the function x ↦ g(Lx). `linear` makes one from a matrix or another library's operator.

    To write your own, subclass it with `forward`, `backward`, `domain` and `codomain`. With
    `traceable = True` the two methods are traced, as an `Iteration` is, and may fuse.

    Attributes:
        domain: The space of x: an `ArraySpace`, or your own `Space`. Only built-in scalings have
            None, which means any array.
        codomain: The space of Lx.

    Examples:
        >>> import splitting as sp
        >>> class Reverse(sp.LinearMap):
        ...     domain = codomain = sp.ArraySpace(3)
        ...     def forward(self, x):
        ...         return x[::-1]
        ...     def backward(self, y):
        ...         return y[::-1]
        >>> (2 * Reverse() + sp.Identity())([1, 2, 3])
        array([7., 6., 5.])
    """

    __array_ufunc__ = None
    # True if `forward` and `backward` also run on symbolic arrays, so that the map fuses.
    traceable: ClassVar[bool] = False
    # True if the map multiplies each entry by a number of its own.
    entrywise: ClassVar[bool] = False
    author: ClassVar[Author] = Author.USER

    if TYPE_CHECKING:

        @property
        def domain(self) -> Any: ...

        @property
        def codomain(self) -> Any: ...

    else:
        T = adjoint = _Misnamed()

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # `dataclass` and `attrs` would otherwise compare and hash the arrays among the fields.
        if "__eq__" not in vars(cls):
            cls.__eq__, cls.__hash__ = cls.__eq__, cls.__hash__  # type: ignore[method-assign]

    @abc.abstractmethod
    def forward(self, x: Array) -> Array:
        """Define the map, in a subclass. To apply one, call `L(x)`.

        Args:
            x: A vector of `domain`.

        Returns:
            Lx.
        """

    @abc.abstractmethod
    def backward(self, y: Array) -> Array:
        """Define the adjoint, in a subclass. To apply it, call `L.H(y)`.

        Args:
            y: A vector of `codomain`.

        Returns:
            L*y, the adjoint in the inner products of the two spaces.
        """

    def __call__(self, x: BlocksLike) -> Any:
        """Apply the map.

        Args:
            x: A vector of `domain`.

        Returns:
            Lx, as a new array.

        Raises:
            ValueError: `x` has the wrong shape.
        """
        if isinstance(x, Node):
            return self.apply(x)
        if isinstance(x, Formal):
            return x.mapped(self)
        L = self.carried()
        given, x = x, taken(x, "x", L.domain)
        if L.domain is not None and tuple(x.shape) != L.domain.shape:
            raise ValueError(
                f"`x` has shape {x.shape}, but {self!r} takes shape {L.domain.shape}. Reshape it."
            )
        result = glanced_at(L).apply(x)
        # A map may hand back its input, or a buffer that it reuses.
        return returned(as_new(result, x, shape_of(result)), given)

    def carried(self) -> LinearMap:
        """Return the map as the library works with it, which differs on a user's own space."""
        if self.author is not Author.USER or is_built_in(self):
            return self
        if "carried" not in self.memo:
            self.require_spaces()
            is_plain = not (is_opaque(self.domain) or is_opaque(self.codomain))
            self.memo["carried"] = self if is_plain else carried_map(self)
        return self.memo["carried"]

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """Return Lx or L*x without checks. `x` may be symbolic; the result may be a view."""
        function = self.backward if adjoint else self.forward
        symbolic = isinstance(x, Node)
        if not symbolic and self.author is not Author.LIBRARY and "sealed" not in self.memo:
            self._seal(x, adjoint)
        if symbolic and self.author is not Author.LIBRARY:
            self.require_spaces()
            self.memo["backend"] = x.graph.backend
            if adjoint and not is_complex(x) and not self.returns_complex(False, False):
                self.verify(self.probe_space(self.domain, False))  # It answers the next line too.
            complex_domain = self.returns_complex(is_complex(x), True) if adjoint else is_complex(x)
            self.verify(self.probe_space(self.domain, complex_domain))
        is_ours = self.author is not Author.USER or is_built_in(self)
        if (self.traceable and is_ours) or (not symbolic and self.author is not Author.USER):
            try:
                return function(x)
            except NeedsWholeArray as refusal:
                refusal.blame(repr(self))
                raise
        label = f"the adjoint of {self!r}" if adjoint else repr(self)
        to = self.domain if adjoint else self.codomain
        shape, reason = to.shape, "it is not a stencil"
        if symbolic and self.traceable:
            try:
                return traced_call(function, x, shape)
            except Untraceable as refusal:
                reason = str(refusal)
        form = self._form(adjoint) if self.author is Author.LIBRARY else None
        if form is not None:
            reason = "its vectors are complex" if is_complex(x) else "it is large and dense"
        routine = Routine(
            function, (self, adjoint), label, reason, self.author, to.layout, form=form
        )
        if not symbolic:
            return routine(x, shape=shape)
        return routine(x, shape=shape, complex_valued=self.returns_complex(is_complex(x), adjoint))

    def _form(self, adjoint: bool) -> Product | None:
        """Return the map as a matrix that kernels can apply, if it is one."""
        return None

    def _seal(self, x: Array, adjoint: bool) -> None:
        """Note what someone else's map does, before anything is derived from it."""
        self.require_spaces()
        space = placed(self.codomain if adjoint else self.domain, Backend.of(x), dtype_of(x))
        function = functools.partial(self.apply, adjoint=adjoint)
        self.memo["sealed"] = True
        try:
            seals_on(self).append(Response.of(f"what {self!r} computes", function, space))
        except BaseException:
            del self.memo["sealed"]
            raise

    def apply_gram(self, x: Array) -> Array:
        """Return L*Lx, as `apply` would."""
        return self.apply(self.apply(x), adjoint=True)

    @property
    def H(self) -> LinearMap:
        """The adjoint."""
        if "adjoint" not in self.memo:
            self.memo["adjoint"] = adjoint_of(self.carried())
        return self.memo["adjoint"]

    def norm(self) -> float:
        """Bound the operator norm, from which steps are chosen.

        Returns:
            An upper bound on ‖L‖: a closed form, a declared value, or a Lanczos estimate plus 1%.
        """
        with with_effort():
            return glanced_at(self).norm_bound().value

    def norm_bound(self) -> Bound:
        """Return a bound on ‖L‖ with its origin. Its sharpness depends on the `effort` allowed."""

        def find() -> Bound:
            L = glanced_at(self).carried()
            return L.known_norm() or estimated_norm(L)

        return kept(self.memo, "norm", find)

    def with_norm(self, norm: float) -> LinearMap:
        """Declare the norm, which saves estimating it.

        Args:
            norm: An upper bound on ‖L‖. Certificates mark it as declared.

        Returns:
            The same map with that bound.

        Raises:
            ValueError: `norm` is negative or not finite.
        """
        return with_declared_norm(
            self.carried(), Bound(as_number(norm, "norm", at_least=0), Origin.DECLARED)
        )

    def to_scipy(self) -> scipy.sparse.linalg.LinearOperator:
        """Export the map to SciPy.

        Returns:
            A `LinearOperator` on flattened arrays; blocks are joined.

        Raises:
            TypeError: The map's vectors are no arrays.
            ValueError: The map has no shape, as `Identity()` has none.
        """
        return as_scipy(self.carried())

    def to_pylops(self) -> pylops.LinearOperator:
        """Export the map to PyLops.

        Returns:
            A PyLops operator, whose `dims` and `dimsd` are the map's shapes.

        Raises:
            TypeError: The map's vectors are no arrays.
            ValueError: The map has no shape, as `Identity()` has none.
        """
        return as_pylops(self.carried())

    # What a subclass may add. Each has a safe default.

    def known_norm(self) -> Bound | None:
        """Return a tight bound on ‖L‖ that needs no estimate."""
        return None

    def lower_bound(self) -> float:
        """Return c ≥ 0 with ‖Lx‖ ≥ c‖x‖."""
        return math.sqrt(self.gram_scale(adjoint=False) or 0.0)

    def gram_scale(self, adjoint: bool) -> float | None:
        """Return c if L*L = cI or, with `adjoint`, if LL* = cI."""
        return None

    def spectrum(self, basis: str, gram: bool) -> Array | None:
        """Return the eigenvalues of L, or of L*L, if `basis` diagonalises it.

        The bases are "fourier" (the n-dimensional DFT) and "cosine" (the DCT-II).
        """
        return None

    def conjugated_spectrum(self, middle: Chain, basis: str) -> Array | None:
        """Return the eigenvalues of L* ∘ middle ∘ L, if `basis` diagonalises it."""
        return None if middle else self.spectrum(basis, gram=True)

    def absolute_sums(self) -> Sums | None:
        """Bound the sums of |entries|, in a subclass. That allows a step for each entry.

        Returns:
            Upper bounds on the row sums and on the column sums, or None if they are not known. Each
            is a number, or a NumPy array shaped like the codomain (rows) or the domain (columns).
            Entries may be zero.
        """
        return None

    def explicit(self) -> Stored | None:
        """Return a dense or sparse matrix on flattened arrays, if the map stores one."""
        return None

    def data(self) -> Iterable[Datum]:
        """Return the arrays inside the map."""
        own = attribute_data(self) if self.author is Author.USER else ()
        return [*own, *(datum for part in self.parts for datum in part.data())]

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        """Say whether the result is complex. The default tries it, as declared dtypes mislead."""
        key = "returns_complex", complex_input, adjoint
        if key not in self.memo:
            space = self.probe_space(self.codomain if adjoint else self.domain, complex_input)
            self.memo[key] = is_complex(self.apply(space.random(np.random.default_rng(0)), adjoint))
        return self.memo[key]

    def require_spaces(self) -> None:
        """Refuse a user's subclass that does not say what it maps from and to."""
        if self.author is Author.USER:
            for side in ("domain", "codomain"):
                space = getattr(self, side, None)
                if not isinstance(space, Space) or not isinstance(carried(space), ArraySpace):
                    raise TypeError(
                        f"{type(self).__name__} needs the attribute `{side}`, as an "
                        "`ArraySpace(shape)` or your own `Space`. For tuples, put such maps in a `BlockMap`."
                    )

    def verify(self, space: ArraySpace) -> None:
        """Before the first use on `space`, refuse a user's map whose adjoint is wrong."""
        key = "verified", space.is_complex
        if self.author is not Author.LIBRARY and not {key, "trusted"} & self.memo.keys():
            adjoint_test(self, self.probe_space(space, space.is_complex))
            self.memo[key] = True

    def probe_space(self, space: ArraySpace, complex_valued: bool) -> ArraySpace:
        """Return `space` on the device where the map's data are, or else where it last ran.

        It is in single precision if all the data are, so that no matrix is converted.
        """
        if "data" not in self.memo:
            arrays = [datum.value for datum in self.data() if datum.shape]
            devices = [backend for backend in map(Backend.of, arrays) if not backend.is_host]
            widths = [floating(dtype_of(array), False) for array in arrays]
            self.memo["data"] = devices, max(widths, default=np.dtype(float))
        devices, precision = self.memo["data"]
        used = (L.memo["backend"] for L in self.foreign_parts() if "backend" in L.memo)
        backend = next(itertools.chain(devices, used), space.backend)
        return placed(space, backend, floating(min(precision, backend.widest), complex_valued))

    @property
    def parts(self) -> Iterable[LinearMap]:
        """The maps that this one is built from."""
        return ()

    def foreign_parts(self) -> list[LinearMap]:
        """Return the maps inside this one whose code is not ours."""
        if self.author is not Author.LIBRARY:
            return [self]
        return [found for part in self.parts for found in part.foreign_parts()]

    @property
    def is_self_adjoint(self) -> bool:
        """Whether it is known to equal its adjoint, although `H` may be another object."""
        if self.domain is None or not self.domain.matches(self.codomain):
            return self == self.H
        for basis in ("fourier", "cosine"):
            if (spectrum := self.spectrum(basis, gram=False)) is not None:
                return bool(np.max(abs(np.imag(spectrum))) <= 1e-14 * np.max(abs(spectrum)))
        return self == self.H

    @property
    def symbol(self) -> str:
        """The letter that stands for the map in derived updates."""
        return "L"

    @property
    def key(self) -> Hashable:
        """Maps with equal keys are the same map, and cancel."""
        return id(self)

    @property
    def terms(self) -> Terms:
        """The map as Σ coefficient × chain."""
        return {(self,): 1.0}

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """Facts that were costly to find."""
        return {}

    @property
    def facts(self) -> dict[Hashable, Any]:
        """Those that may outlive this object, if it wraps an operator. They refer to no map."""
        return self.memo

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, LinearMap) and self.key == other.key)

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return type(self).__name__

    def __mul__(self, factor: ArrayLike) -> LinearMap:
        return multiple_of(self.carried(), factor, False)

    def __rmul__(self, factor: ArrayLike) -> LinearMap:
        return multiple_of(self.carried(), factor, True)

    def __truediv__(self, divisor: float | Array) -> LinearMap:
        return made_from((1 / divisor) * self, self, "a divisor", divisor)

    def __neg__(self) -> LinearMap:
        return -1.0 * self

    def __add__(self, other: object) -> LinearMap:
        return sum_of(self.carried(), other, 1.0)

    __radd__ = __add__

    def __sub__(self, other: object) -> LinearMap:
        return sum_of(self.carried(), other, -1.0)

    def __rsub__(self, other: object) -> LinearMap:
        return -self + other

    def __matmul__(self, other: MapLike) -> LinearMap:
        return product_of_maps(self, other)

    def __rmatmul__(self, other: MapLike) -> LinearMap:
        return product_of_maps(other, self)


# Sparse matrices and ODL's operators are taken too.
MapLike: TypeAlias = LinearMap | ForeignOperator | ArrayLike


def placed(space: ArraySpace, backend: Backend, dtype: np.dtype) -> ArraySpace:
    """Return `space`, with its weights, on a device and in a dtype."""
    weights = space.weights
    if shape_of(weights):
        weights = backend.put(weights, floating(dtype, False))
    return attrs.evolve(space, dtype=dtype, backend=backend, weights=weights)


carried_map: Hook[[LinearMap], LinearMap] = Hook()
adjoint_of: Hook[[LinearMap], LinearMap] = Hook()
# The flag says that the factor stands on the left.
multiple_of: Hook[[LinearMap, Array, bool], LinearMap] = Hook()
sum_of: Hook[[LinearMap, object, float], LinearMap] = Hook()  # L + sign·M
product_of_maps: Hook[[MapLike, MapLike], LinearMap] = Hook()
with_declared_norm: Hook[[LinearMap, Bound], LinearMap] = Hook()
estimated_norm: Hook[[LinearMap], Bound] = Hook()
adjoint_test: Hook[[LinearMap, ArraySpace], None] = Hook()
as_scipy: Hook[[LinearMap], object] = Hook()
as_pylops: Hook[[LinearMap], object] = Hook()
