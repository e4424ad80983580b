"""The objective of a saddle problem that came from min f(x) + h(x) + Σ gᵢ(Nᵢ(x))."""

import math
from collections.abc import Sequence

from operators import Function
from operators.couplings.kernel import MapKernel
from operators.foundation.formulas import Unavailable
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.start import partials_in
from operators.inclusion.updates import Values, row_value
from spaces.arrays.backend import Array
from spaces.distributed.layout import NeedsWholeArray
from splitting.iteration.sweep import Sweep


def objective_terms(sweep: Sweep, h: object, z: Sequence[Array]) -> list[float]:
    """Return the terms of the objective at the primal blocks of `z`; [inf] if it has no value.

    `h` is the smooth term, of which the sweep has only the gradient.
    """
    inclusion, dual = sweep.inclusion, set(sweep.roles.dual.values())
    has_maps = all(
        isinstance(field.kernel, MapKernel) for field in partials_in(inclusion.operator).values()
    )
    if not has_maps or not (h is None or isinstance(h, Function)):
        return [math.inf]
    values = Values(z)
    try:
        terms = [] if h is None else [h(sweep.roles.pack(z)[0])]
        for k, A in enumerate(inclusion.diagonal):
            if A is None and k not in dual:
                continue
            if (f := function_of(A)) is None:
                return [math.inf]
            if k in dual:
                terms.append(f.conjugate(-row_value(inclusion.operator[k], values, z[k])))
            else:
                terms.append(f(z[k]))
    except (Unavailable, NeedsWholeArray, NotImplementedError):
        return [math.inf]
    return terms
