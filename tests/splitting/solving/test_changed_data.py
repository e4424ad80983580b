"""Arrays that change after a problem is built give the new problem's answer, or a refusal."""

import copy
import pickle
import tracemalloc

import array_api_strict
import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import splitting as sp
from tests.support.runs import regression

M, b = regression()
Y = np.array([3.0, -1.0, 2.0, 0.5, -2.0, 1.0])
FIRST, SECOND = np.arange(1.0, 7.0) / 4, np.array([0.5, 2.0, 0.0, 1.0, 3.0, 0.25])


def shrunk(v, by):
    return v - np.clip(v, -by, by)


def near_y(f):
    return f + sp.SquaredL2(Y)


def fitted(w):
    return np.linalg.solve(M.T @ M + np.diag(w), M.T @ b)


# For each, the objective and its minimiser as functions of one array.
REFILLED = {
    "measurement": (lambda a: sp.SquaredL2(a) + 0.25 * sp.L1(), lambda a: shrunk(a, 0.25)),
    "behind a factorisation": (
        lambda a: sp.SquaredL2(a) @ M[:6] + sp.SquaredL2(),
        lambda a: np.linalg.solve(M[:6].T @ M[:6] + np.eye(6), M[:6].T @ a),
    ),
    "normal": (lambda a: near_y(sp.HalfSpace(a, -9)), lambda a: Y - a * (a @ Y + 9) / (a @ a)),
    "right side": (
        lambda a: near_y(sp.AffineSet(M.T, a) @ np.eye(9, 6, dtype=int).tolist()),
        lambda a: np.linalg.solve(M[:6].T, a),
    ),
    "bound": (lambda a: near_y(sp.Box(-np.inf, a)), lambda a: np.minimum(Y, a)),
    "slope": (lambda a: near_y(sp.Linear(a)), lambda a: Y - a),
    "shift": (lambda a: near_y(sp.L1().shifted(a)), lambda a: a + shrunk(Y - a, 1)),
    "weights of a norm": (lambda a: near_y(a * sp.L1()), lambda a: shrunk(Y, a)),
    "weights of a quadratic": (lambda a: sp.SquaredL2(b) @ M + a * sp.SquaredL2(), fitted),
    "weights in a problem": (
        lambda a: sp.Problem(f=2 * (a * sp.SquaredL2()), g=2 * sp.SquaredL2(b), L=M),
        fitted,
    ),
}


@pytest.mark.parametrize(("objective", "minimiser"), REFILLED.values(), ids=REFILLED)
def test_a_refilled_function_gives_the_new_answer(objective, minimiser):
    array = FIRST.copy()
    what = objective(array)
    for values in (FIRST, SECOND, FIRST):
        array[:] = values
        result = sp.solve(what, tol=1e-10)
        assert result.converged and array.flags.writeable
        np.testing.assert_allclose(result.x, minimiser(values), atol=1e-6)
        np.testing.assert_array_equal(array, values)


@pytest.mark.parametrize("engine", ["array", "fused"])
def test_a_method_follows_refilled_measurements_and_weights_of_norms(engine):
    data, weights = FIRST.copy(), FIRST.copy()
    T = sp.douglas_rachford(sp.Problem(f=sp.SquaredL2(data), g=weights * sp.L1()))
    sp.solve(T, engine=engine)
    data[:], weights[:] = Y, SECOND + 0.125
    np.testing.assert_allclose(
        sp.solve(T, tol=1e-10, engine=engine).x, shrunk(Y, weights), atol=1e-7
    )


def test_direct_calls_follow_a_refill():
    a, weights = FIRST.copy(), FIRST.copy()
    plane, fit = sp.HalfSpace(a, -9), (weights * sp.SquaredL2()) @ M[:6]
    plane.prox(Y), fit.prox(Y)
    a *= 0.5
    weights[:] = SECOND
    np.testing.assert_allclose(plane.prox(Y), Y - a * (a @ Y + 9) / (a @ a))
    curvature = M[:6].T @ np.diag(SECOND) @ M[:6]
    np.testing.assert_allclose(fit.prox(Y), np.linalg.solve(np.eye(6) + curvature, Y))
    assert fit(Y) == pytest.approx(Y @ curvature @ Y / 2)


