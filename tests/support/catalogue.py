"""Every function and rule, each beside the same mathematics written in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

import splitting as sp
from spaces.arrays.backend import HOST, floating

SHAPE = (3, 4)


class Case(NamedTuple):
    """`model(cp, x)` gives a CVXPY expression, a list of constraints, or a pair of both."""

    f: sp.Function
    model: Callable | None = None
    shape: tuple = SHAPE
    rtol: float | None = None


def catalogue(dtype=np.float64, backend=HOST):
    """Return the cases by name, with data of this dtype on this device."""
    rng, dtype = np.random.default_rng(1), np.dtype(dtype)
    complex_valued = dtype.kind == "c"

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_valued else 0)

    def put(array):
        return backend.put(array, floating(dtype, np.iscomplexobj(array)))

    def pair(cp, c, x):
        total = cp.sum(cp.multiply(np.conj(c), x))
        return cp.real(total) if complex_valued else total

    def squares(cp, x, weights=1.0):
        return cp.sum(cp.multiply(weights, cp.square(cp.abs(x)))) / 2

    def groups(cp, x, axis=0):
        return cp.norm(cp.abs(x), 2, axis=axis)

    def flat(cp, x):
        return cp.vec(cp.abs(x), order="C")

    def huber(cp, x, delta):
        return cp.huber(cp.abs(x), delta) / 2

    def variation(cp, x, isotropic):
        down, right = (np.eye(n, k=1) - np.diag(np.arange(n) < n - 1) for n in SHAPE)
        slopes = cp.vstack([flat(cp, down @ x), flat(cp, x @ right.T)])
        return cp.sum(cp.norm(slopes, 2, axis=0) if isotropic else slopes)

    def distance(cp, x, power):
        p = cp.Variable(SHAPE, complex=complex_valued)
        return cp.norm(flat(cp, x - p)) ** power / power, [cp.abs(p) <= 0.4]

    def smoothed(cp, x, g, l):
        p = cp.Variable(SHAPE, complex=complex_valued)
        return g(p) + l(x - p)

    b, c, r = draw(*SHAPE), draw(*SHAPE), rng.normal(size=SHAPE)
    w = rng.uniform(0.3, 2, SHAPE)
    holes = w * (np.arange(12).reshape(SHAPE) % 3 > 0)
    kept = holes > 0
    counts, labels = rng.poisson(1.5, SHAPE).astype(float), np.sign(r)
    lo, hi = np.where(kept, r, -np.inf), np.where(w > 1.5, np.inf, r + w)
    wide, tall, u3, u5, u7 = draw(3, 5), draw(7, 5), draw(3), draw(5), draw(7)
    frame = 1.5 * np.linalg.qr(draw(5, 3))[0].conj().T
    gram, singular = tall.conj().T @ tall / 7, wide.conj().T @ wide / 3
    B, C, W, H = map(put, (b, c, w, holes))
    inexact = 1e-3 if np.finfo(dtype).bits == 32 else 1e-5

    cases = {
        "Zero": Case(sp.Zero(), lambda cp, x: 0 * squares(cp, x)),
        "Linear": Case(sp.Linear(C), lambda cp, x: pair(cp, c, x)),
        "SquaredL2": Case(sp.SquaredL2(B), lambda cp, x: squares(cp, x - b)),
        "L1": Case(sp.L1(B), lambda cp, x: cp.sum(cp.abs(x - b))),
        "L2": Case(sp.L2(B), lambda cp, x: cp.norm(flat(cp, x - b))),
        "LInf": Case(sp.LInf(B), lambda cp, x: cp.max(cp.abs(x - b))),
        "L21": Case(sp.L21(), lambda cp, x: cp.sum(groups(cp, x))),
        "L21 by rows": Case(sp.L21(-1), lambda cp, x: cp.sum(groups(cp, x, 1))),
        "L21 on two axes": Case(sp.L21((0, 2)), shape=(2, 3, 2)),
        "NuclearNorm": Case(sp.NuclearNorm(B), lambda cp, x: cp.normNuc(x - b)),
        "NuclearNorm of a stack": Case(sp.NuclearNorm(), shape=(2, 3, 2)),
        "Huber": Case(sp.Huber(0.6, B), lambda cp, x: cp.sum(huber(cp, x - b, 0.6))),
        "ElasticNet": Case(
            sp.ElasticNet(0.4, 1.5), lambda cp, x: 0.4 * cp.sum(cp.abs(x)) + 1.5 * squares(cp, x)
        ),
        "SparseGroup": Case(
            sp.SparseGroup(0.4, 0.8),
            lambda cp, x: 0.4 * cp.sum(cp.abs(x)) + 0.8 * cp.sum(groups(cp, x)),
        ),
        "SparseGroup without l1": Case(sp.SparseGroup(0, 0.8)),
        "SparseGroup without l21": Case(sp.SparseGroup(0.4, 0)),
        "L0": Case(sp.L0()),
        "L0Ball": Case(sp.L0Ball(3)),
        "Point": Case(sp.Point(B), lambda cp, x: [x == b]),
        "L1Ball": Case(sp.L1Ball(2, B), lambda cp, x: [cp.sum(cp.abs(x - b)) <= 2]),
        "L2Ball": Case(sp.L2Ball(2, B), lambda cp, x: [cp.norm(flat(cp, x - b)) <= 2]),
        "L2Ball of radius 0": Case(sp.L2Ball(0, B)),
        "LInfBall": Case(sp.LInfBall(0.5, B), lambda cp, x: [cp.abs(x - b) <= 0.5]),
        "NuclearBall": Case(sp.NuclearBall(2, B), lambda cp, x: [cp.normNuc(x - b) <= 2]),
        "HalfSpace": Case(sp.HalfSpace(C, -0.5), lambda cp, x: [pair(cp, c, x) <= -0.5]),
        "Slab": Case(sp.Slab(C, 1, 2), lambda cp, x: [pair(cp, c, x) >= 1, pair(cp, c, x) <= 2]),
        "AffineSet": Case(sp.AffineSet(put(wide), put(u3)), lambda cp, x: [wide @ x == u3], (5,)),
        "AffineSet of a mask": Case(
            sp.AffineSet(sp.Diagonal(H), H * B), lambda cp, x: [x[kept] == b[kept]]
        ),
        "AffineSet of a frame": Case(sp.AffineSet(2 * sp.Identity(SHAPE), 0.5)),
        "SemidefiniteCone": Case(sp.SemidefiniteCone(), lambda cp, x: [x >> 0, x == x.H], (3, 3)),
        "Distance": Case(sp.Distance(sp.LInfBall(0.4)), lambda cp, x: distance(cp, x, 1)),
        "SquaredDistance": Case(
            sp.SquaredDistance(sp.LInfBall(0.4)), lambda cp, x: distance(cp, x, 2)
        ),
        "LeastSquares": Case(
            sp.LeastSquares(put(tall), put(u7)), lambda cp, x: squares(cp, tall @ x - u7), (5,)
        ),
        "LeastSquares, wide": Case(
            sp.LeastSquares(put(wide), put(u3)), lambda cp, x: squares(cp, wide @ x - u3), (5,)
        ),
        "Quadratic": Case(
            sp.Quadratic(put(gram), put(u5)),
            lambda cp, x: squares(cp, tall @ x) / 7 + pair(cp, u5, x),
            (5,),
        ),
        "Quadratic, singular": Case(
            sp.Quadratic(put(singular)), lambda cp, x: squares(cp, wide @ x) / 3, (5,)
        ),
        "TotalVariation": Case(
            sp.TotalVariation(SHAPE), lambda cp, x: variation(cp, x, True), rtol=inexact
        ),
        "TotalVariation, anisotropic": Case(
            0.3 * sp.TotalVariation(isotropic=False),
            lambda cp, x: 0.3 * variation(cp, x, False),
            rtol=inexact,
        ),
        "multiple": Case(2.5 * sp.L1(B), lambda cp, x: 2.5 * cp.sum(cp.abs(x - b))),
        "multiple of a conjugate": Case(
            2.5 * (0.5 * sp.SquaredL2(B)).conjugate,
            lambda cp, x: 5 * squares(cp, x) + 2.5 * pair(cp, b, x),
        ),
        "weighted SquaredL2": Case(sp.SquaredL2(B) * W, lambda cp, x: squares(cp, x - b, w)),
        "masked SquaredL2": Case(sp.SquaredL2(B) * H, lambda cp, x: squares(cp, x - b, holes)),
        "masked L1": Case(
            2 * sp.L1(B) * H, lambda cp, x: 2 * cp.sum(cp.multiply(holes, cp.abs(x - b)))
        ),
        "masked Point": Case(sp.Point(B) * H, lambda cp, x: [x[kept] == b[kept]]),
        "masked Huber": Case(
            sp.Huber(0.6) * H, lambda cp, x: cp.sum(cp.multiply(holes, huber(cp, x, 0.6)))
        ),
        "masked L21": Case(sp.L21() * put(holes[0]), lambda cp, x: holes[0] @ groups(cp, x)),
        "masked envelope": Case(sp.moreau_envelope(sp.L21(), 0.5) * put(holes[0])),
        "masked conjugate": Case(sp.Huber(0.6, B).conjugate * H),
        "masked L0": Case(sp.L0() * H),
        "shifted L21": Case(sp.L21().shifted(B), lambda cp, x: cp.sum(groups(cp, x - b))),
        "shifted and masked": Case(sp.L21().shifted(B) * put(holes[0])),
        "shifted ball": Case(sp.L2Ball(0.01).shifted(100 * B)),
        "plus linear": Case(
            sp.L21() + sp.Linear(C) + 3, lambda cp, x: cp.sum(groups(cp, x)) + pair(cp, c, x) + 3
        ),
        "plus quadratic": Case(
            sp.LInf() + 0.5 * sp.SquaredL2(B) - sp.Linear(C),
            lambda cp, x: cp.max(cp.abs(x)) + 0.5 * squares(cp, x - b) - pair(cp, c, x),
        ),
        "plus weighted quadratic": Case(
            sp.L1() + sp.SquaredL2(B) * W, lambda cp, x: cp.sum(cp.abs(x)) + squares(cp, x - b, w)
        ),
        "affine sum": Case(sp.Linear(C) + 2 * sp.Linear(B) + 1),
        "ridge": Case(
            sp.LeastSquares(put(wide), put(u3)) + 0.5 * sp.SquaredL2(put(u5)),
            lambda cp, x: squares(cp, wide @ x - u3) + 0.5 * squares(cp, x - u5),
            (5,),
        ),
        "tight frame": Case(
            sp.L1(0.3) @ (2 * sp.Identity(SHAPE)), lambda cp, x: cp.sum(cp.abs(2 * x - 0.3))
        ),
        "tight matrix": Case(
            sp.L1(put(u3)) @ put(frame), lambda cp, x: cp.sum(cp.abs(frame @ x - u3)), (5,)
        ),
        "envelope": Case(
            sp.moreau_envelope(2 * sp.L2(B), 0.5),
            lambda cp, x: smoothed(
                cp, x, lambda p: 2 * cp.norm(flat(cp, p - b)), lambda p: 2 * squares(cp, p)
            ),
        ),
        "envelope of a quadratic": Case(sp.moreau_envelope(2 * sp.SquaredL2(B), 0.5)),
        "infimal convolution": Case(
            sp.infimal_convolution(sp.L1(), sp.SquaredL2(B) * W),
            lambda cp, x: smoothed(
                cp, x, lambda p: cp.sum(cp.abs(p)), lambda p: squares(cp, p - b, w)
            ),
        ),
    }
    if backend.is_host:
        sparse = scipy.sparse.csr_array(put(tall))
        blur = sp.Convolution(put(rng.random((3, 3))), SHAPE)
        cases["LeastSquares, sparse"] = Case(sp.LeastSquares(sparse, put(u7)), shape=(5,))
        cases["LeastSquares, blur"] = Case(sp.LeastSquares(blur, B))
    if complex_valued:
        return cases | {"Fourier frame": Case(sp.L1(B) @ sp.FFT(SHAPE))}

    def poisson(cp, x, weights=1.0):
        return cp.sum(cp.multiply(weights, cp.kl_div(counts, x)))

    def between(x):
        return [x[kept] >= lo[kept], x[w <= 1.5] <= hi[w <= 1.5]]

    box = sp.Box(put(lo), put(hi))
    return cases | {
        "Box": Case(box, lambda cp, x: between(x)),
        "NonNegative": Case(sp.NonNegative(), lambda cp, x: [x >= 0]),
        "Simplex": Case(sp.Simplex(), lambda cp, x: [x >= 0, cp.sum(x) == 1]),
        "Simplex by rows": Case(sp.Simplex(1), lambda cp, x: [x >= 0, cp.sum(x, axis=1) == 1]),
        "SecondOrderCone": Case(sp.SecondOrderCone(), lambda cp, x: [cp.SOC(x[0], x[1:])]),
        "SecondOrderCone, long": Case(
            sp.SecondOrderCone(-1), lambda cp, x: [cp.SOC(x[0], x[1:])], (20,)
        ),
        "KL": Case(sp.KL(put(counts)), poisson),
        "weighted KL": Case(sp.KL(put(counts)) * W, lambda cp, x: poisson(cp, x, w)),
        "NegativeEntropy": Case(sp.NegativeEntropy(), lambda cp, x: -cp.sum(cp.entr(x))),
        "LogBarrier": Case(sp.LogBarrier(), lambda cp, x: -cp.sum(cp.log(x))),
        "Logistic": Case(
            sp.Logistic(put(labels)), lambda cp, x: cp.sum(cp.logistic(-cp.multiply(labels, x)))
        ),
        "masked Logistic": Case(sp.Logistic(put(labels)) * H),
        "Hinge": Case(
            sp.Hinge(put(labels)), lambda cp, x: cp.sum(cp.pos(1 - cp.multiply(labels, x)))
        ),
        "Distance to a cone": Case(sp.Distance(sp.SecondOrderCone())),
        "L1 in a box": Case(sp.L1(B) + box, lambda cp, x: (cp.sum(cp.abs(x - b)), between(x))),
        "linear on a box": Case(sp.Linear(C) + box, lambda cp, x: (pair(cp, c, x), between(x))),
        "quadratic and L1 in a box": Case(
            sp.ElasticNet(0.3, 2) + box,
            lambda cp, x: (0.3 * cp.sum(cp.abs(x)) + 2 * squares(cp, x), between(x)),
        ),
        "orthant in a frame": Case(
            sp.NonNegative() @ put(frame), lambda cp, x: [frame @ x >= 0], (5,)
        ),
    }
