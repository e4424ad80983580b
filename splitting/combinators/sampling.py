"""`T.sampled`: which sweeps can be sampled, on which side, and with what probabilities."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from spaces.arrays.inputs import as_count, as_positive
from splitting.certificates.growth import Growth
from splitting.certificates.primal_dual import TwoSides
from splitting.combinators.block_steps import BlockAccelerated
from splitting.combinators.sampled.both_sides import SampledBoth
from splitting.combinators.sampled.draws import Drawn
from splitting.combinators.sampled.one_side import Sampled
from splitting.iteration.base import FixedPointOperator, sampling
from splitting.iteration.sweep import Sweep


def sample(
    T: FixedPointOperator, probabilities: ArrayLike | None, seed: int | None, side: str
) -> Drawn:
    """Return `T` with the blocks of `side` drawn at random, or taken in turn if `seed` is None."""
    require_side(side)
    if isinstance(T, BlockAccelerated):
        return with_block_steps(sample(T.inner, probabilities, seed, side))
    if not isinstance(T, Sweep) or not _has_two_sides(T, side):
        raise TypeError(
            "Sampling applies to a plain sweep with the structure of Chambolle–Pock, whose dual "
            'blocks are named by `dual=`. With `side="primal"` it also applies to the linearised '
            "`nl_pdps` with given steps and no `h`."
        )
    blocks, name = drawn_blocks(T, side), "dual" if side == "dual" else "primal"
    given = np.ones(len(blocks)) / len(blocks) if probabilities is None else probabilities
    chances = np.atleast_1d(np.asarray(as_positive(given, "probabilities"), float))
    if chances.shape != (len(blocks),) or abs(chances.sum() - 1) > 1e-6:
        raise ValueError(
            f"`probabilities` has {chances.size} entries that sum to {chances.sum():g}. Pass one "
            f"for each of the {len(blocks)} {name} blocks, with sum 1."
        )
    if side == "both":
        if np.ptp(chances) > 1e-6:
            raise ValueError(
                'With `side="both"` the `probabilities` must be equal, since the correction of y '
                'rests on that. Leave them out, or use `side="primal"`.'
            )
        chances = np.ones(len(blocks))
    shares = dict(zip(blocks, (chances / chances.sum()).tolist(), strict=True))
    seed = None if seed is None else as_count(seed, "seed")
    return (SampledBoth if side == "both" else Sampled)(T, shares, seed)


sampling.define(sample)


def require_side(side: object) -> None:
    if not isinstance(side, str) or side not in ("dual", "primal", "both"):
        raise ValueError(f'`side` is {side!r}. Choose "dual", "primal" or "both".')


def drawn_blocks(T: Sweep, side: str) -> list[int]:
    """Return the blocks among which a step draws."""
    return [k for k in range(T.roles.count) if (k in T.roles.dual.values()) == (side == "dual")]


def with_block_steps(T: Drawn) -> Sampled:
    """Return a sweep that is sampled on one side, with steps that follow the blocks' moduli."""
    if not isinstance(T, Sampled) or T.sides is None:
        raise TypeError(
            'Block acceleration needs a linear L, and sampling with `side="primal"` or `side="dual"`.'
        )
    accelerated = attrs.evolve(T, whole=T.with_numbers or T.whole, is_accelerated=True)
    accelerated.steps.require_suitable()
    return accelerated


def _has_two_sides(T: Sweep, side: str) -> bool:
    inclusion, duals = T.inclusion, set(T.roles.dual.values())
    if not inclusion.has_nonlinear_metric:
        sides = TwoSides.find(inclusion)
        return sides is not None and sides.separates(duals)
    growth = Growth.find(inclusion, T.plan)
    if growth is None or side != "primal" or any(inclusion.forward):
        return False
    return bool(duals) and growth.ellipticity.dual == [k in duals for k in range(T.roles.count)]
