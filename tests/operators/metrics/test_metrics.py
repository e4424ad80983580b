import numpy as np
import pytest

import splitting as sp

rng = np.random.default_rng(0)
C = rng.normal(size=(2, 3))
L, w = sp.linear(C), np.array([4.0, 5, 6])
u, v = ((rng.normal(size=3), rng.normal(size=2)) for _ in range(2))


def primal_dual(theta=1.0, diagonal=w):
    P = sp.BlockMetric([[diagonal, -L.H], [-theta * L, 3]])
    return P, np.block([[diagonal * np.eye(3), -C.T], [-theta * C, 3 * np.eye(2)]])


P, DENSE = primal_dual()
SYMMETRIC = {
    "number": (sp.metric(2.0), 2 * np.eye(5)),
    "tuple": (sp.metric((w, 2)), np.diag([*w, 2, 2])),
    "map": (sp.metric((L.H @ L, 0)), np.pad(C.T @ C, (0, 2))),
    "blocks": (P, DENSE),
    "scaled": (0.5 * P, 0.5 * DENSE),
    "sum": (P + sp.metric((1, 2)), DENSE + np.diag([1, 1, 1, 2, 2])),
    "number added": (3 + P, DENSE + 3 * np.eye(5)),
}


@pytest.mark.parametrize(("metric", "dense"), SYMMETRIC.values(), ids=SYMMETRIC)
def test_against_the_dense_matrix(metric, dense):
    a, b = np.concatenate(u), np.concatenate(v)
    assert metric.is_symmetric
    np.testing.assert_allclose(np.concatenate(metric(u)), dense @ a)
    assert metric.inner(u, v) == pytest.approx(b @ dense @ a)
    assert metric.norm(u) == pytest.approx(np.sqrt(a @ dense @ a))


def test_complex_vectors_pair_by_the_real_part():
    assert sp.metric(np.array([1.0, 2])).inner([1j, 1 + 1j], [2j, 1j]) == pytest.approx(4)


def test_a_metric_that_is_not_symmetric_applies_but_has_no_norm():
    metric, dense = primal_dual(theta=0.5)
    np.testing.assert_allclose(np.concatenate(metric(u)), dense @ np.concatenate(u))
    assert not metric.is_symmetric
    with pytest.raises(ValueError, match="not symmetric"):
        metric.norm(u)


def test_an_indefinite_metric_has_no_norm():
    metric, dense = primal_dual(diagonal=1e-3)
    direction = np.linalg.eigh(dense)[1][:, 0]
    with pytest.raises(ValueError, match="negative"):
        metric.norm((direction[:3], direction[3:]))


def test_a_tuple_on_the_diagonal_serves_a_nested_block():
    first, (second, third) = sp.BlockMetric([[2, 0], [0, (3, w)]])((w, (w, w)))
    np.testing.assert_array_equal([first, second, third], [2 * w, 3 * w, w * w])


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: sp.metric(-1), "positive"),
        (lambda: sp.metric(np.nan), "NaN|finite"),
        (lambda: sp.metric((1, -w)), r"P\[1\]"),
        (lambda: sp.metric([[1, 0], [0, 1]]), "BlockMetric"),
        (lambda: sp.BlockMetric([[1, 0], [0, -w]]), r"Block \(1, 1\)"),
        (lambda: sp.BlockMetric([[1, 0], [0, np.inf]]), r"\(1, 1\)"),
        (lambda: sp.BlockMetric([[1, 0]]), "row"),
        (lambda: -2 * P, "positive"),
        (lambda: P(u[0]), "tuple|blocks"),
        (lambda: P(u[::-1]), "shape"),
    ],
)
def test_refusals_name_the_cause(attempt, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        attempt()
