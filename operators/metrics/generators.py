"""The generators that come with the library."""

import math
from collections.abc import Iterable
from typing import ClassVar

import attrs
from numpy.typing import ArrayLike

from operators.foundation.data import brief
from operators.functions.base import Function
from operators.metrics.base import metric
from operators.metrics.generator import Generator
from operators.pieces import Piece
from spaces.arrays.backend import Array, Namespace, like
from spaces.arrays.inputs import as_finite, as_number, as_positive
from spaces.graph.primitives import inner
from spaces.product import Path
from spaces.trust import built_in


def _as_weights(value: object) -> Array:
    return as_positive(value, "weights")


def _x_log_x(xp: Namespace, x: Array) -> Array:
    return x * xp.log(xp.where(x > 0, x, xp.ones_like(x)))


@built_in
@attrs.frozen(eq=False, repr=False)
class Euclidean(Generator):
    """J(x) = ½ Σ weights·|x|². Every prox pairs with it.

    Args:
        weights: One weight, or one for each entry.

    Raises:
        ValueError: A weight is not positive.

    Examples:
        >>> import splitting as sp
        >>> sp.Euclidean([1, 4]).divergence([1, 1], [0, 0])
        2.5
    """

    weights: Array = attrs.field(default=1.0, converter=_as_weights)
    separable: ClassVar[bool] = True

    def potential(self, xp: Namespace, x: Array) -> float:
        return inner(self.mirror(xp, x), x) / 2

    def mirror(self, xp: Namespace, x: Array) -> Array:
        return x * like(self.weights, x)

    def inverse(self, xp: Namespace, m: Array) -> Array:
        return m / like(self.weights, m)

    def prox(self, f: Function, v: ArrayLike, step: ArrayLike = 1.0) -> Array:
        return f.prox(v, as_positive(step, "step") / self.weights)

    def checked(self, x: ArrayLike, name: str, *, closed: bool = False) -> Array:
        return as_finite(x, name.strip("`"))

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return metric(self.weights).pieces(row, column)

    def __repr__(self) -> str:
        return f"Euclidean({brief(self.weights)})"


@built_in
@attrs.frozen(repr=False)
class Entropy(Generator):
    """The Boltzmann–Shannon entropy J(x) = Σ x log x − x on x ≥ 0. Its steps are multiplicative.

    A run carries log x, so an entry that underflows to zero can come back.

    Examples:
        >>> import splitting as sp
        >>> sp.Entropy().prox(sp.Simplex(), [1.0, 3.0]).round(2)
        array([0.25, 0.75])
    """

    bounds: ClassVar[tuple[float, float]] = (0.0, math.inf)
    separable: ClassVar[bool] = True
    reaches_boundary: ClassVar[bool] = True

    def potential(self, xp: Namespace, x: Array) -> float:
        return xp.sum(_x_log_x(xp, x) - x)

    def mirror(self, xp: Namespace, x: Array) -> Array:
        return xp.log(x)

    def inverse(self, xp: Namespace, m: Array) -> Array:
        return xp.exp(m)

    def modulus(self, largest: float) -> float:
        return 1 / largest


@built_in
@attrs.frozen(repr=False)
class BurgEntropy(Generator):
    """Burg's entropy J(x) = −Σ log x on x > 0, which suits Poisson likelihoods.

    Its gradient is negative, so a step that is too long has no solution, and gives NaN.
    """

    bounds: ClassVar[tuple[float, float]] = (0.0, math.inf)
    separable: ClassVar[bool] = True

    def potential(self, xp: Namespace, x: Array) -> float:
        return math.inf if xp.any(x == 0) else -xp.sum(xp.log(x))

    def mirror(self, xp: Namespace, x: Array) -> Array:
        return -1 / x

    def inverse(self, xp: Namespace, m: Array) -> Array:
        return xp.where(m < 0, -1 / m, m * math.nan)

    def modulus(self, largest: float) -> float:
        return 1 / largest**2


@built_in
@attrs.frozen(repr=False)
class FermiDirac(Generator):
    """The Fermi–Dirac entropy J(x) = Σ x log x + (1 − x) log(1 − x) on 0 ≤ x ≤ 1."""

    bounds: ClassVar[tuple[float, float]] = (0.0, 1.0)
    separable: ClassVar[bool] = True
    strong_convexity: ClassVar[float] = 4.0
    reaches_boundary: ClassVar[bool] = True

    def potential(self, xp: Namespace, x: Array) -> float:
        return xp.sum(_x_log_x(xp, x) + _x_log_x(xp, 1 - x))

    def mirror(self, xp: Namespace, x: Array) -> Array:
        return xp.log(x) - xp.log1p(-x)

    def inverse(self, xp: Namespace, m: Array) -> Array:
        return 1 / (1 + xp.exp(-m))


def _as_exponent(value: object) -> float:
    return as_number(value, "p", above=1)


@built_in
@attrs.frozen(repr=False)
class PNorm(Generator):
    """J(x) = ½‖x‖ₚ², which is (p − 1)-strongly convex for p ≤ 2.

    Args:
        p: The exponent. Near 1 it suits sparse solutions.

    Raises:
        ValueError: `p` is not above 1.
    """

    p: float = attrs.field(converter=_as_exponent)

    def potential(self, xp: Namespace, x: Array) -> float:
        return inner(self.mirror(xp, x), x) / 2

    def mirror(self, xp: Namespace, x: Array) -> Array:
        return _duality_map(xp, x, self.p)

    def inverse(self, xp: Namespace, m: Array) -> Array:
        return _duality_map(xp, m, self.p / (self.p - 1))

    def modulus(self, largest: float) -> float:
        return self.p - 1 if self.p <= 2 else 0.0

    def __repr__(self) -> str:
        return f"PNorm({self.p:.6g})"


def _duality_map(xp: Namespace, x: Array, p: float) -> Array:
    """Return the gradient of ½‖x‖ₚ². Powers are taken of x / max|x|, so they cannot overflow."""
    largest = xp.max(xp.abs(x))
    ratio = xp.abs(x) / xp.where(largest > 0, largest, xp.ones_like(largest))
    power = ratio ** (p - 1)
    total = xp.maximum(xp.sum(power * ratio), xp.ones_like(largest))
    return xp.sign(x) * power * (largest * total ** (2 / p - 1))
