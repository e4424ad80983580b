"""Convolutions against a plain sum of shifts."""

import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import splitting as sp
from operators.maps.catalogue import convolution
from spaces.arrays.backend import HOST
from spaces.graph.nodes import Graph, ancestors
from tests.support.engines import stepped
from tests.support.maps import dense, normal

MODES = {"periodic": "wrap", "zero": "constant", "reflect": "symmetric"}
BELL = np.array([1.0, 4, 6, 4, 1])


def shifted_sum(kernel, x, boundary):
    padded = np.pad(x, [((k - 1) // 2, k // 2) for k in kernel.shape], MODES[boundary])
    windows = np.lib.stride_tricks.sliding_window_view(padded, kernel.shape)
    return np.tensordot(windows, np.flip(kernel), kernel.ndim)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("size", "shape"),
    [((1,), (1,)), ((4,), (7,)), ((11,), (2,)), ((3, 2), (4, 5)), ((1, 3, 1), (2, 3, 2))],
)
def test_values_adjoint_and_norm(size, shape, dtype, boundary):
    kernel, x = normal(size, dtype), normal(shape, seed=1)
    K = sp.Convolution(kernel, shape, boundary=boundary)
    matrix = dense(K)
    assert_allclose(K(x), shifted_sum(kernel, x, boundary), atol=1e-13)
    assert_allclose(dense(K.H), matrix.conj().T, atol=1e-13)
    assert_allclose(dense(K.H @ K), matrix.conj().T @ matrix, atol=1e-12)
    assert K.norm() >= np.linalg.norm(matrix, 2)


@pytest.mark.parametrize("kernel", [np.outer(BELL, [1, -3, 1]), np.array([[0.0, 1, 5, 1]])])
def test_a_symmetric_kernel_with_mirrored_edges_is_diagonal_in_cosines(kernel):
    K, x = sp.Convolution(kernel, (4, 6), boundary="reflect"), normal((4, 6))
    assert_allclose(scipy.fft.idctn(K.spectrum("cosine", False) * scipy.fft.dctn(x)), K(x))
    assert K.norm() == pytest.approx(np.linalg.norm(dense(K), 2))


def test_the_gram_map_takes_one_pair_of_transforms(monkeypatch):
    K, calls, original = sp.Convolution(BELL, 8), [], scipy.fft.rfftn
    monkeypatch.setattr(scipy.fft, "rfftn", lambda *a, **k: calls.append(1) or original(*a, **k))
    (K.H @ K)(normal(8))
    assert len(calls) == 1


def is_stencil(K, precision=float):
    image = K.apply(Graph(precision, HOST).state(K.shape))
    return all(node.op != "call" for node in ancestors([image]))


@pytest.mark.parametrize("boundary", ["periodic", "zero"])
@pytest.mark.parametrize(
    ("kernel", "engine"),
    [
        (np.outer(BELL, [1, 2, 0, -1]), "fused"),
        (normal((4,)), "array"),
        (normal((3, 4)), "array"),
        (np.eye(5), "array"),
        (np.ones((1, 1)), "array"),
        (np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]]), "array"),
        (np.outer(BELL, BELL)[:, :, None], "array"),
        (normal((2, 3, 2)), "array"),
    ],
)
def test_stencils_agree_with_transforms(kernel, engine, boundary, monkeypatch):
    x = normal((7, 8, 3)[: kernel.ndim], seed=2)
    K = sp.Convolution(kernel, x.shape, boundary=boundary)
    assert not is_stencil(K)
    monkeypatch.setattr(convolution, "_SMALLEST_STENCIL_GRID", 1)
    assert is_stencil(K)
    found = stepped(lambda _, x, y: [K.apply(x), K.H.apply(y)], [x, x], engine)
    assert_allclose(found, [K(x), K.H(x)], atol=1e-11)


def test_a_kernel_separates_only_within_the_precision_of_the_run():
    profile = np.exp(-(np.linspace(-2, 2, 11) ** 2))
    K = sp.Convolution(np.outer(profile, profile).astype(np.float32), (512, 512))
    assert is_stencil(K, np.float32) and not is_stencil(K, np.float64)


@pytest.mark.parametrize(
    ("message", "kernel", "boundary"),
    [("axes", [1, 2], "zero"), ("NaN", [[np.nan]], "zero"), ("boundary", [[1]], "wrap")],
)
def test_bad_arguments_are_named(message, kernel, boundary):
    with pytest.raises(ValueError, match=message):
        sp.Convolution(kernel, (4, 5), boundary=boundary)


@pytest.mark.parametrize("boundary", ["periodic", "zero", "reflect"])
@pytest.mark.parametrize(
    ("shape", "axes", "stacked"),
    [((9, 6, 6), None, 0), ((2, 6, 7), None, 0), ((6, 7, 3), (0, 1), 2), ((6, 6, 6), (0, -1), 1)],
)
def test_each_image_of_a_stack_is_convolved_alone(shape, axes, stacked, boundary):
    rng = np.random.default_rng(0)
    kernel, x = rng.normal(size=(3, 2)), rng.normal(size=shape)
    images = np.moveaxis(x, stacked, 0)
    one = sp.Convolution(kernel, images.shape[1:], boundary=boundary)
    result = sp.Convolution(kernel, shape, axes=axes, boundary=boundary)(x)
    np.testing.assert_allclose(np.moveaxis(result, stacked, 0), list(map(one, images)), atol=1e-12)


def test_axes_pair_with_those_of_the_kernel_in_order():
    kernel = np.arange(6.0).reshape(3, 2)
    assert sp.Convolution(kernel, (6, 7), axes=(1, 0)) == sp.Convolution(kernel.T, (6, 7))


@pytest.mark.parametrize("shape", [(64, 64, 3), (64, 3, 3), (48, 64, 31), (50, 80, 200), (8, 8, 8)])
def test_a_shape_that_may_end_in_bands_needs_axes(shape):
    with pytest.raises(ValueError, match=r"axes=\(1, 2\).*axes=\(0, 1\)"):
        sp.Convolution(np.ones((3, 3)), shape)
