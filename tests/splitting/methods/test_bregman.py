import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import splitting as sp
from tests.support.saddles import (
    G_CONJ,
    START,
    STEPS,
    F,
    L,
    curve,
    curve_adjoint,
    game,
    potts_x,
    potts_y,
    quietly,
    saddle,
    steps_of,
)

N = sp.NonlinearMap(curve, curve_adjoint)
AFFINE = sp.Coupling(grad_x=curve_adjoint, grad_y=lambda x, y: curve(x))
POTTS = sp.Coupling(grad_x=potts_x, grad_y=potts_y)
RHO = sp.Coupling(
    lambda xp, d, y: 2 * (1 - d * y) * y, lambda xp, d, y: 2 * (1 - d * y) * d, traced=True
)
LINEARISED = [1.442184, -0.878747, 0.426348, -1, 1.198878, -0.720981]
MODIFIED = [1.808009, -0.936770, 0.149467, -0.812811, 2.573626, -1.304313]
INERTIAL = [1.410212, -0.824666, 0.486339, -1, 1.200968, -0.708891]
ORACLES = {  # x₃, y₃ and x₁₀.
    "bilinear": (
        lambda: sp.pdbs(saddle(L), **STEPS),
        [1.859954, -0.853009, 0.101273, -0.659144, 2.253611, -1.123805],
    ),
    "per entry": (
        lambda: sp.pdbs(saddle(L), tau=np.array([0.2, 0.1]), sigma=np.array([0.25, 0.5])),
        [1.861427, -0.851584, 0.099016, -1, 2.205342, -1.040195],
    ),
    "linearised": (lambda: sp.nl_pdps(F + sp.L1() @ N, **STEPS), LINEARISED),
    "by gradients": (lambda: sp.pdbs(saddle(AFFINE), **STEPS), LINEARISED),
    "modified, affine": (lambda: sp.modified_pdps(saddle(AFFINE), **STEPS), LINEARISED),
    "exact": (
        lambda: sp.nl_pdps(saddle(N), exact=True, **STEPS),
        [1.417943, -0.900168, 0.406565, -1, 1.199440, -0.720559],
    ),
    "inertial": (lambda: sp.pdbs(saddle(N), **STEPS).inertial(0.3), INERTIAL),
    "inertial, modified": (
        lambda: sp.modified_pdps(saddle(AFFINE), **STEPS).inertial(0.3),
        INERTIAL,
    ),
    "modified": (lambda: sp.modified_pdps(saddle(POTTS), **STEPS), MODIFIED),
    "modified, traced": (lambda: sp.modified_pdps(saddle(RHO.at(L)), **STEPS), MODIFIED),
}


@pytest.mark.parametrize("name", ORACLES)
def test_known_iterates(name):
    method, expected = ORACLES[name]
    third, tenth = (steps_of(method(), n, **START) for n in (3, 10))
    assert_allclose([*third.x, *third.y, *tenth.x], expected, atol=1e-6)


def test_known_iterates_of_the_entropic_game():
    third, tenth = (steps_of(game(L, **STEPS), n) for n in (3, 10))
    expected = [0.645656, 0.354344, 0.679179, 0.320821, 0.880797, 0.119203]
    assert_allclose([*third.x, *third.y, *tenth.x], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("variant", "slope"),
    [
        ("extrapolated", lambda new, x, y, before: potts_y(2 * new - x, y)),
        ("lagged", lambda new, x, y, before: 2 * potts_y(new, y) - potts_y(x, before)),
    ],
)
def test_variants_match_a_loop(variant, slope):
    x, y = START.values()
    before = y
    for _ in range(8):
        new = F.prox(x - 0.2 * potts_x(x, y), 0.2)
        x, y, before = new, np.clip(y + 0.25 * slope(new, x, y, before), -1, 1), y
    result = steps_of(sp.modified_pdps(saddle(POTTS), variant=variant, **STEPS), 8, **START)
    assert_allclose([result.x, result.y], [x, y], atol=1e-12)
    assert not result.certificate.claims


