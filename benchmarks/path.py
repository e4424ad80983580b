"""`path` against a separate `solve` for each weight: steps, time, and the accuracy of both.

Run: python -m benchmarks.path [side of the images]
"""

import statistics
import sys

import numpy as np

import splitting as sp
from benchmarks import harness, problems

COUNT = 12  # Weights, evenly spread on a logarithmic scale.
TIGHT = {"tol": 1e-6, "max_iter": 5000}


def cases(n):
    """Return the fit, the regulariser and the range of weights of each problem."""
    rng, shape = np.random.default_rng(2), (n, n)
    image, phantom = problems.photograph(n, "coins"), problems.phantom(n)
    tv, K = sp.L21() @ sp.Gradient(shape), sp.Convolution(problems.gaussian(9, 1.5), shape)
    R = sp.linear(problems.projector(n, np.linspace(0, np.pi, 20, endpoint=False)), domain=shape)
    F = sp.Mask((rng.random(shape) < 0.3) | (np.add(*np.indices(shape)) < 5)) @ sp.FFT(shape)
    A = rng.standard_normal((3 * n, 8 * n))
    sparse = rng.standard_normal(8 * n) * (rng.random(8 * n) < 0.08)
    salted = np.where(rng.random(shape) < 0.2, rng.integers(0, 2, shape), image)

    def squares(L, x, noise):
        clean = L(x)
        return sp.SquaredL2(clean + noise * rng.standard_normal(clean.shape)) @ L

    return {
        "TV denoising": (sp.SquaredL2(rng.normal(image, 0.1)), tv, (0.02, 0.5)),
        "deblurring": (squares(K, image, 0.01), tv, (1e-4, 1e-2)),
        "TV-L1": (sp.L1(salted), tv, (0.4, 2)),
        "Poisson data": (
            sp.KL(rng.poisson(100 * K(image))) @ K + sp.NonNegative(),
            tv,
            (0.003, 0.2),
        ),
        "CT": (squares(R, phantom, 0.2) + sp.NonNegative(), tv, (0.03, 3)),
        "complex MRI": (squares(F, phantom * np.exp(2j * image), 0.02), tv, (1e-3, 0.1)),
        "lasso": (squares(sp.linear(A), sparse, 0.5), sp.L1(), (1, 100)),
    }


def errors(objectives, results, references):
    """Return the largest relative errors in value and in x, as text."""
    triples = list(zip(objectives, results, references, strict=True))
    value = max(abs(f(result.x) / f(best.x) - 1) for f, result, best in triples)
    x = max(np.linalg.norm(r.x - best.x) / np.linalg.norm(best.x) for _, r, best in triples)
    return f"{value:.0e}, {x:.0e}"


def measure(fit, regulariser, ends):
    """Return the ratio of the steps, and a row of the table."""
    weights = np.geomspace(*ends, COUNT)
    objectives = [fit + weight * regulariser for weight in weights]
    contenders = {
        "path": lambda: sp.path(fit, regulariser, weights).results,
        "separate": lambda: [sp.solve(objective) for objective in objectives],
    }
    results = [run() for run in contenders.values()]
    references = [sp.solve(objective, **TIGHT) for objective in objectives]
    ours, theirs = (sum(result.iterations for result in found) for found in results)
    times = harness.compare(contenders, rounds=3, warm_up=False)
    accuracy = (errors(objectives, found, references) for found in results)
    row = ours, theirs, f"{ours / theirs:.2f}", *map(harness.duration, times.values()), *accuracy
    return ours / theirs, row


def main(n=64):
    harness.print_machine()
    measured = {name: measure(*case) for name, case in cases(n).items()}
    header = "problem", "steps", "separate", "ratio", "time", "separate"
    harness.print_table(
        (*header, "error in value, x", "separate"),
        [(name, *row) for name, (_, row) in measured.items()],
    )
    mean = statistics.geometric_mean(ratio for ratio, _ in measured.values())
    print(f"Geometric mean of the ratios: {mean:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
