"""What a solve costs in applications of someone else's operator, and that it stays honest."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse
from numpy.testing import assert_allclose

import splitting as sp
from benchmarks import problems
from operators.maps.lanczos import Lanczos
from spaces import ArraySpace

rng = np.random.default_rng(0)
N = 300


class Counted(pylops.LinearOperator):
    def __init__(self, matrix):
        super().__init__(dtype=matrix.dtype, shape=matrix.shape)
        self.matrix, self.count = matrix, 0

    def _matvec(self, x):
        self.count += 1
        return self.matrix @ x

    def _rmatvec(self, y):
        self.count += 1
        return self.matrix.conj().T @ y


def nonnegative(rows, columns, spread=1.0, seed=0):
    rng = np.random.default_rng(seed)
    M = scipy.sparse.random_array((rows, columns), density=0.1, rng=rng).toarray()
    return np.exp(spread * rng.standard_normal((rows, 1))) * M


MATRICES = {
    "signed": rng.standard_normal((400, N)) / 20,
    "complex": (rng.standard_normal((400, N)) + 1j * rng.standard_normal((400, N))) / 30,
    "even": nonnegative(400, N, 0.0),
    "uneven": nonnegative(400, N),
}
METHODS = {
    "default": lambda objective: objective,
    "chambolle_pock": sp.chambolle_pock,
    "condat_vu": sp.condat_vu,
    "accelerated": lambda objective: sp.chambolle_pock(objective).accelerated(),
}


def objective_of(op, seed=1):
    b = np.random.default_rng(seed).random(op.shape[0])
    return sp.SquaredL2(b) @ op + 0.1 * sp.L1() @ sp.Gradient(N) + 0.1 * sp.SquaredL2()


def cost(op, what):
    before = op.count
    result = sp.solve(what(), max_iter=1, tol=0)
    assert result.certificate.covered
    return op.count - before


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", MATRICES)
def test_a_first_step_costs_at_most_40_applications_and_a_later_one_10(kind, method):
    op = Counted(MATRICES[kind])
    assert cost(op, lambda: METHODS[method](objective_of(op))) <= 40
    assert cost(op, lambda: METHODS[method](objective_of(op, seed=2))) <= 10


def test_a_gradient_method_starts_as_soon():
    op = Counted(MATRICES["signed"])
    assert cost(op, lambda: sp.fista(sp.SquaredL2(np.ones(400)) @ op + sp.L1())) <= 40
    assert cost(op, lambda: sp.fista(sp.SquaredL2(np.arange(400.0)) @ op + sp.L1())) <= 10


def test_a_run_that_no_norm_could_cover_does_not_sharpen_it():
    op, denoiser = Counted(MATRICES["signed"]), sp.from_prox(lambda v, t: np.tanh(v), convex=False)
    T = sp.chambolle_pock(sp.SquaredL2(np.ones(400)) @ op + denoiser)
    assert not T.covered
    assert op.count <= 40


@pytest.mark.parametrize(("share", "covered"), [(0.5, True), (1.28, True), (1.34, False)])
def test_the_bound_is_sharpened_as_far_as_the_users_steps_need(share, covered):
    M = MATRICES["signed"]
    op, step = Counted(M), share**0.5 / np.linalg.norm(M, 2)
    T = sp.chambolle_pock(sp.SquaredL2(np.ones(400)) @ op + sp.L1(), tau=step, sigma=step)
    assert T.covered == covered
    assert (op.count <= 40) == (share == 0.5)


def test_a_weaker_theorem_starts_the_run_and_the_certificate_has_the_stronger_one():
    M = MATRICES["signed"]
    op, step = Counted(M), 0.9 / np.linalg.norm(M, 2)
    T = sp.chambolle_pock(sp.SquaredL2(np.ones(400)) @ op + sp.L1(), tau=step, sigma=step)
    sp.solve(T, max_iter=1, tol=0)
    assert op.count <= 40
    assert T.certificate.averagedness == 0.5


def test_a_combinator_sharpens_the_bound_of_the_method_inside():
    M = MATRICES["signed"]
    objective = sp.SquaredL2(np.ones(400)) @ Counted(M) + sp.L1()
    T = sp.forward_backward(objective, tau=0.95 / np.linalg.norm(M, 2) ** 2)
    assert T.covered
    assert T.nesterov().covered


@pytest.mark.parametrize("steps", [1, 3, 12, 24])
@pytest.mark.parametrize("gap", [1.001, 1.05, 1.3, 3.0])
def test_a_short_estimate_bounds_one_eigenvalue_that_hides_above_a_cluster(gap, steps):
    for place in range(0, 5000, 500):
        spectrum = np.linspace(0.0, 1.0, 5000) ** 0.2
        spectrum[place] = gap
        run = Lanczos.on(ArraySpace(5000)).advanced(spectrum.__mul__, steps)
        assert gap <= run.bound(steps) < np.inf


def test_a_long_run_sharpens_the_bound_and_can_be_resumed(tmp_path):
    G = pylops.Gradient((40, 40), kind="forward")
    fit = sp.SquaredL2(np.tri(40) + 0.1 * np.random.default_rng(6).standard_normal((40, 40)))
    objective = fit + 0.2 * sp.L21() @ G
    sharp = fit + 0.2 * sp.L21() @ sp.linear(G, norm=8**0.5)
    result = sp.solve(objective, tol=1e-5)
    assert result.iterations <= 1.1 * sp.solve(sharp, tol=1e-5).iterations
    sp.solve(objective, tol=1e-5, max_iter=150, checkpoint=tmp_path / "run")
    assert np.array_equal(sp.solve(objective, tol=1e-5, checkpoint=tmp_path / "run").x, result.x)


def test_a_run_does_not_depend_on_what_was_asked_before():
    fresh, known = Counted(MATRICES["signed"]), Counted(MATRICES["signed"])
    assert_allclose(sp.linear(known).norm(), np.linalg.norm(known.matrix, 2), rtol=0.011)
    runs = [sp.solve(objective_of(op), max_iter=20, tol=0).x for op in (fresh, known)]
    assert np.array_equal(*runs)


@pytest.mark.parametrize("kind", ["signed", "uneven"])
def test_an_operator_that_has_changed_is_measured_again(kind):
    op = Counted(MATRICES[kind].copy())
    sp.solve(objective_of(op), max_iter=1, tol=0)
    op.matrix[7] *= 300
    expected = sp.solve(objective_of(Counted(op.matrix)), max_iter=20, tol=0).x
    assert np.array_equal(sp.solve(objective_of(op), max_iter=20, tol=0).x, expected)


@pytest.mark.parametrize("kind", ["signed", "uneven"])
def test_what_is_remembered_does_not_keep_the_operator_alive(kind):
    op = Counted(MATRICES[kind])
    sp.solve(objective_of(op), max_iter=1, tol=0)
    alive = weakref.ref(op)
    del op
    gc.collect()
    assert alive() is None


def test_uneven_nonnegative_entries_get_steps_of_their_own():
    M = nonnegative(400, N, 2.0) * np.logspace(-1, 1, N)
    b = M @ rng.random(N)
    objective = sp.SquaredL2(b) @ Counted(M) + sp.NonNegative()
    result = sp.solve(objective, max_iter=400, tol=0)
    assert "steps per entry" in result.explain()
    assert result.certificate.covered
    scalar = sp.solve(sp.chambolle_pock(objective).halpern(2).balanced(), max_iter=400, tol=0)
    assert objective(result.x) < 0.01 * objective(scalar.x)


def with_hidden_signs():
    """Return a matrix whose sums, and nearly all columns, look like those of a nonnegative one."""
    M = nonnegative(400, N)
    M[:50, 1] += 30
    M[:50, 2] -= 30
    return M


@pytest.mark.parametrize("share", [0.7, 0.98])
@pytest.mark.parametrize("M", [MATRICES["uneven"], with_hidden_signs()])
def test_steps_from_the_sums_are_covered_exactly_if_they_are_short_enough(M, share):
    sigma, tau = share / M.sum(axis=1), share / np.maximum(abs(M.sum(axis=0)), 1.0)
    T = sp.chambolle_pock(sp.SquaredL2(np.ones(400)) @ Counted(M) + sp.L1(), tau=tau, sigma=sigma)
    assert T.covered == (np.linalg.norm(sigma[:, None] ** 0.5 * M * tau**0.5, 2) < 1)


def counts_problem(M, dtype=float):
    truth = np.repeat([0.0, 40.0, 5.0], N // 3)
    b = np.random.default_rng(3).poisson(abs(M) @ truth + 1).astype(dtype)
    ops = [Counted(M[k::4].astype(dtype)) for k in range(4)]
    fits = (sp.KL(b[k::4], background=1.0) @ op for k, op in enumerate(ops))
    x = cp.Variable(N, nonneg=True)
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(b, M @ x + 1)) + 0.1 * cp.tv(x))).solve()
    return sum(fits) + 0.1 * sp.L1() @ sp.Gradient(N) + sp.NonNegative(), optimum


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_spdhg_follows_the_curvature_of_counts(dtype):
    objective, optimum = counts_problem(MATRICES["uneven"], dtype)
    T = sp.spdhg(objective)
    result = sp.solve(T, max_iter=2500, tol=0)
    assert T.covered
    assert result.x.dtype == dtype
    assert objective(result.x) == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("engine", ["array", "fused"])
def test_spdhg_shortens_steps_that_negative_entries_make_too_long(engine):
    M = with_hidden_signs()
    b = M @ np.random.default_rng(4).random(N)
    fits = (sp.SquaredL2(b[k::2]) @ Counted(M[k::2]) for k in range(2))
    T = sp.spdhg(sum(fits) + 200 * sp.SquaredL2())
    assert "Schur" in str(T.certificate)
    expected = np.linalg.solve(M.T @ M + 200 * np.eye(N), M.T @ b)
    result = sp.solve(T, tol=1e-6, max_iter=50_000, engine=engine)
    assert_allclose(result.x, expected, atol=1e-3)


def test_spdhg_with_chosen_steps_can_still_be_accelerated():
    M = MATRICES["uneven"]
    fits = (sp.SquaredL2(np.ones(200)) @ M[k::2] for k in range(2))
    assert sp.spdhg(sum(fits) + sp.SquaredL2()).accelerated(side="blocks").covered


@pytest.mark.parametrize("scale", [1.0, 3.0])
def test_a_unitary_map_goes_into_the_prox_and_keeps_its_multiplier(scale):
    M, W = MATRICES["signed"][:200], scale * scipy.fft.dct(np.eye(N), norm="ortho")
    b = np.random.default_rng(5).standard_normal(200)
    result = sp.solve(0.2 * sp.L1() @ Counted(W) + sp.SquaredL2(b) @ Counted(M), tol=1e-7)
    assert "unitary" in result.explain()
    x = cp.Variable(N)
    cp.Problem(cp.Minimize(0.2 * cp.norm1(W @ x) + cp.sum_squares(M @ x - b) / 2)).solve()
    assert_allclose(result.x, x.value, atol=1e-3)
    assert_allclose(result.y[1], M @ result.x - b, atol=1e-4)
    assert_allclose(W.T @ result.y[0], -M.T @ result.y[1], atol=1e-4)
    assert abs(result.y[0]).max() <= 0.2


@pytest.mark.parametrize("kind", ["signed", "even"])
def test_a_named_method_estimates_a_product_once(kind):
    op, d = Counted(MATRICES[kind]), np.exp(-3 * rng.random(400))
    objective = sp.SquaredL2(np.ones(400)) @ sp.Diagonal(d) @ op + sp.L1() @ sp.Gradient(N)
    for most in (65, 10):
        op.count = 0
        result = sp.solve(sp.chambolle_pock(objective), tol=0, max_iter=1)
        assert op.count <= most and result.certificate.covered
    step = 1.2 / np.linalg.norm(np.vstack([d[:, None] * op.matrix, np.diff(np.eye(N), axis=0)]), 2)
    assert not sp.chambolle_pock(objective, tau=step, sigma=step).covered


def test_a_column_whose_entries_cancel_does_not_shorten_the_other_steps():
    M = nonnegative(400, N)
    M[:, 5], M[1, 5], M[2, 5] = 0.0, 0.5, -0.5
    b = M @ rng.random(N)
    result = sp.solve(sp.SquaredL2(b) @ Counted(M) + sp.SquaredL2(), max_iter=600)
    assert result.converged and "steps per entry" in result.explain()
    assert_allclose(result.x, np.linalg.solve(M.T @ M + np.eye(N), M.T @ b), atol=0.02)


@pytest.mark.parametrize("level, weight", [(0.1, 0.0), (0.1, 3.0), (100.0, 10.0)])
def test_spdhg_is_quick_for_low_counts_and_for_a_strong_regulariser(level, weight):
    n, x = 24, cp.Variable((24, 24), nonneg=True)
    angles = np.linspace(0, np.pi, 48, endpoint=False)
    parts, r = [problems.projector(n, angles[k::8]) for k in range(8)], 0.3 * level
    image, noise = level * problems.phantom(n).ravel(), np.random.default_rng(1)
    counts = [1.0 * noise.poisson(M @ image + r) for M in parts]
    pairs = list(zip(counts, parts, strict=True))
    objective = sum(sp.KL(b, background=r) @ sp.linear(M, domain=(n, n)) for b, M in pairs)
    objective = objective + sp.NonNegative() + weight * sp.L1() @ sp.Gradient((n, n))
    means = [(b, M @ cp.vec(x, "C") + r) for b, M in pairs]
    fit = sum(cp.sum(u) - b[b > 0] @ cp.log(u[b > 0]) for b, u in means)
    tv = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    cp.Problem(cp.Minimize(fit + weight * tv)).solve("CLARABEL")
    found = sp.solve(sp.spdhg(objective), tol=0, max_iter=90 * 16).x
    assert objective(found) <= 1.001 * objective(np.maximum(x.value, 0))


def test_an_outlying_count_does_not_stall_spdhg():
    M = MATRICES["even"]
    b = 1.0 * np.random.default_rng(3).poisson(M @ np.ones(N) + 1)
    b[7] *= 100
    fits = (sp.KL(b[k::4], background=1.0) @ M[k::4] for k in range(4))
    objective = sum(fits) + sp.L1() @ sp.Gradient(N) + sp.NonNegative()
    x = cp.Variable(N, nonneg=True)
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(b, M @ x + 1)) + cp.tv(x))).solve()
    assert objective(sp.solve(sp.spdhg(objective), tol=0, max_iter=800).x) <= 1.001 * optimum
