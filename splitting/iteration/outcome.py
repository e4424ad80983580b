"""What goes into a traced step, and what comes out."""

from collections.abc import Callable
from typing import NamedTuple

from splitting.engines.machine import Point
from splitting.roles import Roles

# Traces what a stopping check reads, and returns the function that gives the relative residual.
Measure = Callable[[], Callable[[], float]]


class Outcome(NamedTuple):
    """One traced step: the point to report, the point to go on from, and how to judge it."""

    output: Point
    following: Point
    measure: Measure


class Start(NamedTuple):
    """The cells that hold the iterate, and whether the user gave each its first value."""

    point: Point
    given: list[bool]
    roles: Roles

    @property
    def given_cells(self) -> Point:
        return [cell for cell, is_given in zip(self.point, self.given, strict=True) if is_given]
