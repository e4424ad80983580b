"""Every method and function on arrays that cannot be read from the host.

array-api-strict's devices stand in for a GPU. The same tests run on CuPy where there is one.
"""

import collections
import warnings

import array_api_strict as strict
import numpy as np
import pytest

import splitting as sp
from spaces.arrays.backend import HOST, Backend, to_host
from splitting.testing import check_function
from tests.support.catalogue import catalogue

SHAPE = (5, 6)


def cupy_backend():
    cupy = pytest.importorskip("cupy")
    try:
        return Backend.of(cupy.zeros(1))
    except Exception as error:
        pytest.skip(f"CuPy has no device: {error}")


@pytest.fixture(params=["device1", "no_float64", "cupy"])
def place(request):
    """The backend and the precision to use on it."""
    if request.param == "cupy":
        return cupy_backend(), np.dtype(np.float32)
    backend = Backend(strict, strict.Device(request.param))
    return backend, backend.widest


class Rolled:
    """An operator with PyLops's interface that works on whatever device it is given."""

    shape, dims, dimsd, dtype = (30, 30), SHAPE, SHAPE, np.dtype(np.float32)

    def matvec(self, x):
        return x - 0.5 * Backend.of(x).xp.roll(x, 1)

    def rmatvec(self, y):
        return y - 0.5 * Backend.of(y).xp.roll(y, -1)


def methods(backend, dtype):
    rng = np.random.default_rng(0)

    def put(array):
        return backend.put(array, dtype)

    b, A = put(rng.random(SHAPE)), put(rng.standard_normal((4, 6)))
    c, G = put(rng.random(4)), sp.Gradient(SHAPE)
    K, steps = sp.Convolution(np.ones((3, 3)) / 9, SHAPE), put(0.1 + 0.2 * rng.random(SHAPE))
    fit, tv, box = sp.SquaredL2(b), 0.1 * sp.L21() @ G, sp.Box(0.2, 0.8)
    u, v = sp.unknowns(SHAPE, (2, *SHAPE))
    square = sp.NonlinearMap(lambda x: x * x, lambda x, y: 2 * x * y)
    pair = fit @ u + sp.SquaredL2() @ v + 0.1 * sp.L21() @ (G @ u - v)
    bent = sp.NonlinearMap(lambda z: z[0] * z[0] - z[1], lambda z, y: (2 * z[0] * y, -y))
    game = sp.SaddleProblem(f=sp.Simplex(), K=sp.linear(A), g_conj=sp.Simplex())
    row = sp.linear(put(rng.random((1, 4))))

    def plain(**options):
        return sp.chambolle_pock(fit + tv, **options)

    return {
        "chambolle_pock": plain,
        "steps per entry": lambda: plain(tau=steps),
        "operator": lambda: sp.chambolle_pock(fit + sp.L1() @ Rolled()),
        "condat_vu": lambda: sp.condat_vu(fit @ K + tv + box),
        "papc": lambda: sp.papc(fit + tv),
        "pd3o": lambda: sp.pd3o(fit + tv + box),
        "malitsky_tam": lambda: sp.malitsky_tam(fit + tv + box),
        "forward_backward": lambda: sp.forward_backward(sp.SquaredL2(c) @ A + 0.1 * sp.L1()),
        "fista": lambda: sp.fista(sp.SquaredL2(c) @ A + 0.1 * sp.L1()),
        "douglas_rachford": lambda: sp.douglas_rachford(sp.L1(b) + sp.L2()),
        "davis_yin": lambda: sp.davis_yin(fit @ K + sp.L2() + box),
        "admm by FFT": lambda: sp.admm(fit + sp.L1() @ K),
        "accelerated": lambda: plain().accelerated(),
        "relaxed": lambda: plain().relaxed(1.5),
        "inertial": lambda: plain().inertial(0.3),
        "halpern": lambda: plain().halpern(2),
        "corrected": lambda: plain(theta=0).corrected(),
        "tseng": lambda: sp.tseng(fit + tv + box),
        "afba": lambda: sp.afba(fit + tv + box),
        "graph": lambda: sp.graph_douglas_rachford([box, fit, sp.L1(b), sp.L2()]),
        "averaged": lambda: plain().averaged(),
        "composed": lambda: plain() @ plain().relaxed(0.5),
        "spdhg": lambda: sp.spdhg(fit @ K + tv + box),
        "spdhg, primal": lambda: sp.spdhg(pair, side="primal").accelerated("blocks"),
        "spdhg, both": lambda: sp.spdhg(pair, side="both"),
        "block steps": lambda: sp.chambolle_pock(pair).accelerated("blocks"),
        "nonlinear, accelerated": lambda: sp.nl_pdps(
            fit + fit @ square, tau=0.2, sigma=0.2
        ).accelerated(),
        "nonlinear_admm": lambda: sp.nonlinear_admm(fit, 2 * fit, bent, tau=0.2, rho=0.5),
        "resolvent": lambda: sp.chambolle_pock(
            sp.Problem(fit, sp.from_resolvent(lambda v, t: v / (1 + t)), G)
        ),
        "entropy": lambda: sp.pdbs(game, J_x=sp.Entropy(), J_y=sp.Entropy()),
        "derived": lambda: sp.nl_pdps(
            fit
            + fit @ sp.NonlinearMap(lambda xp, x: xp.sin(x) * b + G.H(G(x) ** 2), traced=True)
            + sp.from_value(lambda xp, x: xp.sum(xp.maximum(x - b, 0) ** 2), smoothness=2),
            tau=0.1,
            sigma=0.1,
        ),
        "nonlinear": lambda: sp.nl_pdps(fit + fit @ square, tau=0.2, sigma=0.2),
        # These decide on the host between stopping checks, from a few scalars.
        "default": lambda: sp.default_method(fit @ K + tv + box),
        "default, TGV": lambda: sp.default_method(
            fit @ u
            + 0.1 * sp.L21() @ (G @ u - v)
            + 0.2 * sp.L21() @ (sp.SymmetrizedGradient(SHAPE) @ v)
        ),
        "default, uneven": lambda: sp.default_method(
            sp.L1(c) @ (A * put(10.0 ** np.arange(6))) + sp.L1()
        ),
        "line search": lambda: sp.tseng(sp.Problem(fit, h=sp.from_callable(lambda x: 9 * x**3))),
        "restarted": lambda: plain().restarted(),
        "anderson": lambda: plain().anderson(2),
        "rank one": lambda: sp.proximal_point(sp.L1(c), 2 - 0.1 * row.H @ row),
        "learning": lambda: sp.proximal_point(sp.L1(c), 2.0).varying(
            lambda k, x: row.H @ row + (2 + x * x), budget=9
        ),
        "admm by CG": lambda: sp.admm(fit + tv),
        "multipliers": lambda: sp.augmented_lagrangian(sp.SquaredL2() + sp.Point(c) @ A),
        "two_block_admm": lambda: sp.two_block_admm(sp.L1(), sp.SquaredL2(c), A, -1),
    }


