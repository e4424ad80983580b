"""The derivative of each operation in the table, as a rule for its adjoint.

A rule takes a node, the slope g of some real number with respect to that node, and the position
of an argument. It returns the slope with respect to that argument. Slopes hold in the real inner
product Re⟨·, ·⟩, so a holomorphic f gives g·conj(f′). They may be smaller than their nodes, and
then stand for their broadcasts.
"""

from collections.abc import Callable
from typing import TypeAlias

from spaces.arrays.backend import is_complex, namespace
from spaces.graph.forms import Reduction
from spaces.graph.nodes import Node, Untraceable
from spaces.graph.operations import ELEMENTWISE, Kind, Op
from spaces.graph.primitives import apply_stencil
from spaces.graph.signs import Sign, sign_of

Rule: TypeAlias = Callable[[Node, Node, int], Node]


def is_zero(x: Node) -> Node:
    """Return where a real or complex array vanishes."""
    return (x.real == 0) & (x.imag == 0) if is_complex(x) else x == 0


def only_in_branch(condition: Node, position: int, slope: Node) -> Node:
    """Return `where(condition, ·, ·)` with `slope` at this position, and zero at the other."""
    branches = (slope, 0.0) if position == 1 else (0.0, slope)
    return slope.graph.elementwise(Op.WHERE, condition, *branches)


def except_where(condition: Node, slope: Node) -> Node:
    """Return `slope` with zeros where `condition` holds, even in place of NaN."""
    return only_in_branch(condition, 2, slope)


def spread(g: Node, like: Node) -> Node:
    """Return a slope with all the entries of its node."""
    return g.graph.expand(g, like.shape, g.graph.complex if is_complex(like) else g.graph.real)


def _conj(x: Node) -> Node:
    if x.op is Op.CONSTANT and is_complex(x) and not x.shape:  # This spares a kernel.
        return x.graph.lift(complex(x.info).conjugate())
    return x.args[0] if x.op is Op.CONJ else x.graph.elementwise(Op.CONJ, x)


def _times(derivative: Callable[..., Node]) -> Rule:
    """Return the rule of a function of one argument, from `derivative(xp, x, result)`."""
    return lambda node, g, _: g * _conj(derivative(namespace(node), node.args[0], node))


def _multiply(node: Node, g: Node, k: int) -> Node:
    return g * _conj(node.args[1 - k])


def _divide(node: Node, g: Node, k: int) -> Node:
    quotient = g / _conj(node.args[1])
    return -(quotient * _conj(node)) if k else quotient


def _abs(node: Node, g: Node, _: int) -> Node:
    (x,), xp = node.args, namespace(node)
    return x * except_where(node == 0, g / node) if is_complex(x) else g * xp.sign(x)


def _at_root(base: Node, g: Node, slope: Node) -> Node:
    """Mend the slope of a root at 0, where it is infinite.

    A norm has its minimum there, so 0 is a subgradient. The root of anything else keeps its infinite
    slope, since 0 would make the edge of its domain pass for a solution.
    """
    sign = sign_of(base)
    if sign is Sign.POSITIVE:
        return slope
    return except_where(base == 0 if sign is Sign.NONNEGATIVE else g == 0, slope)


def is_steep_at_zero(node: Node) -> bool:
    """Say whether a node may be a root whose slope `_at_root` leaves infinite."""
    is_number = node.op is Op.POW and node.args[1].op is Op.NUMBER
    is_root = 0 < node.args[1].info < 1 if is_number else node.op in (Op.SQRT, Op.POW)
    return is_root and sign_of(node.args[0]) not in (Sign.POSITIVE, Sign.NONNEGATIVE)


def _sqrt(node: Node, g: Node, _: int) -> Node:
    return _at_root(node.args[0], g, 0.5 * g / node)


def _pow(node: Node, g: Node, k: int) -> Node:
    base, exponent = node.args
    if k:
        return except_where(base == 0, g * node * namespace(node).log(base))
    if exponent.op is not Op.NUMBER:
        lowered = namespace(node).where(exponent == 0, 0.0, exponent - 1)
        return _at_root(base, g, g * exponent * base**lowered)
    p = exponent.info
    slope = p * g * base ** (p - 1) if p else 0.0 * g
    return _at_root(base, g, slope) if 0 < p < 1 else slope


