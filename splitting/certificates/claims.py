"""What a theorem concludes. Combinators choose among claims by subject, never by wording."""

import enum
from collections.abc import Iterable
from typing import Self


class About(enum.Enum):
    """The subject of a claim, which decides what combinators leave of it."""

    CONVERGENCE = enum.auto()  # Where the iterates go. It outlives finitely many changes.
    MEAN = enum.auto()  # The gap at the mean of the iterates.
    CLUSTER_POINTS = enum.auto()  # A local statement, which the first steps do not affect.
    ITERATES = enum.auto()  # A rate or any other property of exactly this sequence.


class Claim(str):
    """A sentence that knows its subject."""

    about: About

    def __new__(cls, text: str, about: About = About.ITERATES) -> Self:
        claim = super().__new__(cls, text)
        claim.about = about
        return claim


def as_claims(claims: Iterable[str]) -> tuple[Claim, ...]:
    """Return claims as they are, and plain sentences as claims about the iterates."""
    return tuple(claim if isinstance(claim, Claim) else Claim(claim) for claim in claims)


CONVERGES = Claim("the iterates converge to a solution, if there is one", About.CONVERGENCE)
REACHES_FIXED_POINT = Claim(
    "the iterates converge to a fixed point, if there is one", About.CONVERGENCE
)
