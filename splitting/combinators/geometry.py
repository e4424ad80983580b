"""Inner products of symbolic iterates, plain or in the running metric."""

from operators.inclusion.table import Rows, is_symmetric
from operators.inclusion.updates import image, own_terms
from operators.maps.scalings import is_scaling, scaling_entries
from spaces.graph.nodes import Node
from splitting.engines.machine import Machine, Point
from splitting.iteration.interface import Step


def difference(a: Point, b: Point) -> Point:
    return [u - v for u, v in zip(a, b, strict=True)]


def pairing(machine: Machine, a: Point, b: Point) -> list[Node]:
    """Return ⟨aᵢ, bᵢ⟩ for each block."""
    triples = zip(machine.spaces, a, b, strict=True)
    return [space.pairing(u.graph.expand(u, space.shape, u.dtype), v) for space, u, v in triples]


def diagonal_of(rows: Rows, z: Point) -> list[Node]:
    """Return the number or array that scales each block on the diagonal of the rows."""
    owns = (own_terms(row, k) for k, row in enumerate(rows))
    scalings = ({chain: c for chain, c in own.items() if is_scaling(chain)} for own in owns)
    return [scaling_entries(terms, block) for terms, block in zip(scalings, z, strict=True)]


def squared_length(machine: Machine, step: Step, d: Point) -> list[Node]:
    """Return terms that sum to ‖d‖² in the metric; in its diagonal, if it has no norm."""
    if step.run is None:
        return pairing(machine, d, d)
    rows = step.run.metric()
    if not is_symmetric(step.run.inclusion.metric):
        return pairing(machine, [c * u for c, u in zip(diagonal_of(rows, d), d, strict=True)], d)
    # By symmetry the lower triangle, counted twice, is enough: half the maps are spared.
    lower = tuple(
        {
            (chain, s): c if s.column == k else 2 * c
            for (chain, s), c in row.items()
            if s.column <= k
        }
        for k, row in enumerate(rows)
    )
    return pairing(machine, image(lower, d), d)
