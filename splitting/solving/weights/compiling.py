"""When a path compiles: solves that are each too short to repay it may do so together."""

import attrs

from splitting.iteration.sealed import SealedData
from splitting.solving.start import StartingPoint
from splitting.solving.weights.weighted import WeightedResult


@attrs.define
class EngineChoice:
    """The `engine` for the next of `count` solves. One that the user named stays."""

    engine: str
    count: int
    _steps: list[int] = attrs.Factory(list)
    _patience: float | None = None  # The steps after which a single run would compile.

    def note(self, result: WeightedResult) -> None:
        """Go over to kernels if all solves together are likely to be as long as such a run."""
        if self.engine != "auto" or result.weight == 0 or result.status == "diverged":
            return
        if self._patience is None:
            T = result.method
            machine = StartingPoint.of(T, result, None).state(T, "auto", SealedData()).machine
            (self._patience,) = machine.team.largest([machine.fuses_after])
        self._steps.append(result.iterations)
        if self.count * sum(self._steps) / len(self._steps) >= self._patience:
            self.engine = "fused"
