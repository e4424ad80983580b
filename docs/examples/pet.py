"""PET from Poisson counts with attenuation and a background, by SPDHG on subsets of the angles."""

import matplotlib.pyplot as plt
import numpy as np
from _figure import save
from ct import projector
from skimage import data, metrics, transform

import splitting as sp


def main(small=False, out=None):
    n, views, subsets = (24, 20, 4) if small else (96, 100, 10)
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, views, endpoint=False)
    clean = 10 * transform.resize(data.shepp_logan_phantom(), (n, n), anti_aliasing=True)
    body, background = 2 / n * (clean > 0.1), 0.2 * n

    fits, counts = [], []
    for k in range(subsets):
        R = sp.linear(projector(n, angles[k::subsets]), domain=clean.shape)
        A = sp.Diagonal(np.exp(-R(body))) @ R  # The share of photons that leave the body.
        counts.append(rng.poisson(A(clean) + background))
        fits.append(sp.KL(counts[-1], background=background) @ A)
    objective = sum(fits) + 0.25 * sp.L21() @ sp.Gradient(clean.shape) + sp.NonNegative()

    def psnr(x):
        return metrics.peak_signal_noise_ratio(clean, x, data_range=10)

    steps_per_pass = 2 * subsets  # Every other step goes to the regulariser.
    result = sp.solve(
        sp.spdhg(objective),
        tol=0,
        max_iter=30 * steps_per_pass,
        check_every=steps_per_pass,
        record={"PSNR": psnr},
    )

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    sinogram = np.stack([b.reshape(views // subsets, -1) for b in counts], axis=1)
    axes[0].imshow(sinogram.reshape(views, -1), cmap="gray", aspect="auto", interpolation="nearest")
    axes[0].set(title="counts", xticks=[], yticks=[])
    axes[1].imshow(result.x, cmap="gray", vmin=0, vmax=6)
    axes[1].set(title=f"TV, {psnr(result.x):.1f} dB", xticks=[], yticks=[])
    curve = result.records["PSNR"]
    axes[2].plot(np.arange(1, len(curve) + 1), curve)
    axes[2].set(xlabel="passes over the data", ylabel="PSNR in dB")
    save(figure, "pet", out)
    return {"first pass": curve[0], "last pass": curve[-1]}


if __name__ == "__main__":
    print(main())
