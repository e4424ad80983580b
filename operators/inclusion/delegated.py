"""Updates that hand a group of rows to one operator: on a tuple, or with its own resolvent."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence

import attrs

from operators.inclusion.table import OLD, Row, Rows, Source, linear_blocks, same_terms
from operators.inclusion.updates import CoupledError, GroupUpdate, Selection, Solved, Values, image
from operators.maps.base import Terms
from operators.maps.base.combination import as_map
from operators.maps.blocks import BlockMap
from operators.maps.called_metric import MetricBlock
from operators.maps.scalings import is_scaling, scaling_entries
from operators.maps.solves.iterative import minimal_residual
from operators.maps.solves.systems import LinearSystem
from operators.metrics.base import MapMetric, Metric, Multiple
from operators.monotone.calculus import own_resolvent
from operators.monotone.joint import Joint
from spaces import ArraySpace, ProductSpace
from spaces.arrays.backend import Array, dtype_of, shape_of
from spaces.arrays.tuples import VectorTuple, flat
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in

BlockSolver = Callable[[Sequence[Array]], list[Array]]


@built_in
@attrs.frozen(eq=False)
class DelegatedUpdate(GroupUpdate):
    """z⁺ = (D + A)⁻¹Dv for the group's `diagonal` D, with v = z + D⁻¹Σ terms.

    Unless it `keeps_old`, v has no z in it. An operator without its own resolvent gets a number
    for D, and can then be traced.
    """

    joint: Joint
    keeps_old: bool
    spaces: Mapping[int, ArraySpace]  # Those that are not plain.
    _latest: dict[Hashable, tuple[BlockSolver, Routine]] = attrs.field(factory=dict)

    @staticmethod
    def of(
        name: str, joint: Joint, rows: Mapping[int, Row], spaces: Mapping[int, ArraySpace]
    ) -> "DelegatedUpdate":
        diagonal, terms = GroupUpdate.split(rows)
        before = {(k, chain, s.delayed(OLD)): c for (k, chain, s), c in diagonal.items()}
        keeps_old = same_terms(before, {key: terms[key] for key in before if key in terms})
        terms = {key: c for key, c in terms.items() if not (keeps_old and key in before)}
        A = joint.operator
        update = DelegatedUpdate(
            min(rows), A, diagonal, terms, joint.blocks, joint, keeps_old, spaces
        )
        if not A.has_resolvent:
            raise A.missing_resolvent(f"{name} of A")
        D = update.diagonal_with(diagonal.values())
        if not all(D) or (own_resolvent(A) is None and not (_multiple(D) or 0.0) > 0):
            raise CoupledError(
                f"{A!r} in {name} needs one positive number, 1/step, on the diagonal of P + A, for "
                "all its blocks. To take any other metric there, override its `resolvent(P)`."
            )
        return update

    @property
    def structure(self) -> Hashable:
        return super().structure, self.keeps_old

    def run(self, values: Values) -> Mapping[int, Solved]:
        old = [values[block, OLD] for block in self.blocks]
        rest = [values.total(row, z) for row, z in zip(self.rows(self.terms), old, strict=True)]
        if own_resolvent(self.operator) is None:
            c = next(iter(self.diagonal.values()))
            v = self._argument(old, [r * (1 / c) for r in rest])
            new = flat(self.joint.operator.resolve(self.joint.packed(v), 1 / c))
            found = [*new, *(c * (u - z) for u, z in zip(v, new, strict=True)), *(c * u for u in v)]
        else:
            label, reason = f"the resolvent of {self.operator!r}", "it is a method of yours"
            routine = Routine(self._ask, self.structure, label, reason, Author.LINEAR_OPERATOR)
            found = routine.several([*old, *rest, *self.diagonal.values()], old * 3)
        count = len(old)
        parts = zip(self.blocks, found, found[count:], found[2 * count :], strict=False)
        return {k: Solved(new, functools.partial(Selection, a, b)) for k, new, a, b in parts}

    def _argument(self, old: Sequence[Array], move: Sequence[Array]) -> list[Array]:
        return [z + d for z, d in zip(old, move, strict=True)] if self.keeps_old else list(move)

    def _ask(self, *args: Array) -> list[Array]:
        """Return the blocks of z⁺, of the element D(v − z⁺) of A there, and of Dv."""
        count = len(self.blocks)
        old, rest, numbers = args[:count], args[count : 2 * count], args[2 * count :]
        D, key = self.diagonal_with(numbers), (*map(float, numbers), *map(shape_of, old))
        if (prepared := self._latest.get(key)) is None:
            prepared = self._prepared(D, old)
            self._latest.clear()
            self._latest[key] = prepared
        solve, resolvent = prepared
        v = self._argument(old, solve(rest) if self.terms else rest)
        new = flat(resolvent(self.joint.packed(v)))
        return [*new, *image(D, [u - z for u, z in zip(v, new, strict=True)]), *image(D, v)]

    def _prepared(self, D: Rows, old: Sequence[Array]) -> tuple[BlockSolver, Routine]:
        found = own_resolvent(self.operator)
        assert found is not None
        A, factor = found
        scaled = tuple({term: c / factor for term, c in row.items()} for row in D)
        J = A.resolvent(self._as_metric(scaled))
        if not callable(J):
            raise TypeError(
                f"`resolvent` of {A!r} must return a `Resolvent`, not {type(J).__name__}."
            )
        plain = (ArraySpace(shape_of(z), dtype_of(z)) for z in old)
        spaces = [self.spaces.get(k, space) for k, space in zip(self.blocks, plain, strict=True)]
        return solver_for(D, spaces), Routine(J, id(J), f"the resolvent of {A!r}", "", Author.USER)

    def _as_metric(self, D: Rows) -> Metric:
        """Return the rows as the user wrote them, as nearly as possible."""
        if (c := _multiple(D)) is not None:
            return Multiple(c)
        blocks, paths = linear_blocks(D) or {}, self.joint.paths
        (chain, c), *others = next(iter(blocks.values())).items()
        if len(chain) == 1 and isinstance(atom := chain[0], MetricBlock) and not others:
            own = atom.metric.function
            is_whole = atom.metric.blocks == self.blocks and all(
                len(t) == 1 for t in blocks.values()
            )
            if is_whole and isinstance(own, Metric):
                return own if c == 1 else c * own
        maps = {(paths[i], paths[j]): as_map(terms) for (i, j), terms in blocks.items()}
        return MapMetric(BlockMap.of(maps))


def _multiple(D: Rows) -> float | None:
    """Return c if D = cI."""
    c = D[0].get(((), Source.block(0)), 0.0)
    multiple: list[Row] = [{((), Source.block(k)): c} for k in range(len(D))]
    return c if all(map(same_terms, D, multiple)) else None


def solver_for(D: Rows, spaces: Sequence[ArraySpace]) -> BlockSolver:
    """Return the function that solves with linear rows, on real arrays."""
    blocks = linear_blocks(D)
    if blocks is None or not all(D):
        raise ValueError("Only a linear metric with no empty row can be solved with.")
    if any(i != j for i, j in blocks):
        X = ProductSpace(*spaces)
        return lambda rhs: list(
            minimal_residual(lambda z: VectorTuple(image(D, z)), VectorTuple(rhs), X)
        )
    solvers = [_block_solver(blocks[k, k]) for k in range(len(D))]
    return lambda rhs: [solve(r) for solve, r in zip(solvers, rhs, strict=True)]


def _block_solver(terms: Terms) -> Callable[[Array], Array]:
    if all(map(is_scaling, terms)):
        return lambda rhs: rhs / scaling_entries(terms, rhs)
    system = LinearSystem(tuple(terms))
    return lambda rhs: system.solve(rhs, list(terms.values()), 0.0 * rhs)
