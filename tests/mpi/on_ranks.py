"""The checks that every rank of an MPI job runs. `test_mpi.py` starts the job."""

import contextlib
import pathlib
import re
import shutil
import signal
import sys
import time
import tracemalloc
import types
import warnings
from unittest import mock

import numpy as np
import pylops
import pylops_mpi
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from pylops_mpi import DistributedArray, Partition

import splitting as sp
from spaces.distributed import team
from spaces.distributed.layout import NeedsWholeArray
from spaces.distributed.scattered import imported
from tests.support.catalogue import SHAPE, catalogue
from tests.support.checkpoints import rewrite

WORLD = MPI.COMM_WORLD
RANK, SIZE = WORLD.rank, WORLD.size
LAST = RANK == SIZE - 1
FOLDER = pathlib.Path(sys.argv[1])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def scatter(array, counts=None, axis=0):
    shapes = counts and [(*array.shape[:axis], n, *array.shape[axis + 1 :]) for n in counts]
    return DistributedArray.to_dist(array, local_shapes=shapes, axis=axis)


def broadcast(array):
    return DistributedArray.to_dist(array, partition=Partition.BROADCAST)


def uneven(n):
    """Return very different counts that sum to n."""
    return [n - 3, 3] if SIZE == 2 else [2, n - 3, 1]


def row_split(A):
    own = np.split(A, np.cumsum(uneven(len(A)))[:-1])[RANK]
    return pylops_mpi.MPIVStack([pylops.MatrixMult(own, dtype=A.dtype)])


def same_on_all_ranks(*values):
    assert all(theirs == values for theirs in WORLD.allgather(values))


def agrees(result, serial, atol=1e-11):
    assert result.status == serial.status
    assert_allclose(result.x.asarray(), serial.x, atol=atol, rtol=0)
    assert result.x.dtype == serial.x.dtype
    same_on_all_ranks(result.status, result.iterations, [c.residual for c in result.history])


A, B = normal(23, 11), normal(23, seed=1)
VOLUME, IMAGE = normal(7, 4, 3), normal(19, 18)


def lasso(A=A, b=B):
    """The rows of `b` are split evenly, and so not as those of the matrix."""
    return sp.L1() * 2.0 + sp.SquaredL2(scatter(b)) @ row_split(A)


def serial_lasso(A=A, b=B):
    return sp.L1() * 2.0 + sp.SquaredL2(b) @ A


def denoising(b=None):
    b = scatter(IMAGE, uneven(19)) if b is None else b
    return sp.SquaredL2(b) + 0.3 * sp.L21() @ sp.Gradient(IMAGE.shape)


def check_lasso_by_chambolle_pock():
    options = {"tol": 0, "max_iter": 30}
    result, serial = (
        sp.solve(sp.chambolle_pock(f, tau=0.1, sigma=0.1), **options)
        for f in (lasso(), serial_lasso())
    )
    agrees(result, serial)
    assert (result.x.partition, result.y.partition) == (Partition.BROADCAST, Partition.SCATTER)
    assert result.y.local_shape == (uneven(23)[RANK],)
    assert_allclose(result.y.asarray(), serial.y, atol=1e-11)
    assert result.residual == pytest.approx(serial.residual, rel=0.02)


def check_the_gap_stops_a_run():
    for objective, serial in (lasso(), serial_lasso()), (denoising(), denoising(IMAGE)):
        result = sp.solve(objective, gap_tol=1e-3)
        value, least = serial(result.x.asarray()), serial(sp.solve(serial, tol=1e-7).x)
        assert result.converged and value - least <= result.gap <= 1e-3 * value
        same_on_all_ranks(result.iterations, result.gap)


def check_lasso_by_the_default_solver_and_a_warm_start():
    objective = lasso()
    result = sp.solve(objective, tol=1e-7)
    agrees(result, sp.solve(serial_lasso(), tol=1e-10), atol=1e-6)
    assert result.converged and result.certificate.covered
    assert objective(result.x) == pytest.approx(serial_lasso()(result.x.asarray()), rel=1e-12)
    assert sp.solve(objective, result, tol=0, max_iter=1).residual < 1e-6


