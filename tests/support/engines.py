"""Runs formulas on the engines, and generated kernels as plain Python so that none is compiled."""

import ctypes
import functools
import os
import pathlib
import subprocess
import sys
import types

import numpy as np

import splitting as sp
from spaces import ArraySpace
from spaces.arrays.backend import Backend, dtype_of, namespace, to_host
from splitting.engines.machine import Machine

ROOT = pathlib.Path(__file__).parents[2]


def stepped(formula, arrays, engine, steps=1, **options):
    """Return the arrays after `steps` of arrays ← formula(xp, *arrays), and the machine."""
    spaces = [ArraySpace(a.shape, dtype_of(a), backend=Backend.of(a)) for a in arrays]
    machine = Machine(spaces, engine)
    cells = [machine.cell(space, array) for space, array in zip(spaces, arrays, strict=True)]

    def trace():
        machine.assign(cells, formula(namespace(cells[0]), *cells))

    machine.prepare(trace)
    for _ in range(steps):
        machine.run(None, trace, **options).commit()
    return [to_host(machine.buffer(cell)) for cell in cells]


def directly(formula, arrays, steps=1):
    """Return what `stepped` should, by plain NumPy."""
    for _ in range(steps):
        with np.errstate(all="ignore"):
            values = formula(np, *arrays)
        arrays = [
            np.broadcast_to(value, a.shape).astype(a.dtype)
            for value, a in zip(values, arrays, strict=True)
        ]
    return arrays


def noise(shape, dtype=np.float64, seed=0):
    return ArraySpace(shape, dtype).random(np.random.default_rng(seed))


def denoiser(b, g=None, *, weight=0.3, tau=0.25, sigma=0.25, **gradient):
    """Return Chambolle–Pock for ½‖x − b‖² + weight·g(∇x), from its A and P."""
    f, g, L = sp.SquaredL2(b), weight * (g or sp.L21()), sp.Gradient(b.shape, **gradient)
    A = sp.block([[f.subdifferential, L.H], [-L, g.conjugate.subdifferential]])
    P = sp.BlockMetric([[1 / tau, -L.H], [-L, 1 / sigma]])
    return sp.proximal_point(A, P, primal=0, dual=1)


def after(T, steps, engine, x0=None, **options):
    """Return copies of all blocks after `steps` steps."""
    state = T.init(x0, engine=engine)
    for _ in range(steps):
        assert state.advance(**options)
    return [np.array(to_host(block)) for block in state.blocks()]


def assert_close(actual, expected, roundings=200):
    for a, e in zip(actual, expected, strict=True):
        assert (a.dtype, a.shape) == (e.dtype, e.shape)
        scale = np.abs(e[np.isfinite(e)]).max(initial=1)
        np.testing.assert_allclose(a, e, rtol=0, atol=roundings * np.finfo(e.dtype).eps * scale)


def assert_same(actual, expected):
    for a, e in zip(actual, expected, strict=True):
        np.testing.assert_array_equal(a, e, strict=True)


def python(*arguments, **environment):
    """Return what a new Python process prints; it must succeed, and in time."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def _pointer(address, example):
    dtype = np.dtype(type(example))
    return np.frombuffer((ctypes.c_char * 2**30).from_address(int(address)), dtype)


def _row_start(table, entry, positions, example):
    strides = table[entry + 1 : entry + 1 + len(positions)]
    return _pointer(table[entry] + sum(strides * positions), example)


def _select(condition, a, b):
    assert np.asarray(a).dtype == np.asarray(b).dtype, "a compiled select needs one type"
    return a if condition else b


_MATH = ("sqrt", "exp", "log", "log1p", "expm1", "sin", "cos", "tanh")
_INTRINSICS = {
    **{name: getattr(np, name) for name in ("float32", "float64", "int64", "uint8")},
    "math": types.SimpleNamespace(**{name: getattr(np, name) for name in _MATH}),
    "accumulate": lambda total, a, b: total + float(a) * float(b),
    "zeros_on_stack": np.zeros,
    "keep_loops_rolled": lambda: None,
    "larger": np.maximum,
    "smaller": np.minimum,
    "pointer": _pointer,
    "row_start": _row_start,
    "select": _select,
    "row_function": lambda function: function,
}


def interpret_kernels(monkeypatch, *, chunk_points=8, threads=3):
    """Run kernels in Python, in small chunks and with bands shuffled. Return their sources."""
    from splitting.engines.fused import bands, cache, intrinsics, kernel, launch, source, tiling

    sources, rng = [], np.random.default_rng(0)

    @functools.cache
    def kernel_address(text):
        sources.append(text)
        return len(sources) - 1

    @functools.cache
    def load(address):
        scope = dict(_INTRINSICS, drain=intrinsics.drain.py_func)
        exec(sources[address][sources[address].index("real = ") :], scope)
        return scope["kernel"]

    def run(plan, count):
        for seam in (False, True):
            for band in rng.permutation(count):
                bands._run.py_func(plan, band, seam)

    monkeypatch.setattr(cache, "kernel_address", kernel_address)
    monkeypatch.setattr(bands, "call_kernel", lambda k, *args: load(k)(*map(int, args)))
    for module in (kernel, source):
        monkeypatch.setattr(module, "LANES", 4)
    monkeypatch.setattr(intrinsics, "keep_loops_rolled", lambda: None)
    monkeypatch.setattr(launch, "launch", run)
    monkeypatch.setattr(tiling, "_CHUNK_POINTS", chunk_points)
    monkeypatch.setattr(tiling, "_SMALLEST_THREADED", 0)
    monkeypatch.setattr(tiling, "_SMALLEST_THREADED_BESIDE_CALLS", 0)
    monkeypatch.setattr(tiling, "thread_count", lambda: threads)
    return sources
