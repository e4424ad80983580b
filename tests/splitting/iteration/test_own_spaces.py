"""A user's own space, and arrays with a Gram matrix, against dense solves and CVXPY."""

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
import scipy.sparse

import splitting as sp
from splitting.testing import (
    ConformanceError,
    check_function,
    check_linear_map,
    check_monotone,
    check_space,
)
from tests.support.own_space import Near, Nodal, Nodals, Observe, Pull, definite

rng = np.random.default_rng(0)
N = 6
M, K = definite(rng, N), rng.standard_normal((4, N))
B, C = rng.standard_normal(4), rng.standard_normal(N)
V = Nodals(M)


def minimiser(objective, constraints=lambda x: []):
    x = cp.Variable(N)
    cp.Problem(cp.Minimize(objective(x)), constraints(x)).solve("CLARABEL")
    return x.value


ROBUST = minimiser(lambda x: cp.quad_form(x - C, M) / 2 + cp.norm1(K @ x - B))
METHODS = {
    "default": lambda p: p,
    "chambolle_pock": sp.chambolle_pock,
    "relaxed": lambda p: sp.chambolle_pock(p).relaxed(1.5),
    "anderson": lambda p: sp.chambolle_pock(p).anderson(2),
    "inertial": lambda p: sp.chambolle_pock(p).inertial(0.3),
    "restarted": lambda p: sp.chambolle_pock(p).restarted(),
    "balanced": lambda p: sp.chambolle_pock(p).halpern().balanced(),
    "corrected": lambda p: sp.chambolle_pock(p, theta=0.0).corrected(),
    "twice": lambda p: (T := sp.chambolle_pock(p)) @ T,
    "admm": sp.admm,
    "malitsky_tam": sp.malitsky_tam,
    "condat_vu": lambda p: sp.condat_vu(sp.Problem(g=p.g, L=p.L, h=p.f)),
    "pd3o": lambda p: sp.pd3o(sp.Problem(g=p.g, L=p.L, h=p.f)),
    "papc": lambda p: sp.papc(sp.Problem(g=p.g, L=p.L, h=p.f)),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("term", [Pull, Near])
def test_a_method_on_vectors_that_are_no_arrays(method, term):
    result = sp.solve(METHODS[method](sp.Problem(term(V, C), sp.L1(B), Observe(V, K))), tol=1e-7)
    assert result.converged and result.certificate.covered
    np.testing.assert_allclose(result.x.values, ROBUST, atol=1e-5)
    assert isinstance(result.y, np.ndarray)


def test_an_objective_on_such_vectors_continues_from_a_result_or_a_vector():
    objective = Near(V, C) + sp.L1(B) @ Observe(V, K)
    first = sp.solve(objective, tol=0, max_iter=5)
    for x0 in first, Nodal(C):
        np.testing.assert_allclose(sp.solve(objective, x0, tol=1e-7).x.values, ROBUST, atol=1e-5)
    assert objective(first.x) > objective(Nodal(ROBUST))


def test_the_iterates_are_those_of_a_plain_loop_and_the_start_is_left_alone():
    T = sp.chambolle_pock(sp.Problem(Pull(V, C), sp.L1(B), Observe(V, K)), tau=0.1, sigma=0.2)
    x, y, start = C.copy(), np.zeros(4), Nodal(C)
    for _ in range(7):
        new = (x - 0.1 * np.linalg.solve(M, K.T @ y) + 0.1 * C) / 1.1
        x, y = new, np.clip(y + 0.2 * (K @ (2 * new - x) - B), -1, 1)
    result = sp.solve(T, start, tol=0, max_iter=7)
    np.testing.assert_allclose(result.x.values, x, atol=1e-13)
    np.testing.assert_array_equal(start.values, C)
    np.testing.assert_allclose(T(result.z)[1], sp.solve(T, result, tol=0, max_iter=1).y, atol=1e-13)


def test_the_norm_of_a_map_is_taken_in_the_space():
    exact = np.linalg.eigvals(K @ np.linalg.solve(M, K.T)).real.max() ** 0.5
    assert exact <= Observe(V, K).norm() <= 1.02 * exact


def test_what_needs_entries_is_refused_by_name(tmp_path):
    with pytest.raises(TypeError, match=r"L1.*Nodals"):
        sp.solve(sp.L1() + Near(V, C))
    with pytest.raises(TypeError, match=r"checkpoint.*Nodals"):
        sp.solve(Near(V, C), checkpoint=tmp_path / "run.npz")
    with pytest.raises(TypeError, match="x0"):
        sp.solve(Near(V, C), np.zeros(N))


class Massive(sp.ArraySpace):
    def inner(self, x, y):
        return float(x @ M @ y)


class InMassive(sp.LinearMap):
    domain, codomain = Massive(N), sp.ArraySpace(4)

    def forward(self, x):
        return K @ x

    def backward(self, y):
        return np.linalg.solve(M, K.T @ y)


def test_an_overridden_inner_product_is_honoured_or_refused():
    L = InMassive()
    check_linear_map(L)
    with pytest.raises(TypeError, match="gram"):
        sp.solve(sp.SquaredL2(C) + sp.L1(B) @ L)
    result = sp.solve(sp.SquaredL2(B) @ L, tol=1e-8)  # From 0, the solution of least norm.
    lifted = np.linalg.solve(M, K.T)
    np.testing.assert_allclose(result.x, lifted @ np.linalg.solve(K @ lifted, B), atol=1e-6)


GRAMS = {"dense": M, "sparse": scipy.sparse.csr_array(M), "weights": np.diag(np.diag(M))}
OBJECTIVES = {
    "lasso": (
        lambda L: sp.SquaredL2(B) @ L + 0.3 * sp.L1(),
        lambda x: cp.sum_squares(K @ x - B) / 2 + 0.3 * cp.norm1(x),
    ),
    "robust": (
        lambda L: sp.L1(B) @ L + sp.SquaredL2(C),
        lambda x: cp.norm1(K @ x - B) + cp.sum_squares(x - C) / 2,
    ),
    "norm": (
        lambda L: sp.SquaredL2(B) @ L + 0.2 * sp.L2(),
        lambda x: cp.sum_squares(K @ x - B) / 2 + 0.2 * cp.norm2(x),
    ),
    "smooth": (
        lambda L: sp.SquaredL2(B) @ L + sp.SquaredL2(C),
        lambda x: cp.sum_squares(K @ x - B) / 2 + cp.sum_squares(x - C) / 2,
    ),
    "variation": (
        lambda L: sp.SquaredL2(B) @ L + sp.SquaredL2(C) + sp.L1() @ sp.Gradient(N),
        lambda x: (cp.sum_squares(K @ x - B) + cp.sum_squares(x - C)) / 2 + cp.tv(x),
    ),
}


@pytest.mark.parametrize("gram", GRAMS)
@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_inner_product_moves_no_minimiser(name, gram):
    ours, theirs = OBJECTIVES[name]
    result = sp.solve(ours(sp.linear(K, domain=sp.ArraySpace(N, gram=GRAMS[gram]))), tol=1e-7)
    assert result.converged and result.certificate.covered
    np.testing.assert_allclose(result.x, minimiser(theirs), atol=2e-4)


@pytest.mark.parametrize("engine", ["array", "fused"])
def test_constraints_and_a_gram_matrix_on_both_sides(engine):
    X, Y = sp.ArraySpace(N, gram=M), sp.ArraySpace(4, gram=definite(np.random.default_rng(1), 4))
    L = sp.linear(K, domain=X, codomain=Y)
    result = sp.solve(
        sp.SquaredL2(C) + sp.Box(-2, 0.5) + sp.Point(0.1 * B) @ L, tol=1e-7, engine=engine
    )
    wanted = minimiser(
        lambda x: cp.sum_squares(x - C), lambda x: [x >= -2, x <= 0.5, K @ x == 0.1 * B]
    )
    assert result.converged
    np.testing.assert_allclose(result.x, wanted, atol=1e-5)


def test_a_gradient_step_is_taken_in_the_inner_product():
    h = sp.SquaredL2(B) @ sp.linear(K, domain=sp.ArraySpace(N, gram=M))
    T = sp.forward_backward(sp.Problem(h=h), tau=0.01)
    np.testing.assert_allclose(T(C), C - 0.01 * np.linalg.solve(M, K.T @ (K @ C - B)), atol=1e-13)


def test_a_hand_written_scheme_names_the_term_without_a_prox():
    L = sp.linear(K, domain=sp.ArraySpace(N, gram=M))
    with pytest.raises(TypeError, match=r"L1\(\) has no explicit prox.*Gram.*`solve`"):
        sp.chambolle_pock(sp.Problem(sp.L1(), sp.SquaredL2(B), L))


def test_a_run_with_a_gram_matrix_continues_from_a_checkpoint(tmp_path):
    objective = OBJECTIVES["lasso"][0](sp.linear(K, domain=sp.ArraySpace(N, gram=M)))
    for steps in 11, 30:
        continued = sp.solve(objective, tol=0, max_iter=steps, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(continued.x, sp.solve(objective, tol=0, max_iter=30).x)


@pytest.mark.parametrize(
    ("gram", "words"),
    [(np.triu(M), "symmetric"), (-M, "definite"), (M[:3, :3], "rows"), (np.ones(N), "weights")],
)
def test_a_wrong_gram_matrix_is_refused(gram, words):
    with pytest.raises(ValueError, match=words):
        sp.ArraySpace(N, gram=gram)


def test_the_checks_work_in_any_inner_product():
    X = sp.ArraySpace(N, gram=M)
    for space in V, X, Massive(N), sp.ProductSpace(V, X):
        check_space(space)
    check_linear_map(Observe(V, K))
    check_linear_map(sp.linear(K, domain=X))
    check_monotone(Pull(V, C))
    check_function(Near(V, C))
    turn = np.linalg.solve(M, np.triu(M) - np.tril(M))  # Skew in X, and only there.
    A = sp.from_callable(lambda x: turn @ x)
    check_monotone(A, X)
    with pytest.raises(ConformanceError, match="not monotone"):
        check_monotone(A, N)


class InPlace(Nodals):
    def combine(self, a, x, b, y):
        x.values = a * x.values + b * y.values
        return x


class Forgetful(Nodals):
    def combine(self, a, x, b, y):
        return Nodal(a * x.values + y.values)


@pytest.mark.parametrize(
    ("space", "law"),
    [
        (InPlace(M), "writes"),
        (Forgetful(M), "combine"),
        (Nodals(M + np.triu(M, 1) / 10), "symmetric"),
        (Nodals(np.diag([9.0, 9, 9, 9, 9, -0.1])), "negative"),
    ],
)
def test_a_broken_space_fails_its_check(space, law):
    with pytest.raises(ConformanceError, match=law):
        check_space(space)


@pytest.mark.filterwarnings("ignore::splitting.ConvergenceWarning")
@pytest.mark.parametrize("fit", [sp.SquaredL2, lambda c: sp.Huber(5.0).shifted(c), sp.L1])
@pytest.mark.parametrize(
    "turn", [np.eye(3), np.linalg.qr(K[:3, :3])[0]], ids=["entry", "direction"]
)
def test_a_large_weight_in_a_gram_matrix_hides_no_error(fit, turn):
    c, gram = np.array([1.0, 2, 3]), turn @ np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1e9]]) @ turn.T
    objective = fit(c) + 0.5 * sp.L1()
    least = objective(c if fit is sp.L1 else c - 0.5)
    result = sp.solve(objective @ sp.Identity(sp.ArraySpace(3, gram=gram)), max_iter=300)
    assert not result.converged or objective(result.x) < 1.01 * least


