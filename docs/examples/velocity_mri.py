"""Magnitude and phase from undersampled velocity-encoded MRI.

The data are S·F(r·exp(−iφ)) for a sampling mask S. The phase φ is proportional to the velocity.
Each of r and φ gets its own total variation. No theorem covers these steps.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from _figure import save

import splitting as sp


def measure(n):
    """Return a phantom with two vessels of opposite flow, a mask, and noisy samples."""
    rng = np.random.default_rng(0)
    i, j = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
    r, phi = 0.3 + 0.3 * (np.hypot(i, 0.9 * j) < 0.8), np.zeros((n, n))
    for row, column, radius, peak in ((-0.1, -0.35, 0.35, 1.0), (0.2, 0.4, 0.25, -0.8)):
        profile = np.maximum(1 - ((i - row) ** 2 + (j - column) ** 2) / radius**2, 0)
        r, phi = np.where(profile > 0, 1.0, r), phi + peak * profile
    frequency = np.fft.fftfreq(n)
    mask = (rng.random((n, n)) < 0.25) | (np.hypot(frequency, frequency[:, None]) < 0.08)
    noise = 0.02 * (rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)))
    return (r, phi), mask, mask * (np.fft.fft2(r * np.exp(-1j * phi), norm="ortho") + noise)


def zero_filled(data):
    image = np.fft.ifft2(data, norm="ortho")
    return np.abs(image), -np.angle(image)


def polar(xp, x):
    return x[0] * xp.exp(-1j * x[1])


def method(mask, data):
    r, phi = sp.unknowns(data.shape, data.shape)
    signal = sp.NonlinearMap(polar, traced=True) @ sp.stack([r, phi])
    tv = sp.L21() @ sp.Gradient(data.shape)
    fit = sp.SquaredL2(data) @ (sp.Mask(mask) @ sp.FFT(data.shape) @ signal)
    return sp.nl_pdps(fit + 0.02 * tv @ r + 0.01 * tv @ phi, tau=0.25, sigma=0.25)


def reconstruct(mask, data, steps):
    with warnings.catch_warnings(action="ignore", category=sp.UncertifiedWarning):
        return sp.solve(method(mask, data), zero_filled(data), max_iter=steps).x


def rms(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def main(small: bool = False, out=None):
    truth, mask, data = measure(24 if small else 128)
    columns = {
        "phantom": truth,
        f"zero filling of {mask.mean():.0%}": zero_filled(data),
        "NL-PDPS": reconstruct(mask, data, 100 if small else 1500),
    }
    figure, axes = plt.subplots(2, 3, figsize=(9, 6))
    styles = {"cmap": "gray", "vmin": 0, "vmax": 1.1}, {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
    for column, (name, pair) in zip(axes.T, columns.items(), strict=True):
        for axis, image, true, style, part in zip(column, pair, truth, styles, "rφ", strict=True):
            error = f", error {rms(image, true):.3f}" * (pair is not truth)
            axis.imshow(image, **style)
            axis.set_title(f"{part}: {name}{error}", fontsize=9)
            axis.axis("off")
    return save(figure, "velocity_mri", out)


if __name__ == "__main__":
    main()
