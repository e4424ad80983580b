"""`Proof`: a Lyapunov function with all that is needed to check it again."""

import json
import os
import pathlib
from fractions import Fraction
from typing import Any

import attrs

from operators.foundation.display import Text
from splitting.proofs import check
from splitting.proofs.text import Writer

_LEGEND = (
    "Each vector is measured from its value at a solution, and s runs through those of a step. "
    "Fᵢ is the function behind Aᵢ, less its tangent there. Numbers are rounded for display."
)


@attrs.frozen(eq=False, repr=False)
class Proof:
    """A Lyapunov function V, and the weights of the inequalities from which its decrease follows.

    Get one as `T.proved().certificate.proof`. It prints as mathematics.

    Attributes:
        data: The whole proof as lists and text, with exact fractions.
    """

    data: dict[str, Any]

    @property
    def rate(self) -> Fraction:
        """The r with V⁺ ≤ r²V; it is 1 in a proof of convergence alone."""
        return Fraction(self.data["rate"])

    @property
    def history(self) -> int:
        """The number of steps that V looks at."""
        return int(self.data["history"])

    def check(self) -> bool:
        """Verify the proof in exact fractions.

        Returns:
            Whether it is valid.
        """
        return not check.flaw(self.data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the proof as JSON, which `splitting.testing.check_proof` verifies.

        Args:
            path: The file. One that exists is overwritten.
        """
        pathlib.Path(path).write_text(json.dumps(self.data) + "\n", encoding="utf-8")

    def latex(self) -> str:
        """Write out the step, V and its inequalities.

        Returns:
            An `aligned` environment of LaTeX.
        """
        writer = Writer(self.data, latex=True)
        parts = (
            " \\\\\n".join(map(" &".join, lines)) for lines in (writer.step(), writer.lyapunov())
        )
        return Text("\\begin{aligned}\n" + " \\\\[2ex]\n".join(parts) + "\n\\end{aligned}")

    def _repr_markdown_(self) -> str:
        return f"$$\n{self.latex()}\n$$\n\n{_LEGEND}"

    def __repr__(self) -> str:
        writer = Writer(self.data, latex=False)
        blocks = [_aligned(writer.step()), _aligned(writer.lyapunov())]
        return "One step is\n{}\nand along any run\n{}\n{}".format(*blocks, _LEGEND)


def _aligned(lines: list[tuple[str, str]]) -> str:
    width = 2 + max(len(left) for left, _ in lines)
    indent = "\n" + " " * (width + 1)
    return "\n".join(left.rjust(width) + " " + right.replace("\n", indent) for left, right in lines)
