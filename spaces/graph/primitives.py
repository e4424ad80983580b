"""Operations beyond the array API that work on real and on symbolic arrays alike."""

import numpy as np

from spaces.arrays.backend import Array, Backend, Namespace, dtype_of, is_complex, namespace
from spaces.arrays.opaque import Opaque
from spaces.distributed.halo import across_ranks
from spaces.distributed.scattered import Scattered, summed
from spaces.graph.nodes import Node
from spaces.graph.operations import Op
from spaces.stencil import Stencil


def inner(x: Array, y: Array) -> Array:
    """Return Re Σ conj(x)·y, summed in the widest dtype so that squares do not overflow."""
    if isinstance(x, Node):
        return x.graph.node(Op.INNER, [x, x.graph.lift(y)], (), x.graph.wide)
    if isinstance(x, Opaque):
        return np.float64(x.space.inner(x.held, y.held))
    if isinstance(x, Scattered) or isinstance(y, Scattered):
        return summed(inner, x, y)
    xp = namespace(x)
    total = _real_inner(xp, xp.real(x) if is_complex(x) else x, xp.real(y) if is_complex(y) else y)
    if is_complex(x) and is_complex(y):
        total = total + _real_inner(xp, xp.imag(x), xp.imag(y))
    return total


def _real_inner(xp: Namespace, x: Array, y: Array) -> Array:
    if xp is np:  # BLAS would make the sum depend on the number of threads.
        axes = list(range(np.ndim(x)))
        return np.einsum(x, axes, y, axes, [], dtype=np.float64)
    backend = Backend.of(x)
    return xp.sum(backend.put(x, backend.widest) * y)


def squared_modulus(xp: Namespace, x: Array) -> Array:
    """Return |x|² entry by entry."""
    if is_complex(x):
        return xp.real(x) * xp.real(x) + xp.imag(x) * xp.imag(x)
    return x * x


def apply_stencil(stencil: Stencil, x: Array) -> Array:
    """Return `stencil` applied to `x`."""
    if isinstance(x, Node):
        return x.graph.node(Op.STENCIL, [x], x.shape, x.dtype, stencil)
    if isinstance(x, Scattered) and stencil.axis == x.ndim + x.layout.axis:
        return across_ranks(stencil, x)
    if isinstance(x, Scattered):
        return Scattered(apply_stencil(stencil, x.local), x.layout)
    result = Backend.of(x).zeros(x.shape, dtype_of(x))
    before = (slice(None),) * stencil.axis
    for target, terms in stencil.segments(x.shape[stencil.axis]):
        for weight, source in terms:
            result[(*before, target, ...)] += weight * x[(*before, source, ...)]
    return result
