"""Inner iterations for rows that stay coupled, where the user has allowed them."""

import itertools
import math
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from operators.inclusion.table import OLD, Row, is_symmetric
from operators.inclusion.updates import Selection, Solved, Update, Values
from operators.maps.base import chain_norm
from operators.maps.solves.systems import InexactSolveWarning
from operators.monotone.base import MonotoneOperator
from spaces.arrays.backend import Array, dtype_of, is_complex, largest_magnitude, namespace
from spaces.graph.primitives import inner
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in

_MOST_ITERATIONS = 20_000


@built_in
@attrs.frozen(eq=False)
class ImplicitUpdate(Update):
    """Solves rhs ∈ (M + N)(z⁺) for several blocks at once, to working precision.

    `diagonal` holds M and `terms` the right-hand sides, both keyed by (row, chain, source).
    A minimisation gets restarted FISTA, and any other Tseng's forward–backward–forward steps.
    """

    blocks: tuple[int, ...]
    operators: tuple[MonotoneOperator | None, ...]

    def _rows(self, entries: Mapping[Any, Any]) -> list[Row]:
        rows: dict[int, Row] = {block: {} for block in self.blocks}
        for (block, chain, source), c in entries.items():
            rows[block][chain, source] = c
        return list(rows.values())

    @property
    def structure(self) -> Hashable:
        return self.blocks, tuple(self.diagonal), tuple(self.terms)

    def solve(self, rhs: Array, old: Array) -> Solved:
        raise NotImplementedError("Coupled blocks are solved together, by `run`.")

    def run(self, values: Values) -> Mapping[int, Solved]:
        old = [values[block, OLD] for block in self.blocks]
        rhs = [values.total(row, z) for row, z in zip(self._rows(self.terms), old, strict=True)]
        size = sum(math.prod(z.shape) for z in old)
        routine = Routine(
            self._iterate,
            self.structure,
            "the inner iteration",
            "it is a loop",
            Author.LINEAR_OPERATOR,
        )
        kinds = [is_complex(z) or is_complex(r) for z, r in zip(old, rhs, strict=True)]
        packed = routine(
            *old, *rhs, *self.diagonal.values(), shape=(2 * size,), complex_valued=any(kinds)
        )
        parts = list(unpack_blocks(packed, [z.shape for z in old] * 2, kinds * 2))
        count = len(old)
        return {
            block: Solved(parts[k], lambda k=k: Selection(parts[count + k], rhs[k]))  # type: ignore[misc]
            for k, block in enumerate(self.blocks)
        }

    def _iterate(self, *args: Any) -> Array:
        """Return the solution and the element of N at it, packed into one vector."""
        count = len(self.blocks)
        z, rhs = list(args[:count]), args[count : 2 * count]
        M = self._rows(dict(zip(self.diagonal, map(float, args[2 * count :]), strict=True)))
        position = {block: k for k, block in enumerate(self.blocks)}
        norms = np.zeros((count, count))
        for k, row in enumerate(M):
            for (chain, source), c in row.items():
                norms[k, position[source.at[0][0]]] += abs(c) * chain_norm(chain).value
        norms = norms if norms.any() else np.eye(count)
        scale = 1 / np.sqrt(np.where(np.diag(norms) > 0, np.diag(norms), norms.max()))
        steps = (0.9 * scale**2 / np.linalg.norm(scale[:, None] * norms * scale, 2)).tolist()
        convex = all(N is None or N.is_subdifferential for N in self.operators)
        accelerate = (
            count == 1
            and convex
            and is_symmetric(
                (
                    {
                        (chain, source._replace(at=((0, 0),))): c
                        for (chain, source), c in M[0].items()
                    },
                )
            )
        )

        def excess(point: list[Array]) -> list[Array]:
            values = Values()
            values.update(
                {(block, 0): part for block, part in zip(self.blocks, point, strict=True)}
            )
            return [values.total(M[k], point[k]) - rhs[k] for k in range(count)]

        rounding = 4 * float(np.finfo(dtype_of(z[0])).eps)
        previous, age = z, 0
        for _ in range(_MOST_ITERATIONS):
            slope = excess(z)
            trial = [z[k] - steps[k] * slope[k] for k in range(count)]
            new = [
                trial[k] if N is None else N.resolve(trial[k], steps[k])
                for k, N in enumerate(self.operators)
            ]
            move = max(largest_magnitude(new[k] - z[k]) / steps[k] ** 0.5 for k in range(count))
            size = max(
                largest_magnitude(abs(new[k]) + steps[k] * abs(rhs[k])) / steps[k] ** 0.5
                for k in range(count)
            )
            if not move > rounding * size:
                break
            if accelerate:
                age = 0 if float(inner(z[0] - new[0], new[0] - previous[0])) > 0 else age + 1
                z, previous = [new[0] + age / (age + 3) * (new[0] - previous[0])], new
            else:
                after = excess(new)
                z = [new[k] - steps[k] * (after[k] - slope[k]) for k in range(count)]
        if not move <= math.sqrt(rounding) * size:
            warnings.warn(
                "The inner iteration for the coupled blocks did not converge. Take shorter steps, "
                "or choose a metric that makes P + A triangular.",
                InexactSolveWarning,
                stacklevel=2,
            )
        xp = namespace(z[0])
        elements = [(trial[k] - new[k]) / steps[k] for k in range(count)]
        return xp.concat([xp.reshape(part, (-1,)) for part in (*new, *elements)])


def unpack_blocks(packed: Array, shapes: list[Any], kinds: list[bool]) -> Iterator[Array]:
    """Yield the real or complex arrays that a routine returned as one vector."""
    ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
    for (start, stop), shape, kind in zip(itertools.pairwise(ends), shapes, kinds, strict=True):

        def cut(array: Array, start: int = start, stop: int = stop, shape: Any = shape) -> Array:
            return namespace(array).reshape(array[start:stop], shape)

        part = Routine(cut, ("cut", start, shape), "a reshape", "it changes the grid")(
            packed, shape=shape
        )
        yield part if kind or not is_complex(part) else namespace(part).real(part)
