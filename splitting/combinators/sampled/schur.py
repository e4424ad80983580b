"""Steps per entry for nonnegative maps: admitted by Schur's test, and checked in every step.

The theorem for SPDHG needs τσᵢ‖Lᵢ‖² < pᵢ only along the changes of yᵢ that occur. Where one breaks
it, the run shortens τ by a tenth or more. That can happen only finitely often, since the norm is
finite, and from the last time on the proof holds as it stands.
"""

from collections.abc import Mapping

import numpy as np

from operators.inclusion.facts.positivity import Split
from operators.maps.nonnegative import NonnegativeMap
from spaces.arrays.backend import namespace
from spaces.graph.nodes import Node

# A load is τσᵢ‖Lᵢ‖²/pᵢ. One above the first number is brought down to the second.
_LARGEST_LOAD, _SHORTENED_LOAD = 0.9999, 0.9

CHECKED = (
    "Schur's test gave that for maps whose entries seem nonnegative, so each step checks it on the "
    "change that it makes, and shortens the other side's step for good if it fails"
)


def admitted(P: Split, chances: Mapping[int, float]) -> dict[int, float]:
    """Return Schur's bound on τσᵢ‖Lᵢ‖² for each drawn block with steps per entry that it admits."""
    rows: dict[int, list[int]] = {i: [] for i in chances}
    for i, j in P.rest:
        rows.get(i, []).append(j)
    squares = {}
    for i, columns in rows.items():
        if len(columns) != 1 or len(P.rest[i, columns[0]]) != 1:
            continue
        (j,) = columns
        ((chain, c),) = P.rest[i, j].items()
        is_per_entry = any(P.diagonal[k].keys() != {()} for k in (i, j))
        if is_per_entry and (L := NonnegativeMap.of(chain)) is not None:
            squares[i] = c * c * float(np.max(P.steps(j) * L.schur_bound(P.steps(i))))
    return {i: square for i, square in squares.items() if square < _LARGEST_LOAD * chances[i]}


def shortened(share: Node, image: Node, change: Node) -> Node:
    """Return the share of τ to go on with, given ‖Lᵢ*Δy‖² in τ and pᵢ‖Δy‖² in 1/σᵢ."""
    xp, limits = namespace(share), np.finfo(share.dtype)
    fails = (share * image > _LARGEST_LOAD * change) & (change > limits.tiny / limits.eps**2)
    return xp.where(fails, _SHORTENED_LOAD * change / xp.where(fails, image, 1.0), share)
