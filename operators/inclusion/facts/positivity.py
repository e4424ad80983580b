"""Is a symmetric block matrix of maps positive? By block norms first, and numerically if not."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from operators.foundation.bounds import Bound, Origin
from operators.foundation.effort import is_provisional, sharpened
from operators.inclusion.inference import UnknownShape, infer_spaces
from operators.inclusion.table import Inclusion, adjoint_terms
from operators.maps.base import (
    Adjoint,
    Combination,
    Terms,
    accumulate,
    join,
    terms_spectrum,
    triangle_bound,
)
from operators.maps.called_metric import MetricBlock
from operators.maps.lanczos import largest_eigenvalue
from operators.maps.nonnegative import NonnegativeMap, in_either_direction
from operators.maps.scalings import (
    Diagonal,
    is_scaling,
    reciprocal_terms,
    scaling_entries,
    scaling_range,
)
from operators.maps.solves.eigenvalues import is_gram, lowest_eigenvalue
from spaces import ArraySpace, ProductSpace
from spaces.arrays.backend import HOST, floating, largest_magnitude, like, to_host
from spaces.caching import cached_property
from spaces.trust import built_in

Blocks: TypeAlias = dict[tuple[int, int], Terms]

# Two sides of an inequality this close count as equal: norms and steps carry rounding.
EQUALITY = 1e-12
_LARGEST_DENSE = 400
# Above this many entries, sharpening a number that fails anyway is not worth the wait.
_LARGEST_SHARPENED = 50_000


@built_in
@attrs.frozen(eq=False)
class Split:
    """A block matrix as D + R, where D is diagonal and only scales entries.

    With D > 0, a symmetric D + R is positive semidefinite if `ratio` ≤ 1, and definite if < 1.
    """

    inclusion: Inclusion
    diagonal: list[Terms]
    rest: Blocks

    @staticmethod
    def of(inclusion: Inclusion, blocks: Blocks) -> "Split":
        diagonal: list[Terms] = [{} for _ in inclusion.paths]
        rest: Blocks = {}
        for (i, j), terms in blocks.items():
            for chain, c in terms.items():
                scales = i == j and is_scaling(chain)
                (diagonal[i] if scales else rest.setdefault((i, j), {}))[chain] = c
        return Split(inclusion, diagonal, rest)

    def from_below(self) -> "tuple[Split, Origin] | None":
        """Return a smaller matrix, with numbers for the maps whose least eigenvalue is known.

        The matrix must be symmetric. It is None if there are no such maps.
        """
        diagonal, origin = [dict(terms) for terms in self.diagonal], Origin.PROVED
        rest: Blocks = {}
        for (i, j), terms in self.rest.items():
            others = {}
            for chain, c in terms.items():
                atom = chain[0] if len(chain) == 1 else None
                if isinstance(atom, MetricBlock) and atom.metric.spectrum and c > 0:
                    accumulate(diagonal[i], (), c * atom.metric.spectrum[0] if i == j else 0.0)
                    origin = Origin.DECLARED
                else:
                    others[chain] = c
            if others and i == j and (lowest := lowest_eigenvalue(others)[0] or 0.0) > 0:
                accumulate(diagonal[i], (), lowest)
            elif others:
                rest[i, j] = others
        return None if rest == self.rest else (Split(self.inclusion, diagonal, rest), origin)

    def shifted(self, amounts: Sequence[float]) -> "Split":
        """Return the matrix with amounts[i]·I subtracted from each diagonal block."""
        diagonal = [dict(terms) for terms in self.diagonal]
        for terms, amount in zip(diagonal, amounts, strict=True):
            accumulate(terms, (), -amount)
        return attrs.evolve(self, diagonal=diagonal)

    @cached_property
    def lowest(self) -> list[float]:
        """The smallest entry of each block of D."""
        return [scaling_range(terms)[0] for terms in self.diagonal]

    @property
    def harmful(self) -> Blocks:
        """R without the terms on its diagonal that are positive by their form."""
        kept = {
            (i, j): {ch: c for ch, c in terms.items() if i != j or c < 0 or not is_gram(ch)}
            for (i, j), terms in self.rest.items()
        }
        return {place: terms for place, terms in kept.items() if terms}

    @property
    def is_two_sided(self) -> bool:
        """Whether R only couples one group of blocks with another, as L couples x and y."""
        side: dict[int, bool] = {}
        pending = set(self.rest)
        while pending:
            i, j = next((place for place in pending if place[0] in side), None) or min(pending)
            pending.remove((i, j))
            if side.setdefault(i, True) == side.setdefault(j, not side[i]):
                return False
        return True

    def quick_ratio(self) -> Bound:
        """Return a bound on −λ_min(D^-½ R D^-½) from the norms of the blocks."""
        lowest = self.lowest
        if min(lowest) < 0:
            return Bound(math.inf)
        return scaled_norm({p: self._norm(p, t) for p, t in self.harmful.items()}, lowest)

    def _norm(self, place: tuple[int, int], terms: Terms) -> Bound:
        """Return a block's norm, less what steps per entry gain over the longest ones."""
        if (whole := self._measured.get(place)) is not None:
            return whole.norm_bound() * (abs(*terms.values()) / abs(*whole.summands.values()))
        if (found := self.evened.get(place)) is None:
            return triangle_bound(terms)
        L, rows, columns = found
        sigma, tau = (self.lowest[k] * self.steps(k) for k in (rows, columns))
        return L.scaled_norm(sigma, tau) * abs(*terms.values())

    def steps(self, k: int) -> np.ndarray:
        """Return the steps of a block on the host."""
        return 1 / np.asarray(to_host(scaling_entries(self.diagonal[k])), float)

    @cached_property
    def evened(self) -> dict[tuple[int, int], tuple[NonnegativeMap, int, int]]:
        """The costly blocks whose steps follow their row sums, with their rows and columns."""
        result = {}
        for (i, j), terms in self.rest.items():
            has_entries = any(self.diagonal[k].keys() - {()} for k in (i, j))
            if i != j and len(terms) == 1 and has_entries and min(self.lowest) > 0:
                L, is_adjoint = in_either_direction(*terms) or (None, False)
                rows, columns = (j, i) if is_adjoint else (i, j)
                if L is not None and L.suits(self.steps(rows)):
                    result[i, j] = L, rows, columns
        return result

    @cached_property
    def _measured(self) -> dict[tuple[int, int], Combination]:
        """The costly products that were estimated as a whole, as a method does to choose steps."""
        single = {p: t for p, t in self.rest.items() if len(t) == 1 and p not in self.evened}
        found = {place: Combination.measured(*terms) for place, terms in single.items()}
        return {place: whole for place, whole in found.items() if whole is not None}

    def ratio(self, goal: float = 1.0) -> Bound:
        """Return `quick_ratio`, or a sharper numerical bound where that misses `goal`.

        On a large problem the search ends once it is sure to miss a positive `goal` too.
        """

        def is_met(bound: Bound) -> bool:
            return bound.value < goal * (1 - EQUALITY)

        quick = sharpened(self.quick_ratio, is_met)
        if is_met(quick) or self._norms_are_sharp or math.isinf(quick.value) or is_provisional():
            return quick
        try:
            return min(quick, self._remembered_ratio(goal), key=float)
        except UnknownShape:
            return quick

    @property
    def _norms_are_sharp(self) -> bool:
        """Whether R is one map and its adjoint, between blocks with scalar steps."""
        chains = [chain for terms in self.rest.values() for chain in terms]
        involved = {k for place in self.rest for k in place}
        scalar = all(self.diagonal[k].keys() <= {()} for k in involved)
        pair = len(chains) == 2 and len(involved) == 2 and all(i != j for i, j in self.rest)
        gram = len(chains) == 1 and len(chains[0]) == 2
        return scalar and (gram or (pair and len(chains[0]) <= 1))

    def _remembered_ratio(self, goal: float) -> Bound:
        """One map between two blocks is measured once for all multiples of their steps."""
        i, j = next(iter(self.rest))
        parts = self.rest[i, j], self.diagonal[i], self.diagonal[j]
        is_pair = self.rest.keys() == {(i, j), (j, i)} and i != j and {*map(len, parts)} == {1}
        steps = [atom for terms in parts[1:] for chain in terms for atom in chain]
        if not is_pair or {*map(type, steps)} != {Diagonal} or min(self.lowest) <= 0:
            return self._numerical_ratio(goal)
        chains, (c, first, second) = zip(
            *(next(iter(terms.items())) for terms in parts), strict=True
        )
        memo, factor = steps[0].memo, abs(c) / math.sqrt(first * second)
        # Equal maps may wrap an operator that has changed in between, so only the same ones count.
        key = "ratio", *(tuple(map(id, chain)) for chain in chains)
        if key not in memo or math.isinf(memo[key][0].value):  # ∞ only missed a goal.
            memo[key] = self._numerical_ratio(goal) * (1 / factor), chains
        return memo[key][0] * factor

    def _numerical_ratio(self, goal: float) -> Bound:
        involved = sorted({k for place in self.rest for k in place})
        if min(self.lowest[k] for k in involved) <= 0:
            return Bound(math.inf)
        if all(
            terms.keys() == {()}
            for terms in [*self.rest.values(), *(self.diagonal[k] for k in involved)]
        ):
            matrix = np.zeros((len(self.diagonal),) * 2)  # Its spectrum is that on any space.
            for (i, j), terms in self.rest.items():
                matrix[i, j] = terms[()] / math.sqrt(self.lowest[i] * self.lowest[j])
            return Bound(max(-np.linalg.eigvals(matrix).real.min(), 0.0))
        spaces = infer_spaces(self.inclusion, None, [None] * len(self.diagonal))
        maps = {place: Combination(terms, None, None) for place, terms in self.rest.items()}
        is_complex = any(M.returns_complex(False, False) for M in maps.values()) or any(
            spaces[k].is_complex for k in involved
        )
        dtype = floating(spaces[0].backend.widest, is_complex)
        factors = [attrs.evolve(spaces[k], dtype=dtype) for k in involved]
        scales = {k: (1.0 * scaling_entries(self.diagonal[k])) ** -0.5 for k in involved}

        def apply(z: tuple[object, ...]) -> tuple[Any, ...]:
            scaled = {k: part * like(scales[k], part) for k, part in zip(involved, z, strict=True)}
            image = {k: 0.0 * part for k, part in scaled.items()}
            for (i, j), M in maps.items():
                image[i] = image[i] - M.forward(scaled[j])
            return tuple(part * like(scales[k], part) for k, part in image.items())

        space = ProductSpace(*factors)
        is_local = factors[0].backend == HOST and factors[0].layout is None
        is_local = is_local and all(factor.opaque is None for factor in factors)
        if space.size * (1 + is_complex) <= _LARGEST_DENSE and is_local:
            eigenvalues = np.linalg.eigvals(dense_matrix(apply, factors))
            return Bound(max(eigenvalues.real.max(), 0.0))
        hurried = goal > 0 and space.size > _LARGEST_SHARPENED
        limit = (goal * (1 + EQUALITY)) ** 2 if hurried else math.inf
        square = largest_eigenvalue(lambda z: apply(apply(z)), space, limit)
        return Bound(square**0.5, Origin.ESTIMATED)

    def schur_margin(self) -> float:
        """Eliminate the blocks that only scale, and return a lower bound on what is left.

        The matrix is semidefinite if that is ≥ 0, as in ADMM, and definite if it is > 0. Where the
        norms of the blocks decide, or nothing is known, it is −∞.
        """
        has_maps = any(i == j for i, j in self.rest)
        if min(self.lowest) > 0 and not (has_maps and self.quick_ratio().value > 1 + EQUALITY):
            return -math.inf
        blocks = {place: dict(terms) for place, terms in self.rest.items()}
        for k, terms in enumerate(self.diagonal):
            blocks.setdefault((k, k), {}).update(terms)
        for k in range(len(self.diagonal)):
            if (inverse := reciprocal_terms(blocks[k, k])) is None:
                continue
            ((middle, pivot),) = inverse.items()
            row = {j: blocks.pop((i, j)) for i, j in list(blocks) if i == k != j}
            column = {i: blocks.pop((i, j)) for i, j in list(blocks) if j == k != i}
            for i, left in column.items():
                for j, right in row.items():
                    for outer, a in left.items():
                        for inner, b in right.items():
                            chain, factor = join(outer + middle, inner)
                            target = blocks.setdefault((i, j), {})
                            accumulate(target, chain, -a * b * factor * pivot)
        if any(i != j and terms for (i, j), terms in blocks.items()):
            return -math.inf
        lowest = (lowest_eigenvalue(terms)[0] for (i, j), terms in blocks.items() if i == j)
        return min(-math.inf if value is None else value for value in lowest)

    def is_semidefinite(self) -> Origin | None:
        """Return how the matrix is known to be positive semidefinite, or None."""
        if self.schur_margin() >= 0:
            return Origin.PROVED
        ratio = self.ratio()
        return ratio.origin if ratio.value <= 1 + EQUALITY else None

    @property
    def notation(self) -> str:
        """What L, τ and σ stand for if R couples two sides by more than one block."""
        blocks = [Combination(terms, None, None) for (i, j), terms in self.rest.items() if i > j]
        if len(blocks) < 2 or not self.is_two_sided:
            return ""
        names = [repr(M).removeprefix("-") if len(M.terms) == 1 else repr(M) for M in blocks[:4]]
        listed = ", ".join(names + (["…"] if len(blocks) > 4 else []))
        return f"L joins the blocks {listed}, and τ and σ are the steps on its two sides"

    @property
    def norms(self) -> dict[str, Bound]:
        """The norm of each map in R, by name."""
        special = {*self.evened, *self._measured}
        plain = (terms for place, terms in self.rest.items() if place not in special)
        atoms = (atom for terms in plain for chain in terms for atom in chain)
        result: dict[str, Bound] = {}
        for L, rows, columns in self.evened.values():
            name = f"‖{L.core!r}‖ between the roots of its steps"
            result[name] = L.scaled_norm(self.steps(rows), self.steps(columns))
        forwards = (a.of if isinstance(a, Adjoint) else a for a in atoms)
        for atom in dict.fromkeys([*self._measured.values(), *forwards]):
            name = f"‖{atom!r}‖"
            result[f"{name}, map {len(result) + 1}" if name in result else name] = atom.norm_bound()
        return result


