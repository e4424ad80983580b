"""What one block adds to an audit: its value, its error in value, and its rows."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from operators import Function, LinearMap
from operators.functions.calculus.composed import Composed
from operators.functions.totals import (
    conjugate_value,
    cost_terms,
    costs,
    is_nonnegative,
    level,
    wide_sum,
)
from operators.functions.units import is_mask, tabulated_fits
from operators.inclusion.facts.potentials import Potential
from operators.maps.solves.entries import is_tabulated
from spaces import ArraySpace
from spaces.arrays.backend import Array, namespace
from spaces.caching import cached_property
from spaces.graph.nodes import Node

# What is this small beside the numbers that it is made from counts as zero.
_NEGLIGIBLE = 1e-9
_ROUNDINGS = 16
# Short steps come to rest many roundings from an exact fit, up to this share of the entries.
_STALL = 1e-12
# Terms that cancel far below a constraint's bounds, as under an offset, count by this share.
_OFFSET = 1e-4
# The pixels of an image share one unit, so each counts as at least this share of their mean.
PIXEL = 0.1
# A gap that takes an image's pixels to be wrong by this many times their size says nothing.
_FAR = 10.0


class Measured(NamedTuple):
    """What the latest check found for a block: ‖r‖, r weighed against z, and the row's scale.

    That is the norm of its terms or, where these have vanished, of those that left it their rounding.
    """

    residual: float
    weighed: float
    scale: float
    shrunk: float  # If x has all but vanished, by what factor; else 1.


class Typical(NamedTuple):
    """The usual size of an entry of a block, and of a term in its row."""

    entry: Array
    term: Array


Readings = dict[str, Array]


class Share(NamedTuple):
    """One block's part in the value, its `size` before cancelling, its error and its exact gap."""

    value: float
    size: float
    error: float
    gap: float
    is_zero: bool  # The value is no more than a negligible change of the entries would make it.
    is_void: bool  # The gap is finite, but says nothing.
    imbalance: float = 0.0
    violation: float = 0.0


