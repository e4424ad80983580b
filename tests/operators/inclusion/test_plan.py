import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import splitting as sp
from operators.inclusion.updates import CoupledError, InverseUpdate, LinearUpdate, ResolventUpdate

RNG = np.random.default_rng(0)
M, B = RNG.normal(size=(3, 4)), RNG.normal(size=4)
L, F, G = sp.linear(M), sp.SquaredL2(B).subdifferential, sp.L1().conjugate.subdifferential
SADDLE = sp.block([[F, L.H], [-L, G]])


def steps(T):
    return [(update.block, type(update)) for update in T.plan.updates]


def test_the_cancelled_block_decides_the_order():
    primal = sp.proximal_point(SADDLE, sp.BlockMetric([[3, -L.H], [-L, 3]]))
    dual = sp.proximal_point(SADDLE, sp.BlockMetric([[3, L.H], [L, 3]]))
    assert steps(primal) == [(0, ResolventUpdate), (1, ResolventUpdate)]
    assert steps(dual) == steps(primal)[::-1]


def test_coefficients_cancel_within_rounding():
    A = sp.block([[sp.L1(), 49 * L.H], [-49 * L, G]])
    assert 1 / (1 / 49) != 49
    P = sp.BlockMetric([[1, -1 / (1 / 49) * L.H], [-49 * L, 1]])
    assert [block for block, _ in steps(sp.proximal_point(A, P))] == [0, 1]


@pytest.mark.parametrize("seed", range(8))
def test_a_shuffled_triangular_system_is_solved_as_a_dense_one(seed):
    rng = np.random.default_rng(seed)
    sizes, rank = rng.integers(1, 4, 5), rng.permutation(5)
    A = [[rng.normal(size=(m, n)) for n in sizes] for m in sizes]
    P = [[np.zeros((m, n)) for n in sizes] for m in sizes]
    A_rows, P_rows = ([[0] * 5 for _ in sizes] for _ in "AP")
    for i, j in np.ndindex(5, 5):
        if i == j:
            A[i][i], weights = A[i][i] @ A[i][i].T, rng.uniform(1, 2, sizes[i] if i % 2 else ())
            P[i][i], P_rows[i][i] = weights * np.eye(sizes[i]), weights
        A_rows[i][j] = sp.linear(A[i][j])
        if rank[i] < rank[j]:
            P[i][j], P_rows[i][j] = -A[i][j], -A_rows[i][j]
    v = tuple(rng.normal(size=n) for n in sizes)
    result = sp.block(A_rows).resolvent(sp.BlockMetric(P_rows))(v)
    expected = np.linalg.solve(np.block(P) + np.block(A), np.block(P) @ np.concatenate(v))
    assert_allclose(np.concatenate(result), expected, atol=1e-8)


def test_elimination_makes_papc_explicit():
    A = sp.block([[0, L.H], [-L, G]])
    P = sp.BlockMetric([[1 / 0.5, 0], [0, 1 / 0.1 - 0.5 * L @ L.H]])
    T = sp.proximal_point(A, P, forward=F, primal=0, dual=1)
    x, y = RNG.normal(size=4), RNG.normal(size=3)
    state, v = T.step(T.init(x, y)), x - 0.5 * (x - B)
    y = np.clip(y + 0.1 * M @ (v - 0.5 * M.T @ y), -1, 1)
    assert steps(T) == [(1, ResolventUpdate), (0, ResolventUpdate)]
    assert_allclose([*state.x, *state.y], [*(v - 0.5 * M.T @ y), *y])


def test_a_block_with_a_step_is_eliminated_before_one_that_is_only_quadratic():
    A = sp.block([[F, L.H], [-L, sp.Linear(np.ones(3))]])
    T = sp.proximal_point(A, sp.BlockMetric([[0, 0], [0, 2]]))
    assert steps(T) == [(0, LinearUpdate), (1, ResolventUpdate)]
    expected = np.linalg.solve(np.block([[np.eye(4), M.T], [-M, 2 * np.eye(3)]]), [*B, -1, -1, -1])
    assert_allclose(np.concatenate(T.step(T.init()).x), expected)


