import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import splitting as sp
from tests.support.saddles import G_CONJ, F, L, game, potts_x, potts_y, quietly, saddle, steps_of

GAME = np.array([[2.0, -1.0], [-1.0, 1.0]])
COSINE = sp.NonlinearMap(
    lambda x: -np.cos(x), lambda x, y: np.sin(x) * y, lipschitz=1, derivative_lipschitz=1
)


def load(T):
    (text,) = (c.text for c in T.certificate.conditions if "elliptic" in c.text)
    return float(text.rpartition(" = ")[2].split()[0])


@pytest.mark.parametrize(
    ("T", "expected"),
    [
        (sp.pdbs(saddle(COSINE, dual_bound=2), tau=0.2, sigma=0.5), 0.2 * 0.5 + 0.2 * 2),
        (sp.pdbs(saddle(COSINE, dual_bound=1), tau=1.5, sigma=0.1), 1.5 * 0.1 + 1.5),
        (
            sp.pdbs(sp.SaddleProblem(F, [COSINE, 3], dual_bound=2), tau=0.1, sigma=(0.5, 0.2)),
            0.1 * (0.5 + 0.2 * 9 + 2),
        ),
        (sp.pdbs(saddle(2 * COSINE, dual_bound=1), tau=0.2, sigma=0.5), 0.2 * 0.5 * 4 + 0.2 * 2),
        (sp.pdbs(saddle(sp.Coupling(potts_x, potts_y, lipschitz=3)), tau=0.1, sigma=0.2), 0.6),
        (
            sp.modified_pdps(
                saddle(sp.Coupling(potts_x, potts_y, lipschitz=3, lipschitz_y=2)),
                tau=0.1,
                sigma=0.05,
            ),
            0.05 * (3 + 4 * 2),
        ),
        (game(GAME, tau=0.3, sigma=0.5), 0.3 * 0.5 * 4),
        (game(scipy.sparse.csr_array(GAME), tau=0.3, sigma=0.5), 0.3 * 0.5 * 4),
        (game(sp.linear(GAME) @ sp.linear(L), tau=0.1, sigma=0.5), 0.1 * 0.5 * 9),
        (sp.pdbs(sp.SaddleProblem(sp.Simplex(), L), J_x=sp.Entropy(), tau=0.1, sigma=1), 0.5),
        (
            sp.pdbs(
                sp.SaddleProblem(F, GAME[:1].T @ [[3, 4]], sp.Simplex()),
                J_y=sp.Entropy(),
                tau=0.1,
                sigma=0.01,
            ),
            0.1,
        ),
        (sp.mirror_descent(3 * F, J=sp.FermiDirac(), tau=1), 0.75),
    ],
)
def test_ellipticity_conditions(T, expected):
    assert load(T) == pytest.approx(expected, rel=1e-5)
    assert bool(T.certificate.claims) == (expected < 1)


@pytest.mark.parametrize("seed", range(5))
def test_chosen_steps_make_the_divergence_positive(seed):
    rng = np.random.default_rng(seed)
    M, bound = rng.normal(size=(2, 2)), rng.uniform(0.1, 5)
    T = sp.pdbs(saddle(COSINE @ M, dual_bound=bound), sigma=rng.uniform(0.1, 2))
    assert load(T) == pytest.approx(0.98)
    tau, sigma = (1 / update.diagonal[()] for update in T.plan.updates)
    for x, y in rng.normal(size=(200, 2, 2)):
        y = y * bound / np.linalg.norm(y)
        cross = np.sin(M @ x)[:, None] * M
        own = np.eye(2) / tau - M.T @ ((np.cos(M @ x) * y)[:, None] * M)
        assert np.linalg.eigvalsh(np.block([[own, -cross.T], [-cross, np.eye(2) / sigma]]))[0] > 0


def test_a_nonconvex_result_is_local_and_never_covered():
    T = sp.pdbs(saddle(COSINE, dual_bound=2))
    text = repr(T.certificate)
    assert not T.covered
    assert all(part in text for part in ("(local)", "‖y‖ ≤ 2", "left to you", "⟨H(z), z − ẑ⟩ ≥ 0"))
    with pytest.warns(sp.UncertifiedWarning):
        sp.solve(T)
    growing = sp.pdbs(sp.SaddleProblem(3 * F, COSINE, G_CONJ, dual_bound=2))
    assert not growing.covered
    assert "⟨H(z)" not in repr(growing.certificate)


def test_unknown_constants_are_named():
    certificate = sp.pdbs(saddle(COSINE), tau=0.1, sigma=0.1).certificate
    assert "`dual_bound`" in certificate.failures[0]
    assert not certificate.claims