@attrs.frozen(eq=False)
class Block:
    """A block z with its term F of the objective, which acts on z or, for a dual block, on s."""

    potential: Potential
    space: ArraySpace
    is_dual: bool

    @cached_property
    def term(self) -> Function | None:
        return self.potential.conjugate if self.is_dual else self.potential.function

    @cached_property
    def atoms(self) -> list[LinearMap]:
        return [atom for chain, _ in self.potential.rest for atom in chain]

    @cached_property
    def is_image(self) -> bool:
        """Whether a stencil, transform or large operator mixes its entries."""
        return not all(atom.entrywise or is_tabulated(atom) for atom in self.atoms)

    @cached_property
    def fits(self) -> list[Composed]:
        """The smooth costs in a primal block's term that act through a matrix.

        A mask gives the pixels of an image no units of their own, and does not count.
        """
        fits = [] if self.is_dual or self.term is None else tabulated_fits(self.term)
        return [fit for fit in fits if not (self.is_image and is_mask(fit.inner, PIXEL))]

    def read(
        self, z: Array, s: Array, terms: Array, reach: Callable[[], Array], typical: Typical
    ) -> Readings:
        """`terms` are those of s before they cancel; `reach` gives them for typical entries."""
        F = self.term
        point, slope = (s, z) if self.is_dual else (z, s)
        found = {"terms": self.space.pairing(abs(z), terms)}
        found["reach"] = wide_sum(terms if self.is_dual else abs(z))
        if F is not None and self.is_dual and not F.full_domain and F.has_prox:
            # So short a step moves a point into the domain, and hardly any further.
            natural = ratio(typical.term, typical.entry)
            step = (
                namespace(natural).where(natural > 0, natural, 1.0) * rounding_in(self.space) ** 2
            )
            step = step if isinstance(s, Node) else float(step)
            point = F.resolve(s, step)
            found["constraint"] = self._violation(s, point, terms, reach())
            found["missed"] = self.space.pairing(abs(z), abs(point - s))
            found["outside"] = wide_sum(abs(point - s))
        if self.is_image and not self.is_dual:
            found["contrast"] = wide_sum(abs(abs(z) - typical.entry))
        found["pairing"] = self.space.pairing(point, slope)
        if F is not None:
            totals = costs(F, point)
            found["value"] = sum((total.value for total in totals), 0.0)
            found["size"] = sum((total.size for total in totals), 0.0)
        if F is not None and F.convex:
            found["conjugate"] = conjugate_value(F, self.space.lowered(slope))
        return found

    def _violation(self, s: Array, point: Array, terms: Array, reach: Array) -> Array:
        """Return the largest distance of an entry from its set, beside that row's own terms."""
        xp, sizes, miss = namespace(s), abs(point), abs(point - s)
        bound = xp.max(sizes)
        capped = xp.minimum(terms, xp.maximum(bound, _OFFSET * terms))
        own = xp.maximum(sizes, xp.where(bound > 0, capped, terms))
        # Where the bound is zero the terms may vanish too, and leave nothing to compare with.
        reach = xp.zeros_like(miss) + reach
        noise = negligible(self.space) * xp.where(reach > 0, reach, mean(reach))
        met = (miss <= rounding_in(self.space) * terms) | ((miss <= noise) & (sizes <= noise))
        miss = xp.where(met, 0.0, miss)
        if self.term is not None and self.term.separable:
            return xp.max(ratio(miss, own))
        # It is one constraint, whose row points along the miss.
        return ratio(self.space.pairing(miss, miss), self.space.pairing(miss, own))

    def imbalance(self, r: Array, s: Array, terms: Array, spread: Array, typical: Typical) -> Array:
        """Return the largest entry of r beside its own terms; `spread` sums the entries of its row."""
        xp = namespace(r)
        spread = xp.zeros_like(abs(r)) + spread
        share = xp.where(spread > 0, ratio(spread, mean(spread)), 1.0)
        noise = share * (negligible(self.space) * typical.term)
        return xp.max(xp.where(abs(r) <= noise, 0.0, ratio(abs(r), terms + abs(r + s))))

    def share(self, read: Mapping[str, float], measured: Measured) -> Share:
        value, size, conjugate = (read.get(n, math.nan) for n in ("value", "size", "conjugate"))
        conjugate += 0.0 if self.term is None else level(self.term)
        gap = abs(value + conjugate - read["pairing"])
        gap = gap if math.isfinite(gap) else math.inf
        if not math.isfinite(value):  # The Lagrangian's value, which is the same at a solution.
            value = read["pairing"] - conjugate
            size = abs(value)
        if self.is_dual:
            return self._dual_share(value, size, gap, read, measured)
        # Multipliers that have run away do not make the value any less certain.
        terms = min(read["terms"] + measured.weighed, self._steepest * read["reach"] or math.inf)
        is_zero = size <= self._noise(terms, read["reach"], measured.shrunk)
        is_void = self.is_image and _FAR * measured.weighed < gap < math.inf
        # An image's background is the first thing that a run gets right.
        contrast = read.get("contrast", math.inf) / (read["reach"] or 1.0)
        error = min(gap, measured.weighed * min(max(contrast, PIXEL), 1.0))
        return Share(value, size, error, gap, is_zero, is_void, read.get("entry", 0.0))

    def _dual_share(
        self, value: float, size: float, gap: float, read: Mapping[str, float], measured: Measured
    ) -> Share:
        F, rounding = self.term, rounding_in(self.space)
        error, is_void = gap if gap < math.inf else measured.weighed, False
        smoothness = None if F is None else F.smoothness_bound
        if F is not None and smoothness is not None and self.space.weights is None:
            bound = smoothness.value * measured.residual**2 / 2
            error, is_void = min(gap, bound), self._gap_is_void(gap, bound)
        if self._takes_both_signs:
            size = max(size, read["terms"])
        if read.get("outside", 0.0) > 100 * rounding * read["reach"]:
            gap = math.inf
        is_zero = size <= self._noise(read["terms"], read["reach"], measured.shrunk)
        is_met = measured.shrunk > 1 and read.get("outside", 0.0) <= 2 * read["reach"]
        violation = 0.0 if is_met else read.get("constraint", 0.0)
        error += read.get("missed", 0.0)
        return Share(value, size, error, gap, is_zero, is_void, violation=violation)

    def _gap_is_void(self, gap: float, estimate: float) -> bool:
        """Say whether a gap far above its estimate may be all the rounding of a linear solve."""
        F = self.term
        takes_solve = F is not None and not F.separable and F.hessian() is not None
        return takes_solve and _FAR * estimate < gap < math.inf

    def _noise(self, terms: float, reach: float, shrunk: float) -> float:
        """Return the value that counts as zero, where the entries that F takes sum to `reach`.

        A negligible change of each entry changes the value by that share of `terms`. Rounding
        changes it even where the slope is zero: at a kink, or by the curvature. An x that has
        `shrunk` to nothing counts at its earlier size.
        """
        terms, reach = terms * shrunk, reach * shrunk
        noise = negligible(self.space) * terms
        rounding = rounding_in(self.space) * reach / math.sqrt(self.space.size)
        if self.term is not None:
            for f in cost_terms(self.term):
                if (smoothness := f.smoothness_bound) is None:
                    noise += rounding * (f.sizes(self.space.shape).value or self._slope(f, reach))
                else:
                    stall = max(_STALL * reach / math.sqrt(self.space.size), 2 * rounding)
                    noise += smoothness.value * stall**2 / 2
        return noise

    def _slope(self, F: Function, reach: float) -> float:
        """Estimate the norm of a subgradient from the rise of F along a constant of typical size."""
        if not reach:
            return 0.0
        far = (self.space.zeros() + sign * reach / self.space.size for sign in (0, 1, -1))
        base, *others = (sum(float(total.value) for total in costs(F, x)) for x in far)
        rises = [abs(value - base) for value in others if math.isfinite(value - base)]
        return min(rises, default=0.0) * math.sqrt(self.space.size) / reach

    @cached_property
    def _steepest(self) -> float:
        """The norm of a subgradient of the costs that the data suggest, or 0 if one is silent."""
        terms = [] if self.term is None else cost_terms(self.term)
        slopes = [f.sizes(self.space.shape).value for f in terms]
        return sum(slopes) if all(slopes) else 0.0

    @cached_property
    def is_nonnegative(self) -> bool:
        """Whether each cost in the term is known to be at least 0."""
        return self.term is not None and all(
            is_nonnegative(f, self.space) for f in cost_terms(self.term)
        )

    @cached_property
    def _takes_both_signs(self) -> bool:
        """Whether the term is the support function of a set without 0, as a game's payoff is."""
        own = self.potential.function
        if own is None or not (own.is_indicator or (self.term and self.term.hessian() == {})):
            return False
        return not math.isfinite(own.value(self.space.backend.xp, self.space.zeros()))


def mean(x: Array) -> Array:
    return namespace(x).sum(x) / math.prod(x.shape)


def ratio(a: Array, b: Array) -> Array:
    """Return a/b, and 0 where b is 0."""
    if isinstance(b, float):
        return a / b if b > 0 else 0.0
    xp = namespace(b)
    return xp.where(b > 0, a / xp.where(b > 0, b, 1.0), 0.0)


def rounding_in(space: ArraySpace) -> float:
    return _ROUNDINGS * float(np.finfo(space.dtype).eps)


def negligible(space: ArraySpace) -> float:
    return max(_NEGLIGIBLE, rounding_in(space))