@pytest.mark.parametrize("steps", [STEPS, {"tau": 0.5, "sigma": 0.44}, {"tau": 1, "sigma": 1}])
def test_a_bilinear_coupling_is_chambolle_pock(steps):
    M = sp.linear(L)
    expected = sp.chambolle_pock(sp.Problem(f=F, g=sp.L1(), L=M), **steps)
    problem = sp.SaddleProblem(f=F, K=M, g_conj=sp.L1().conjugate)
    for T in (sp.pdbs(problem, **steps), sp.pdbs(problem, J_x=sp.Euclidean(), **steps)):
        assert T.plan.structure == expected.plan.structure
        assert T.explain() == expected.explain()
        assert repr(T.certificate) == repr(expected.certificate)


@pytest.mark.parametrize(
    ("method", "per_step"),
    [
        (lambda K: sp.pdbs(saddle(K), **STEPS), [1, 1]),
        (lambda K: sp.pdbs(saddle(K), **STEPS).inertial(0.2), [1, 1]),
        (lambda K: sp.pdbs(saddle(K), tau=0.05, sigma=0.05, backtrack=True), [1, 1]),
        (lambda K: sp.modified_pdps(saddle(K), **STEPS), [1, 2]),
        (lambda K: sp.modified_pdps(saddle(K), variant="lagged", **STEPS), [1, 1]),
    ],
)
def test_evaluations_are_reused(method, per_step):
    calls = np.zeros(2, int)

    def counted(k, function):
        def call(x, y):
            calls[k] += 1
            return function(x, y)

        return call

    T = method(sp.Coupling(counted(0, curve_adjoint), counted(1, lambda x, y: curve(x))))
    state = T.step(T.init(**START))
    calls[:] = 0
    for _ in range(10):
        T.step(state)
    assert list(calls) == [10 * n for n in per_step]


def test_block_adapted_steps_match_a_loop():
    problem = sp.SaddleProblem(f=F, K=[N, L], g_conj=[G_CONJ, sp.SquaredL2()])
    x, y1, y2 = START["x0"], np.zeros(2), np.zeros(2)
    for _ in range(6):
        new = F.prox(x - 0.1 * (curve_adjoint(x, y1) + L.T @ y2), 0.1)
        y1 = np.clip(y1 + 0.2 * (2 * curve(new) - curve(x)), -1, 1)
        x, y2 = new, (y2 + 0.3 * L @ (2 * new - x)) / 1.3
    result = steps_of(sp.pdbs(problem, tau=0.1, sigma=(0.2, 0.3)), 6, x0=START["x0"])
    assert_allclose([result.x, *result.y], [x, y1, y2], atol=1e-12)


def test_the_coupling_gives_y_its_shape_even_if_a_step_suggests_another():
    problem = sp.SaddleProblem(sp.SquaredL2(L), RHO.at(sp.Gradient((2, 2))), sp.SquaredL2())
    assert steps_of(sp.modified_pdps(problem, tau=0.1, sigma=0.1 + 0 * L), 1).y.shape == (2, 2, 2)


def test_sums_over_blocks_match_one_coupling_on_the_joined_unknown():
    u, v = sp.unknowns(2, 2)
    parts = RHO.at(x=L @ u - v) + 0.5 * sp.Coupling.of(N @ v) + 2 * u
    whole = sp.Coupling(
        lambda x, y: np.array([
            L.T @ (s := 2 * (1 - (L @ x[0] - x[1]) * y) * y) + 2 * y, 0.5 * curve_adjoint(x[1], y) - s
        ]),
        lambda x, y: 2 * (1 - (d := L @ x[0] - x[1]) * y) * d + 0.5 * curve(x[1]) + 2 * x[0],
    )  # fmt: skip
    x0 = np.array([[1.0, -1.0], [0.5, 0.2]])
    apart, joined = (
        steps_of(
            sp.modified_pdps(sp.SaddleProblem(sp.SquaredL2(), K, G_CONJ), tau=0.05, sigma=0.02),
            7, x0=start, y0=np.zeros(2),
        )
        for K, start in ((parts, tuple(x0)), (whole, x0))
    )  # fmt: skip
    assert_allclose([*apart.x, apart.y], [*joined.x, joined.y], atol=1e-12)