def test_inertia_is_limited_by_the_conditioning_of_the_metric():
    K = sp.NonlinearMap(lambda x: x, lambda x, y: y, lipschitz=1, derivative_lipschitz=0)
    T = sp.pdbs(saddle(K), tau=0.5, sigma=0.5)  # The eigenvalues of P are 1 and 3, so β = 3.
    assert T.inertial(0.19).certificate.claims
    assert not T.inertial(0.21).certificate.claims
    assert not T.inertial(-0.1).certificate.claims
    assert not game(GAME).inertial(0.01).certificate.claims


def test_a_declared_convex_concave_coupling_is_covered_only_where_it_converges():
    K = sp.Coupling(lambda x, y: 0 * x, lambda x, y: -100 * y, lipschitz=100, convex_concave=True)
    problem, start = sp.SaddleProblem(K=K), {"x0": np.ones(1), "y0": np.ones(1)}
    T = sp.modified_pdps(problem)
    assert T.covered
    assert abs(sp.solve(T, tol=0, max_iter=200, **start).y) < 1e-6
    unstable = sp.modified_pdps(problem, tau=1e-3, sigma=1 / 140)
    assert not unstable.covered
    assert quietly(unstable, **start).status == "diverged"
    assert not sp.modified_pdps(sp.SaddleProblem(K=-1 * K)).covered
    assert not sp.modified_pdps(problem, variant="lagged").covered
    assert not T.inertial(0.01).covered


def test_the_game_converges_inside_the_range_and_has_only_its_gap_on_the_boundary():
    result = sp.solve(game(GAME), tol=1e-8)
    assert result.converged
    assert_allclose([result.x, result.y], [[0.4, 0.6]] * 2, atol=1e-6)
    edge = game(GAME, tau=0.5, sigma=0.5).certificate
    assert not edge.covered
    assert len(edge.claims) == 1
    assert "gap" in edge.claims[0]
    assert not game(GAME, tau=0.51, sigma=0.5).certificate.claims


def test_no_claim_without_a_modulus_and_no_convergence_claim_at_an_unknown_boundary():
    def method(f):
        return sp.pdbs(sp.SaddleProblem(f, L, sp.SquaredL2()), J_x=sp.Entropy(), tau=0.1, sigma=0.1)

    assert not method(sp.Box(0)).certificate.claims
    assert not method(sp.Box(0, 2)).covered
    assert "gap" in method(sp.Box(0, 2)).certificate.claims[0]


def test_a_forward_part_must_be_a_gradient_and_without_one_any_step_is_covered():
    turn = sp.from_callable(lambda x: x + x[::-1] * [1, -1], cocoercivity=0.5)
    T = sp.bregman_forward_backward(sp.Problem(sp.Simplex(), h=turn), J=sp.Entropy(), tau=0.1)
    assert not T.certificate.claims
    assert sp.proximal_point(sp.KL([1.0, 2.0]), sp.Entropy() / 100).covered


def test_the_monitor_confirms_a_covered_run():
    monitor = sp.BregmanMonitor(([0.4, 0.6], [0.4, 0.6]))
    result = sp.solve(game(GAME), x0=[0.9, 0.1], tol=0, max_iter=300, callback=monitor)
    assert not monitor.violations
    first = steps_of(result.method, 1, x0=[0.9, 0.1])
    dx, dy, J = [0.4, 0.6] - first.x, [0.4, 0.6] - first.y, sp.Entropy()
    entropies = J.divergence([0.4, 0.6], first.x) + J.divergence([0.4, 0.6], first.y)
    assert monitor.distances[0] == pytest.approx(entropies * 2 / 0.98**0.5 - dy @ GAME @ dx)


def test_the_monitor_sees_what_fails():
    def watched(T, x0, solution):
        monitor = sp.BregmanMonitor(solution)
        steps_of(T, 40, x0=x0, callback=monitor)
        return set(monitor.violations)

    zero = np.zeros(1), np.zeros(1)
    assert "ellipticity" in watched(sp.pdbs(sp.SaddleProblem(K=1), tau=2, sigma=2), [1.0], zero)
    # x = 0 is a critical point of cos x + x²/4, but it repels.
    hill = sp.SaddleProblem(0.5 * sp.SquaredL2(), COSINE, sp.Point(-1.0), dual_bound=0.5)
    failed = watched(sp.pdbs(hill, tau=0.1, sigma=0.1), [0.1], (np.zeros(1), -np.ones(1)))
    assert failed == {"Fejér", "descent", "dual bound"}


def test_the_monitor_can_stop_a_run():
    monitor = sp.BregmanMonitor(dual_bound=0.5, stop=True)
    result = quietly(sp.pdbs(saddle(COSINE), tau=0.1, sigma=0.05), callback=monitor)
    assert result.status == "stopped"
    assert monitor.dual_norms[-2] <= 0.5 < np.linalg.norm(result.y)
    with pytest.raises(TypeError, match="plain `pdbs`"):
        quietly(game(GAME).inertial(0.1), callback=sp.BregmanMonitor(result))
