"""Maps, couplings and functions that are given by their value alone."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose

import splitting as sp
from benchmarks.derivatives import CASES, fifth_iterate
from splitting.testing import check_function
from tests.support.engines import noise
from tests.support.saddles import steps_of

pytestmark = pytest.mark.filterwarnings("ignore::splitting.UncertifiedWarning")

B, M = noise(5), noise((5, 5), seed=1) / 2
WEIGHTED = sp.ArraySpace(5, weights=np.arange(1.0, 6))
GRAM = sp.ArraySpace(5, gram=np.eye(5) + M @ M.T)


def derived(formula, **constants):
    return sp.NonlinearMap(formula, traced=True, **constants)


def differences(function, x):
    return np.array([function(x + h) - function(x - h) for h in 1e-6 * np.eye(x.size)]) / 2e-6


class LogCosh(sp.Function):
    separable, smoothness = True, 1.0

    def entry_values(self, xp, x):
        return xp.log(xp.cosh(x))


class Quartic(sp.Function):
    def __call__(self, x):
        return np.sum(np.abs(x) ** 4) / 4


@pytest.mark.parametrize("case", CASES)
def test_a_run_fuses_and_has_the_iterates_of_the_hand_written_derivative(case):
    T, start = CASES[case](True, n=18)
    expected = fifth_iterate(*CASES[case](False, n=18), "array")
    assert_allclose(fifth_iterate(T, start, "array"), expected, atol=1e-12)
    assert "Not fused" not in T.explain()


def test_a_linear_map_inside_is_applied_as_often_as_by_hand():
    def applications(by_hand):
        calls = []
        pair = lambda x: calls.append(1) or M @ x, lambda y: calls.append(1) or M.T @ y
        L = sp.linear(pair, domain=5)

        def adjoint(xp, x, y):
            return L.H(xp.cos(L(x)) * y)

        N = sp.NonlinearMap(lambda xp, x: xp.sin(L(x)), adjoint if by_hand else None, traced=True)
        T = sp.nl_pdps(sp.SquaredL2(B) @ N, tau=0.1, sigma=0.1)
        state = T.init(B)
        T.step(state)
        calls.clear()
        for _ in range(10):
            state.advance(report=False)
        return len(calls)

    assert applications(by_hand=False) == applications(by_hand=True) == 20


@pytest.mark.parametrize("codomain", [None, WEIGHTED, GRAM])
@pytest.mark.parametrize("domain", [None, WEIGHTED, GRAM])
def test_the_spaces_of_a_map_inside_do_not_change_the_slope(domain, codomain):
    L = sp.linear(M, domain=domain, codomain=codomain)
    N = derived(lambda xp, x: xp.sin(L(x * x)))
    assert_allclose(N.adjoint_derivative(B, M[0]), 2 * B * (M.T @ (np.cos(M @ B**2) * M[0])))


@pytest.mark.parametrize("space", [WEIGHTED, GRAM])
@pytest.mark.parametrize("side", ["domain", "codomain"])
@pytest.mark.parametrize("place", ["before", "after"])
def test_the_minimiser_does_not_depend_on_the_inner_product(space, side, place):
    L, N = sp.linear(M, **{side: space}), derived(lambda xp, x: x + 0.3 * xp.sin(x))
    objective = sp.SquaredL2(B) @ (N @ L if place == "before" else L @ N) + sp.SquaredL2(M[0])
    best = scipy.optimize.minimize(objective, np.zeros(5), tol=1e-10)
    descent = sp.forward_backward(sp.Problem(h=objective), tau=0.1)
    assert_allclose(sp.solve(descent, tol=1e-6).x, best.x, atol=1e-4)
    if (place, side) in (("before", "domain"), ("after", "codomain")):
        with pytest.raises(ValueError, match="Use a plain space"):
            sp.solve(objective)
    else:
        assert_allclose(sp.solve(objective, tol=1e-6).x, best.x, atol=1e-4)


def test_compositions_of_derived_and_hand_written_maps():
    sine, square = (
        derived(lambda xp, x: xp.sin(x)),
        sp.NonlinearMap(np.square, lambda x, y: 2 * x * y),
    )
    for N in (
        sine @ M @ sine,
        sine @ square,
        square @ sine,
        derived(lambda xp, x: x * square(sine(x))),
    ):
        h = sp.SquaredL2(M[0]) @ N
        assert_allclose(h.gradient(B), differences(h, B), atol=1e-7)
        T = sp.forward_backward(sp.Problem(h=h), tau=0.1)
        assert_allclose(steps_of(T, 1, x0=B).x, B - 0.1 * differences(h, B), atol=1e-7)
    assert "Not fused" not in sp.nl_pdps(sp.L1(B) @ sine @ sine, tau=1, sigma=1).explain()


def test_a_map_of_a_pair_of_unlike_arrays():
    E, z = derived(lambda xp, z: z[0] @ z[1] ** 2), (M, B + 1j)
    in_matrix, in_vector = E.adjoint_derivative(z, B)
    assert_allclose(E(z), M @ z[1] ** 2)
    assert_allclose(in_matrix, np.outer(B, z[1] ** 2).real)
    assert_allclose(in_vector, 2 * z[1].conj() * (M.T @ B))


def test_a_complex_coupling_with_one_gradient_by_hand():
    def value(xp, x, y):
        return xp.real(xp.vdot(y, x**2)) - xp.sum(abs(y) ** 4)

    x, y = noise(4, complex), noise(4, complex, 1)
    for given in ({}, {"grad_x": lambda xp, x, y: 2 * xp.conj(x) * y}):
        assert sp.check_derivative(sp.Coupling(value=value, traced=True, **given), x, y) < 1e-7
    with pytest.raises(ValueError, match="`grad_x` does not match"):
        sp.check_derivative(sp.Coupling(lambda xp, x, y: 2 * x * y, value=value, traced=True), x, y)


def test_a_coupling_of_one_array_with_itself_keeps_its_arguments_apart():
    K = sp.Coupling(value=lambda xp, x, y: xp.sum(x**2 * y), traced=True).terms[0].kernel
    assert_allclose([K.grad_x(B, B), K.grad_y(B, B)], [2 * B**2, B**2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_subclass_needs_only_its_value(dtype):
    b, weights = B.astype(dtype), np.arange(1, 6, dtype=dtype)
    result = sp.solve(weights * LogCosh() + sp.SquaredL2(b), tol=1e-5)
    assert result.converged and result.certificate.covered and result.x.dtype == dtype
    assert_allclose(weights * np.tanh(result.x), b - result.x, atol=1e-3)


def test_a_subclass_with_a_plain_call_and_no_constant():
    z = noise(3, complex)
    assert_allclose(Quartic().gradient(z), abs(z) ** 2 * z)
    x = sp.solve(sp.bregman_forward_backward(Quartic() + sp.SquaredL2(B), J=None), B, tol=1e-8).x
    assert_allclose(x**3 + x, B, atol=1e-6)
    check_function(LogCosh(), 4)


def test_a_subclass_with_a_prox_is_not_taken_for_smooth():
    class Norm(Quartic):
        def prox(self, v, step=1.0):
            return v

    assert not Norm().has_gradient


def test_a_bare_value_is_left_to_a_generator_that_knows_its_prox():
    class Size(sp.Function):
        def __call__(self, x):
            return np.abs(x).sum()

    class Knowing(sp.Generator):
        def potential(self, xp, x):
            return xp.sum(x**2) / 2

        def mirror(self, xp, x):
            return x

        inverse = mirror

        def prox(self, f, v, step=1.0):
            return sp.L1().prox(v, step) if isinstance(f, Size) else super().prox(f, v, step)

    T = sp.bregman_forward_backward(0.3 * Size() + sp.SquaredL2(B), J=Knowing(), tau=0.5)
    assert_allclose(sp.solve(T, B, tol=1e-9).x, sp.L1().prox(B, 0.3), atol=1e-7)


def test_from_value_claims_only_what_is_declared():
    def value(xp, x):
        return xp.sum(xp.logaddexp(0, M @ x))

    def covered(**traits):
        problem = sp.Problem(f=sp.SquaredL2(B), h=sp.from_value(value, **traits))
        return sp.forward_backward(problem, tau=0.1).covered

    assert covered(smoothness=3, convex=True)
    assert not covered(smoothness=3) and not covered(convex=True)
    assert_allclose(sp.from_value(value).gradient(B), M.T @ scipy.special.expit(M @ B))


def test_refilled_data_are_seen_and_arguments_are_left_alone():
    def formula(xp, x):
        x *= data
        return x

    data, x = np.ones(5), B.copy()
    N = derived(formula)
    N.adjoint_derivative(x, B)
    data[:] = 2
    assert_allclose([N(x), N.adjoint_derivative(x, B), 2 * x], [2 * B] * 3)
    assert not np.shares_memory(derived(lambda xp, x: x).adjoint_derivative(B, x), x)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        (lambda xp, x: xp.sort(x), r"uses `xp\.sort`"),
        (lambda xp, x: x if x[0] > 0 else -x, "as `if`"),
        (lambda xp, x: math.exp(x[0]) * x, "the `math` module"),
        (lambda xp, x: scipy.sparse.csr_array(M) @ x, "other libraries"),
        (lambda xp, x: x[x > 0], "selects entries by their values"),
        (lambda xp, x: x.__setitem__(0, 1), "writes into an array"),
        (lambda xp, x: sp.L1().prox(x), "calls a prox"),
        (lambda xp, x: xp.round(x) * xp.sign(x), "only rounds or compares"),
    ],
)
def test_what_cannot_be_differentiated_is_refused_with_the_remedy(formula, cause):
    with pytest.raises(TypeError, match=f"{cause}.*write `adjoint_derivative` yourself"):
        sp.solve(sp.SquaredL2(B) @ derived(formula), B)


def test_slips_are_named():
    with pytest.raises(TypeError, match="pass `traced=True`"):
        sp.NonlinearMap(np.exp)
    with pytest.raises(TypeError, match="must take the array namespace"):
        derived(np.exp)(B)
    with pytest.raises(ValueError, match="broadcast"):
        derived(lambda xp, x: x + np.ones(3))(B)
    with pytest.raises(ValueError, match="must return one real number"):
        sp.solve(sp.from_value(lambda xp, x: x**2, smoothness=2) + sp.L1(B))


def test_no_run_starts_on_a_constant_that_a_kink_refutes():
    ramp = derived(lambda xp, x: xp.maximum(x, 0), lipschitz=1, derivative_lipschitz=0)
    K = sp.Coupling(value=lambda xp, x, y: xp.sum(abs(x) * y), traced=True, lipschitz=1)
    size = sp.from_value(lambda xp, x: xp.sum(abs(x)), smoothness=1, convex=True)
    saddles = (
        sp.SaddleProblem(sp.SquaredL2(B), k, sp.SquaredL2(), dual_bound=1) for k in (ramp, K)
    )
    for problem in (*saddles, size + sp.SquaredL2(B)):
        with pytest.raises(ValueError, match=r"declares that .* is smooth, but"):
            sp.solve(problem)
