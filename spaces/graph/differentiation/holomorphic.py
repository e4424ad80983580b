"""Elementary functions of real or complex nodes. The table has complex numbers only for `exp`."""

import math
from collections.abc import Callable

from spaces.arrays.backend import is_complex, namespace
from spaces.graph.nodes import Node
from spaces.graph.operations import Op

_LONGEST_PRODUCT = 16  # Whole powers up to this are multiplied out, which is exact at zero.


def _angle(z: Node) -> Node:
    return namespace(z).atan2(z.imag, z.real)


def _log(z: Node) -> Node:
    xp = namespace(z)
    return xp.log(abs(z)) + 1j * _angle(z) if is_complex(z) else xp.log(z)


def _log1p(z: Node) -> Node:
    xp, a, b = namespace(z), z.real, z.imag
    if not is_complex(z):
        return xp.log1p(z)
    return 0.5 * xp.log1p(a * (2 + a) + b * b) + 1j * xp.atan2(b, 1 + a)


def _expm1(z: Node) -> Node:
    xp, a, b = namespace(z), z.real, z.imag
    if not is_complex(z):
        return xp.expm1(z)
    return xp.expm1(a) * xp.cos(b) - 2 * xp.sin(b / 2) ** 2 + 1j * (xp.exp(a) * xp.sin(b))


def _sqrt(z: Node) -> Node:
    xp = namespace(z)
    return xp.sqrt(abs(z)) * xp.exp(0.5j * _angle(z)) if is_complex(z) else xp.sqrt(z)


def _sinh(z: Node) -> Node:
    return 0.5 * (_expm1(z) - _expm1(-z))


def _cosh(z: Node) -> Node:
    return 0.5 * (namespace(z).exp(z) + namespace(z).exp(-z))


def _tanh(z: Node) -> Node:
    xp = namespace(z)
    if not is_complex(z):
        return xp.tanh(z)
    t, c, s = xp.tanh(z.real), xp.cos(z.imag), xp.sin(z.imag)
    return (t * c + 1j * s) / (c + 1j * (t * s))


def _sin(z: Node) -> Node:
    return -1j * _sinh(1j * z) if is_complex(z) else namespace(z).sin(z)


def _cos(z: Node) -> Node:
    return _cosh(1j * z) if is_complex(z) else namespace(z).cos(z)


def power(base: Node, exponent: Node) -> Node:
    """Return the principal value of a power, of which the base or the exponent is complex."""
    xp = namespace(base)
    if is_complex(exponent):
        return xp.exp(exponent * (xp.log(abs(base)) + 1j * _angle(base)))
    if exponent.op is Op.NUMBER and abs(exponent.info) in range(_LONGEST_PRODUCT + 1):
        product = math.prod([base] * int(abs(exponent.info)), start=base.graph.lift(1.0))
        whole = product if exponent.info >= 0 else 1 / product
        return base.graph.expand(whole, base.shape, base.dtype)
    return abs(base) ** exponent * xp.exp(1j * (exponent * _angle(base)))


FUNCTIONS: dict[str, Callable[[Node], Node]] = {
    "log": _log,
    "log2": lambda z: _log(z) / math.log(2),
    "log10": lambda z: _log(z) / math.log(10),
    "log1p": _log1p,
    "expm1": _expm1,
    "sqrt": _sqrt,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda z: -1j * _tanh(1j * z) if is_complex(z) else _sin(z) / _cos(z),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
}
