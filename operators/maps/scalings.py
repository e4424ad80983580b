"""Maps that scale each entry: the identity and diagonals."""

import math
import sys
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.bounds import Bound
from operators.foundation.changes import derived_from, own_seals
from operators.foundation.data import Datum, Role, brief
from operators.maps.base import Chain, Combination, LinearMap, Sums, Terms
from operators.maps.base.combination import spread
from operators.maps.expansion import Expansion, expanded_shape, normalised
from spaces import ArraySpace, Space
from spaces.array import carried
from spaces.arrays.backend import (
    Array,
    Backend,
    Resident,
    dtype_of,
    extremes,
    is_complex,
    largest_magnitude,
    namespace,
    operand,
    shape_of,
    to_host,
)
from spaces.arrays.inputs import as_data, as_number, as_shape, broadcasts_to, is_number
from spaces.arrays.opaque import NeedsArrays
from spaces.arrays.seal import seal
from spaces.caching import cached_property
from spaces.distributed.scattered import Scattered, layout_of
from spaces.graph.nodes import Node
from spaces.graph.routine import Author
from spaces.space import SpaceLike
from spaces.trust import built_in


def as_space(value: object, name: str = "shape") -> Any:
    """Return a space as it is, the Euclidean space of a shape, or None."""
    if isinstance(value, Space):
        return carried(value)
    return None if value is None else ArraySpace(as_shape(value, name))


def require_entrywise(space: Space | None, what: str) -> None:
    """Refuse per-entry factors in a space where they are not self-adjoint."""
    if not isinstance(space, ArraySpace) or space.is_entrywise:
        return
    if space.opaque is not None:
        raise NeedsArrays(what, space.opaque)
    raise ValueError(
        f"{what} scales each entry of {space!r}, and is not self-adjoint there. As a step, use a "
        "number. As a map, write `linear(Diagonal(d), domain=X, codomain=X)`."
    )


