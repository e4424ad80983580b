"""A scattered array that answers NumPy's functions for the whole array, or refuses."""

import functools
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeGuard

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

from spaces.distributed.layout import Layout, NeedsWholeArray, Shape
from spaces.distributed.team import Ranks


class _MissingAttribute(NeedsWholeArray, AttributeError):
    """Lets a probe for an attribute get the answer no."""


class Repeated(np.ndarray):
    """An array that the user has broadcast. Whatever is computed from it is a plain array."""

    layout: Layout | None = None

    @staticmethod
    def of(array: np.ndarray, layout: Layout) -> "Repeated":
        marked = array.view(Repeated)
        marked.layout = layout
        return marked

    def __array_wrap__(
        self, array: object, context: object = None, return_scalar: bool = False
    ) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


def _method(function: Any) -> Callable[..., Any]:
    return lambda self, *args, **options: function(self, *args, **options)


class Scattered(NDArrayOperatorsMixin):
    """This rank's part of an array, with the shape of the whole. All ranks must act alike.

    Entrywise operations stay local, and reductions give every rank the same bits. A plain
    array beside it stands for a whole that every rank has.
    """

    def __init__(self, local: np.ndarray, layout: Layout) -> None:
        sides = list(local.shape)
        sides[layout.axis] = layout.edges[-1]
        self.local, self.layout, self.shape = local, layout, tuple(sides)
        self.dtype, self.ndim, self.size = local.dtype, local.ndim, math.prod(sides)

    real = property(np.real, doc="The real part.")
    imag = property(np.imag, doc="The imaginary part.")
    sum, mean, max, min = map(_method, (np.sum, np.mean, np.max, np.min))
    any, all, clip, conj, copy = map(_method, (np.any, np.all, np.clip, np.conj, np.copy))

    def astype(self, dtype: Any, copy: bool = True) -> "Scattered":
        return Scattered(self.local.astype(dtype, copy=copy), self.layout)

    def reshape(self, *shape: Any) -> "Scattered":
        new = np.broadcast_to(0, self.shape).reshape(*shape).shape
        layout = self.layout.reshaped(self.shape, new)
        return Scattered(self.layout.moved(self.local, self.shape, layout, new), layout)

    def ravel(self) -> "Scattered":
        return self.reshape(-1)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])
        if method != "__call__" or ufunc.signature or ufunc.nout > 1:
            raise NeedsWholeArray(f"`{ufunc.__name__}`")
        if out is None:
            return _entrywise(ufunc, *inputs, **options)
        if not isinstance(out, Scattered):
            raise NeedsWholeArray("a plain array for its result")
        ufunc(*(local_part(x, out.layout) for x in inputs), out=out.local, **options)
        return out

    def __array_function__(self, function: Any, types: object, args: Any, options: Any) -> Any:
        if function not in _HANDLERS:
            raise NeedsWholeArray(f"`{function.__name__}`")
        return _HANDLERS[function](*args, **options)

    def __getitem__(self, index: Any) -> "Scattered":
        items = list(index) if isinstance(index, tuple) else [index]
        if not all(item is Ellipsis or isinstance(item, (int, slice)) for item in items):
            raise NeedsWholeArray("indexing by arrays")
        at = items.index(Ellipsis) if Ellipsis in items else len(items)
        after = items[at + 1 :]
        items = [*items[:at], *[slice(None)] * (self.ndim - at - len(after)), *after]
        if items[self.layout.axis] != slice(None):
            raise NeedsWholeArray("indexing along the split axis")
        dropped = [axis for axis, item in enumerate(items) if isinstance(item, int)]
        return Scattered(self.local[tuple(items)], self.layout.without(dropped, self.ndim))

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Scattered) and index.dtype == bool and not np.ndim(value):
            self.local[local_part(index, self.layout)] = value
        else:
            part = self[index]
            part.local[...] = local_part(value, part.layout)

    def __len__(self) -> int:
        return self.shape[0]

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NeedsWholeArray("a conversion to a plain array or number")

    __array__ = __bool__ = __float__ = __iter__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        raise _MissingAttribute(f"`.{name}`")

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape} on {self.layout.team.size} ranks>"


def layout_of(value: object) -> Layout | None:
    """Return the layout of an array that is scattered or was broadcast."""
    return value.layout if isinstance(value, (Scattered, Repeated)) else None


def local_part(value: object, layout: Layout) -> Any:
    """Return what this rank holds of `value` in `layout`, moving entries if it must."""
    if is_distributed(value):
        value = imported(value, "operand")
    if not isinstance(value, Scattered):
        return layout.cut(value)
    if value.layout == layout:
        return value.local
    return value.layout.moved(value.local, value.shape, layout, value.shape)


def whole(local: Any, layout: Layout | None) -> Any:
    """Return the array of which `local` is this rank's part."""
    return Scattered(local, layout) if layout and layout.is_scattered else local


def arranged(value: object, layout: Layout) -> Any:
    """Return `value` in `layout`."""
    return whole(local_part(value, layout), layout)


def drawn(draw: Callable[[Any, Shape], Any], rng: Any, shape: Shape, layout: Layout | None) -> Any:
    """Return `draw(rng, shape)`. If that is scattered, each rank draws just its own part."""
    if layout is None or not layout.is_scattered:
        return draw(rng, shape)
    own = np.random.default_rng([int(2**53 * rng.random()), layout.team.rank])
    return Scattered(draw(own, layout.local_shape(shape)), layout)


def summed(function: Callable[..., Any], *arrays: object) -> Any:
    """Return the sum over the ranks of `function` of their parts."""
    layout = _leading(arrays)
    return np.sum(layout.team.gather(function(*(local_part(x, layout) for x in arrays))))


