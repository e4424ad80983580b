"""`solve` and `iterate`."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterator
from typing import TypeAlias

from operators.functions.base import Function
from operators.manifolds.objective import GeodesicObjective
from operators.maps.axis import is_unfitted
from operators.maps.wrap import maps_in
from operators.monotone.resolvent import Resolvent
from spaces.arrays.backend import Array, Shaped, shape_of
from spaces.arrays.inputs import BlocksLike, as_array, as_count, as_number, is_number
from splitting.certificates.certificate import UncertifiedWarning
from splitting.iteration.base import FixedPointOperator, as_operator
from splitting.iteration.sealed import SealedData, as_it_stands
from splitting.methods.default import default_method
from splitting.problems.problem import Problem
from splitting.problems.saddle import SaddleProblem
from splitting.proofs.proved import Proved
from splitting.solving.agreement import require_agreement, team_of
from splitting.solving.checkpoints.checkpoint import Checkpoint
from splitting.solving.checkpoints.shared_archive import archive_at
from splitting.solving.records import Recorded, Recorder
from splitting.solving.result import ConvergenceWarning, Interrupted, Result
from splitting.solving.run import Limits, Run
from splitting.solving.start import StartingPoint
from splitting.solving.watch import Progress, deferred_interrupt


class _Default(float):
    """A number that the caller did not pass."""


DEFAULT_TOL, DEFAULT_MAX_ITER = _Default(1e-4), 20_000

Solvable: TypeAlias = (
    Function | GeodesicObjective | Problem | SaddleProblem | FixedPointOperator | Resolvent
)


def solve(
    what: Solvable,
    x0: BlocksLike | Result | None = None,
    y0: BlocksLike | None = None,
    *,
    tol: float = DEFAULT_TOL,
    gap_tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool | None = None,
    average: bool = False,
    engine: str = "auto",
    check_every: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    record: Recorded | None = None,
) -> Result:
    """Minimise an objective, or run a method until it converges.

    Args:
        what: An objective such as `f + g @ L`, a `Problem` or a `SaddleProblem`, for which a method
            is chosen; or a method, such as `chambolle_pock(objective)`.
        x0: Where the unknown starts, by default at zero. An earlier `Result` also gives the dual
            variables and any other blocks that fit.
        y0: Where the dual variables start, by default at zero.
        tol: Stop once the value and each constraint are right to about 100·`tol` of their terms.
            With `gap_tol` the default is 0, which never stops a run.
        gap_tol: Stop once `Result.gap`, a proved bound on the error in value, is at most this
            share of the value. If `tol` is given too, the first to be met stops the run.
        max_iter: The most steps to take; `tol=0, max_iter=n` takes exactly n. The default is
            20 000, or that many passes over the blocks for a stochastic method.
        time_limit: The most seconds for this call.
        callback: Called with a `Result` after each step. Returning True stops the run.
        progress: Whether to show a bar. By default it appears after 2 s in a terminal or notebook.
        average: Whether to report the mean of all iterates in place of the last.
        engine: "fused" compiles the step, "array" runs it with the array library, and "auto"
            compiles when that pays.
        check_every: The steps between two tests of the tolerances; by default 50, and 100 after
            step 1000. A run with no tolerance and no `record` is checked only at its end.
        checkpoint: A file to which the run is saved. The same call again continues it bit for bit,
            with `max_iter` counted from the very start.
        checkpoint_interval: The seconds between two saves. The run is also saved when it ends.
        record: Names, each with a function of x. They are evaluated at each check, and
            `Result.records` keeps their values.

    Returns:
        The answer `x`, with the `status` of the run. A run that does not converge returns too.

    Raises:
        TypeError: An argument is of the wrong kind, or no method can use one of the terms.
        ValueError: Shapes disagree, a number is out of range, `gap_tol` is given for a problem that
            has no gap, `checkpoint` belongs to another problem, or the data changed during the run.
        Interrupted: On Ctrl-C. It holds the last whole iterate.

    Warns:
        ConvergenceWarning: The default `max_iter` came before the tolerance.
        UncertifiedWarning: No theorem covers the method with these parameters.

    Examples:
        >>> import splitting as sp
        >>> objective = sp.SquaredL2([3.0, -0.5]) + sp.L1()
        >>> sp.solve(objective).x.round(3) + 0
        array([2., 0.])
        >>> result = sp.solve(objective, gap_tol=1e-9)
        >>> result.gap <= 1e-9 * objective(result.x)
        True
    """
    team = team_of(what, x0, y0)
    with team.guard():
        if callback is not None and not callable(callback):
            raise TypeError(f"`callback` must be callable, not {type(callback).__name__}.")
        recorder = Recorder(record)
        require_agreement(
            team, (what, x0, y0), tol=tol, gap_tol=gap_tol, max_iter=max_iter,
            time_limit=time_limit, average=average, engine=engine, check_every=check_every,
            checkpoint=checkpoint, record=list(recorder.functions),
        )  # fmt: skip
        what, data = as_it_stands(as_given(what, x0))
        T = _method(what, average)
        limits = _limits(T, tol, max_iter, time_limit, check_every, gap_tol)
        if recorder.functions and not limits.can_converge and limits.check_every is None:
            limits = limits.with_checks()
        interval = _seconds(checkpoint_interval, "checkpoint_interval")
        with archive_at(checkpoint, team) as archive:
            saver = None if archive is None else Checkpoint(archive, interval, what)
            run = _start(T, StartingPoint.of(T, x0, y0), data, limits, engine, saver)
            run.recorder = recorder
            length = None if limits.can_converge else limits.max_iter
            bar = Progress(progress if team.rank == 0 else False, length)
            interrupted = _drive(run, saver, callback, bar)
        # The user's code is the one likely place for a change, and worth another pass over the data.
        (watched,) = team.any(callback is not None or bool(recorder.functions))
        run.state.data.require_unchanged(thorough=watched, probe=not interrupted)
        result = run.result(take=True)
    run.state.machine.release()
    if interrupted:
        raise Interrupted(result)
    if result.status == "max_iter" and max_iter is None and limits.can_converge:
        warnings.warn(
            f"No convergence in {result.iterations} iterations. {result.advice}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _drive(
    run: Run, saver: Checkpoint | None, callback: Callable[[Result], object] | None, bar: Progress
) -> bool:
    """Advance `run` to its end, and say whether that was Ctrl-C."""
    state, team = run.state, run.team
    (watched,) = team.any(callback is not None)
    aligned = team.size == 1  # An exception can leave MPI ranks at different steps.
    with deferred_interrupt() as keyboard, contextlib.closing(bar):
        try:
            while run.status == "running":
                stop, save = team.any(keyboard.pressed, saver is not None and saver.is_due(run))
                run.advance(report=save or watched, stop=stop)
                if saver is not None and save:
                    saver.save(run)
                if watched and run.status != "diverged":
                    snapshot = run.result(take=False)
                    answer = None if callback is None else callback(snapshot)
                    (stop,) = team.any(keyboard.pressed or _is_true(answer))
                    if stop and run.status == "running":
                        run.status = "stopped"
                bar.show(
                    state.iterations, state.residual, run.seconds, last=run.status != "running"
                )
            aligned = True
        except KeyboardInterrupt:
            if not (state.whole and aligned):
                raise
            run.status, keyboard.pressed = "stopped", True
        finally:
            if saver is not None and state.whole and aligned:
                saver.save(run)
        if run.status == "stopped" and not team.any(keyboard.pressed)[0]:
            run.measure_last()
    return team.any(keyboard.pressed)[0]


def iterate(
    what: Solvable,
    x0: BlocksLike | Result | None = None,
    y0: BlocksLike | None = None,
    *,
    tol: float = DEFAULT_TOL,
    gap_tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    average: bool = False,
    engine: str = "auto",
    check_every: int | None = None,
) -> Iterator[Result]:
    """Run `solve` one step at a time, for a loop of your own.

    Args:
        what: An objective, a problem or a method, as in `solve`.
        x0: Where the unknown starts, or an earlier `Result`.
        y0: Where the dual variables start.
        tol: The tolerance of the residual, as in `solve`.
        gap_tol: The tolerance of the duality gap, as in `solve`.
        max_iter: The most steps to take.
        time_limit: The most seconds, those of your loop included.
        average: Whether to report the mean of all iterates in place of the last.
        engine: "fused", "array" or "auto".
        check_every: The steps between two checks. With 1, each `residual` is current.

    Returns:
        An iterator with a `Result` for each step. Each owns its arrays, and all but the last have
        the status "running".

    Raises:
        TypeError: As in `solve`, at this call.
        ValueError: As in `solve`.

    Examples:
        >>> import splitting as sp
        >>> T = sp.forward_backward(sp.SquaredL2([8.0]), tau=0.5)
        >>> [float(step.x[0]) for step in sp.iterate(T, tol=0, max_iter=3)]
        [4.0, 6.0, 7.0]
    """
    team = team_of(what, x0, y0)
    with team.guard():
        require_agreement(
            team, (what, x0, y0), tol=tol, gap_tol=gap_tol, max_iter=max_iter,
            time_limit=time_limit, average=average, engine=engine, check_every=check_every,
        )  # fmt: skip
        what, data = as_it_stands(as_given(what, x0))
        T = _method(what, average)
        limits = _limits(T, tol, max_iter, time_limit, check_every, gap_tol)
        run = _start(T, StartingPoint.of(T, x0, y0), data, limits, engine)

    def snapshots() -> Iterator[Result]:
        while run.status == "running":
            with team.guard():
                run.advance(report=True)
                run.state.data.require_unchanged(thorough=run.status != "running")
                snapshot = run.result(take=False)
            yield snapshot

    return snapshots()


def _is_true(answer: object) -> bool:
    """Only True stops a run, so that a callback may end in a call such as `file.write(...)`."""
    return answer is True or (
        isinstance(answer, Shaped) and answer.shape == () and str(answer) == "True"
    )


def _seconds(value: object, name: str) -> float:
    never = value is None or (is_number(value) and value == math.inf)
    return math.inf if never else as_number(value, name, at_least=0)


def as_given(what: Solvable, x0: Array) -> Solvable:
    """Return a resolvent as an iteration, and an objective with what only x0 says of its shape."""
    if isinstance(what, Resolvent):
        return as_operator(what)
    if isinstance(what, Function) and x0 is not None and any(map(is_unfitted, maps_in([what]))):
        return what.expanded(shape_of(as_array(x0.x if isinstance(x0, Result) else x0, "x0")))
    return what


def _method(what: Solvable, average: object) -> FixedPointOperator:
    if average not in (True, False):
        raise TypeError(f"`average` must be True or False, not {average!r}.")
    T = (
        as_operator(what)
        if isinstance(what, (FixedPointOperator, Resolvent))
        else default_method(what)
    )
    return T.averaged() if average else T


def _limits(
    T: FixedPointOperator,
    tol: object,
    max_iter: object,
    time_limit: object,
    check_every: object,
    gap_tol: object = None,
) -> Limits:
    if gap_tol is not None and isinstance(tol, _Default):
        tol = 0.0
    return Limits(
        as_number(tol, "tol", at_least=0),
        DEFAULT_MAX_ITER * T.stride if max_iter is None else as_count(max_iter, "max_iter"),
        _seconds(time_limit, "time_limit"),
        None if check_every is None else as_count(check_every, "check_every", at_least=1),
        T.stride,
        None if gap_tol is None else as_number(gap_tol, "gap_tol", above=0),
    )


def _start(
    T: FixedPointOperator,
    start: StartingPoint,
    data: SealedData,
    limits: Limits,
    engine: str,
    saver: Checkpoint | None = None,
) -> Run:
    """Set up the run, so that bad input fails before the first step."""
    if saver is None:
        run = Run(start.state(T, engine, data), limits)
    else:
        run = saver.start(T, start, data, engine, limits)
    if not T.covered:
        hint = (
            "" if isinstance(T, Proved) else "\n`T.proved()` searches for a proof of convergence."
        )
        text = f"Running without a guarantee.\n{T.certificate}{hint}"
        warnings.warn(text, UncertifiedWarning, stacklevel=3)
    return run
