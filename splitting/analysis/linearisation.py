"""One step of any operator as a matrix, by running it on a small problem."""

import copy
import itertools

import numpy as np

from spaces.arrays.inputs import BlocksLike, as_count
from splitting.iteration.base import FixedPointOperator, as_operator
from splitting.iteration.state import State

# A radius this far above 1 is growth. Rounding splits a double eigenvalue by about 1e-8.
GROWTH = 1 + 1e-6
_LARGEST = 2000


class _StepMap:
    """One step of a run, as a function of all the real numbers in its arrays."""

    def __init__(
        self, T: FixedPointOperator, x0: BlocksLike | None, y0: BlocksLike | None, after: int
    ) -> None:
        self.state = State(as_operator(T), x0, y0, "array")
        machine = self.state.machine
        if not machine.backend.is_host or any(s.opaque is not None for s in machine.spaces):
            raise ValueError(
                "The iteration matrix needs NumPy arrays. Build a small problem of them."
            )
        for _ in range(as_count(after, "after")):
            self.state.step()
        self.cells, self.records = list(machine.cells), copy.deepcopy(machine.records)
        self.real = np.dtype(machine.graph.real)
        sizes = [machine.buffer(cell).nbytes // self.real.itemsize for cell in self.cells]
        if sum(sizes) > _LARGEST:
            raise ValueError(
                f"The state has {sum(sizes)} real entries, and a dense matrix is formed for at most "
                f"{_LARGEST}. Study the same method on a smaller problem."
            )
        self.ends = list(itertools.accumulate(sizes))[:-1]

    def read(self) -> np.ndarray:
        buffers = map(self.state.machine.buffer, self.cells)
        return np.concatenate([np.ravel(b).view(self.real) for b in buffers], dtype=float)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        machine = self.state.machine
        for record, saved in zip(machine.records, copy.deepcopy(self.records), strict=False):
            record.update(saved)  # Counters go back too, so that it is the same step each time.
        parts = zip(self.cells, np.split(vector.astype(self.real), self.ends), strict=True)
        machine.load({cell: part.view(cell.dtype).reshape(cell.shape) for cell, part in parts})
        self.state.step()
        return self.read()


def iteration_matrix(
    T: FixedPointOperator,
    x0: BlocksLike | None = None,
    y0: BlocksLike | None = None,
    *,
    after: int = 0,
) -> np.ndarray:
    """Find the Jacobian M of one step: u⁺ = Mu + c if the problem is linear.

    u holds the flattened blocks of z in order, and then whatever else the run remembers, such as z⁻
    or an anchor; a complex entry counts as two real ones. A nonlinear step is differenced, to about
    ten digits.

    Args:
        T: The method.
        x0: The start for x, zero by default.
        y0: The start for y.
        after: The number of steps taken before the one that is studied.

    Returns:
        M, as a dense array.

    Raises:
        ValueError: The problem is too large for a dense matrix, or is not made of NumPy arrays.

    Examples:
        >>> import splitting as sp
        >>> problem = sp.Problem(g=sp.Point([0.0]))
        >>> sp.iteration_matrix(sp.chambolle_pock(problem, tau=0.5, sigma=1.0))
        array([[ 1. , -0.5],
               [ 1. ,  0. ]])
    """
    step = _StepMap(T, x0, y0, after)
    point, rounding = step.read(), float(np.finfo(step.real).eps)
    centre, units = step(point), np.eye(point.size)
    scale = float(max(np.abs(point).max(), np.abs(centre).max())) or 1.0
    # Long differences lose nothing to rounding, and probes near and far tell if they are right.
    matrix = np.array([step(point + scale * unit) - centre for unit in units]).T / scale
    h, rng = scale * rounding ** (1 / 3), np.random.default_rng(0)
    allowed = 100 * rounding * scale * (1 + np.abs(matrix).sum(axis=1).max())
    probes = (length * rng.standard_normal(point.size) for length in (-scale, h))
    if all(np.abs(step(point + d) - centre - matrix @ d).max() <= allowed for d in probes):
        return matrix
    return np.array([step(point + h * unit) - step(point - h * unit) for unit in units]).T / (2 * h)


def spectral_radius(
    T: FixedPointOperator,
    x0: BlocksLike | None = None,
    y0: BlocksLike | None = None,
    *,
    after: int = 0,
    without_fixed: bool = False,
) -> float:
    """Find the factor by which a step multiplies errors in the long run. Above 1, they grow.

    Args:
        T: The method.
        x0: The start for x, zero by default.
        y0: The start for y.
        after: The number of steps taken before the one that is studied.
        without_fixed: Leave out λ = 1, which belongs to directions along the set of solutions.

    Returns:
        max |λ| over the eigenvalues of `iteration_matrix`.

    Raises:
        ValueError: As in `iteration_matrix`.
    """
    return radius_of(np.linalg.eigvals(iteration_matrix(T, x0, y0, after=after)), without_fixed)


def radius_of(eigenvalues: np.ndarray, without_fixed: bool = False) -> float:
    """Return the largest modulus, perhaps without the eigenvalue 1."""
    if without_fixed:
        eigenvalues = eigenvalues[np.abs(eigenvalues - 1) > 1e-8]
    return float(np.abs(eigenvalues).max(initial=0.0))


def cycles(eigenvalues: np.ndarray) -> bool:
    """Say whether some error turns for ever without shrinking: |λ| = 1, but λ ≠ 1."""
    # Close to 1, slow convergence cannot be told from none.
    turning = np.abs(eigenvalues[np.abs(eigenvalues - 1) > 1e-3])
    return bool(turning.max(initial=0.0) >= 1 - 1e-9)
