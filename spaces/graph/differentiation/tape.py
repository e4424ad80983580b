"""Reverse differentiation: the rules of the operations, applied from a result back to its inputs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeAlias

from spaces.arrays.backend import Shape, is_complex, namespace
from spaces.graph.differentiation.rules import (
    RULES,
    STEPWISE,
    except_where,
    is_steep_at_zero,
    is_zero,
    only_in_branch,
    spread,
)
from spaces.graph.nodes import Node, Untraceable, ancestors, dependants
from spaces.graph.operations import ELEMENTWISE, Op

# An argument, and what turns the slope of a result into the slope of that argument.
Link: TypeAlias = tuple[Node, Callable[[Node], Node]]
_Shares: TypeAlias = list[tuple[Node, Node]]  # Arguments, and their slopes.

_CHOICES = {Op.WHERE, Op.MAXIMUM, Op.MINIMUM}
# These can give infinity or NaN for finite inputs. Data may hold NaN where they are missing.
_UNBOUNDED = {Op.LOG, Op.LOG1P, Op.SQRT, Op.POW, Op.EXP, Op.EXPM1, Op.CALL, Op.CONSTANT}


class Tape:
    """Differentiates a graph. What brings its own derivative, as a linear map does, is noted here."""

    def __init__(self) -> None:
        self._noted: dict[Node, Sequence[Link]] = {}
        self._mixing: set[Node] = set()  # Noted, with slopes that pass from one entry to others.

    def note(self, result: Node, *links: Link, entrywise: bool = False) -> Node:
        """Say how slopes pass from `result` to all its arguments, and return it."""
        # An older node was only taken out of an argument, and has its own rule.
        if result not in self._noted and all(result.index > x.index for x, _ in links):
            self._noted[result] = links
            if not entrywise:
                self._mixing.add(result)
        return result

    def pullback(self, result: Node, seed: Node, inputs: Sequence[Node]) -> list[Node]:
        """Return the gradient of Re⟨result, seed⟩ in each of `inputs`, which are leaves."""
        noted = (argument for links in self._noted.values() for argument, _ in links)
        nodes = ancestors([result, *noted])
        varying = dependants((node for node in nodes if node.op not in STEPWISE), inputs)
        slopes: dict[Node, list[Node]] = defaultdict(list)
        if result in varying:
            slopes[result].append(_fitted(seed, result))
        elif result in dependants(nodes, inputs):
            raise Untraceable("it only rounds or compares, so that its slope is zero between jumps")
        chosen: set[Node] = set()  # Some of their entries may lie in a branch that is not taken.
        steep: set[Node] = set()  # Under a root, so that their slopes may be infinite.
        for node in reversed(nodes):
            if node not in slopes or not node.args:
                continue
            g = _total(slopes.pop(node))
            if node in chosen and node.op in ELEMENTWISE and node not in self._mixing:
                shares = self._passed_in_branch(node, g, varying)
            else:
                shares = self._passed(node, g, varying)
            for argument, slope in shares:
                if node in steep:
                    slope = _unless_scaled_to_nothing(node, slope, varying)
                if node in steep or is_steep_at_zero(node):
                    steep.add(argument)
                if node in chosen or node.op in _CHOICES:
                    chosen.add(argument)
                slopes[argument].append(_fitted(slope, argument))
        return [spread(_total(slopes[x] or [x.graph.lift(0.0)]), x) for x in inputs]

    def _passed_in_branch(self, node: Node, g: Node, varying: set[Node]) -> _Shares:
        """Pass on a slope entry by entry, so that no NaN comes from a branch that is not taken."""
        if (taken := _taken_branch(g)) is not None:  # The choice is put off, as one would by hand.
            shares = self._passed_in_branch(node, g.args[taken], varying)
            return [(x, only_in_branch(g.args[0], taken, slope)) for x, slope in shares]
        return [
            (x, slope if g.host or _is_finite(slope, g) else except_where(is_zero(g), slope))
            for x, slope in self._passed(node, g, varying)
        ]

    def _passed(self, node: Node, g: Node, varying: set[Node]) -> _Shares:
        """Return each varying argument of a node with its share of the slope."""
        if node in self._noted:
            return [(x, back(spread(g, node))) for x, back in self._noted[node] if x in varying]
        rule, first = RULES[node.op], node.args[0]
        if node.op is Op.MULTIPLY and first is node.args[1]:
            if first.op is Op.ABS:  # |x|² needs neither the root nor the division.
                return [(first.args[0], 2 * g * first.args[0])]
            return [(first, rule(node, 2 * g, 0))]
        passed = []
        for k, x in enumerate(node.args):
            if x in varying:
                slope = rule(node, g, k)
                if node.op in ELEMENTWISE and x.shape != node.shape:  # Each copy of x counts.
                    slope = slope.graph.expand(slope, node.shape, slope.dtype)
                passed.append((x, slope))
        return passed


def _unless_scaled_to_nothing(node: Node, slope: Node, varying: set[Node]) -> Node:
    """Return no slope where data of zero multiply the unknown, as in √(p·t) at t = 0."""
    factors = {Op.MULTIPLY: node.args, Op.DIVIDE: node.args[:1]}.get(node.op, ())
    data = [x for x in factors if x not in varying and x.shape]
    return except_where(is_zero(data[0]), slope) if data else slope


def _fitted(slope: Node, x: Node) -> Node:
    """Return a slope for `x`: real if it is, and summed over the axes along which it was broadcast."""
    return _summed(slope if is_complex(x) else slope.real, x.shape)


def _summed(slope: Node, shape: Shape) -> Node:
    xp = namespace(slope)
    if slope.ndim > len(shape):
        slope = xp.sum(slope, axis=tuple(range(slope.ndim - len(shape))))
    axes = tuple(a for a in range(-slope.ndim, 0) if slope.shape[a] > shape[a])
    return xp.sum(slope, axis=axes, keepdims=True) if axes else slope


def _total(slopes: Sequence[Node]) -> Node:
    total, *others = slopes
    for slope in others:
        total = _plus(total, slope)
    return total


def _plus(a: Node, b: Node) -> Node:
    """Add two slopes. Those of the parts of one array are stacks that hold mostly zeros."""
    if a.op is b.op is Op.STACK and (a.info, a.shape) == (b.info, b.shape):
        parts = [_plus(p, q) for p, q in zip(a.args, b.args, strict=True)]
        if a.info == 0 and len(set(parts)) == 1:  # As after a sum along the first axis.
            return parts[0]
        return a.graph.stack(parts, a.info)
    if {_taken_branch(a), _taken_branch(b)} == {1, 2} and a.args[0] is b.args[0]:
        first, second = (a, b) if _taken_branch(a) == 1 else (b, a)
        return a.graph.elementwise(Op.WHERE, a.args[0], first.args[1], second.args[2])
    if _is_blank(a) or _is_blank(b):
        return b if _is_blank(a) else a
    return a - b.args[0] if b.op is Op.NEGATIVE else a + b


def _is_blank(x: Node) -> bool:
    return x.op is Op.COPY and _is_nought(x.args[0])


def _is_nought(x: Node) -> bool:
    return x.op is Op.NUMBER and x.info == 0


def _taken_branch(g: Node) -> int | None:
    """Return the position of the one branch of a `where` that is not the number 0."""
    if g.op is not Op.WHERE:
        return None
    return 1 if _is_nought(g.args[2]) else 2 if _is_nought(g.args[1]) else None


def _is_finite(slope: Node, g: Node) -> bool:
    """Say whether a slope surely vanishes with g, because no factor of it can be infinite or NaN."""
    seen, pending = {g}, [slope]
    while pending:
        if (node := pending.pop()) in seen or node.host:
            continue
        if node.op in _UNBOUNDED or (node.op is Op.DIVIDE and not node.args[1].host):
            return False
        seen.add(node)
        pending.extend(node.args[1:] if node.op is Op.WHERE else node.args)
    return True
