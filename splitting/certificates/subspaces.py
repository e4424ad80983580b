"""The principal angles of a small problem whose two sides are indicators of affine sets."""

from typing import Any

import numpy as np

from operators import Function, Linear, Point, Zero
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.derived import Conjugate
from operators.functions.calculus.subdifferential import function_of
from operators.functions.catalogue.affine import AffineSet
from operators.inclusion.facts.positivity import Split, dense_matrix
from operators.inclusion.inference import UnknownShape, infer_spaces
from operators.maps.base import Combination

_LARGEST = 200
# A cosine below this is a right angle, blurred by rounding.
_RIGHT_ANGLE = 1e-10


def angles(metric: Split, leading: frozenset[int]) -> list[float] | None:
    """Return τσc² for each non-zero singular value c of L between the two sides' subspaces.

    For L = I the c are the cosines of the principal angles. None means another structure.
    """
    inclusion = metric.inclusion
    if not all(A is None or _projects(function_of(A)) for A in inclusion.diagonal):
        return None
    own = any(source.column == k for k, row in enumerate(inclusion.operator) for _, source in row)
    if own or any(terms.keys() != {()} for terms in metric.diagonal):
        return None
    try:
        spaces = infer_spaces(inclusion, None, [None] * len(inclusion.paths))
    except UnknownShape:
        return None
    maps = {
        p: Combination(terms, None, None) for p, terms in metric.rest.items() if p[1] in leading
    }
    plain = all(
        s.backend.is_host and s.is_euclidean and s.is_entrywise and s.dtype == float for s in spaces
    )
    if not plain or sum(space.size for space in spaces) > _LARGEST:
        return None

    def project(k: int, v: Any) -> Any:
        A = inclusion.diagonal[k]
        moved = v if A is None else A.resolve(v, 1.0) - A.resolve(0.0 * v, 1.0)
        return moved / metric.lowest[k] ** 0.5

    def apply(z: tuple[Any, ...]) -> list[Any]:
        image = [0.0 * part for part in z]
        for (i, j), M in maps.items():
            image[i] = image[i] + M.forward(project(j, z[j]))
        return [project(k, part) for k, part in enumerate(image)]

    if any(M.returns_complex(False, False) for M in maps.values()):
        return None
    values = np.linalg.svd(dense_matrix(apply, spaces), compute_uv=False)
    return [float(c**2) for c in values if c > _RIGHT_ANGLE * metric.quick_ratio().value]


def _projects(f: Function | None) -> bool:
    """Say whether the prox is a shift and an orthogonal projection, whatever the step."""
    return isinstance(f, Linear) or _is_affine_set(f.function if isinstance(f, Conjugate) else f)


def _is_affine_set(f: Function | None) -> bool:
    if isinstance(f, Composed):
        return f.has_prox and _is_affine_set(f.outer)
    return isinstance(f, (AffineSet, Point, Zero))
