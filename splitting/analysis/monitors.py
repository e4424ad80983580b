"""Callbacks that check, step by step, the inequalities on which the theorems rest."""

import abc
import math
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np

from operators.inclusion.facts.monotonicity import is_saddle
from operators.inclusion.table import Source, is_symmetric
from operators.inclusion.updates import image
from operators.maps.scalings import scaling_entries
from spaces.arrays.backend import like
from spaces.arrays.inputs import BlocksLike
from splitting.analysis.along_proof import AlongProof
from splitting.analysis.saddle import Blocks, Reference, combine
from splitting.certificates.primal_dual import TwoSides
from splitting.iteration.base import FixedPointOperator
from splitting.proofs.proved import Proved
from splitting.solving.plotting import axes
from splitting.solving.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Monitor(abc.ABC):
    """Records both sides of an inequality, `values` ≤ `bounds`, along one run."""

    labels: ClassVar[tuple[str, str]]

    def __init__(
        self,
        T: FixedPointOperator,
        solution: Result | BlocksLike,
        x0: BlocksLike | None = None,
        y0: BlocksLike | None = None,
    ) -> None:
        self._reference = Reference(T, solution, x0, y0)
        self._steps, self._sides = 0, list[tuple[float, float]]()
        self._prepare()

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Refuse an operator that the inequality is not about, and set up the first step."""

    @abc.abstractmethod
    def _observe(self, z: Blocks) -> None:
        """Take the next iterate."""

    def __call__(self, result: Result) -> None:
        self._steps += 1
        if result.method is not self._reference.T or result.iterations != self._steps:
            raise ValueError(
                "A monitor follows one run of its own operator from the first step. Make a new one "
                "for each run, and leave out `average=True`."
            )
        self._observe(self._reference.blocks(result.x, result.y))

    @property
    def values(self) -> np.ndarray:
        """The left side of the inequality at each step."""
        return np.array([value for value, _ in self._sides])

    @property
    def bounds(self) -> np.ndarray:
        """The right side of the inequality at each step."""
        return np.array([bound for _, bound in self._sides])

    @property
    def holds(self) -> bool:
        """Whether it has held at every step, up to rounding beside its largest term."""
        if not self._sides:
            raise ValueError("No step has been seen. Pass the monitor to `solve` as `callback`.")
        if not np.isfinite(self._sides).all():
            return False
        rounding = float(np.finfo(self._reference.spaces[0].dtype).eps) ** 0.6
        sizes = np.maximum.accumulate(np.abs(self._sides).max(axis=1))
        return bool(np.all(self.values <= self.bounds + rounding * sizes))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the size of both sides against the step.

        Args:
            ax: The Matplotlib axes to draw on, new ones by default.

        Returns:
            The axes.
        """
        ax, steps = axes(ax), np.arange(1, len(self._sides) + 1)
        for side, label, style in zip(
            (self.values, self.bounds), self.labels, ("-", "--"), strict=True
        ):
            ax.semilogy(steps, np.abs(side), style, label=label)
        ax.set_xlabel("step")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        verdict = "no steps yet" if not self._sides else "holds" if self.holds else "FAILS"
        return f"{type(self).__name__} after {self._steps} steps: {verdict}"


class FejerMonitor(_Monitor):
    """A `callback` for `solve` that checks that each step gets closer to a solution ẑ.

    The inequality is ‖z⁺ − ẑ‖²_P + (1/α − 1)‖z⁺ − z‖²_P ≤ ‖z − ẑ‖²_P, for a sweep with a symmetric
    P. α is the certified averagedness, or 1 without one. Use one monitor for one run.

    Args:
        T: The method of the run.
        solution: ẑ, as a `Result` or the pair (x, y).
        x0: The start that `solve` gets.
        y0: The same for y.

    Raises:
        TypeError: `T` is no plain sweep, or has blocks beside x and y.
        ValueError: P is not symmetric, or `solution` lacks a block.

    Examples:
        >>> import splitting as sp
        >>> T = sp.chambolle_pock(sp.SquaredL2([0.0, 0.0, 3.0]) + sp.L1() @ sp.Gradient(3))
        >>> monitor = sp.FejerMonitor(T, sp.solve(T, tol=1e-12))
        >>> _ = sp.solve(T, tol=0, max_iter=10, callback=monitor)
        >>> monitor.holds
        True
    """

    labels = "‖z⁺ − ẑ‖² + (1/α − 1)‖z⁺ − z‖²", "‖z − ẑ‖²"

    def _prepare(self) -> None:
        if not is_symmetric(self._reference.inclusion.metric):
            raise ValueError("P is not symmetric, so it has no norm. Use `LyapunovMonitor`.")
        self._latest = self._reference.start
        self._odds = 1 / (self._reference.T.certificate.averagedness or 1.0) - 1

    def _observe(self, z: Blocks) -> None:
        distance, solution = self._reference.distance, self._reference.solution
        after = distance(z, solution) + self._odds * distance(z, self._latest)
        self._sides.append((after, distance(self._latest, solution)))
        self._latest = z

    @property
    def holds(self) -> bool:
        """Whether it has held at every step, with no negative square to show that P is no norm."""
        return super().holds and bool(self.bounds.min() >= -1e-9 * abs(self.bounds[0]))


