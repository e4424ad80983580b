"""Seeded random objectives and imaging problems, each with a CVXPY twin."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import splitting as sp
from benchmarks import problems


def matrix_free(A):
    """Return a matrix as an operator that shows no entries."""
    return scipy.sparse.linalg.LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=A.dtype)


class Drawn(NamedTuple):
    """An objective. `costs` are CVXPY expressions of `x`, and `rows` are (A, lo, hi)."""

    objective: sp.Function
    x: cp.Variable
    costs: list[Any]
    rows: list[tuple]

    def reference(self):
        """Return Clarabel's status, and the least value."""
        constraints = [
            side
            for A, lo, hi in self.rows
            for side in (A[lo > -np.inf] @ self.x >= lo[lo > -np.inf], A @ self.x <= hi)
            if side.size
        ]
        problem = cp.Problem(cp.Minimize(sum(self.costs)), constraints)
        problem.solve(cp.CLARABEL)
        return problem.status, problem.value

    def errors(self, x, least):
        """Return the error in value and the worst missed row, each beside its own terms."""
        self.x.value = x = np.asarray(x, float)
        values = [float(cost.value) for cost in self.costs]
        size = max(abs(least), 1e-2 * sum(map(abs, values)))
        missed = [
            abs(A @ x - np.clip(A @ x, lo, hi)) / (abs(A) @ abs(x) + abs(hi))
            for A, lo, hi in self.rows
        ]
        return abs(sum(values) - least) / size, max(map(np.max, missed), default=0.0)


def random_objective(seed, *, decades=0.0, offset=0.0, feasible=True, wrap=np.asarray):
    """Draw a fit, a penalty and constraints. Rows and columns spread over `decades` each way."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 12)
    columns = 10 ** rng.uniform(-decades, decades, n)
    planted, x = (rng.standard_normal(n) + offset) / columns, cp.Variable(n)

    def matrix(m):
        return rng.standard_normal((m, n)) * columns

    A = matrix(n + rng.integers(2, 9))
    b, weight = A @ planted + rng.standard_normal(len(A)), 10 ** rng.uniform(-1, 1)
    loss, twin = [
        (sp.SquaredL2(b), cp.sum_squares(A @ x - b) / 2),
        (sp.L1(b), cp.norm1(A @ x - b)),
        (sp.L2(b), cp.norm2(A @ x - b)),
        (sp.LInf(b), cp.norm_inf(A @ x - b)),
        (sp.Huber(0.5, b), cp.sum(cp.huber(A @ x - b, 0.5)) / 2),
    ][rng.integers(5)]
    objective, costs, rows = weight * loss @ wrap(A), [weight * twin], []
    if rng.random() < 0.6:
        centre = offset / columns
        objective += (0.3 * columns) * sp.L1(centre)
        costs.append(0.3 * columns @ cp.abs(x - centre))
    if rng.random() < 0.5:
        lo, hi = planted - 0.2 / columns, planted + 0.3 / columns
        objective += sp.Box(lo, hi)
        rows.append((np.eye(n), lo, hi))
    if rng.random() < 0.7 or not feasible:
        units = 10 ** rng.uniform(-decades, decades, 3)
        C = units[:, None] * matrix(3)
        hi = C @ planted + 0.1 * units
        lo = np.array([hi[0] - 0.1 * units[0], -np.inf, -np.inf])
        if not feasible:  # The last row asks for more than the sum of the others allows.
            C = np.vstack([C, -(1 / units) @ C])
            lo, hi = np.append(lo, -np.inf), np.append(hi, -(1 / units) @ hi - rng.uniform(0.1, 3))
        objective += sp.Box(lo, hi) @ wrap(C)
        rows.append((C, lo, hi))
    return Drawn(objective, x, costs, rows)


def random_imaging(seed):
    """Draw a restoration problem as a benchmark case, with the units and precision to pose it in."""
    rng = np.random.default_rng(seed)
    n = rng.integers(10, 17)
    image = problems.phantom(n) if seed % 2 else problems.photograph(n, "coins")
    kernel = problems.gaussian(rng.choice([3, 5, 9]), rng.uniform(0.6, 2))
    K = sp.Convolution(kernel, image.shape) if rng.random() < 0.8 else None
    b = (image if K is None else K(image)) + 0.02 * rng.standard_normal(image.shape)
    terms = [
        problems.Term("square" if rng.random() < 0.8 else "l1", b=b, L=K),
        problems.Term(
            rng.choice(["l21", "l1"]), 10 ** rng.uniform(-2.5, -1), L=sp.Gradient((n, n))
        ),
    ]
    extras = problems.Term("l1", 0.01), problems.Term("box", b=0.8), problems.Term("positive")
    terms += [term for term in extras if rng.random() < 0.25]
    posed = {"units": 10.0 ** rng.integers(-3, 4), "scale": 10.0 ** rng.integers(-3, 4)}
    posed["dtype"] = np.float32 if rng.random() < 0.4 else np.float64
    return problems.Case([image.shape], terms), posed
