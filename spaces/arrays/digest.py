"""Checksums that show whether an array has been written to. None copies a large array."""

import math
import zlib
from typing import Any

import numpy as np

from spaces.arrays.backend import (
    Array,
    Backend,
    floating,
    is_complex,
    is_device_array,
    is_sparse,
    stored_values,
    to_host,
)
from spaces.arrays.converted import converted

_SAMPLE, _DEVICE_SAMPLE, _PIECE = 2**10, 2**16, 2**15


def digest(array: Array) -> int:
    """Return a checksum of a dense or sparse array: of every bit, if it is on the host."""
    array = converted(array)
    if is_sparse(array):
        return hash(tuple(map(digest, _canonical_parts(array))))
    if is_device_array(array):
        return _device_digest(array)
    array = np.asarray(array)
    stored = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
    if stored.flags.forc:
        return zlib.crc32(stored.ravel("K").view(np.uint8).data)
    checksum = 0
    for piece in np.nditer(stored, ["external_loop", "buffered"], buffersize=_PIECE):
        checksum = zlib.crc32(np.ascontiguousarray(piece).view(np.uint8).data, checksum)
    return checksum


def sample_digest(array: Array) -> int:
    """Return a checksum of about a thousand entries; 0 where even those are costly to read."""
    array = converted(array)
    entries = stored_values(array) if is_sparse(array) else array
    if not isinstance(entries, np.ndarray) or entries.dtype == object:
        return 0
    step = (entries.size // _SAMPLE) | 1  # An even step would keep to a few columns of an image.
    return zlib.crc32(np.asarray(entries).flat[::step].tobytes())


def _canonical_parts(matrix: Any) -> tuple[Array, ...]:
    """Return arrays that stay the same when SciPy sorts or merges the entries in place."""
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix.data, matrix.indices, matrix.indptr


def _device_digest(array: Array) -> int:
    """Return a checksum of the sum and of a sample: a transfer would cost many iterations."""
    backend, size = Backend.of(array), math.prod(array.shape)
    if size <= _DEVICE_SAMPLE:
        return digest(to_host(array))
    xp, steps = backend.xp, [1] * array.ndim
    for axis in sorted(range(array.ndim), key=lambda axis: -array.shape[axis]):
        steps[axis] = min(array.shape[axis], math.ceil(size / _DEVICE_SAMPLE))
        size //= steps[axis]
    with backend.selected():
        sample = array[tuple(slice(None, None, step) for step in steps)]
        if array.dtype == xp.bool:
            total = xp.count_nonzero(array)
        else:
            wide = backend.native(floating(backend.widest, is_complex(array)))
            total = xp.sum(array, dtype=wide)
            if not xp.isfinite(total):  # Infinite bounds would hide the other entries.
                total = xp.sum(array[xp.isfinite(array)], dtype=wide)
        return hash((digest(to_host(sample)), digest(to_host(xp.reshape(total, (1,))))))
