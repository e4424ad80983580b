"""Applications of a matrix-free operator, set-up included, until the value is right to 10⁻³.

Each peer runs as its manual shows, on the same counted operator, with 30 power iterations where it
needs a norm. Run: python -m benchmarks.costly [case ...]
"""

import math
import sys

import numpy as np
import pylops
import pyproximal
import sigpy
import sigpy.app

import splitting as sp
from benchmarks import costly_problems as problems
from benchmarks.harness import print_machine, print_table

ACCURACY, MOST_STEPS, POWER_STEPS = 1e-3, 5000, 30


class Reached(Exception):
    """Ends a contender's loop."""


def ours(problem, ops, watch, steps=MOST_STEPS):
    objective = problem.objective(ops)
    method = sp.spdhg(objective) if len(ops) > 1 else objective
    sp.solve(method, tol=0, max_iter=steps, callback=lambda result: watch(result.x))


def with_sigpy(problem, ops, watch):
    """`LinearLeastSquares`, which SigPy's MRI apps call: FISTA for wavelets, and PDHG for TV."""
    (op,), extras = ops, problem.extras
    A, data = _Linop(op), extras["data"].reshape(op.dimsd)
    options = {"max_iter": MOST_STEPS, "max_power_iter": POWER_STEPS, "show_pbar": False}
    if "W" in extras:
        W = _Linop(extras["W"])
        prox = sigpy.prox.UnitaryTransform(sigpy.prox.L1Reg(W.oshape, extras["weight"]), W)
        app = sigpy.app.LinearLeastSquares(A, data, proxg=prox, **options)
    else:
        G, weight = _Linop(_gradient(op.dims, data.dtype)), extras["weight"]
        prox = _ProxOf(G.oshape, weight * sp.L21())
        app = sigpy.app.LinearLeastSquares(A, data, proxg=prox, G=G, **options)
    while not app.alg.done():
        app.alg.update()
        watch(app.x)


class _Linop(sigpy.linop.Linop):
    def __init__(self, op):
        self.op = op
        super().__init__(op.dimsd, op.dims)

    def _apply(self, x):
        return self.op.matvec(x.ravel()).reshape(self.oshape)

    def _adjoint_linop(self):
        return _Linop(self.op.H)


class _ProxOf(sigpy.prox.Prox):
    """SigPy has no isotropic total variation."""

    def __init__(self, shape, f):
        self.f = f
        super().__init__(shape)

    def _prox(self, alpha, v):
        return self.f.prox(v, alpha)


def _gradient(shape, dtype):
    return pylops.Gradient(shape, kind="forward", edge=False, dtype=dtype)


def with_pyproximal(problem, ops, watch):
    """`PrimalDual` with equal steps, which is all that it takes for a stacked operator."""
    (op,), extras = ops, problem.extras
    data, weight = extras["data"].ravel(), extras["weight"]
    if "W" in extras:
        second, penalty = extras["W"], pyproximal.L1(sigma=weight)
    else:
        second, penalty = _gradient(op.dims, data.dtype), pyproximal.L21(2, sigma=weight)
    K = pylops.VStack([op, second], dtype=data.dtype)
    g = pyproximal.VStack([pyproximal.L2(b=data), penalty], nn=[data.size, second.shape[0]])
    f = pyproximal.Box(lower=0) if extras.get("nonnegative") else pyproximal.Quadratic()
    step = 0.95 / _norm(K)
    start = np.zeros(K.shape[1], data.dtype)
    pyproximal.optimization.primaldual.PrimalDual(
        f, g, K, start, step, step, niter=MOST_STEPS, callback=lambda x: watch(x.reshape(op.dims))
    )


def _norm(K):
    x = np.random.default_rng(0).standard_normal(K.shape[1]).astype(K.dtype)
    for _ in range(POWER_STEPS):
        x = K.rmatvec(K.matvec(x / np.linalg.norm(x)))
    return math.sqrt(np.linalg.norm(x))


def with_sums(problem, ops, watch):
    """A loop for SPDHG with steps from A(1) and A*(1), whose balance was tuned here."""
    extras, shape, count = problem.extras, ops[0].dims, len(ops)
    rows = [np.maximum(op.matvec(np.ones(op.shape[1])), 1e-9) for op in ops]
    columns = [np.maximum(op.rmatvec(np.ones(op.shape[0])), 1e-9) for op in ops]
    level = 3 * sum(b.sum() for b in extras["data"]) / sum(r.sum() for r in rows)
    tau = (0.49 * level / count / np.max(columns, axis=0)).reshape(shape)
    G, rng = sp.Gradient(shape), np.random.default_rng(0)
    penalty, sigma = (extras["weight"] * sp.L21()).conjugate, 0.49 / 8 / tau.max()
    x, total, ahead = (np.zeros(shape) for _ in range(3))
    duals, p = [np.zeros(op.shape[0]) for op in ops], np.zeros((2, *shape))
    for _ in range(MOST_STEPS):
        x = np.maximum(x - tau * ahead, 0)
        if (i := rng.integers(2 * count)) < count:
            step = 1 / (level * rows[i])
            new = problem.fits[i].conjugate.prox(duals[i] + step * ops[i].matvec(x.ravel()), step)
            change, chance = ops[i].rmatvec(new - duals[i]).reshape(shape), 0.5 / count
            duals[i] = new
        else:
            new = penalty.prox(p + sigma * G(x), sigma)
            change, chance, p = G.H(new - p), 0.5, new
        total = total + change
        ahead = total + change / chance
        watch(x)


CASES = {
    "SENSE, wavelets": (problems.sense, {"SigPy": with_sigpy, "PyProximal": with_pyproximal}),
    "SENSE, TV": (
        lambda: problems.sense(regulariser="tv"),
        {"SigPy": with_sigpy, "PyProximal": with_pyproximal},
    ),
    "CT, TV": (problems.ct, {"PyProximal": with_pyproximal}),
    "seismic, TV": (problems.seismic, {"SigPy": with_sigpy, "PyProximal": with_pyproximal}),
    "PET, TV, 10 subsets": (problems.pet, {"a loop": with_sums}),
}


def applications(contender, problem, optimum):
    objective, (tally, ops) = problem.objective(), problem.counted()

    def watch(x):
        if objective(x) - optimum <= ACCURACY * abs(optimum):
            raise Reached

    try:
        contender(problem, ops, watch)
    except Reached:
        return f"{tally.count:.0f}"
    return f"> {tally.count:.0f}"


def first_steps(problem):
    """Return the applications of a solve of one step, and of another with the same operator."""
    tally, ops = problem.counted()
    ours(problem, ops, lambda x: None, steps=1)
    first = tally.count
    ours(problem, ops, lambda x: None, steps=1)
    return f"{first:.0f}", f"{tally.count - first:.0f}"


def main(names):
    print_machine("pylops", "pyproximal", "sigpy")
    peers, rows = ("SigPy", "PyProximal", "a loop"), []
    for name, (make, others) in CASES.items():
        if names and not any(word in name for word in names):
            continue
        problem = make()
        objective = problem.objective()
        optimum = objective(sp.solve(objective, tol=0, max_iter=MOST_STEPS).x)
        counts = [
            applications(others[peer], problem, optimum) if peer in others else "" for peer in peers
        ]
        rows.append((name, *first_steps(problem), applications(ours, problem, optimum), *counts))
    print_table(("problem", "one step", "and again", "to 10⁻³", *peers), rows)


if __name__ == "__main__":
    main(sys.argv[1:])
