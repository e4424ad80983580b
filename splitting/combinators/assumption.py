"""A certificate on the user's word."""

from collections.abc import Mapping

import attrs
import numpy as np

from operators.foundation.bounds import Origin
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, Condition, known
from splitting.combinators.wrapper import Annotation
from splitting.iteration.base import FixedPointOperator, assumption
from splitting.iteration.interface import Signature


@assumption.define
def assume(
    T: FixedPointOperator, theorem: str, conditions: Mapping[str, bool]
) -> FixedPointOperator:
    """Return `T` with a declared certificate."""
    if not isinstance(theorem, str) or not theorem:
        raise TypeError(f"`theorem` must name a theorem in words, but it is {theorem!r}.")
    if not isinstance(conditions, Mapping):
        raise TypeError(
            '`conditions` must map each hypothesis to whether it holds, as in {"τL < 2": tau * L < 2}.'
        )
    for text, holds in conditions.items():
        if not isinstance(text, str) or not isinstance(holds, (bool, np.bool_)):
            raise TypeError(
                f"`conditions` maps {text!r} to {holds!r}, but it must map a text to True or False."
            )
    return Assumed(T, theorem, tuple(Condition(t, bool(holds)) for t, holds in conditions.items()))


@built_in
@attrs.frozen(eq=False, repr=False)
class Assumed(Annotation):
    """What the library has proved about the operator's averagedness stays with it."""

    theorem: str
    conditions: tuple[Condition, ...]

    def certify(self) -> Certificate:
        applies = known("the theorem applies to this iteration", Origin.DECLARED)
        advice = "Choose parameters that meet the conditions which you declared."
        certificate = Certificate.of(self.theorem, [*self.conditions, applies], advice=advice)
        return attrs.evolve(certificate, averaged=self.inner.certificate.averaged)

    def signature(self) -> Signature | None:
        return None

    def rule(self) -> str:
        return f"assuming {self.theorem}"
