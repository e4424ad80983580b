"""The operator H and the metric ∇J⁰ of a saddle problem, where J⁰ = J_X + J_Y − K."""

from collections.abc import Iterable
from typing import Any

import attrs

from operators import Metric, MonotoneOperator, metric
from operators.couplings.terms import DUAL, PRIMAL, Form
from operators.metrics.generator import Stepped
from operators.pieces import FieldEntry, Piece
from spaces.product import Path, as_parts
from spaces.trust import built_in
from splitting.problems import parts
from splitting.problems.saddle import SaddleProblem

VARIANTS = ("standard", "extrapolated", "lagged")


def _moved(pieces: Iterable[Piece], prefix: Path) -> Iterable[Piece]:
    for row, column, entry in pieces:
        if isinstance(entry, FieldEntry):
            entry = attrs.evolve(entry, inputs=tuple((prefix + p, lag) for p, lag in entry.inputs))
        yield Piece(prefix + row, prefix + column, entry)


@built_in
@attrs.frozen(eq=False, repr=False)
class SaddleOperator(MonotoneOperator):
    """An operator on (x, y), given by its pieces."""

    placed: list[Piece]

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return _moved(self.placed, row)


@built_in
@attrs.frozen(eq=False, repr=False)
class SaddleMetric(Metric):
    """∇J⁰ on (x, y), given by its pieces."""

    placed: list[Piece]

    def pieces(self, row: Path = (), column: Path = ()) -> Iterable[Piece]:
        return _moved(self.placed, row)

    def __repr__(self) -> str:
        return "∇(J_X + J_Y − K)"


def stepped(J: Metric | None, step: Any, name: str) -> Metric:
    """Return J / step. Either may be a tuple with one entry for each block; None is Euclidean."""
    J = tuple(J) if isinstance(J, list) else J
    if isinstance(J, tuple) or isinstance(step, tuple):
        count = len(J if isinstance(J, tuple) else step)
        Js, steps = (x if isinstance(x, tuple) else (x,) * count for x in (J, step))
        pairs = zip(Js, as_parts(steps, count, f"the step for {name}"), strict=True)
        return metric(tuple(stepped(part, t, name) for part, t in pairs))
    if J is None:
        return metric(1 / step)
    if not isinstance(J, Metric):
        raise TypeError(f"`{name}` must be a generator such as `Entropy()`, not {J!r}.")
    return Stepped(J, step)


def _times(factor: float, pieces: list[Piece]) -> list[Piece]:
    return [piece._replace(entry=factor * piece.entry) for piece in pieces]


def saddle_inclusion(
    saddle: SaddleProblem, J_x: Metric, J_y: Metric, method: str, variant: str | None
) -> tuple[MonotoneOperator, Metric, MonotoneOperator | None]:
    """Return A, P and B. Without a `variant` of the modified method, K is taken as affine in y."""
    K, affine = saddle.K, variant is None
    K_x, bilinear = K.primal_pieces(), K.bilinear_pieces()
    K_y, lagged = K.dual_pieces(affine=affine), K.dual_pieces(Form.LAGGED, affine=affine)
    own = [
        piece
        for term, name, path in ((saddle.f, "f", PRIMAL), (saddle.g_conj, "g_conj", DUAL))
        for piece in parts.backward(term, name, method).pieces(path, path)
    ]
    P = [*J_x.pieces(PRIMAL, PRIMAL), *_times(-1, K_x + bilinear), *J_y.pieces(DUAL, DUAL)]
    B = [] if saddle.h is None else [*parts.smooth(saddle.h, "h", method).pieces(PRIMAL, PRIMAL)]
    if variant == "extrapolated":  # No Bregman step: A itself looks ahead.
        K_y = K.dual_pieces(Form.EXTRAPOLATED)
    else:  # K_y(z) cancels that of A, and leaves −2K_y(x⁺, y). For an affine K the sum is −K_y.
        P += K_y + _times(-2, lagged)
    if variant == "lagged":
        B += K_y + _times(-1, lagged)
    A = SaddleOperator(own + K_x + _times(-1, bilinear + K_y))
    return A, SaddleMetric(P), SaddleOperator(B + K.layout()) if B else None
