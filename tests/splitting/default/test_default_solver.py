"""`solve(objective)`: right answers with no tuning, in any units."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.optimize

import splitting as sp
from benchmarks import problems

CASES = problems.benchmark_cases(8) | problems.other_cases(8)
QUICK = [
    "TV denoising",
    "deblurring",
    "TV-L1",
    "TGV",
    "Poisson data",
    "lasso",
    "equality constraints",
]


@functools.cache
def reference(name):
    return problems.Reference(CASES[name])


def scaled(x, factor):
    return tuple(factor * part for part in x) if isinstance(x, tuple) else factor * x


@pytest.mark.parametrize("name", CASES)
def test_reaches_the_value_that_cvxpy_finds(name):
    result = sp.solve(problems.objective(CASES[name]), tol=1e-7, max_iter=40_000)
    assert result.converged and result.certificate.covered
    assert reference(name).error(result.x) < 1e-5


@pytest.mark.parametrize("name", QUICK)
def test_default_tolerance_in_float32_means_a_right_answer(name):
    result = sp.solve(problems.objective(CASES[name], dtype=np.float32))
    assert result.converged
    assert (result.x[0] if name == "TGV" else result.x).dtype == np.float32
    assert reference(name).error(result.x) < 3e-3


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize(("units", "scale"), [(1e4, 1), (1e-4, 1e4), (1, 1e-4)])
def test_units_change_neither_answer_nor_effort(name, units, scale):
    plain = sp.solve(problems.objective(CASES[name]), check_every=10)
    other = sp.solve(problems.objective(CASES[name], units, scale), check_every=10)
    assert other.converged
    assert plain.iterations / 1.3 <= other.iterations <= 1.3 * plain.iterations
    assert reference(name).error(scaled(other.x, 1 / units)) < 3e-3


def zero_cases(dtype, units):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((30, 12)), units * rng.standard_normal(12)
    b, flat = (A @ x).astype(dtype), np.full((6, 7), units, dtype)
    wave = (units * np.cos(np.arange(12) * np.pi)).astype(dtype)
    return {
        "solution": (sp.SquaredL2(b) @ A + 2 * abs(A.T @ b).max() * sp.L1(), 0 * x),
        "solution, dualised": (sp.SquaredL2(wave) + 50 * units * sp.L21() @ sp.Gradient(12), 0 * x),
        "dual and value": (sp.SquaredL2(b) @ A, x),
        "dual": (sp.SquaredL2(x.astype(dtype)) + sp.Box(-99 * units, 99 * units) @ A, x),
        "value": (sp.SquaredL2(flat) + units * sp.L21() @ sp.Gradient(flat.shape), flat),
        "feasibility": (sp.Point(b) @ A, x),
        "everything": (sp.SquaredL2(0 * flat) + sp.L21() @ sp.Gradient(flat.shape), 0 * flat),
    }


@pytest.mark.parametrize("which", zero_cases(float, 1.0))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("units", [1e-4, 1.0, 1e4])
def test_converges_when_something_is_zero(which, dtype, units):
    objective, expected = zero_cases(dtype, units)[which]
    result = sp.solve(objective, max_iter=2000)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=2e-3 * units)


def test_a_box_is_met_exactly_and_the_blur_is_solved_for():
    result = sp.solve(problems.objective(CASES["deblurring"]), tol=0, max_iter=7)
    assert result.x.min() >= 0 and result.x.max() <= 1
    assert "Not fused: a linear solve" in result.method.explain()
    assert "Chosen as follows" in result.method.explain()


def test_uneven_columns_get_steps_per_entry():
    result = sp.solve(problems.objective(CASES["lasso, uneven columns"]), max_iter=300)
    assert result.converged
    assert "steps per entry" in result.method.explain()


def test_the_limits_only_end_a_run():
    objective = problems.objective(CASES["TV-L1"])
    along = {r.iterations: r.x for r in sp.iterate(objective, tol=1e-12, max_iter=120)}
    for count in (1, 37, 120):
        np.testing.assert_array_equal(sp.solve(objective, tol=0, max_iter=count).x, along[count])


def test_a_users_own_scheme_can_be_balanced():
    case, G = CASES["TV denoising"], sp.Gradient((8, 8))
    f, g = sp.SquaredL2(case.terms[0].b), 0.1 * sp.L21()
    A = sp.block([[f.subdifferential, G.H], [-G, g.conjugate.subdifferential]])
    T = sp.proximal_point(A, sp.BlockMetric([[3e-3, -G.H], [-G, 3e3]]), primal=0, dual=1)
    assert not sp.solve(T, max_iter=600).converged
    for adaptive in (T.balanced(), T.relaxed(1.9).balanced(), T.halpern(2).balanced()):
        result = sp.solve(adaptive, max_iter=600)
        assert result.converged and result.certificate.covered
        assert reference("TV denoising").error(result.x) < 1e-3


def test_every_metric_that_balancing_visits_is_positive():
    A = np.random.default_rng(0).standard_normal((9, 6))
    problem = sp.Problem(g=[sp.L1(np.arange(9.0)), 30 * sp.L2()], L=[A, 2], h=5 * sp.SquaredL2(1.0))
    T = sp.condat_vu(problem).relaxed(0.9).balanced()
    state, seen = T.init(), set()
    for _ in range(300):
        T.step(state)
        inclusion = state._step.run.inclusion
        if id(inclusion) not in seen:
            seen.add(id(inclusion))
            d = [
                next(c for (chain, s), c in row.items() if s.at[0][0] == k)
                for k, row in enumerate(inclusion.metric)
            ]
            schur = (d[0] - 5 / 2) * np.eye(6) - A.T @ A / d[1] - 4 * np.eye(6) / d[2]
            assert np.linalg.eigvalsh(schur)[0] > 0
    assert len(seen) > 1


def test_balancing_refuses_a_metric_without_a_norm():
    problem = sp.Problem(f=sp.SquaredL2([1.0, 2.0]), g=sp.L1(), L=np.eye(2))
    with pytest.raises(ValueError, match="symmetric"):
        sp.chambolle_pock(problem, theta=0.7).balanced()


def test_a_thousand_terms():
    points = np.random.default_rng(0).standard_normal((1001, 3))
    result = sp.solve(sum(sp.L1(point) for point in points), tol=0, max_iter=250)
    np.testing.assert_allclose(result.x, np.median(points, axis=0), atol=0.02)


def test_smooth_terms_without_a_prox_go_by_their_gradient():
    class LogCosh(sp.Function):
        smoothness = 1.0

        def __call__(self, x):
            return float(np.log(np.cosh(x - 2)).sum())

        def gradient_formula(self, xp, x):
            return xp.tanh(x - 2)

    expected = 2 - np.arctanh(0.5)
    alone = sp.solve(LogCosh() + 0.5 * sp.L1(), x0=np.zeros(3), tol=1e-9)
    coupled = sp.solve(LogCosh() + 0.25 * sp.L1() @ (2 * np.eye(3)), tol=1e-9)
    for result in (alone, coupled):
        assert result.certificate.covered
        np.testing.assert_allclose(result.x, expected, atol=1e-7)
    assert "FISTA" in alone.method.explain()


def test_a_monotone_forward_part_that_is_not_cocoercive():
    rotation = np.array([[0.0, 2.0], [-2.0, 0.0]])
    problem = sp.Problem(f=sp.SquaredL2([1.0, 3.0]), h=sp.linear_monotone(rotation))
    result = sp.solve(problem, tol=1e-10)
    np.testing.assert_allclose(result.x, np.linalg.solve(np.eye(2) + rotation, [1, 3]), atol=1e-8)


def test_a_term_that_fits_no_role_is_named():
    class Opaque(sp.Function):
        is_indicator = True

        def __call__(self, x):
            return 0.0

    with pytest.raises(TypeError, match=r"Opaque.* needs a gradient"):
        sp.solve(sp.SquaredL2([1.0]) + Opaque())


def test_terms_must_agree_on_the_unknowns():
    u, _ = sp.unknowns(3, 3)
    with pytest.raises(ValueError, match="numbers of unknowns"):
        sp.solve(sp.L1() @ u + sp.SquaredL2(np.ones(3)))


@pytest.mark.parametrize("seed", range(16))
def test_small_rows_and_columns_are_not_hidden_by_large_ones(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(3, 9), rng.integers(4, 10)
    A, b, c = rng.standard_normal((m, n)), rng.standard_normal(m), rng.standard_normal(n) + 0.7
    rows, columns = 10 ** rng.uniform(-4, 4, m), 10 ** rng.uniform(-4, 4, n)
    constraint = sp.Point(rows * b) @ (rows[:, None] * A * columns)
    result = sp.solve(sp.Linear(columns * c) + sp.NonNegative() + constraint, max_iter=2000)
    expected = scipy.optimize.linprog(c, A_eq=A, b_eq=b)
    assert result.converged == expected.success
    if expected.success:
        np.testing.assert_allclose(
            columns * result.x, expected.x, atol=0.01 * abs(expected.x).max()
        )


@pytest.mark.parametrize("steps", [3, 20, 120])
def test_a_short_run_takes_no_more_memory_than_a_long_one(steps):
    b = np.random.default_rng(0).random((40, 40, 40), np.float32)
    T = sp.chambolle_pock(sp.SquaredL2(b) + 5 * sp.L21() @ sp.Gradient(b.shape))
    peaks = []
    for options in ({"max_iter": steps}, {"max_iter": 5, "tol": 0}):
        tracemalloc.start()
        sp.solve(T, engine="array", **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 1.2 * peaks[1]


@pytest.mark.parametrize("with_dual", [False, True])
def test_a_smooth_term_without_a_constant_gets_steps_that_backtrack(with_dual):
    quartic = sp.from_value(lambda xp, x: xp.sum((x - 2) ** 4) / 4)
    penalty = sp.L1() @ np.eye(3) if with_dual else sp.L1()
    with pytest.warns(sp.UncertifiedWarning):
        result = sp.solve(quartic + penalty, np.zeros(3), tol=1e-7)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_a_nonlinear_map_under_a_smooth_loss_needs_no_dual_block():
    N = sp.NonlinearMap(lambda xp, x: xp.exp(x), traced=True)
    loss = sp.from_value(lambda xp, u: xp.sum(xp.log(1 + (u - 2) ** 2)))
    with pytest.warns(sp.UncertifiedWarning):
        result = sp.solve(loss @ N, np.zeros(3), tol=1e-7)
    np.testing.assert_allclose(result.x, np.log(2), atol=1e-4)
