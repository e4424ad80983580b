"""Code that runs on whole arrays between kernels, and who wrote it."""

import enum
from collections.abc import Callable, Hashable
from typing import Any

import attrs

from spaces.arrays.backend import (
    Array,
    Shape,
    copy,
    is_complex,
    namespace,
    shape_of,
)
from spaces.arrays.inputs import as_array
from spaces.distributed.layout import Layout, NeedsWholeArray
from spaces.graph.nodes import Node, Untraceable
from spaces.graph.operations import Op


class Author(enum.IntEnum):
    """Who wrote a routine, which decides what a run has to guard against."""

    LIBRARY = 0
    LINEAR_OPERATOR = 1  # May raise in the middle of a step.
    USER = 2  # May also keep or overwrite its arguments, or return NaN.


@attrs.frozen
class Routine:
    """Code that runs on whole arrays between kernels. Routines with equal keys are the same."""

    function: Callable[..., Array] = attrs.field(eq=False)
    key: Hashable
    label: str = attrs.field(eq=False)
    reason: str = attrs.field(eq=False)
    author: Author = attrs.field(default=Author.LIBRARY, eq=False)
    layout: Layout | None = attrs.field(default=None, eq=False)  # Of the result, under MPI.

    def __call__(
        self, *args: Any, shape: Shape | None = None, complex_valued: bool | None = None
    ) -> Array:
        """Call it now, or record the call. The result is like `args[0]` unless stated."""
        shape = shape_of(args[0]) if shape is None else shape
        graph = next((arg.graph for arg in args if isinstance(arg, Node)), None)
        if graph is None:
            return self.run(args, shape)
        if complex_valued is None:
            complex_valued = is_complex(args[0])
        dtype = graph.complex if complex_valued else graph.real
        return graph.node(Op.CALL, map(graph.lift, args), shape, dtype, self)

    def run(self, args: Any, shape: Shape) -> Array:
        """Call it on real arrays, and check what a user's code returns."""
        try:
            if self.author is not Author.USER:
                return self.function(*args)
            result = self.function(*(arg if isinstance(arg, float) else copy(arg) for arg in args))
        except NeedsWholeArray as refusal:
            refusal.blame(self.label)
            raise
        if result is None:
            raise TypeError(f"{self.label} returned None. It must return the new array.")
        result = as_array(result, f"the result of {self.label}")
        if shape_of(result) != shape:
            raise ValueError(
                f"{self.label} returned shape {shape_of(result)}, but shape {shape} is needed. "
                "Reshape its result."
            )
        return result


def traced_or_called(
    formula: Callable[..., Array], routine: Routine, *args: Any, **result: Any
) -> Array:
    """Return `formula(xp, *args)`; if it cannot be traced, record a call to `routine` instead."""
    xp = namespace(args[0])
    if not isinstance(args[0], Node):
        try:
            return formula(xp, *args)
        except NeedsWholeArray as refusal:
            refusal.blame(routine.label)
            raise
    try:
        value = formula(xp, *args)
    except Exception as error:  # A real mistake shows again when the call runs.
        reason = str(error) if isinstance(error, Untraceable) else "it cannot be traced"
        return attrs.evolve(routine, reason=reason)(*args, **result)
    return args[0].graph.lift(value)