def _leading(arrays: Iterable[object]) -> Layout:
    return next(x.layout for x in arrays if isinstance(x, Scattered))


def _entrywise(function: Callable[..., Any], *args: object, **options: object) -> Scattered:
    layout = _leading([*args, *options.values()])
    options = {
        k: local_part(v, layout) if isinstance(v, (np.ndarray, Scattered)) else v
        for k, v in options.items()
    }
    return Scattered(function(*(local_part(arg, layout) for arg in args), **options), layout)


def _reduce(
    function: Any,
    x: Scattered,
    axis: int | Sequence[int] | None = None,
    *,
    keepdims: bool = False,
    **options: Any,
) -> Any:
    axes = tuple(range(x.ndim)) if axis is None else normalize_axis_tuple(axis, x.ndim)
    part = function(x.local, axis=axes, keepdims=keepdims, **options)
    if x.ndim + x.layout.axis in axes:
        return function(x.layout.team.gather(part), axis=0)
    return Scattered(part, x.layout if keepdims else x.layout.without(axes, x.ndim))


def _along(function: Any, x: Scattered, axis: Any = -1, **options: Any) -> Scattered:
    if axis is None or (axis - x.layout.axis) % x.ndim == 0:
        raise NeedsWholeArray(f"`{function.__name__}` along the split axis")
    return Scattered(function(x.local, axis=axis, **options), x.layout)


def _mean(x: Scattered, axis: int | Sequence[int] | None = None, **options: Any) -> Any:
    sums = _reduce(np.sum, x, axis, **options)
    return sums / (x.size // sums.size)


def _norm(
    x: Scattered,
    ord: object = None,
    axis: int | Sequence[int] | None = None,
    keepdims: bool = False,
) -> Any:
    if ord is not None:
        raise NeedsWholeArray("`norm` with `ord`")
    return np.sqrt(_reduce(np.sum, abs(x) ** 2, axis, keepdims=keepdims))


def _stack(parts: Any, axis: int = 0) -> Scattered:
    layout, ndim = _leading(parts), parts[0].ndim
    joined = np.stack([local_part(part, layout) for part in parts], axis)
    return Scattered(joined, layout.with_new(axis % (ndim + 1), ndim))


def _where(condition: object, *choices: object) -> Scattered:
    if not choices:
        raise NeedsWholeArray("`where` to find indices")
    return _entrywise(np.where, condition, *choices)


def _like(function: Any, x: Scattered, *args: Any, **options: Any) -> Scattered:
    return Scattered(function(x.local, *args, **options), x.layout)


_HANDLERS: dict[Any, Callable[..., Any]] = {
    **{f: functools.partial(_entrywise, f) for f in (np.clip, np.real, np.imag, np.angle)},
    **{f: functools.partial(_reduce, f) for f in (np.sum, np.max, np.min, np.any, np.all)},
    **{f: functools.partial(_like, f) for f in (np.zeros_like, np.ones_like, np.copy, np.astype)},
    **{f: functools.partial(_along, f) for f in (np.sort, np.cumulative_sum)},
    np.where: _where,
    np.mean: _mean,
    np.linalg.norm: _norm,
    np.stack: _stack,
    np.reshape: Scattered.reshape,
    np.shape: lambda x: x.shape,
    np.ndim: lambda x: x.ndim,
    np.broadcast_to: lambda x, shape: _like(np.broadcast_to, x, x.layout.local_shape(tuple(shape))),
}


def is_distributed(value: object) -> TypeGuard[Any]:
    """Say whether `value` is a `DistributedArray`, or a stack of them."""
    return hasattr(value, "global_shape") and has_communicator(value)


def checksum(array: np.ndarray) -> int:
    """Return a number that tells whether two ranks hold the same entries."""
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def has_communicator(value: object) -> bool:
    """Say whether `value` is an array or an operator of pylops-mpi."""
    return hasattr(value, "base_comm")


def stacked_parts(vector: object) -> list[Any]:
    """Return the arrays in a `StackedDistributedArray`, and none for anything else."""
    return list(getattr(vector, "distarrays", ()))


def imported(value: Any, name: str) -> Any:
    """Return a view of a `DistributedArray`. The parts of a stack go along a new first axis."""
    if stacked_parts(value):
        parts = [imported(part, name) for part in value.distarrays]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"The parts of `{name}` differ in shape. Pass them one by one.")
        return np.stack(parts)
    layout, local = read_layout(value, name), value.local_array
    if layout.is_scattered:
        dtype = np.result_type(*layout.team.gather(local.dtype))
        return Scattered(local.astype(dtype, copy=False), layout)
    layout.team.require_same(
        {f"the entries of `{name}`, which is broadcast": checksum(local)},
        "Fill it with `array[:] = values`, which sends rank 0's values to all.",
    )
    return Repeated.of(local, layout)


def read_layout(array: Any, name: str) -> Layout:
    """Return the layout of a `DistributedArray`, refusing those that cannot be used."""
    team = Ranks.of(array.base_comm)
    shape, scattered = tuple(map(int, array.global_shape)), array.partition.name == "SCATTER"
    axis = array.axis % len(shape) - len(shape)
    facts = shape, scattered and axis, array.engine, array.mask is not None
    team.require_same({f"the shape or partition of `{name}`": facts}, "Make it alike on all.")
    if array.engine != "numpy" or array.mask is not None:
        raise TypeError(
            f"`{name}` is on a GPU or has a `mask`. Under MPI, pass NumPy arrays without a mask."
        )
    if not scattered:
        return Layout(team)
    counts = team.gather(array.local_shape[axis])
    if 0 in counts:
        raise ValueError(f"Rank {counts.index(0)} holds no entry of `{name}`. Use fewer ranks.")
    return Layout.of(team, axis, counts)
