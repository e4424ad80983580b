"""What a public call takes from its caller, and gives back in the caller's own kind of vector."""

from spaces.array import ArraySpace, carried
from spaces.arrays.backend import Array, Backend, copy, dtype_of, floating, is_complex
from spaces.arrays.inputs import as_array
from spaces.arrays.opaque import Opaque
from spaces.distributed.exchange import exported
from spaces.distributed.scattered import Scattered, is_distributed
from spaces.distributed.team import Ranks
from spaces.graph.nodes import Node
from spaces.graph.symbol import Symbol
from spaces.space import Space


def taken(value: object, name: str, space: Space | None = None) -> Array:
    """Return an argument as a clean array. A vector of a user's own `space` becomes `Opaque`."""
    inside = None if space is None else carried(space)
    is_opaque = isinstance(inside, ArraySpace) and inside.opaque is not None
    if inside is not None and is_opaque and not isinstance(value, (Symbol, Node)):
        return inside.element(value, name)
    return as_array(value, name)


def as_new(result: Array, like: Array, shape: tuple[int, ...]) -> Array:
    """Return `result` as a new array of `shape`, on the device and in the precision of `like`."""
    dtype = floating(dtype_of(like), is_complex(result))
    if isinstance(like, Node):
        return like.graph.expand(result, shape, dtype)
    backend = Backend.of(like)
    return copy(backend.xp.broadcast_to(backend.put(result, dtype), shape))


def returned(result: Array, argument: object) -> Array:
    """Return the result of a user's call in the form that goes with its `argument`."""
    if isinstance(result, Node):
        return Symbol(result) if isinstance(argument, Symbol) else result
    if isinstance(result, Opaque):
        return result if isinstance(argument, Opaque) else result.shown()
    if isinstance(result, Scattered) and not isinstance(argument, Scattered):
        return exported(result, result.layout.team)
    if is_distributed(argument):
        return exported(result, Ranks.of(argument.base_comm))
    return result
