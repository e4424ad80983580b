"""Mends the slope at a point where pieces meet, as those of sign(x)·log(1 + |x|) do at 0.

Exactly there, each rule picks a side for its own switch. The sides may not agree, or may be a guard's
constant. So the slope is taken a little beside such a point.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spaces.arrays.backend import namespace
from spaces.graph.differentiation.holes import Experiment, Shift, shifted
from spaces.graph.differentiation.kinks import is_distributed, noise_like
from spaces.graph.differentiation.rules import is_zero
from spaces.graph.nodes import Node, ancestors, dependants, substitute
from spaces.graph.operations import COMPARISONS, ELEMENTWISE, Op
from spaces.graph.routine import Author
from spaces.graph.thinning import thinned

_EQUALITIES = Op.EQUAL, Op.NOT_EQUAL
_DECIDING = Op.MAXIMUM, Op.MINIMUM, *COMPARISONS
_SWITCHES = Op.ABS, Op.SIGN, Op.ATAN2, *_DECIDING
_PINNING = Op.SIGN, Op.ROUND, Op.WHERE, *_DECIDING  # Their results may stand still on a region.
_KEEP_ZERO = Op.NEGATIVE, Op.MULTIPLY, Op.DIVIDE, Op.COPY, Op.REAL, Op.IMAG


class Tie(NamedTuple):
    """Where `node` equals `level`, or 0 if that is None, it is moved by `shift`.

    Both are places among the ancestors of a value. Without a `shift`, the whole node grows by a few
    roundings instead.
    """

    node: int
    level: int | None
    shift: Shift | None = None


def form_of(value: Node) -> Hashable:
    """Return what two traces must share for a `Tie` to mean the same in both."""
    place = {node: k for k, node in enumerate(ancestors([value]))}
    return tuple((n.op, n.shape, n.dtype, *map(place.get, n.args)) for n in place)


def faulty_ties(value: Node, slopes: Sequence[Node], inputs: Sequence[Node]) -> list[Tie]:
    """Return the ties at which to mend the slopes. Data spread over ranks allow no experiments."""
    own, nodes = ancestors([value]), ancestors([value, *slopes, *inputs])
    varying = dependants(own, inputs)
    switches = [node for node in own if node in varying and node.op in _SWITCHES]
    if len(switches) < 2 and not any(switch.op in COMPARISONS for switch in switches):
        return []  # A lone kink has a valid slope.
    joints = set(_joints(own, switches, varying))
    levels = {} if any(map(is_distributed, nodes)) else _levels(switches, varying)
    small = thinned(nodes) if levels else {node: node for node in nodes}
    rng, slopes, found = np.random.default_rng(0), [small[slope] for slope in slopes], []
    point = {n: noise_like(n, rng) for n in small.values() if levels and n.op is Op.STATE}
    divisors = [small[n.args[1]] for n in own if n.op is Op.DIVIDE and n.args[1] in varying]
    divisors += [small[n] for n in own if n.op is Op.SQRT and n in varying]  # In its slope.
    decisions = [_decision(small[switch]) for switch in switches if switch.op in _DECIDING]
    place, thin = {node: k for k, node in enumerate(own)}, [small[node] for node in own]
    # Later nodes come first, since mending one leaves those before it as they are.
    for k, node in reversed(list(enumerate(own))):
        for level in levels.get(node, ()):
            tie = Tie(k, None if level is None else place[level])
            pair = thin[k], _level(thin, tie)
            trial = Experiment(small[value], slopes, *pair, divisors, decisions, point)
            for shift in _shifts(trial):
                found.append(tie._replace(shift=shift))
                slopes = _beside(slopes, thin, found[-1])
        if node in joints:
            found.append(Tie(k, None))
            slopes = _beside(slopes, thin, found[-1])
    return found


def mended(value: Node, slopes: Sequence[Node], ties: Sequence[Tie]) -> list[Node]:
    """Return the slopes with each of the `faulty_ties` broken."""
    own = ancestors([value]) if ties else []
    for tie in ties:
        slopes = _beside(slopes, own, tie)
    return list(slopes)


def _decision(switch: Node) -> Node:
    return switch if switch.op in COMPARISONS else switch.args[0] < switch.args[1]


def _level(nodes: Sequence[Node], tie: Tie) -> Node:
    node, level = nodes[tie.node], 0.0 if tie.level is None else nodes[tie.level]
    return node.graph.expand(level, node.shape, node.dtype)


def _beside(slopes: Sequence[Node], nodes: Sequence[Node], tie: Tie) -> list[Node]:
    node, level = nodes[tie.node], _level(nodes, tie)
    xp, rounding = namespace(node), node.graph.rounding
    if tie.shift is None:
        return substitute(list(slopes), {node: node * (1 + 4 * rounding)})
    distance = tie.shift.distance
    edge = distance if tie.level is None else shifted(level, distance, rounding)
    offset, reach = (node, edge) if tie.level is None else (node - level, edge - level)
    is_tied = is_zero(offset)
    if tie.shift.is_zone:
        is_tied = (abs(offset) < abs(reach)) & (
            offset.real >= 0 if distance > 0 else offset.real <= 0
        )
    return substitute(list(slopes), {node: xp.where(is_tied, edge, node)})


def _joints(nodes: Sequence[Node], switches: Sequence[Node], varying: set[Node]) -> Iterator[Node]:
    """Yield the latest node that alone decides two switches, as r does |r| > 1 and min(r², 1)."""
    deciders: dict[Node, list[Node]] = {}
    for node in nodes:
        chains = [[x, *deciders[x]] for x in node.args if x in varying and node.op in ELEMENTWISE]
        shared = set.intersection(*map(set, chains)) if chains else set()
        deciders[node] = [x for x in chains[0] if x in shared] if chains else []
    # Growth must not break a tie that holds on a region, as one with a rounded number does.
    fixed = dependants(nodes, [node for node in nodes if node in varying and node.op in _PINNING])
    for switch in switches:
        if switch.op in _EQUALITIES or (switch.op in COMPARISONS and varying >= set(switch.args)):
            fixed.update(ancestors(list(switch.args)))
    for first, second in itertools.permutations(switches, 2):
        # Ties of `maximum` and `abs` are shared out evenly, and so agree with each other.
        is_abrupt = first.op in (Op.SIGN, *COMPARISONS)
        if is_abrupt and not (second.op is Op.ABS and second in set(deciders[first])):
            others = set(deciders[second]) - fixed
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
    for switch in (switch for switch in switches if switch.op in COMPARISONS):
        for node, level in (switch.args, switch.args[::-1]):
            is_nought = level.op is Op.NUMBER and level.info == 0
            if node in levels and node.shape == switch.shape and not is_nought:
                levels[node].append(level)
    return levels


def _shifts(experiment: Experiment) -> list[Shift]:
    try:
        return experiment.shifts()
    except Exception:  # A user's plain function inside may refuse a random point in any way.
        nodes = ancestors([experiment.value, *experiment.slopes])
        if any(node.op is Op.CALL and node.info.author is Author.USER for node in nodes):
            return []
        raise
