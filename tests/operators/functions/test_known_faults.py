"""Mistakes that prox libraries have made. The conformance checks cover their kinds."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special

import splitting as sp
from operators.maps.solves.systems import InexactSolveWarning
from tests.support.catalogue import catalogue

DOUBLE = catalogue()
A = [[1, 0], [0, 2], [1, 1]]


@pytest.mark.parametrize(
    ("f", "x", "expected"),
    [
        (sp.L1([1, -2]), [1, 1], 3),
        (sp.L21().conjugate, [3, 4], math.inf),
        (sp.L21().conjugate, [0.3, 0.4], 0),
        (sp.L2Ball(), sp.L2Ball().prox([1, 13, 13]), 0),
        (sp.Box(0, 1), [0.5, 2], math.inf),
        (sp.KL([0, 1]), [1, 0], math.inf),
        (sp.KL([0, 1]), [0, 1], 0),
        (sp.L0(), [0, 1e-30, -2], 2),
        (sp.L0Ball(1), [0, 1, 2], math.inf),
        (sp.SemidefiniteCone(), [[1, 1], [0, 1]], math.inf),
        (sp.TotalVariation().conjugate, [1.1, -1.1], math.inf),
        (sp.TotalVariation().conjugate, [0.9, -0.9], 0),
        (sp.TotalVariation().conjugate, [0.1, 0.1], math.inf),
    ],
    ids=repr,
)
def test_value(f, x, expected):
    assert f(x) == expected


@pytest.mark.parametrize(
    ("f", "v", "step", "expected"),
    [
        (sp.Huber(1), [1.5, -5], 2, [0.5, -3]),
        (sp.L2Ball(2), [0.6, 0.8], 1, [0.6, 0.8]),
        (sp.L1(), [0, 2], 1, [0, 1]),
        (sp.L21(), [[0, 3], [0, 4]], 1, [[0, 2.4], [0, 3.2]]),
        (sp.L1(), [3 + 4j, 0.5j], 1, [2.4 + 3.2j, 0]),
        (sp.LeastSquares(A, [1, 4, 3]), [1, 2], 1, [1, 2]),
        (50 * sp.LeastSquares(A, [1, 4, 3]), [1, 2], 1, [1, 2]),
        (sp.TotalVariation(), [0, 4], 0.5, [0.5, 3.5]),
        (sp.TotalVariation(), [0, 4], 3, [2, 2]),
        (sp.TotalVariation(1), [4], 3, [4]),
        (0.25 * sp.TotalVariation(4), [1, -1, 1, -1], 1, [0.75, -0.5, 0.5, -0.75]),
        (sp.L1().conjugate, [0.25, -3], 2, [0.25, -1]),
        (sp.L0Ball(1), [2, -2, 2], 1, [2, 0, 0]),
        (sp.Simplex(), [1e17, 0], 1, [1, 0]),
    ],
    ids=repr,
)
def test_prox(f, v, step, expected):
    np.testing.assert_allclose(f.prox(v, step), expected, atol=1e-7)


def test_a_double_precision_step_does_not_promote():
    x = sp.SquaredL2().prox(np.float32([3, 6]), np.float64(2))
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, [1, 2])


@pytest.mark.parametrize("name", DOUBLE)
def test_double_precision_data_do_not_promote_and_results_are_new(name):
    f, _, shape, _ = DOUBLE[name]
    v = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    x = f.prox(v, np.float64(0.7))
    assert x.dtype == np.float32
    assert not any(np.shares_memory(x, other) for other in [v, *(d.value for d in f.data())])


@pytest.mark.parametrize("name", [name for name, case in DOUBLE.items() if case.f.is_indicator])
def test_sets_keep_their_points_and_reject_others(name):
    f, _, shape, _ = DOUBLE[name]
    v = 30 * np.random.default_rng(0).normal(size=shape)
    x = f.prox(v)
    np.testing.assert_allclose(f.prox(x), x, atol=1e-12)
    if name != "Zero" and not np.allclose(x, v):
        assert f(x + 1e-6 * (v - x)) == math.inf


@pytest.mark.parametrize("step", [1e-9, 1e-3, 1.0, 1e3, 1e9])
def test_newton_proxes_hold_over_many_scales(step):
    v = np.concatenate([-np.logspace(-6, 9, 31), [0, -step / 2, -step], np.logspace(-6, 9, 31)])
    roots = [
        scipy.optimize.brentq(
            lambda u, w=w: u - w - step * scipy.special.expit(-u),
            w - 1,
            w + step + 1,
            xtol=1e-16,
            maxiter=500,
        )
        for w in v
    ]
    assert np.all(
        np.abs(sp.Logistic().prox(v, step) - roots) <= 1e-13 * (np.abs(v) + np.abs(roots) + 1)
    )
    omega = scipy.special.wrightomega(v / step - 1 - math.log(step))
    np.testing.assert_allclose(
        sp.NegativeEntropy().prox(v, step), step * omega, rtol=1e-12, atol=1e-300
    )


def test_total_variation_says_when_it_stops_short():
    v = np.random.default_rng(0).normal(size=(8, 8))
    with pytest.warns(InexactSolveWarning, match="max_iter"):
        sp.TotalVariation(max_iter=3).prox(v)


@pytest.mark.parametrize("f", [sp.NuclearNorm(), sp.SemidefiniteCone(), sp.L0()], ids=repr)
def test_nan_comes_out_so_that_a_run_can_see_it(f):
    assert np.isnan(f.prox([[math.nan, 1], [1, 1]])).any()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    "f",
    [
        sp.Simplex(),
        sp.L1Ball(3),
        sp.L2Ball(),
        sp.NuclearBall(5),
        sp.SemidefiniteCone(),
        sp.SecondOrderCone(),
        sp.HalfSpace(1.0),
        sp.LInf(),
    ],
    ids=repr,
)
def test_long_sums_do_not_push_a_projection_out_of_its_set(f, scale, dtype):
    v = (scale * np.random.default_rng(0).normal(size=(120, 120))).astype(dtype)
    for g in (f, f.conjugate):
        assert math.isfinite(g(g.prox(v)))
