"""Compiled kernels on disk. A cache that is missing, read-only or damaged costs one compile."""

import contextlib
import functools
import hashlib
import os
import pathlib
import sys
import tempfile
import threading
import types
from collections.abc import Callable
from typing import Any

import numba

from spaces.threads import after_fork
from splitting.engines.fused import intrinsics

_compiling = threading.RLock()
_kernels: dict[str, Any] = {}


def cache_directory() -> pathlib.Path:
    """Return where generated sources go; Numba keeps the machine code beside them."""
    if chosen := os.environ.get("SPLITTING_CACHE_DIR"):
        return pathlib.Path(chosen)
    parent = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return pathlib.Path(parent or os.path.expanduser("~/.cache")) / "splitting"


def kernel_address(source: str) -> int:
    """Return the address of the function `kernel` in a generated source."""
    signature = numba.void(*[numba.int64] * 5)
    with _compiling:
        if source not in _kernels:
            _kernels[source] = compiled(
                source, "kernel", lambda c: numba.cfunc(signature, cache=c, error_model="numpy")
            )
    return _kernels[source].address


def compiled(source: str, function: str, decorator: Callable[[bool], Any]) -> Any:
    """Return a function of `source`, compiled by `decorator(cache)` or loaded from the cache."""
    name = "splitting_kernel_" + _digest(_environment() + source.encode())[:32]
    path = cache_directory() / f"{name}.py"
    with _compiling:
        module = sys.modules[name] = types.ModuleType(name)
        exec(compile(source, str(path), "exec"), module.__dict__)  # Never the text on disk.
        plain = getattr(module, function)
        with contextlib.suppress(Exception):  # A fault of the source itself shows again below.
            return _through_cache(source, path, plain, decorator(True))
        return decorator(False)(plain)


def _through_cache(source: str, path: pathlib.Path, plain: Any, compile_cached: Any) -> Any:
    if not path.is_file() or path.read_bytes() != source.encode():
        _write_atomically(path, source.encode())
    folder = pathlib.Path(numba.njit(cache=True)(plain).stats.cache_path)
    seal = folder / f"{path.stem}.seal"

    def files() -> list[pathlib.Path]:
        return sorted(folder.glob(f"{path.stem}.*.nb[ic]"))

    def checksum() -> bytes:
        return _digest(b"".join(file.read_bytes() for file in files())).encode()

    # Numba would load and run damaged machine code, so its files are checked first.
    sealed = seal.read_bytes() if seal.is_file() else b""
    if checksum() != sealed:
        for file in files():
            file.unlink(missing_ok=True)
    result = compile_cached(plain)
    with contextlib.suppress(OSError):
        if checksum() != sealed:
            _write_atomically(seal, checksum())
    return result


def _write_atomically(path: pathlib.Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    handle, temporary = tempfile.mkstemp(dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        pathlib.Path(temporary).unlink(missing_ok=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@functools.cache
def _environment() -> bytes:
    """What else the machine code depends on, and Numba's own index does not notice."""
    versions = f"{numba.__version__} {sys.version_info[:2]}".encode()
    return versions + pathlib.Path(intrinsics.__file__).read_bytes()


def _after_fork() -> None:
    global _compiling
    _compiling = threading.RLock()


after_fork(_after_fork)
