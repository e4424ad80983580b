"""More of NumPy for formulas that are differentiated, spelled in the operations of the table.

An ordinary formula that uses one of these just runs untraced, but a derivative has no such way out.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from spaces.arrays.backend import Array, Backend, Shape, Symbolic, dtype_of, is_complex, namespace
from spaces.arrays.inputs import Axes
from spaces.graph.differentiation import holomorphic
from spaces.graph.differentiation.tape import Tape
from spaces.graph.nodes import Node, Untraceable
from spaces.graph.operations import Op
from spaces.graph.primitives import apply_stencil, squared_modulus
from spaces.graph.routine import Routine
from spaces.stencil import Stencil, Tap

_REGRIDS = "it changes the grid"


def indexed(tape: Tape, x: Node, index: object) -> Node:
    """Return `x[index]` for any index that does not depend on the entries."""
    try:
        return x[index]
    except Untraceable:
        items = index if isinstance(index, tuple) else (index,)
    if any(isinstance(item, Symbolic) for item in items):
        raise Untraceable("it selects entries by their values, which `xp.where` can do instead")
    is_basic = all(item is None or item is ... or isinstance(item, (int, slice)) for item in items)
    key = repr(items) if is_basic else id(index)  # The routines keep the index alive.
    shape = np.broadcast_to(False, x.shape)[items].shape

    def scatter(part: Array) -> Array:
        whole = Backend.of(part).zeros(x.shape, dtype_of(part))
        if is_basic:
            whole[items] = part
        else:  # An entry may be taken twice.
            np.add.at(whole, index, part)  # type: ignore[arg-type]
        return whole

    take = Routine(lambda whole: whole[index], ("take", key), "a slice", _REGRIDS)
    put = Routine(scatter, ("scatter", key), "the adjoint of a slice", _REGRIDS)
    return tape.note(take(x, shape=shape), (x, lambda g: put(g, shape=x.shape)))


def _reshape(tape: Tape, x: Node, shape: int | Sequence[int]) -> Node:
    def to(shape: tuple[int, ...], y: Node) -> Node:
        def run(array: Array) -> Array:
            return namespace(array).reshape(array, shape)

        return Routine(run, ("reshape", shape), "a reshape", _REGRIDS)(y, shape=shape)

    new = np.broadcast_to(False, x.shape).reshape(shape).shape
    return x if new == x.shape else tape.note(to(new, x), (x, lambda g: to(x.shape, g)))


def _transpose(tape: Tape, x: Node, axes: Sequence[int] | None = None) -> Node:
    def by(order: tuple[int, ...], y: Node) -> Node:
        def run(array: Array) -> Array:
            return namespace(array).permute_dims(array, order)

        routine = Routine(run, ("transpose", order), "a transpose", _REGRIDS)
        return routine(y, shape=tuple(y.shape[axis] for axis in order))

    order = tuple(reversed(range(x.ndim)) if axes is None else (a % x.ndim for a in axes))
    back = tuple(np.argsort(order).tolist())
    return tape.note(by(order, x), (x, lambda g: by(back, g)))


def _expand_dims(_: Tape, x: Node, axis: int) -> Node:
    return x[(*[slice(None)] * range(x.ndim + 1)[axis], None)]


def _flip(tape: Tape, x: Node, axis: Axes = None) -> Node:
    axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    return indexed(
        tape, x, tuple(slice(None, None, -1 if a in axes else None) for a in range(x.ndim))
    )


def _cumsum(tape: Tape, x: Node, axis: int | None = None) -> Node:
    def forward(array: Array) -> Array:
        return namespace(array).cumulative_sum(array, axis=axis)

    def backward(array: Array) -> Array:
        flip = functools.partial(namespace(array).flip, axis=axis)
        return flip(forward(flip(array)))

    x = _reshape(tape, x, -1) if axis is None else x
    ahead, back = (
        Routine(run, ("cumsum", run.__name__, axis), "a running sum", "it is not a stencil")
        for run in (forward, backward)
    )
    return tape.note(ahead(1.0 * x), (x, back))


def _roll(_: Tape, x: Node, shift: int, axis: int | None = None) -> Node:
    if not isinstance(shift, int) or not (isinstance(axis, int) or x.ndim == 1):
        raise Untraceable("it rolls by more than one `shift` along one `axis`")
    axis = range(x.ndim)[axis or 0]
    half = x.shape[axis] // 2
    offset = (half - shift) % x.shape[axis] - half
    return apply_stencil(Stencil(axis, (Tap(1.0, offset),), periodic=True), x)


def _diff(tape: Tape, x: Node, n: int = 1, axis: int = -1) -> Node:
    before = (slice(None),) * range(x.ndim)[axis]
    for _ in range(n):
        x = indexed(tape, x, (*before, slice(1, None))) - indexed(tape, x, (*before, slice(-1)))
    return x


def _mean(_: Tape, x: Node, axis: Axes = None, keepdims: bool = False) -> Node:
    total = namespace(x).sum(x, axis, keepdims)
    return total * (total.size / x.size)


def _norm(_: Tape, x: Node, *, axis: Axes = None, keepdims: bool = False) -> Node:
    xp = namespace(x)
    return xp.sqrt(xp.sum(squared_modulus(xp, x), axis, keepdims))


def _vdot(_: Tape, a: Node, b: Node) -> Node:
    if a.shape != b.shape:
        raise Untraceable(f"it gives `vdot` the shapes {a.shape} and {b.shape}")
    return namespace(a).sum(namespace(a).conj(a) * b)


def _logaddexp(tape: Tape, a: Node, b: Node) -> Node:
    xp = namespace(a)
    value = xp.maximum(a, b) + xp.log1p(xp.exp(-abs(a - b)))
    links = (a, lambda g: g / (1 + xp.exp(b - a))), (b, lambda g: g / (1 + xp.exp(a - b)))
    return tape.note(value, *links, entrywise=True)


def _power(_: Tape, base: Node, exponent: Node) -> Node:
    if is_complex(base) or is_complex(exponent):
        return holomorphic.power(base, exponent)
    return base ** (exponent.info if exponent.op is Op.NUMBER else exponent)


def _tensordot(tape: Tape, a: Node, b: Node, axes: int = 2) -> Node:
    if not isinstance(axes, int) or a.shape[a.ndim - axes :] != b.shape[:axes]:
        raise Untraceable(f"it gives `tensordot` the shapes {a.shape} and {b.shape}, and {axes=}")
    length = math.prod(b.shape[:axes])
    product = _matmul(tape, _reshape(tape, a, (-1, length)), _reshape(tape, b, (length, -1)))
    return _reshape(tape, product, a.shape[: a.ndim - axes] + b.shape[axes:])


def _matmul(tape: Tape, a: Node, b: Node) -> Node:
    if not (0 < a.ndim < 3 and 0 < b.ndim < 3 and a.shape[-1] == b.shape[0]):
        raise Untraceable(f"it takes a matrix product of the shapes {a.shape} and {b.shape}")
    xp = namespace(a)
    if a.ndim == b.ndim == 1:
        return xp.sum(a * b)

    def product(name: str, run: Callable[..., Array], p: Node, q: Node, shape: Shape) -> Node:
        routine = Routine(run, name, "a matrix product", "it is not a stencil")
        return routine(p, q, shape=shape, complex_valued=is_complex(p) or is_complex(q))

    def in_a(g: Node) -> Node:
        if b.ndim == 1:
            return g[:, None] * xp.conj(b)
        return xp.conj(product("p @ q.T", lambda p, q: p @ q.T, xp.conj(g), b, a.shape))

    def in_b(g: Node) -> Node:
        if a.ndim == 1:
            return xp.conj(a)[:, None] * g
        return xp.conj(product("p.T @ q", lambda p, q: p.T @ q, a, xp.conj(g), b.shape))

    value = product("p @ q", operator.matmul, a, b, a.shape[:-1] + b.shape[1:])
    return tape.note(value, (a, in_a), (b, in_b))


def _concatenate(tape: Tape, parts: Sequence[Node], axis: int = 0) -> Node:
    def run(*arrays: Array) -> Array:
        return namespace(arrays[0]).concat(arrays, axis=axis)

    def share(start: int, stop: int, g: Node) -> Node:
        return indexed(tape, g, (*[slice(None)] * range(g.ndim)[axis], slice(start, stop)))

    shape = np.concatenate([np.broadcast_to(False, part.shape) for part in parts], axis).shape
    routine = Routine(run, ("concatenate", axis), "a concatenation", _REGRIDS)
    whole = routine(*parts, shape=shape, complex_valued=any(map(is_complex, parts)))
    ends = itertools.pairwise([0, *itertools.accumulate(part.shape[axis] for part in parts)])
    shares = (functools.partial(share, *pair) for pair in ends)
    return tape.note(whole, *zip(parts, shares, strict=True))


class Compound(NamedTuple):
    """`function` takes the tape and then NumPy's arguments, the first `operands` of them as nodes."""

    function: Callable[..., Node]
    operands: int = 1


