"""Maps whose code is the user's: subclasses, and objects with `matvec`."""

import dataclasses

import array_api_strict as xs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import splitting as sp
from spaces.arrays.backend import Backend, to_host
from tests.support.maps import normal

A, B = normal((6, 6)), normal(6, seed=1)
EXPECTED = np.linalg.solve(A.T @ A + np.eye(6), A.T @ B)


class Subclass(sp.LinearMap):
    domain = codomain = sp.ArraySpace(6)

    def __init__(self, forward, backward):
        self.functions = forward, backward

    def forward(self, x):
        return self.functions[0](x)

    def backward(self, y):
        return self.functions[1](y)


def operator(forward, backward, size=6, dtype=float):
    return LinearOperator((size, size), forward, backward, dtype=dtype)


def ridge(L, b=B):
    return sp.solve(sp.SquaredL2(b) @ L + sp.SquaredL2(), tol=1e-9, engine="array").x


def in_place(M):
    def apply(x):
        x[:] = M @ x
        return x

    return apply


def into(buffer, M):
    def apply(x):
        buffer[:] = 0
        buffer[:] += M @ x
        return buffer

    return apply


@pytest.mark.parametrize("kind", [Subclass, operator])
def test_code_that_overwrites_its_input_or_reuses_a_buffer(kind):
    assert_allclose(ridge(kind(in_place(A), in_place(A.T))), EXPECTED, atol=1e-6)
    buffer = np.zeros(6)
    assert_allclose(ridge(kind(into(buffer, A), into(buffer, A.T))), EXPECTED, atol=1e-6)


def test_an_operator_that_leaves_its_input_alone_gets_no_copy():
    seen = []
    L = sp.linear(operator(lambda x: seen.append(x) or A @ x, A.T.dot))
    for _ in range(3):  # The first calls show that.
        L(B)
    assert np.shares_memory(seen[-1], B)


@pytest.mark.parametrize("kind", [Subclass, operator])
@pytest.mark.parametrize("wrong", [A, -A.T, 1.01 * A.T, 0 * A], ids=range(4))
@pytest.mark.parametrize("norm", [None, 9.0])
def test_a_wrong_adjoint_is_refused_unless_it_is_meant(kind, wrong, norm):
    with pytest.raises(ValueError, match=r"adjoint .* is wrong"):
        ridge(sp.linear(kind(A.dot, wrong.dot), norm=norm))
    L = sp.linear(kind(A.dot, wrong.dot), norm=norm, check=False)
    method = sp.chambolle_pock(sp.Problem(sp.SquaredL2(), sp.L1(B), L))
    with pytest.warns(sp.UncertifiedWarning, match="adjoint of .* is not exact"):
        assert sp.solve(method, tol=0, max_iter=2).iterations == 2


@pytest.mark.parametrize(
    "objective",
    [
        lambda L: sp.Problem(f=sp.SquaredL2(B) @ L, g=sp.L1()),
        lambda L: sp.SquaredL2(B) + sp.L1() @ sp.stack([L] * 17).with_norm(99),
        lambda L: sp.SquaredL2(B) + sp.L1() @ L.H,
    ],
)
def test_a_wrong_adjoint_is_found_inside_other_things(objective):
    with pytest.raises(ValueError, match="is wrong"):
        sp.solve(objective(sp.linear(operator(A.dot, A.dot), norm=9)))


def test_a_wrong_adjoint_is_found_in_a_traceable_subclass():
    class Traceable(Subclass):
        traceable = True

    with pytest.raises(ValueError, match="`backward`"):
        ridge(Traceable(lambda x: 2 * x, lambda y: 3 * y).with_norm(2))


def test_a_missing_conjugate_is_refused():
    C = normal((6, 6), complex)
    with pytest.raises(ValueError, match="is wrong"):
        ridge(operator(C.dot, C.T.dot, dtype=complex))


@pytest.mark.parametrize("size", [1, 50, 20_000])
@pytest.mark.parametrize("declared", [np.float32, np.float64])
def test_no_false_alarm_for_single_precision(size, declared):
    def forward(x):
        return np.cumsum(x, dtype=np.float32).astype(declared)

    L = sp.linear(operator(forward, lambda y: forward(y[::-1])[::-1], size, declared))
    exact = 0.5 / np.sin(np.pi / (4 * size + 2))
    assert exact <= L.norm() <= 1.02 * exact


@pytest.mark.parametrize(
    ("error", "message", "L"),
    [
        (TypeError, "no adjoint", operator(A.dot, None)),
        (ValueError, "NaN", operator(lambda x: x * np.nan, A.dot)),
        (ValueError, "NaN", operator(A.dot, lambda x: x * np.nan)),
        (TypeError, "returned None", Subclass(lambda x: None, A.dot)),
        (ValueError, "returned shape", Subclass(lambda x: x[1:], A.dot)),
        (TypeError, "ArraySpace", type("Bare", (Subclass,), {"domain": (6,)})(A.dot, A.T.dot)),
    ],
)
def test_broken_maps_are_refused(error, message, L):
    with pytest.raises(error, match=message):
        ridge(L)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_dataclass_is_a_map(frozen):
    @dataclasses.dataclass(frozen=frozen)
    class Stored(sp.LinearMap):
        matrix: np.ndarray
        domain = codomain = sp.ArraySpace(6)

        def forward(self, x):
            return self.matrix @ x

        def backward(self, y):
            return self.matrix.T @ y

    assert_allclose(ridge(Stored(A / 2) + Stored(A / 2)), EXPECTED, atol=1e-6)


class OnDevice:
    """An operator that, like one of PyLops with CuPy data, takes only its own kind of array."""

    shape = (6, 6)

    def __init__(self, matrix, hidden):
        self.matvec, self.rmatvec = (lambda x: matrix @ x), (lambda y: matrix.T @ y)
        self.args = () if hidden else [(matrix,)]


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(("device", "dtype"), [("device1", float), ("no_float64", np.float32)])
def test_an_operator_is_probed_on_its_device(hidden, device, dtype):
    matrix, b = (xs.asarray(v.astype(dtype), device=xs.Device(device)) for v in (A, B))
    domain = sp.ArraySpace(6, backend=Backend.of(b)) if hidden else None
    L = sp.linear(OnDevice(matrix, hidden), domain=domain)
    assert 1 <= L.norm() / np.linalg.norm(A, 2) <= 1.02
    x = sp.solve(sp.SquaredL2(b) @ L + sp.SquaredL2(), tol=1e-5).x
    assert x.device == b.device
    assert_allclose(to_host(x), EXPECTED, atol=1e-3)


def test_an_operator_may_hold_a_scalar_type_as_its_dtype():
    class Doubling:
        shape = (3, 3)

        def __init__(self):
            self.dtype = np.float64  # As SciPy's operators do from version 1.18 on.

        def matvec(self, x):
            return 2 * x

        rmatvec = matvec

    assert sp.linear(Doubling()).norm() == pytest.approx(2, rel=0.02)
