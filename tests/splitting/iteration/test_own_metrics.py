"""Metrics with only `__call__`, resolvents as operators, and operators on tuples."""

import numpy as np
import pytest

import splitting as sp
from splitting.testing import ConformanceError, check_metric, check_resolvent
from tests.support.own_space import definite

rng = np.random.default_rng(0)
N = 5
M, Q = definite(rng, N), definite(rng, N)
S = np.triu(Q) - np.tril(Q)
C, V = rng.standard_normal((2, N))
K, B = rng.standard_normal((7, N)), rng.standard_normal(7)
LOW, *_, HIGH = np.linalg.eigvalsh(M)


class Bare(sp.Metric):
    def __call__(self, z):
        return M @ np.asarray(z)


class Bounded(Bare):
    spectrum = (LOW, HIGH)


class Solvable(Bounded):
    def solve(self, v):
        return np.linalg.solve(M, v)


class ByArithmetic(sp.Metric):
    def __call__(self, z):
        return M @ z


DEFINITE = [Bounded(), Solvable(), ByArithmetic(), sp.linear(M)]


@pytest.mark.filterwarnings("ignore::splitting.UncertifiedWarning")
@pytest.mark.parametrize("P", [Bare(), *DEFINITE], ids=repr)
def test_a_step_in_the_metric(P):
    h = sp.SquaredL2(C)
    T = sp.proximal_point(0, P, forward=h.gradient)
    np.testing.assert_allclose(
        sp.solve(T, V, tol=0, max_iter=1).x, V - np.linalg.solve(M, V - C), atol=1e-9
    )
    J = sp.linear_monotone(Q + S).resolvent(P)
    np.testing.assert_allclose(J(V), np.linalg.solve(M + Q + S, M @ V), atol=1e-9)
    np.testing.assert_allclose((2 * sp.metric(P) + 1)(V), 2 * M @ V + V)
    np.testing.assert_allclose(sp.metric(P).solve(V), np.linalg.solve(M, V), atol=1e-9)
    check_metric(P, N)


@pytest.mark.parametrize("P", DEFINITE, ids=repr)
def test_a_symmetric_metric_is_certified_no_further_than_is_true(P):
    def method(weight):
        return sp.proximal_point(0, P, forward=(weight * LOW * sp.SquaredL2(C)).gradient)

    assert sp.metric(P).is_symmetric and sp.metric(P).norm(V) == pytest.approx((V @ M @ V) ** 0.5)
    assert method(1.5).covered and not method(2.1).covered
    np.testing.assert_allclose(sp.solve(method(1.5)).x, C, atol=1e-3)
    result = sp.solve(sp.proximal_point(sp.L1(C), P, implicit=True), V, tol=1e-8)
    np.testing.assert_allclose(result.x, C, atol=1e-6)


def test_without_a_spectrum_the_advice_asks_for_one():
    assert "spectrum" in sp.proximal_point(sp.SquaredL2(C), Bare()).certificate.advice


def test_a_metric_on_blocks_cancels_like_a_block_metric():
    L = sp.linear(K)
    tau = 0.9 / L.norm()

    class PrimalDual(sp.Metric):
        def __call__(self, z):
            x, y = z
            return x / tau - L.H(y), y / tau - L(x)

    A = sp.block([[sp.L1(), L.H], [-L, sp.SquaredL2(B).conjugate]])
    ours = sp.proximal_point(A, PrimalDual(), primal=0, dual=1, names=("u", "p"))
    preset = sp.chambolle_pock(sp.Problem(sp.L1(), sp.SquaredL2(B), L), tau=tau, sigma=tau)
    assert ours.covered and "u⁺" in ours.explain() and "p⁺" in ours.explain()
    np.testing.assert_allclose(
        *(sp.solve(T, tol=0, max_iter=9).x for T in (ours, preset)), atol=1e-13
    )
    check_metric(PrimalDual(), (np.zeros(N), np.zeros(7)))


@pytest.mark.parametrize(
    ("members", "law"),
    [
        ({"__call__": lambda self, z: M @ np.asarray(z) + 1}, "linear"),
        ({"__call__": lambda self, z: (M + S) @ z}, "symmetric"),
        ({"spectrum": (1.1 * LOW, HIGH)}, "below"),
        ({"spectrum": (LOW, 0.9 * HIGH)}, "above"),
        ({"solve": lambda self, v: v / np.diag(M)}, "solve"),
    ],
)
def test_a_broken_metric_fails_its_check(members, law):
    with pytest.raises(ConformanceError, match=law):
        check_metric(type("Broken", (Solvable,), members)(), N)


