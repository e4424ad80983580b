"""One run at a time on a checkpoint path.

The lock is the operating system's, on the file `<path>.lock`. So it ends with its process, however
that ends, and a file that is left behind blocks nobody.
"""

import contextlib
import errno
import os
import pathlib
import sys
import threading
import warnings
from collections.abc import Iterator

_BUSY = errno.EACCES, errno.EAGAIN, errno.EDEADLK
# A POSIX lock does not keep out the threads of its own process, and any of them would end it by
# closing the file. So they look here first: (process, device, inode) of each file that is held.
_held: set[tuple[int, int, int]] = set()
_mutex = threading.Lock()


class Busy(Exception):
    """Another run holds the lock."""


@contextlib.contextmanager
def locked(path: pathlib.Path) -> Iterator[None]:
    """Hold the lock file at `path`, or raise `Busy` at once."""
    with _mutex:
        descriptor = _acquire(path)
        identity = _identity(descriptor)
        _held.add(identity)
    try:
        yield
    finally:
        with _mutex:
            _held.discard(identity)
            _release(path, descriptor)


def _identity(file: pathlib.Path | int) -> tuple[int, int, int]:
    status = os.stat(file)
    return os.getpid(), status.st_dev, status.st_ino


def _acquire(path: pathlib.Path) -> int:
    while True:
        with contextlib.suppress(FileNotFoundError):
            if _identity(path) in _held:
                raise Busy
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor, path)
            # The run that held the lock may have removed the file since it was opened here.
            with contextlib.suppress(FileNotFoundError):
                if _identity(path) == _identity(descriptor):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


def _lock(descriptor: int, path: pathlib.Path) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            # Unlike `flock`, this is not inherited by forked workers, which may outlive a kill.
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _BUSY:
            raise Busy from None
        warnings.warn(
            f"The file system cannot lock {path}: {error.strerror}. Make sure that no other "
            "process uses this checkpoint.",
            stacklevel=1,
        )


def _release(path: pathlib.Path, descriptor: int) -> None:
    # POSIX must remove the file while it is locked. Windows removes only a file that nobody has open.
    if sys.platform == "win32":
        import msvcrt

        with contextlib.suppress(OSError):
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        os.close(descriptor)
    with contextlib.suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