@pytest.mark.parametrize(
    ("function", "value", "message"),
    [
        (sp.L1, np.nan, "NaN"),
        (lambda a: sp.Box(0, a), -1, "box is empty"),
        (sp.Hinge, 0, "must be −1 or 1"),
        (sp.KL, -1, "cannot be negative"),
        (lambda a: a * sp.L1(), -1, "at least 0"),
        (lambda a: sp.AffineSet(np.ones((6, 6)), a), 2, "no solution"),
    ],
)
def test_refilled_data_are_checked_as_new_ones_are(function, value, message):
    array = np.ones(6)
    objective = near_y(function(array))
    array[2] = value
    with pytest.raises(ValueError, match=message):
        sp.solve(objective)


def behind(L):
    return sp.L1() @ L + sp.SquaredL2(Y)


def closure(A):
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y, dtype=float)


class OwnMap(sp.LinearMap):
    domain = codomain = sp.ArraySpace(6)

    def __init__(self, d):
        self.d, self.scratch = d, np.zeros(6)

    def forward(self, x):
        return np.multiply(self.d, x, out=self.scratch)

    backward = forward


# For each, an array and what is built from it.
REFUSED = {
    "matrix": (M, behind),
    "Fortran matrix": (np.asfortranarray(M), behind),
    "integer matrix": (np.arange(12).reshape(2, 6), behind),
    "quadratic form": (np.eye(6), lambda Q: near_y(sp.Quadratic(Q))),
    "equations": (M[:2], lambda A: near_y(sp.AffineSet(A, b[:2]))),
    "declared norm": (M, lambda A: behind(sp.linear(A, norm=9))),
    "block": (M, lambda A: sp.Problem(f=sp.SquaredL2(Y), g=[sp.L1(), sp.L2()], L=[M, A])),
    "diagonal": (FIRST, lambda d: behind(sp.Diagonal(d))),
    "adjoint of a diagonal": (FIRST * 1j, lambda d: behind(sp.Diagonal(d).H)),
    "factor of a map": (FIRST, lambda d: behind(d * sp.linear(M[:6]))),
    "added diagonal": (FIRST, lambda d: behind(sp.linear(M[:6]) + d)),
    "mask": (FIRST > 0.5, lambda keep: behind(sp.Mask(keep))),
    "kernel": (FIRST[:3], lambda kernel: behind(sp.Convolution(kernel, 6))),
    "space": (FIRST, lambda w: behind(sp.linear(M, domain=sp.ArraySpace(6, weights=w)))),
    "pylops": (M, lambda A: behind(pylops.MatrixMult(A))),
    "inside pylops": (FIRST, lambda d: behind(pylops.FirstDerivative(6) @ pylops.Diagonal(d))),
    "closure": (M, lambda A: behind(closure(A))),
    "own map": (FIRST, lambda d: behind(OwnMap(d))),
    "converted measurement": (np.arange(6, dtype=np.uint8), lambda a: near_y(sp.L1(a))),
    "converted labels": (np.ones(6, int), lambda a: near_y(sp.Hinge(a))),
    "converted weights": (FIRST > 0.5, lambda w: near_y(w * sp.L1())),
    "first of two weights": (FIRST, lambda w: near_y(SECOND * (w * sp.L1()))),
    "second of two weights": (FIRST, lambda w: near_y(w * (SECOND * sp.L1()))),
    "divisor of a function": (FIRST, lambda w: near_y(sp.L1() / w)),
    "divisor of a map": (FIRST, lambda d: behind(sp.linear(M[:6]) / d)),
    "subtracted slope": (FIRST, lambda c: sp.SquaredL2(Y) - sp.Linear(c)),
    "shift behind a map": (FIRST, lambda a: near_y(2 * (sp.L1() @ M).shifted(a))),
    "steps from weights": (FIRST, lambda w: sp.fista(w * sp.SquaredL2(Y) + sp.L1())),
    "combined methods": (M, lambda A: sp.chambolle_pock(behind(A)).relaxed(1.5).restarted()),
}


