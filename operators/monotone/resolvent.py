"""`Resolvent`: the map that an operator and a metric make together."""

import abc
from typing import Any

from spaces.trust import built_in


@built_in
class Resolvent(abc.ABC):
    """The map v ↦ (P + A)⁻¹Pv. `A.resolvent(P)` makes one."""

    @abc.abstractmethod
    def __call__(self, v: Any) -> Any:
        """Return the z with 0 ∈ A(z) + P(z − v)."""
