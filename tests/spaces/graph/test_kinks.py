"""A declared Lipschitz constant is refused for a formula with a kink, and only for such."""

import numpy as np
import pytest

import splitting as sp
from tests.support.engines import noise


def norm(xp, x):
    return xp.sqrt(xp.sum(x**2, axis=0))


def huber(xp, x, delta):
    return xp.where(abs(x) < delta, x**2 / 2, delta * (abs(x) - delta / 2))


SMOOTH = {
    "huber": lambda xp, x: huber(xp, x, 0.1),
    "wide huber": lambda xp, x: huber(xp, x, 500),
    "narrow huber": lambda xp, x: huber(xp, x, 1e-4),
    "huber of a norm": lambda xp, x: huber(xp, norm(xp, x), 1),
    "log cosh": lambda xp, x: abs(x) + xp.log1p(xp.exp(-2 * abs(x))) - np.log(2),
    "squared hinge": lambda xp, x: xp.maximum(1 - x, 0) ** 2,
    "steep softplus": lambda xp, x: xp.logaddexp(0, 1e4 * x),
    "drag": lambda xp, x: norm(xp, x) * x,
    "weighted residual": lambda xp, x: (3 * abs(x - 1j)) ** 2,
    "log sum exp": lambda xp, x: xp.max(x) + xp.log(xp.sum(xp.exp(x - xp.max(x)))),
    "wrapped": lambda xp, x: xp.cos(x - 2 * np.pi * xp.round(x / 2 / np.pi)),
    "sinc": lambda xp, x: xp.where(x == 0, 1, xp.sin(x) / x),
}
KINKED = {
    "abs": lambda xp, x: abs(x),
    "far away": lambda xp, x: abs(x - 300),
    "slight": lambda xp, x: x**2 + 1e-4 * abs(x),
    "clip": lambda xp, x: xp.clip(x, -1, 1),
    "step": lambda xp, x: x**2 + (x > 3),
    "pieces that do not fit": lambda xp, x: xp.where(abs(x) < 1, x**2, abs(x)),
    "a root as slope": lambda xp, x: abs(x) ** 1.5,
    "norm": norm,
    "distance": lambda xp, x: norm(xp, x - 1),
    "range": lambda xp, x: (norm(xp, x - 1) - 1) ** 2,
    "amplitudes": lambda xp, x: (abs(sp.FFT(x.shape)(x)) - 1) ** 2,
    "branch cut": lambda xp, x: xp.atan2(x, -1),
    "data": lambda xp, x: abs(x - noise(x.shape)),
}
SHAPES = [(1,), (2, 70)]


def declared_smooth(entries):
    return sp.from_value(lambda xp, x: xp.sum(entries(xp, x)), smoothness=1)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", SMOOTH)
def test_pieces_that_join_smoothly_pass(name, shape):
    assert np.isfinite(declared_smooth(SMOOTH[name]).gradient(np.zeros(shape, np.float32))).all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", KINKED)
def test_a_kink_is_found(name, shape):
    with pytest.raises(ValueError, match=r"`smoothness` declares .* a term with a prox"):
        declared_smooth(KINKED[name]).gradient(np.ones(shape, np.float32))
