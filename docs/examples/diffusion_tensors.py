"""Diffusion tensors from the Stejskal–Tanner model, sⱼ = exp(−eⱼᵀu eⱼ) for six directions eⱼ.

Fitting the signals themselves avoids the logarithm, which amplifies noise where they are weak.
No theorem covers these steps.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from _figure import save
from matplotlib.collections import EllipseCollection

import splitting as sp

DIRECTIONS = (
    np.array([[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]) / 2**0.5
)
ROWS, COLUMNS = np.triu_indices(3)
WEIGHTS = np.where(ROWS == COLUMNS, 1, 2**0.5)


def packed(tensors):
    """Return the six entries of each symmetric matrix, scaled to keep its Frobenius norm."""
    return np.moveaxis(tensors[..., ROWS, COLUMNS] * WEIGHTS, -1, 0)


DESIGN = packed(DIRECTIONS[:, :, None] * DIRECTIONS[:, None, :]).T


def signals(xp, u):
    return xp.exp(-xp.tensordot(DESIGN, u, 1))


def measure(n):
    """Return a curved bundle of fibres in isotropic tissue, and its noisy signals."""
    i, j = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j] + 0.05
    radius = np.hypot(i, j)
    along = np.stack([-i, j, 0 * i], axis=-1) / radius[..., None]
    fibres = 0.4 * np.eye(3) + 1.6 * along[..., :, None] * along[..., None, :]
    u = packed(np.where((abs(radius - 0.7) < 0.22)[..., None, None], fibres, 0.9 * np.eye(3)))
    return u, signals(np, u) + 0.06 * np.random.default_rng(0).normal(size=u.shape)


def log_linear(data):
    return np.tensordot(np.linalg.inv(DESIGN), -np.log(np.maximum(data, 0.01)), 1)


def method(data):
    fit = sp.SquaredL2(data) @ sp.NonlinearMap(signals, traced=True)
    tv = sp.L21(axis=(0, 1)) @ sp.Gradient(data.shape, axes=(1, 2))
    return sp.nl_pdps(fit + 0.03 * tv, tau=0.25, sigma=0.25)


def reconstruct(data, steps):
    with warnings.catch_warnings(action="ignore", category=sp.UncertifiedWarning):
        return sp.solve(method(data), max_iter=steps).x


def rms(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def draw(axis, u):
    """Draw the part of each tensor that lies in the plane of the image."""
    plane = np.stack([u[0], u[1] / 2**0.5, u[1] / 2**0.5, u[3]], axis=-1).reshape(-1, 2, 2)
    sizes, vectors = np.linalg.eigh(plane)
    angles = np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1]))
    centres = np.indices(u.shape[1:])[::-1].reshape(2, -1).T
    short, long = 0.55 * np.maximum(sizes.T, 0.05)
    ellipses = EllipseCollection(
        long, short, angles, units="x", offsets=centres, offset_transform=axis.transData,
        array=1 - short / long, clim=(0, 1),
    )  # fmt: skip
    axis.add_collection(ellipses)
    axis.set(xlim=(-1, u.shape[2]), ylim=(-1, u.shape[1]), aspect="equal", xticks=[], yticks=[])


def main(small: bool = False, out=None):
    truth, data = measure(8 if small else 22)
    fields = {
        "true tensors": truth,
        "log-linear fit": log_linear(data),
        "NL-PDPS": reconstruct(data, 100 if small else 2000),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8))
    for axis, (name, u) in zip(axes, fields.items(), strict=True):
        draw(axis, u)
        axis.set_title(name + f", error {rms(u, truth):.3f}" * (u is not truth), fontsize=10)
    return save(figure, "diffusion_tensors", out)


if __name__ == "__main__":
    main()
