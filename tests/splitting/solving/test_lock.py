"""One run at a time on a checkpoint path."""

import concurrent.futures
import errno
import os
import pathlib
import subprocess
import sys
import types

import pytest

import splitting as sp
from splitting.solving.checkpoints import lock
from tests.support.runs import assert_identical, denoising

HOLDER = """
import sys
import splitting as sp
from tests.support.runs import denoising

def wait(result):
    if result.iterations == 3:
        print("running", flush=True)
        sys.stdin.read()

T = sp.chambolle_pock(denoising())
sp.solve(T, checkpoint=sys.argv[1], checkpoint_interval=0, callback=wait)
"""


def run(path, **options):
    return sp.solve(sp.chambolle_pock(denoising()), tol=0, max_iter=9, checkpoint=path, **options)


def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    path, root = tmp_path / "run.npz", pathlib.Path(__file__).parents[3]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], cwd=root, **pipes) as first:
        try:
            assert first.stdout.readline().strip() == b"running"
            writing, before = tmp_path / "run.npz.partial", path.read_bytes()
            writing.write_bytes(b"half a file")
            for _ in range(2):  # A refusal must leave the lock in place.
                with pytest.raises(ValueError, match="in use by another run"):
                    run(path)
            assert path.read_bytes() == before and writing.read_bytes() == b"half a file"
        finally:
            first.kill()
    assert (tmp_path / "run.npz.lock").exists()
    assert_identical(run(path), run(None))
    assert list(tmp_path.iterdir()) == [path]


def test_a_second_thread_is_refused_however_it_spells_the_path(tmp_path):
    path, refusals = tmp_path / "run.npz", []
    (tmp_path / "folder").mkdir()

    def intrude(_):
        refusals.append(pool.submit(run, tmp_path / "folder" / ".." / "run.npz").exception())
        assert pool.submit(run, tmp_path / "other.npz").result().iterations == 9

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert_identical(run(path, callback=intrude), run(None))
    assert len(refusals) == 9 and all("in use" in str(refusal) for refusal in refusals)


def test_an_exception_frees_the_path(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(tmp_path / "run.npz", callback=lambda _: 1 / 0)
    assert_identical(run(tmp_path / "run.npz"), run(None))


def test_a_file_system_without_locks_warns_and_runs(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "lockf", unsupported)
    with pytest.warns(UserWarning, match="cannot lock"):
        assert run(tmp_path / "run.npz").iterations == 9


def test_the_calls_for_windows(tmp_path, monkeypatch):
    calls, busy = [], False

    def locking(descriptor, mode, length):
        os.fstat(descriptor)  # It is still open.
        if busy:
            raise PermissionError(errno.EACCES, "locked")
        calls.append(mode)

    msvcrt = types.SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="unlock")
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(lock, "sys", types.SimpleNamespace(platform="win32"))
    with lock.locked(tmp_path / "lock"):
        assert calls == ["lock"]
    assert calls == ["lock", "unlock"] and not list(tmp_path.iterdir())
    busy = True
    with pytest.raises(lock.Busy), lock.locked(tmp_path / "lock"):
        pass