def scaled_norm(norms: Mapping[tuple[int, int], Bound], diagonal: Sequence[float]) -> Bound:
    """Return the 2-norm of the matrix with the entries norms[i, j] / √(dᵢdⱼ)."""
    norms = {place: bound for place, bound in norms.items() if bound.value}
    if not norms:
        return Bound(0.0)
    if min(diagonal[k] for place in norms for k in place) <= 0:
        return Bound(math.inf)
    rows, columns = zip(*norms, strict=True)
    entries = [
        b.value / math.sqrt(diagonal[i]) / math.sqrt(diagonal[j]) for (i, j), b in norms.items()
    ]
    origin = max(bound.origin for bound in norms.values())
    if len(diagonal) <= 100:
        matrix = np.zeros((len(diagonal), len(diagonal)))
        matrix[rows, columns] = entries
        return Bound(np.linalg.svd(matrix, compute_uv=False)[0], origin)
    import scipy.sparse.linalg

    sparse = scipy.sparse.csr_array((entries, (rows, columns)), shape=(len(diagonal),) * 2)
    start = np.ones(len(diagonal))  # The entries are positive, so this meets the top vector.
    return Bound(
        scipy.sparse.linalg.svds(sparse, 1, v0=start, return_singular_vectors=False)[0], origin
    )


