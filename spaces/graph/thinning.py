"""A small graph of the same form as a large one, on which experiments cost little."""

from collections.abc import Sequence

from spaces.arrays.backend import is_complex
from spaces.graph.forms import Reduction
from spaces.graph.nodes import SHORT_AXIS, Node
from spaces.graph.operations import Op

_LENGTH = 2 * SHORT_AXIS  # Short axes, which are picked from and stacked, stay whole.


def thinned(nodes: Sequence[Node]) -> dict[Node, Node]:
    """Return for each node, which comes after its arguments, the like on a coarser grid.

    Code that is called on whole arrays may need their shapes. With such a call, nothing changes.
    """
    if any(node.op is Op.CALL and not isinstance(node.info.form, Reduction) for node in nodes):
        return {node: node for node in nodes}
    image: dict[Node, Node] = {}
    for node in nodes:
        graph, shape = node.graph, tuple(min(length, _LENGTH) for length in node.shape)
        if node.args:
            args = [image[arg] for arg in node.args]
            image[node] = graph.node(node.op, args, shape, node.dtype, node.info)
        elif shape == node.shape:
            image[node] = node
        elif node.op is Op.STATE:
            image[node] = graph.state(shape, is_complex(node))
        else:
            strides = (old // new for old, new in zip(node.shape, shape, strict=True))
            sample = (slice(0, s * n, s) for s, n in zip(strides, shape, strict=True))
            image[node] = graph.lift(node.info[tuple(sample)])
    return image