@pytest.mark.filterwarnings("ignore:In `g @")
@pytest.mark.parametrize(("original", "build"), REFUSED.values(), ids=REFUSED)
def test_a_change_that_would_mix_two_problems_is_refused(original, build):
    array = original.copy("K")
    what = build(array)
    first = sp.solve(what, max_iter=5)
    np.testing.assert_array_equal(sp.solve(what, max_iter=5).x, first.x)
    array.flat[0] = True if array.dtype == bool else 2 + array.flat[0]
    with pytest.raises(ValueError, match=r"have changed.*Build the functions and maps again"):
        sp.solve(what)
    array.flat[0] = original.flat[0]
    np.testing.assert_array_equal(sp.solve(what, max_iter=5).x, first.x)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "lil", "dok", "dia"])
def test_a_changed_sparse_matrix_is_refused(kind):
    A = scipy.sparse.csr_array(M).asformat(kind)
    objective = behind(A)
    sp.solve(objective, max_iter=2)
    if kind in ("lil", "dok"):
        A[1, 1] = 7.0
    else:
        A.data *= 5
    with pytest.raises(ValueError, match=r"have changed.*Matrix\(9×6\)"):
        sp.solve(objective)


def test_moved_sparse_entries_are_a_change_and_tidied_ones_are_not():
    A = scipy.sparse.csr_array(([1.0, 2.0, 3.0], [4, 1, 1], [0, 3]), shape=(1, 6))
    objective = behind(A)
    A.sum_duplicates()
    assert sp.solve(objective).converged
    A.indices[0] = 0
    with pytest.raises(ValueError, match="have changed"):
        sp.solve(objective)


def test_every_way_into_a_changed_map_refuses_and_a_new_one_works():
    A = M.copy()
    L = sp.linear(A)
    fit, T = sp.SquaredL2(b) @ L, sp.chambolle_pock(behind(L))
    untouched = behind(A)
    fit.prox(Y)
    A *= 5
    calls = L.norm, lambda: L(Y), lambda: fit.prox(Y), T.init, lambda: sp.iterate(T)
    for call in (*calls, lambda: sp.chambolle_pock(untouched)):
        with pytest.raises(ValueError, match="have changed"):
            call()
    x = sp.solve(sp.SquaredL2(b) @ A, tol=1e-10).x
    np.testing.assert_allclose(x, np.linalg.lstsq(5 * M, b)[0], atol=1e-8)


def test_one_list_may_give_two_matrices():
    rows = [[1.0, 0.0]]
    first = sp.linear(rows)
    rows[0] = [0.0, 1.0]
    np.testing.assert_array_equal((first + sp.linear(rows))([2.0, 3.0]), [5.0])


def test_an_operator_that_never_repeats_exactly_has_not_changed():
    rng = np.random.default_rng(0)
    op = LinearOperator(M.shape, lambda x: M @ x + 1e-9 * rng.normal(size=9), lambda y: M.T @ y)
    objective = behind(op)
    assert all(sp.solve(objective, max_iter=1).iterations == 1 for _ in range(20))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copied_problem_is_guarded_from_its_first_run(clone):
    A = M.copy()
    A, objective = clone((A, behind(A)))
    sp.solve(objective, max_iter=2)
    A *= 5
    with pytest.raises(ValueError, match="have changed"):
        sp.solve(objective)


@pytest.mark.parametrize("size", [6, 70_000])
def test_arrays_on_a_device_are_guarded(size):
    device = array_api_strict.Device("device1")
    d, data, hi = (array_api_strict.ones(size, device=device) for _ in range(3))
    hi[0] = np.inf
    objective = sp.L1() @ sp.Diagonal(d) + sp.SquaredL2(data) + sp.Box(0, hi)
    sp.solve(objective, max_iter=1)
    hi[5] = -1.0
    with pytest.raises(ValueError, match="box is empty"):
        sp.solve(objective, max_iter=1)
    hi[5], d[3] = 1.0, 2.0
    with pytest.raises(ValueError, match="have changed"):
        sp.solve(objective, max_iter=1)


