"""What is left to gain from a gradient that does not show the units of its entries.

Its one step must suit the stiffest entry. The others then hardly move, and seem to have come to
rest. A Newton step in one direction, which no change of units alters, shows them up.
"""

from collections.abc import Sequence

import numpy as np

from operators import MonotoneOperator
from spaces import ArraySpace
from spaces.arrays.backend import Array, namespace
from splitting.stopping.shares import ratio
from splitting.stopping.slopes import nudged

# A probe moves by this share of the entries: far above rounding, and still near.
_NEAR = 1e-3
_ROUNDINGS = 16


def newton_step(
    gradients: Sequence[MonotoneOperator], space: ArraySpace, z: Array, r: Array, terms: Array
) -> dict[str, Array]:
    """Return the "gain" in value, and r along the step as a share of its `terms`, its "pull"."""
    xp = namespace(z)

    def gradient(x: Array) -> Array:
        return sum(A.apply(x) for A in gradients)

    here = gradient(z)
    noise = _ROUNDINGS * float(np.finfo(space.dtype).eps) * abs(here)
    # The response of an entry is inversely proportional to its unit.
    response = abs(gradient(nudged(z, r, _NEAR)) - here) + noise
    move = -ratio(ratio(r, response), response)
    move = ratio(move, xp.zeros_like(response) + xp.max(abs(move)))
    natural = ratio(space.pairing(response, abs(z)), space.pairing(response, abs(move)))
    move = _keeping_signs(z, move * (_NEAR * xp.minimum(natural, xp.max(abs(z)))))
    slope = space.pairing(r, move)
    bend = abs(space.pairing(gradient(z + move) - here, move)) + space.pairing(noise, abs(move))
    return {
        "gain": slope * ratio(slope, 2 * bend),
        "pull": ratio(abs(slope), space.pairing(terms, abs(move))),
    }


def _keeping_signs(z: Array, move: Array) -> Array:
    """Shorten the entries that would reach zero, where many a function's domain ends."""
    xp = namespace(z)
    is_outward = xp.real(xp.conj(z) * move) > 0
    return move * xp.where(is_outward, 1.0, xp.minimum(ratio(abs(z), 2 * abs(move)), 1.0))
