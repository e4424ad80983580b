"""Inner iterations for rows that stay coupled, where the user has allowed them."""

import functools
import math
import warnings
from collections.abc import Mapping

import attrs
import numpy as np

from operators.inclusion.table import OLD, is_symmetric
from operators.inclusion.updates import GroupUpdate, Selection, Solved, Values, image
from operators.maps.base import chain_norm
from operators.maps.solves.systems import InexactSolveWarning
from operators.monotone.base import MonotoneOperator
from spaces.arrays.backend import Array, dtype_of, is_complex, largest_magnitude
from spaces.graph.primitives import inner
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in

_MOST_ITERATIONS = 20_000


@built_in
@attrs.frozen(eq=False)
class ImplicitUpdate(GroupUpdate):
    """Solves rhs ∈ (M + N)(z⁺) for several blocks at once, to working precision.

    A minimisation gets restarted FISTA, and any other Tseng's forward–backward–forward steps.
    """

    operators: tuple[MonotoneOperator | None, ...]

    def run(self, values: Values) -> Mapping[int, Solved]:
        old = [values[block, OLD] for block in self.blocks]
        rhs = [values.total(row, z) for row, z in zip(self.rows(self.terms), old, strict=True)]
        likes = [
            z + r if is_complex(r) and not is_complex(z) else z
            for z, r in zip(old, rhs, strict=True)
        ]
        label, author = "the inner iteration", Author.LINEAR_OPERATOR
        routine = Routine(self._iterate, self.structure, label, "it is a loop", author)
        found = routine.several([*old, *rhs, *self.diagonal.values()], likes * 2)
        parts = zip(self.blocks, found, found[len(old) :], rhs, strict=False)
        return {k: Solved(new, functools.partial(Selection, a, r)) for k, new, a, r in parts}

    def _iterate(self, *args: Array) -> list[Array]:
        """Return the blocks of the solution, and then those of the element of N at it."""
        count = len(self.blocks)
        z, rhs = list(args[:count]), args[count : 2 * count]
        M = self.diagonal_with(args[2 * count :])
        norms = np.zeros((count, count))
        for k, row in enumerate(M):
            for (chain, source), c in row.items():
                norms[k, source.column] += abs(c) * chain_norm(chain).value
        norms = norms if norms.any() else np.eye(count)
        scale = 1 / np.sqrt(np.where(np.diag(norms) > 0, np.diag(norms), norms.max()))
        steps = (0.9 * scale**2 / np.linalg.norm(scale[:, None] * norms * scale, 2)).tolist()
        convex = all(N is None or N.is_subdifferential for N in self.operators)
        accelerate = count == 1 and convex and is_symmetric(M)

        def excess(point: list[Array]) -> list[Array]:
            return [u - r for u, r in zip(image(M, point), rhs, strict=True)]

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
                (largest_magnitude(new[k]) + steps[k] * largest_magnitude(rhs[k])) / steps[k] ** 0.5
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
        return [*new, *((trial[k] - new[k]) / steps[k] for k in range(count))]
