"""The array engine on devices that refuse host transfers."""

import array_api_strict as strict
import numpy as np
import pytest

import splitting as sp
from spaces.arrays.backend import Backend, to_host
from tests.support.engines import after, assert_close, denoiser, noise

CASES = [("device1", np.float64), ("no_float64", np.float32), ("no_float64", np.complex64)]


@pytest.mark.parametrize(("device", "dtype"), CASES)
@pytest.mark.parametrize("g", [sp.L21(), sp.L1(), sp.L2()], ids=repr)
def test_only_a_check_talks_to_the_host(g, device, dtype, monkeypatch):
    b, device = noise((6, 5), dtype), strict.Device(device)
    state = denoiser(strict.asarray(b, device=device), g).init()
    state.advance()
    traffic = []

    def watch(owner, name, counts=lambda *_: True):
        original = getattr(owner, name)

        def watched(*args, **options):
            traffic.extend([name] * counts(*args))
            return original(*args, **options)

        monkeypatch.setattr(owner, name, watched)

    array = type(state.x)
    for name in ("__float__", "__complex__", "__int__", "__bool__", "__dlpack__", "to_device"):
        watch(array, name)
    watch(strict, "asarray", lambda value, *_: not isinstance(value, array))
    for _ in range(3):
        state.advance()
    assert traffic == []
    state.advance(measure=True)
    assert "__float__" in traffic and state.x.device == device

    on_host = denoiser(b, g).init()
    for _ in range(5):
        on_host.advance(measure=True)
    assert state.residual == pytest.approx(on_host.residual, rel=1e-3)
    assert_close(after(state.operator, 5, "array"), [on_host.x, on_host.y])


def test_the_fused_engine_refuses_a_device_by_name():
    T = denoiser(strict.asarray(noise((3, 3)), device=strict.Device("device1")))
    with pytest.raises(ValueError, match="device1"):
        T.init(engine="fused")


def test_buffers_are_made_while_their_device_is_current():
    """CuPy ignores `device=` and allocates on the current device."""

    class Library:
        float32, current = np.float32, False

        def __enter__(self):
            self.current = True

        def __exit__(self, *_):
            self.current = False

        def zeros(self, shape, dtype, device):
            return self.current

    library = Library()
    assert Backend(library, library).zeros((1,), np.dtype(np.float32)) and not library.current


def test_a_step_on_a_device_does_without_its_sign(monkeypatch):
    """That of array-api-compat assigns through a mask for CuPy, and so waits for the device."""

    class Shrink(sp.Function):
        def formula(self, xp, v, step):
            return xp.sign(v) * xp.maximum(xp.abs(v) - step, 0.0)

    monkeypatch.setattr(strict, "sign", None)
    T = sp.proximal_point(Shrink(), 1.0)
    state = T.step(T.init(strict.asarray([-3.0, 0.0, 2.5], device=strict.Device("device1"))))
    np.testing.assert_array_equal(to_host(state.x), [-2.0, 0.0, 1.5])
