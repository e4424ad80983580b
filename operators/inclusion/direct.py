"""Resolvents, and block operators applied to real arrays, one call at a time."""

from collections.abc import Sequence
from typing import Any

import attrs

from operators.foundation.bounds import Origin
from operators.foundation.calls import finish
from operators.foundation.data import Datum, Role
from operators.inclusion.facts.monotonicity import monotonicity
from operators.inclusion.inference import infer_spaces
from operators.inclusion.plan import Plan, plan
from operators.inclusion.table import Inclusion, is_symmetric
from operators.inclusion.text import describe
from operators.inclusion.updates import Values
from operators.metrics.base import Metric, has_symmetry, paired
from operators.monotone.base import planned_resolvent
from operators.monotone.resolvent import Resolvent
from operators.pieces import HasPieces, applied_to_blocks, monotone_origin
from spaces import ArraySpace
from spaces.arrays.backend import Array
from spaces.arrays.inputs import as_array
from spaces.distributed.exchange import returned
from spaces.graph.primitives import inner
from spaces.product import Path, leaves, nest, unnest
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class SweepResolvent(Resolvent):
    """A resolvent that runs its planned sweep directly on the arrays that it is given."""

    inclusion: Inclusion
    plan: Plan

    @staticmethod
    def of(A: Any, P: Any, implicit: bool) -> "SweepResolvent":
        inclusion = Inclusion.of(A, P)
        return SweepResolvent(inclusion, plan(inclusion, implicit=implicit))

    def __call__(self, v: Any) -> Any:
        blocks, _ = _blocks(self.inclusion, self.plan, v, "v")
        solved = self.plan.sweep(Values(None, blocks))
        results = [solved[k].value for k in range(len(blocks))]
        return _packed(self.inclusion.paths, results, blocks, v)

    def __repr__(self) -> str:
        return describe(self.plan, [f"z{k}" for k in range(len(self.inclusion.paths))])


planned_resolvent.define(SweepResolvent.of)


@has_symmetry.define
def _is_symmetric(P: Metric) -> bool:
    return is_symmetric(Inclusion.of(0, P).metric)


@monotone_origin.define
def _monotone_origin(A: HasPieces) -> Origin | None:
    return monotonicity(Inclusion.of(A, 0)).origin


@applied_to_blocks.define
def apply_blocks(operator: Any, z: Any) -> Any:
    """Return a metric or a single-valued block operator applied to a tuple."""
    inclusion = _as_forward(operator, z)
    blocks, _ = _blocks(inclusion, None, z, "z")
    return _packed(inclusion.paths, _image(inclusion, blocks), blocks, z)


@paired.define
def pair_blocks(P: Metric | None, u: Any, v: Any) -> float:
    """Return ⟨Pu, v⟩, or the Euclidean ⟨u, v⟩ without a metric."""
    if P is None:
        pairs = zip(leaves(u), leaves(v), strict=True)
        return sum(float(inner(as_array(a, "u"), as_array(b, "v"))) for (_, a), (_, b) in pairs)
    inclusion = _as_forward(P, u)
    (left, spaces), (right, _) = _blocks(inclusion, None, u, "u"), _blocks(inclusion, None, v, "v")
    triples = zip(spaces, _image(inclusion, left), right, strict=True)
    return sum(space.inner(a, b) for space, a, b in triples)


def _as_forward(operator: Any, z: Any) -> Inclusion:
    layout = nest({path: 0 for path, _ in leaves(z)})  # So that a number can act on a tuple.
    return Inclusion.of(0, layout, forward=operator)


def _image(inclusion: Inclusion, blocks: list[Array]) -> list[Array]:
    values = Values(blocks)
    return [values.total(row, z) for row, z in zip(inclusion.forward, blocks, strict=True)]


def _blocks(
    inclusion: Inclusion, plan: Plan | None, value: Any, name: str
) -> tuple[list[Array], list[ArraySpace]]:
    parts = [as_array(part, name) for part in unnest(value, inclusion.paths, name).values()]
    spaces = infer_spaces(inclusion, plan, [Datum(f"`{name}`", p, Role.MEASUREMENT) for p in parts])
    return [s.backend.put(part, s.dtype) for s, part in zip(spaces, parts, strict=True)], spaces


def _packed(paths: Sequence[Path], results: list[Array], blocks: list[Array], given: Any) -> Any:
    parts = map(returned, map(finish, results, blocks), unnest(given, paths, "z").values())
    return nest(dict(zip(paths, parts, strict=True)))
