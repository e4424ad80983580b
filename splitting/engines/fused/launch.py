"""Starts a pass on Numba's threads where that is safe, and on the calling thread otherwise.

Numba's OpenMP layer kills a forked child that uses it after its parent did, and its workqueue
layer aborts if two Python threads enter at once. The result is the same either way.
"""

import functools
import multiprocessing
import pathlib
import threading
from typing import Any

import numba
import numpy as np

from spaces.threads import after_fork
from splitting.engines.fused.cache import compiled

_busy = threading.Lock()


def _pool_is_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


# A worker that finds the pool already started may have inherited it through a fork.
_forked = multiprocessing.parent_process() is not None and _pool_is_started()


def launch(plan: np.ndarray, bands: int) -> None:
    """Run a pass."""
    if bands == 1 or _forked or not _busy.acquire(blocking=False):
        _runner("serial")(plan)
        return
    try:
        _runner("threaded")(plan)
    finally:
        _busy.release()


@functools.cache
def _runner(name: str) -> Any:
    source = pathlib.Path(__file__).with_name("bands.py").read_text(encoding="utf-8")
    options = {"nogil": True, "parallel": name == "threaded", "error_model": "numpy"}
    signature = numba.void(numba.int64[::1])
    return compiled(
        f"# {name}\n{source}", name, lambda c: numba.njit(signature, cache=c, **options)
    )


def _after_fork() -> None:
    global _forked
    _forked = _pool_is_started()


after_fork(_after_fork)
