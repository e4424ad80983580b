"""The second half of the stopping test: is the answer right entry by entry, and in value?

Norms over whole blocks are cheap, but large entries hide small ones in them. So an output that
passes them is audited against the promise itself. With A + B = ∂φ + S and s = −Sz, block k adds
its Fenchel–Young gap φ(z) + φ*(s) − ⟨z, s⟩ to the error in value. Where that is infinite, the
residual r is weighed against z instead, Σ|rᵢ||zᵢ|, which bounds the error if no entry of z is
wrong by more than its own size.
"""

import enum
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs

from operators.functions.calculus.frames import euclidean
from operators.functions.units import gradient_terms, shows_units
from operators.inclusion.facts.potentials import potentials
from operators.inclusion.table import Inclusion, Row, Term
from operators.inclusion.updates import Values
from operators.maps.base import Terms, accumulate
from operators.maps.base.combination import as_map
from operators.maps.solves.entries import is_tabulated, uncancelled
from spaces import ArraySpace
from spaces.arrays.backend import Array, Backend, dtype_of, floating, is_complex, namespace
from spaces.caching import cached_property
from spaces.graph.nodes import Node
from splitting.roles import Roles
from splitting.stopping.hidden_units import Hidden, gains
from splitting.stopping.normed import NormedBlock
from splitting.stopping.shares import PIXEL, Block, Measured, Typical, mean

# The manual promises 100 tolerances; the rest is a margin for what is only estimated.
_ALLOWANCE = 40.0
# Where the terms of the value cancel, it is judged against this share of them.
_CANCELLED = 1e-2


class Doubt(enum.Enum):
    """What an audit could confirm least."""

    CONSTRAINT = enum.auto()
    ENTRY = enum.auto()
    VALUE = enum.auto()
    GAP = enum.auto()
    UNITS = enum.auto()


class Findings(NamedTuple):
    """The least `tol` at which an output keeps the promise, and what decides it."""

    residual: float
    doubt: Doubt
    is_outside: bool  # It misses a row of a matrix, at a price that only the multipliers tell.
    is_excused: bool  # Its value is not 0, but so small that it was not judged.


class Standing(NamedTuple):
    """The objective's value, its size before cancelling, and by how much constraints are missed."""

    value: float
    size: float
    violation: float