def check_slab_split_total_variation():
    L = sp.linear(pylops_mpi.MPIGradient(VOLUME.shape, kind="forward"))
    objective = sp.SquaredL2(scatter(VOLUME)) + 0.2 * sp.L21() @ L
    reference = sp.SquaredL2(VOLUME) + 0.2 * sp.L21() @ sp.Gradient(VOLUME.shape)
    result, serial = (
        sp.solve(sp.chambolle_pock(f, tau=0.25, sigma=0.25), tol=0, max_iter=10)
        for f in (objective, reference)
    )
    agrees(result, serial)
    assert_allclose(result.y.asarray(), serial.y, atol=1e-11)
    assert result.gap == pytest.approx(serial.gap, rel=1e-9)
    agrees(sp.solve(objective), sp.solve(reference, tol=1e-9), atol=5e-4)


def check_maps_and_their_norms():
    x, L = normal(11, seed=2), sp.linear(op := row_split(A))
    assert_allclose(L(broadcast(x)).asarray(), A @ x)
    assert_allclose(L(scatter(x + 1j * x)).asarray(), A @ (x + 1j * x))
    assert_allclose(L.H(scatter(B)).asarray(), A.T @ B)
    assert sp.linear(op.H) == L.H and sp.linear(2.0 * op) == 2.0 * L
    assert 1 <= L.norm() / np.linalg.norm(A, 2) <= 1.011
    same_on_all_ranks(L.norm())
    own = np.split(A, np.cumsum(uneven(23))[:-1])[RANK]
    wide = sp.linear(pylops_mpi.MPIHStack([pylops.MatrixMult(own.T)]))
    assert_allclose(wide(scatter(B)).asarray(), A.T @ B)
    # A flat array is split in the middle of a row, and the operator between rows.
    shape = VOLUME.shape
    flat = sp.linear(pylops_mpi.MPIFirstDerivative(shape), domain=VOLUME.size, codomain=VOLUME.size)
    expected = pylops.FirstDerivative(shape, axis=0) @ VOLUME.ravel()
    assert_allclose(flat(scatter(VOLUME.ravel())).asarray(), expected)


def check_a_wrong_adjoint_on_one_rank():
    own = pylops.FunctionOperator(lambda x: x, lambda y: (1 + LAST) * y, 4, 4)
    with pytest.raises(ValueError, match="adjoint of MPIBlockDiag"):
        sp.solve(sp.SquaredL2(1.0) @ pylops_mpi.MPIBlockDiag([own]))


def check_an_operator_that_drops_imaginary_parts():
    d, x = np.full(3 * SIZE, 1 + 1j), np.tile([1.0, 2, 3], SIZE)
    own = np.split(d, SIZE)[RANK]
    for stack in (pylops_mpi.MPIBlockDiag, pylops_mpi.MPIVStack, pylops_mpi.MPIHStack):
        for entries in (own, own if LAST else own.real):
            with pytest.raises(TypeError, match="a complex `dtype`"):
                sp.linear(stack([pylops.Diagonal(entries)]))
    for parts, dtype in (([pylops.FirstDerivative(3)], complex), ([pylops.Identity(3)], int)):
        with pytest.raises(TypeError, match="cannot hold"):
            sp.linear(pylops_mpi.MPIBlockDiag(parts, dtype=dtype))
    with pytest.raises(ValueError, match="same `dtype`"):
        sp.linear(pylops_mpi.MPIBlockDiag([pylops.Identity(3, dtype=complex if LAST else float)]))
    declared = pylops_mpi.MPIBlockDiag([pylops.Diagonal(own, dtype=complex)])
    scaled = (1 + 1j) * pylops_mpi.MPIBlockDiag([pylops.Diagonal(own.real)])
    assert_allclose(sp.linear(scaled)(scatter(x)).asarray(), d * x)
    result = sp.solve(sp.SquaredL2(scatter(d * x)) @ declared, tol=1e-7)
    assert_allclose(result.x.asarray(), x, atol=1e-5)


def check_adjoints_and_multiples_of_stacked_operators():
    G, y = pylops_mpi.MPIGradient(VOLUME.shape, kind="forward"), normal(3, *VOLUME.shape)
    expected = sp.Gradient(VOLUME.shape).H(y)
    for op, c in ((G.H, 1), (G.T, 1), ((2 * G).H, 2), (-G.H, -1)):
        assert sp.linear(op) == c * sp.linear(G).H
        assert_allclose(sp.linear(op)(scatter(y, axis=1)).asarray(), c * expected, atol=1e-12)


