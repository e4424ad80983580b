"""Small problems, each written for the library and for CVXPY."""

import functools

import cvxpy as cp
import numpy as np
import pylops

import splitting as sp

SHAPE, SIZE, ROWS = (5, 6), 30, 22


def matrix_of(L):
    units = np.eye(L.domain.size).reshape(-1, *L.domain.shape)
    return np.stack([L(unit).ravel() for unit in units], axis=1)


def hidden(matrix, shape):
    """Return a matrix as an operator that shows only its products."""
    op = pylops.FunctionOperator(
        lambda x: matrix @ x, lambda y: matrix.conj().T @ y, *matrix.shape, dtype=matrix.dtype
    )
    return sp.linear(op, domain=shape)


class Data:
    """Seeded arrays that single precision holds exactly, so that one optimum serves both."""

    def __init__(self, seed, dtype):
        self.rng, self.dtype = np.random.default_rng(seed), dtype

    def __call__(self, array):
        if np.iscomplexobj(array):
            return array.astype(np.complex64).astype(np.result_type(self.dtype, 1j))
        return np.float32(array).astype(self.dtype)

    def normal(self, *shape):
        return self(self.rng.standard_normal(shape))

    def complex(self, *shape):
        return self(self.normal(*shape) + 1j * self.normal(*shape))

    def projector(self):
        """Return a nonnegative matrix, and its product with a nonnegative image."""
        A = self(self.rng.random((ROWS, SIZE)) * (self.rng.random((ROWS, SIZE)) < 0.4))
        return A, A @ (3.0 * np.tri(*SHAPE).ravel())

    def labelled(self):
        X = self.normal(60, 5)
        return X, self(np.sign(X @ self.normal(5) + 1 + 2 * self.normal(60)))


def variation(x, weight, boundary="neumann"):
    G = sp.Gradient(SHAPE, boundary=boundary)
    slopes = cp.reshape(matrix_of(G) @ x, (2, SIZE), order="C")
    return weight * sp.L21() @ G, weight * cp.sum(cp.norm(slopes, axis=0))


def imaging(d, fit="squares", bounds=None, weight=0.4, weighted=False):
    (A, clean), x = d.projector(), cp.Variable(SIZE)
    b, counts = d(clean + d.normal(ROWS)), d(d.rng.poisson(clean))
    ours, theirs = {
        "squares": (sp.SquaredL2(b), cp.sum_squares(A @ x - b) / 2),
        "l1": (sp.L1(b), cp.norm1(A @ x - b)),
        "huber": (sp.Huber(0.5, b), cp.sum(cp.huber(A @ x - b, 0.5)) / 2),
        "kl": (sp.KL(counts), cp.sum(cp.kl_div(counts, A @ x))),
        "background": (sp.KL(counts, background=2), cp.sum(cp.kl_div(counts, A @ x + 2))),
    }[fit]
    L, (tv, their_tv) = hidden(A, SHAPE), variation(x, weight)
    if weighted:
        X, Y = (sp.ArraySpace(s, weights=d(1 + 3 * d.rng.random(s))) for s in (SHAPE, ROWS))
        L, tv = sp.linear(L, domain=X, codomain=Y), tv.outer @ sp.linear(tv.inner, domain=X)
    ours, theirs = (ours @ L + tv, theirs + their_tv) if weight else (ours @ L, theirs)
    if bounds is None:
        return ours, theirs, []
    return ours + sp.Box(*bounds), theirs, [x >= bounds[0], x <= min(bounds[1], 1e3)]


def deblurring(d, boundary="periodic"):
    K, b, x = sp.Convolution(d(np.ones((3, 3)) / 8), SHAPE), d.normal(*SHAPE), cp.Variable(SIZE)
    tv, their_tv = variation(x, 0.05, boundary)
    return sp.SquaredL2(b) @ K + tv, cp.sum_squares(matrix_of(K) @ x - b.ravel()) / 2 + their_tv, []


def inpainting(d):
    mask, b, x = d(d.rng.random(SHAPE) < 0.6), d.normal(*SHAPE), cp.Variable(SIZE)
    tv, their_tv = variation(x, 0.2)
    return mask * sp.SquaredL2(b) + tv, mask.ravel() @ cp.square(x - b.ravel()) / 2 + their_tv, []


def sense(d, regulariser, real=False):
    A, b, x = d.complex(ROWS, SIZE), d.complex(ROWS), cp.Variable(SIZE, complex=not real)
    fit = sp.SquaredL2(b) @ hidden(A, sp.ArraySpace(SHAPE) if real else SHAPE)
    if regulariser == "tv":
        ours, theirs = variation(x, 1.5)
    else:
        W = np.linalg.qr(np.float64(d.normal(SIZE, SIZE)))[0]
        ours, theirs = 1.5 * sp.L1() @ hidden(W, SHAPE), 1.5 * cp.norm1(W @ x)
    return fit + ours, cp.sum_squares(A @ x - b) / 2 + theirs, []


