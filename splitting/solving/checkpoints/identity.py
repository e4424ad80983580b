"""What tells one method from another in a checkpoint: its structure and its coefficients."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from spaces.trust import is_built_in
from splitting.iteration.interface import Method
from splitting.iteration.state import State
from splitting.iteration.sweep import Sweep
from splitting.solving.checkpoints.archive import to_json
from splitting.solving.checkpoints.fingerprint import (
    Sketch,
    metric_sketches,
    same_sketches,
    step_sketches,
)

# Raise it when what the stopping rules remember changes its meaning.
_MEMORY_VERSION = 1
_TELLING_STEPS = 3  # Enough for inertia to show.
# Steps that come from estimated norms differ by this share from one machine to the next.
_SLACK = {"float32": 1e-5, "float64": 1e-9}


class MethodIdentity(NamedTuple):
    """`layout` is a digest of the structure, and `steps` shows per-entry steps and maps in P."""

    layout: str
    coefficients: list[float]
    steps: list[Sketch]

    @staticmethod
    def of(state: State) -> "MethodIdentity":
        operators = list(_all_in(state.operator))
        signatures = [own for T in operators if (own := T.signature()) is not None]
        structure = [(signature.kind, signature.structure) for signature in signatures]
        sweeps = [T for T in operators if isinstance(T, Sweep)]
        steps = [sketch for sweep in sweeps for sketch in metric_sketches(sweep, state)]
        if not all(map(is_built_in, operators)):  # A user's step is known only by what it does.
            steps += step_sketches(state, _TELLING_STEPS)
        coefficients = [float(c) for signature in signatures for c in signature.coefficients]
        return MethodIdentity(_digest(structure, state), coefficients, steps)

    def matches(self, saved: "MethodIdentity", precision: str) -> bool:
        if self.layout != saved.layout or len(self.coefficients) != len(saved.coefficients):
            return False
        pairs = zip(self.coefficients, saved.coefficients, strict=True)
        is_close = all(math.isclose(a, b, rel_tol=_SLACK[precision]) for a, b in pairs)
        return is_close and same_sketches(saved.steps, self.steps, _SLACK[precision])


def _all_in(T: Method) -> Iterator[Method]:
    yield T
    for part in T.operands():
        yield from _all_in(part)


def _digest(method: object, state: State) -> str:
    cells = [(cell.shape, cell.dtype.name) for cell in state.machine.cells]
    facts = [method, cells, len(state.machine.records), _MEMORY_VERSION]
    return hashlib.sha256(to_json(facts).encode()).hexdigest()[:32]


def prints_alike(internal: Mapping[str, object], state: State) -> bool:
    """Say whether a file of release 0.1, which has only a digest of `explain`, confirms the steps.

    No state is kept or dropped on this evidence: it only spares a warning.
    """
    return internal.get("layout") == _digest(state.operator.updates(), state)
