"""Mends the slope at a point where kinks cancel, as those of sign(x)·log(1 + |x|) do at 0.

Exactly there, each rule picks a side for its own switch, and the sides may not agree. Where both
neighbours have one slope and the point has another, the slope is taken from a neighbour.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spaces.arrays.backend import Array, namespace
from spaces.graph.differentiation.kinks import is_distributed, noise_like
from spaces.graph.evaluation import evaluate
from spaces.graph.nodes import Node, ancestors, dependants, substitute
from spaces.graph.operations import Op
from spaces.graph.routine import Author
from spaces.graph.thinning import thinned

_AT_ZERO = Op.ABS, Op.SIGN
_EQUALITIES = Op.EQUAL, Op.NOT_EQUAL
_OF_TWO = Op.LESS, Op.LESS_EQUAL, Op.MAXIMUM, Op.MINIMUM, *_EQUALITIES
_KEEP_ZERO = Op.NEGATIVE, Op.MULTIPLY, Op.DIVIDE, Op.COPY
_AGREEMENT, _ROUNDINGS = 1e-3, 1000


class Tie(NamedTuple):
    """The place of a node among the ancestors of a value, and that of what it equals, or None for 0."""

    node: int
    level: int | None


def form_of(value: Node) -> Hashable:
    """Return what two traces must share for a `Tie` to mean the same in both."""
    place = {node: k for k, node in enumerate(ancestors([value]))}
    return tuple((n.op, n.shape, n.dtype, *map(place.get, n.args)) for n in place)


def faulty_ties(value: Node, slopes: Sequence[Node], inputs: Sequence[Node]) -> list[Tie]:
    """Return the ties at which the slopes must be mended. Data spread over ranks are not searched."""
    own, nodes = ancestors([value]), ancestors([value, *slopes, *inputs])
    ties = set(_ties(own, dependants(own, inputs)))
    if not ties or any(map(is_distributed, nodes)):
        return []
    small, rng, found = thinned(nodes), np.random.default_rng(0), []
    own, slopes = [small[node] for node in own], [small[slope] for slope in slopes]
    point = {node: noise_like(node, rng) for node in small.values() if node.op is Op.STATE}
    # Later nodes come first, since mending one leaves those before it as they are.
    for tie in sorted(ties, key=lambda tie: (-tie.node, tie.level or 0)):
        if _is_faulty(slopes, own[tie.node], _level(own, tie), point):
            found.append(tie)
            slopes = _beside(slopes, own[tie.node], _level(own, tie))
    return found


def mended(value: Node, slopes: Sequence[Node], ties: Sequence[Tie]) -> list[Node]:
    """Return the slopes with each of the `faulty_ties` broken."""
    own = ancestors([value])
    for tie in ties:
        slopes = _beside(slopes, own[tie.node], _level(own, tie))
    return list(slopes)


def _ties(nodes: Sequence[Node], varying: set[Node]) -> Iterator[Tie]:
    place = {node: k for k, node in enumerate(nodes)}
    switches = [n for n in nodes if n in varying and n.op in (*_AT_ZERO, *_OF_TWO)]
    if len(switches) < 2 and not any(switch.op in _EQUALITIES for switch in switches):
        return  # A lone switch agrees with itself.
    factors: list[Node] = []
    for switch in switches:
        factors += switch.args
        for node, level in (switch.args, switch.args[::-1]) if switch.op in _OF_TWO else ():
            if _can_tie(node, varying) and node.shape == switch.shape:
                yield Tie(place[node], place[level])
    while factors:
        if _can_tie(node := factors.pop(), varying):
            yield Tie(place[node], None)
            factors += node.args if node.op in _KEEP_ZERO else ()


def _can_tie(node: Node, varying: set[Node]) -> bool:
    return node in varying and node.dtype.kind == "f"


def _level(nodes: Sequence[Node], tie: Tie) -> Node:
    node = nodes[tie.node]
    return node.graph.expand(0.0 if tie.level is None else nodes[tie.level], node.shape, node.dtype)


def _shift(level: Array, rounding: float) -> Array:
    """Return about the least move from `level` that survives rounding, and squaring."""
    return 4 * rounding * abs(level) + rounding**2.2


def _beside(slopes: Sequence[Node], node: Node, level: Node) -> list[Node]:
    moved = namespace(node).where(node == level, level + _shift(level, node.graph.rounding), node)
    return substitute(list(slopes), {node: moved})


def _is_faulty(slopes: Sequence[Node], node: Node, level: Node, point: dict[Node, Array]) -> bool:
    xp, rounding = node.graph.backend.xp, node.graph.rounding
    try:
        tied, *usual = evaluate([level, *slopes], point)
        shift = _shift(tied, rounding)
        samples = [evaluate(slopes, point | {node: tied + side * shift}) for side in (-1, 0, 1)]
    except Exception:  # A user's plain function inside may refuse a random point in any way.
        if any(n.op is Op.CALL and n.info.author is Author.USER for n in ancestors(list(slopes))):
            return False
        raise
    with np.errstate(all="ignore"):
        for typical, before, at, after in zip(usual, *samples, strict=True):
            size = xp.max(xp.where(xp.isfinite(typical), abs(typical), xp.zeros_like(abs(typical))))
            is_near = abs(at - after) <= _ROUNDINGS * rounding * size
            miss = xp.where(xp.isfinite(at), abs(at - after), abs(after) + size)
            if xp.any(~is_near & (abs(after - before) < _AGREEMENT * miss)):
                return True
    return False
