"""Operators of PyLops and SciPy as linear maps. Their declared dtypes are never trusted."""

import inspect
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, TypeAlias, cast

import attrs
import numpy as np

from operators.foundation.data import Datum, Role
from operators.maps.base import LinearMap, Sums
from operators.maps.base.response import Response
from operators.maps.foreign.habits import Habits, is_generic
from operators.maps.foreign.memory import Facts, facts_about
from operators.maps.matrix import Matrix
from operators.maps.spectra import refusing_casts
from spaces import ArraySpace
from spaces.arrays.backend import (
    Array,
    Backend,
    copy,
    dtype_of,
    floating,
    has_matvec,
    is_complex,
    is_device_array,
    is_sparse,
    largest_magnitude,
    namespace,
    stored_values,
)
from spaces.arrays.seal import seals_on
from spaces.caching import cached_property
from spaces.graph.routine import Author
from spaces.trust import built_in, instance_dict

_Use: TypeAlias = tuple[Backend, np.dtype, bool]  # The flag says that the adjoint is meant.


@built_in
@attrs.frozen(eq=False, repr=False)
class Foreign(LinearMap):
    """An object with `matvec`, `rmatvec` and `shape`, and perhaps `dims` and `dimsd`."""

    op: Any
    domain: ArraySpace
    codomain: ArraySpace
    author: ClassVar[Author] = Author.LINEAR_OPERATOR

    @staticmethod
    def of(op: Any) -> LinearMap:
        """Wrap `op`. Adjoints and multiples are unwrapped first, so that `op.H` cancels `op`."""
        rows, columns = op.shape
        domain = _space(getattr(op, "dims", None), columns)
        codomain = _space(getattr(op, "dimsd", None), rows)
        inside = _unwrapped(op)
        # A user may have given the outer operator other `dims`.
        if inside is not None and (inside.domain, inside.codomain) == (domain, codomain):
            return inside
        return Foreign(op, domain, codomain)

    def forward(self, x: Array) -> Array:
        return self._run(x, self.codomain, adjoint=False)

    def backward(self, y: Array) -> Array:
        return self._run(y, self.domain, adjoint=True)

    def _run(self, x: Array, to: ArraySpace, adjoint: bool) -> Array:
        xp, backend, dtype = namespace(x), Backend.of(x), dtype_of(x)
        flat, key = xp.reshape(x, (-1,)), (backend, dtype, adjoint)
        result = None
        if dtype.kind == "c" and ("needs real input", key) not in self.facts:
            result = self._try_imaginary(flat, key)
        if dtype.kind == "c" and self.facts["needs real input", key]:
            parts = (self._run(copy(part), to, adjoint) for part in (xp.real(x), xp.imag(x)))
            return next(parts) + 1j * next(parts)
        result = self._call(flat, key) if result is None else result
        return xp.reshape(backend.put(result, floating(dtype, is_complex(result))), to.shape)

    def _call(self, flat: Array, key: _Use) -> Array:
        """Apply the operator, and look closely at the first calls of each kind."""
        _, dtype, adjoint = key
        method = self.op.rmatvec if adjoint else self.op.matvec
        habits = self.memo.get(("habits", key)) or self.memo.setdefault(("habits", key), Habits())
        if habits.calls:
            return habits.call(method, flat)
        try:
            with refusing_casts():
                result = habits.call(method, flat)
        except (TypeError, np.exceptions.ComplexWarning) as error:
            is_cast = not isinstance(error, TypeError) or "Cannot cast" in str(error)
            if dtype.kind == "c" or not is_cast:
                raise
            raise TypeError(
                f"{self!r} stores its values in a type that cannot hold them. Build it with a "
                "floating-point `dtype` or, if it computes complex values, a complex `dtype`."
            ) from error
        except NotImplementedError:
            if dtype.kind == "c" or not adjoint:
                raise
            raise TypeError(f"{self!r} has no adjoint. Give it an `rmatvec`.") from None
        if is_generic(flat):
            self.memo["returns_complex", dtype.kind == "c", adjoint] = is_complex(result)
        return result

    def _try_imaginary(self, flat: Array, key: _Use) -> Array | None:
        """Note whether imaginary parts are dropped or refused. If `flat` shows it, return its image."""
        (backend, dtype, adjoint), xp = key, namespace(flat)
        shows = largest_magnitude(xp.real(flat)) == 0 and is_generic(xp.imag(flat))
        space = ArraySpace(flat.shape, floating(dtype, False), backend=backend)
        complex_linear = getattr(self.op, "clinear", True)
        try:
            result = self._call(flat if shows else 1j * space.random(np.random.default_rng(0)), key)
        except (TypeError, NotImplementedError, np.exceptions.ComplexWarning):
            if not complex_linear:
                raise TypeError(
                    f"{self!r} takes only real arrays{' in its adjoint' if adjoint else ''}, but the "
                    "problem is complex there. Build it with a complex `dtype`, or use real data."
                ) from None
            result = None
        # A result that is real but not zero comes from a map that is only real-linear.
        is_lost = result is None or (complex_linear and largest_magnitude(result) == 0)
        self.facts["needs real input", key] = is_lost
        if is_lost or not shows:
            self.memo["returns_complex", True, adjoint] = is_lost or is_complex(result)
        return result if shows else None

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        if (key := ("returns_complex", complex_input, adjoint)) not in self.facts:
            self.facts[key] = super().returns_complex(complex_input, adjoint)
        return self.facts[key]

    def verify(self, space: ArraySpace) -> None:
        # The sketch shows nothing of the adjoint, so each wrapper tests that on one kind of vector.
        key, other = (("verified", kind) for kind in (space.is_complex, not space.is_complex))
        if not (other in self.memo and key in self.facts):
            super().verify(space)
        if key in self.memo:
            self.facts[key] = True

    @property
    def source(self) -> object:
        """The user's object, whose life ends what is known of it."""
        return self.op

    @property
    def facts(self) -> Facts:
        if "sealed" not in self.memo:
            self._seal(self.probe_space(ArraySpace(1), False).zeros(), adjoint=False)
        return self.memo.setdefault("facts", {})

    def _seal(self, x: Array, adjoint: bool) -> None:
        """Use the same probe whatever comes first, so that the operator is recognised again."""
        backend, precision = Backend.of(x), self.probe_space(ArraySpace(1), False).dtype
        super()._seal(backend.zeros((1,), min(precision, backend.widest)), adjoint=False)
        sketch = cast(Response, seals_on(self)[-1]).sketch
        self.memo["facts"] = facts_about(self.source, sketch)
        if not sketch.norm and is_complex(x):  # As x ↦ x − conj(x), it may be zero on real arrays.
            super()._seal(x, adjoint)

    def absolute_sums(self) -> Sums | None:
        # Other operators have an `A` too, and `otherdims` repeats it: only this case is plain.
        kind = type(self.op)
        is_matrix = kind.__name__ == "MatrixMult" and kind.__module__.startswith("pylops.")
        if not is_matrix or self.op.A.shape != self.op.shape:
            return None
        rows, columns = Matrix.of(self.op.A).absolute_sums()
        return rows.reshape(self.codomain.shape), columns.reshape(self.domain.shape)

    def data(self) -> Iterable[Datum]:
        return self._data

    @cached_property
    def _data(self) -> list[Datum]:
        """One entry on the operator's device, in the precision that it declares.

        That precision counts only in a problem that has no other arrays.
        """
        backend = _home(self.op)
        single = str(getattr(self.op, "dtype", "")) in ("float32", "complex64")
        precision = np.dtype(np.float32) if single else backend.widest
        return [Datum(repr(self), backend.zeros((1,), precision), Role.INTERNAL)]

    @property
    def key(self) -> Hashable:
        return id(self.op)

    def __repr__(self) -> str:
        return "{}({}×{})".format(type(self.op).__name__.lstrip("_"), *self.op.shape)