class _Lyapunov:
    """The terms of Lemma 4 of Banert, Upadhyaya and Giselsson; x is the extrapolated side."""

    def __init__(self, reference: Reference) -> None:
        sides = TwoSides.find(reference.inclusion)
        if sides is None or not is_saddle(reference.inclusion):
            raise ValueError(
                "This needs the structure of Chambolle–Pock, with convex functions and no forward "
                "part. For a symmetric P use `FejerMonitor`."
            )
        self.reference, self.sides, self.theta = reference, sides, sides.theta
        reference.gap(reference.solution, sides.leading | sides.trailing)  # Fails if values lack.
        pairs = zip(sides.steps.diagonal, reference.solution, strict=True)
        self._weights = [like(scaling_entries(terms), block) for terms, block in pairs]
        self._coupling = tuple(
            {
                (chain, Source.block(j)): -c
                for (i, j), terms in sides.coupling.items()
                for chain, c in terms.items()
                if i == k
            }
            for k in range(len(self._weights))
        )

    def push(self, d: Blocks) -> Blocks:
        """Return σLd, in the blocks of y."""
        return [u / w for u, w in zip(image(self._coupling, d), self._weights, strict=True)]

    def square(self, side: frozenset[int], *terms: tuple[float, Blocks]) -> float:
        """Return ‖Σ coefficient × blocks‖²/step on one side."""
        u = combine(*terms)
        return self.reference.pairing(
            [w * v for w, v in zip(self._weights, u, strict=True)], u, side
        )

    def __call__(self, z: Blocks, following: Blocks) -> float:
        """Return V_k from z_k and z_{k+1}."""
        x, y, theta = self.sides.leading, self.sides.trailing, self.theta
        d, away = combine((1, following), (-1, z)), (-1, self.reference.solution)
        pushed = self.push(d)
        return (
            theta * self.reference.gap(following, x)
            + self.square(x, (1, following), away) / 2
            + self.square(y, (1, z), away, (theta, pushed)) / 2
            + theta * self.square(x, (1, d)) / 2
            - (4 * theta**2 + 1) * self.square(y, (1, pushed)) / 16
        )


