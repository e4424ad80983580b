"""Works out a graph once on real arrays, outside any run."""

from collections.abc import Mapping, Sequence

import numpy as np

from spaces.arrays.backend import Array, is_complex
from spaces.graph.nodes import Node, ancestors
from spaces.graph.operations import Op
from spaces.graph.primitives import apply_stencil, inner


def evaluate(roots: Sequence[Node], states: Mapping[Node, Array]) -> list[Array]:
    """Return the arrays for `roots`, given those for the states. They may be views."""
    nodes = ancestors(roots)
    last_reader = {arg: node for node in nodes for arg in node.args}
    values: dict[Node, Array] = {}
    # As in a run, a branch that `where` does not take may divide by zero.
    with np.errstate(all="ignore"), roots[0].graph.backend.selected():
        for node in nodes:
            args = [values[arg] for arg in node.args]
            value = states[node] if node in states else _computed(node, args)
            values[node] = node.graph.backend.put(value, node.dtype)
            for arg in set(node.args).difference(roots):
                if last_reader[arg] is node:
                    del values[arg]
    return [values[root] for root in roots]


def _computed(node: Node, args: list[Array]) -> Array:
    backend = node.graph.backend
    xp = backend.xp
    match node.op:
        case Op.NUMBER | Op.CONSTANT:
            return node.info
        case Op.PICK:
            axis, position = node.info
            return args[0][(*[slice(None)] * axis, position, ...)]
        case Op.STACK:
            return xp.stack(args, axis=node.info)
        case Op.STENCIL:
            return apply_stencil(node.info, args[0])
        case Op.INNER if len(args) == 2:
            return inner(*args)
        case Op.INNER:
            return xp.sum(args[0], dtype=backend.native(node.dtype))
        case Op.CALL:
            return node.info.run(args, node.shape)
        case Op.COPY:
            return xp.broadcast_to(args[0], node.shape)
        case Op.IMAG if not is_complex(args[0]):
            return xp.zeros_like(args[0])
    return getattr(xp, node.op)(*args)
