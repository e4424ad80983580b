"""How each block is spread over MPI ranks, as it follows from the maps, the data and the sweep."""

from collections.abc import Sequence

import attrs

from operators.foundation.data import Datum, Role
from operators.inclusion.placing import claimed_spaces
from operators.inclusion.plan import Plan
from operators.inclusion.table import Inclusion
from operators.inclusion.updates import Values
from operators.maps.base import LinearMap
from spaces import ArraySpace
from spaces.distributed.layout import Layout
from spaces.distributed.scattered import layout_of
from spaces.graph.layouts import Layouts
from spaces.graph.nodes import Graph


def with_layouts(
    spaces: list[ArraySpace],
    inclusion: Inclusion,
    plan: Plan | None,
    data: Sequence[tuple[int, Datum]],
) -> list[ArraySpace]:
    """Return the spaces with a layout each, or as they are if nothing is distributed.

    Maps come before data, because data are moved once and a map's argument in every step.
    """
    claims: list[tuple[int, Layout | None]] = []
    for i, j, entry in inclusion.all_entries():
        if isinstance(entry, LinearMap) and entry.domain is not None:
            claims += [(j, entry.domain.layout), (i, entry.codomain.layout)]
        else:
            claims += [(k, space.layout) for k, space in claimed_spaces(i, j, entry)]
    claims.sort(key=lambda claim: not (claim[1] and claim[1].is_scattered))
    claims += [(k, layout_of(d.value)) for k, d in data if d.role not in _ELSEWHERE]
    found = [layout for _, layout in claims] + [layout_of(d.value) for _, d in data]
    teams = {layout.team for layout in found if layout}
    if not teams:
        return spaces
    if len(teams) > 1:
        raise ValueError(
            "The arrays and operators belong to different communicators. Give all one `base_comm`."
        )
    if not spaces[0].backend.is_host:
        raise ValueError(f"Under MPI the arrays must be NumPy's, but some are {spaces[0].backend}.")
    chosen = {k: layout for k, layout in reversed(claims) if layout}
    everywhere = Layout(teams.pop())
    while plan is not None and (more := _inherited(plan, spaces, chosen, everywhere)):
        chosen |= more
    return [attrs.evolve(space, layout=chosen.get(k, everywhere)) for k, space in enumerate(spaces)]


_ELSEWHERE = Role.REMOTE, Role.INTERNAL


def _inherited(
    plan: Plan, spaces: list[ArraySpace], chosen: dict[int, Layout], everywhere: Layout
) -> dict[int, Layout]:
    """Return the layouts of the remaining blocks whose updates turn out scattered."""
    graph = Graph(spaces[0].dtype, spaces[0].backend)
    blocks = [graph.state(space.shape, space.is_complex) for space in spaces]
    solved = plan.sweep(Values(None, blocks, blocks, blocks))
    layouts = Layouts(everywhere.team, {block: chosen.get(k) for k, block in enumerate(blocks)})
    found = {k: layouts[graph.lift(solved[k].value)] for k in range(len(blocks)) if k not in chosen}
    return {k: layout for k, layout in found.items() if layout.spans(spaces[k].shape)}
