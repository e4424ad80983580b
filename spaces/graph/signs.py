"""What the form of an expression shows about its sign."""

import enum

from spaces.arrays.backend import extremes
from spaces.graph.forms import Reduction
from spaces.graph.nodes import BOOL, Node, ancestors
from spaces.graph.operations import Op


class Sign(enum.IntEnum):
    """How much is known, from least to most."""

    UNKNOWN = 0
    NONNEGATIVE = 1
    POSITIVE = 2


def sign_of(root: Node) -> Sign:
    """Return what holds for all entries of `root`, whatever the states are."""
    known: dict[Node, Sign] = {}
    for node in ancestors([root]):
        known[node] = _sign(node, [known[arg] for arg in node.args])
    return known[root]


def _sign(node: Node, signs: list[Sign]) -> Sign:
    if node.dtype == BOOL:
        return Sign.NONNEGATIVE
    match node.op:
        case Op.NUMBER | Op.CONSTANT if node.dtype.kind == "f":
            least = extremes(node.info)[0]
            return Sign(int(least >= 0) + int(least > 0))
        case Op.EXP if node.dtype.kind == "f":
            return Sign.POSITIVE
        case Op.ABS | Op.SQRT:
            return max(signs[0], Sign.NONNEGATIVE)
        case Op.MULTIPLY | Op.INNER if _is_square(node):
            return max(min(signs), Sign.NONNEGATIVE)
        case Op.POW if node.args[1].op is Op.NUMBER and node.args[1].info % 2 == 0:
            return max(signs[0], Sign.NONNEGATIVE)
        case Op.POW | Op.COPY | Op.REAL | Op.PICK:
            return signs[0]
        case Op.CALL if isinstance(node.info.form, Reduction):
            return signs[0]
        case Op.MULTIPLY | Op.DIVIDE | Op.INNER | Op.MINIMUM | Op.STACK:
            return min(signs)
        case Op.WHERE:
            return min(signs[1:])
        case Op.MAXIMUM:
            return max(signs)
        case Op.ADD if Sign.UNKNOWN not in signs:
            return max(signs)
    return Sign.UNKNOWN


def _is_square(node: Node) -> bool:
    """Say whether a product is x·x for a real x, or x·conj(x)."""
    if len(node.args) != 2:
        return False
    a, b = sorted(node.args, key=lambda arg: arg.index)
    return (a is b and node.dtype.kind == "f") or (b.op is Op.CONJ and b.args[0] is a)