def _unwrapped(op: Any) -> LinearMap | None:
    """Return what one of the wrapper classes of PyLops and SciPy stands for."""
    kind = type(op).__name__
    if kind == "_AdjointLinearOperator":
        return Foreign.of(op.args[0]).H
    if kind == "_ScaledLinearOperator" and np.isrealobj(op.args[1]):
        return float(op.args[1]) * Foreign.of(op.args[0])
    if kind == "MatrixLinearOperator":
        return Matrix.of(op.A)
    return None


def _space(dims: Any, size: int) -> ArraySpace:
    return ArraySpace(dims if dims is not None and np.prod(dims) == size else size)


def _home(op: object) -> Backend:
    """Return the device of the arrays that an operator, or one inside it, holds."""
    backend, pending, seen = Backend(), [op], set()
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if type(item).__name__ == "ToCupy":  # PyLops then takes and returns NumPy arrays.
            return Backend()
        if is_device_array(item):
            backend = Backend.of(item)
        elif is_sparse(item):
            pending.append(stored_values(item))
        elif isinstance(item, (list, tuple)):
            pending += item
        elif has_matvec(item) and not inspect.ismodule(item):  # NumPy has one too.
            pending += instance_dict(item).values()
    if backend.is_host and type(op).__module__.startswith("cupyx."):
        import cupy

        return Backend.of(cupy.zeros(1))
    return backend