def check_halos():
    shape = (8, 5)
    x = normal(*shape)

    def smoothing(grid):
        halo = pylops_mpi.MPIHalo(shape, 1, proc_grid_shape=grid)
        local = pylops.Smoothing1D(3, halo.local_extent, axis=0)
        return halo, halo.H @ pylops_mpi.MPIBlockDiag([local]) @ halo

    halo, product = smoothing((SIZE, 1))
    with pytest.raises(ValueError, match="crops the halos"):
        sp.linear(halo).norm()
    L, serial = sp.linear(product), pylops.Smoothing1D(3, shape, axis=0)
    assert_allclose(L(scatter(x)).asarray(), serial @ x, atol=1e-12)
    assert 1 <= L.norm() / np.linalg.norm(serial.todense(), 2) <= 1.011
    assert sp.linear(smoothing((1, SIZE))[1]).domain.shape == (40,)  # Tiles are not rows.


def check_our_stencils_exchange_rows():
    image = normal(400, 300)
    # The blur wraps around, and reaches past a rank that holds a single row.
    for L in (sp.Gradient(image.shape), sp.Convolution(normal(5, 3), image.shape)):
        T = sp.chambolle_pock(sp.L1() @ L, tau=0.05, sigma=0.05)
        for x in (scatter(image, uneven(400)), scatter(image, uneven(300), axis=1)):
            state, serial = T.init(x, engine="array"), T.init(image, engine="array")
            for _ in range(3):
                T.step(state), T.step(serial)
            assert_allclose(state.x.asarray(), serial.x, atol=1e-13)
            assert state.x.local_shape == x.local_shape


