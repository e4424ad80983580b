"""What is left to gain from a gradient that does not show the units of its entries.

Its one step must suit the stiffest entry, or the sharpest bend. The other entries then hardly move, and
seem to have come to rest. A Newton step along a line shows them up.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import attrs

from operators import MonotoneOperator
from operators.functions.calculus.subdifferential import function_of, into_domain
from operators.functions.units import hides_units
from operators.inclusion.updates import Values, row_value
from operators.pieces import IDLE
from spaces import ArraySpace
from spaces.arrays.backend import Array, namespace
from splitting.stopping.shares import Block, negligible, ratio, rounding_in
from splitting.stopping.slopes import nudged

# A probe moves by this share of the entries: far above rounding, and still near.
_NEAR = 1e-3
# A move by this many times the negligible share of the entries gains nothing that counts.
_MARGIN = 10.0

_OfBlock: TypeAlias = Callable[[Array], Array]


@attrs.frozen(eq=False)
class Hidden:
    """Block k has such `gradients`, or a nonlinear map joins it to the smooth `fits`."""

    k: int
    block: Block
    gradients: Sequence[MonotoneOperator]
    fits: Mapping[int, Block]

    @staticmethod
    def of(k: int, blocks: Mapping[int, Block]) -> "Hidden | None":
        block = blocks[k]
        if block.is_dual or block.is_image or not block.space.is_entrywise:
            return None
        own = ((A, function_of(A)) for A in block.potential.own if A.has_value)
        gradients = [A for A, f in own if f is not None and hides_units(f)]
        sources = [source for _, source in block.potential.rest if source.field is not None]
        joined = {j for source in sources for j, _ in source.at}
        duals = {j: blocks[j] for j in joined & blocks.keys() if blocks[j].is_dual}
        # Without the curvature of every one, the step would promise too much.
        if not all(_is_smooth_fit(dual, blocks) for dual in duals.values()):
            return None
        return Hidden(k, block, gradients, duals) if duals or gradients else None

    def read(self, z: Sequence[Array], r: Array, terms: Array) -> dict[str, Array]:
        potential, space = self.block.potential, self.block.space

        def gradient(x: Array) -> Array:
            moved = [x if j == self.k else block for j, block in enumerate(z)]
            values, answered = Values(moved), [*moved]
            for j, fit in self.fits.items():  # Each dual is the gradient of its term.
                assert fit.term is not None
                answered[j] = fit.term.derivative(-row_value(fit.potential.rest, values, z[j]))
            total = sum(A.apply(x) for A in self.gradients)
            return total + row_value(potential.rest, Values(answered), x) if self.fits else total

        def allowed(x: Array) -> Array:
            return into_domain(potential.own[0] if potential.own else None, x, space)

        return _newton_steps(gradient, allowed, space, z[self.k], r, terms)


def gains(read: Mapping[str, float]) -> Iterator[tuple[float, float]]:
    """Yield the gain and the pull of each line that gains more than rounding explains."""
    for line in range(2) if "least gain" in read else ():
        if read["least gain"] < read[f"gain {line}"] < math.inf:
            yield read[f"gain {line}"], read[f"pull {line}"]


def _is_smooth_fit(dual: Block, blocks: Mapping[int, Block]) -> bool:
    read = {j for _, source in dual.potential.rest for j, time in source.at if time != IDLE}
    is_plain = dual.space.is_entrywise and dual.space.is_euclidean
    is_smooth = dual.term is not None and dual.term.has_gradient
    return is_plain and is_smooth and all(j in blocks and not blocks[j].is_dual for j in read)


def _newton_steps(
    gradient: _OfBlock, allowed: _OfBlock, space: ArraySpace, z: Array, r: Array, terms: Array
) -> dict[str, Array]:
    """Return for each line the "gain" in value, and as "pull" r along it beside the other `terms`.

    One line goes against r. No change of units alters the other. `allowed` projects on the domain.
    """
    xp, here = namespace(z), gradient(z)
    noise = rounding_in(space) * abs(here)
    # The response of an entry is inversely proportional to its unit.
    response = abs(gradient(allowed(nudged(z, r, _NEAR))) - here) + noise
    energy = space.pairing(response, abs(z))
    found = {"least gain": (_MARGIN * negligible(space)) ** 2 / _NEAR * energy}
    for line, direction in enumerate((r, ratio(ratio(r, response), response))):
        move = -ratio(direction, xp.zeros_like(response) + xp.max(abs(direction)))
        length = _NEAR * ratio(energy, space.pairing(response, abs(move)))
        end = allowed(z + _keeping_signs(z, move * xp.minimum(length, xp.max(abs(z)))))
        move = end - z
        slope = space.pairing(r, move)
        bend = abs(space.pairing(gradient(end) - here, move)) + space.pairing(noise, abs(move))
        found[f"gain {line}"] = slope * ratio(slope, 2 * bend)
        found[f"pull {line}"] = ratio(abs(slope), space.pairing(terms + abs(here), abs(move)))
    return found


def _keeping_signs(z: Array, move: Array) -> Array:
    """Shorten the entries that would reach zero, where many a function's domain ends."""
    xp = namespace(z)
    is_outward = xp.real(xp.conj(z) * move) > 0
    return move * xp.where(is_outward, 1.0, xp.minimum(ratio(abs(z), 2 * abs(move)), 1.0))
