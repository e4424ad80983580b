"""The prox and conjugate of any function with an affine gradient Qx + ∇f(0), by solving with Q."""

import math

import numpy as np

from operators.foundation.formulas import Unavailable
from operators.functions.base import Function
from operators.functions.helpers.arithmetic import (
    common_step,
    entry_indicator,
    length,
    nonzero,
    pairing,
)
from operators.maps.axis import across_axis
from operators.maps.base import Terms
from operators.maps.scalings import is_scaling, scaling_entries
from operators.maps.solves.eigenvalues import is_gram
from operators.maps.solves.systems import LinearSystem, small_matrix
from spaces.arrays.backend import Array, Backend, Namespace, dtype_of, floating, is_complex, to_host
from spaces.graph.primitives import squared_modulus


def quadratic_prox(f: Function, xp: Namespace, v: Array, step: Array) -> Array:
    """Return (I + step·Q)⁻¹(v − step·∇f(0))."""
    terms = f.hessian() or {}
    rhs = v - step * f.derivative(xp.zeros_like(v))
    if all(map(is_scaling, terms)):
        return rhs / (1 + step * scaling_entries(terms, v))
    system, step = _system(f, "prox", {(): 1.0, **terms}), common_step(xp, step)
    coefficients = [(not chain) + step * terms.get(chain, 0.0) for chain in system.chains]
    return system.solve(rhs, coefficients, rhs)


def quadratic_maximiser(f: Function, xp: Namespace, y: Array) -> Array:
    """Return ∇f*(y) = Q⁻¹(y − ∇f(0)), for a Q that has an inverse."""
    terms = f.hessian() or {}
    rhs = y - f.derivative(xp.zeros_like(y))
    if all(map(is_scaling, terms)):
        return rhs / scaling_entries(terms, y)
    system = _system(f, "conjugate", terms)
    return system.solve(rhs, [terms[chain] for chain in system.chains], rhs)


def quadratic_conjugate(f: Function, xp: Namespace, y: Array) -> float:
    """Return f*(y), which is infinite unless y − ∇f(0) is in the range of Q."""
    terms, given = f.hessian() or {}, dtype_of(y)
    if not all(map(is_scaling, terms)):  # f(0) cancels, and may be far larger than what is left.
        backend = Backend.of(y)
        y = backend.put(y, floating(backend.widest, is_complex(y)))
    zero = xp.zeros_like(y)
    slope, level = f.derivative(zero), float(f.value(xp, zero))
    if all(map(is_scaling, terms)):
        curvature = xp.abs(zero) + scaling_entries(terms, y)
        curved = squared_modulus(xp, y - slope) / (2 * nonzero(xp, curvature))
        flat = entry_indicator(xp, xp.abs(y - slope), xp.abs(slope))
        return float(xp.sum(xp.where(curvature > 0, curved, flat))) - level
    if f.strong_convexity:
        return pairing(quadratic_maximiser(f, xp, y), y - slope) / 2 - level
    method = _system(f, "conjugate", terms).method
    if method == "conjugate gradients":
        raise Unavailable(f"The conjugate of {f!r} needs a solve that may have no solution.")
    dtypes = [given, *(dtype_of(datum.value) for datum in f.data())]
    eps = max(float(np.finfo(dtype).eps) for dtype in dtypes if dtype.kind in "fc")
    if method == "factorisation":
        value, miss, size = _on_range(f, terms, to_host(y), to_host(slope), eps)
    else:
        x = quadratic_maximiser(f, xp, y)
        value, miss = pairing(x, y - slope) / 2, length(f.derivative(x) - y)
        size = length(y) + length(slope)
    # A solve loses digits, so the range is tested with fewer of them than other sets are.
    inside = miss <= (100 * eps) ** (2 / 3) * size
    return value - level if inside else math.inf


def _on_range(
    f: Function, terms: Terms, y: np.ndarray, slope: np.ndarray, eps: float
) -> tuple[float, float, float]:
    """Return ½⟨r, Q⁺r⟩ for r = y − slope, r's distance from the range of Q, and its terms' size.

    Q is scaled to a unit diagonal, so that a small column is not taken for a null space.
    """
    if "eigenpairs" not in f.memo:
        Q = np.asarray(small_matrix(across_axis(terms) or terms))
        diagonal = Q.diagonal().real
        units = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0) ** -0.5
        f.memo["eigenpairs"] = units, *np.linalg.eigh(units[:, None] * Q * units)
    units, values, vectors = f.memo["eigenpairs"]
    y, slope = (units[:, None] * part.reshape(len(units), -1) for part in (y, slope))
    squares = np.sum(np.abs(vectors.conj().T @ (y - slope)) ** 2, axis=1)
    # Rounding the entries of L moves the eigenvalues of L*L by only its square.
    noise = max(eps**2, float(np.finfo(float).eps)) if all(map(is_gram, terms)) else eps
    kept = values > 10 * noise * values[-1]
    value, miss = float(np.sum(squares[kept] / values[kept])) / 2, math.sqrt(np.sum(squares[~kept]))
    return value, miss, length(y) + length(slope)


def _system(f: Function, purpose: str, terms: Terms) -> LinearSystem:
    if ("system", purpose) not in f.memo:
        f.memo["system", purpose] = LinearSystem(tuple(terms))
    return f.memo["system", purpose]