def check_no_rank_holds_a_whole_array():
    shape = 600, 500
    b = scatter(normal(*shape), [6] * (SIZE - 1) + [606 - 6 * SIZE])
    objective = sp.SquaredL2(b) + sp.L21() @ sp.Gradient(shape) + sp.Box(0, 1)
    options = {"engine": "array", "tol": 0, "max_iter": 6}
    sp.solve(denoising(), **options)  # Imports take memory too.
    tracemalloc.start()
    sp.solve(objective, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert LAST or peak < 8 * 600 * 500


def check_the_default_solver_takes_the_serial_steps():
    for engine in ("array", "fused") if SIZE == 2 else ("array",):
        result = sp.solve(denoising(), engine=engine, tol=0, max_iter=40)
        agrees(result, sp.solve(denoising(IMAGE), engine="array", tol=0, max_iter=40), atol=1e-9)
        assert result.engine == engine
    if RANK == 0:  # None of this may wait for the others.
        assert result.gap > 0 and result.explain() and repr(result) and result.certificate.covered


def check_other_methods_and_combinators():
    def methods(b):
        plain = sp.chambolle_pock(denoising(b), tau=0.3, sigma=0.3)
        L = sp.Gradient(IMAGE.shape)
        smooth = sp.Problem(g=0.3 * sp.L21(), L=L, h=sp.SquaredL2(b))
        yield from (plain.relaxed(1.5), plain.inertial(0.2), plain.corrected(), plain.averaged())
        yield from (plain.accelerated(), plain.restarted(), sp.pd3o(smooth), sp.papc(smooth))
        yield plain.anderson(2)
        yield sp.fista(sp.Huber(0.5) @ L + sp.L1(b))
        yield sp.spdhg(sp.Problem(f=sp.SquaredL2(b), g=[sp.L21(), sp.L1()], L=[L, L]))
        # So many blocks are measured after the step.
        yield sp.spdhg(sp.Problem(sp.SquaredL2(b), [sp.L1()] * 16, [L] * 16), sampling="uniform")

    for T, serial in zip(methods(scatter(IMAGE, uneven(19))), methods(IMAGE), strict=True):
        agrees(sp.solve(T, tol=0, max_iter=8), sp.solve(serial, tol=0, max_iter=8))


def check_linear_solves_by_conjugate_gradients():
    result, serial = (
        sp.solve(
            sp.douglas_rachford(sp.Problem(f=f.terms[1], g=sp.L1()), tau=0.1), tol=0, max_iter=2
        )
        for f in (lasso(), serial_lasso())
    )
    agrees(result, serial, atol=1e-9)


def check_precisions_and_complex_data():
    for matrix, b in ((A.astype("f"), B.astype("f")), (A + 1j * A[::-1], B + 0.5j)):
        result, serial = (
            sp.solve(sp.chambolle_pock(f, tau=0.05, sigma=0.05), tol=0, max_iter=5)
            for f in (lasso(matrix, b), serial_lasso(matrix, b))
        )
        agrees(result, serial, atol=1e-5)


def check_weights_and_steps_that_differ_by_rank():
    weights = np.linspace(0.0, 4.0, IMAGE.size).reshape(IMAGE.shape)

    def solved(put):
        f = sp.SquaredL2(put(IMAGE)) * put(weights) + sp.Box(-weights, put(weights))
        problem = sp.Problem(f=f, g=sp.L1(), L=sp.Gradient(IMAGE.shape))
        T = sp.chambolle_pock(problem, tau=put(1 / (1 + weights)), sigma=0.1)
        return sp.solve(T, put(IMAGE), tol=0, max_iter=8)

    agrees(solved(scatter), solved(np.asarray))
    # Steps this far apart make the residual change its units, which needs another norm.
    sigma = np.geomspace(1e-5, 0.1, 23)
    result, serial = (
        sp.solve(sp.chambolle_pock(f, tau=0.1, sigma=steps), tol=0, max_iter=5)
        for f, steps in ((lasso(), scatter(sigma)), (serial_lasso(), sigma))
    )
    agrees(result, serial)
    assert result.residual == pytest.approx(serial.residual, rel=0.02)


def check_a_subclass_that_holds_a_distributed_array():
    class Fit(sp.Function):
        def __init__(self, b):
            self.b = b

        def formula(self, xp, v, step):
            return (v + step * self.b) / (1 + step)

    result = sp.solve(Fit(scatter(IMAGE)) + sp.L1(), scatter(IMAGE), tol=1e-9)
    assert_allclose(result.x.asarray(), IMAGE - np.clip(IMAGE, -1, 1), atol=1e-7)


def check_functions_that_reduce():
    b, v = normal(40, seed=3), normal(40, seed=4)

    def shrink(v, step):
        return v * max(1 - step / np.linalg.norm(v), 0.0)

    for g in (sp.L2(), sp.L2Ball(0.5), sp.L1(), sp.from_prox(shrink, np.linalg.norm)):
        assert_allclose(g.prox(scatter(v), 0.5).asarray(), g.prox(v, 0.5), atol=1e-14)
        assert g(scatter(v)) == pytest.approx(g(v))
        result, serial = (
            sp.solve(sp.SquaredL2(data) + g, tol=0, max_iter=3) for data in (scatter(b), b)
        )
        agrees(result, serial)
    assert sp.LInf()(scatter(v)) == np.abs(v).max()
    # Rows are whole and need no other rank; the norms of columns are summed over the ranks.
    for g in (sp.L21(axis=1), sp.Simplex(axis=1), sp.L21(axis=0)):
        agrees(sp.solve(sp.SquaredL2(scatter(IMAGE)) + g), sp.solve(sp.SquaredL2(IMAGE) + g))


def check_each_function_of_the_catalogue_is_right_or_refused():
    def put(array, dtype):
        return imported(scatter(array, axis=1), "data") if array.shape == SHAPE else array

    uses = [
        lambda f, v: f.prox(v, 0.7),
        lambda f, v: f(f.prox(v, 0.7)),
        lambda f, v: f.conjugate(f.conjugate.prox(v, 0.7)),
        lambda f, v: f.gradient(f.prox(v, 0.7)),
        lambda f, v: sp.solve(sp.forward_backward(sp.Problem(f=f), tau=0.7), v, max_iter=2).x,
    ]
    spread, refused = catalogue(backend=types.SimpleNamespace(put=put, is_host=True)), set()
    for name, case in catalogue().items():
        v = normal(*case.shape)
        for use in uses:
            with warnings.catch_warnings(action="ignore", category=sp.UncertifiedWarning):
                try:
                    expected = use(case.f, v)
                except TypeError:  # It has no gradient, say.
                    continue
                try:
                    found = use(spread[name].f, scatter(v, axis=v.ndim - 1))
                except NeedsWholeArray as refusal:
                    assert refusal.culprit and not case.f.separable, name
                    refused.add(name)
                    continue
            found = found if isinstance(found, float) else found.asarray()
            assert_allclose(found, expected, atol=case.rtol or 1e-9, err_msg=name)
    assert len(refused) < len(spread) / 2


def check_operators_that_meet_on_one_block():
    shape, rows = (6, 4), 6 // SIZE
    d, matrix = normal(*shape), normal(23, 24)
    own = pylops.Diagonal(d[RANK * rows : (RANK + 1) * rows].ravel())
    diagonal = pylops_mpi.MPIBlockDiag([own])
    spread = [
        sp.linear(row_split(matrix), domain=shape),  # It takes a broadcast array.
        sp.linear(diagonal @ diagonal.H + diagonal, domain=shape),
        sp.linear(pylops_mpi.asmpilinearoperator(pylops.MatrixMult(matrix)), domain=shape),
        sp.linear(pylops_mpi.MPILaplacian(shape)),
    ]
    whole = [matrix, np.diag((d * d + d).ravel()), matrix, pylops.Laplacian(shape)]
    serial = [sp.linear(M, domain=shape) for M in whole]

    def solved(maps):
        objective = sum(sp.L1(1.0) @ L.with_norm(10) for L in maps)
        return sp.solve(sp.chambolle_pock(objective, tau=0.02, sigma=0.02), tol=0, max_iter=3)

    agrees(solved(spread), solved(serial))


def check_several_unknowns_and_your_own_maps():
    def generalised(b):
        (u, v), G = sp.unknowns(b_shape, (2, *b_shape)), sp.Gradient(b_shape)
        E = sp.SymmetrizedGradient(b_shape)
        objective = sp.SquaredL2(b) @ u + sp.L21() @ (G @ u - v) + sp.L21() @ (E @ v)
        return sp.solve(sp.chambolle_pock(objective, tau=0.1, sigma=0.1), tol=0, max_iter=5).x

    b_shape = IMAGE.shape
    for part, expected in zip(generalised(scatter(IMAGE)), generalised(IMAGE), strict=True):
        assert part.partition is Partition.SCATTER
        assert_allclose(part.asarray(), expected, atol=1e-12)
    T = sp.from_map(lambda z: (np.cos(z) + z.mean()) / 4, averagedness=0.75)
    agrees(sp.solve(T, scatter(IMAGE)), sp.solve(T, IMAGE))
    K = sp.Coupling(grad_x=lambda x, y: y * np.cos(x), grad_y=lambda x, y: np.sin(x))
    T = sp.pdbs(sp.SaddleProblem(sp.L1(), K, sp.SquaredL2()), tau=0.1, sigma=0.1, J_x=sp.Entropy())
    with warnings.catch_warnings(action="ignore", category=sp.UncertifiedWarning):
        x, y = np.exp(IMAGE), IMAGE
        agrees(sp.solve(T, scatter(x), scatter(y), max_iter=5), sp.solve(T, x, y, max_iter=5))
    stack = pylops_mpi.StackedDistributedArray([scatter(IMAGE), scatter(-IMAGE, uneven(19))])
    T = sp.chambolle_pock(denoising(IMAGE))
    steps = (
        sp.iterate(T, y0=stack, max_iter=2),
        sp.iterate(T, y0=np.stack([IMAGE, -IMAGE]), max_iter=2),
    )
    for result, serial in zip(*steps, strict=True):
        agrees(result, serial)


def check_a_communicator_of_your_own():
    half = WORLD.Split(RANK % 2)
    data = IMAGE + RANK % 2
    b = DistributedArray.to_dist(data, base_comm=half)
    result, serial = (sp.solve(denoising(v), tol=0, max_iter=5 + RANK % 2) for v in (b, data))
    assert_allclose(result.x.asarray(), serial.x, atol=1e-11)
    with pytest.raises(ValueError, match="different communicators"):
        sp.chambolle_pock(denoising(b) + sp.L1(scatter(IMAGE)))


def check_what_needs_the_whole_array_is_refused_by_name():
    b = normal(40)
    median = sp.from_prox(lambda v, step: v - np.median(v))
    for name, g, data in (
        ("Simplex", sp.Simplex(), b),
        ("LInf", sp.LInf(), b),
        ("L1Ball", sp.L1Ball(), b),
        ("NuclearNorm", sp.NuclearNorm(), IMAGE),
        ("from_prox", median, b),
        ("Matrix", sp.L1() @ normal(50, 40), b),
        ("FFT", sp.L1() @ sp.FFT(40), b),
        ("Diagonal", sp.L1() @ pylops.Diagonal(b), b),
    ):
        with pytest.raises(TypeError, match=f"{name}.*scattered over MPI ranks"):
            sp.solve(sp.SquaredL2(scatter(data)) + g)


def check_a_broadcast_block_takes_any_function_and_map():
    def objective(fit):
        return fit + sp.Simplex() + sp.L1() @ pylops.FirstDerivative(11)

    result, serial = (
        sp.solve(sp.chambolle_pock(objective(f.terms[1]), tau=0.1, sigma=0.1), tol=0, max_iter=8)
        for f in (lasso(), serial_lasso())
    )
    agrees(result, serial)
    alone = sp.solve(sp.SquaredL2(broadcast(B)) + sp.Simplex())
    agrees(alone, sp.solve(sp.SquaredL2(B) + sp.Simplex()))


def check_infeasibility_that_only_one_rank_holds():
    point = np.r_[np.zeros(9), 5.0]
    T = sp.chambolle_pock(sp.Problem(f=sp.Box(0, 1), g=sp.Point(scatter(point))))
    assert sp.solve(T).status == "infeasible"


def check_bad_input_on_one_rank():
    bad = B.copy()
    bad[-1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        sp.SquaredL2(scatter(bad))
    stale = broadcast(B)
    stale.local_array[0] += RANK
    with pytest.raises(ValueError, match="broadcast"):
        sp.SquaredL2(stale)
    with pytest.raises(ValueError, match="holds no entry"):
        sp.SquaredL2(scatter(np.ones(1)))
    objective = denoising()
    with pytest.raises(ValueError, match="differ in `tol`"):
        sp.solve(objective, tol=-1.0 if LAST else 1e-3)
    with pytest.raises(TypeError, match="callback"):
        sp.solve(objective, callback=3 if LAST else None)
    with pytest.raises(ValueError, match="plain array"):
        sp.solve(objective, IMAGE + RANK)
    with pytest.raises(ValueError, match="a number"):
        sp.solve(objective + (2.0 + RANK) * sp.L1())
    with pytest.raises(ValueError, match="a number"):
        sp.solve(sp.spdhg(objective + sp.L1() @ sp.Gradient(IMAGE.shape), seed=RANK))


def on_the_last_rank(action, after=5):
    """Return an objective with a prox that does `action(v)` on one rank, in one step."""
    calls = iter(range(10**6))

    def prox(v, step):
        return action(v) if next(calls) == after and LAST else v

    g = sp.SquaredL2(scatter(B)) @ row_split(A)
    return sp.chambolle_pock(sp.Problem(sp.from_prox(prox), g.outer, g.inner), tau=0.1, sigma=0.1)


def check_failures_on_one_rank():
    with pytest.raises(ZeroDivisionError):
        sp.solve(on_the_last_rank(lambda v: 1 / 0))
    with pytest.raises(KeyError):
        sp.solve(denoising(), callback=lambda result: {}["key"] if LAST else None)
    T = on_the_last_rank(lambda v: 1 / 0, after=0)
    with pytest.raises(ZeroDivisionError):
        T.step(T.init())
    result = sp.solve(on_the_last_rank(lambda v: v * np.nan))
    assert (result.status, result.iterations) == ("diverged", 5)


def check_stopping_on_one_rank():
    result = sp.solve(denoising(), callback=(lambda r: r.iterations == 3) if LAST else None)
    assert (result.status, result.iterations) == ("stopped", 3)
    with pytest.raises(sp.Interrupted) as caught:
        sp.solve(on_the_last_rank(lambda v: signal.raise_signal(signal.SIGINT) or v, after=2))
    same_on_all_ranks(caught.value.result.iterations)
    late = sp.solve(denoising(), tol=0, max_iter=10**9, time_limit=0.05)
    assert late.status == "time_limit"
    same_on_all_ranks(late.iterations)


def check_checkpoints():
    for name, make in (("tv", denoising), ("lasso", lasso)):
        path, objective = FOLDER / f"{name}.npz", make()
        straight = sp.solve(objective, tol=0, max_iter=12)
        sp.solve(objective, tol=0, max_iter=5, checkpoint=path, checkpoint_interval=RANK * 99.0)
        steps = []
        resumed = sp.solve(objective, tol=0, max_iter=12, checkpoint=path, callback=steps.append)
        assert [r.iterations for r in steps] == list(range(6, 13))
        assert_array_equal(resumed.x.local_array, straight.x.local_array)
        assert_array_equal(resumed.y.local_array, straight.y.local_array)
    path = FOLDER / "tv.npz"
    before, other = path.read_bytes(), IMAGE.copy()
    other[-1, -1] += 1
    with pytest.raises(ValueError, match="data differ"):
        sp.solve(denoising(scatter(other, uneven(19))), checkpoint=path)
    with pytest.raises(ValueError, match=f"{SIZE} MPI ranks"):
        sp.solve(denoising(IMAGE), checkpoint=shutil.copy(path, FOLDER / f"copy{RANK}.npz"))
    with pytest.raises(ValueError, match="cannot be written"):
        sp.solve(denoising(), checkpoint=FOLDER / "missing" / "run.npz")
    full = mock.patch("numpy.lib.format.write_array", side_effect=OSError("No space left"))
    with full, pytest.warns(RuntimeWarning, match="No space left"):
        sp.solve(denoising(), tol=0, max_iter=14, checkpoint=path)
    assert path.read_bytes() == before


def check_one_run_on_a_path():
    path = FOLDER / "busy.npz"

    def intrude(_):
        with pytest.raises(ValueError, match="in use by another run"):
            sp.solve(denoising(), max_iter=1, checkpoint=path)

    sp.solve(denoising(), max_iter=2, checkpoint=path, callback=intrude)
    assert sp.solve(denoising(), tol=0, max_iter=3, checkpoint=path).iterations == 3


def check_damage_to_one_rank_s_part():
    path = FOLDER / "damaged.npz"
    sp.solve(denoising(), max_iter=2, checkpoint=path)
    WORLD.Barrier()
    for change in (lambda part: part[1:], lambda part: part[:, 1:], lambda part: part * np.nan):
        damaged = FOLDER / "copy.npz"
        if RANK == 0:
            shutil.copy(path, damaged)
            rewrite(damaged, arrays={"x@1": change(np.load(path)["x@1"])})
        WORLD.Barrier()
        with pytest.raises(ValueError, match="is damaged"):
            sp.solve(denoising(), checkpoint=damaged)
        WORLD.Barrier()


def check_data_that_change_on_one_rank():
    b, weights = scatter(IMAGE, uneven(19)), scatter(np.ones(IMAGE.shape), uneven(19))
    objective = sp.SquaredL2(b) * weights + 0.25 * sp.L1()
    sp.solve(objective)
    if LAST:
        b.local_array[:] += 1
        weights.local_array[:] = 4
    x = sp.solve(objective, tol=1e-9).x.local_array
    shrinkage = 0.25 / weights.local_array
    np.testing.assert_allclose(
        x, b.local_array - np.clip(b.local_array, -shrinkage, shrinkage), atol=1e-7
    )

    block = pylops.MatrixMult(np.eye(3))
    objective = sp.L1(1.0) @ pylops_mpi.MPIVStack([block])
    sp.solve(objective, max_iter=2)
    if LAST:
        block.A *= 5
    with pytest.raises(ValueError, match="have changed"):
        sp.solve(objective)


def check_the_manual():
    page = (pathlib.Path(__file__).parents[2] / "docs" / "mpi.md").read_text()
    blocks = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    assert blocks
    with contextlib.chdir(FOLDER):
        exec("\n".join(blocks), {})


def end_the_job_from_inside_an_operator():
    """The other ranks wait inside pylops-mpi, and this one even catches its exception."""
    team.PATIENCE, broken = 1.0, []
    own = pylops.FunctionOperator(lambda x: x, lambda y: 1 / 0 if broken else y, 4, 4)
    L = sp.linear(pylops_mpi.MPIVStack([own]))
    L.norm()
    broken += [True] * LAST
    with contextlib.suppress(ZeroDivisionError):
        sp.solve(sp.L1(1.0) @ L)
    WORLD.Barrier()
    print("survived", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("error", sp.UncertifiedWarning)
    for name in sys.argv[2:]:
        began = time.perf_counter()
        globals()[name]()
        WORLD.Barrier()
        if RANK == 0:
            print(f"passed {name} in {time.perf_counter() - began:.1f} s", flush=True)
