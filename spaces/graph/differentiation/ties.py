"""Mends the slope at a point where pieces meet, as those of sign(x)·log(1 + |x|) do at 0.

Exactly there, each rule picks a side for its own switch. The sides may not agree, or may be a guard's
constant. So the slope is taken a little beside such a point.
"""

import itertools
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
_AGREEMENT, _ROUNDINGS = 1e-2, 1000

_Slopes = Callable[[float], list[Array]]  # For a value of one node.


class Tie(NamedTuple):
    """A node, by its place among the ancestors of a value, and what stands in for its zeros.

    With a `shift` of 0, all other entries grow by a few roundings instead.
    """

    node: int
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
    zeros = set() if any(map(is_distributed, nodes)) else set(_zeros(switches, varying))
    small = thinned(nodes) if zeros else {node: node for node in nodes}
    rng, slopes, found = np.random.default_rng(0), [small[slope] for slope in slopes], []
    point = {n: noise_like(n, rng) for n in small.values() if zeros and n.op is Op.STATE}
    divisors = [small[n.args[1]] for n in own if n.op is Op.DIVIDE and n.args[1] in varying]
    # Later nodes come first, since mending one leaves those before it as they are.
    for k, node in reversed(list(enumerate(own))):
        shifts = [0.0] if node in joints else []
        if node in zeros and (shift := _needed_shift(slopes, small[node], divisors, point)):
            shifts.append(shift)
        for shift in shifts:
            found.append(Tie(k, shift))
            slopes = _beside(slopes, small[node], shift)
    return found


def mended(value: Node, slopes: Sequence[Node], ties: Sequence[Tie]) -> list[Node]:
    """Return the slopes with each of the `faulty_ties` broken."""
    own = ancestors([value])
    for tie in ties:
        slopes = _beside(slopes, own[tie.node], tie.shift)
    return list(slopes)


def _beside(slopes: Sequence[Node], node: Node, shift: float) -> list[Node]:
    grown = node * (1 + 4 * node.graph.rounding)
    moved = namespace(node).where(is_zero(node), shift, node) if shift else grown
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


def _zeros(switches: Sequence[Node], varying: set[Node]) -> Iterator[Node]:
    """Yield the nodes whose zeros may be ties."""
    pending = [x for switch in switches for x in switch.args]
    while pending:
        if (node := pending.pop()) in varying and node.dtype.kind in "fc":
            yield node
            pending += node.args if node.op in _KEEP_ZERO else ()


def _needed_shift(
    slopes: Sequence[Node], node: Node, divisors: Sequence[Node], point: dict[Node, Array]
) -> float | None:
    """Return what must stand in for the zeros of a node, if their slopes are wrong."""
    rounding, xp = node.graph.rounding, node.graph.backend.xp
    tiny, near = rounding**2.2, rounding**0.5  # The first can still be squared.

    def at(level: float, roots: Sequence[Node] = slopes) -> list[Array]:
        return evaluate(roots, point | {node: np.full(node.shape, level)})

    try:
        usual = evaluate(slopes, point)
        sizes = [largest_magnitude(xp.where(xp.isfinite(g), g, xp.zeros_like(g))) for g in usual]
        noise = [_ROUNDINGS * rounding * size for size in sizes]
        # Right beside a guarded 0/0, the slope is lost in rounding.
        is_guard = divisors and any(xp.any(abs(d) < 1e3 * tiny) for d in at(tiny, divisors))
        with np.errstate(all="ignore"):
            if is_guard and _is_hole(at, [near, -near, 10 * near, -10 * near], noise):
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