NAMES = list(methods(HOST, np.dtype(float)))
WITHOUT_HOST_DECISIONS = NAMES[: NAMES.index("default")]


def run(what, count, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.UncertifiedWarning)
        return sp.solve(what, max_iter=count, **options)


def flat(x):
    return np.concatenate([to_host(part).ravel() for part in (x if isinstance(x, tuple) else (x,))])


@pytest.mark.parametrize("name", NAMES)
def test_a_method_stays_on_the_device_and_matches_numpy(name, place):
    backend, dtype = place
    result, expected = (run(methods(where, dtype)[name](), 6, tol=0) for where in (backend, HOST))
    first = result.x[0] if isinstance(result.x, tuple) else result.x
    assert Backend.of(first) == backend and first.dtype == backend.native(dtype)
    # A norm that is exact on the host is estimated on a device, so the steps differ a little.
    slack = 0.1 if name == "default, uneven" else 0.0
    np.testing.assert_allclose(flat(result.x), flat(expected.x), slack, np.finfo(dtype).eps ** 0.5)


@pytest.fixture
def reads(monkeypatch):
    """Counts what array-api-strict lets through to the host: scalars, and explicit moves."""
    counts, array = collections.Counter(), type(strict.asarray(0))
    for name in ("__float__", "__bool__", "__int__", "__complex__", "__index__", "to_device"):

        def counted(self, *args, name=name, original=getattr(array, name), **options):  # noqa: B008
            counts[name] += 1
            return original(self, *args, **options)

        monkeypatch.setattr(array, name, counted)
    return counts


