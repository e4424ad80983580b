"""Operators that have no `matvec` of their own."""

from collections.abc import Hashable

import attrs

from operators.maps.foreign.matvec import Foreign
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class Adapted(Foreign):
    """A map whose `op` only adapts `op.source`, the user's operator, which identifies the map."""

    @property
    def source(self) -> object:
        return self.op.source

    @property
    def key(self) -> Hashable:
        return id(self.source)

    def __repr__(self) -> str:
        return "{}({}×{})".format(type(self.source).__name__, *self.op.shape)
