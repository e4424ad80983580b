"""Total variation, whose prox is an inner iteration."""

import warnings
from typing import ClassVar

import attrs
import numpy as np

from operators.foundation.data import Sizes
from operators.functions.base import Catalogued, Function
from operators.functions.calculus.composed import Composed
from operators.functions.catalogue.norms import L1, L21
from operators.functions.helpers.arithmetic import common_step, indicator, length, pairing
from operators.functions.helpers.rays import Ray
from operators.maps.catalogue.differences import Gradient, as_axes
from operators.maps.solves.systems import InexactSolveWarning
from spaces.arrays.backend import Array, Namespace, Shape, dtype_of, namespace
from spaces.arrays.inputs import Axes, as_count, as_number
from spaces.graph.routine import Routine
from spaces.space import SpaceLike
from spaces.trust import built_in

_CHECK_EVERY = 10


def TotalVariation(
    shape: SpaceLike | None = None,
    *,
    isotropic: bool = True,
    axes: Axes = None,
    tol: float = 1e-8,
    max_iter: int = 20_000,
) -> Function:
    """The total variation `L21() @ Gradient(shape)`, with a prox of its own.

    That prox iterates. `solve` needs no such iteration: it splits the term.

    Args:
        shape: The shape of x. Without it the function takes arrays of any shape.
        isotropic: If false, `L1()` takes the place of `L21()`.
        axes: The axes along which differences are taken, by default all.
        tol: The prox stops when its duality gap is this share of its objective, or at the level of
            rounding.
        max_iter: The prox warns if it needs more steps than this.

    Returns:
        The function.

    Raises:
        ValueError: `tol` or `max_iter` is not positive.

    Examples:
        >>> import splitting as sp
        >>> sp.TotalVariation().prox([0.0, 4.0], 0.5)
        array([0.5, 3.5])
    """
    tol, max_iter = as_number(tol, "tol", above=0), as_count(max_iter, "max_iter", at_least=1)
    if shape is None:
        return OpenVariation(isotropic, axes, tol, max_iter)
    return Variation(L21() if isotropic else L1(), Gradient(shape, axes=axes), tol, max_iter)


@built_in
@attrs.frozen(eq=False, repr=False)
class Variation(Composed):
    """A weighted norm of the gradient. A solver sees a composition like any other."""

    tol: float
    max_iter: int
    has_prox: ClassVar[bool] = True

    def expanded(self, shape: Shape) -> Function:
        return Composed(self.outer, self.inner)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return v - self.conjugate_formula(xp, v, 1.0, step)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        label = f"the prox of {self!r}"
        return Routine(self._project, (id(self), "prox"), label, "it iterates")(v, weight)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        # What the prox leaves of y is a direction that separates y from the dual ball, if any does.
        x = self.formula(xp, y, 1.0)
        return indicator(pairing(x, y) - float(self.value(xp, x)), length(y) ** 2, y)

    def _project(self, v: Array, weight: Array) -> Array:
        """Return the nearest L*y to v with y in the dual ball, by FISTA with restarts."""
        xp, L = namespace(v), self.inner
        weight = float(common_step(xp, weight))
        if L.norm() == 0:
            return xp.zeros_like(v)
        v = v - xp.mean(v, axis=L.axes, keepdims=True)  # type: ignore[attr-defined]
        step = 1 / L.norm() ** 2
        y = ahead = xp.zeros_like(L.apply(v))
        # Rounding in x shows in the gap as the variation of a noise of this size.
        noise = 4 * float(np.finfo(dtype_of(v)).eps) * L.norm() * length(v)
        reach = weight * self.outer.sizes(tuple(y.shape)).value
        since_restart = 0
        for iteration in range(1, self.max_iter + 1):
            ascent = ahead + step * L.apply(v - L.apply(ahead, adjoint=True))
            new = self.outer.resolve_conjugate(ascent, step, weight)
            move, y = new - y, new
            since_restart = 0 if pairing(ahead - y, move) > 0 else since_restart + 1
            ahead = y + (since_restart / (since_restart + 3)) * move
            if iteration % _CHECK_EVERY and iteration < self.max_iter:
                continue
            nearest = L.apply(y, adjoint=True)
            slopes = L.apply(v - nearest)
            penalty = weight * float(self.outer.value(xp, slopes))
            gap, objective = penalty - pairing(y, slopes), penalty + length(nearest) ** 2 / 2
            if not gap > self.tol * objective + noise * reach:
                return nearest
        warnings.warn(
            f"The prox of {self!r} stopped after {self.max_iter} iterations with a relative gap of "
            f"{gap / objective:.1e}. Raise `max_iter` or `tol`, or pass the objective to `solve`.",
            InexactSolveWarning,
            stacklevel=2,
        )
        return nearest


@built_in
@attrs.frozen(eq=False, repr=False)
class OpenVariation(Catalogued):
    """Total variation on arrays of any shape."""

    isotropic: bool
    axes: Axes
    tol: float
    max_iter: int
    full_domain: ClassVar[bool] = True

    def _on(self, shape: Shape) -> Function:
        shape = tuple(shape)
        if shape not in self.memo:
            self.memo[shape] = TotalVariation(shape, **attrs.asdict(self, recurse=False))
        return self.memo[shape]

    def check_shape(self, shape: Shape) -> None:
        as_axes(self.axes, len(shape))

    def expanded(self, shape: Shape) -> Function:
        return self._on(shape).expanded(shape)

    def value(self, xp: Namespace, x: Array) -> float:
        return self._on(x.shape).value(xp, x)

    def formula(self, xp: Namespace, v: Array, step: Array) -> Array:
        return self._on(v.shape).formula(xp, v, step)

    def conjugate_value(self, xp: Namespace, y: Array) -> float:
        return self._on(y.shape).conjugate_value(xp, y)

    def conjugate_formula(self, xp: Namespace, v: Array, step: Array, weight: Array) -> Array:
        return self._on(v.shape).conjugate_formula(xp, v, step, weight)

    def recession_ray(self, xp: Namespace, d: Array) -> Ray:
        return Ray(d, float(self.value(xp, d)))

    def sizes(self, shape: Shape) -> Sizes:
        return self._on(shape).sizes(shape)

    def __repr__(self) -> str:
        options = ["isotropic=False"] if not self.isotropic else []
        if self.axes is not None:
            options.append(f"axes={self.axes}")
        return f"TotalVariation({', '.join(options)})"
