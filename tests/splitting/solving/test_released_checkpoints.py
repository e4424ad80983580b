"""Checkpoints that an earlier release wrote must open and go on."""

import json
import shutil

import cvxpy as cp
import numpy as np
import pytest

import splitting as sp
from tests.splitting.solving import released_runs as runs


def opened(name, tmp_path):
    """Return a copy of a released checkpoint, its header and its x."""
    path = shutil.copy(runs.FOLDER / f"{name}.npz", tmp_path)
    with np.load(path) as file:
        return path, json.loads(file["header.json"]), file["x"]


@pytest.mark.filterwarnings("error:The checkpoint", "ignore::splitting.UncertifiedWarning")
@pytest.mark.parametrize("name", runs.METHODS)
def test_a_named_method_goes_on_as_in_the_release(name, tmp_path):
    path, _, _ = opened(name, tmp_path)
    seen = []
    result = sp.solve(
        runs.METHODS[name](), tol=0, max_iter=runs.CONTINUED, checkpoint=path, callback=seen.append
    )
    assert seen[0].iterations == runs.STOPPED + 1
    with np.load(runs.FOLDER / "expected.npz") as expected:
        np.testing.assert_allclose(runs.flat(result), expected[name], rtol=0, atol=1e-11)


@pytest.mark.filterwarnings("ignore:The checkpoint")
def test_other_wording_costs_a_released_checkpoint_none_of_its_state(tmp_path, monkeypatch):
    T, (path, _, _) = runs.METHODS["fista"](), opened("fista", tmp_path)
    monkeypatch.setattr(type(T), "updates", lambda self: "reworded")
    result = sp.solve(T, tol=0, max_iter=runs.CONTINUED, checkpoint=path)
    with np.load(runs.FOLDER / "expected.npz") as expected:
        np.testing.assert_allclose(runs.flat(result), expected["fista"], rtol=0, atol=1e-11)


def denoised():
    x = cp.Variable(runs.IMAGE.shape)
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, 5))])
    right = cp.hstack([cp.diff(x, axis=1), np.zeros((6, 1))])
    slopes = cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")])
    return x, cp.sum_squares(x - runs.IMAGE) / 2 + 0.25 * cp.sum(cp.norm(slopes, axis=0)), []


def regressed():
    x = cp.Variable(6)
    return x, cp.sum_squares(runs.M @ x - runs.B) / 2 + 0.0625 * cp.norm1(x), []


def programmed():
    x = cp.Variable(9)
    return x, runs.COSTS @ x, [x >= 0, runs.ROWS @ x == runs.TOTALS]


def projected():
    x = cp.Variable(9)
    return x, cp.sum_squares(x - runs.B), [x >= 0]  # Weights do not move this projection.


REFERENCES = {
    "lone_prox": projected,
    "denoising": denoised,
    "lasso": regressed,
    "linear_programme": programmed,
}


@pytest.mark.filterwarnings("error:The checkpoint")
def test_the_default_solver_keeps_its_steps_where_it_keeps_its_method(tmp_path):
    path, header, _ = opened("denoising", tmp_path)
    sp.solve(runs.denoising(), tol=0, max_iter=runs.STOPPED + 1, checkpoint=path)
    with np.load(path) as file:
        headers = header, json.loads(file["header.json"])
    old, new = ([r["shifts"] for r in h["internal"]["records"] if "shifts" in r] for h in headers)
    assert old == new and any(old[0])


# Its method may have changed.
@pytest.mark.filterwarnings("ignore:The checkpoint", "ignore::splitting.UncertifiedWarning")
@pytest.mark.parametrize("name", runs.OBJECTIVES)
def test_the_default_solver_keeps_the_work_done_and_finds_the_answer(name, tmp_path):
    path, header, saved_x = opened(name, tmp_path)
    objective = runs.OBJECTIVES[name]()
    kept = sp.solve(objective, tol=0, max_iter=runs.STOPPED, checkpoint=path)
    np.testing.assert_allclose(kept.x, saved_x, rtol=1e-14, atol=0)
    assert kept.iterations == runs.STOPPED
    assert [list(check) for check in kept.history] == header["history"]

    seen = []
    result = sp.solve(objective, tol=1e-8, checkpoint=path, callback=seen.append)
    assert result.converged and seen[0].iterations == runs.STOPPED + 1
    assert result.history[:3] == kept.history[:3]
    if name == "nonlinear":
        assert objective(result.x) == pytest.approx(objective(sp.solve(objective, tol=1e-8).x))
        return
    x, value, constraints = REFERENCES[name]()
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL, **tight)
    np.testing.assert_allclose(result.x, x.value, atol=1e-4)
