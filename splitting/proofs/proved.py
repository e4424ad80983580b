"""`T.proved()`: the theorems first, and then the search."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any

import attrs

from operators.foundation.bounds import Origin
from operators.foundation.data import Datum
from operators.foundation.display import counted
from operators.foundation.effort import with_effort
from spaces import ArraySpace
from spaces.trust import built_in
from splitting.certificates.certificate import Certificate, known
from splitting.certificates.claims import CONVERGES, REACHES_FIXED_POINT, About, Claim
from splitting.combinators.averaging import Ergodic
from splitting.combinators.wrapper import Annotation
from splitting.engines.machine import Machine
from splitting.iteration.base import FixedPointOperator, proving
from splitting.iteration.interface import Signature, Step
from splitting.iteration.outcome import Start
from splitting.iteration.sweep import sweep_of
from splitting.proofs.proof import Proof
from splitting.proofs.reading.assembly import Reading
from splitting.proofs.reading.read import read
from splitting.proofs.scheme import Declined, Scheme
from splitting.proofs.search.search import Search
from splitting.proofs.text import rounded_up

THEOREM = "a Lyapunov function that was found by search"
# About as many entries as a norm can be iterated for.
_ENTRIES_PER_SECOND = 50_000


@proving.define
def prove(T: FixedPointOperator, rate: bool, seconds: float) -> FixedPointOperator:
    """Return `T` with the best certificate that is found."""
    if isinstance(T, Ergodic):
        return Ergodic(prove(T.inner, False, seconds))
    T = T.inner if isinstance(T, Proved) else T
    if T.covered and not rate:
        return T
    proved = Proved(T, rate, seconds)
    proved.certificate  # noqa: B018  (The search runs now, and not at some later question.)
    return proved


@built_in
@attrs.frozen(eq=False, repr=False)
class Proved(Annotation):
    """It searches again if the data have changed, since a proof rests on their constants."""

    rate: bool
    seconds: float
    # What `x0` and a user's code must still give when a run begins.
    _read_as: dict[str, Any] = attrs.field(factory=dict, init=False)

    @with_effort()
    def certify(self) -> Certificate:
        before, deadline = self.inner.certificate, time.monotonic() + self.seconds
        try:
            reading, roles = read(self.inner)
            data, note = self._searched(reading, before, deadline)
            is_worth_it = self.rate or data is None
            if is_worth_it and 0 < reading.wanted_budget <= _ENTRIES_PER_SECOND * self.seconds:
                sharper = read(self.inner, budget=reading.wanted_budget, tried=False)[0]
                if (second := self._searched(sharper, before, deadline))[0] is not None:
                    reading, (data, note) = sharper, second
            elif is_worth_it and reading.wanted_budget:
                note += (
                    " A longer `time_limit` would allow sharper norms between the steps per entry."
                )
        except (Declined, OverflowError) as error:
            reason = error if isinstance(error, Declined) else "its numbers are too large"
            return _advised(before, f"The search for a Lyapunov function is declined: {reason}.")
        if data is None:
            return _advised(before, note)
        self._read_as.update(blocks=roles.count, scheme=reading.recorder.trials and self._scheme())
        return _advised(self._with_proof(before, reading, Proof(data)), note)

    def _searched(
        self, reading: Reading, before: Certificate, deadline: float
    ) -> tuple[dict[str, Any] | None, str]:
        """Return a proof, and a note on what was not found."""
        search = Search(reading.scheme, deadline - time.monotonic())
        data = search.least_rate() if self.rate else None
        note = _failure("linear rate", search) if self.rate and data is None else ""
        if data is None and not before.covered:
            data = search.convergence()
            note = note if data else _failure("Lyapunov function", search)
        return data, note

    def _scheme(self) -> Scheme | None:
        with contextlib.suppress(Declined):
            return read(self.inner, budget=0, tried=False)[0].scheme
        return None

    def _with_proof(self, before: Certificate, reading: Reading, proof: Proof) -> Certificate:
        steps = counted(proof.history, "step")
        checked = known(f"V, over {steps}, decreases: checked in exact fractions", Origin.PROVED)
        conditions = *reading.conditions, checked
        if before.covered:
            certificate = attrs.evolve(
                before,
                theorem=f"{before.theorem}, and {THEOREM}",
                conditions=(*before.conditions, *conditions),
                constants=before.constants | reading.constants,
            )
        else:
            claims = [self._convergence(reading)]
            certificate = Certificate.of(
                THEOREM, dict.fromkeys(conditions), claims, reading.constants
            )
        certificate = attrs.evolve(certificate, averaged=before.averaged, proof=proof)
        if proof.rate == 1:
            return certificate
        where = f", if there is a fixed point{_agreeing(reading)}" if reading.assumed else ""
        claim = Claim(f"the distance to the limit shrinks like {rounded_up(proof.rate)}ᵏ{where}")
        return certificate.claiming(claim, float(proof.rate))  # The denominator is a power of 2.

    def _convergence(self, reading: Reading) -> Claim:
        claim = REACHES_FIXED_POINT if sweep_of(self) is None else CONVERGES
        return Claim(f"in finite dimensions, {claim}{_agreeing(reading)}", About.CONVERGENCE)

    def spaces(self, start: Sequence[Datum | None]) -> list[ArraySpace]:
        blocks = self._read_as["blocks"] if self.certificate.proof else 1
        if blocks not in (1, len(start)):
            raise ValueError(
                f"The proof is for a z of {blocks} blocks, but the start has {len(start)}. "
                "Pass `x0` as such a tuple, or give the class a `ProductSpace` as its `space`."
            )
        return self.inner.spaces(start)

    def build(self, machine: Machine, start: Start) -> Step:
        scheme = self.certificate.proof and self._read_as["scheme"]
        if scheme and scheme != self._scheme():
            raise ValueError(
                "The step has changed since it was proved: an attribute or a variable that "
                "`advance` uses has another value. Call `proved()` again."
            )
        return self.inner.build(machine, start)

    def signature(self) -> Signature | None:
        return None

    def updates(self) -> str:
        return self.inner.updates()

    def rule(self) -> str:
        return "proved"


def _agreeing(reading: Reading) -> str:
    names = " and of ".join(reading.assumed)
    return f" at which all evaluations of {names} agree" if names else ""


def _failure(what: str, search: Search) -> str:
    if search.is_late:
        return f"The search found no {what} in its `time_limit`."
    steps = counted(search.reached, "step")
    return f"The search found no {what} over up to {steps}, which disproves nothing."


def _advised(certificate: Certificate, note: str) -> Certificate:
    return attrs.evolve(certificate, advice=f"{certificate.advice} {note}".strip())
