"""What a linear map can meet: other libraries' operators, and classes of later layers."""

from typing import Protocol, Self, runtime_checkable

from spaces.arrays.backend import Array


class AddsMaps:
    """`L + A` is left to it: a monotone operator."""


class ComposesItself:
    """`L @ N` and `f @ N` are left to it: a nonlinear map."""


class Formal:
    """`L(x)` is left to it: an unknown that only records what is done to it."""

    def mapped(self, L: object) -> Self:
        raise NotImplementedError


@runtime_checkable
class ForeignOperator(Protocol):
    """An operator of PyLops, pylops-mpi or SciPy."""

    def matvec(self, x: Array, /) -> Array: ...

    def rmatvec(self, y: Array, /) -> Array: ...
