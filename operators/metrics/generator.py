"""`Generator`: a convex J whose gradient is a metric."""

import abc
import math
from collections.abc import Iterable
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.bounds import Origin
from operators.foundation.data import Datum, attribute_data, brief
from operators.foundation.formulas import run_formula
from operators.functions.base import Function
from operators.maps.scalings import scaling
from operators.metrics.base import Metric
from operators.metrics.whole import WholeMetric
from operators.pieces import Field, FieldEntry, Piece
from spaces.arrays.backend import Array, Namespace, dtype_of, extremes, is_complex, namespace
from spaces.arrays.inputs import as_finite, as_positive
from spaces.graph.primitives import inner
from spaces.hooks import Hook
from spaces.product import Path
from spaces.trust import built_in, is_built_in


@built_in
class Generator(Metric, Field):
    """A strictly convex J, with the divergence B(u, v) = J(u) − J(v) − ⟨∇J(v), u − v⟩.

    As a metric it is ∇J, so `J / tau` can be a diagonal block of a `BlockMetric`. A Bregman step
    stays in the domain of J, which therefore acts as a constraint.

    To write your own, subclass it with `potential`, `mirror` and `inverse`, and set the attributes
    below. You may also override `prox` and `relative_smoothness`.

    Attributes:
        bounds: The open interval in which entries lie, by default all numbers.
        separable: Whether J is a sum over entries. It then has the proxes of boxes, simplices and
            `L1`.
        strong_convexity: The modulus, which certificates use.
    """

    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    separable: ClassVar[bool] = False
    strong_convexity: ClassVar[float] = 0.0
    # True if B(u, v) is finite for u on the boundary, and tends to zero as v tends to u.
    reaches_boundary: ClassVar[bool] = False

    @abc.abstractmethod
    def potential(self, xp: Namespace, x: Array) -> float:
        """Define J, in a subclass.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: A point of the domain.

        Returns:
            J(x).
        """

    @abc.abstractmethod
    def mirror(self, xp: Namespace, x: Array) -> Array:
        """Define ∇J, in a subclass.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: A point inside the domain, perhaps a symbolic array.

        Returns:
            ∇J(x), the mirror coordinates of x.
        """

    @abc.abstractmethod
    def inverse(self, xp: Namespace, m: Array) -> Array:
        """Define the inverse of `mirror`, in a subclass.

        Args:
            xp: The array namespace, to use in place of `np`.
            m: Mirror coordinates, perhaps a symbolic array.

        Returns:
            The x with ∇J(x) = m.
        """

    def value(self, x: ArrayLike) -> float:
        """Evaluate the generator.

        Args:
            x: A real array, which may lie on the boundary of the domain.

        Returns:
            J(x).

        Raises:
            ValueError: `x` is outside the domain.
        """
        x = self.checked(x, "`x`", closed=True)
        return float(self.potential(namespace(x), x))

    def divergence(self, u: ArrayLike, v: ArrayLike) -> float:
        """Measure how far one point is from another.

        Args:
            u: A real array, which may lie on the boundary of the domain.
            v: One inside the domain.

        Returns:
            B(u, v).

        Raises:
            ValueError: A point is outside the domain, or the shapes differ.
        """
        u, v = self.checked(u, "`u`", closed=True), self.checked(v, "`v`")
        if u.shape != v.shape:
            raise ValueError(f"`u` has shape {u.shape} and `v` has {v.shape}. They must agree.")
        return self.value(u) - self.value(v) - float(inner(self.apply(v), u - v))

    def prox(self, f: Function, v: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """Take a Bregman step on a function.

        A subclass that overrides it is asked in every Bregman step, and may leave the functions
        that it does not know to `super().prox`.

        Args:
            f: The function.
            v: A point inside the domain.
            step: The step.

        Returns:
            The minimiser of step·f(x) + B(x, v).

        Raises:
            TypeError: No such prox is known for `f`.
            ValueError: `v` is not inside the domain, or does not fit the data of `f`.
        """
        v = self.checked(v, "`v`")
        for datum in f.data():
            datum.check_fits(tuple(v.shape), "`v`")
        return prox_under(self, f, v, step)

    def relative_smoothness(self, h: Function) -> float | None:
        """Declare a smooth term that suits J, in a subclass. Certificates take your word for it.

        Args:
            h: The smooth term.

        Returns:
            An L for which L·J − h is convex, or None.
        """
        return None

    def checked(self, x: ArrayLike, name: str, *, closed: bool = False) -> Array:
        """Return `x` as an array, after refusing entries outside the domain."""
        x = as_finite(x, name.strip("`"))
        if is_complex(x):
            raise TypeError(f"{name} is complex, but {self!r} is defined for real arrays.")
        low, high = self.bounds
        for entry in extremes(x):
            if not (low <= entry <= high if closed else low < entry < high):
                raise ValueError(
                    f"{name} has the entry {entry:g}, outside the domain {low:g} < x < {high:g} "
                    f"of {self!r}. Move it inside; a run finds its own start if you give none."
                )
        return x

    @property
    def centre(self) -> float:
        """An entry in the interior of the domain."""
        low, high = self.bounds
        if math.isfinite(low + high):
            return (low + high) / 2
        return min(max(0.0, low + 1), high - 1)

    def inside(self, x: Array) -> Array:
        """Return `x` with entries that rounding has put on the boundary moved just off it."""
        xp, rounding = namespace(x), np.finfo(dtype_of(x))
        for bound, limit, sign in zip(self.bounds, (xp.maximum, xp.minimum), (1, -1), strict=True):
            if math.isfinite(bound):
                gap = max(abs(bound) * float(rounding.eps), float(rounding.tiny))
                x = limit(x, bound + sign * gap)
        return x

    def modulus(self, largest: float) -> float:
        """Return the modulus of strong convexity where no entry exceeds `largest`."""
        return self.strong_convexity

    @property
    def origin(self) -> Origin:
        """How the traits are known."""
        return Origin.PROVED if is_built_in(self) else Origin.DECLARED

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        if row != column:
            raise ValueError(f"{self!r} stands off the diagonal of P. It belongs on it.")
        return [Piece(row, column, FieldEntry(self, ((column, 0),)))]

    def __truediv__(self, step: ArrayLike) -> Metric:
        return Stepped(self, as_positive(step, "step"))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    # What the library calls. A generator is the field ∇J of its block.

    @property
    def symbol(self) -> str:
        return f"∇{type(self).__name__}"

    def data(self) -> Iterable[Datum]:
        return attribute_data(self)

    def apply(self, *blocks: Array) -> Array:
        """Return ∇J of a clean, perhaps symbolic, array."""
        return run_formula(self, "mirror", self.mirror, blocks[0])

    def point(self, m: Array) -> Array:
        """Return the point with the clean, perhaps symbolic, mirror coordinates `m`."""
        return run_formula(self, "inverse", self.inverse, m)


@built_in
@attrs.frozen(eq=False, repr=False)
class Stepped(Metric):
    """A metric divided by a step: a number, or one for each entry."""

    metric: Metric
    step: Array

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        weight = scaling(1 / self.step, "step")
        ((chain, c),) = weight.terms.items()
        for piece in self.metric.pieces(row, column):
            entry = piece.entry
            if isinstance(entry, FieldEntry):
                yield piece._replace(entry=attrs.evolve(c * entry, chain=chain + entry.chain))
            elif isinstance(entry, WholeMetric) and chain:
                raise TypeError(f"{self.metric!r} takes one step, and not one for each entry.")
            else:
                yield piece._replace(entry=weight @ entry if chain else c * entry)

    def __repr__(self) -> str:
        return f"{self.metric!r} / {brief(self.step)}"


prox_under: Hook[[Generator, Function, Array, Array], Array] = Hook()
