"""What a run returns."""

import html
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs

from operators.foundation.display import counted
from operators.inclusion.inference import UnknownShape
from spaces.arrays.backend import Array
from spaces.caching import cached_property
from splitting.certificates.certificate import Certificate
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sealed import SealedData
from splitting.roles import Roles
from splitting.solving.plotting import axes, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Check(NamedTuple):
    """One test of whether a run can stop.

    Attributes:
        iteration: The number of steps taken.
        residual: The relative residual that was measured.
        seconds: The time since the start of the run.
    """

    iteration: int
    residual: float
    seconds: float


@attrs.frozen(eq=False, repr=False)
class Result:
    """What `solve` returns. Callbacks and `iterate` get one after each step.

    Attributes:
        x: The answer, in the precision of the data; a tuple if there are several unknowns.
        y: The dual variables, which for a constraint are its multipliers; None if there are none.
        status: "converged", "max_iter", "time_limit", "stopped", "diverged", "infeasible" or
            "unbounded"; "running" if the run goes on.
        iterations: The number of steps taken.
        residual: How far the latest check found the iterate from a solution, as a relative
            number that `tol` bounds. It is infinite before the first check.
        history: The checks, each an `(iteration, residual, seconds)`; thinned out beyond 2000.
        method: The method that ran.
        engine: "array" or "fused".
        seconds: The time taken.
        advice: What to try if the run did not converge, and else "".
        records: For each name in `record=`, the function's values at the checks of `history`.

    Examples:
        >>> import splitting as sp
        >>> result = sp.solve(sp.SquaredL2([3.0, 2.0]) + sp.L1())
        >>> result.status, result.x.round(3), result.gap < 1e-6
        ('converged', array([2., 1.]), True)
    """

    x: Any
    y: Any
    status: str
    iterations: int
    residual: float
    history: tuple[Check, ...]
    method: FixedPointOperator
    engine: str
    seconds: float
    advice: str = ""
    _gap: Callable[[Any, Any], float | None] | float | None = None
    _data: SealedData | None = None  # None if `_gap` does not read the data.
    _blocks: Sequence[Array] = ()
    _roles: Roles | None = None
    records: Mapping[str, tuple[Any, ...]] = attrs.field(factory=dict)

    @property
    def z(self) -> Array:
        """All blocks: an array, or a tuple with vector arithmetic, as `T(z)` takes them."""
        return self.x if self._roles is None else self._roles.whole(self._blocks)

    def _others_for(self, roles: Roles) -> dict[int, Array]:
        """Return the blocks that are neither x nor y, if `roles` are those of this run."""
        return {k: self._blocks[k] for k in roles.others} if roles == self._roles else {}

    @property
    def converged(self) -> bool:
        """Whether the run met `tol` or `gap_tol`."""
        return self.status == "converged"

    @property
    def certificate(self) -> Certificate:
        """What is proved about the method that ran."""
        return self.method.certificate

    @cached_property
    def gap(self) -> float | None:
        """The duality gap: the objective at `x` exceeds its least value by at most this much.

        It holds for any run, converged or not, and is None where no finite bound is known.
        Without `gap_tol` it is computed when it is first read.

        Raises:
            ValueError: The problem's arrays were changed before it was first read.
        """
        if self._data is not None and (name := self._data.changed(thorough=True)) is not None:
            raise ValueError(
                f"The data have changed since the run: {name}. The gap would pair the old answer "
                "with the new problem. Read `gap` before changing them, or solve again."
            )
        value = self._gap(self.x, self.y) if callable(self._gap) else self._gap
        return value if value is not None and math.isfinite(value) else None

    def explain(self) -> str:
        """Describe the method that ran.

        Returns:
            Its updates as text and, for the default solver, why they were chosen.
        """
        try:
            self.method.spaces([None] * self.method.roles.count)
        except UnknownShape:
            if self.status != "diverged":
                return self.method.explain(self.x, self.y)
        return self.method.explain()

    def plot(self, ax: "Axes | None" = None, record: str | None = None, **style: Any) -> "Axes":
        """Draw the residual and the records against the iteration.

        With neither `ax` nor `record`, a new figure shows the residual, and under it a panel for
        each record that holds numbers.

        Args:
            ax: Matplotlib axes to draw one curve into, as for comparing runs.
            record: The name of the one record to draw, in place of the residual.
            **style: Passed to Matplotlib's `plot`, such as `label` or `color`.

        Returns:
            The axes of the first curve. Their `figure` holds all panels.

        Raises:
            ValueError: No record of numbers has that name.
            TypeError: `ax` is not one Matplotlib `Axes`.
            ImportError: Matplotlib is not installed.
        """
        numeric = [name for name, values in self.records.items() if all(map(_is_real, values))]
        if record in self.records and record not in numeric:
            raise ValueError(f"The record {record!r} must hold real numbers to be drawn.")
        if record is not None and record not in numeric:
            raise ValueError(
                f"No record of numbers is named {record!r}; the run has {numeric or 'none'}. Pass "
                "`record={name: function}` to `solve`."
            )
        below = numeric if ax is None and record is None else []
        drawn = panels(1 + len(below)) if below else [axes(ax)]
        for panel, name in zip(drawn, [record, *below], strict=True):
            self._draw(panel, name, style)
        drawn[-1].set(xlabel="iteration")
        return drawn[0]

    def _draw(self, ax: "Axes", record: str | None, style: Mapping[str, Any]) -> None:
        if record is None:
            shown = [(c.iteration, c.residual) for c in self.history if 0 < c.residual < math.inf]
            ax.set(ylabel="relative residual", yscale="log")
        else:
            values = map(float, self.records[record])
            shown = [(c.iteration, v) for c, v in zip(self.history, values, strict=True)]
            ax.set(ylabel=record)
            if missing := sum(not math.isfinite(value) for _, value in shown):
                note = f"not finite at {missing} of {len(shown)} checks"
                ax.set_title(note, loc="right", fontsize="small")
        marker = {"marker": "." if len(shown) < 50 else ""}
        ax.plot([k for k, _ in shown], [value for _, value in shown], **{**marker, **style})

    @property
    def _summary(self) -> str:
        steps = counted(self.iterations, "iteration")
        residual = "" if self.residual == math.inf else f", residual {self.residual:.3g}"
        return f"{self.status} after {steps}{residual} ({self.engine} engine, {self.seconds:.3g} s)"

    def __repr__(self) -> str:
        return f"Result: {self._summary}" + (f"\n{self.advice}" if self.advice else "")

    def _repr_html_(self) -> str:
        verdict, _, reasons = html.escape(repr(self.certificate)).partition("\n")
        return (
            f"<p><b>Result:</b> {html.escape(self._summary)}</p>"
            + (f"<p>{html.escape(self.advice)}</p>" if self.advice else "")
            + f"<details><summary>{verdict}</summary><pre>{reasons}</pre></details>"
        )


def _is_real(value: Any) -> bool:
    is_scalar = getattr(value, "shape", None) == () and value.dtype.kind in "biuf"
    return is_scalar or isinstance(value, numbers.Real)


class Interrupted(KeyboardInterrupt):
    """Raised by `solve` on Ctrl-C, once the current step has ended.

    Args:
        result: The last whole iterate, with the status "stopped". It is kept as `result`, and can
            be passed to `solve` as `x0`.
    """

    def __init__(self, result: Result) -> None:
        super().__init__(f"interrupted after {result.iterations} iterations; see `.result`")
        self.result = result


class ConvergenceWarning(UserWarning):
    """A run took the default number of steps without meeting its tolerance.

    Its result has the status "max_iter". An explicit `max_iter` never warns.
    """