def reads_between_checks(name, reads, steps):
    T = methods(Backend(strict, strict.Device("device1")), np.dtype(float))[name]()
    state = T.init()
    for _ in range(8):  # Every variant of the step has been built by now.
        T.step(state)
    reads.clear()
    for _ in range(steps):
        T.step(state)
    return reads


@pytest.mark.parametrize("name", WITHOUT_HOST_DECISIONS)
def test_nothing_reaches_the_host_between_checks(name, reads):
    assert not reads_between_checks(name, reads, 3)


def test_restarts_read_only_scalars(reads):
    counts = reads_between_checks("default", reads, 200)
    assert counts.keys() == {"__float__"} and 0 < counts["__float__"] < 2 * 200


def test_solve_reads_only_at_its_checks(reads):
    T = methods(Backend(strict, strict.Device("device1")), np.dtype(float))["chambolle_pock"]()
    run(T, 2, tol=1e-12)
    totals = []
    for count in (55, 95):
        reads.clear()
        run(T, count, tol=1e-12)
        totals.append(reads.total())
    assert totals[0] == totals[1] > 0


def test_every_function_conforms_on_cupy():
    """The stand-in devices are covered beside the functions themselves."""
    backend = cupy_backend()
    for case in catalogue(np.float64, backend).values():
        check_function(case.f, sp.ArraySpace(case.shape, backend=backend), rtol=case.rtol)


def test_pylops_operators_run_on_cupy():
    backend = cupy_backend()
    import pylops

    b = np.random.default_rng(0).random(SHAPE)
    tv = 0.1 * sp.L21() @ pylops.Gradient(SHAPE, kind="forward")
    result, expected = (sp.solve(sp.SquaredL2(data) + tv) for data in (backend.put(b, b.dtype), b))
    assert Backend.of(result.x) == backend
    np.testing.assert_allclose(to_host(result.x), expected.x, atol=1e-3)


@pytest.mark.parametrize("how", ["objective", "problem", "smooth", "by hand"])
def test_an_operator_on_the_device_is_never_given_host_arrays(how):
    backend = Backend(strict, strict.Device("device1"))
    weights, b = np.arange(1.0, 5.0), np.array([3.0, -1.0, 0.5, 9.0])

    class OnDevice:
        shape, dtype = (4, 4), np.dtype(float)

        def matvec(self, x):
            return backend.put(weights, b.dtype) * x

        rmatvec = matvec

    f, g, L = sp.SquaredL2(backend.put(b, b.dtype)), sp.Huber(1.0), sp.linear(OnDevice())
    if how == "by hand":
        A = sp.block([[f.subdifferential, L.H], [-L, g.conjugate.subdifferential]])
        what = sp.proximal_point(A, sp.BlockMetric([[5, -L.H], [-L, 5]]), primal=0, dual=1)
        assert what.covered
    else:
        what = {
            "objective": lambda: f + g @ L,
            "problem": lambda: sp.chambolle_pock(sp.Problem(f=f, g=g, L=L)),
            "smooth": lambda: sp.fista(sp.Problem(f=f, h=g @ L)).restarted(),
        }[how]()
    expected = sp.solve(sp.SquaredL2(b) + g @ np.diag(weights), tol=1e-8).x
    np.testing.assert_allclose(to_host(sp.solve(what).x), expected, atol=1e-2)


def test_mixed_devices_are_refused_by_name():
    there = strict.asarray(np.ones(3), device=strict.Device("device1"))
    with pytest.raises(ValueError, match=r"(?s)(?=.*`x0`)(?=.*`b` of SquaredL2)(?=.*device1)"):
        sp.solve(sp.SquaredL2(there) + sp.L1(), x0=np.zeros(3))
    with pytest.raises(ValueError, match="different devices"):
        sp.solve(sp.SquaredL2(there) + sp.L1(np.ones(3)) @ np.eye(3))


def test_the_fused_engine_is_refused_on_a_device():
    there = strict.asarray(np.ones(3), device=strict.Device("device1"))
    with pytest.raises(ValueError, match='engine="array"'):
        sp.solve(sp.SquaredL2(there) + sp.L1(), engine="fused")
