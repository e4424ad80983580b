"""Mends the slope at a point where pieces meet, as those of sign(x)·log(1 + |x|) do at 0.

Exactly there, each rule picks a side for its own switch. The sides may not agree, or may be a guard's
constant. So the slope is taken a little beside such a point.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spaces.arrays.backend import Array, largest_magnitude, namespace
from spaces.graph.differentiation.kinks import is_distributed, noise_like
from spaces.graph.differentiation.rules import is_zero
from spaces.graph.evaluation import evaluate
from spaces.graph.nodes import Node, ancestors, dependants, substitute
from spaces.graph.operations import ELEMENTWISE, Op
from spaces.graph.routine import Author
from spaces.graph.thinning import thinned

_COMPARISONS = Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.NOT_EQUAL
_SWITCHES = Op.ABS, Op.SIGN, Op.ATAN2, Op.MAXIMUM, Op.MINIMUM, *_COMPARISONS
_KEEP_ZERO = Op.NEGATIVE, Op.MULTIPLY, Op.DIVIDE, Op.COPY, Op.REAL, Op.IMAG
_AGREEMENT, _ROUNDINGS = 5e-2, 1000
# Beside a guarded 0/0, digits cancel. The slope is sought at these powers of the rounding unit.
_DISTANCES = 1 / 2, 1 / 3, 1 / 4, 1 / 6

_Slopes = Callable[[float], list[Array]]  # For a shift of one node from its level.


class Tie(NamedTuple):
    """Where `node` equals `level`, or 0 if that is None, it is moved by `shift`.

    Both are places among the ancestors of a value. With a `shift` of 0, the whole node grows by a few
    roundings instead.
    """

    node: int
    level: int | None
    shift: float


def form_of(value: Node) -> Hashable:
    """Return what two traces must share for a `Tie` to mean the same in both."""
    place = {node: k for k, node in enumerate(ancestors([value]))}
    return tuple((n.op, n.shape, n.dtype, *map(place.get, n.args)) for n in place)


def faulty_ties(value: Node, slopes: Sequence[Node], inputs: Sequence[Node]) -> list[Tie]:
    """Return the ties at which to mend the slopes. Data spread over ranks allow no experiments."""
    own, nodes = ancestors([value]), ancestors([value, *slopes, *inputs])
    varying = dependants(own, inputs)
    switches = [node for node in own if node in varying and node.op in _SWITCHES]
    if len(switches) < 2 and not any(switch.op in _COMPARISONS for switch in switches):
        return []  # A lone kink has a valid slope.
    joints = set(_joints(own, switches, varying))
    levels = {} if any(map(is_distributed, nodes)) else _levels(switches, varying)
    small = thinned(nodes) if levels else {node: node for node in nodes}
    rng, slopes, found = np.random.default_rng(0), [small[slope] for slope in slopes], []
    point = {n: noise_like(n, rng) for n in small.values() if levels and n.op is Op.STATE}
    divisors = [small[n.args[1]] for n in own if n.op is Op.DIVIDE and n.args[1] in varying]
    divisors += [small[n] for n in own if n.op is Op.SQRT and n in varying]  # In its slope.
    place, thin = {node: k for k, node in enumerate(own)}, [small[node] for node in own]
    # Later nodes come first, since mending one leaves those before it as they are.
    for k, node in reversed(list(enumerate(own))):
        for level in levels.get(node, ()):
            tie = Tie(k, None if level is None else place[level], 0.0)
            if shift := _needed_shift(
                small[value], slopes, thin[k], _level(thin, tie), divisors, point
            ):
                found.append(tie._replace(shift=shift))
                slopes = _beside(slopes, thin, found[-1])
        if node in joints:
            found.append(Tie(k, None, 0.0))
            slopes = _beside(slopes, thin, found[-1])
    return found


def mended(value: Node, slopes: Sequence[Node], ties: Sequence[Tie]) -> list[Node]:
    """Return the slopes with each of the `faulty_ties` broken."""
    own = ancestors([value])
    for tie in ties:
        slopes = _beside(slopes, own, tie)
    return list(slopes)


def _level(nodes: Sequence[Node], tie: Tie) -> Node:
    node, level = nodes[tie.node], 0.0 if tie.level is None else nodes[tie.level]
    return node.graph.expand(level, node.shape, node.dtype)


def _shifted(level: Array, shift: float, rounding: float) -> Array:
    """Return a level moved by `shift`, in its own units if they are large, and beyond rounding."""
    return level + shift + math.copysign(max(abs(shift), 4 * rounding), shift) * abs(level)


def _beside(slopes: Sequence[Node], nodes: Sequence[Node], tie: Tie) -> list[Node]:
    node, level = nodes[tie.node], _level(nodes, tie)
    xp, rounding = namespace(node), node.graph.rounding
    if not tie.shift:
        moved = node * (1 + 4 * rounding)
    elif abs(tie.shift) > rounding:  # Any nearer, cancellation would leave no digits.
        edge = _shifted(level, tie.shift, rounding)
        moved = xp.where(abs(node - level) < abs(edge - level), edge, node)
    elif tie.level is None:
        moved = xp.where(is_zero(node), tie.shift, node)
    else:
        moved = xp.where(node == level, _shifted(level, tie.shift, rounding), node)
    return substitute(list(slopes), {node: moved})


def _joints(nodes: Sequence[Node], switches: Sequence[Node], varying: set[Node]) -> Iterator[Node]:
    """Yield the latest node that alone decides two switches, as r does |r| > 1 and min(r², 1)."""
    deciders: dict[Node, list[Node]] = {}
    for node in nodes:
        chains = [[x, *deciders[x]] for x in node.args if x in varying and node.op in ELEMENTWISE]
        shared = set.intersection(*map(set, chains)) if chains else set()
        deciders[node] = [x for x in chains[0] if x in shared] if chains else []
    for first, second in itertools.permutations(switches, 2):
        # Ties of `maximum` and `abs` are shared out evenly, and so agree with each other.
        is_abrupt = first.op in (Op.SIGN, *_COMPARISONS)
        if is_abrupt and not (second.op is Op.ABS and second in set(deciders[first])):
            others = set(deciders[second])
            common = (x for x in deciders[first] if x in others and x.dtype.kind in "fc")
            yield from itertools.islice(common, 1)


def _levels(switches: Sequence[Node], varying: set[Node]) -> dict[Node, list[Node | None]]:
    """Return what each node may be tied with. None stands for 0."""
    levels: dict[Node, list[Node | None]] = {}
    pending = [x for switch in switches for x in switch.args]
    while pending:
        if (node := pending.pop()) in varying and node.dtype.kind in "fc":
            levels[node] = [None]
            pending += node.args if node.op in _KEEP_ZERO else ()
    for switch in (switch for switch in switches if switch.op in _COMPARISONS):
        for node, level in (switch.args, switch.args[::-1]):
            is_nought = level.op is Op.NUMBER and level.info == 0
            if node in levels and node.shape == switch.shape and not is_nought:
                levels[node].append(level)
    return levels


def _needed_shift(
    value: Node,
    slopes: Sequence[Node],
    node: Node,
    level: Node,
    divisors: Sequence[Node],
    point: dict[Node, Array],
) -> float | None:
    """Return how far to move a node from its level, if the slopes are wrong there."""
    rounding, xp = node.graph.rounding, node.graph.backend.xp
    tiny = rounding**2.2  # It can still be squared.

    def at(shift: float, roots: Sequence[Node] = slopes) -> list[Array]:
        return evaluate(roots, point | {node: _shifted(tied, shift, rounding) if shift else tied})

    def vanishes() -> bool:
        pairs = zip(at(tiny, divisors), at(400 * rounding, divisors), strict=True)
        return any(xp.any(abs(nearest) < abs(near) / 2) for nearest, near in pairs)

    def is_straight(near: float) -> bool:
        """Say whether the value shows no feature that is finer than this distance."""
        (middle,), (first,), (second,) = (at(k * near, [value]) for k in (0, 1, 2))
        blur = _ROUNDINGS * rounding * abs(middle)
        return not xp.any(abs(first - middle) > 10 * abs(second - first) + blur)

    try:
        tied, *usual = evaluate([level, *slopes], point)
        sizes = [largest_magnitude(xp.where(xp.isfinite(g), g, xp.zeros_like(g))) for g in usual]
        noise = [_ROUNDINGS * rounding * size for size in sizes]
        with np.errstate(all="ignore"):
            for near in (
                (rounding**power for power in _DISTANCES) if divisors and vanishes() else ()
            ):
                if _is_hole(at, [near, -near, 1.7 * near, -2.3 * near], noise) and is_straight(
                    near
                ):
                    return near
            if _is_hole(at, [tiny, -tiny], noise):
                return tiny
            steep = [shift for shift in (tiny, -tiny) if _is_steep(at, shift, sizes)]
        return steep[0] if len(steep) == 1 else None
    except Exception:  # A user's plain function inside may refuse a random point in any way.
        if any(n.op is Op.CALL and n.info.author is Author.USER for n in ancestors(list(slopes))):
            return None
        raise


def _is_hole(at: _Slopes, shifts: Sequence[float], noise: Sequence[float]) -> bool:
    """Say whether the slopes at these shifts agree with each other, and not with that at 0."""
    for least, tied, first, *others in zip(noise, at(0.0), *map(at, shifts), strict=True):
        xp = namespace(tied)
        miss = xp.where(xp.isfinite(tied), abs(tied - first), abs(first) + 2 * least)
        is_hole = miss > least
        for other in others:
            is_hole = is_hole & (abs(other - first) < _AGREEMENT * miss)
        if xp.any(is_hole):
            return True
    return False


def _is_steep(at: _Slopes, shift: float, sizes: Sequence[float]) -> bool:
    """Say whether a slope grows without bound towards 0, as that of x·log(x) does, unseen at 0."""
    samples = at(0.0), at(shift), at(shift / abs(shift) ** 0.5)
    for size, tied, nearest, near in zip(sizes, *samples, strict=True):
        grows = (abs(nearest) > 1.5 * abs(near)) & (abs(near) > size)
        if namespace(tied).any(grows & (abs(tied) < abs(near))):
            return True
    return False
