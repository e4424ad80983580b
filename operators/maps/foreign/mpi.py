"""Operators of pylops-mpi as linear maps."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from operators.foundation.data import Datum, Role
from operators.maps.base import LinearMap
from spaces import ArraySpace
from spaces.arrays.backend import Array, Shape, dtype_of, floating, is_complex
from spaces.distributed.exchange import exported
from spaces.distributed.layout import Layout
from spaces.distributed.scattered import arranged, read_layout, stacked_parts, whole
from spaces.distributed.team import Ranks
from spaces.graph.routine import Author
from spaces.trust import built_in


class _Side(NamedTuple):
    """The flat arrays that an operator takes or gives: one, or a stack, each in its own layout."""

    layouts: list[Layout]
    size: int
    stacked: bool

    @staticmethod
    def of(vector: Any, name: str) -> "_Side":
        stacked = bool(stacked_parts(vector))
        parts = vector.distarrays if stacked else [vector]
        if len({(part.global_shape, getattr(part, "partition", part)) for part in parts}) > 1:
            raise TypeError(
                f"{name} stacks arrays of different sizes or partitions. Give each operator of "
                "the stack a term of its own."
            )
        layouts = [read_layout(part, name) for part in parts]
        return _Side(layouts, int(parts[0].global_shape[0]), stacked)

    def space(self, *candidates: Any) -> ArraySpace:
        """Return the space with the first of the shapes that fits, behind any axis for the stack."""
        # `MPIHalo` has arrays of one entry among its `dimsd`.
        fitting = (dims for dims in map(np.ravel, candidates) if math.prod(dims) == self.size)
        shape = tuple(map(int, next(fitting, (self.size,))))
        layout = self.layouts[0].reshaped((self.size,), shape)
        return ArraySpace((len(self.layouts),) * self.stacked + shape, layout=layout)

    def wrap(self, x: Array, dtype: np.dtype) -> Any:
        """Return a copy of `x` as the operator takes it."""
        from pylops_mpi import StackedDistributedArray

        parts = [
            exported(arranged((x[k] if self.stacked else x).reshape(-1), at).astype(dtype), at.team)
            for k, at in enumerate(self.layouts)
        ]
        return StackedDistributedArray(parts, parts[0].base_comm) if self.stacked else parts[0]

    def unwrap(self, vector: Any, shape: Shape) -> Array:
        """Return the operator's result as one array of this shape."""
        pairs = zip(vector.distarrays if self.stacked else [vector], self.layouts, strict=True)
        parts = [whole(v.local_array, at).reshape(shape[self.stacked :]) for v, at in pairs]
        return np.stack(parts) if self.stacked else parts[0]


@built_in
@attrs.frozen(eq=False, repr=False)
class Distributed(LinearMap):
    """An `MPILinearOperator` or `MPIStackedLinearOperator`, whose partitions are found by trial."""

    op: Any
    domain: ArraySpace
    codomain: ArraySpace
    _takes: _Side
    _gives: _Side
    author: ClassVar[Author] = Author.LINEAR_OPERATOR

    @staticmethod
    def of(op: Any) -> LinearMap:
        """Wrap `op`. Adjoints and multiples are unwrapped first, so that `op.H` cancels `op`."""
        kind = _kind(op)
        if kind == "Adjoint" or (kind == "Transposed" and np.dtype(op.dtype).kind != "c"):
            return Distributed.of(op.args[0]).H
        if kind == "Scaled":
            inside, c = op.args
            return (float(c) if np.isrealobj(c) else complex(c)) * Distributed.of(inside)
        takes, gives = _sides(op, Ranks.of(op.base_comm))
        if any(math.prod(halo.proc_grid_shape[1:]) > 1 for halo in _halos(op)):
            # Its vectors hold one tile after another, which is not the order of an array's rows.
            return Distributed(op, takes.space(), gives.space(), takes, gives)
        shapes = (op.dims, op.dimsd) if gives.stacked else (op.dimsd,)
        return Distributed(op, takes.space(op.dims), gives.space(*shapes), takes, gives)

    def forward(self, x: Array) -> Array:
        return self._run(x, adjoint=False)

    def backward(self, y: Array) -> Array:
        return self._run(y, adjoint=True)

    def _run(self, x: Array, adjoint: bool) -> Array:
        is_real = np.dtype(self.op.dtype).kind != "c"
        if is_real and is_complex(x):  # It would drop the imaginary part.
            return self._run(x.real, adjoint) + 1j * self._run(x.imag, adjoint)
        source, target = (self._gives, self._takes) if adjoint else (self._takes, self._gives)
        dtype, team = floating(dtype_of(x), not is_real), self._takes.layouts[0].team
        team.any()  # A rank that has failed is heard here, before the operator waits for it.
        with team.guard():
            image = (self.op.rmatvec if adjoint else self.op.matvec)(source.wrap(x, dtype))
        shape = (self.domain if adjoint else self.codomain).shape
        return target.unwrap(image, shape).astype(dtype, copy=False)

    def verify(self, space: ArraySpace) -> None:
        try:
            super().verify(space)
        except ValueError as error:
            if not _halos(self.op):
                raise
            raise ValueError(
                f"The adjoint of {self!r} is wrong. `MPIHalo.H` crops the halos, where an adjoint "
                "would add them to the neighbours. Pass the whole product `halo.H @ local @ halo` "
                "as one operator, with halos as wide as `local` reaches, or use `Gradient` or "
                "`Convolution`, which exchange their own edges."
            ) from error

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return complex_input or np.dtype(self.op.dtype).kind == "c"

    def data(self) -> Iterable[Datum]:
        """One entry in the declared precision, which counts only if there are no other arrays."""
        single = np.dtype(self.op.dtype).name in ("float32", "complex64")
        return [Datum(repr(self), np.zeros(1, np.float32 if single else float), Role.INTERNAL)]

    @property
    def key(self) -> Hashable:
        return id(self.op)

    def __repr__(self) -> str:
        return "{}({}×{})".format(type(self.op).__name__.lstrip("_"), *self.op.shape)


