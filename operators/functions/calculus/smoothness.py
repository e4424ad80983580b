"""How smooth a function is in an inner product with a Gram matrix.

Dividing the Euclidean constant by the least eigenvalue would lose what such a space is chosen
for: constants that do not grow with the mesh. So each map is measured from that space.
"""

from operators.foundation.bounds import Bound, total
from operators.foundation.effort import kept
from operators.functions.base import Function
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.derived import Scaled
from operators.functions.calculus.frames import euclidean
from operators.functions.calculus.shifted import Shifted
from operators.functions.calculus.sums import Sum
from operators.functions.calculus.weighted import Weighted
from operators.maps.base import Combination, LinearMap
from operators.maps.scalings import Diagonal
from operators.maps.wrap import to_euclidean
from spaces import ArraySpace


def smoothness_in(f: Function, space: ArraySpace) -> Bound | None:
    """Return a Lipschitz constant of the gradient of `f` in the norm of `space`."""
    return kept(f.memo, ("smoothness", space.gram), lambda: _after(f, to_euclidean(space)))


def _after(f: Function, S: LinearMap) -> Bound | None:
    """Return the constant of f ∘ S, where S ends in a Euclidean space."""
    if (terms := f.hessian()) is not None:
        curvature = S.H @ Combination(terms, None, None) @ S
        return curvature.norm_bound() * Bound(1.0, f.origin) if terms else Bound(0.0)
    if isinstance(f, Sum):
        return total(_after(term, S) for term in f.terms)
    if isinstance(f, Composed):
        return _after(f.outer, euclidean(f.inner) @ S)
    if isinstance(f, (Scaled, Shifted)):
        bound = _after(f.function, S)
        return bound and bound * (f.weight if isinstance(f, Scaled) else 1.0)
    if isinstance(f, Weighted):
        return _after_any(f.function, Diagonal.open(f.weights**0.5) @ S)
    return _after_any(f, S)


def _after_any(f: Function, S: LinearMap) -> Bound | None:
    bound = f.smoothness_bound
    return bound and bound * S.norm_bound() ** 2