def _spelled(formula: Callable[..., Node], operands: int = 1) -> Compound:
    return Compound(lambda _, *args: formula(namespace(args[0]), *args), operands)


def _of_one(function: Callable[[Node], Node]) -> Compound:
    return Compound(lambda _, x: function(x))


COMPOUND: dict[str, Compound] = {
    "reshape": Compound(_reshape),
    "ravel": Compound(lambda tape, x: _reshape(tape, x, -1)),
    "transpose": Compound(_transpose),
    "concatenate": Compound(_concatenate),
    "expand_dims": Compound(_expand_dims),
    "flip": Compound(_flip),
    "cumsum": Compound(_cumsum),
    "outer": Compound(lambda tape, a, b: _reshape(tape, a, -1)[:, None] * _reshape(tape, b, -1), 2),
    "roll": Compound(_roll),
    "diff": Compound(_diff),
    "mean": Compound(_mean),
    "norm": Compound(_norm),
    "vector_norm": Compound(_norm),
    "vdot": Compound(_vdot, 2),
    "dot": Compound(_matmul, 2),
    "matmul": Compound(_matmul, 2),
    "tensordot": Compound(_tensordot, 2),
    "logaddexp": Compound(_logaddexp, 2),
    "power": Compound(_power, 2),
    "angle": _spelled(lambda xp, z: xp.atan2(z.imag, z.real)),
    "hypot": _spelled(lambda xp, a, b: xp.sqrt(a * a + b * b), 2),
    "reciprocal": _spelled(lambda xp, x: 1 / x),
    "positive": _spelled(lambda xp, x: x),
    "arctan": _spelled(lambda xp, x: xp.atan2(x, 1.0)),
    **{name: _of_one(function) for name, function in holomorphic.FUNCTIONS.items()},
}
