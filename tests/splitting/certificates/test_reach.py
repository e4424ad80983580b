"""Schemes that a theorem covers although no preset builds them, and where that ends."""

import numpy as np
import pytest

import splitting as sp

pytestmark = pytest.mark.filterwarnings("ignore::splitting.UncertifiedWarning")


@pytest.mark.parametrize("size", [3, 500])
def test_a_singular_metric_of_plain_numbers_is_covered_at_any_size(size):
    C = np.array([[1, 0], [0, 1], [-1, -1], [1, 0], [0, 1]], float)
    P = C @ C.T
    skew = np.tril(P, -1) - np.triu(P, 1)
    b = np.random.default_rng(0).standard_normal((5, size))
    A = sp.block(
        [[sp.SquaredL2(b[i]) if i == j else skew[i, j] for j in range(5)] for i in range(5)]
    )
    T = sp.proximal_point(A, sp.BlockMetric(P.tolist()))
    assert T.covered
    np.testing.assert_allclose(
        sp.solve(T, tol=1e-9).x, np.linalg.solve(np.eye(5) + skew, b), atol=1e-6
    )
    assert not sp.proximal_point(A, sp.BlockMetric((P - 0.01 * np.eye(5)).tolist())).covered


def test_a_symmetric_matrix_is_known_to_be_so():
    assert sp.proximal_point(sp.SquaredL2([1.0, 2.0]), sp.linear([[2, 1], [1, 2]])).covered
    assert not sp.metric(sp.linear([[2, 1], [0.9, 2]])).is_symmetric


def test_momentum_on_only_the_part_that_is_not_cocoercive():
    S, b = np.array([[0.0, 1.0], [-1.0, 0.0]]), np.array([1.0, 2.0])
    B, C = sp.linear_monotone(S), (3 * sp.SquaredL2(b)).gradient

    def method(share):
        return sp.proximal_point(
            0, (4 * B.lipschitz_bound.value + 3) / 2 / share, forward=B + C, momentum=B
        )

    assert method(0.99).covered and not method(1.01).covered
    np.testing.assert_allclose(
        sp.solve(method(0.99), tol=1e-9).x, np.linalg.solve(S + 3 * np.eye(2), 3 * b), atol=1e-7
    )


def test_a_declared_map_cancels_like_a_bare_one():
    S, v = sp.linear(np.array([[0.0, 0.5], [-0.5, 0.0]])), np.array([3.0, -1.0])
    f = sp.L1().subdifferential
    declared, bare = (sp.proximal_point(f + part, 2 - S) for part in (sp.linear_monotone(S), S))
    np.testing.assert_allclose(declared(v), sp.L1().prox(v - S(v) / 2, 0.5))
    np.testing.assert_array_equal(declared(v), bare(v))


def test_the_search_finds_the_forward_step_on_a_rotation():
    def method(problem):
        return sp.proximal_point(0, 1.0, forward=problem.h)

    assert sp.find_divergence(method, smooth=True, trials=30) is None
    found = sp.find_divergence(method, monotone=True, smooth=True)
    assert found.radius == pytest.approx(
        max(abs(np.linalg.eigvals(np.eye(2) - found.matrices["h"])))
    )
    assert 1 < found.radius <= 2**0.5 + 1e-9
