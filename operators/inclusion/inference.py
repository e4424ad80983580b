"""The space of each block, as it follows from the maps, the data and the starting point."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from operators.foundation.calls import check_step
from operators.foundation.data import Datum, Role
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.layouts import with_layouts
from operators.inclusion.mirror import MirrorUpdate
from operators.inclusion.placing import Entry, claimed_spaces, joins_spaces, label
from operators.inclusion.plan import Plan
from operators.inclusion.start import Beginning
from operators.inclusion.table import Inclusion
from operators.inclusion.updates import ResolventUpdate, Values
from operators.maps.base import Adjoint, LinearMap
from operators.maps.called_metric import MetricBlock
from spaces import ArraySpace
from spaces.arrays.backend import HOST, Array, Backend, dtype_of, floating, is_complex
from spaces.graph.nodes import Graph
from spaces.groups import leaders


class UnknownShape(ValueError):
    """Nothing says how large a block is."""


class _Claim(NamedTuple):
    """A space for a block, and what asks for it. Only an error needs that in words."""

    space: ArraySpace
    side: str
    owner: Entry | Datum
    place: tuple[str, int, int] = ("", 0, 0)  # The part, the row and the column of an entry.

    def __str__(self) -> str:
        if isinstance(self.owner, Datum):
            return self.owner.name
        return f"the {self.side} of {self.owner!r}"

    def where(self, inclusion: Inclusion) -> str:
        part, i, j = self.place
        return f"block ({label(inclusion.paths[i])}, {label(inclusion.paths[j])}) of {part}"


def infer_spaces(
    inclusion: Inclusion, plan: Plan | None, start: Sequence[Datum | None]
) -> list[ArraySpace]:
    """Return the blocks' spaces. `start` holds the arrays that the user gave, by block."""
    data = [(k, datum) for k, datum in enumerate(start) if datum is not None]
    for _, j, entry in inclusion.all_entries():
        # What a map holds is checked by the map, unless it only scales entries.
        fixed = isinstance(entry, LinearMap) and entry.domain is not None
        data += [(j, d._replace(role=Role.INTERNAL) if fixed else d) for d in entry.data()]
    for _, datum in data:
        datum.require_entries()
    backend = common_backend([datum for _, datum in data])
    precision = common_precision([datum for _, datum in data], backend)
    kinds = [datum is not None and is_complex(datum.value) for datum in start]
    for k, datum in data:
        kinds[k] |= datum.role is Role.MEASUREMENT and is_complex(datum.value)

    def typed(shapes: Sequence[Any]) -> list[Any]:
        return [
            space and attrs.evolve(space, backend=backend, dtype=floating(precision, kind))
            for space, kind in zip(shapes, kinds, strict=True)
        ]

    if plan is None:
        spaces = typed(_shapes(inclusion, data))
        settle_metrics(inclusion, spaces)
        return with_layouts(spaces, inclusion, None, data)
    beginning = Beginning(inclusion, plan, start)
    if beginning.partials:  # What a nonlinear map returns is known only by calling it.
        firm = [item for item in data if item[1].role not in (Role.BROADCAST, Role.HINT)]
        certain = [space is not None for space in _known_shapes(inclusion, firm)]
        for k, datum in beginning.results(typed(_known_shapes(inclusion, data)), certain):
            data.append((k, datum))
            kinds[k] |= is_complex(datum.value)
    spaces = typed(_shapes(inclusion, data))
    settle_metrics(inclusion, spaces)
    check_steps(inclusion, plan, spaces)
    beginning.require_real(spaces)
    if (widened := _spread_complex(plan, spaces, kinds)) != kinds:
        kinds = widened
        spaces = typed(spaces)
    spaces = with_layouts(spaces, inclusion, plan, data)
    beginning.check(spaces)
    return spaces


def settle_metrics(inclusion: Inclusion, spaces: Sequence[ArraySpace]) -> None:
    """Tell each metric that is known only by calling it on which spaces it acts."""
    maps = (entry for _, _, entry in inclusion.all_entries() if isinstance(entry, LinearMap))
    for atom in (atom for L in maps for chain in L.terms for atom in chain):
        if isinstance(atom, MetricBlock):
            atom.metric.settle(spaces)


def common_backend(data: Sequence[Datum]) -> Backend:
    """Return the one device that the data are on. Small settings may stay on the host."""
    found: dict[Backend, str] = {}
    for datum in data:
        backend = Backend.of(datum.value)
        if datum.shape and (not backend.is_host or datum.role in (Role.MEASUREMENT, Role.REMOTE)):
            found.setdefault(backend, datum.name)
    if len(found) > 1:
        places = ", but ".join(f"{name} is in {backend}" for backend, name in found.items())
        raise ValueError(f"The arrays are on different devices: {places}. Move them to one.")
    return next(iter(found), HOST)


def common_precision(data: Sequence[Datum], backend: Backend) -> np.dtype:
    """Return the precision of the measurements, or else of whatever other arrays there are."""
    arrays = [datum for datum in data if datum.shape]
    leading = [datum for datum in arrays if datum.role in (Role.MEASUREMENT, Role.REMOTE)]
    widths = [floating(dtype_of(datum.value), False) for datum in leading or arrays]
    return min(max(widths, default=backend.widest), backend.widest)


