"""Classes of later layers that take over when they meet a linear map."""

from typing import Self


class AddsMaps:
    """`L + A` is left to it: a monotone operator."""


class ComposesItself:
    """`L @ N` and `f @ N` are left to it: a nonlinear map."""


class Formal:
    """`L(x)` is left to it: an unknown that only records what is done to it."""

    def mapped(self, L: object) -> Self:
        raise NotImplementedError
