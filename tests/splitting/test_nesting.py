"""Nested expressions: work in proportion to the depth, right answers, and a limit that is clear."""

import functools
import inspect
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import splitting as sp

pytestmark = pytest.mark.filterwarnings("ignore::splitting.UncertifiedWarning")

B = np.array([1.0, -2.0, 3.0])
M, N = 0.3 * np.random.default_rng(0).normal(size=(2, 3, 3))
Q = np.linalg.qr(M)[0]
K = sp.linear(N)
STEP = sp.proximal_point(sp.SquaredL2(B).subdifferential, 1.0)


def nested(start, grow, times):
    return functools.reduce(lambda inside, _: grow(inside), range(times), start)


def calls(action, most=1_000_000):
    """Count the calls of Python functions, and give up rather than wait for an explosion."""
    count = 0

    def tally(frame, event, argument):
        nonlocal count
        count += event == "call"
        if count > most:
            pytest.fail(f"more than {most} calls")

    sys.setprofile(tally)
    try:
        action()
    finally:
        sys.setprofile(None)
    return count


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def use_function(f):
    return repr(f), f.prox(B), f.smoothness, f.has_gradient, f.recession(B)


def use_operator(A):
    return repr(A), A.lipschitz_bound, A.cocoercivity_bound, A.monotone, A.resolvent(1.0)(B)


def use_map(L):
    return repr(L), L.H(L(B)), L.absolute_sums()


def solve(what):
    result = sp.solve(what, x0=B, max_iter=3, tol=0)
    return str(result.certificate), result.gap


def halving():
    return sp.from_resolvent(lambda v, t: v / (1 + t))


# For each kind: the innermost expression, its direct uses, and what to solve with it.
KINDS = {
    "function": (lambda: sp.L1() @ Q, use_function, lambda f: f + sp.L1() @ M),
    "operator": (halving, use_operator, lambda A: sp.proximal_point(A, 1.0)),
    "map": (lambda: sp.linear(M), use_map, lambda L: sp.SquaredL2(B) + sp.L1() @ L),
    "iteration": (lambda: STEP, repr, lambda T: T),
}
# Each with the number of levels that it adds.
ALTERNATING = {
    "function: shift and conjugate": (lambda f: f.shifted(0.1).conjugate, 2),
    "function: weight and conjugate": (lambda f: (1.1 * f).conjugate, 2),
    "function: envelope and conjugate": (lambda f: sp.moreau_envelope(f, 0.1).conjugate, 2),
    "function: envelope of a sum": (lambda f: sp.moreau_envelope(f + sp.Linear(B), 0.1), 2),
    "function: conjugate of a sum": (lambda f: (f + sp.SquaredL2(B)).conjugate, 2),
    "function: map and shift": (lambda f: (f @ Q).shifted(B), 2),
    "function: infimal convolution": (lambda f: sp.infimal_convolution(f, sp.SquaredL2(B)), 1),
    "operator: multiple and inverse": (lambda A: (1.1 * A).inverse, 2),
    "operator: sum and inverse": (lambda A: (A + 1.0).inverse, 2),
    "map: sum with a declared norm": (lambda L: (L + K).with_norm(50), 2),
    "map: stack": (lambda L: sp.linear(sp.stack([L]), codomain=3), 2),
    "iteration: composed and relaxed": (lambda T: (T @ STEP).relaxed(0.9), 2),
    "iteration: composed and mixed": (lambda T: sp.convex_combination([T @ STEP, STEP]), 2),
    "iteration: inertia": (lambda T: T.inertial(0.01), 1),
    "iteration: anchors and restarts": (lambda T: T.halpern().restarted(5), 2),
}
REPEATED = {
    "function: envelope": lambda f: sp.moreau_envelope(f, 0.1),
    "function: shift": lambda f: f.shifted(0.1),
    "operator: multiple": lambda A: 1.001 * A,
    "operator: parallel sum": lambda A: sp.parallel_sum(A, 2.0),
    "map: product": lambda L: K @ L,
    "map: name": lambda L: sp.linear(L, name="K"),
    "map: shapes": lambda L: sp.linear(sp.linear(L, domain=(3, 1)), domain=3),
    "iteration: composition": lambda T: STEP @ T,
    "iteration: mean": lambda T: sp.convex_combination([T, STEP]),
    "iteration: relaxation": lambda T: T.relaxed(0.999),
}
EVERY = {name: grow for name, (grow, _) in ALTERNATING.items()} | REPEATED


