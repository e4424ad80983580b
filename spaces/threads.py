"""How many threads the kernels and transforms may use."""

import os
import sys
from collections.abc import Callable

from spaces.arrays.inputs import as_count

_chosen: int | None = None


def set_threads(count: int | None) -> None:
    """Limit the threads of fused kernels and FFTs. Iterates do not depend on their number.

    Args:
        count: The most threads to use. None restores the default, which is `NUMBA_NUM_THREADS`,
            then `OMP_NUM_THREADS`, and else every available core.

    Raises:
        ValueError: `count` is not a whole number of at least 1.
    """
    global _chosen
    _chosen = None if count is None else as_count(count, "count", at_least=1)


def thread_count() -> int:
    """Return the number of threads to use."""
    if _chosen is not None:
        return _chosen
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (configured := os.environ.get(name, "")).isdigit():
            return max(int(configured), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def after_fork(function: Callable[[], None]) -> None:
    """Have `function` called in each forked child, on systems that fork."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=function)
