"""Warm starts of methods that have blocks beside x and y."""

import numpy as np
import pytest

import splitting as sp
from tests.support.checkpoints import header_of, rewrite
from tests.support.runs import assert_identical, regression

M, b = regression()
STEP = 0.125


def chen_teboulle(step=STEP):
    L = sp.linear(M)
    A = sp.block([[0.5 * sp.L1(), 0, L.H], [0, sp.SquaredL2(b), -1], [-L, 1, 0]])
    P = sp.BlockMetric([[1 / step, 0, -L.H], [0, 1 / step, 1], [-L, 1, 1 / step]])
    return sp.proximal_point(A, P, primal=0, dual=2)


def plain_loop(steps):
    """Return x after steps of these lengths from zero."""
    x, w, p = np.zeros(6), np.zeros(9), np.zeros(9)
    for step in steps:
        v = x - step * M.T @ p
        new_x, new_w = v - np.clip(v, -step / 2, step / 2), (w + step * (p + b)) / (1 + step)
        x, w, p = new_x, new_w, p + step * (M @ (2 * new_x - x) - (2 * new_w - w))
    return x


@pytest.mark.parametrize("step", [STEP, STEP / 2])
def test_a_result_restores_every_block(step):
    first = sp.solve(chen_teboulle(), tol=0, max_iter=7)
    for _ in range(2):  # The run must not write into the result.
        result = sp.solve(chen_teboulle(step), first, tol=0, max_iter=5)
        np.testing.assert_allclose(result.x, plain_loop([STEP] * 7 + [step] * 5), atol=1e-13)


def test_a_snapshot_restores_every_block():
    snapshots = list(sp.iterate(chen_teboulle(), tol=0, max_iter=12))
    *_, last = sp.iterate(chen_teboulle(), snapshots[6], tol=0, max_iter=5)
    np.testing.assert_allclose(last.x, plain_loop([STEP] * 12), atol=1e-13)


@pytest.mark.parametrize("wrap", [lambda T: T, lambda T: T.relaxed(1.5), lambda T: T.restarted()])
def test_a_solution_stays_one(wrap):
    solved = sp.solve(wrap(chen_teboulle()), tol=1e-12)
    assert solved.converged and sp.solve(wrap(chen_teboulle()), solved, max_iter=1).residual < 1e-10


def test_blocks_that_do_not_fit_are_left_out():
    first = sp.solve(chen_teboulle(), tol=0, max_iter=7)
    for T in (
        sp.fista(sp.SquaredL2(b) @ M + sp.L1()),
        sp.chambolle_pock(sp.L1() @ M[:4] + sp.L1()),
    ):
        assert_identical(sp.solve(T, first, max_iter=3), sp.solve(T, first.x, max_iter=3))


def test_a_gradient_block_is_that_of_the_new_problem():
    def pd3o(data):
        return sp.pd3o(sp.Problem(f=sp.L1(), h=sp.SquaredL2(data) @ M, g=sp.L1(), L=M[:4]))

    first, T = sp.solve(pd3o(b), max_iter=7), pd3o(-3 * b)
    assert_identical(sp.solve(T, first, max_iter=3), sp.solve(T, first.x, first.y, max_iter=3))


@pytest.mark.parametrize("released", [False, True])
def test_a_checkpoint_with_other_steps_restores_every_block(released, tmp_path):
    path = tmp_path / "run.npz"
    sp.solve(chen_teboulle(), tol=0, max_iter=7, checkpoint=path)
    if released:  # Release 0.1 kept the block among the internal arrays.
        header = header_of(path)
        header["internal"]["cells"] = ["x", "state.1", "y"]
        with np.load(path) as file:
            arrays = {"state.1": file["w.1"], "w.1": None}
        rewrite(path, header, arrays)
    with pytest.warns(UserWarning, match="not bit for bit"):
        result = sp.solve(chen_teboulle(STEP / 2), tol=0, max_iter=12, checkpoint=path)
    np.testing.assert_allclose(result.x, plain_loop([STEP] * 7 + [STEP / 2] * 5), atol=1e-13)


def test_the_result_of_a_finished_checkpoint_has_every_block(tmp_path):
    T = chen_teboulle().relaxed(1.5)
    first, again = (sp.solve(T, max_iter=7, checkpoint=tmp_path / "run.npz") for _ in range(2))
    assert_identical(sp.solve(T, again, max_iter=3), sp.solve(T, first, max_iter=3))