@pytest.mark.parametrize("name", EVERY)
def test_twice_the_depth_is_twice_the_work(name):
    innermost, use, problem = KINDS[name.partition(":")[0]]

    def work(times):
        expression = nested(innermost(), EVERY[name], times)
        return np.array([calls(lambda: use(expression)), calls(lambda: solve(problem(expression)))])

    work(1)  # Imports happen here.
    assert np.all(work(20) <= 2.5 * work(10))


@pytest.mark.parametrize("name", ALTERNATING)
def test_a_hundred_levels_work_and_many_more_are_refused(name):
    innermost, use, problem = KINDS[name.partition(":")[0]]
    grow, levels = ALTERNATING[name]
    expression = nested(innermost(), grow, 98 // levels)
    use(expression)
    solve(problem(expression))
    with pytest.raises(ValueError, match="more than 100 levels deep"):
        nested(expression, grow, 20)


def test_the_deepest_function_in_the_deepest_iteration_leaves_the_caller_some_stack():
    f = nested(sp.L1(), lambda f: (f + sp.SquaredL2(B)).conjugate, 50)
    T = nested(sp.proximal_point(f, 1.0), lambda T: T.inertial(0.01), 100)
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 800)
    try:
        solve(T), repr(T)
    finally:
        sys.setrecursionlimit(usual)


@pytest.mark.parametrize(
    ("innermost", "grow"),
    [
        (sp.L1(), lambda f: sp.SeparableSum([f])),
        (halving(), lambda A: sp.block([[A]])),
        (K, lambda L: sp.BlockMap([[L], [K]])),
        (K, lambda L: K @ L + 1),
    ],
)
def test_blocks_and_polynomials_have_the_same_limit(innermost, grow):
    with pytest.raises(ValueError, match="levels deep"):
        nested(innermost, grow, 200)


@pytest.mark.parametrize(
    ("innermost", "grow"),
    [
        (sp.L1(), lambda f: f + f),
        (sp.L1(), lambda f: sp.moreau_envelope(f + f, 1.0)),
        (halving(), lambda A: A + A),
        (K, lambda L: sp.linear(sp.stack([L]).H @ sp.stack([L + K]), name="K")),
        (STEP, lambda T: T @ T),
    ],
)
def test_using_a_part_twice_at_each_level_is_refused_before_it_explodes(innermost, grow):
    with pytest.raises(ValueError, match="parts when written out"):
        nested(innermost, grow, 25)


def test_constants_and_spaces_are_asked_for_once_at_each_level():
    A = nested(sp.from_callable(np.tanh, cocoercivity=1), lambda A: (2 * A).inverse, 40)
    S = nested(sp.linear_monotone(np.eye(3)), lambda A: (A + 1.0).inverse, 40)
    f = nested(sp.L1(), lambda f: sp.moreau_envelope(f + sp.L1(), 1.0), 40)
    calls(lambda: (A.lipschitz_bound, A.strong_monotonicity, S.space, f.recession(B)), most=20_000)


def test_a_thousand_envelopes_are_one_huber_function():
    f = nested(sp.L1(), lambda f: sp.moreau_envelope(f, 0.0025), 1000)
    assert f(B) == pytest.approx((1 + 4) / 5 + 3 - 1.25)
    assert_allclose(f.gradient(B), np.clip(B / 2.5, -1, 1))


def test_a_thousand_shifts_add_up():
    f = nested(sp.L1(), lambda f: f.shifted(B / 1000), 1000)
    assert_allclose(f.prox(-B, 2.5), B + soft(-2 * B, 2.5))


