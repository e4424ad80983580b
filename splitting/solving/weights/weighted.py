"""The result for one weight, with the values of the two parts of its objective."""

import math
from typing import TypeAlias

import attrs

from operators.foundation.formulas import Unavailable
from operators.functions.base import Function
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.sums import summands
from operators.manifolds.objective import GeodesicObjective
from spaces.arrays.backend import Array
from splitting.iteration.base import FixedPointOperator
from splitting.solving.result import Result

Objective: TypeAlias = Function | GeodesicObjective

# A prox with this step only moves its argument to where the function is finite.
_NO_STEP = 1e-30


@attrs.frozen(eq=False, repr=False, kw_only=True)
class WeightedResult(Result):
    """The `Result` for one weight of a `path`.

    Attributes:
        weight: The weight.
        misfit: The value of `fit` at `x`, without its constraints.
        penalty: The value of `regulariser` at `x`, without the weight and its constraints. Both
            are NaN after divergence, and for a function that has no formula for its value.
    """

    weight: float
    misfit: float
    penalty: float

    @staticmethod
    def of(
        result: Result,
        method: FixedPointOperator,
        weight: float,
        fit: Objective,
        regulariser: Objective,
    ) -> "WeightedResult":
        """Return `result` with `method`, which shares nothing with other runs, and the values."""
        own = attrs.asdict(result, recurse=False)
        fields = {name.removeprefix("_"): value for name, value in own.items()}
        fields["method"] = method
        misfit, penalty = (
            math.nan if result.status == "diverged" else _value(part, result.x)
            for part in (fit, regulariser)
        )
        return WeightedResult(**fields, weight=weight, misfit=misfit, penalty=penalty)

    @property
    def _summary(self) -> str:
        return f"weight {self.weight:.6g}, {super()._summary}"


def _value(objective: Objective, x: Array) -> float:
    if isinstance(objective, GeodesicObjective):
        return objective(x)
    try:
        return sum((_near(term, x) for term in summands(objective) if not term.is_indicator), 0.0)
    except Unavailable:
        return math.nan


def _near(term: Function, x: Array) -> float:
    """Return the value at x or, if x just misses the domain, at its edge.

    In a dark region Lx may be negative within the tolerance, for example, and `KL` infinite.
    """
    if (value := term(x)) < math.inf:
        return value
    f, image = (term.outer, term.inner(x)) if isinstance(term, Composed) else (term, x)
    return f(f.prox(image, _NO_STEP)) if f.has_prox else value
