"""The stopping test: how far an output is from a zero of A + B, block by block."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from operators.foundation.data import Sizes, smallest_known, smallest_sizes
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.table import Inclusion, Source
from operators.inclusion.updates import Selection, Solved, Values
from operators.maps.base import chain_norm
from operators.maps.nonnegative import typical_norm
from operators.monotone.base import MonotoneOperator
from spaces import ArraySpace
from spaces.arrays.backend import Array, largest_magnitude, namespace
from spaces.caching import cached_property
from spaces.graph.nodes import Node
from spaces.graph.operations import Op
from spaces.graph.primitives import inner
from splitting.engines.machine import Machine, Point
from splitting.roles import Roles
from splitting.stopping.audit import Audit, Findings, Standing
from splitting.stopping.shares import PIXEL, Measured, Typical, mean, negligible
from splitting.stopping.slopes import nudged, steep_sources

# Terms count as at least this fraction of what the data suggest, so that a solution of zero
# can be recognised. At the default tolerance that is still ten roundings of float32.
FLOOR = 1e-2
# Without data, a residual that has fallen this far has used up the digits of double precision.
_EXHAUSTED = 4e-15
# A far bound may be all the data, so an x that vanishes must also have fallen to this share.
_FALLEN = 1e-4
# A test of more blocks than this would take seconds to compile, and its parts are small.
MOST_FUSED_BLOCKS = 16

Couplings = list[tuple[int, int, float]]  # (row, block, norm)


class Norms:
    """Asks a machine for norms, and gives them back after the step."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine

    def ask(self, name: Hashable, block: int, vector: Node) -> None:
        space = self.machine.spaces[block]
        vector = vector.graph.expand(vector, space.shape, vector.dtype)
        self.machine.read((id(self), name), space.pairing(vector, vector))

    def ask_weighed(self, name: Hashable, block: int, a: Node, b: Node) -> None:
        """Ask for the root of Σ|aᵢ|·bᵢ."""
        space = self.machine.spaces[block]
        a = a.graph.expand(a, space.shape, a.dtype)
        self.machine.read((id(self), name), space.pairing(abs(a), b))

    def ask_plain(self, name: Hashable, a: Node, b: Node) -> None:
        """Ask for the root of the Euclidean ⟨a, b⟩."""
        self.machine.read((id(self), name), inner(a, b))

    def __getitem__(self, name: Hashable) -> float:
        square = self.machine.reading((id(self), name))
        return math.sqrt(abs(square))  # Rounding can make ⟨Mx, x⟩ negative.


def worst(ratios: Iterable[float]) -> float:
    """Return the largest ratio, or NaN if there is one."""
    return float(np.max(list(ratios), initial=0.0))


def relative(size: float, scale: float) -> float:
    if not math.isfinite(size + scale):
        return math.nan
    return size / scale if scale else math.inf if size else 0.0


def unaided_floor(peak: float, rounding: float) -> float:
    """Return what counts as small where there are no data, and only the run itself can say."""
    return 10 * math.sqrt(rounding) * peak


