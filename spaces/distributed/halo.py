"""Stencils along the split axis, which fetch the rows that they reach from their owners."""

import bisect
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spaces.distributed.layout import Layout
from spaces.distributed.scattered import Scattered
from spaces.stencil import Segment, Stencil


class _Rows(NamedTuple):
    """A stretch of one rank's own rows."""

    rank: int
    start: int
    stop: int


class _Piece(NamedTuple):
    """Rows of the result, and the weighted rows whose sum they are."""

    target: _Rows
    terms: list[tuple[float, _Rows]]


def across_ranks(stencil: Stencil, x: Scattered) -> Scattered:
    """Return `stencil` applied to `x`, whose split axis it runs along."""
    layout, team = x.layout, x.layout.team
    result, requests, sums = np.empty_like(x.local), [], []
    team.any()
    for target, terms in _own_pieces(stencil, layout):
        if target.rank != team.rank:
            own = (x.local[layout.rows(*rows[1:])] for _, rows in terms if rows.rank == team.rank)
            requests += [team.comm.Isend(np.ascontiguousarray(part), target.rank) for part in own]
            continue
        out, parts = result[layout.rows(*target[1:])], []
        for weight, rows in terms:
            if rows.rank == team.rank:
                parts.append((weight, x.local[layout.rows(*rows[1:])]))
            else:
                parts.append((weight, np.empty(out.shape, x.dtype)))
                requests.append(team.comm.Irecv(parts[-1][1], rows.rank))
        sums.append((out, parts))
    for request in requests:
        request.Wait()
    for out, parts in sums:
        if [weight for weight, _ in parts] == [1.0, -1.0]:
            np.subtract(parts[0][1], parts[1][1], out=out)
        else:
            out[...] = sum(weight * part for weight, part in parts)
    return Scattered(result, layout)


@functools.lru_cache(maxsize=256)
def _own_pieces(stencil: Stencil, layout: Layout) -> list[_Piece]:
    """Return the pieces that involve this rank, in an order that all ranks share."""
    return [
        piece
        for segment in stencil.segments(layout.edges[-1])
        for piece in _pieces(segment, layout.edges)
        if layout.team.rank in (piece.target.rank, *(rows.rank for _, rows in piece.terms))
    ]


def _pieces(segment: Segment, edges: tuple[int, ...]) -> Iterator[_Piece]:
    """Cut a segment wherever its target or a source passes to another rank."""
    terms = sorted(segment.terms, key=lambda term: -term[0])
    starts = [segment.target.start, *(source.start for _, source in terms)]
    while starts[0] < segment.target.stop:
        owners = [(bisect.bisect(edges, row) - 1, row) for row in starts]
        length = min(segment.target.stop - starts[0], *(edges[r + 1] - row for r, row in owners))
        target, *sources = (_Rows(r, row - edges[r], row - edges[r] + length) for r, row in owners)
        yield _Piece(target, [(w, rows) for (w, _), rows in zip(terms, sources, strict=True)])
        starts = [row + length for row in starts]
