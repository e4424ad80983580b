"""Post-stack seismic inversion with PyLops: blocky impedances from band-limited traces."""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.ndimage
from _figure import save

import splitting as sp


def layers(depth, traces, rng):
    """Return the logarithm of the acoustic impedance of folded layers with a fault."""
    time, place = np.indices((depth, traces))
    shifted = time + 0.05 * depth * (1 + np.sin(6 * place / traces) + (place > 0.6 * traces))
    values = 8 + np.cumsum(0.03 + 0.12 * rng.standard_normal(depth))
    return values[(shifted // 14).astype(int)]


def main(small=False, out=None):
    depth, traces = (48, 12) if small else (192, 128)
    rng = np.random.default_rng(0)
    model = layers(depth, traces, rng)
    wavelet = pylops.utils.wavelets.ricker(0.004 * np.arange(21), f0=20)[0]
    A = pylops.avo.poststack.PoststackLinearModelling(wavelet / 2, depth, traces)
    d = A @ model + 0.02 * rng.standard_normal(model.shape)
    # The traces lack low frequencies. A smooth model, as from wells, supplies them.
    smooth = scipy.ndimage.gaussian_filter(model, 12)

    fit = sp.SquaredL2(d) @ A + 0.002 * sp.SquaredL2(smooth)
    x = sp.solve(fit + 0.02 * sp.L21() @ sp.Gradient(model.shape), smooth).x

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    axes[0].imshow(d, cmap="gray", aspect="auto", interpolation="nearest")
    axes[0].set(title="traces", xticks=[], yticks=[])
    errors = {}
    for axis, name, image in zip(axes[1:], ("smooth model", "TV"), (smooth, x), strict=True):
        errors[name] = float(np.sqrt(np.mean((image - model) ** 2)))
        axis.imshow(image, aspect="auto", vmin=model.min(), vmax=model.max())
        axis.set(title=f"{name}, RMS error {errors[name]:.3f}", xticks=[], yticks=[])
    save(figure, "seismic", out)
    return errors


if __name__ == "__main__":
    print(main())
