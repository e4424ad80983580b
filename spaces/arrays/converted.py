"""Arrays of JAX and PyTorch, which are read as NumPy's. Neither library is ever imported."""

import functools
from typing import Any

import numpy as np

_LIBRARIES = {"jax": "JAX", "jaxlib": "JAX", "torch": "PyTorch"}
_DLPACK_CPU = 1


@functools.lru_cache(maxsize=256)
def _library(kind: type) -> str | None:
    """Return the library of an array class. Users subclass tensors, so its bases count too."""
    if not hasattr(kind, "__array__"):
        return None
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((_LIBRARIES[name] for name in packages if name in _LIBRARIES), None)


def is_converted(value: object) -> bool:
    """Say whether `value` is an array of JAX or PyTorch."""
    kind: type = type(value)
    return _library(kind) is not None


def is_tensor(value: object) -> bool:
    """Say whether `value` is an array of PyTorch, which unlike one of JAX can be written to."""
    kind: type = type(value)
    return _library(kind) == "PyTorch"


def converted(value: Any, name: str = "an array") -> Any:
    """Return an array of JAX or PyTorch as NumPy's, without a copy if it can; all else as it is.

    A sparse tensor becomes a sparse array of SciPy.
    """
    if not is_converted(value):
        return value
    return _from_torch(value, name) if is_tensor(value) else _from_jax(value, name)


def _from_jax(value: Any, name: str) -> np.ndarray:
    try:
        device = value.__dlpack_device__()[0]
    except (AttributeError, TypeError) as error:  # What JAX only traces has no device.
        raise TypeError(
            f"`{name}` is traced by JAX, and so has no entries. Call this library outside "
            "`jax.jit`, `jax.vmap` and `jax.grad`."
        ) from error
    except BufferError:  # It lies on several devices, or on one that DLPack does not know.
        device = None
    if device != _DLPACK_CPU:
        raise _off_the_cpu(name, f"an array of JAX on {value.device}", "`np.asarray(...)`")
    array = np.asarray(value)
    # NumPy does not count bfloat16 and the other narrow types as numbers.
    return array.astype(np.float32) if array.dtype.isbuiltin == 2 else array


def _from_torch(value: Any, name: str) -> Any:
    if not value.is_cpu:
        raise _off_the_cpu(name, f"a tensor of PyTorch on {value.device}", "`.cpu()`")
    tensor = value.detach()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16.
        tensor = tensor.float()
    if "sparse" not in str(tensor.layout):
        return tensor.numpy(force=True)  # This also carries out a pending conjugation.
    if tensor.ndim != 2 or tensor.dense_dim():
        return tensor.to_dense().numpy(force=True)
    import scipy.sparse

    tensor = tensor.to_sparse_coo().coalesce()
    entries, places = tensor.values().numpy(force=True), tuple(tensor.indices().numpy())
    return scipy.sparse.csr_array((entries, places), shape=tuple(tensor.shape))


def _off_the_cpu(name: str, what: str, remedy: str) -> TypeError:
    return TypeError(
        f"`{name}` is {what}, but only those on the CPU are converted. Move it there with "
        f"{remedy} or, to solve on a CUDA GPU, pass `cupy.from_dlpack(...)`."
    )
