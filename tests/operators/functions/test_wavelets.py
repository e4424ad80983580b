"""Functions of wavelet coefficients, against PyWavelets itself."""

import numpy as np
import pylops
import pytest
import pywt

import splitting as sp

IMAGE = np.random.default_rng(0).normal(size=(128, 128))


def transform(wavelet, level=1):
    return pylops.signalprocessing.DWT2D(IMAGE.shape, wavelet=wavelet, level=level)


@pytest.mark.parametrize("wavelet", ["haar", "db4", "coif2", "sym3", "sym4", "sym20"])
def test_the_prox_thresholds_the_coefficients(wavelet):
    mean, details = pywt.dwt2(IMAGE, wavelet, "periodization")
    shrunk = pywt.threshold(mean, 0.7), tuple(pywt.threshold(part, 0.7) for part in details)
    expected = pywt.idwt2(shrunk, wavelet, "periodization")
    np.testing.assert_allclose((sp.L1() @ transform(wavelet)).prox(IMAGE, 0.7), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Level value")
def test_every_orthogonal_wavelet_has_a_prox():
    names = [name for family in ("db", "sym", "coif") for name in pywt.wavelist(family)]
    assert [name for name in names if not (sp.L1() @ transform(name, 5)).has_prox] == []


@pytest.mark.parametrize("wavelet", ["bior4.4", "dmey"])
def test_a_wavelet_that_is_only_roughly_orthogonal_has_none(wavelet):
    assert not (sp.L1() @ transform(wavelet)).has_prox


def test_values_stay_finite_on_the_edge_of_a_set():
    W = transform("sym3", 3)
    box, norm = sp.Box(-0.5, 0.5) @ W, sp.L1() @ W
    inside = box.prox(IMAGE)
    assert box(inside) == 0 and box(inside * (1 + 1e-6)) == np.inf
    assert norm.conjugate(norm.conjugate.prox(IMAGE)) == 0
    assert norm.conjugate(norm.conjugate.prox(IMAGE) * (1 + 1e-6)) == np.inf