def test_inertia_acts_on_the_logarithms():
    x, y = np.full((2, 2), 0.5)
    before = None
    for _ in range(9):
        q = np.array([np.log(x) / 0.2 - L.T @ y, np.log(y) / 0.25 - L @ x])
        a, b = 1.3 * q - 0.3 * (q if before is None else before)
        x, before = softmax(0.2 * a), q
        y = softmax(0.25 * (b + 2 * L @ x))
    result = steps_of(game(L, **STEPS).inertial(0.3), 9)
    assert_allclose([result.x, result.y], [x, y], atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("lam", [0, 0.3])
def test_entropy_survives_huge_steps(dtype, lam):
    T = game(np.array([[2, -1], [-1, 1]], dtype), tau=1e6, sigma=1e6).inertial(lam)
    state, firsts = T.init(), []
    for _ in range(60):
        firsts.append(T.step(state).x[0])
        assert state.x.dtype == dtype
        assert state.x.sum() == pytest.approx(1)
    assert 1 in firsts[firsts.index(0) :]  # An entry that underflowed has come back.


def test_a_generator_in_a_block_metric_is_the_same_method():
    M = sp.linear(L)
    A = sp.block([[sp.Simplex().subdifferential, M.H], [-M, sp.Simplex().subdifferential]])
    P = sp.BlockMetric([[sp.Entropy() / 0.2, -M.H], [-M, 4 * sp.Entropy()]])
    T, expected = sp.proximal_point(A, P, primal=0, dual=1), game(M, **STEPS)
    assert T.explain() == expected.explain()
    assert repr(T.certificate) == repr(expected.certificate)
    assert "∇Entropy" in T.explain()


def test_mirror_descent_is_multiplicative():
    h = sp.SquaredL2([1.0, 0.2, -1.0]) @ np.diag([1.0, 2.0, 1.0])
    x = np.full(3, 1 / 3)
    for _ in range(5):
        x = softmax(np.log(x) - 0.2 * h.gradient(x))
    assert_allclose(steps_of(sp.mirror_descent(h + sp.Simplex(), tau=0.2), 5).x, x, atol=1e-14)


@pytest.mark.parametrize(
    ("J", "f", "expected"),
    [
        (sp.Entropy(), sp.Simplex(), [0.9, 0.1, 0]),
        (sp.Entropy(), sp.Zero(), [1, 0.2, 0]),
        (sp.FermiDirac(), sp.Zero(), [1, 0.2, 0]),
        (sp.PNorm(1.5), 0.5 * sp.L1(), [0.5, 0, -0.5]),
        (sp.BurgEntropy(), sp.Box(0.1, 0.8), [0.8, 0.2, 0.1]),
    ],
)
def test_forward_backward_stops_at_solutions_on_the_boundary(J, f, expected):
    problem = sp.Problem(f=f, h=sp.SquaredL2([1.0, 0.2, -1.0]))
    result = quietly(sp.bregman_forward_backward(problem, J=J), tol=1e-3)
    assert result.converged
    assert_allclose(result.x, expected, atol=5e-3)


def test_a_suppressed_entry_does_not_pass_for_convergence():
    T = sp.mirror_descent(sp.SquaredL2([1.0, 0.5]) + sp.Simplex(), tau=0.1)
    result = sp.solve(T, x0=[1.0, 1e-200], tol=1e-6)
    assert result.converged
    assert_allclose(result.x, [0.75, 0.25], atol=1e-4)


def test_tiny_bregman_steps_do_not_pass_for_convergence():
    assert not sp.solve(game(L, tau=1e-18, sigma=1e-18), max_iter=100).converged


@pytest.mark.parametrize("K", [N, POTTS], ids=["affine", "curved"])
def test_backtracking_finds_a_critical_point_from_steps_that_are_too_long(K):
    problem = sp.SaddleProblem(f=5 * F, K=K, g_conj=sp.SquaredL2())
    steps = {"tau": 30.0, "sigma": 30.0}
    assert not quietly(sp.modified_pdps(problem, **steps), max_iter=500, **START).converged
    result = quietly(sp.modified_pdps(problem, backtrack=True, **steps), tol=1e-9, **START)
    x, y = result.x, result.y
    slopes = (curve_adjoint(x, y), curve(x)) if K is N else (potts_x(x, y), potts_y(x, y))
    assert result.converged
    assert not result.certificate.covered
    assert_allclose([5 * (x - [3, -1]) + slopes[0], y - slopes[1]], 0, atol=1e-6)


def test_backtracking_keeps_burg_steps_inside_the_domain():
    h = 50 * sp.SquaredL2([5.0, 0.5])
    result = quietly(sp.mirror_descent(h, J=sp.BurgEntropy()), tol=1e-8)
    assert_allclose(result.x, [5, 0.5], atol=1e-5)


@pytest.mark.parametrize("J", [sp.BurgEntropy(), sp.Entropy()], ids=repr)
def test_poisson_data_need_no_lipschitz_constant(J):
    A, truth = np.random.default_rng(0).random((12, 3)) ** 3, np.array([1.0, 2.0, 3.0])
    result = quietly(sp.mirror_descent(2 * sp.KL(A @ truth) @ A, J=J), tol=1e-6)
    assert result.converged
    assert_allclose(result.x, truth, rtol=1e-4)


def test_a_checkpoint_keeps_logarithms_and_shortened_steps(tmp_path):
    T = game(np.array([[2.0, -1.0], [-1.0, 1.0]]), tau=1e3, sigma=1e3, backtrack=True).inertial(0.1)
    for n in (3, 12, 60):
        resumed = steps_of(T, n, checkpoint=tmp_path / "run")
    assert_allclose(resumed.x, steps_of(T, 60).x, rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_exact_fit_is_recognised_in_any_units(unit):
    scaled = sp.NonlinearMap(lambda x: unit * np.exp(x), lambda x, y: unit * np.exp(x) * y)
    objective = sp.SquaredL2(unit * np.array([1.5, 0.8])) @ scaled
    result = quietly(sp.nl_pdps(objective, tau=0.3 / unit**2, sigma=1.0), x0=np.zeros(2))
    assert result.converged
    assert result.iterations <= 200
    assert_allclose(result.x, np.log([1.5, 0.8]), atol=1e-4)


def test_solve_takes_an_objective_with_a_nonlinear_map():
    exp = sp.NonlinearMap(np.exp, lambda x, y: np.exp(x) * y)
    truth = np.array([0.3, -0.4])
    result = quietly(2 * (sp.SquaredL2(np.exp(L @ truth)) @ exp) @ L + sp.Box(-1, 1))
    assert result.converged
    assert_allclose(result.x, truth, atol=2e-3)


@pytest.mark.parametrize(
    "T",
    [
        sp.modified_pdps(saddle(RHO.at(L)), **STEPS),
        game(L, **STEPS).inertial(0.2),
        sp.pdbs(saddle(N), tau=3.0, sigma=3.0, backtrack=True),
    ],
)
def test_engines_agree(T):
    start = {"x0": np.array([0.4, 0.6])}
    fused, plain = (steps_of(T, 12, engine=engine, **start) for engine in ("fused", "array"))
    assert_allclose([fused.x, fused.y], [plain.x, plain.y], atol=1e-12)
    assert fused.residual == pytest.approx(plain.residual)