@attrs.frozen(eq=False)
class Audit:
    """`read` takes sums over an output, real or symbolic, and `judge` weighs them on the host."""

    inclusion: Inclusion
    roles: Roles
    spaces: Sequence[ArraySpace]

    @cached_property
    def _blocks(self) -> dict[int, "Block"]:
        primal, dual = self.roles.primal.values(), self.roles.dual.values()
        blocks = {}
        for k, potential in potentials(self.inclusion, {*primal, *dual}).items():
            space = self.spaces[k]
            if k in dual and space.is_entrywise:
                potential = potential._replace(rest=_without_gram(potential.rest, self.spaces))
            blocks[k] = (Block if space.is_entrywise else NormedBlock)(potential, space, k in dual)
        return blocks

    @cached_property
    def tabulated(self) -> list[int]:
        """The primal blocks whose entries may each have a unit of their own, as behind a matrix."""
        blocks = self._blocks
        has_units = any(block.term and shows_units(block.term) for block in blocks.values())

        def is_table(block: Block) -> bool:
            if any(map(is_tabulated, block.atoms)) or block.fits:
                return True
            is_coupled = bool(block.atoms or (has_units and block.potential.rest))
            return is_coupled and not block.is_image

        primal = (k for k, block in blocks.items() if not block.is_dual)
        return [k for k in primal if self.spaces[k].is_entrywise and is_table(blocks[k])]

    @cached_property
    def _hidden(self) -> dict[int, Hidden]:
        found = {k: Hidden.of(k, self._blocks) for k in self._blocks}
        return {k: hidden for k, hidden in found.items() if hidden is not None}

    @cached_property
    def needs_residual(self) -> set[int]:
        """The blocks whose r is judged entry by entry."""
        return {*self.tabulated, *self._hidden}

    @cached_property
    def risks(self) -> list[str]:
        """Those of "infeasible" and "unbounded" that the terms do not rule out."""
        blocks = self._blocks.values()
        primal = [block.term for block in blocks if not block.is_dual]
        dual = [block.term for block in blocks if block.is_dual]
        is_known = bool(dual) or len(primal) == 1
        is_feasible = is_known and all(F is not None and F.full_domain for F in dual)
        is_bounded = is_known and (
            all(F is not None and F.supercoercive for F in primal)
            or all(block.is_nonnegative for block in blocks)
        )
        ruled_out = {"infeasible": is_feasible and None not in primal, "unbounded": is_bounded}
        return [risk for risk, is_out in ruled_out.items() if not is_out]

    def is_image(self, k: int) -> bool:
        """Say whether block k has entries that share one unit."""
        return k in self._blocks and self._blocks[k].is_image

    def means(self, z: Sequence[Array]) -> dict[tuple[int, str], Array]:
        """Return the mean modulus of each block. Known beforehand, they let `read` be one pass."""
        return {
            (k, "mean"): mean(abs(z[k])) if self.spaces[k].opaque is None else 0.0
            for k in range(len(self.inclusion.paths))
        }

    def read(
        self, z: Sequence[Array], residuals: Mapping[int, Array], typical: Sequence[Typical]
    ) -> dict[tuple[int, str], Array]:
        """`residuals` holds r for the blocks in `needs_residual`."""
        values, means = Values(z), [block.entry for block in typical]
        pixels = {k for k in self.roles.primal.values() if self.is_image(k)}
        floors = [PIXEL * size if k in pixels else 0.0 for k, size in enumerate(means)]
        found = {}
        for k, block in self._blocks.items():
            row, xp = block.potential.rest, namespace(z[k])
            s = xp.zeros_like(z[k]) - values.total(row, z[k])
            s = xp.real(s) if is_complex(s) and not is_complex(z[k]) else s
            if isinstance(block, NormedBlock):
                found[k] = block.read_whole(z[k], s)
                continue
            unknown = {term for term in row if self._has_unknown_terms(term, block)}
            row = {term: c for term, c in row.items() if term not in unknown}
            terms = known = xp.zeros_like(abs(s)) + _terms(row, z, floors, means)
            if unknown:
                terms = terms + typical[k].term
            terms = xp.maximum(abs(s), terms)
            reach = functools.partial(_terms, row, z, means)
            found[k] = block.read(z[k], s, terms, reach, typical[k])
            if k in residuals and k in self._hidden:
                found[k] |= self._hidden[k].read(z, residuals[k], known + abs(residuals[k] + s))
            if k in residuals and k in self.tabulated:
                spread = _terms(row, z, [1.0] * len(means))
                for fit in block.fits:
                    pulls, columns = gradient_terms(fit, z[k])
                    terms, spread = terms + pulls, spread + columns
                found[k]["entry"] = block.imbalance(residuals[k], s, terms, spread, typical[k])
        return {(k, name): value for k, own in found.items() for name, value in own.items()}

    def _has_unknown_terms(self, term: Term, block: Block) -> bool:
        """Say whether a term of a block's row is no sum of entries times known numbers."""
        space = self.spaces[term[1].column]
        is_hidden = space.opaque is not None or (space.gram is not None and not block.is_dual)
        return term[1].field is not None or is_hidden

    def standing(self, sums: Mapping[tuple[int, str], float]) -> Standing:
        names = "value", "size", "outside"
        return Standing(*(sum(sums.get((k, name), 0.0) for k in self._blocks) for name in names))

    def judge(
        self, sums: Mapping[tuple[int, str], float], measured: Sequence[Measured]
    ) -> Findings:
        readings: dict[int, dict[str, float]] = {k: {} for k in self._blocks}
        for (k, name), number in sums.items():
            readings[k][name] = number
        shares = [block.share(readings[k], measured[k]) for k, block in self._blocks.items()]
        value, size = sum(share.value for share in shares), sum(share.size for share in shares)
        gap = sum(share.gap for share in shares)
        # A gap that is well below the value proves that the least value is not zero.
        is_zero = all(share.is_zero for share in shares) and not gap < abs(value) / 2
        is_least = is_zero and all(block.is_nonnegative for block in self._blocks.values())

        has_scale = math.isfinite(size) and not is_zero

        def relative(error: float) -> float:
            return error / max(abs(value), _CANCELLED * size) if has_scale else 0.0

        # A finite gap bounds what a block can still gain, however far its entries have to move.
        entries = [min(s.imbalance, relative(s.gap) if has_scale else math.inf) for s in shares]
        # Where other terms balance the gradient, they may stop the Newton step short. A value that
        # counts as zero may do so only by the units of another entry.
        whole = max(abs(value), _CANCELLED * size)
        is_judged = 0 < whole < math.inf and all(block.shrunk == 1 for block in measured)
        lines = [line for read in readings.values() for line in gains(read) if is_judged]
        gap = relative(gap) if gap < math.inf else 0.0
        ratios = {
            Doubt.CONSTRAINT: max(share.violation for share in shares),
            Doubt.ENTRY: 0.0 if is_least else max(entries),
            Doubt.VALUE: relative(sum(share.error for share in shares)),
            Doubt.GAP: 0.0 if any(share.is_void for share in shares) else gap,
            Doubt.UNITS: max((min(gain / whole, pull) for gain, pull in lines), default=0.0),
        }
        doubt = max(ratios, key=ratios.__getitem__)
        is_outside = ratios[Doubt.CONSTRAINT] > 0 and bool(self.tabulated)
        residual, is_excused = ratios[doubt] / _ALLOWANCE, is_zero and size > 0
        return Findings(residual, doubt, is_outside, is_excused)


def _without_gram(row: Row, spaces: Sequence[ArraySpace]) -> Row:
    """Return the row with its maps taken from Euclidean spaces, where their entries show."""
    result: Row = {}
    for (chain, source), c in row.items():
        terms: Terms = {chain: c}
        if source.field is None and spaces[source.column].gram is not None:
            terms = euclidean(as_map(terms)).terms
        for plain, factor in terms.items():
            accumulate(result, (plain, source), factor)
    return result


def _terms(
    row: Row, z: Sequence[Array], levels: Sequence[Array], means: Sequence[Array] | None = None
) -> Array:
    """Return Σ|Lᵢⱼ|·sⱼ over the linear terms of a row, from a mean where entries are unknown.

    The sizes s of each block are its level and, if the blocks' `means` are given, |z| on top.
    """
    total: Array = 0.0
    for (chain, source), c in row.items():
        j = source.column
        xp, level = namespace(z[j]), levels[j] if means is None else levels[j] + means[j]
        sizes = (xp.zeros_like(abs(z[j])) if means is None else abs(z[j])) + levels[j]
        for atom in reversed(chain):
            if (exact := uncancelled(atom, sizes)) is not None:
                sizes, level = exact, None
                continue
            level = (mean(sizes) if level is None else level) * atom.norm_bound().value
            sizes = xp.broadcast_to(_as_array(level, z[j]), atom.codomain.shape)
        total = total + abs(c) * sizes
    return total


def _as_array(number: Array, like: Array) -> Array:
    if isinstance(like, Node) or not isinstance(number, float):
        return number
    return Backend.of(like).zeros((), floating(dtype_of(like), False)) + number