class Solve(sp.Resolvent):
    def __init__(self, P):
        self.P = np.column_stack([P(e) for e in np.eye(N)])

    def __call__(self, v):
        return np.linalg.solve(self.P + Q + S, self.P @ v + C)


class Affine(sp.MonotoneOperator):
    """x ↦ (Q + S)x − c, known only by its resolvents."""

    def resolvent(self, P=1.0, **options):
        return Solve(sp.metric(P))


ZERO = np.linalg.solve(Q + S, C)


@pytest.mark.parametrize("P", [2.0, np.arange(1.0, 6), sp.linear(M), Solvable()], ids=repr)
def test_an_own_resolvent_is_asked_with_its_block_of_the_metric(P):
    T = sp.proximal_point(Affine(), P)
    np.testing.assert_allclose(T(V), Solve(sp.metric(P))(V), atol=1e-10)
    result = sp.solve(T, V, tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(result.x, ZERO, atol=1e-7)
    check_resolvent(Affine(), N, P)


def test_an_own_resolvent_in_a_primal_dual_sweep():
    L = sp.linear(K)
    A = sp.block([[Affine(), L.H], [-L, sp.SquaredL2(B).conjugate]])
    T = sp.proximal_point(A, sp.BlockMetric([[L.H @ L + 0.1, -L.H], [-L, 1.0]]), primal=0, dual=1)
    result = sp.solve(T, tol=1e-9)
    np.testing.assert_allclose(result.x, np.linalg.solve(Q + S + K.T @ K, C + K.T @ B), atol=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda J: J,
        lambda J: J.relaxed(1.5),
        lambda J: J.inertial(0.2),
        lambda J: J.halpern().restarted(),
        lambda J: J @ J,
        lambda J: sp.convex_combination([J, J.relaxed(0.5)]),
    ],
)
@pytest.mark.parametrize(
    "J", [Affine().resolvent(2.0), sp.Quadratic(Q, -Q @ ZERO).subdifferential.resolvent(2.0)]
)
def test_a_resolvent_is_a_fixed_point_operator(J, make):
    assert isinstance(J, sp.FixedPointOperator)
    result = sp.solve(make(J), V, tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(result.x, ZERO, atol=1e-7)


def test_resolvents_in_unknown_metrics_are_not_certified_together():
    J, other = Solve(sp.metric(2.0)), Solve(sp.metric(sp.linear(M)))
    shrink = sp.proximal_point(sp.L1(), 1.0)
    assert not (J @ other).covered and not (J @ shrink).covered
    assert (Affine().resolvent(2.0) @ shrink).covered
    assert not (Affine().resolvent(sp.linear(M)) @ shrink).covered
    assert sp.spectral_radius(J, V) == pytest.approx(
        max(abs(2 / np.linalg.eigvals(2 * np.eye(N) + Q + S)))
    )


def test_a_broken_resolvent_fails_its_check():
    class Deaf(Affine):
        def resolvent(self, P=1.0):
            return Solve(sp.metric(1.0))

    class Reflection(sp.Resolvent):
        def __call__(self, v):
            return 2 * np.maximum(v, 0) - v

    with pytest.raises(ConformanceError, match="is P used"):
        check_resolvent(Deaf(), N)
    with pytest.raises(ConformanceError, match="firmly"):
        check_resolvent(Reflection(), N)


class Consensus(sp.MonotoneOperator):
    """The normal cone of u = v."""

    def formula(self, xp, v, step):
        mean = (v[0] + v[1]) / 2
        return mean, mean


@pytest.mark.parametrize("engine", ["array", "fused"])
@pytest.mark.parametrize(
    "A", [Consensus(), sp.from_resolvent(lambda v, step: ((v[0] + v[1]) / 2,) * 2)]
)
def test_an_operator_on_a_tuple_of_blocks(A, engine):
    T = sp.proximal_point(
        A, (2.0, 2.0), forward=(sp.SquaredL2(C).gradient, sp.SquaredL2(V).gradient)
    )
    result = sp.solve(T, tol=1e-9, engine=engine)
    assert result.converged
    np.testing.assert_allclose(result.x, [(C + V) / 2] * 2, atol=1e-7)
    with pytest.raises(ValueError, match="one positive number"):
        sp.proximal_point(A, (1.0, 2.0))


def test_a_checkpoint_tells_operators_on_tuples_apart(tmp_path):
    def run(weight, steps):
        A = sp.from_resolvent(lambda v, step: (v[0] / (1 + weight * step), v[1] / (1 + step)))
        return sp.solve(
            sp.proximal_point(A, (2.0, 2.0)),
            (C, V),
            tol=0,
            max_iter=steps,
            checkpoint=tmp_path / "run.npz",
        )

    run(1.0, 2)
    np.testing.assert_allclose(run(1.0, 4).x[0], C / 1.5**4)
    with pytest.raises(ValueError, match="another problem"):
        run(2.0, 6)


def test_callables_take_names():
    f = sp.from_prox(lambda v, step: v, name="prior")
    B = sp.from_callable(lambda x: x, cocoercivity=1.0, name="drift")
    text = sp.proximal_point(f, 1.0, forward=B, names="image").explain()
    assert all(word in text for word in ("prior", "drift", "image⁺")) and "lambda" not in text
    assert "halve" in sp.from_map(lambda z: z / 2, name="halve").explain()
    with pytest.raises(ValueError, match="2 blocks"):
        sp.proximal_point(0, (1.0, 1.0), names=["a", "b", "c"])


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_matrix_along_an_axis(axis):
    shape = [3, 4, 2]
    shape[axis] = N
    x = np.random.default_rng(1).standard_normal(shape)
    b = np.moveaxis(np.tensordot(K, x, (1, axis)), 0, axis)
    np.testing.assert_allclose(sp.linear(K, axis=axis, domain=x.shape)(x), b, atol=1e-13)
    L = sp.linear(K, axis=axis)
    np.testing.assert_allclose(L(x), b, atol=1e-13)
    np.testing.assert_allclose(sp.solve(sp.SquaredL2(b) @ L, tol=1e-9).x, x, atol=1e-6)
    shrunk = np.moveaxis(np.tensordot(np.linalg.inv(np.eye(N) + K.T @ K), x, (1, axis)), 0, axis)
    np.testing.assert_allclose(
        sp.solve(sp.SquaredL2(x) + sp.SquaredL2() @ L, tol=1e-9).x, shrunk, atol=1e-6
    )
    assert sp.solve(sp.SquaredL2() @ L, x, max_iter=3).x.shape == x.shape


class Shifted(sp.MonotoneOperator):
    """x ↦ x − C, for weights as P."""

    def resolvent(self, P=1.0):
        weights = sp.metric(P)(np.ones(N))

        class Divide(sp.Resolvent):
            def __call__(self, v):
                return (weights * v + C) / (weights + 1)

        return Divide()


@pytest.mark.filterwarnings("ignore::splitting.ConvergenceWarning")
def test_an_operators_own_resolvent_is_judged_with_its_metric():
    stiff = Shifted().resolvent(np.array([1e7, 1, 1, 1, 1]))
    assert stiff.covered and sp.solve(stiff, np.zeros(N), max_iter=300).status == "max_iter"
    np.testing.assert_allclose(sp.solve(Shifted().resolvent(P=2.0), V).x, C, atol=1e-4)
    assert not Shifted().resolvent(sp.linear(-0.7 * np.eye(N))).covered


@pytest.mark.parametrize("P", [M, abs(M)], ids=["signed", "positive"])
def test_a_bare_matrix_as_a_metric_is_pointed_to_linear(P):
    with pytest.raises(ValueError, match="wrap a matrix in `linear`"):
        sp.solve(sp.proximal_point(sp.SquaredL2(C), P))


def test_matrices_along_two_axes_add_without_a_domain():
    L, x = sp.linear(M, axis=0) - sp.linear(S, axis=1), rng.standard_normal((N, N))
    np.testing.assert_allclose(L(x), M @ x - x @ S.T)
    result = sp.solve(sp.SquaredL2(x) + sp.SquaredL2() @ L, tol=1e-8)
    np.testing.assert_allclose(result.x + L.H(L(result.x)), x, atol=1e-5)
