"""What a newcomer is told after a slip, and that no slip passes in silence."""

import warnings

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import splitting as sp

b = np.tri(6)
L, f, g = sp.Gradient(b.shape), sp.SquaredL2(b), 0.1 * sp.L21()
A = sp.block([[f, L.H], [-L, g.conjugate]])
P = sp.BlockMetric([[3, -L.H], [-L, 3]])
M = np.random.default_rng(0).random((8, 5))

SLIPS = [
    (r"L\(x\).*Diagonal", lambda: L * b),
    (r"L\(x\).*Diagonal", lambda: L @ b),
    ("g @ L", lambda: g * L),
    ("g @ L", lambda: f + L),
    (r"L21\(", lambda: sp.L21 @ L),
    (r"L1\(\)", lambda: f + sp.L1),
    ("from_prox", lambda: f + (lambda v, step: v)),
    ("not convex", lambda: -f),
    ("L.H", lambda: L.T),
    ("L.H", lambda: (2 * L).adjoint),
    ("L.H", lambda: sp.block([[f, L], [-L, g.conjugate]])),
    ("L.H", lambda: sp.BlockMetric([[3, -L], [-L, 3]])),
    ("L.H", lambda: sp.proximal_point(A, sp.BlockMetric([[3, -L], [0, 3]]))),
    (r"block\(rows\)", lambda: sp.proximal_point([[f, L.H], [-L, g.conjugate]], P)),
    (r"solve\(f \+ g @ L\)", lambda: sp.solve(f, g, L)),
    ("from_prox", lambda: sp.Problem(lambda v, step: v)),
    ("is a metric", lambda: sp.proximal_point(P, A)),
    (r"input of Gradient\(\(6, 6\)\) has shape", lambda: sp.solve(f + g @ L, x0=b.ravel())),
    ("g @ L", lambda: sp.L1(L)),
    ("g @ L", lambda: sp.L1()(L)),
    ("g @ L", lambda: sp.L21(L)),
    ("g @ L", lambda: sp.L2Ball(L)),
    ("inf", lambda: sp.Box(0, None)),
    (r"^(?!.*Diagonal).*shifted", lambda: sp.linear(M) - np.ones(8)),
    (r"^(?!.*restarted).*sampled", lambda: sp.spdhg(sp.Problem(f, [g], [L])).balanced()),
    (r"1 dimension, .*radius.*\.$", lambda: sp.Simplex(1).prox([1.0, 2.0])),
    (r"chambolle_pock\(Problem", lambda: sp.chambolle_pock(f, g, L)),
    (r"fista\(f \+ g @ L", lambda: sp.fista(f, g)),
    ("SquaredL2", lambda: sp.L2() ** 2),
    (r"L1\(\)", lambda: 0.1 * sp.L1),
    (r"wrong way.*L\.H", lambda: sp.solve(f + g @ L.H)),
    ("gradient_formula", lambda: type("Mine", (sp.Function,), {"gradient": lambda self, x: x})),
]


@pytest.mark.parametrize(("remedy", "slip"), SLIPS)
def test_the_error_names_the_remedy(remedy, slip):
    with pytest.raises((TypeError, ValueError, AttributeError), match=remedy):
        slip()


def test_a_shift_that_would_scale_the_identity_warns_and_keeps_its_meaning():
    K, x = sp.linear(M[:5]), np.ones(5)
    with pytest.warns(UserWarning, match="background"):
        fit = sp.KL(x) @ (K + 5.0)
    with pytest.warns(UserWarning, match="shifted"):
        sp.SquaredL2() @ (K - x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(2 * x) == (sp.KL(x) @ (K + 5 * sp.Identity()))(2 * x)
        assert (sp.KL(x).shifted(-5.0) @ K)(x) == pytest.approx(sp.KL(x)(K(x) + 5))


def test_a_stack_of_pyproximal_is_as_convex_as_its_parts():
    pyproximal = pytest.importorskip("pyproximal")

    def stack(last):
        return sp.from_pyproximal(pyproximal.VStack([pyproximal.L1(), last], nn=[2, 1]))

    boxed = stack(pyproximal.Box(0, 1))
    assert boxed.convex and not stack(pyproximal.L0()).convex
    assert (boxed([1, -2, 0.5]), boxed([1, -2, 3])) == (3, np.inf)
    with pytest.raises(TypeError, match="from_pyproximal"):
        f + pyproximal.L21(2)


def test_l21_of_a_flat_result_warns():
    with pytest.warns(UserWarning, match=r"codomain=.*L2\(\)") as caught:
        g @ M
    assert [warning.filename for warning in caught] == [__file__]
    for build in (lambda: sp.Problem(g=g, L=M), lambda: sp.Problem(g=[g, sp.L1()], L=[M, None])):
        with pytest.warns(UserWarning, match="codomain="):
            build()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        g @ sp.linear(M, codomain=(2, 4)), sp.L2() @ M, g @ L
        assert sp.L21()([3.0, 4.0]) == 5


@pytest.mark.parametrize(
    "method",
    [
        lambda K: sp.chambolle_pock(sp.Problem(sp.L1(), sp.SquaredL2(np.ones(8)), K)),
        lambda K: sp.chambolle_pock(sp.Problem(g=sp.L1(), L=K), tau=0.01, sigma=0.01).corrected(),
        lambda K: sp.fista(sp.SquaredL2(np.ones(8)) @ K + sp.L1()),
        lambda K: sp.proximal_point(0, sp.Entropy(), (sp.SquaredL2(np.ones(8)) @ K).gradient),
    ],
)
def test_an_unchecked_adjoint_is_certified_only_if_it_is_exact(method):
    def certificate(factor, check=False):
        op = LinearOperator(M.shape, lambda v: M @ v, lambda v: factor * M.T @ v, dtype=float)
        return method(sp.linear(op, check=check)).certificate

    assert certificate(1.0).conditions == certificate(1.0, check=True).conditions
    wrong = certificate(1.05)
    assert not wrong.covered and not wrong.claims
    assert any("is not exact" in failure for failure in wrong.failures)


def test_an_uncovered_run_blames_its_parameters():
    T = sp.chambolle_pock(f + g @ L, tau=5, sigma=5)
    with pytest.warns(sp.UncertifiedWarning):
        advice = sp.solve(T, max_iter=3).advice
    assert "τσ‖L‖²" in advice and T.certificate.advice in advice and "no solution" not in advice


def test_the_correction_is_suggested_only_where_it_can_be_made():
    def advice(first):
        P = sp.BlockMetric([[first, -L.H, 0], [0, 3, 0], [1, 0, 1]])
        A = sp.block([[f, L.H, -1], [-L, g.conjugate, 0], [-1, 0, 1]])
        return sp.proximal_point(A, P).certificate.advice

    assert "corrected" in advice(1) and "corrected" not in advice(0)
