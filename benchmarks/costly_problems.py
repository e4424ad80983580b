"""Imaging problems behind a matrix-free operator that counts how often it is applied."""

from typing import Any, NamedTuple

import numpy as np
import pylops

import splitting as sp
from benchmarks import problems


class Tally:
    """Applications of a whole operator or its adjoint. A subset counts by its share."""

    def __init__(self):
        self.count = 0.0

    def counted(self, op, share=1.0):
        """Return a PyLops operator that shows nothing of `op` but its products."""

        def through(method):
            def product(v):
                self.count += share
                return method(v)

            return product

        hidden = pylops.FunctionOperator(
            through(op.matvec), through(op.rmatvec), *op.shape, dtype=op.dtype
        )
        hidden.dims, hidden.dimsd = op.dims, op.dimsd
        return hidden


class Costly(NamedTuple):
    """Σ fitᵢ(opᵢ·x) + rest(x). `extras` holds what the peers need to state the same problem."""

    fits: list
    ops: list
    rest: Any
    extras: dict

    def objective(self, ops=None):
        return sum(fit @ op for fit, op in zip(self.fits, ops or self.ops, strict=True)) + self.rest

    def counted(self):
        """Return a new tally, and the operators as it counts them."""
        tally = Tally()
        return tally, [tally.counted(op, 1 / len(self.ops)) for op in self.ops]


def tv(weight, shape):
    return weight * sp.L21() @ sp.Gradient(shape)


def sense(n=128, coils=8, regulariser="wavelet", weight=0.005, seed=0):
    """Multi-coil MRI from about a quarter of k-space, with maps whose squares add up to 1."""
    rng, shape = np.random.default_rng(seed), (n, n)
    u, v = np.indices(shape) / n - 0.5
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    away = (u - 0.75 * np.cos(angles)) + 1j * (v - 0.75 * np.sin(angles))
    maps = np.exp(-1j * angles) / away
    maps /= np.linalg.norm(maps, axis=0)
    radius = np.fft.ifftshift(np.hypot(u, v))
    mask = 1.0 * ((rng.random(shape) < 0.55 * np.exp(-2 * radius)) | (radius < 0.06))
    op = pylops.FunctionOperator(
        lambda x: (mask * np.fft.fft2(maps * x.reshape(shape), norm="ortho")).ravel(),
        lambda y: np.sum(
            maps.conj() * np.fft.ifft2(mask * y.reshape(maps.shape), norm="ortho"), axis=0
        ).ravel(),
        maps.size,
        n * n,
        dtype=complex,
    )
    op.dims, op.dimsd = shape, maps.shape
    noise = rng.standard_normal(maps.shape) + 1j * rng.standard_normal(maps.shape)
    data = op @ (problems.phantom(n) * np.exp(2j * u)) + 0.01 * mask * noise
    W = pylops.signalprocessing.DWT2D(shape, wavelet="db4", level=3, dtype=complex)
    fits, extras = [sp.SquaredL2(data)], {"data": data, "weight": weight}
    if regulariser == "wavelet":
        return Costly(fits, [op], weight * sp.L1() @ W, extras | {"W": W})
    return Costly(fits, [op], tv(weight, shape), extras)


def _projector(n, angles, factors=1.0):
    matrix = problems.projector(n, angles)
    op = pylops.MatrixMult(matrix.multiply(np.reshape(factors, (-1, 1))).tocsr())
    op.dims = (n, n)
    return op


def pet(n=64, angles=60, subsets=10, counts=3e5, weight=1.0, seed=0):
    """Poisson counts through an attenuating body, a fifth of them background, with TV."""
    rng, image = np.random.default_rng(seed), problems.phantom(n)
    directions = np.linspace(0, np.pi, angles, endpoint=False)
    groups = [directions[k::subsets] for k in range(subsets)]
    body = 2.5 / n * (image > 0.01)
    ops = [_projector(n, g, np.exp(-(_projector(n, g) @ body.ravel()))) for g in groups]
    activity = image * 0.8 * counts / sum((op @ image.ravel()).sum() for op in ops)
    background = 0.2 * counts / sum(op.shape[0] for op in ops)
    data = [1.0 * rng.poisson(op @ activity.ravel() + background) for op in ops]
    rest = sp.NonNegative() + (tv(weight / activity.max(), image.shape) if weight else 0)
    extras = {"data": data, "background": background, "weight": weight / activity.max()}
    return Costly([sp.KL(b, background=background) for b in data], ops, rest, extras)


def ct(n=64, angles=45, weight=0.5, seed=0):
    rng, image = np.random.default_rng(seed), problems.phantom(n)
    op = _projector(n, np.linspace(0, np.pi, angles, endpoint=False))
    data = op @ image.ravel() + 0.1 * rng.standard_normal(op.shape[0])
    rest = tv(weight, image.shape) + sp.NonNegative()
    extras = {"data": data, "weight": weight, "nonnegative": True}
    return Costly([sp.SquaredL2(data)], [op], rest, extras)


def seismic(depth=128, traces=64, weight=0.02, seed=0):
    """Post-stack inversion for the log impedance of folded layers, less a smooth model of it."""
    rng, shape = np.random.default_rng(seed), (depth, traces)
    time, place = np.indices(shape)
    layer = (time + 6 * np.sin(place / 12) + 5 * (place > 0.6 * traces)) // 11
    model = 0.2 * rng.standard_normal(depth)[layer.astype(int)]
    wavelet = pylops.utils.wavelets.ricker(0.004 * np.arange(31), f0=20)[0]
    op = pylops.avo.poststack.PoststackLinearModelling(wavelet / 2, depth, traces)
    data = op @ model + 0.01 * rng.standard_normal(shape)
    return Costly([sp.SquaredL2(data)], [op], tv(weight, shape), {"data": data, "weight": weight})
