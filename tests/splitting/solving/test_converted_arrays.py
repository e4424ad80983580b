"""JAX and PyTorch are too large to install for a test, so stand-ins run in their place too."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import splitting as sp

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(8, 5)).astype(np.float32), RNG.normal(size=8).astype(np.float32)
W = RNG.uniform(1, 2, 5).astype(np.float32)
FIT = sp.SquaredL2(B) @ A


def read_only(entries):
    array = np.array(entries)
    array.flags.writeable = False
    return array


class JaxArray:
    __module__ = "jaxlib"

    def __init__(self, entries, device="cpu"):
        self._entries, self.device = read_only(entries), device
        self.shape, self.dtype = self._entries.shape, self._entries.dtype

    def __array__(self, dtype=None, copy=None):
        return np.array(self._entries, dtype, copy=copy)

    def __array_namespace__(self, api_version=None):
        raise AssertionError("The array was not converted.")

    def __dlpack_device__(self):
        return (1 if self.device == "cpu" else 2), 0


class Tensor:
    """Like a tensor that requires grad, it gives its entries only once it is detached."""

    __module__ = "torch"
    dtype, layout = "torch.float32", "torch.strided"

    def __init__(self, entries, device="cpu"):
        self.entries, self.device = np.array(entries), device
        self.shape, self.is_cpu = self.entries.shape, device == "cpu"

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad.")

    def detach(self):
        return self

    def is_floating_point(self):
        return self.entries.dtype.kind == "f"

    def element_size(self):
        return self.entries.itemsize

    def numpy(self, force):
        return self.entries.view()


@pytest.fixture(params=["jax stand-in", "torch stand-in", "read-only", "jax", "torch"])
def foreign(request):
    if request.param == "jax":
        return pytest.importorskip("jax.numpy").asarray
    if request.param == "torch":
        torch = pytest.importorskip("torch")
        return lambda entries: torch.tensor(entries, requires_grad=True)
    return {"jax stand-in": JaxArray, "torch stand-in": Tensor, "read-only": read_only}[
        request.param
    ]


def with_gradient(to):
    gradient = sp.from_callable(lambda x: to(x - W), cocoercivity=1)
    return sp.forward_backward(sp.Problem(f=0.5 * sp.L1(), h=gradient)), to(W)


CALLS = {
    "data": lambda to: (sp.SquaredL2(to(B)) @ to(A) + sp.L1(),),
    "weights": lambda to: (FIT + sp.L1() * to(W) + sp.L2() * to(W[0]) - to(W[1]),),
    "start": lambda to: (FIT + sp.L1(), to(A[0])),
    "prox": lambda to: (FIT + sp.from_prox(lambda v, step: to(np.maximum(v, 0))),),
    "gradient": with_gradient,
    "map": lambda to: (
        sp.L1(B) @ sp.linear((lambda x: to(A @ x), lambda y: to(A.T @ y)), domain=5) + sp.L1(),
    ),
}


@pytest.mark.parametrize(
    ("name", "engine"), [*((name, "array") for name in CALLS), ("prox", "fused")]
)
def test_they_give_the_result_of_numpy_arrays(foreign, name, engine):
    expected, x = (sp.solve(*CALLS[name](to), engine=engine).x for to in (np.asarray, foreign))
    assert type(x) is np.ndarray and x.flags.writeable
    assert_allclose(x, expected, atol=1e-5, strict=True)


def test_values_and_norms(foreign):
    f = sp.from_prox(lambda v, step: v, value=lambda x: foreign(x.sum()))
    assert f(foreign(W)) == pytest.approx(W.sum())
    assert sp.ArraySpace(5).norm(foreign(W)) == pytest.approx(np.linalg.norm(W))


@pytest.mark.parametrize("kind", [JaxArray, Tensor])
def test_other_devices_are_refused(kind):
    with pytest.raises(TypeError, match=r"`b` is .* on cuda:0.*cupy.from_dlpack"):
        sp.SquaredL2(kind(B, "cuda:0"))
    with pytest.raises(TypeError, match=r"result of .* on cuda:0"):
        sp.from_prox(lambda v, step: kind(v, "cuda:0")).prox(B)


def test_functions_that_refuse_mixed_types_are_given_real_parts():
    def product(M, v):
        if v.dtype != M.dtype:
            raise RuntimeError("input tensors must have the same dtype")
        return Tensor(M @ v)

    pair = (lambda x: product(A, x)), (lambda y: product(A.T, y))
    L = sp.linear(pair, domain=sp.ArraySpace(5, np.float32))
    assert_allclose(sp.solve(sp.SquaredL2(B) @ L + sp.L1()).x, sp.solve(FIT + sp.L1()).x, atol=1e-3)
    assert_allclose(L(W + 2j * W), (1 + 2j) * A @ W, rtol=1e-4)


def test_a_refilled_tensor_is_followed_like_an_array():
    b = Tensor(W)
    f = sp.SquaredL2(b) + sp.NonNegative()
    copied = pickle.loads(pickle.dumps(f))
    b.entries *= 2
    assert_allclose(sp.solve(f).x, 2 * W, rtol=1e-3)
    assert_allclose(sp.solve(copied).x, W, rtol=1e-3)