class _DropsValues(TypeError):
    """An operator stores its results in a dtype that cannot hold them."""


def _sides(op: Any, team: Ranks) -> tuple[_Side, _Side]:
    """Return what `op` takes and gives. It does not say, but it refuses a wrong partition."""
    name, failure = f"the result of {type(op).__name__}", None
    team.require_same(
        {f"the dtype of {type(op).__name__}": np.dtype(op.dtype).name},
        "Give it the same `dtype` on all.",
    )
    for layout, adjoint in ((Layout(team), False), (Layout(team), True), (None, False)):
        layout = layout or _usual_split(op, team)
        # This takes no memory, however large the whole is.
        zeros = np.broadcast_to(np.zeros((), op.dtype), (op.shape[not adjoint],))
        try:
            with team.guard():
                probe = exported(arranged(zeros, layout), team)
            image = _tried(op, op.rmatvec if adjoint else op.matvec, probe, team)
            x = image if adjoint else _tried(op, op.rmatvec, image, team)
            y = _tried(op, op.matvec, x, team)
        except _DropsValues:
            raise
        except Exception as error:  # A wrong partition shows as almost any kind of exception.
            failure = error
        else:
            return _Side.of(x, name), _Side.of(y, name)
    raise TypeError(
        f"{type(op).__name__} and its adjoint fail on a broadcast and on a scattered array "
        f"({type(failure).__name__}: {failure}). It must take one flat `DistributedArray`. If it "
        "takes a stack, as `MPIStackedBlockDiag` does, call `linear` on each of its parts."
    ) from failure


def _tried(op: Any, method: Callable[[Any], Any], x: object, team: Ranks) -> Any:
    """Return `method(x)`, or refuse on all ranks if the operator's dtype loses values on one."""
    # The warning is not made an error, because the other ranks may wait inside the operator.
    with team.guard(), warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", np.exceptions.ComplexWarning)
        result = method(x)
    declared = np.dtype(op.dtype)
    was_cast = any(warning.category is np.exceptions.ComplexWarning for warning in seen)
    parts = stacked_parts(result) or [result]
    is_wider = declared.kind != "c" and any(np.dtype(part.dtype).kind == "c" for part in parts)
    if team.any(was_cast or is_wider or declared.kind not in "fc")[0]:
        raise _DropsValues(
            f"{type(op).__name__}, of dtype {declared}, stores its values in a type that cannot "
            "hold them. Build it and each operator inside it with a floating-point `dtype` or, if "
            "any computes complex values, a complex `dtype`."
        )
    return result


def _kind(op: object) -> str:
    """Return the class of `op`; "Adjoint", "Product" and so on for what its algebra builds."""
    return type(op).__name__.lstrip("_").removesuffix("LinearOperator").removesuffix("Stacked")


def _halos(op: object) -> list[Any]:
    if _kind(op) == "MPIHalo":
        return [op]
    return [halo for part in getattr(op, "args", ()) for halo in _halos(part)]


def _usual_split(op: Any, team: Ranks) -> Layout:
    """Return the operator's own split of its input, or else one by whole rows."""
    while _kind(op) in ("Product", "Sum", "Scaled"):
        op = op.args[0 if _kind(op) == "Scaled" else -1]
    if _kind(op) == "MPIHalo":
        return Layout.of(team, -1, team.gather(math.prod(op.local_dims)))
    if hasattr(op, "local_shapes_m"):
        return Layout.of(team, -1, (shape[0] for shape in op.local_shapes_m))
    dims = tuple(map(int, op.dims))
    return Layout.even(team, dims, -len(dims)).reshaped(dims, (math.prod(dims),))
