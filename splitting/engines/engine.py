"""What an engine is, and which one a run gets."""

from collections.abc import Iterable, Sequence
from typing import Literal, Protocol, TypeAlias

from spaces import ArraySpace
from spaces.graph.nodes import Node
from splitting.engines import array
from splitting.engines.fused import limits, schedule
from splitting.engines.storage import Instruction

EngineName: TypeAlias = Literal["auto", "fused", "array"]

# Below this many entries in the largest block, a whole run tends to cost less than a compile.
_SMALLEST_FUSED = 150_000
_MOST_FUSED_BLOCKS = 32


class Engine(Protocol):
    """Turns a graph into instructions. Buffers, numbers and the end of a step are not its job."""

    name: EngineName
    fuses: bool  # Whether intermediate results need no arrays of their own.

    def schedule(self, nodes: Sequence[Node], roots: Iterable[Node]) -> Sequence[Instruction]:
        """Return the instructions that compute `roots`, whose ancestors are `nodes`."""

    def declines(self, nodes: Sequence[Node], *, may_choose: bool) -> bool:
        """Say whether a step with this graph is better left to the array engine."""


class _Array:
    name: EngineName = "array"
    fuses = False

    def schedule(self, nodes: Sequence[Node], roots: Iterable[Node]) -> Sequence[Instruction]:
        return array.schedule(nodes, roots)

    def declines(self, nodes: Sequence[Node], *, may_choose: bool) -> bool:
        return False


class _Fused:
    name: EngineName = "fused"
    fuses = True

    def schedule(self, nodes: Sequence[Node], roots: Iterable[Node]) -> Sequence[Instruction]:
        return schedule.schedule(nodes, roots)

    def declines(self, nodes: Sequence[Node], *, may_choose: bool) -> bool:
        return limits.is_too_long(nodes) or (may_choose and limits.is_faster_unfused(nodes))


ARRAY: Engine = _Array()
FUSED: Engine = _Fused()


def choose_engine(name: str, spaces: Sequence[ArraySpace]) -> Engine:
    """Return the engine for these blocks. It never looks at the cache, so that runs repeat."""
    backend = spaces[0].backend
    if name == "array" or (name in ("auto", "fused") and any(s.opaque is not None for s in spaces)):
        return ARRAY
    if name == "auto":
        large = max(space.size for space in spaces) >= _SMALLEST_FUSED
        gains = backend.is_host and large and len(spaces) <= _MOST_FUSED_BLOCKS
        return FUSED if gains and limits.can_compile() else ARRAY
    if name != "fused":
        raise ValueError(f"`engine` is {name!r}. Choose one of 'auto', 'fused', 'array'.")
    if not backend.is_host:
        raise ValueError(
            f'The fused engine runs on NumPy arrays, but these are in {backend}. Pass engine="array".'
        )
    if not limits.can_compile():
        raise ValueError(
            "The fused engine needs Numba's compiler, which NUMBA_DISABLE_JIT turns off. Unset "
            'that, or pass engine="array".'
        )
    return FUSED