class Optimality:
    """Measures an element r of (A + B)(z⁺), block by block, against the terms that sum to it.

    A term L*y counts as ‖L‖‖y‖, since it may itself tend to zero. What rounding hides in r is
    added to it, so that steps too short to move the iterate cannot pass for convergence. An
    output that passes must then pass `audit`.
    """

    def __init__(
        self,
        inclusion: Inclusion,
        roles: Roles,
        machine: Machine,
        given: Point,
        gains: Callable[[], Couplings] = list,
    ) -> None:
        """`given` holds the cells that the user started.

        `gains` estimates the norms of the derivatives of the nonlinear terms, at each check.
        """
        sizes = [largest_magnitude(machine.buffer(cell)) for cell in given]
        self._starts_at_zero = not (given and any(machine.team.largest(sizes)))
        self.inclusion, self.machine, self.gains = inclusion, machine, gains
        self.rows, self.spaces = inclusion.target_rows(), machine.spaces
        self._audit = Audit(inclusion, roles, self.spaces)
        count = len(self.rows)
        self._record = machine.record(
            sizes=[0.0] * count,
            latest=[[0.0] * 3] * count,
            largest_x=0.0,
            shrunk=1.0,
            farthest=[0.0] * count,
        )
        self._kept: dict[int, Node] = {}
        self._typical = [Typical(machine.parameter(), machine.parameter()) for _ in self.rows]
        machine.lacks_scale.append(self.lacks_scale)

    @cached_property
    def _sizes(self) -> list[Sizes]:
        return data_sizes(self.inclusion, self.spaces)

    @cached_property
    def _floors(self) -> list[float]:
        """The floors that the linear terms alone give."""
        return data_floors(self.inclusion, self._sizes, [])

    @cached_property
    def _steep(self) -> dict[int, list[Source]]:
        """The operators with no Lipschitz constant, in each row that has some and no data."""
        found = {k: steep_sources(row, self.spaces) for k, row in enumerate(self.rows)}
        return {k: sources for k, sources in found.items() if sources and not self._floors[k]}

    def lacks_scale(self) -> bool:
        """Say whether some row has no data, so that only the first steps show what is large."""
        return not all(self._floors)

    def measure(
        self, output: Point, solved: Mapping[int, Solved], before: Point
    ) -> Callable[[], float]:
        """Trace the residual at `output`, a step from `before`; return the function that reads it."""
        machine, values, norms = self.machine, Values(output), Norms(self.machine)
        rounded, residuals = set(), []
        for k, row in enumerate(self.rows):
            selection = _selection(self.inclusion.diagonal[k], output[k], solved[k])
            total = values.total(row, output[k])
            parts: dict[Hashable, Node] = {"row": total, "block": output[k]}
            if selection is not None:
                parts |= {"row": selection.element + total, "own": selection.element}
            if selection is not None and is_cone(self.inclusion.diagonal[k]):
                parts["bare"] = total
            if selection is not None and selection.cancelled is not None:
                parts["cancelled"] = selection.cancelled
                rounded.add(k)
            for chain, source in row:
                if source.field is not None and not chain:
                    parts[source] = values.of(source)
                elif source.field is not None:  # Its value lies in a space that no block has.
                    norms.ask_plain((chain, source), values.of(source), values.of(source))
            for name, vector in parts.items():
                norms.ask((name, k), k, vector)
            residuals.append(parts["row"])
            self._ask_weighed(norms, k, parts["row"], output[k], before[k])
            if k in self._audit.needs_residual:
                if k not in self._kept:
                    self._kept[k] = machine.cell(output[k], saved=False)
                machine.assign([self._kept[k]], [parts["row"]])
        if self._steep:
            self._ask_slopes(norms, values, output, residuals)
        return lambda: self._read(norms, rounded)

    def _ask_slopes(self, norms: Norms, values: Values, output: Point, residuals: Point) -> None:
        """Ask for what stands in for L‖z‖: a difference quotient, for a move as large as z."""
        share = math.sqrt(self.machine.graph.rounding)
        triples = zip(output, residuals, self.spaces, strict=False)
        near = Values(nudged(z, r, share) if s.opaque is None else z for z, r, s in triples)
        for k, sources in self._steep.items():
            for source in sources:
                norms.ask(("slope", source, k), k, (near.of(source) - values.of(source)) / share)

    def _ask_weighed(self, norms: Norms, k: int, r: Node, new: Node, old: Node) -> None:
        """Weigh r by how wrong each entry may be: by its size, unless it has come to rest.

        Rounding alone leaves a residual, which says little of an entry that no longer moves. An
        image comes to rest as a whole, which spares a copy of the old one.
        """
        is_dual = k in self._audit.roles.dual.values()
        if not (space := self.spaces[k]).is_entrywise:
            norms.ask(("moved", k), k, new - old)
            if space.gram is not None:
                # Its norm hides the residual of an entry with a large weight.
                plain = space.lowered(r.graph.expand(r, space.shape, r.dtype))
                sizes = abs(new) + PIXEL * mean(abs(new))
                norms.ask_plain(("weighed", k), abs(plain), sizes)
            return
        sizes = abs(new)
        if self._audit.is_image(k) and is_dual:
            return  # Its gap is nearly always known, and else norms will do.
        if self._audit.is_image(k):
            norms.ask(("moved", k), k, new - old)
        elif not is_dual:
            sizes = namespace(new).minimum(sizes, self._travel(abs(new - old), sizes))
        norms.ask_weighed(("weighed", k), k, r, sizes)

    def _weighed(self, norms: Norms, k: int) -> float:
        size, is_image = norms["block", k], self._audit.is_image(k)
        if is_image and k in self._audit.roles.dual.values() and self.spaces[k].gram is None:
            return norms["row", k] * size
        has_entries = self.spaces[k].opaque is None
        weighed = norms["weighed", k] ** 2 if has_entries else norms["row", k] * size
        if not (is_image and size):
            return weighed
        return weighed * min(self._travel(norms["moved", k], size) / size, 1.0)

    def _travel(self, move: Array, size: Array) -> Array:
        """Return how far 1/√ε more steps would lead, counting a move that rounding could hide."""
        rounding = self.machine.graph.rounding
        return (move + rounding * size) * rounding**-0.5

    def _read(self, norms: Norms, rounded: set[int]) -> float:
        rounding = self.machine.graph.rounding
        gains = self.gains()
        floors = data_floors(self.inclusion, self._sizes, gains) if gains else self._floors
        ratios, latest, peaks = [], [], self._record["sizes"]
        for k in range(len(self.rows)):
            scale = self._scale(k, norms, gains)
            peaks[k] = max(peaks[k], scale)
            peak = min(peaks[k], scale * self._fall(k, norms)) if k in self._steep else peaks[k]
            scale = max(scale, FLOOR * floors[k] or unaided_floor(peak, rounding))
            hidden = rounding / 2 * norms["cancelled", k] if k in rounded else 0.0
            size = norms["row", k] + hidden
            if is_cone(self.inclusion.diagonal[k]):  # Zero lies in it, and has no rounding.
                size = min(size, norms["bare", k])
            is_exhausted = not floors[k] and size <= _EXHAUSTED * peak
            ratios.append(relative(size, peak if is_exhausted else scale))
            latest.append([norms["row", k], self._weighed(norms, k), max(scale, 4 * floors[k])])
        self._record["latest"] = latest
        self._note_size(math.hypot(*(norms["block", k] for k in self._audit.roles.primal.values())))
        return worst(ratios)

    def _fall(self, k: int, norms: Norms) -> float:
        """Return by what factor the arguments of a steep row have shrunk, if they have vanished."""
        blocks = {j for source in self._steep[k] for j, _ in source.at}
        size = math.hypot(*(norms["block", j] for j in sorted(blocks)))
        farthest = self._record["farthest"][k] = max(self._record["farthest"][k], size)
        return farthest / size if 0 < size <= negligible(self.spaces[k]) * farthest else 1.0

    def _note_size(self, size: float) -> None:
        """Record by what factor x has shrunk, if it has all but vanished.

        A minimiser of zero has no size of its own. The data lend it one, or else the run's earlier
        x. A start that the user chose could be of any size, and lends none.
        """
        largest = self._record["largest_x"] = max(self._record["largest_x"], size)
        if self._starts_at_zero and 0 < size <= _FALLEN * largest:
            shrunk = (self._typical_x or largest) / size
            self._record["shrunk"] = shrunk if shrunk * negligible(self.spaces[0]) >= 1 else 1.0
        else:
            self._record["shrunk"] = 1.0

    @cached_property
    def _typical_x(self) -> float:
        typical = _typical_blocks(self._sizes, coupling_norms(self.inclusion))
        return smallest_known([typical[k] for k in self._audit.roles.primal.values()])

    def _scale(self, k: int, norms: Norms, gains: Couplings) -> float:
        """Return the size of the terms of a row before they cancel."""
        scale = self._own_scale(k, norms)
        for (chain, source), c in self.rows[k].items():
            block = norms["block", source.column]
            if source.field is None:
                scale += abs(c) * typical_norm(chain) * block
                continue
            bound = source.field.lipschitz_bound
            inside = FLOOR * bound.value * block if bound else 0.0
            if not chain and source in self._steep.get(k, ()):
                slope = norms["slope", source, k]  # The move may have left the operator's domain.
                inside = FLOOR * slope if math.isfinite(slope) else 0.0
            value = norms[chain, source] if chain else norms[source, k]
            scale += abs(c) * chain_norm(chain).value * (value + inside)
        return scale + sum(gain * norms["block", j] for i, j, gain in gains if i == k)

    def _own_scale(self, k: int, norms: Norms) -> float:
        own = self.inclusion.diagonal[k]
        return 0.0 if own is None else norms["own", k] + own.strong_monotonicity * norms["block", k]

    def audit(self, output: Point) -> Findings:
        """Hold the cells `output` to the promise. The latest step must have been measured."""
        shrunk = self._record["shrunk"]
        measured = [Measured(r, w, scale, shrunk) for r, w, scale in self._record["latest"]]
        sums = self._sums(output, self._kept, [block.scale for block in measured])
        return self._audit.judge(sums, measured)

    @property
    def risks(self) -> list[str]:
        return self._audit.risks

    def standing(self, point: Point) -> Standing:
        """Return how good the iterate in the cells `point` is."""
        return self._audit.standing(self._sums(point, {}, [0.0] * len(self.rows)))

    def _sums(
        self, point: Point, kept: dict[int, Node], scales: list[float]
    ) -> dict[tuple[int, str], float]:
        machine, audit = self.machine, self._audit
        terms = [
            scale / math.sqrt(space.size) for scale, space in zip(scales, self.spaces, strict=False)
        ]
        # Kernels need no arrays beside those of the run.
        is_fused = machine.engine.fuses and len(self.rows) <= MOST_FUSED_BLOCKS
        if is_fused or any(block.op is not Op.STATE for block in point):
            key = id(self), len(kept), *map(id, point)
            means = machine.evaluate((key, "means"), lambda: audit.means(point))
            for parameters, *numbers in zip(self._typical, means.values(), terms, strict=True):
                machine.set(parameters, numbers)
            return machine.evaluate(key, lambda: audit.read(point, kept, self._typical))
        z, arrays = [*map(machine.buffer, point)], {k: machine.buffer(c) for k, c in kept.items()}
        with np.errstate(all="ignore"), machine.backend.selected():
            typical = list(map(Typical, map(float, audit.means(z).values()), terms))
            return {name: float(total) for name, total in audit.read(z, arrays, typical).items()}