def regression(d, penalty, rows=ROWS):
    A, b, x = d.normal(rows, SIZE), d.normal(rows), cp.Variable(SIZE)
    groups, w = cp.reshape(x, SHAPE, order="C"), d(np.r_[0, 0, 0.5 + d.rng.random(SIZE - 2)])
    by_group = cp.sum(cp.norm(groups, axis=0))
    ours, theirs, constraints = {
        "l1": (1.5 * sp.L1(), 1.5 * cp.norm1(x), []),
        "weights": (w.reshape(SHAPE) * sp.L1(), w @ cp.abs(x), []),
        "groups": (2 * sp.L21(), 2 * by_group, []),
        "sparse groups": (sp.L21() + sp.L1(), by_group + cp.norm1(x), []),
        "nuclear": (2 * sp.NuclearNorm(), 2 * cp.normNuc(groups), []),
        "net": (sp.L1() + sp.SquaredL2() + 3, cp.norm1(x) + cp.sum_squares(x) / 2 + 3, []),
        "positive": (sp.L1() + sp.NonNegative(), cp.norm1(x), [x >= 0]),
        "bounds": (sp.L1() + sp.Box(0.05, 1), cp.norm1(x), [x >= 0.05, x <= 1]),
        "tilt": (sp.Linear(0.5) + sp.NonNegative(), cp.sum(x) / 2, [x >= 0]),
        "simplex": (sp.Simplex(), 0, [x >= 0, cp.sum(x) == 1]),
        "none": (0, 0, []),
    }[penalty]
    fit = sp.SquaredL2(b) @ sp.linear(A, domain=SHAPE)
    return fit + ours, cp.sum_squares(A @ x - b) / 2 + theirs, constraints


def singular_quadratic(d):
    A, b, x = (
        d(d.rng.integers(-3, 4, (ROWS, SIZE))),
        d(d.rng.integers(-9, 9, ROWS)),
        cp.Variable(SIZE),
    )
    ours = sp.Quadratic(A.T @ A, -A.T @ b) + float(b @ b / 2) + 5 * sp.L1()
    return ours, cp.sum_squares(A @ x - b) / 2 + 5 * cp.norm1(x), []


def logistic(d):
    (X, labels), x = d.labelled(), cp.Variable(5)
    loss = cp.sum(cp.logistic(-cp.multiply(labels, X @ x)))
    return sp.Logistic(labels) @ X + 2 * sp.L1(), loss + 2 * cp.norm1(x), []


def machine(d):
    """A support vector machine whose intercept is a second unknown."""
    (X, labels), (w, c), x, level = d.labelled(), sp.unknowns(5, 1), cp.Variable(5), cp.Variable()
    ours = sp.Hinge(labels) @ (sp.linear(X) @ w + sp.linear(d(np.ones((60, 1)))) @ c)
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, X @ x + level)))
    return ours + sp.SquaredL2() @ w, loss + cp.sum_squares(x) / 2, []


def second_order(d):
    """Denoising with total generalised variation."""
    b, G, E = d.normal(*SHAPE), sp.Gradient(SHAPE), sp.SymmetrizedGradient(SHAPE)
    (u, v), x, w = sp.unknowns(SHAPE, (2, *SHAPE)), cp.Variable(SIZE), cp.Variable(2 * SIZE)
    ours = sp.SquaredL2(b) @ u + 0.3 * sp.L1() @ (G @ u - v) + 0.2 * sp.L1() @ (E @ v)
    rough = 0.3 * cp.norm1(matrix_of(G) @ x - w) + 0.2 * cp.norm1(matrix_of(E) @ w)
    return ours, cp.sum_squares(x - b.ravel()) / 2 + rough, []


def _with(problem, *args, **options):
    return lambda d: problem(d, *args, **options)


SIGN = 0, np.inf
PROBLEMS = {
    "ct": imaging,
    "ct, sign": _with(imaging, bounds=SIGN),
    "ct, box": _with(imaging, bounds=(0.1, 2.7)),
    "ct, far box": _with(imaging, bounds=(-1e3, 1e9)),
    "ct, weighted spaces": _with(imaging, bounds=SIGN, weighted=True),
    "ct, sign alone": _with(imaging, bounds=SIGN, weight=0),
    "l1 fit": _with(imaging, "l1"),
    "huber fit": _with(imaging, "huber", SIGN),
    "pet": _with(imaging, "kl", SIGN),
    "pet, background": _with(imaging, "background", SIGN),
    "pet, sign alone": _with(imaging, "background", SIGN, weight=0),
    "deblurring": deblurring,
    "deblurring, neumann": _with(deblurring, "neumann"),
    "inpainting": inpainting,
    "sense, tv": _with(sense, "tv"),
    "sense, real tv": _with(sense, "tv", real=True),
    "sense, wavelet": _with(sense, "wavelet"),
    "lasso": _with(regression, "l1"),
    "lasso, free entries": _with(regression, "weights"),
    "group lasso": _with(regression, "groups"),
    "sparse group lasso": _with(regression, "sparse groups"),
    "low rank": _with(regression, "nuclear"),
    "elastic net": _with(regression, "net"),
    "positive lasso": _with(regression, "positive"),
    "lasso in a box": _with(regression, "bounds"),
    "tilted": _with(regression, "tilt"),
    "simplex": _with(regression, "simplex"),
    "least squares": _with(regression, "none", rows=50),
    "sparse logistic": logistic,
    "singular quadratic": singular_quadratic,
    "svm": machine,
    "tgv": second_order,
}


def objective_of(name, seed=0, dtype=np.float64):
    return PROBLEMS[name](Data(seed, dtype))[0]


@functools.cache
def optimum(name, seed=0):
    _, objective, constraints = PROBLEMS[name](Data(seed, np.float64))
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