class ByMethod(sp.Function):
    space = V

    def __call__(self, x):
        return Near(V, C)(x)

    def prox(self, v, step=1.0):
        return Near(V, C).formula(np, v, step)


@pytest.mark.parametrize("f", [ByMethod(), sp.from_prox(ByMethod().prox, ByMethod())], ids=repr)
def test_a_prox_that_is_no_formula_gets_the_users_vectors(f):
    result = sp.solve(sp.Problem(f, sp.L1(B), Observe(V, K)), tol=1e-7)
    np.testing.assert_allclose(result.x.values, ROBUST, atol=1e-4)
    check_function(f, V)


def test_a_pyproximal_operator_is_refused_by_name():
    problem = sp.Problem(sp.from_pyproximal(pyproximal.L1()), sp.L1(B), Observe(V, K))
    with pytest.raises(TypeError, match="L1 works on arrays"):
        sp.solve(problem)


def test_a_function_cannot_name_a_gram_space():
    class Ambiguous(sp.Function):
        space, smoothness = sp.ArraySpace(N, gram=M), 1.0

        def gradient_formula(self, xp, x):
            return x - C

    with pytest.raises(TypeError, match="are Euclidean"):
        sp.solve(Ambiguous())
    with pytest.raises(TypeError, match="are Euclidean"):
        sp.solve(2 * Ambiguous() + sp.L1() @ sp.Identity(Ambiguous.space))


def test_spaces_that_differ_say_how():
    with pytest.raises(ValueError, match="two objects"):
        sp.solve(sp.Problem(Pull(V, C), sp.L1(B), Observe(Nodals(M), K)))
    pull = sp.SquaredL2(C) @ sp.Identity(sp.ArraySpace(N, gram=M))
    with pytest.raises(ValueError, match="inner products differ"):
        sp.proximal_point(0, sp.linear(M), forward=pull.gradient)
