"""Potts segmentation of a photograph: a nonconvex coupling that is not affine in y.

Maximising Σ ϱ(∇x·y) − γ‖y‖²/2 over y, with ϱ(t) = 2t − t², gives Σ 2|∇x|²/(2|∇x|² + γ), which
counts the jumps of x as γ falls. No theorem covers these steps.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage
from _figure import save

import splitting as sp

ALPHA = 0.05
# γ, τ and the number of steps. The penalty bends more as γ falls, so τ falls with it.
STAGES = ((0.01, 1e-4, 1500), (0.003, 1e-5, 2000), (0.001, 2e-6, 2000))


def method(image, gamma, tau, sigma, isotropic):
    def value(xp, d, y):
        t = xp.sum(d * y, axis=0) if isotropic else d * y
        return xp.sum(2 * t - t**2)

    K = sp.Coupling(value=value, traced=True).at(sp.Gradient(image.shape))
    saddle = sp.SaddleProblem(f=sp.SquaredL2(image) / ALPHA, K=K, g_conj=gamma * sp.SquaredL2())
    return sp.modified_pdps(saddle, tau=tau, sigma=sigma)


def segment(image, isotropic, stages=STAGES):
    x, y = image, None
    for gamma, tau, steps in stages:
        # K bends in y by 2|∇x|², so the dual step is short near edges and long elsewhere.
        contrast = scipy.ndimage.morphological_gradient(x, size=5)
        T = method(image, gamma, tau, 0.075 / (contrast**2 + 0.01), isotropic)
        with warnings.catch_warnings(action="ignore", category=sp.UncertifiedWarning):
            result = sp.solve(T, x, y, tol=0, max_iter=steps)
        x, y = result.x, result.y
    return x


def jumps(x, isotropic):
    """Return the size of each jump: one for each pixel, or one for each direction."""
    d = sp.Gradient(x.shape)(x)
    return np.linalg.norm(d, axis=0) if isotropic else np.abs(d)


def energy(x, image, isotropic):
    squares = 2 * jumps(x, isotropic) ** 2
    return np.sum((x - image) ** 2) / (2 * ALPHA) + np.sum(squares / (squares + STAGES[-1][0]))


def flat_share(x):
    return np.mean(jumps(x, isotropic=True) < 0.005)


def main(small: bool = False, out=None):
    image = skimage.data.camera()[40:360, 120:440] / 255
    image = image[80:112, 80:112] if small else image
    figure, axes = plt.subplots(2, 3, figsize=(10, 7))
    for (top, bottom), isotropic in zip(axes.T, (None, False, True), strict=True):
        x, title = image, "photograph"
        if isotropic is not None:
            x = segment(image, isotropic, STAGES[:1] if small else STAGES)
            before, after = (energy(u, image, isotropic) for u in (image, x))
            title = (
                f"{'isotropic' if isotropic else 'anisotropic'}: energy {before:.0f} → {after:.0f}"
            )
        top.imshow(x, cmap="gray", vmin=0, vmax=1)
        bottom.imshow(jumps(x, isotropic=True) < 0.005, cmap="gray", vmin=0, vmax=1)
        top.set_title(title, fontsize=10)
        bottom.set_title(f"{flat_share(x):.0%} of the pixels are flat (white)", fontsize=10)
    for axis in axes.flat:
        axis.set(xticks=[], yticks=[])
    return save(figure, "potts", out)


if __name__ == "__main__":
    main()
