"""The public checks, over the whole catalogue."""

import functools

import array_api_strict
import numpy as np
import pytest

import splitting as sp
from spaces.arrays.backend import HOST, Backend, to_host
from spaces.graph.nodes import Graph, ancestors
from splitting.testing import check_function
from tests.support.catalogue import SHAPE, catalogue

cases = functools.cache(catalogue)
DEVICES = {
    name: Backend.of(
        array_api_strict.zeros(
            1, dtype=array_api_strict.float32, device=array_api_strict.Device(name)
        )
    )
    for name in ("device1", "no_float64")
}


def conform(name, dtype, backend=HOST, **options):
    f, _, shape, rtol = cases(dtype, backend)[name]
    if rtol and dtype == "complex128":  # An iterative prox is slow.
        options["steps"] = [0.1]
    check_function(f, sp.ArraySpace(shape, dtype, backend=backend), rtol=rtol, **options)


@pytest.mark.parametrize(
    ("dtype", "name"),
    [
        (dtype, name)
        for dtype in ("float64", "float32", "complex128")
        for name in cases(dtype, HOST)
    ],
)
def test_laws(dtype, name):
    conform(name, dtype)


@pytest.mark.parametrize(
    "name", [name for name, case in cases("float64", HOST).items() if case.f.convex]
)
def test_laws_of_the_conjugate(name):
    f, _, shape, rtol = cases("float64", HOST)[name]
    check_function(f.conjugate, shape, rtol=rtol, steps=[0.7])


@pytest.mark.parametrize(
    ("device", "dtype", "name"),
    [
        *(("no_float64", "float32", name) for name in cases("float32", DEVICES["no_float64"])),
        *(
            ("device1", "complex128", name)
            for name in list(cases("complex128", DEVICES["device1"]))[::4]
        ),
    ],
)
def test_laws_on_devices_that_refuse_host_transfers(device, dtype, name):
    f, _, shape, rtol = cases(dtype, DEVICES[device])[name]
    if rtol:  # An inner iteration is slow on these arrays, so one call stands for the laws.
        v = sp.ArraySpace(shape, dtype, backend=DEVICES[device]).random(np.random.default_rng(0))
        np.testing.assert_allclose(to_host(f.prox(v, 0.1)), f.prox(to_host(v), 0.1), atol=rtol)
    else:
        conform(name, dtype, DEVICES[device], steps=[0.7])


@pytest.mark.parametrize("name", ["masked L21", "SecondOrderCone", "NegativeEntropy"])
def test_fused_kernels_agree_with_direct_calls(name):
    conform(name, "float32", engine="fused", steps=[0.7])


@pytest.mark.parametrize(
    "name",
    [
        "L0",
        "L2Ball",
        "Slab",
        "SparseGroup",
        "masked Logistic",
        "Hinge",
        "weighted KL",
        "LogBarrier",
        "masked Huber",
        "masked envelope",
        "Distance",
        "quadratic and L1 in a box",
    ],
)
def test_local_formulas_leave_no_opaque_call(name):
    f, graph = cases("float64", HOST)[name].f, Graph(np.float32, HOST)
    v, step = graph.state(SHAPE), graph.parameter()
    results = [g.resolve(v, step) for g in (f, f.conjugate) if g.has_prox]
    assert not [node for node in ancestors(results) if node.op == "call"]


def in_catalogue(name):
    return getattr(sp, name).__module__.startswith("operators.functions")


def test_the_catalogue_has_every_public_function():
    rules = {"Function", "SeparableSum"}
    names = {name for name in sp.__all__ if name[0].isupper() and in_catalogue(name)} - rules
    assert names <= cases("float64", HOST).keys()


@pytest.mark.parametrize("name", cases("float64", HOST))
def test_text_is_short(name):
    f = cases("float64", HOST)[name].f
    for text in (repr(f), repr(f.conjugate)):
        assert len(text) < 80
        assert not any(noise in text for noise in ("\n", "array", "object", "0x"))
