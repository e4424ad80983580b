"""Vectors of a user's own `Space`, dressed as arrays that allow only linear operations.

Such an array has one `OpaqueAxis`, which stands for the whole space. So shapes keep spaces apart,
and graphs, buffers and combinators need no second kind of value.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from spaces.space import Space


class NeedsArrays(TypeError):
    """Something asked for the entries of a vector that only its own space can read."""

    def __init__(self, what: str, space: Space) -> None:
        super().__init__(
            f"{what} works on arrays, but meets a vector of {space!r}, which has its own "
            "operations. Write that term as a map, function or operator of your own for this "
            "space. For arrays with the inner product ⟨Mx, y⟩, use `ArraySpace(shape, gram=M)`."
        )


class OpaqueAxis(int):
    """The dimension of a space. It equals no plain number, and no axis of another space."""

    space: Space

    def __new__(cls, space: Space) -> Self:
        axis = super().__new__(cls, space.size)
        axis.space = space
        return axis

    def __reduce__(self) -> tuple[type, tuple[Space]]:
        return OpaqueAxis, (self.space,)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, OpaqueAxis):
            return False
        if other.space is self.space:
            return True
        return bool(self.space.matches(other.space) and other.space.matches(self.space))

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__

    def __repr__(self) -> str:
        return repr(self.space)


def opaque_space(shape: Sequence[int]) -> Space | None:
    """Return the user's space that a shape stands for, or None for the shape of a real array."""
    return shape[0].space if shape and isinstance(shape[0], OpaqueAxis) else None


class Opaque(NDArrayOperatorsMixin):
    """A buffer for one vector. What it holds is never changed, so buffers may share it."""

    dtype, ndim = np.dtype(float), 1

    def __init__(self, axis: OpaqueAxis, held: object) -> None:
        self.shape, self.size, self.space, self.held = (axis,), int(axis), axis.space, held

    @staticmethod
    def of(shape: Sequence[int], value: object, name: str) -> "Opaque":
        """Return a copy of a user's vector, which its space has accepted."""
        axis = shape[0]
        assert isinstance(axis, OpaqueAxis)
        if isinstance(value, Opaque):
            return value.copy()
        vector = axis.space.element(value, name)
        try:
            return Opaque(axis, Opaque(axis, vector).shown())
        except (AttributeError, TypeError, IndexError, KeyError) as error:
            raise TypeError(
                f"`{name}` is a {type(value).__name__}, which {axis.space!r} cannot combine: "
                f"{error}. Pass a vector of that space."
            ) from error

    def shown(self) -> object:
        """Return a new vector, with which a user's code may do as it likes."""
        return self.space.combine(1.0, self.held, 0.0, self.held)

    def copy(self) -> "Opaque":
        return Opaque(self.shape[0], self.held)

    def __setitem__(self, index: object, value: "Opaque | float") -> None:
        self.held = self._vector(value, "An assignment")

    def _vector(self, value: object, what: str) -> object:
        if isinstance(value, Opaque) and value.shape == self.shape:
            return value.held
        if isinstance(value, Opaque) or np.ndim(value) or value != 0:  # type: ignore[arg-type]
            raise NeedsArrays(what, self.space)
        return self.space.zeros()

    def _result(self, ufunc: np.ufunc, inputs: Sequence[Any]) -> object:
        first, last, what = inputs[0], inputs[-1], f"`{ufunc.__name__}`"
        if ufunc in (np.add, np.subtract):
            sign = 1.0 if ufunc is np.add else -1.0
            return self.space.combine(
                1.0, self._vector(first, what), sign, self._vector(last, what)
            )
        other = last if first is self else first
        is_real = isinstance(other, (int, float, np.generic, np.ndarray)) and np.isrealobj(other)
        if ufunc is np.negative:
            factor = -1.0
        elif ufunc is np.multiply and is_real and not np.ndim(other):
            factor = float(other)
        elif ufunc is np.divide and first is self and is_real and not np.ndim(other):
            factor = float(np.divide(1.0, other))
        else:
            raise NeedsArrays(what, self.space)
        return self.space.combine(factor, self.held, 0.0, self.held)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, out: Sequence["Opaque"] = ()
    ) -> "Opaque":
        vector = next((x for x in inputs if isinstance(x, Opaque)), self)
        target = out[0] if out else self.copy()
        target.held = vector._result(ufunc, inputs)
        return target

    def __array_function__(
        self, function: Callable[..., object], types: object, args: object, options: object
    ) -> "Opaque":
        if function is np.zeros_like:
            return Opaque(self.shape[0], self.space.zeros())
        if function in (np.real, np.broadcast_to):
            return self.copy()
        raise NeedsArrays(f"`{function.__name__}`", self.space)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise NeedsArrays("A conversion to NumPy", self.space)

    def __repr__(self) -> str:
        return f"<vector of {self.space!r}>"