@built_in
@attrs.frozen(eq=False, repr=False)
class Identity(LinearMap):
    """The map x ↦ x.

    Args:
        shape: The shape or space of x. Without it, the map takes any array.
    """

    domain: ArraySpace | None = attrs.field(default=None, converter=as_space, alias="shape")
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    @property
    def codomain(self) -> ArraySpace | None:
        return self.domain

    def forward(self, x: Array) -> Array:
        return x

    def backward(self, y: Array) -> Array:
        return y

    @property
    def H(self) -> LinearMap:
        return self

    def known_norm(self) -> Bound:
        return Bound(1.0)

    def gram_scale(self, adjoint: bool) -> float:
        return 1.0

    def spectrum(self, basis: str, gram: bool) -> float:
        return 1.0

    def absolute_sums(self) -> Sums:
        return 1.0, 1.0

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return complex_input

    @property
    def terms(self) -> Terms:
        return {(): 1.0}

    @property
    def key(self) -> Hashable:
        return frozenset(self.terms.items())

    def __repr__(self) -> str:
        return "I"


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class Diagonal(LinearMap):
    """The map x ↦ d·x, entry by entry.

    If `d` is larger than `shape`, the result holds several weighted copies of x, as when coil
    sensitivities meet an image. The map is then a `LinearMap` but no `Diagonal`. Its norm is
    still exact, and `L.H @ L` is diagonal.

    Args:
        d: The factors, real or complex.
        shape: The shape of x; by default that of `d`. The two broadcast as in NumPy.

    Raises:
        ValueError: If `d` is not finite, or does not fit `shape`.

    Examples:
        >>> import splitting as sp
        >>> sp.Diagonal([1, 0, 2])([3, 4, 5])
        array([ 3.,  0., 10.])
        >>> sp.Diagonal([[1, 0], [0, 2]], shape=2)([3, 4])
        array([[3., 0.],
               [0., 8.]])
    """

    entries: Array
    domain: ArraySpace | None
    traceable: ClassVar[bool] = True
    entrywise: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # All code that meets a `Diagonal` relies on its being square.
        expansion = _expansion(*args, **kwargs) if cls is Diagonal else None
        return super().__new__(cls) if expansion is None else expansion

    def __init__(self, d: ArrayLike, shape: SpaceLike | None = None) -> None:
        entries = as_data(d, "d")
        domain = as_space(shape_of(entries) if shape is None else shape)
        require_entrywise(domain, "`Diagonal`")
        if not broadcasts_to(shape_of(entries), domain.shape):
            raise ValueError(
                f"`d` has shape {shape_of(entries)}, which does not broadcast to {domain.shape}."
            )
        domain = attrs.evolve(domain, layout=domain.layout or layout_of(entries))
        self.__attrs_init__(entries, domain if domain.shape else None)
        seal(self, f"the entries of {self!r}", d, entries)

    @staticmethod
    def open(entries: Array, domain: ArraySpace | None = None) -> "Diagonal":
        """Return the scaling by clean `entries` of any array that they broadcast to."""
        diagonal = object.__new__(Diagonal)
        diagonal.__attrs_init__(entries, domain)
        return diagonal

    @staticmethod
    def given(value: object, entries: Array) -> "Diagonal":
        """Return `open(entries)` for entries that were made from a user's `value`."""
        diagonal = Diagonal.open(entries)
        seal(diagonal, f"the entries of {diagonal!r}", value, entries)
        return diagonal

    @property
    def codomain(self) -> ArraySpace | None:
        return self.domain

    def forward(self, x: Array) -> Array:
        if "entries" not in self.memo:
            self.memo["entries"] = Resident(self.entries)
        return x * (self.entries if isinstance(x, Node) else self.memo["entries"].like(x))

    def backward(self, y: Array) -> Array:
        return self.H.forward(y)

    @property
    def H(self) -> LinearMap:
        if not is_complex(self.entries):
            return self
        if "adjoint" not in self.memo:
            d = self.entries  # A Python number must stay one, or it would promote float32.
            conjugate = d.conjugate() if isinstance(d, complex) else namespace(d).conj(d)
            adjoint = self.memo["adjoint"] = Diagonal.open(conjugate, self.domain)
            derived_from(adjoint, own_seals(self)).memo["adjoint"] = self
        return self.memo["adjoint"]

    @property
    def reciprocal(self) -> "Diagonal":
        """The inverse map."""
        if "reciprocal" not in self.memo:
            inverse = self.memo["reciprocal"] = self._inverted()
            inverse.memo["reciprocal"] = self
        return self.memo["reciprocal"]

    def _inverted(self) -> "Diagonal":
        return Diagonal.open(1 / self.entries, self.domain)

    @property
    def range(self) -> tuple[float, float]:
        """The smallest and largest real part of an entry."""
        if "range" not in self.memo:
            entries = self.entries
            self.memo["range"] = extremes(
                namespace(entries).real(entries) if is_complex(entries) else entries
            )
        return self.memo["range"]

    def known_norm(self) -> Bound:
        return Bound(largest_magnitude(self.entries))

    def lower_bound(self) -> float:
        return extremes(abs(self.entries))[0]

    def absolute_sums(self) -> Sums:
        magnitudes = spread(np.abs(to_host(self.entries)), self.domain)
        return magnitudes, magnitudes

    def data(self) -> Iterable[Datum]:
        return [Datum("the array of per-entry factors", self.entries, Role.BROADCAST)]

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return complex_input or is_complex(self.entries)

    @property
    def symbol(self) -> str:
        return "D"

    @cached_property
    def _fingerprint(self) -> int:
        """A coarse digest, so that long sums do not compare every pair of diagonals.

        Rounding very seldom changes it, and then two terms merely fail to cancel.
        """
        sample = self.entries
        if isinstance(sample, Scattered):  # A hash must not communicate.
            return 0
        if shape_of(sample):
            sample = namespace(sample).reshape(sample, (-1,))
            sample = sample[:: 1 + sample.shape[0] // 4096]
        magnitudes = np.abs(to_host(sample)).astype(float).ravel()
        total = np.sum(magnitudes * np.sin(1.0 + np.arange(magnitudes.size)) ** 2)
        return round(1000 * math.log(total)) if 0 < total < math.inf else 0

    def __hash__(self) -> int:
        return hash((shape_of(self.entries), self._fingerprint))

    def __eq__(self, other: object) -> bool:
        """Compare entries within rounding, so that diag(τ) cancels diag(1/(1/τ))."""
        if not isinstance(other, Diagonal) or isinstance(other, Variable):
            return False
        a, b = self.entries, other.entries
        if a is b:
            return True
        if self._fingerprint != other._fingerprint:
            return False
        if shape_of(a) != shape_of(b) or Backend.of(a) != Backend.of(b):
            return False
        if ("equals", id(b)) not in self.memo:
            slack = 4 * max(float(np.finfo(dtype_of(entries)).eps) for entries in (a, b))
            # Holding `b` keeps its id from being reused.
            self.memo["equals", id(b)] = b, extremes(abs(a - b) - slack * abs(a))[1] <= 0
        return self.memo["equals", id(b)][1]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({brief(self.entries)})"


def _expansion(
    d: object = None, shape: SpaceLike | None = None, *_: object, **__: object
) -> LinearMap | None:
    """Return `Diagonal(d, shape)` if it enlarges its argument. Else `__init__` checks the call."""
    if d is None or shape is None:
        return None
    entries, domain = as_data(d, "d"), as_space(shape)
    require_entrywise(domain, "`Diagonal`")
    if (larger := expanded_shape(shape_of(entries), domain.shape)) is None:
        return None
    if domain.layout or layout_of(entries):
        raise ValueError("Under MPI, `d` cannot be larger than `shape`. Use `stack` of diagonals.")
    if not domain.is_euclidean:
        raise ValueError(
            f"`d` is larger than the arrays of {domain!r}. Give the weights afterwards: "
            "`linear(Diagonal(d, X.shape), domain=X)`."
        )
    units, norms = normalised(entries, domain.shape)
    codomain = attrs.evolve(domain, shape=larger)
    chain = Expansion(Diagonal.open(units), domain, codomain), Diagonal.open(norms, domain)
    seal(chain[0], f"the entries of Diagonal({brief(entries)})", d, units)
    derived_from(chain[1], own_seals(chain[0]))
    return Combination({chain: 1.0}, domain, codomain)


@built_in
class Mask(Diagonal):
    """The map that keeps some entries of x, and sets the others to 0.

    Args:
        keep: True, or 1, for each entry that stays.
        shape: The shape of x, to which `keep` must broadcast; by default that of `keep`.

    Raises:
        ValueError: If `keep` holds other values than 0 and 1, or does not fit `shape`.

    Examples:
        >>> import splitting as sp
        >>> sp.Mask([True, False, True])([3, 4, 5])
        array([3., 0., 5.])
    """

    def __init__(self, keep: ArrayLike, shape: SpaceLike | None = None) -> None:
        entries = as_data(keep, "keep", real=True)
        if largest_magnitude(entries * (1 - entries)) > 0:
            raise ValueError(
                "`keep` must hold booleans, or zeros and ones, and not indices or weights. "
                "For weights, use `Diagonal`."
            )
        super().__init__(entries, shape)
        if entries is not keep:
            seal(self, "`keep` of Mask", keep, entries)

    @property
    def symbol(self) -> str:
        return "M"


@built_in
class Variable(Diagonal):
    """Positive factors that are a symbolic array, so that a run can change them.

    `version` is a parameter that rises whenever they have changed.
    """

    @staticmethod
    def of(entries: Node, version: Node) -> "Variable":
        variable = object.__new__(Variable)
        variable.__attrs_init__(entries, None)
        variable.memo["version"] = version
        return variable

    @property
    def version(self) -> Node:
        return self.memo["version"]

    def _inverted(self) -> Diagonal:
        return Variable.of(1 / self.entries, self.version)

    @property
    def range(self) -> tuple[float, float]:
        return sys.float_info.min, sys.float_info.max

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return other is self


def scaling(value: object, name: str) -> LinearMap:
    """Return the map that scales any fitting array by a number or by an array's entries."""
    if is_number(value):
        c = as_number(value, name)
        return Combination({(): c} if c else {}, None, None)
    return Diagonal.given(value, as_data(value, name))


def is_scaling(chain: Chain) -> bool:
    """Say whether a chain only multiplies each entry by a real number."""
    return all(isinstance(atom, Diagonal) and not is_complex(atom.entries) for atom in chain)


def scaling_entries(terms: dict[Chain, Any], x: Array = None) -> Array:
    """Return the number or array by which a sum of scalings multiplies; symbolic if `x` is."""
    result: Array = 0.0
    for chain, product in terms.items():
        for atom in chain:
            entries = atom.entries  # type: ignore[attr-defined]
            product = product * (entries if x is None else operand(entries, x))
        result = result + product
    return result


def reciprocal_terms(terms: Terms) -> Terms | None:
    """Return the inverse of one positive scaling, or None for anything else."""
    if len(terms) != 1 or not all(map(is_scaling, terms)) or scaling_range(terms)[0] <= 0:
        return None
    ((chain, c),) = terms.items()
    return {tuple(atom.reciprocal for atom in chain if isinstance(atom, Diagonal)): 1 / c}


def scaling_range(terms: Terms) -> tuple[float, float]:
    """Return the smallest and largest factor of a sum of scalings."""
    if len(terms) == 1:
        ((chain, c),) = terms.items()
        if len(chain) == 1 and isinstance(chain[0], Diagonal):
            low, high = sorted(c * end for end in chain[0].range)
            return low, high
    return extremes(scaling_entries(terms))
