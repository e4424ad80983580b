"""Objectives that nobody chose, against CVXPY."""

import numpy as np
import pytest

import splitting as sp
from benchmarks import problems
from splitting.methods.default import choice
from tests.support.objectives import random_imaging, random_objective

KINDS = {"plain": {}, "uneven": {"decades": 2.5}, "far from zero": {"offset": 1e3}}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(12))
def test_converged_is_right(seed, kind):
    drawn, tol = random_objective(seed, **KINDS[kind]), 1e-6 if seed % 2 else 1e-4
    status, least = drawn.reference()
    result = sp.solve(drawn.objective, tol=tol, max_iter=3000)
    assert status == "optimal" and result.converged and result.certificate.covered
    assert max(drawn.errors(result.x, least)) <= 100 * tol


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(20, 26))
def test_without_a_factorisation_converged_is_right_and_no_run_is_lost(seed, kind, monkeypatch):
    monkeypatch.setattr(choice, "factorised_method", lambda *_: None)
    drawn = random_objective(seed, **KINDS[kind])
    least = drawn.reference()[1]
    result = sp.solve(drawn.objective, max_iter=1500)
    error, missed = drawn.errors(result.x, least)
    assert result.converged or kind != "plain"
    assert max(error, missed) <= 1e-2 or result.status == "max_iter"
    assert error <= 1 + 2 * drawn.errors(np.zeros(drawn.x.size), least)[0]


@pytest.mark.parametrize("decades", [0, 2.5])
@pytest.mark.parametrize("seed", range(8))
def test_contradictory_rows_get_their_verdict(seed, decades):
    drawn = random_objective(seed, decades=decades, feasible=False)
    assert sp.solve(drawn.objective, max_iter=2000).status == "infeasible"


@pytest.mark.parametrize("seed", range(16))
def test_imaging_problems_converge_and_never_rise_far(seed):
    case, posed = random_imaging(seed)
    objective, values = problems.objective(case, **posed), []
    result = sp.solve(
        objective,
        max_iter=6000,
        callback=lambda r: values.append(objective(r.x)) if r.iterations < 200 else None,
    )
    assert result.converged
    assert problems.Reference(case).error(result.x / posed["units"]) <= 1e-2
    assert max(values) <= 10 * objective(np.zeros_like(result.x))
