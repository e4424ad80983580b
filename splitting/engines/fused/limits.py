"""What the fused engine leaves to the array engine, and why."""

from collections.abc import Sequence

from spaces.arrays.opaque import opaque_space
from spaces.graph.nodes import Node, ancestors
from spaces.graph.operations import ELEMENTWISE, Op
from splitting.engines.array import is_computed
from splitting.engines.fused.layout import MOST_COMPONENTS, KernelLayout, domain

# A longer step, such as that of a sum of a few hundred terms, would compile for minutes.
_MOST_OPERATIONS = 800


def can_compile() -> bool:
    """Say whether Numba compiles. Debuggers and coverage tools often have that turned off."""
    import numba

    return not numba.config.DISABLE_JIT


def is_too_long(nodes: Sequence[Node]) -> bool:
    """Say whether a step with this graph is left to the array engine altogether."""
    return sum(map(is_computed, nodes)) > _MOST_OPERATIONS


def is_faster_unfused(nodes: Sequence[Node]) -> bool:
    """Say whether a step has no stencil to gain on, and functions that only NumPy vectorises."""
    operations = {node.op for node in nodes if node.shape}
    return Op.STENCIL not in operations and any(
        ELEMENTWISE[op].is_transcendental for op in operations & ELEMENTWISE.keys()
    )


def unfused_parts(nodes: Sequence[Node]) -> list[tuple[str, str]]:
    """Return what runs outside kernels in a step with this graph, each with its reason."""
    if is_too_long(nodes):
        return [("the whole step", f"it has more than {_MOST_OPERATIONS} array operations")]
    if any(opaque_space(node.shape) is not None for node in nodes):
        return [("the whole step", "some of its vectors are no arrays")]
    layout = KernelLayout(ancestors(nodes))
    parts = [(node.info.label, node.info.reason) for node in nodes if node.op is Op.CALL]
    parts += [
        (
            f"the arithmetic on arrays of shape {domain(node).shape}",
            f"their short axes hold more than {MOST_COMPONENTS} entries together",
        )
        for node in nodes
        if layout.is_too_wide(node)
    ]
    return list(dict.fromkeys(parts))