def _atan2(node: Node, g: Node, k: int) -> Node:
    y, x = node.args
    square = x * x + y * y
    scaled = except_where(square == 0, g / square)
    return -(scaled * y) if k else scaled * x


def _extremum(node: Node, g: Node, k: int) -> Node:
    # A tie is shared, which is exact where two kinks cancel, as in max(x, 0) − |x|/2.
    own, other, xp = node.args[k], node.args[1 - k], namespace(node)
    wins = own > other if node.op is Op.MAXIMUM else own < other
    return xp.where(wins, g, xp.where(own == other, 0.5 * g, 0.0))


def _inner(node: Node, g: Node, k: int) -> Node:
    return g * node.args[1 - k] if len(node.args) == 2 else g


def _pick(node: Node, g: Node, _: int) -> Node:
    (axis, position), whole = node.info, node.args[0]
    parts = [spread(g, node) if k == position else 0.0 for k in range(whole.shape[axis])]
    return node.graph.stack(parts, axis)


def _stack(node: Node, g: Node, k: int) -> Node:
    return node.graph.pick(spread(g, node), node.info, k)


def _stencil(node: Node, g: Node, _: int) -> Node:
    return apply_stencil(node.info.adjoint, spread(g, node))


def _call(node: Node, g: Node, _: int) -> Node:
    form, x, xp = node.info.form, node.args[0], namespace(node)
    if not isinstance(form, Reduction):
        raise Untraceable(f"it calls {node.info.label}, whose derivative is not known")

    def restored(part: Node) -> Node:
        """Put back the axes that the reduction dropped. Broadcasting supplies the first ones."""
        if part.shape and node.ndim < x.ndim and form.axes[-1] >= len(form.axes):
            part = spread(part, node)
            for axis in form.axes:
                part = node.graph.stack([part], axis)
        return part

    if form.join is Op.ADD:
        return restored(g)
    chosen = x == restored(node)
    return xp.where(chosen, restored(g) / xp.sum(chosen, axis=form.axes, keepdims=True), 0.0)


RULES: dict[Op, Rule] = {
    Op.PICK: _pick,
    Op.STACK: _stack,
    Op.STENCIL: _stencil,
    Op.INNER: _inner,
    Op.CALL: _call,
    Op.COPY: lambda node, g, k: g,
    Op.ADD: lambda node, g, k: g,
    Op.SUBTRACT: lambda node, g, k: -g if k else g,
    Op.NEGATIVE: lambda node, g, k: -g,
    Op.MULTIPLY: _multiply,
    Op.DIVIDE: _divide,
    Op.CONJ: lambda node, g, k: _conj(g),
    Op.REAL: lambda node, g, k: g,
    Op.IMAG: lambda node, g, k: 1j * g,
    Op.ABS: _abs,
    Op.WHERE: lambda node, g, k: only_in_branch(node.args[0], k, g),
    Op.MAXIMUM: _extremum,
    Op.MINIMUM: _extremum,
    Op.SQRT: _sqrt,
    Op.POW: _pow,
    Op.ATAN2: _atan2,
    Op.LOG: lambda node, g, k: g / node.args[0],
    Op.LOG1P: lambda node, g, k: g / (1 + node.args[0]),
    Op.EXP: _times(lambda xp, x, result: result),
    Op.EXPM1: _times(lambda xp, x, result: xp.exp(x)),
    Op.SIN: _times(lambda xp, x, result: xp.cos(x)),
    Op.COS: _times(lambda xp, x, result: -xp.sin(x)),
    Op.TANH: _times(lambda xp, x, result: 1 - result * result),
}

# These are constant between their jumps, so no slope passes through them.
STEPWISE = {Op.SIGN, Op.ROUND} | {
    op for op, about in ELEMENTWISE.items() if about.kind in (Kind.COMPARISON, Kind.LOGICAL)
}
LEAVES = {Op.STATE, Op.CONSTANT, Op.PARAMETER, Op.NUMBER}
