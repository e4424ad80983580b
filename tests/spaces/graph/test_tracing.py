import numpy as np
import pytest

from spaces.arrays.backend import HOST, namespace
from spaces.graph.nodes import Graph, Untraceable, ancestors, substitute
from spaces.graph.primitives import apply_stencil
from spaces.graph.routine import Author, Routine, traced_or_called
from spaces.stencil import Stencil, Tap
from tests.support.engines import assert_close, directly, noise, stepped


def symbol(shape=(2, 20), complex_valued=False):
    return Graph(np.float32, HOST).state(shape, complex_valued)


def test_equal_expressions_are_one_node_and_idle_ones_are_dropped():
    x, data = symbol(), np.ones(20)
    assert (2 * x - data) is (2.0 * x - data)
    assert 1 * (x - 0) / 1 + 0 is x and 0 - x is not x and 1 / x is not x


def test_data_never_change_the_precision():
    x = symbol()
    assert (x * np.float64(2) + np.ones((3, 1, 1))).dtype == np.float32
    assert ((x * 1j).dtype, abs(x * 1j).dtype) == (np.complex64, np.float32)
    assert (np.ones((3, 1, 1)) + x).shape == (3, 2, 20)


@pytest.mark.parametrize(
    "formula",
    [
        lambda xp, x: x if x > 0 else -x,
        lambda xp, x: xp.sort(x),
        lambda xp, x: x[:, 1:],
        lambda xp, x: x[0, 19],
        lambda xp, x: np.asarray(x),
        lambda xp, x: xp.maximum(x * 1j, 0),
    ],
)
def test_what_cannot_be_traced_becomes_a_call_with_a_reason(formula):
    x = symbol()
    with pytest.raises(Untraceable) as refusal:
        formula(namespace(x), x)
    call = traced_or_called(formula, Routine(abs, "key", "label", ""), x)
    assert (call.op, call.info.reason) == ("call", str(refusal.value))


@pytest.mark.parametrize(
    "formula",
    [
        lambda xp, x: xp.sum(x),
        lambda xp, x: xp.sum(x, axis=(0, 2), keepdims=True),
        lambda xp, x: xp.sum(x > 0, axis=0),
        lambda xp, x: xp.max(x, axis=-1, keepdims=True),
        lambda xp, x: xp.min(x, axis=1, keepdims=True),
        lambda xp, x: xp.max(x),
        lambda xp, x: x * xp.max(np.array([2.0])) + xp.ones_like(np.zeros(3)) * xp.min(4.0),
        lambda xp, x: xp.stack([x[..., -1], x[..., 0], xp.ones_like(x[..., 0])], axis=-1),
        lambda xp, x: x[1] - x[0, :, :] ** 3 + xp.square(x),
    ],
)
def test_traced_reductions_and_picks_match_numpy(formula):
    def step(xp, x):
        return [formula(xp, x)]

    x = [noise((2, 20, 3))]
    assert_close(stepped(step, x, "array"), directly(step, x))


def test_a_deep_graph_needs_no_recursion():
    x = total = symbol()
    for k in range(3000):
        total = total + x * (k + 2.0)
    other = x.graph.state(x.shape)
    nodes = ancestors(substitute([total], {x: other}))
    assert len(nodes) == 9001 and other in set(nodes) and x not in set(nodes)


@pytest.mark.parametrize("length", [1, 2, 3, 7])
@pytest.mark.parametrize("periodic", [False, True])
def test_stencils_and_their_adjoints_match_a_loop(periodic, length):
    taps = Tap(2.0, 1, 0, 1), Tap(-1.0, -2, 2, 1), Tap(0.5, 0, 1, 0)
    stencil = Stencil(0, tuple(Tap(*tap[:2]) for tap in taps) if periodic else taps, periodic)
    matrix = np.zeros((length, length))
    for weight, offset, first, last in stencil.taps:
        for i in range(first, length - last):
            matrix[i, (i + offset) % length] += weight
    assert np.array_equal(apply_stencil(stencil, np.eye(length)), matrix)
    assert np.array_equal(apply_stencil(stencil.adjoint, np.eye(length)), matrix.T)


def test_a_users_routine_gets_copies_and_has_its_result_checked():
    def call(function, x):
        return Routine(function, "key", "the prox", "", Author.USER)(x)

    x = np.ones(3)
    assert call(lambda v: np.negative(v, out=v), x).tolist() == [-1] * 3 and x.min() == 1
    with pytest.raises(TypeError, match="the prox returned None"):
        call(lambda v: None, x)
    with pytest.raises(ValueError, match=r"the prox returned shape \(2,\)"):
        call(lambda v: v[1:], x)


TRUTHS = {
    "sum": lambda xp, a, b: a + b,
    "product": lambda xp, a, b: a * b,
    "maximum": lambda xp, a, b: xp.maximum(a, b),
    "minimum": lambda xp, a, b: xp.minimum(a, b),
    "modulus": lambda xp, a, b: abs(a),
    "real part": lambda xp, a, b: xp.real(a),
    "literal": lambda xp, a, b: a + True,
    "data": lambda xp, a, b: a + (np.arange(20) > 9),
    "counted": lambda xp, a, b: 1 * a + b,
    "built-in sum": lambda xp, a, b: sum([a, b]),
    "first power": lambda xp, a, b: a**1,
    "square": lambda xp, a, b: a**2,
    "square by name": lambda xp, a, b: xp.square(a),
    "stacked": lambda xp, a, b: xp.stack([a[0], b[1]]),
    "largest": lambda xp, a, b: xp.max(a, axis=0, keepdims=True),
    "largest of many": lambda xp, a, b: xp.max(a, axis=1, keepdims=True),
    "total": lambda xp, a, b: xp.sum(a, axis=0),
}


@pytest.mark.parametrize("engine", ["array", "fused"])
def test_arithmetic_on_truth_values_is_numpys(engine):
    def step(xp, v, *_):
        a, b = v > 0, v > 1
        # Adding `b` once more tells a truth value from the number 1.
        return [v, *(1.0 * (formula(xp, a, b) + b) for formula in TRUTHS.values())]

    v = 2 * noise((2, 20))
    arrays = [v] * (1 + len(TRUTHS))
    found, expected = stepped(step, arrays, engine)[1:], directly(step, arrays)[1:]
    for name, ours, numpys in zip(TRUTHS, found, expected, strict=True):
        np.testing.assert_array_equal(ours, numpys, name)
