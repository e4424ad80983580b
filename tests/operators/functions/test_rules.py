"""Sums, weights, envelopes and behaviour at infinity."""

import itertools
import math

import numpy as np
import pylops
import pytest

import splitting as sp
from operators.foundation.formulas import Unavailable
from splitting.testing import check_function
from tests.support.catalogue import SHAPE, catalogue

CASES = catalogue()
V = np.random.default_rng(3).normal(size=SHAPE)
TERMS = [
    "Linear",
    "masked SquaredL2",
    "SquaredL2",
    "L1",
    "L21",
    "Box",
    "NonNegative",
    "KL",
    "Simplex",
]
TERMS += ["masked Point", "Huber", "L0", "tight frame", "LeastSquares, blur"]


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(TERMS, 2)))
def test_a_sum_has_a_right_prox_or_says_that_it_has_none(first, second):
    f = 0.5 * (CASES[first].f + 3 * CASES[second].f)
    if f.has_prox:
        check_function(f, SHAPE, steps=[0.7], engine=None)
    else:
        with pytest.raises(Unavailable, match="solve"):
            f.prox(V)


def test_zero_weights_remove_terms_but_a_zero_multiple_keeps_a_constraint():
    assert ([1, 0] * sp.Box(0, 1))([0.5, 7]) == 0
    assert ([1, 0] * sp.KL([1, 1]))([1, -7]) == 0
    assert (0 * (sp.L1() + sp.Box(0, 1)))([7]) == math.inf


def test_masked_data_inpaint():
    objective = np.array([True, False, True]) * sp.SquaredL2(
        [0, 99, 4]
    ) + sp.SquaredL2() @ sp.Gradient(3)
    np.testing.assert_allclose(sp.solve(objective, tol=1e-9).x, [1, 2, 3], atol=1e-6)


def test_separable_sum_acts_block_by_block():
    f = 2 * sp.SeparableSum([sp.L1(), sp.SquaredL2()]).shifted(([1, 1], 0))
    assert (f + 1)(([2, 4], [3])) == 18
    first, second = f.prox(([2, 4], [3]), (1.0, 0.25))
    np.testing.assert_allclose([*first, *second], [1, 2, 2])
    assert f.conjugate(([1, 1], [2])) == 3


@pytest.mark.parametrize(
    "op", [pylops.signalprocessing.DCT(SHAPE), pylops.Restriction(SHAPE, [0, 2])], ids=repr
)
def test_foreign_tight_frames_are_recognised(op):
    check_function(sp.L1(0.2) @ op)
    check_function(sp.NonNegative() @ op)


def test_a_map_that_is_almost_a_frame_is_not_one():
    assert not (sp.L1() @ np.diag([1, 1 + 1e-9])).has_prox


def test_a_shifted_composition_can_still_be_split():
    f = (sp.L1() @ sp.Gradient(SHAPE)).shifted(V)
    assert f(2 * V) == pytest.approx(np.abs(sp.Gradient(SHAPE)(V)).sum())
    assert sp.solve(f + sp.SquaredL2()).converged


@pytest.mark.parametrize("shape", [None, SHAPE])
def test_total_variation_splits_like_its_composition(shape):
    f = 0.3 * sp.TotalVariation(shape)
    assert repr((f + 1).expanded(SHAPE)) == "0.3 * L21() @ Gradient((3, 4)) + 1"
    np.testing.assert_allclose(sp.solve(sp.SquaredL2(V) + f, tol=1e-8).x, f.prox(V), atol=1e-5)


def test_an_infimal_convolution_shows_its_parts():
    g, l = sp.L1(), sp.L2()
    both = sp.infimal_convolution(g, l)
    assert (both.first, both.second, both.has_prox) == (g, l, False)
    huber = sp.infimal_convolution(2 * sp.SquaredL2(), g)
    assert huber.first is g
    assert huber.second.strong_convexity == 2
    assert huber(V) == pytest.approx(2 * sp.Huber(0.5)(V))


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.f.convex and not case.rtol]
)
def test_rays_are_the_limits_that_define_them(name):
    f, _, shape, _ = CASES[name]
    d, far = np.random.default_rng(0).normal(size=shape), 1e9
    support = f.support_ray(np, d)
    if support is not None and f.is_indicator:
        np.testing.assert_allclose(support.direction, d - f.prox(far * d) / far, atol=1e-6)
        assert f.domain_support(support.direction) == pytest.approx(support.value)
    growth = f.recession_ray(np, d)
    assert growth is not None
    x = f.prox(d)
    rate = (f(x + far * growth.direction) - f(x)) / far
    assert rate == pytest.approx(growth.value, abs=1e-3)
    if not np.allclose(growth.direction, d):
        assert f.recession(d) == math.inf
        assert f(x + 1e30 * d) / 1e30 > 50


def test_rays_of_a_linear_programme():
    f = sp.Linear([-1, 2]) + sp.Box(0, [math.inf, 3])
    assert (f.recession([2, 0]), f.recession([2, 1])) == (-2, math.inf)
    assert (f.domain_support([-1, 2]), f.domain_support([1, 0])) == (6, math.inf)
    assert (f.conjugate.recession([-1, 2]), f.conjugate.domain_support([2, 0])) == (6, -2)
    assert sp.from_prox(lambda v, step: v).recession([1]) is None


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.f.convex][::3])
def test_a_solver_that_dualises_a_function_finds_its_prox(name):
    f, _, shape, _ = CASES[name]
    v = np.random.default_rng(0).normal(size=shape)
    result = sp.solve(sp.Problem(f=sp.SquaredL2(v), g=f), tol=1e-6)
    np.testing.assert_allclose(result.x, f.prox(v), atol=1e-4)