LAYOUTS = {
    "plain": lambda a: a,
    "transposed": lambda a: a.T,
    "strided": lambda a: a[::-1, ::2],
    "broadcast": lambda a: np.broadcast_to(a[700], a.shape),
}


@pytest.mark.parametrize("view", LAYOUTS.values(), ids=LAYOUTS)
def test_a_large_array_is_not_copied_and_two_exchanged_entries_show(view):
    whole = np.random.default_rng(0).normal(size=(1000, 1000))
    tracemalloc.start()
    try:
        L = sp.linear(view(whole), norm=100)
        sp.Problem(g=sp.L1(), L=L)
        assert tracemalloc.get_traced_memory()[1] < whole.nbytes / 8
    finally:
        tracemalloc.stop()
    whole[700, [2, 4]] = whole[700, [4, 2]]
    with pytest.raises(ValueError, match="have changed"):
        sp.solve(sp.L1(1.0) @ L)


def test_the_gap_is_that_of_the_data_of_the_run():
    data = Y.copy()
    objective = sp.SquaredL2(data) + sp.L1()
    read, unread = (sp.solve(objective, tol=1e-12) for _ in range(2))
    assert read.gap == pytest.approx(0, abs=1e-12)
    data += 4
    assert read.gap == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match=r"`b` of SquaredL2.*Read `gap` before"):
        _ = unread.gap
    assert sp.solve(objective, unread, tol=1e-12).gap == pytest.approx(0, abs=1e-12)


class OwnSquare(sp.Function):
    def __init__(self, centre):
        self.centre = centre

    def value(self, xp, x):
        return xp.sum((x - self.centre) ** 2) / 2

    def formula(self, xp, v, step):
        return (v + step * self.centre) / (1 + step)

    def conjugate_value(self, xp, y):
        return xp.sum(y**2 / 2 + y * self.centre)


@pytest.mark.parametrize(
    "build", [lambda d: behind(pylops.Diagonal(d)), lambda d: OwnSquare(d) + sp.L1() @ M]
)
def test_the_gap_is_refused_after_a_change_in_foreign_code(build):
    array = FIRST.copy()
    unread, read = (sp.solve(build(array), tol=1e-10) for _ in range(2))
    assert read.gap == pytest.approx(0, abs=1e-7)
    array *= 2
    with pytest.raises(ValueError, match="Read `gap` before"):
        _ = unread.gap


def test_the_gap_of_a_pickled_result_can_be_read():
    data = np.arange(24.0).reshape(4, 6).T[::2]
    result = sp.solve(sp.SquaredL2(data) + sp.L1(), tol=1e-12)
    assert pickle.loads(pickle.dumps(result)).gap == pytest.approx(0, abs=1e-10)


def test_a_change_during_a_run_is_refused_and_not_saved(tmp_path):
    data, path = Y.copy(), tmp_path / "run.npz"
    T = sp.chambolle_pock(sp.L1() @ M + sp.SquaredL2(data))

    def meddle(result):
        data[0] += result.iterations == 3

    with pytest.raises(ValueError, match="changed during the run"):
        sp.solve(T, max_iter=5, callback=meddle)
    with pytest.raises(ValueError, match="changed during the run"):
        for result in sp.iterate(T, max_iter=5):
            meddle(result)
    data[:] = Y
    with pytest.raises(ValueError, match="changed during the run"):
        sp.solve(T, max_iter=5, callback=meddle, checkpoint=path, checkpoint_interval=0)
    data[:] = Y
    np.testing.assert_array_equal(sp.solve(T, checkpoint=path).x, sp.solve(T).x)


def test_a_user_s_function_may_refill_a_problem_of_its_own():
    class Shrinkage(sp.Function):
        def __init__(self):
            self.v = np.zeros(6)
            self.inner = sp.SquaredL2(self.v) + sp.L1()

        def prox(self, v, step=1.0):
            self.v[:] = v / step
            return step * self.inner.prox(np.zeros(6), 1e15)

    T = sp.douglas_rachford(sp.Problem(f=Shrinkage(), g=sp.SquaredL2(Y)))
    result = sp.solve(T, tol=1e-9, callback=lambda _: None)
    np.testing.assert_allclose(result.x, shrunk(Y, 1), atol=1e-7)
