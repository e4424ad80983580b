"""Moves a direction into polyhedral cones exactly, by linear solves, where maps are matrices."""

from collections.abc import Callable

import numpy as np

from operators.maps.solves.entries import diagonal_matrix
from operators.maps.solves.factorisation import NormalEquations
from spaces.arrays.backend import Stored

Projection = Callable[[np.ndarray], np.ndarray]

_ROUNDS = 12
# The most that one factorisation may cost, in entries of a matrix-vector product.
_BUDGET = 5e7
# An entry that a round shrinks by this factor is meant to be zero.
_VANISHED = 1e-6
_DAMPING = 1e-13


def polished(
    matrix: Stored, d: np.ndarray, own: Projection, of_image: Projection, error: float
) -> np.ndarray | None:
    """Return a d in its `own` cone whose image misses its cone by `error` of its terms, or None.

    Each round holds the rows that have ever missed, by the least relative change of the entries,
    so zeros stay zero and signs mostly stay.
    """
    sizes, held = abs(matrix), np.zeros(matrix.shape[0], bool)
    for _ in range(_ROUNDS):
        d = own(d)
        image, terms = matrix @ d, sizes @ abs(d)
        miss = image - of_image(image)
        if np.all(abs(miss) <= error * terms):
            return d
        held |= miss != 0
        rows = np.flatnonzero(held & (terms > 0))
        if not len(rows):
            return None
        B = (
            diagonal_matrix(1 / terms[rows], rows.shape)
            @ matrix[rows]
            @ diagonal_matrix(d, d.shape)
        )
        adjoint = B.conj().T
        equations = NormalEquations(len(rows), diagonal_matrix(0.0, rows.shape), [adjoint])
        if equations.cost.factorising > _BUDGET:
            return None
        solve, wanted = equations.factorised([np.ones(len(d))], _DAMPING), miss[rows] / terms[rows]
        change = adjoint @ solve(wanted)
        change = change + adjoint @ solve(wanted - B @ change)
        d = np.where(abs(1 - change) > _VANISHED, d * (1 - change), 0.0)
    return None
