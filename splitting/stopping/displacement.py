"""The stopping test for an operator with no A + B to test: how far it still moves a point."""

import math
from collections.abc import Callable, Sequence

from splitting.engines.machine import Machine, Point
from splitting.stopping.optimality import Norms, relative, unaided_floor


class Displacement:
    """Measures ‖a − b‖/‖b‖ over all blocks.

    If `a` and `b` are successive iterates, short steps alone would make that small. So it is
    then compared, too, with the largest move so far, its own or that of one of its parts.
    """

    def __init__(self, machine: Machine, *, of_steps: bool) -> None:
        self.machine, self.of_steps = machine, of_steps
        self._peaks = machine.record(size=0.0, move=0.0)
        machine.lacks_scale.append(lambda: True)

    def measure(
        self, a: Point, b: Point, parts: Sequence[tuple[Point, Point]] = ()
    ) -> Callable[[], float]:
        norms, blocks, moves = Norms(self.machine), range(len(a)), [(a, b), *parts]
        for k in blocks:
            norms.ask(("size", k), k, b[k])
            for number, (before, after) in enumerate(moves):
                norms.ask((number, k), k, before[k] - after[k])

        def read() -> float:
            names = "size", *range(len(moves))
            size, apart, *others = (math.hypot(*(norms[name, k] for k in blocks)) for name in names)
            peaks, rounding = self._peaks, self.machine.graph.rounding
            peaks.update(size=max(peaks["size"], size), move=max(peaks["move"], apart, *others))
            plain = relative(apart, max(size, unaided_floor(peaks["size"], rounding)))
            beyond_rounding = max(apart - 4 * rounding * size, 0.0)
            return max(plain, relative(beyond_rounding, peaks["move"])) if self.of_steps else plain

        return read
