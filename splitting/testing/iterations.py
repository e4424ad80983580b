"""The laws of an `Iteration`, and of any other fixed-point operator."""

import math
from collections.abc import Sequence

from operators import Resolvent
from spaces.arrays.backend import Array, copy
from spaces.arrays.inputs import as_count
from spaces.graph.routine import handed_out
from spaces.handover import taken
from spaces.trust import attributes, is_built_in
from splitting.iteration.base import FixedPointOperator, as_operator
from splitting.iteration.interface import Recall
from splitting.iteration.own.iteration import Iteration
from splitting.iteration.own.rule import Rule
from splitting.iteration.state import State
from splitting.testing.trial import Trial, norm


def check_iteration(
    T: FixedPointOperator | Resolvent,
    x0: Array = None,
    y0: Array = None,
    *,
    steps: int = 6,
    engine: str | None = "array",
    rtol: float | None = None,
) -> None:
    """Check that the first steps of a method are sound. Convergence is not tested.

    They must be finite and repeatable, which means that all state is in `memory`, and a run must
    agree with a plain loop over `advance`.

    Args:
        T: The method.
        x0: The start for x.
        y0: The start for y.
        steps: How many steps are taken.
        engine: With "fused", that engine must also agree with the array engine.
        rtol: The relative tolerance, by default two thirds of the digits.

    Raises:
        ConformanceError: A law fails.
        TypeError: `T` is no method.

    Examples:
        >>> import splitting as sp
        >>> sp.testing.check_iteration(sp.from_map(lambda z: z / 2), [1.0, 2.0])
    """
    T, steps = as_operator(T), as_count(steps, "steps", at_least=1)
    first = State(T, x0, y0, "array")
    trial = Trial.of(_Named(type(T).__name__), first.machine.spaces[0], rtol, 0)
    start, iterates = _point(first), _run(trial, first, 1)
    before = attributes(T)  # After one step, so that a cache may have been filled.
    iterates += _run(trial, first, steps - 1)
    changed = [name for name, now in attributes(T).items() if now is not before.get(name, now)]
    trial.require(not changed, f"a step changes its attribute {changed}; keep that in `memory`")
    law = "two runs from one start disagree; keep all that changes in `memory`"
    _compare(trial, iterates, _run(trial, State(T, x0, y0, "array"), steps), law)
    if engine not in (None, "array"):
        law = f"the {engine} engine and the array engine disagree"
        _compare(trial, iterates, _run(trial, State(T, x0, y0, str(engine)), steps), law)
    is_direct = all(inside.recall is Recall.NOTHING for inside in T.operands())
    if isinstance(T, Iteration) and not is_built_in(T) and is_direct:
        looped = _loop(Rule(T, first.roles), first, start, steps)
        _compare(trial, iterates, looped, "a run and a plain loop over `advance` disagree")


class _Named(str):
    __repr__ = str.__str__


def _point(state: State) -> list[Array]:
    return [copy(state.machine.buffer(cell)) for cell in state.point]


def _run(trial: Trial, state: State, steps: int) -> list[list[Array]]:
    iterates = []
    for _ in range(steps):
        is_finite = state.advance() and all(map(math.isfinite, state.magnitudes()))
        trial.require(is_finite, "a step gives NaN or infinite entries")
        iterates.append(_point(state))
    return iterates


def _loop(rule: Rule, like: State, start: list[Array], steps: int) -> list[list[Array]]:
    z, iterates = [handed_out(block) for block in start], []
    memory = rule.remember(z)
    for _ in range(steps):
        z, memory = rule.advance(z, memory)
        pairs = zip(z, like.machine.spaces, strict=True)
        iterates.append([copy(taken(block, "z⁺", space)) for block, space in pairs])
    return iterates


def _compare(trial: Trial, a: Sequence[list[Array]], b: Sequence[list[Array]], law: str) -> None:
    scale = max(norm(block) for point in a for block in point)
    for ours, theirs in zip(a, b, strict=True):
        for x, y in zip(ours, theirs, strict=True):
            trial.same(x, y, scale, law)