def _shapes(inclusion: Inclusion, data: list[tuple[int, Datum]]) -> list[ArraySpace]:
    found, claims = _sources_of_shapes(inclusion, data), []
    for path, claim in zip(inclusion.paths, found, strict=True):
        if claim is None:
            raise UnknownShape(
                f"Nothing fixes the shape of block {label(path)}: no data or linear map shows it. "
                "Pass a starting point, such as `x0=np.zeros(shape)`, with `dtype=complex` for a "
                "complex unknown, or `y0` for a dual block."
            )
        if claim.space.size == 0:
            raise ValueError(
                f"Block {label(path)} has no entries, because a matrix has no rows. Such a matrix "
                "is dropped from `g @ M` and from a `Problem`; elsewhere, leave its block out."
            )
        claims.append(claim)
    for k, datum in data:
        datum.check_fits(claims[k].space.shape, claims[k])
    return [claim.space for claim in claims]


def _known_shapes(inclusion: Inclusion, data: list[tuple[int, Datum]]) -> list[ArraySpace | None]:
    return [claim.space if claim else None for claim in _sources_of_shapes(inclusion, data)]


def _sources_of_shapes(inclusion: Inclusion, data: list[tuple[int, Datum]]) -> list[_Claim | None]:
    """Return the space of each block that has one, and what fixes it."""
    links = ((i, j) for i, j, entry in inclusion.all_entries() if joins_spaces(entry))
    leader = leaders(range(len(inclusion.paths)), links)
    claims: list[tuple[int, _Claim]] = []
    for part, placed in inclusion.entries.items():
        for i, j, entry in placed:
            place = part, i, j
            if not isinstance(entry, LinearMap):
                for k, space in claimed_spaces(i, j, entry):
                    special = inclusion.special_spaces.get(k, space)
                    # The Euclidean maps inside a function fix only the shape of its argument.
                    is_open = function_of(entry) is not None and special.euclidean.matches(space)
                    claim = _Claim(special if is_open else space, "argument", entry, place)
                    claims.append((k, claim))
            elif entry.domain is not None:
                # An objective has no adjoints, so its author knows a block by the map itself.
                L, source, target = (
                    (entry.of, i, j) if isinstance(entry, Adjoint) else (entry, j, i)
                )
                claims.append((source, _Claim(L.domain, "input", L, place)))
                claims.append((target, _Claim(L.codomain, "result", L, place)))
    known: dict[int, _Claim] = {}
    for k, claim in claims:
        first = known.setdefault(leader[k], claim)
        if not first.space.matches(claim.space):
            raise ValueError(
                f"The spaces do not match: {first} in {first.where(inclusion)} is "
                f"{first.space!r}, but {claim} in {claim.where(inclusion)} is {claim.space!r}. "
                + _how_to_match(first.space, claim.space)
            )
    open_data = [(k, datum) for k, datum in data if leader[k] not in known]
    open_data.sort(key=lambda item: -len(item[1].shape))
    for roles in ((Role.MEASUREMENT, Role.COMPANION), (Role.BROADCAST, Role.HINT)):
        for k, datum in open_data:
            if datum.role in roles and leader[k] not in known and hasattr(datum.value, "shape"):
                known[leader[k]] = _Claim(ArraySpace(datum.shape), "shape", datum)
    return [known.get(leader[k]) for k in leader]


def check_steps(inclusion: Inclusion, plan: Plan, spaces: Sequence[ArraySpace]) -> None:
    """Refuse per-entry steps that do not fit their block, or that its resolvent cannot take."""
    for update in plan.updates:
        if not isinstance(update, ResolventUpdate) or update.is_scalar:
            continue
        owner: object = update.operator and (function_of(update.operator) or update.operator)
        owner = update.prox if isinstance(update, MirrorUpdate) else owner
        if owner is not None:
            name = f"The step of block {label(inclusion.paths[update.block])}"
            check_step(update.step(), spaces[update.block].shape, owner, name)


def _spread_complex(plan: Plan, spaces: list[ArraySpace], kinds: list[bool]) -> list[bool]:
    """Trace the sweep until every block that receives complex values is complex."""
    while True:
        graph = Graph(spaces[0].dtype, spaces[0].backend)
        blocks: list[Array] = [graph.state(s.shape, k) for s, k in zip(spaces, kinds, strict=True)]
        solved = plan.sweep(Values(None, blocks, blocks, blocks))
        widened = [kind or is_complex(solved[k].value) for k, kind in enumerate(kinds)]
        if widened == kinds:
            return kinds
        kinds = widened


def _how_to_match(a: ArraySpace, b: ArraySpace) -> str:
    if a.opaque is not None and type(a.opaque) is type(b.opaque):
        return "These are two objects. Use one throughout, or give their class a `matches`."
    if a.opaque is None and a.shape == b.shape and not (a.is_euclidean and b.is_euclidean):
        return (
            "Their inner products differ. Put each map, also one inside a metric, into the space "
            "X with `linear(op, domain=X)` or `codomain=X`."
        )
    return (
        "Did you mean the adjoint, `L.H`, in one of them? To reshape a map, use "
        "`linear(op, domain=..., codomain=...)`."
    )
