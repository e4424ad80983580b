"""The rules of differentiation, one operation at a time and in random formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import splitting as sp
from spaces.arrays.backend import HOST
from spaces.graph.differentiation import holomorphic
from spaces.graph.differentiation.rules import LEAVES, RULES, STEPWISE
from spaces.graph.differentiation.tape import Tape
from spaces.graph.evaluation import evaluate
from spaces.graph.nodes import Graph, Untraceable
from spaces.graph.operations import ELEMENTWISE, Kind, Op
from spaces.graph.routine import Routine
from tests.support.derivatives import assert_adjoint, on_engine, random_formula
from tests.support.engines import noise

BINARY = {Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE, Op.ATAN2, Op.POW, Op.MAXIMUM, Op.MINIMUM}
NUMERIC = [
    op for op, about in ELEMENTWISE.items() if about.kind not in (Kind.COMPARISON, Kind.LOGICAL)
]


def derived(formula):
    return sp.NonlinearMap(formula, traced=True)


def test_every_operation_has_one_rule_or_is_known_to_need_none():
    assert sorted([*RULES, *STEPWISE, *LEAVES]) == sorted(Op)


def test_a_call_without_a_rule_is_refused():
    x = Graph(float, HOST).state((3,))
    result = Routine(np.sort, "sort", "a sort", "it is a test")(x)
    with pytest.raises(Untraceable, match="calls a sort"):
        Tape().pullback(result, x, [x])


def test_an_inner_product_of_complex_arrays():
    graph = Graph(float, HOST)
    x, b = graph.state((4,), True), noise(4, complex)
    product = graph.node(Op.INNER, [x * x, graph.lift(b)], (), graph.wide)
    z = noise(4, complex, 1)
    (slope,) = evaluate(Tape().pullback(product, graph.lift(1.0), [x]), {x: z})
    assert_allclose(slope, 2 * z.conj() * b)


@pytest.mark.parametrize("op", [op for op in NUMERIC if op not in (Op.COPY, Op.WHERE, *STEPWISE)])
def test_an_elementwise_rule_agrees_with_differences(op):
    def formula(xp, x):
        # The second argument is broadcast.
        return getattr(xp, op)(*((x[0], x[1, :1]) if op in BINARY else (x,)))

    x = 0.2 + abs(noise((2, 3, 4)))
    assert_adjoint(formula, x if op in (Op.SQRT, Op.POW) or "log" in op else x - 0.7)
    if ELEMENTWISE[op].kind is not Kind.REAL:
        assert_adjoint(formula, noise((2, 3, 4), complex))


MATRIX, COMPLEX = noise((3, 20)), noise((5, 2), complex)
FORMULAS = {
    "slices": lambda xp, x: x[1:, ::2] * x[:-1, 1:4],
    "an entry of a long axis": lambda xp, x: x[17] ** 2 + x[-1, 2],
    "repeated entries": lambda xp, x: x[[0, 3, 3]] ** 2,
    "a mask": lambda xp, x: x[MATRIX[0] > 0] ** 2,
    "unpacking": lambda xp, x: xp.stack(
        [a * b for a, b in zip(x.T, x.T[::-1], strict=True)], axis=1
    ),
    "reshape": lambda xp, x: x.reshape(4, -1) * xp.reshape(x.T, (4, 25)) + x.ravel()[3],
    "transpose": lambda xp, x: xp.transpose(x.reshape(2, 10, 5), (2, 0, 1)) ** 2,
    "concat": lambda xp, x: xp.concat([x**2, x[:, :2], np.ones((20, 1))], axis=-1),
    "roll": lambda xp, x: x * xp.roll(x, 1, axis=0) + xp.roll(x, -8, axis=-1),
    "diff": lambda xp, x: xp.diff(x, 2, axis=0) ** 2,
    "sums": lambda xp, x: xp.sum(x * x, axis=0) * xp.sum(x, axis=1)[:, None] + xp.sum(x) ** 2,
    "long sums of rows": lambda xp, x: xp.sum(x.T * x.T, axis=1) ** 2,
    "means": lambda xp, x: (x - x.mean(axis=0, keepdims=True)) ** 2 / xp.mean(abs(x)),
    "extremes": lambda xp, x: (
        xp.max(x.real.T, axis=1) * xp.min(x.real, axis=1)[:, None] + x.real.max()
    ),
    "norms": lambda xp, x: x / xp.linalg.norm(x) + xp.linalg.vector_norm(x, axis=0),
    "matrices": lambda xp, x: MATRIX @ (x * x) @ COMPLEX,
    "vectors": lambda xp, x: (x @ x[0]) @ x + xp.dot(x[1], x[2]) + xp.vdot(x[3], x[4]),
    "a product of unknowns": lambda xp, x: x @ x.T,
    "whole powers": lambda xp, x: x**3 + x**4,
    "angle": lambda xp, x: xp.angle(x + 1j),
    "logaddexp": lambda xp, x: xp.logaddexp(x.real, x.real[0]) + xp.logaddexp(0, x.imag),
    "trigonometry": lambda xp, x: xp.tan(xp.atan(x.real) / 2) + xp.hypot(x.real, 2),
    "hyperbolic": lambda xp, x: xp.sinh(x.real) + xp.log2(xp.cosh(x.real)),
    "decades": lambda xp, x: xp.log10(abs(x)) + xp.reciprocal(3 + x * x.conj()),
    "tensordot": lambda xp, x: xp.tensordot(MATRIX.reshape(3, 4, 5), x.reshape(4, 5, 5) ** 2),
    "running sums": lambda xp, x: xp.cumsum(x, axis=1) ** 2 + xp.cumsum(x)[7],
    "new axes": lambda xp, x: xp.outer(+x[0], x[1].flatten()) * xp.expand_dims(x, -2) / xp.size(x),
    "flip": lambda xp, x: x * xp.flip(x) * xp.flip(x, -1),
    "a map in a branch": lambda xp, x: xp.where(x.real > 0, (2 * sp.FFT((20, 5)))(x * x), 0),
    "a constant": lambda xp, x: np.ones(3),
}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", FORMULAS)
def test_a_function_of_numpy_agrees_with_differences(name, dtype):
    assert_adjoint(FORMULAS[name], noise((20, 5), dtype))


@pytest.mark.parametrize("name", holomorphic.FUNCTIONS)
def test_a_complex_function_agrees_with_numpy_and_with_differences(name):
    assert_adjoint(lambda xp, z: getattr(xp, name)(z), noise(30, complex))
    small = 1e-9 * noise(5, complex)
    exact = small - small**2 / 2 if name == "log1p" else getattr(np, name)(small)
    assert_allclose(derived(lambda xp, z: getattr(xp, name)(z))(small), exact, rtol=1e-13)


@pytest.mark.parametrize("p", [0, 1, 3, -1, -2, 40, 0.5, -1.7, 1 + 2j, noise(6), noise(6, complex)])
def test_a_complex_power_agrees_with_differences(p):
    assert_adjoint(lambda xp, z: z**p + (2 - 1j) ** z + 3**z, noise(6, complex, 1))


@pytest.mark.parametrize("seed", range(40))
def test_a_random_formula_agrees_with_differences(seed):
    assert_adjoint(*random_formula(seed))


@pytest.mark.parametrize("engine", ["array", "fused"])
@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_an_engine_gives_what_a_plain_call_does(seed, engine):
    formula, x = random_formula(seed)
    N = derived(formula)
    y = noise(N(x).shape, N(x).dtype, 5)
    assert_allclose(on_engine(N, x, y, engine), N.adjoint_derivative(x, y), rtol=1e-10, atol=1e-12)


def test_full_accuracy_against_a_complex_step():
    def formula(xp, x):
        return xp.tanh(x[0] / x[1]) * xp.log1p(x**2) + xp.sqrt(x) ** 2.5 * xp.cos(xp.expm1(x[1]))

    x, move, y = 0.5 + abs(noise((2, 7))), noise((2, 7), seed=1), noise((2, 7), seed=2)
    exact = np.vdot(formula(np, x + 1e-30j * move).imag / 1e-30, y)
    assert np.vdot(derived(formula).adjoint_derivative(x, y), move) == pytest.approx(exact, 1e-13)


MISSING = np.array([np.nan, 1.0, np.nan])
LOG2 = np.log(2)
AT_ZERO = {  # With the slopes at −1, 0 and 2.
    "sinc": (
        lambda xp, x: xp.where(x == 0, 1, xp.expm1(x) / x),
        [1 - 2 / np.e, 0.5, (np.e**2 + 1) / 4],
    ),
    "nested": (
        lambda xp, x: xp.where(x < 1, x, xp.where(x < 9, xp.sqrt(x - 1), 1 / x)),
        [1, 1, 0.5],
    ),
    "through a sum": (
        lambda xp, x: xp.where(x > 1, xp.sum(xp.log(xp.stack([x, x - 1])), axis=0), x),
        [1, 1, 1.5],
    ),
    "missing data": (lambda xp, x: xp.where(np.isnan(MISSING), 0, (x - MISSING) ** 2), [0, -2, 0]),
    "overflow": (lambda xp, x: xp.minimum(xp.exp(800 * x), 1e-3) + x, [1, 1, 1]),
    "abs": (lambda xp, x: abs(x), [-1, 0, 1]),
    "modulus": (lambda xp, x: abs((3 + 4j) * x), [-5, 0, 5]),
    "angle": (lambda xp, x: xp.angle(x + 0j), [0, 0, 0]),
    "norm": (lambda xp, x: xp.sqrt(xp.sum(xp.stack([3 * x, 4 * x]) ** 2, axis=0)), [-5, 0, 5]),
    "root of a ramp": (lambda xp, x: xp.sqrt(xp.maximum(x, 0)), [0, 0, 8**-0.5]),
    "power of abs": (lambda xp, x: abs(x) ** 1.5 + abs(x) ** 0.5, [-2, 0, 1.75 * 2**0.5]),
    "whole powers": (lambda xp, x: x**0 + x**3 + x ** np.array([2, 0, 1]), [1, 0, 13]),
    "in the exponent": (lambda xp, x: np.array([2, 0, 0]) ** (x + 2), [2 * LOG2, 0, 0]),
    "kinks that cancel": (lambda xp, x: xp.maximum(x, 0) - abs(x) / 2, [0.5, 0.5, 0.5]),
    "missing labels": (
        lambda xp, x: xp.where(np.isnan(MISSING), 0, xp.logaddexp(0, MISSING * x)),
        [0, 0.5, 0],
    ),
    "softplus": (lambda xp, x: xp.logaddexp(0, 900 * x), [0, 450, 900]),
}


@pytest.mark.parametrize("name", AT_ZERO)
def test_a_singular_point_gives_no_nan(name):
    formula, slopes = AT_ZERO[name]
    N, x, y = derived(formula), np.array([-1.0, 0.0, 2.0]), np.ones(3)
    assert_allclose(N.adjoint_derivative(x, y), slopes, atol=1e-14)
    for engine in ("array", "fused"):
        assert_allclose(on_engine(N, x, y, engine), slopes, atol=1e-14)


STEEP_AT_ZERO = {  # With the slopes at −1 and 2, and the sign of the infinite one at 0.
    "entropy": (lambda xp, x: xp.where(x > 0, x * xp.log(x), 0), [0, 1 + LOG2], -1),
    "complex root": (lambda xp, x: xp.sqrt(x + 0j).real, [0, 8**-0.5], 1),
}


@pytest.mark.parametrize("name", STEEP_AT_ZERO)
def test_an_infinite_slope_behind_a_guard_is_large_and_finite(name):
    formula, slopes, sign = STEEP_AT_ZERO[name]
    N, x, y = derived(formula), np.array([-1.0, 0.0, 2.0]), np.ones(3)
    on_engines = (on_engine(N, x, y, engine) for engine in ("array", "fused"))
    for found in (N.adjoint_derivative(x, y), *on_engines):
        assert_allclose(found[::2], slopes, atol=1e-14)
        assert 50 < sign * found[1] < np.inf


def test_the_edge_of_a_domain_does_not_look_flat():
    root = derived(lambda xp, x: xp.sqrt(x))
    assert list(root.adjoint_derivative([0.0, 0.0, 4.0], [1.0, 0.0, 1.0])) == [np.inf, 0, 0.25]
    assert derived(lambda xp, x: x * xp.sqrt(x)).adjoint_derivative([0.0], [1.0]) == 0


@pytest.mark.parametrize("seed", range(10))
def test_single_precision_stays(seed):
    formula, x = random_formula(seed)
    N, single = derived(formula), x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)
    y = noise(N(x).shape, N(x).dtype)
    slope, exact = N.adjoint_derivative(single, y), N.adjoint_derivative(x, y)
    assert slope.dtype == single.dtype and N(single).real.dtype == np.float32
    assert_allclose(slope, exact, atol=1e-3 * abs(exact).max())
