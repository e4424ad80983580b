"""Indicators of cones. The conjugate of each is the indicator of the polar cone."""

import abc
import operator
from typing import ClassVar

import attrs
import numpy as np

from operators.functions.base import Catalogued
from operators.functions.catalogue.spectral import map_spectrum, matrix_axes
from operators.functions.helpers.arithmetic import indicator, length, nonzero
from operators.functions.helpers.rays import Ray
from operators.maps.catalogue.differences import as_axes
from spaces.arrays.backend import Array, Namespace, Resident, Shape, is_complex, operand
from spaces.graph.nodes import Node
from spaces.trust import built_in


@built_in
class Cone(Catalogued):
    """The indicator of a closed convex cone."""

    is_indicator: ClassVar[bool] = True

    @abc.abstractmethod
    def project(self, xp: Namespace, v: Array) -> Array:
        """Return the nearest point of the cone."""

    @abc.abstractmethod
    def project_polar(self, xp: Namespace, v: Array) -> Array:
        """Return v − project(v), without the cancellation."""

    def value(self, xp: Namespace, x: Array) -> float:
        return indicator(length(self.project_polar(xp, x)), length(x), x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self.project(xp, v)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return indicator(length(self.project(xp, y)), length(y), y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return self.project_polar(xp, v)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(self.project(xp, d), 0.0)

    def support_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(self.project_polar(xp, d), 0.0)


@built_in
@attrs.frozen(eq=False, repr=False)
class SecondOrderCone(Cone):
    """The indicator of ‖x[1:]‖₂ ≤ x[0], for real vectors.

    Args:
        axis: The axis along which each vector lies.

    Raises:
        TypeError: `axis` is no integer.

    Examples:
        >>> import splitting as sp
        >>> sp.SecondOrderCone().prox([0.0, 3.0, 4.0])
        array([2.5, 1.5, 2. ])
    """

    axis: int = attrs.field(default=0, converter=operator.index)
    real_only: ClassVar[bool] = True

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return as_axes(self.axis, ndim, "axis")

    def _is_first(self, v: Array) -> Array:
        """Return 1 at the first entry of each vector and 0 elsewhere; a slice would not fuse."""
        (axis,) = self.coupled_axes(v.ndim)
        shape = (v.shape[axis],) + (1,) * (v.ndim - 1 - axis)
        if shape not in self.memo:
            self.memo[shape] = Resident(np.eye(1, shape[0], dtype=np.float32).reshape(shape))
        marks = self.memo[shape]
        return operand(marks.data, v) if isinstance(v, Node) else marks.like(v)

    def project(self, xp: Namespace, v: Array) -> Array:
        first, axes = self._is_first(v), self.coupled_axes(v.ndim)
        tail = v * (1 - first)
        head = xp.sum(v * first, axis=axes, keepdims=True)
        radius = xp.sqrt(xp.sum(tail * tail, axis=axes, keepdims=True))
        middle = xp.maximum((head + radius) * 0.5, 0.0)
        shrink = xp.minimum(middle, radius) / nonzero(xp, radius)
        return first * xp.maximum(head, middle) + tail * shrink

    def project_polar(self, xp: Namespace, v: Array) -> Array:
        return -self.project(xp, -v)


@built_in
@attrs.frozen(eq=False, repr=False)
class SemidefiniteCone(Cone):
    """The indicator of the symmetric, or Hermitian, matrices without negative eigenvalues.

    A matrix fills the last two axes, which must be equally long.

    Examples:
        >>> import splitting as sp
        >>> sp.SemidefiniteCone().prox([[1.0, 0.0], [0.0, -2.0]])
        array([[1., 0.],
               [0., 0.]])
    """

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return matrix_axes(self, ndim)

    def check_shape(self, shape: Shape) -> None:
        rows, columns = matrix_axes(self, len(shape))
        if shape[rows] != shape[columns]:
            raise ValueError(f"{self!r} takes square matrices, but its argument has shape {shape}.")

    def project(self, xp: Namespace, v: Array) -> Array:
        def decompose(matrix: Array) -> tuple[Array, Array, Array]:
            values, vectors = xp.linalg.eigh(_hermitian_part(xp, matrix))
            return vectors, values, _adjoint(xp, vectors)

        return _hermitian_part(xp, map_spectrum(xp, v, decompose, lambda s: xp.maximum(s, 0.0)))

    def project_polar(self, xp: Namespace, v: Array) -> Array:
        return -self.project(xp, -v) + (v - _adjoint(xp, v)) * 0.5


def _adjoint(xp: Namespace, matrix: Array) -> Array:
    return xp.matrix_transpose(xp.conj(matrix) if is_complex(matrix) else matrix)


def _hermitian_part(xp: Namespace, matrix: Array) -> Array:
    return (matrix + _adjoint(xp, matrix)) * 0.5