def test_shifts_and_conjugates_agree_with_moreaus_identity():
    def level(prox):
        return lambda v, t: v - t * (0.1 + prox(v / t - 0.1, 1 / t))

    f = nested(sp.L1(), lambda f: f.shifted(0.1).conjugate, 49)
    assert_allclose(f.prox(B, 0.7), nested(soft, level, 49)(B, 0.7))


def test_a_thousand_multiples_multiply():
    A = nested(halving(), lambda A: 1.001 * A, 1000)
    assert_allclose(A.resolvent(1.0)(B), B / (1 + 1.001**1000))


def test_a_thousand_views_keep_the_outermost_weights_and_a_real_domain():
    w, C = np.array([1.0, 2.0, 4.0]), M + 1j * N
    L = nested(sp.linear(C, domain=sp.ArraySpace(3)), REPEATED["map: shapes"], 500)
    L = sp.linear(L, domain=sp.ArraySpace(3, complex, w))
    assert_allclose(L(B + 1j), C @ B)
    assert_allclose(L.H(B + 1j), (C.conj().T @ (B + 1j)).real / w)


def test_terms_may_share_a_thousand_outer_maps():
    power = nested(sp.linear(Q), lambda L: L @ L, 10)
    assert_allclose((power @ (K + 1))(B), np.linalg.matrix_power(Q, 1024) @ (N @ B + B))


def test_nonlinear_maps_compose_to_any_depth():
    sine = sp.NonlinearMap(np.sin, lambda x, y: np.cos(x) * y)
    layer = sp.linear(Q) @ sine @ (1.01 * np.eye(3))
    whole = nested(layer, lambda inside: layer @ inside, 199)
    x, jacobian = B, np.eye(3)
    for _ in range(200):
        x, jacobian = Q @ np.sin(1.01 * x), 1.01 * (Q * np.cos(1.01 * x)) @ jacobian
    assert_allclose(whole(B), x)
    assert_allclose(whole.adjoint_derivative(B, B), jacobian.T @ B)


def first_step(T):
    return T.step(T.init(np.ones(3))).x


def towards(k):
    """Return a resolvent that moves a hundredth of the way to k·B."""
    return sp.proximal_point(sp.SquaredL2(k * B).subdifferential, 99.0)


@pytest.mark.parametrize("on_the_left", [True, False])
def test_three_hundred_compositions_run_in_order(on_the_left):
    T, x = towards(0), np.ones(3)
    for k in range(1, 300):
        T = towards(k) @ T if on_the_left else T @ towards(k)
    for k in range(300) if on_the_left else reversed(range(300)):
        x += (k * B - x) / 100
    assert_allclose(first_step(T), x)
    assert T.certificate.averaged.alpha == pytest.approx(300 / 301)


def test_three_hundred_means_keep_their_weights():
    T, x = towards(0), np.full(3, 0.99)
    for k in range(1, 300):
        T = sp.convex_combination([T, towards(k)], [0.99, 0.01])
        x = 0.99 * x + 0.01 * (0.99 + k * B / 100)
    assert_allclose(first_step(T), x)


def test_a_thousand_relaxations_multiply():
    T = nested(STEP, lambda T: T.relaxed(0.999), 1000)
    z = 0.999**1000 * B / 2
    assert_allclose(T.step(T.step(T.init(np.zeros(3)))).x, (z + B) / 2)
    assert T.certificate.averaged.alpha == pytest.approx(0.999**1000 / 2)


def test_shallow_expressions_print_as_they_were_written():
    f = sp.moreau_envelope(sp.moreau_envelope(sp.L1().shifted(1).shifted(2), 1), 2)
    assert repr(f) == "moreau_envelope(moreau_envelope(L1().shifted(1).shifted(2), 1), 2)"
    assert repr(STEP.relaxed(0.5).relaxed(0.5)).count("relaxed") == 2