def is_cone(own: MonotoneOperator | None) -> bool:
    """Say whether an operator is the normal cone of a set."""
    return (f := function_of(own)) is not None and f.is_indicator


def _selection(own: MonotoneOperator | None, new: Node, solved: Solved) -> Selection | None:
    if own is None:
        return None
    if solved.selection is None or own.linear_part() is not None:
        return Selection(own.apply(new))  # Exact, also after an inexact linear solve.
    return solved.selection()


def data_sizes(inclusion: Inclusion, spaces: Sequence[ArraySpace]) -> list[Sizes]:
    """Return the norms that each block's own functions suggest for it and for its row."""
    result = []
    has_kernel = inclusion.has_kernel
    for k, row in enumerate(inclusion.forward):
        fields = [s.field for chain, s in row if not chain and s.field is not None]
        # The operators of a kernel are in A.
        in_A = (s.field for chain, s in inclusion.operator[k] if has_kernel and not chain)
        owners = filter(None, [inclusion.diagonal[k], *fields, *in_A])
        result.append(
            smallest_sizes([Sizes(), *(owner.sizes(spaces[k].shape) for owner in owners)])
        )
    return result


def coupling_norms(inclusion: Inclusion, *, bounds: bool = False) -> Couplings:
    """Return (row, block, norm) for each linear term of A + B that is not zero.

    Without `bounds`, some norms may be guesses.
    """
    norm_of = (lambda chain: chain_norm(chain).value) if bounds else typical_norm
    return [
        (i, source.column, norm)
        for i, row in enumerate(inclusion.target_rows())
        for (chain, source), c in row.items()
        if source.field is None and (norm := abs(c) * norm_of(chain))
    ]


def data_floors(inclusion: Inclusion, sizes: Sequence[Sizes], gains: Couplings) -> list[float]:
    """Return the smallest size that the data suggest for each row, or 0 where they are silent."""
    couplings = coupling_norms(inclusion) + [gain for gain in gains if gain[2]]
    typical = _typical_blocks(sizes, couplings)
    rows = [[own.value] for own in sizes]
    for i, j, norm in couplings:
        rows[i].append(norm * typical[j])
    return [smallest_known(candidates) for candidates in rows]


def _typical_blocks(sizes: Sequence[Sizes], couplings: Couplings) -> list[float]:
    """Return the smallest size that the data suggest for each block, or 0."""
    blocks = [[own.argument] for own in sizes]
    for i, j, norm in couplings:
        blocks[j].append(sizes[i].value / norm)
    return [smallest_known(candidates) for candidates in blocks]
