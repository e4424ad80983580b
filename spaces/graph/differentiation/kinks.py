"""Looks for points at which a differentiated formula is not smooth.

Pieces may join smoothly, as those of Huber's function do, so their form cannot decide. Each switch
between pieces is followed along a random line to where it flips, and the two sides are compared.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from spaces.arrays.backend import Array, is_complex, largest_magnitude, namespace
from spaces.distributed.scattered import Scattered
from spaces.graph.differentiation.rules import STEPWISE
from spaces.graph.evaluation import evaluate
from spaces.graph.nodes import Node, ancestors, dependants
from spaces.graph.operations import Op
from spaces.graph.signs import Sign, sign_of
from spaces.graph.thinning import thinned

_Line = Callable[[float], Mapping[Node, Array]]

_SCALES = 1.0, 1e3, 1e-3, 1e6, 1e-6
# Over an interval that is this much wider, a Lipschitz function changes as much more. A jump does
# not grow at all, and a root only about 30 times.
_WIDER, _LEAST_GROWTH = 1000, 100
_ROUNDINGS = 1000


def find_kink(value: Node, slopes: Sequence[Node], inputs: Sequence[Node]) -> str | None:
    """Describe a point at which the slopes are not Lipschitz, if one is found.

    States other than the inputs get random entries. Data that are spread over ranks are not
    searched, since every rank must come to the same conclusion.
    """
    nodes = ancestors([value, *slopes, *inputs])
    if any(map(is_distributed, nodes)):
        return None
    small = thinned(nodes)
    return _search(small[value], [small[g] for g in slopes], [small[x] for x in inputs])


def is_distributed(node: Node) -> bool:
    return node.info.layout is not None if node.op is Op.CALL else isinstance(node.info, Scattered)


def _search(value: Node, slopes: Sequence[Node], inputs: Sequence[Node]) -> str | None:
    nodes, results = ancestors([value, *slopes]), (value, *slopes)
    varying = dependants(nodes, inputs)
    states, rng = [node for node in nodes if node.op is Op.STATE], np.random.default_rng(0)
    width = value.graph.rounding**0.7
    if norms := [node for node in nodes if node in varying and _is_norm(node)]:
        # A line meets the zero of a norm only if both pass through the origin.
        line = _line(states, inputs, 1.0, 0.0, rng)
        exposed = _outside_pieces(value).intersection(norms)
        elsewhere = any(largest_magnitude(evaluate([norm], line(0.0))[0]) for norm in exposed)
        if elsewhere or _jumps(results, line, -width, width):
            return "it takes a norm or a complex modulus, which has a kink at zero"
    switches = [node for node in nodes if node.op in STEPWISE and node in varying]
    switches += [node.args[0] < 0 for node in nodes if node.op is Op.ATAN2 and node in varying]
    for switch in switches:
        for scale in _SCALES:
            line = _line(states, inputs, scale, 1e-3, rng)
            if (interval := _flip(switch, line, width)) is None:
                continue
            if _jumps(results, line, *interval):
                return "its value or its slope jumps where two of its pieces meet, as |x| does at 0"
            break
    return None


def _is_norm(node: Node) -> bool:
    if node.op is Op.ABS:
        return is_complex(node.args[0]) and node.args[0].op is not Op.EXP
    is_root = node.op is Op.SQRT or (node.op is Op.POW and 0 < _exponent(node) < 1)
    return is_root and sign_of(node.args[0]) is Sign.NONNEGATIVE


def _exponent(node: Node) -> float:
    """Return p if a node is xᵖ for a number p, and else 0."""
    if node.op is Op.MULTIPLY and node.args[0] is node.args[1]:
        return 2.0
    return node.args[1].info if node.op is Op.POW and node.args[1].op is Op.NUMBER else 0.0


def _outside_pieces(value: Node) -> set[Node]:
    """Return the nodes that reach `value` through no choice or power that could remove a kink."""
    reached, raised = {value}, set[Node]()
    for node in reversed(ancestors([value])):
        if node.op in (Op.WHERE, Op.MAXIMUM, *STEPWISE):
            continue
        if node in reached:
            (raised if _exponent(node) >= 2 else reached).update(node.args)
        elif node in raised and not _is_norm(node):  # A power of a product raises each factor.
            (raised if node.op in (Op.MULTIPLY, Op.DIVIDE) else reached).update(node.args)
    return reached


def _line(
    states: Sequence[Node],
    inputs: Sequence[Node],
    scale: float,
    offset: float,
    rng: "np.random.Generator",
) -> _Line:
    """Return the states along a line. Each entry of the inputs is zero at some |t| ≤ `offset`."""
    fixed = {node: noise_like(node, rng) for node in states}
    moves = {node: scale * noise_like(node, rng) for node in inputs}
    centres = {
        node: move * rng.uniform(-offset, offset, node.shape) for node, move in moves.items()
    }
    return lambda t: fixed | {node: centres[node] + t * move for node, move in moves.items()}


def noise_like(node: Node, rng: "np.random.Generator") -> Array:
    entries = rng.standard_normal(node.shape)
    return entries + 1j * rng.standard_normal(node.shape) if is_complex(node) else entries


def _flip(switch: Node, line: _Line, width: float) -> tuple[float, float] | None:
    """Return a short interval in which an entry of `switch` changes."""
    xp = switch.graph.backend.xp

    def differs(t: float) -> bool:
        (side,) = evaluate([switch], line(t))
        return bool(xp.any((side != first) & (side == side) & (first == first)))

    low, high = -1.0, 1.0
    (first,) = evaluate([switch], line(low))
    if not differs(high) and not differs(high := 0.0):  # |x| < c is the same at both ends.
        return None
    while high - low > width:
        middle = (low + high) / 2
        low, high = (low, middle) if differs(middle) else (middle, high)
    return low, high


def _jumps(results: Sequence[Node], line: _Line, low: float, high: float) -> bool:
    """Say whether an entry changes more between `low` and `high` than its neighbourhood explains."""
    graph, margin = results[0].graph, _WIDER * (high - low)
    xp = graph.backend.xp
    samples = (evaluate(results, line(t)) for t in (low - margin, low, high, high + margin, 1.0))
    with np.errstate(all="ignore"):
        for earlier, before, after, later, distant in zip(*samples, strict=True):
            around = xp.maximum(abs(before - earlier), abs(later - after))
            near, far = finite_part(abs(after)), finite_part(abs(distant))
            noise = _ROUNDINGS * graph.rounding * (xp.max(near) + far)
            if xp.any(abs(after - before) > around / _LEAST_GROWTH + noise):
                return True
    return False


def finite_part(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, xp.zeros_like(x))
