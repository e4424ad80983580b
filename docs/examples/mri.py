"""Multi-coil MRI from a quarter of k-space, with an ℓ¹ penalty on wavelet coefficients."""

import matplotlib.pyplot as plt
import numpy as np
import pylops
from _figure import save
from skimage import data, metrics, transform

import splitting as sp


def coil_maps(n, coils):
    """Return the sensitivities of coils on a circle around the image. Their squares add up to 1."""
    u, v = np.indices((n, n)) / n - 0.5
    places = 0.75 * np.exp(2j * np.pi * np.arange(coils) / coils)
    maps = 1 / (u + 1j * v - places[:, None, None])
    return maps / np.linalg.norm(maps, axis=0)


def main(small=False, out=None):
    n, rng = 32 if small else 192, np.random.default_rng(0)
    clean = transform.resize(data.shepp_logan_phantom(), (n, n), anti_aliasing=True)
    maps = coil_maps(n, 8)
    frequency = np.abs(np.fft.fftfreq(n))[:, None]
    mask = 1.0 * (rng.random((n, 1)) < 0.12 + np.exp(-((frequency / 0.08) ** 2)))  # Whole lines.

    coils = sp.Diagonal(maps, clean.shape)
    A = sp.Diagonal(mask, maps.shape) @ sp.FFT(maps.shape, axes=(1, 2)) @ coils
    noise = rng.standard_normal(maps.shape) + 1j * rng.standard_normal(maps.shape)
    b = A(clean) + 0.01 * mask * noise
    W = pylops.signalprocessing.DWT2D(clean.shape, wavelet="haar", level=3, dtype=complex)

    x = sp.solve(sp.SquaredL2(b) @ A + 0.005 * sp.L1() @ W).x

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    axes[0].imshow(np.fft.fftshift(np.abs(b[0])) ** 0.25, cmap="gray", interpolation="nearest")
    axes[0].set(title=f"one of 8 coils, {mask.mean():.0%} of the lines", xticks=[], yticks=[])
    psnr = {}
    for axis, name, image in zip(axes[1:], ("zero-filled", "wavelets"), (A.H(b), x), strict=True):
        psnr[name] = metrics.peak_signal_noise_ratio(clean, np.abs(image), data_range=1)
        axis.imshow(np.abs(image), cmap="gray", vmin=0, vmax=0.6)
        axis.set(title=f"{name}, {psnr[name]:.1f} dB", xticks=[], yticks=[])
    save(figure, "mri", out)
    return psnr


if __name__ == "__main__":
    print(main())
