"""How large each block of a saddle problem is likely to be, in its own units."""

import math
from collections.abc import Sequence

import numpy as np

from operators.foundation.data import Sizes, smallest_known
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.table import Inclusion
from operators.inclusion.updates import Values, row_value
from spaces import ArraySpace
from spaces.arrays.backend import Array
from splitting.combinators.nonlinear.curvature import length
from splitting.stopping.optimality import data_sizes


def own_sizes(
    inclusion: Inclusion, spaces: Sequence[ArraySpace], dual: Sequence[bool], z: Sequence[Array]
) -> list[Sizes]:
    """Return the norms that the data and the start `z` suggest for each block and its row."""
    result, values, rows = [], Values(z), inclusion.target_rows()
    for k, (block, row) in enumerate(data_sizes(inclusion, spaces)):
        A = inclusion.diagonal[k]
        is_nonlinear = any(source.field is not None for _, source in rows[k])
        if is_nonlinear:
            pull = -row_value(rows[k], values, z[k])
            row = max(row, _finite_length(pull))
            if dual[k] and (f := function_of(A)) is not None and f.has_conjugate_gradient:
                # The dual that answers N(x) is ∇g(N(x)).
                block = max(block, _finite_length(f.conjugate_derivative(pull)))
        if not dual[k] and A is not None and A.has_value:
            row = max(row, _finite_length(A.apply(z[k])))
        result.append(Sizes(block, row))
    return result


def natural_sizes(
    own: Sequence[Sizes],
    norms: np.ndarray,
    dual: Sequence[bool],
    noise: Sequence[float],
) -> list[Sizes]:
    """Complete the sizes through a derivative whose blocks have these `norms`.

    x is as large as the shortest move that changes a dual row by its size. A size below its
    block's `noise` is not used. None comes from the iterate, which would feed its own growth.
    """
    blocks, rows = (np.array(side, float) for side in zip(*own, strict=True))
    across = norms * np.not_equal.outer(dual, dual)
    blocks[blocks <= np.array(noise)] = 0.0

    def through(k: int) -> float:
        guesses = (row / norm for row, norm in zip(rows, across[:, k], strict=True) if norm)
        return smallest_known(guess for guess in guesses if guess > noise[k])

    def spread() -> None:
        for _ in own:
            for k in range(len(own)):
                blocks[k] = blocks[k] or through(k)
            rows[rows == 0] = (across @ blocks)[rows == 0]

    for k in range(len(own)):
        if not dual[k]:
            blocks[k] = through(k) or blocks[k]
    spread()
    for k in range(len(own)):
        if not blocks[k]:
            # A block times its row has the units of the objective, whichever block it is.
            value = float(np.max(blocks * rows))
            blocks[k] = value / rows[k] if value and rows[k] else 1.0
            spread()
    return [Sizes(float(block), float(row)) for block, row in zip(blocks, rows, strict=True)]


def steps_for(norms: np.ndarray, sizes: Sequence[Sizes], share: float) -> list[float]:
    """Return the steps that suit blocks which have to move by these sizes m.

    They are `share`·mᵢ / Σⱼ normsᵢⱼ·mⱼ. Then diag(steps)·norms has the positive eigenvector m,
    so that its spectral radius is `share`, whatever m is.
    """
    totals = norms @ np.array([size.argument for size in sizes])
    # A block that nothing bends may take any step.
    return [
        float(share * size.argument / (total or size.value or size.argument))
        for size, total in zip(sizes, totals, strict=True)
    ]


def _finite_length(vector: Array) -> float:
    size = length(vector)
    return size if math.isfinite(size) else 0.0