def is_definite(terms: Terms) -> bool:
    """Say whether a sum of chains is known to be positive definite.

    Beyond one spectrum, it knows Gram terms of which one, like ∇*∇, vanishes only on constants.
    """
    are_grams = all(c > 0 and is_gram(chain) for chain, c in terms.items())
    if (are_grams and () in terms) or (lowest_eigenvalue(terms)[0] or 0.0) > 0:
        return True
    if not are_grams:
        return False
    for chain, basis in itertools.product(filter(None, terms), ("cosine", "fourier")):
        spectrum, space = terms_spectrum({chain: 1.0}, basis), chain[-1].domain
        if spectrum is None or space is None or np.shape(spectrum) != space.shape:
            continue
        sizes = np.abs(spectrum).ravel()
        if (sizes[1:] > EQUALITY * sizes.max()).all():
            M = Combination(terms, None, None)
            ones = M.probe_space(space, False).zeros() + 1.0
            return largest_magnitude(M.forward(ones)) > 1e-8 * triangle_bound(terms).value
    return False


def symmetric_blocks(blocks: Blocks) -> Blocks:
    """Return (M + M*)/2."""
    result: Blocks = {}
    for (i, j), terms in blocks.items():
        for place, part in (((i, j), terms), ((j, i), adjoint_terms(terms))):
            for chain, c in part.items():
                accumulate(result.setdefault(place, {}), chain, c / 2)
    return {place: terms for place, terms in result.items() if terms}


def dense_matrix(apply: Callable[[Any], Any], spaces: Sequence[ArraySpace]) -> np.ndarray:
    """Return the real matrix of a map on tuples of small arrays."""
    dtype = spaces[0].dtype
    ends = np.cumsum([space.size for space in spaces])
    columns = []
    for unit in np.eye(ends[-1] * (1 + spaces[0].is_complex), dtype=floating(dtype, False)):
        parts = np.split(unit.view(dtype), ends[:-1])
        image = apply(tuple(p.reshape(s.shape) for p, s in zip(parts, spaces, strict=True)))
        flat = np.concatenate([np.ravel(part) for part in image]).astype(dtype)
        columns.append(flat.view(unit.dtype))
    return np.array(columns).T