class LyapunovMonitor(_Monitor):
    """A `callback` that follows a Lyapunov function: that of a proof, or of Chambolle–Pock's theorem.

    Use it like `FejerMonitor`. For a T whose certificate has a `proof`, the check is V_{k+1} ≤
    r²V_k. It takes each step a second time.

    For a plain Chambolle–Pock sweep V is that of Banert, Upadhyaya and Giselsson. With d = x_{k+1}
    − x_k, s = τσ‖L‖², and F_k + G_k the gap at z_{k+1},

    V_k = θF_k + ‖x_{k+1} − x̂‖²/2τ + ‖y_k − ŷ + σθLd‖²/2σ + θ‖d‖²/2τ − σ(4θ² + 1)‖Ld‖²/16.

    `values` then holds V_{k+1} − V_k + F_k + G_k, and `bounds` the three squares of their Lemma 4,
    which are ≤ 0 if θ ≥ ½ and s ≤ 4/(1 + 2θ).

    Args:
        T: The method of the run.
        solution: ẑ, as a `Result` or the pair (x, y).
        x0: The start that `solve` gets.
        y0: The same for y.

    Raises:
        TypeError: `T` has no proof, and is no plain sweep.
        ValueError: It has another structure than Chambolle–Pock's, or 8θ ≤ s(4θ² + 1).
    """

    labels = "|V⁺ − V + F + G|", "|its bound|"

    def __new__(cls, T: object = None, *_: object, **__: object) -> "LyapunovMonitor":
        has_proof = isinstance(T, Proved) and T.certificate.proof is not None
        return super().__new__(_ProofMonitor if has_proof and cls is LyapunovMonitor else cls)

    def _prepare(self) -> None:
        self._V = V = _Lyapunov(self._reference)
        self._s = V.sides.product(0.0).value
        self._c = 8 * V.theta - self._s * (4 * V.theta**2 + 1)
        if self._c <= 1e-12:
            raise ValueError(
                f"The inequality needs 8θ − τσ‖L‖²(4θ² + 1) > 0, but that is {self._c:.3g}. Take "
                "θ > ½ and τσ‖L‖² ≤ 4/(1 + 2θ)."
            )
        self._recent = [self._reference.start]
        self._levels: list[float] = []

    @property
    def lyapunov(self) -> np.ndarray:
        """V₀, V₁, …"""
        return np.array(self._levels)

    def _observe(self, z: Blocks) -> None:
        V, s, c, theta = self._V, self._s, self._c, self._V.theta
        self._levels.append(V(self._recent[-1], z))
        self._recent = [*self._recent[-2:], z]
        if len(self._recent) < 3:
            return
        x, y = V.sides.leading, V.sides.trailing
        first, second, _ = self._recent
        d, following = combine((1, second), (-1, first)), combine((1, z), (-1, second))
        margin = (4 * theta**2 - 1) * (4 - s * (2 * theta + 1)) * (4 - s * (2 * theta - 1))
        bound = -(
            V.square(y, (1, d), (0.5, V.push(following)), (-theta, V.push(d))) / 2
            + c * V.square(x, (1, following), (-4 * (1 - s * theta) / c, d)) / 16
            + margin * V.square(x, (1, d)) / (16 * c)
        )
        change = self._levels[-1] - self._levels[-2] + self._reference.gap(second, x | y)
        self._sides.append((change, bound))


class _ProofMonitor(LyapunovMonitor):
    labels = "V⁺", "r²V"

    def __init__(
        self,
        T: Proved,
        solution: Result | BlocksLike,
        x0: BlocksLike | None = None,
        y0: BlocksLike | None = None,
    ) -> None:
        self._along = AlongProof(T, solution, x0, y0)
        self._reference = cast(Reference, self._along)  # It has what `_Monitor` asks for.
        self._steps, self._sides, self._levels = 0, [], [self._along.level()]

    def _observe(self, z: Blocks) -> None:
        if self._steps == 1:
            self._along.require_first(z)
        self._along.advance()
        self._levels.append(self._along.level())
        self._sides.append(
            (self._levels[-1], self._along.rate**2 * self._levels[-2] + self._along.noise)
        )

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, LyapunovMonitor.__name__)


class GapMonitor(_Monitor):
    """A `callback` that checks 𝓛(x̄, ŷ) − 𝓛(x̂, ȳ) ≤ V₀/n, where z̄ is the mean of z₁, …, z_n.

    V₀ is the first value of the Lyapunov function for Chambolle–Pock, and ‖z₀ − ẑ‖²_P/2 for any
    other symmetric P. This gap needs ẑ and can vanish away from it, so it is no stopping rule. Use
    it like `FejerMonitor`.

    Args:
        T: The method of the run.
        solution: ẑ, as a `Result` or the pair (x, y).
        x0: The start that `solve` gets.
        y0: The same for y.

    Raises:
        TypeError: `T` is no plain sweep, or a function has no value.
        ValueError: The problem has operators or nonconvex terms, or P is neither symmetric nor
            Chambolle–Pock's.
    """

    labels = "gap at the mean", "V₀/n"

    def _prepare(self) -> None:
        reference, inclusion = self._reference, self._reference.inclusion
        if not is_saddle(inclusion):
            raise ValueError("A gap needs convex functions and a skew coupling, and no operators.")
        reference.gap(reference.solution, range(len(inclusion.paths)))  # Fails if values lack.
        is_general = TwoSides.find(inclusion) is None and is_symmetric(inclusion.metric)
        self._V = None if is_general else _Lyapunov(reference)
        self._first, self._mean = math.nan, reference.start

    def _observe(self, z: Blocks) -> None:
        reference, n = self._reference, self._steps
        if n == 1:
            start, solution = reference.start, reference.solution
            self._first = self._V(start, z) if self._V else reference.distance(start, solution) / 2
        self._mean = combine((1 - 1 / n, self._mean), (1 / n, z))
        self._sides.append((reference.gap(self._mean, range(len(z))), self._first / n))