def test_a_zero_diagonal_applies_the_inverse():
    A = sp.block([[sp.L1(), L.H, 1], [-L, G, 0], [-1, 0, F.inverse]])
    P = sp.BlockMetric([[2, -L.H, -1], [-L, 10, 0.5 * L], [0, 0, 0]])
    T = sp.proximal_point(A, P, primal=0, dual=1)
    x, y = RNG.normal(size=4), RNG.normal(size=3)
    state, new = T.step(T.init(x, y)), sp.L1().prox(x - 0.5 * (x - B + M.T @ y), 0.5)
    assert steps(T) == [(0, ResolventUpdate), (2, InverseUpdate), (1, ResolventUpdate)]
    assert_allclose(state.x, new)
    assert_allclose(state.y, np.clip(y + 0.1 * M @ (2 * new - x - 0.5 * (new - x)), -1, 1))


@pytest.mark.parametrize("A", [sp.linear_monotone(M.T @ M), (sp.SquaredL2() @ L).subdifferential])
def test_a_matrix_takes_per_entry_steps(A):
    weights = np.arange(1.0, 5)
    expected = np.linalg.solve(np.diag(weights) + M.T @ M, weights * B)
    assert_allclose(A.resolvent(weights)(B), expected)


def test_errors_name_only_the_coupled_blocks():
    A = sp.block([[F, 0, 0, 0], [1, sp.L1(), L.H, 0], [0, -L, G, 0], [0, 1, 0, sp.L1()]])
    with pytest.raises(CoupledError, match="blocks 1, 2 remain coupled"):
        sp.proximal_point(A, 1.0)


@pytest.mark.parametrize(
    ("A", "P", "message"),
    [
        (sp.L1(), 0, "P is zero on the diagonal of block 0"),
        (sp.L1(), 1 + L.H @ L, "entries of that block remain coupled"),
        (sp.L1() @ L, 1, "has no explicit prox"),
        (sp.L1(), sp.Entropy() + 1, "other terms beside Entropy"),
        (SADDLE, sp.BlockMetric([[1, 0, 0], [0, 1, 0], [0, 0, 1]]), "A has 2 blocks, but P has 3"),
        (sp.block([[F, L], [0, G]]), 1, r"`b` of SquaredL2 has shape \(4,\), but .* \(3,\)"),
        (sp.block([[0, 0, 0], [L, 0, 0], [L.H, 0, 0]]), 1, "The spaces do not match"),
    ],
)
def test_what_cannot_be_planned_is_refused(A, P, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sp.proximal_point(A, P)


def test_a_shape_that_nothing_fixes_is_asked_for():
    with pytest.raises(ValueError, match="Nothing fixes the shape of block 0"):
        sp.proximal_point(sp.L1(), 1).init()


def test_explain_shows_the_derived_updates():
    T = sp.proximal_point(SADDLE, sp.BlockMetric([[4, -L.H], [-0.5 * L, 10]]), primal=0, dual=1)
    first, second = T.explain().splitlines()[:2]
    assert first.startswith("x⁺ = prox[0.25, SquaredL2")
    assert first.endswith("(x − 0.25·L*y)")
    assert second.endswith("(y + L(0.15·x⁺ − 0.05·x))")


def test_planning_takes_work_in_proportion_to_the_blocks():
    def calls(count):
        maps = [sp.linear(RNG.normal(size=(1, 4))) for _ in range(count)]
        K = sp.BlockMap([[row] for row in maps])
        A = sp.block([[F, K.H], [-K, sp.SeparableSum([sp.L1().conjugate] * count)]])
        P, events = sp.BlockMetric([[1, -K.H], [-K, 1]]), []
        sys.setprofile(lambda *_: events.append(None))
        try:
            T = sp.proximal_point(A, P)
        finally:
            sys.setprofile(None)
        assert [block for block, _ in steps(T)] == list(range(count + 1))
        return len(events)

    assert calls(1000) < 11 * calls(100)
