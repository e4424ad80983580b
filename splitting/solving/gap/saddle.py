"""An inclusion read as convex functions of its blocks, coupled by a skew map."""

from collections.abc import Mapping
from typing import NamedTuple

from operators import Function
from operators.foundation.formulas import Unavailable
from operators.inclusion.facts.potentials import potentials
from operators.inclusion.table import Row, adjoint_terms, linear_blocks, same_terms
from operators.inclusion.updates import Values
from spaces import ArraySpace
from spaces.arrays.backend import Array, is_complex, namespace
from spaces.distributed.layout import NeedsWholeArray
from spaces.product import Path, leaves
from splitting.iteration.interface import Method
from splitting.iteration.sweep import sweep_of


class Part(NamedTuple):
    """The convex function φ of a block.

    In a `space` with the inner product ⟨M·,·⟩, it is `function` of Mz if the block is
    `inverted`, and else of z.
    """

    function: Function
    space: ArraySpace | None
    inverted: bool

    @property
    def weights(self) -> Array | None:
        return None if self.space is None else self.space.weights

    def weighed(self, v: Array, *, is_slope: bool) -> Array:
        """Return a block as `function` takes it, or a slope as its conjugate does."""
        return v if self.space is None or is_slope == self.inverted else self.space.lowered(v)


def named_blocks(side: Mapping[Path, int], packed: object) -> dict[int, Array]:
    """Return the blocks of an x or a y by their numbers."""
    return {side[path]: block for path, block in leaves(packed)} if side else {}


def saddle_gap(T: Method, x: object, y: object) -> float | None:
    """Return Σ φᵢ(zᵢ) + φᵢ*(−(Sz)ᵢ) for A + B = ∂φ + S with S skew, or None if it is not known.

    It repairs nothing, so it is often infinite, but it needs no objective and one pass only.
    """
    if (form := saddle_form(T)) is None:
        return None
    parts, rows = form
    blocks = named_blocks(T.roles.primal, x) | named_blocks(T.roles.dual, y)
    values, total = Values(), 0.0
    values.update({(k, 0): block for k, block in blocks.items()})
    try:
        for k, part in parts.items():
            z = blocks[k]
            slope = -values.total(rows[k], z)
            slope = namespace(z).real(slope) if is_complex(slope) and not is_complex(z) else slope
            total += part.function(part.weighed(z, is_slope=False))
            total += part.function.conjugate(part.weighed(slope, is_slope=True))
    except (Unavailable, NeedsWholeArray):
        return None
    return max(total, 0.0)


def saddle_form(T: Method) -> tuple[dict[int, Part], list[Row]] | None:
    """Return the convex function of each named block and the skew rows that couple them."""
    if (sweep := sweep_of(T)) is None or T.roles.count < sweep.roles.count:  # Some are not kept.
        return None
    if any(space.opaque is not None for space in sweep.special_spaces.values()):
        return None
    named = {*T.roles.primal.values(), *T.roles.dual.values()}
    parts: dict[int, Part] = {}
    rows: list[Row] = [{} for _ in sweep.inclusion.paths]
    for k, potential in potentials(sweep.inclusion, named).items():
        if k not in named:
            continue
        space, inverted = potential.inner_product
        f = potential.conjugate if inverted else potential.function
        is_linear = all(s.field is None and s.column in named for _, s in potential.rest)
        if f is None or not f.convex or not is_linear:
            return None
        parts[k], rows[k] = Part(f.conjugate if inverted else f, space, inverted), potential.rest
    blocks = linear_blocks(rows) or {}
    skew = all(
        same_terms(adjoint_terms(t), blocks.get((j, i), {}), -1.0) for (i, j), t in blocks.items()
    )
    return (parts, rows) if skew else None
