"""Values of functions for a stopping test: on real or symbolic arrays, and NaN where unknown."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from operators.functions.base import Function
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.sums import Sum, summands
from operators.functions.elementary.squares import Constant
from operators.functions.helpers.arithmetic import entry_pairing
from spaces import ArraySpace
from spaces.arrays.backend import Array, Backend, copy, dtype_of, floating, namespace
from spaces.graph.nodes import Node
from spaces.graph.operations import Op
from spaces.graph.routine import Routine


class Total(NamedTuple):
    """A sum, and the sum of the moduli of its terms; both are 0-d."""

    value: Array
    size: Array

    @staticmethod
    def of(terms: Array) -> "Total":
        return Total(wide_sum(terms), wide_sum(abs(terms)))


def wide_sum(x: Array) -> Array:
    """Return the sum of a real array, taken in the widest dtype."""
    if isinstance(x, Node):
        return x.graph.node(Op.INNER, [x], (), x.graph.wide)
    backend = Backend.of(x)
    return namespace(x).sum(x, dtype=backend.native(backend.widest))


def cost_terms(f: Function) -> list[Function]:
    """Return the summands of `f` that are neither constraints nor constants."""
    return [term for term in summands(f) if not (term.is_indicator or isinstance(term, Constant))]


def costs(f: Function, x: Array) -> list[Total]:
    """Return the value of each of the `cost_terms`."""
    return [_cost(term, x) for term in cost_terms(f)]


def is_nonnegative(f: Function, space: ArraySpace) -> bool:
    """Say whether f*(0) ≤ 0 shows that a function on `space` is nowhere negative."""
    if isinstance(f, Composed) and isinstance(f.inner.codomain, ArraySpace):
        inside = attrs.evolve(f.inner.codomain, backend=space.backend, dtype=space.dtype)
        return is_nonnegative(f.outer, inside)
    return f.convex and float(conjugate_value(f, space.zeros())) <= 0


def level(f: Function) -> float:
    """Return the sum of the constants that `costs` leaves out."""
    return sum(term.level for term in summands(f) if isinstance(term, Constant))


def _cost(f: Function, x: Array) -> Total:
    if f.has_entry_values:
        with contextlib.suppress(Exception):  # It cannot be traced, or lacks a formula.
            return Total.of(f.entry_values(namespace(x), x))
    value = _called(f, f.value, x)
    return Total(value, abs(value))


def conjugate_value(f: Function, y: Array) -> Array:
    """Return f*(y)."""
    xp = namespace(y)
    with contextlib.suppress(Exception):  # As above.
        if f.has_entry_values:
            return wide_sum(f.conjugate_entry_values(xp, y))
        if isinstance(f, Sum) and f.separable and f.has_conjugate_gradient:
            x = f.conjugate_derivative(y)
            paired = wide_sum(entry_pairing(xp, x, y)) - level(f)
            return paired - sum(part.value for part in costs(f, x))
    return _called(f.conjugate, f.conjugate_value, y)


def _called(f: Function, formula: Callable[..., Array], x: Array) -> Array:
    def run(array: Array) -> Array:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                value = float(formula(namespace(array), copy(array)))  # It may write into it.
        except Exception:  # Values are optional, so a user's code may refuse in any way.
            value = math.nan
        if not isinstance(x, Node):
            return value
        return Backend.of(array).put(np.asarray(value), floating(dtype_of(array), False))

    routine = Routine(run, (id(f), "value"), f"the value of {f!r}", "it is not a formula")
    return routine(x, shape=(), complex_valued=False)
