"""Checks a user's derivatives against differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from operators.couplings.coupling import Coupling, CouplingLike
from operators.couplings.kernel import GeneralKernel, MapKernel
from operators.couplings.nonlinear import NonlinearMap
from operators.couplings.terms import Side
from spaces import ArraySpace
from spaces.arrays.backend import Array, Backend, dtype_of, floating, is_complex, largest_magnitude
from spaces.arrays.inputs import as_finite, as_number
from spaces.graph.primitives import inner
from spaces.product import unnest

_TRIALS = 3
_LENGTHS = (1e-2, 1e-4, 1e-6)  # The best one counts: long ones bend, and short ones round.


def check_derivative(K: CouplingLike, x: Any, y: Any = None, *, tol: float = 1e-5) -> float:
    """Compare the derivatives of a nonlinear map or a coupling with finite differences.

    For a `Coupling` without a `value`, only the symmetry of its second derivatives is tested. That
    misses an error in `grad_x` that is itself a gradient in x alone, and likewise in y.

    Args:
        K: A `NonlinearMap` or a `Coupling`.
        x: The point. Choose a generic one, not zero.
        y: Its second part, which only a `Coupling` needs.
        tol: The largest relative error that passes.

    Returns:
        The largest relative error along a few seeded random directions.

    Raises:
        TypeError: `K` is neither of the two.
        ValueError: The error is above `tol`, or a coupling comes without `y`.

    Examples:
        >>> import splitting as sp
        >>> square = sp.NonlinearMap(lambda x: x**2, lambda x, y: 2 * x * y)
        >>> sp.check_derivative(square, [1.0, 3.0]) < 1e-8
        True
    """
    tol = as_number(tol, "tol", above=0)
    if not isinstance(K, (Coupling, NonlinearMap)):
        raise TypeError(
            f"`K` must be a Coupling or a NonlinearMap, not {type(K).__name__}. For the gradient "
            "of a function, use `splitting.testing.check_function`."
        )
    coupling, rng, worst = Coupling.of(K), np.random.default_rng(0), 0.0
    for term in coupling.terms:
        if term.kernel is None:
            continue
        u = _argument(term.x, x, "x", [path[1:] for path in coupling.paths if path[0] == 0])
        if isinstance(term.kernel, MapKernel):
            errors = [_map_errors(term.kernel, u, rng) for _ in range(_TRIALS)]
        elif y is None:
            raise ValueError("A coupling is checked at a point (x, y). Pass `y` too.")
        else:
            v = _argument(term.y, y, "y", [path[1:] for path in coupling.paths if path[0] == 1])
            errors = [_coupling_errors(term.kernel, u, v, rng) for _ in range(_TRIALS)]
        for claim, error in (item for trial in errors for item in trial.items()):
            if not error <= tol:
                raise ValueError(
                    f"{claim}: the relative error is {error:.2g}, above tol = {tol:g}. Check signs, "
                    "factors and complex conjugates, and that the point is one where K is smooth."
                )
            worst = max(worst, error)
    return worst


def _argument(side: Side, point: Any, name: str, paths: list[Any]) -> Array:
    blocks = unnest(point, paths, name)
    parts = []
    for path, L in side.items():
        block = as_finite(blocks[path], name)
        backend = Backend.of(block)
        parts.append(L(backend.put(block, floating(backend.widest, is_complex(block)))))
    return sum(parts[1:], parts[0])


def _direction(x: Array, rng: "np.random.Generator") -> Array:
    space = ArraySpace(x.shape, dtype_of(x), backend=Backend.of(x))
    return space.random(rng) * (largest_magnitude(x) or 1.0)


def _error(along: Callable[[float], Any], slope: Any) -> float:
    """Return how far the derivative of `along` at zero is from `slope`."""
    errors = []
    for t in _LENGTHS:
        quotient = (float(along(t)) - float(along(-t))) / (2 * t)
        errors.append(abs(quotient - float(slope)) / (max(abs(quotient), abs(float(slope))) or 1.0))
    return float(np.fmin.reduce(errors))


def _map_errors(N: MapKernel, u: Array, rng: "np.random.Generator") -> dict[str, float]:
    du, v = _direction(u, rng), _direction(N.probe(u), rng)
    error = _error(lambda t: inner(N.probe(u + t * du), v), inner(N.grad_x(u, v), du))
    return {"`adjoint_derivative` does not match `value`": error}


def _coupling_errors(
    K: GeneralKernel, u: Array, v: Array, rng: "np.random.Generator"
) -> dict[str, float]:
    du, dv, value = _direction(u, rng), _direction(v, rng), K.value
    if value is not None:
        return {
            "`grad_x` does not match `value`": _error(
                lambda t: value.probe(u + t * du, v), inner(K.grad_x(u, v), du)
            ),
            "`grad_y` does not match `value`": _error(
                lambda t: value.probe(u, v + t * dv), inner(K.grad_y(u, v), dv)
            ),
        }
    first, second = (du, dv), (_direction(u, rng), _direction(v, rng))

    def slope(t: float, move: tuple[Array, Array], along: tuple[Array, Array]) -> float:
        point = u + t * move[0], v + t * move[1]
        return float(inner(K.grad_x(*point), along[0]) + inner(K.grad_y(*point), along[1]))

    mixed = [(slope(t, second, first) - slope(-t, second, first)) / (2 * t) for t in _LENGTHS]
    errors = [_error(lambda t: slope(t, first, second), other) for other in mixed]
    return {
        "`grad_x` and `grad_y` are not the gradients of one function": float(np.fmin.reduce(errors))
    }
