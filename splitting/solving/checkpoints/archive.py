"""The checkpoint file: a ZIP archive of a JSON header and `.npy` arrays, replaced atomically."""

import contextlib
import json
import math
import os
import pathlib
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from spaces.arrays.backend import Array, to_host
from splitting.engines.machine import Record
from splitting.solving.checkpoints.header import Damaged, check_header
from splitting.solving.checkpoints.lock import Busy, locked

FORMAT = 1
_KIND, _HEADER = "splitting checkpoint", "header.json"
# Files are written uncompressed. One that was packed later may unfold to this size, or this factor.
_LARGEST_UNFOLDED, _LARGEST_FACTOR = 2**26, 20


def to_json(value: object) -> str:
    """Return JSON text from which every float comes back exactly."""
    return json.dumps(value, default=lambda item: item.tolist())


@attrs.frozen
class Archive:
    """A file that holds a header and named arrays. It knows nothing of runs."""

    path: pathlib.Path

    @staticmethod
    @contextlib.contextmanager
    def at(path: str | os.PathLike[str]) -> Iterator["Archive"]:
        """Reserve the archive at a user's path, after making sure that it can be written."""
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"`checkpoint` must be a path, not {type(path).__name__}.")
        archive = Archive(pathlib.Path(os.path.realpath(os.path.expanduser(path))))
        if archive.path.exists() and not archive.path.is_file():
            raise ValueError(f"`checkpoint` is {archive.path}, which is not a file. Name a file.")
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(locked(archive.path.with_name(archive.path.name + ".lock")))
                archive._partial.touch()
                archive._partial.unlink()
            except Busy:
                raise ValueError(
                    f"The checkpoint {archive.path} is in use by another run. Wait until that has "
                    "ended, or give each run a path of its own."
                ) from None
            except OSError as error:
                raise ValueError(
                    f"`checkpoint` is {archive.path}, which cannot be written: {error}. "
                    "Name a file in an existing folder that you may write to."
                ) from None
            yield archive

    @property
    def _partial(self) -> pathlib.Path:
        # One fixed name, so that repeated kills do not fill the disk.
        return self.path.with_name(self.path.name + ".partial")

    def write(self, header: Record, arrays: Mapping[str, Array]) -> None:
        """Replace the file. Whatever goes wrong, the old one stays until the new one is whole."""
        try:
            with open(self._partial, "wb") as file:
                with contextlib.suppress(OSError):  # There is no file yet, or no modes here.
                    shutil.copymode(self.path, self._partial)
                with zipfile.ZipFile(file, "w") as archive:
                    archive.writestr(_HEADER, to_json({"kind": _KIND, "format": FORMAT, **header}))
                    for name, array in arrays.items():
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, to_host(array), allow_pickle=False)
                file.flush()
                os.fsync(file.fileno())
            os.replace(self._partial, self.path)
        finally:
            self._partial.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # Not every system can sync a folder.
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def read(
        self, wanted: Callable[[str], bool] = lambda name: True
    ) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """Return the header and the `wanted` arrays, or None if there is no file yet."""
        if not self.path.exists():
            return None
        arrays: dict[str, np.ndarray] = {}
        with open(self.path, "rb") as file:
            try:
                archive = zipfile.ZipFile(file)
                _check_sizes(archive, os.fstat(file.fileno()).st_size)
                header = json.loads(archive.read(_HEADER))
                version = header["format"]
                if header["kind"] != _KIND or type(version) is not int or version < 1:
                    raise Damaged("its header is not ours")
                newer = version > FORMAT
                if not newer:
                    check_header(header)
                    for member in set(archive.namelist()) - {_HEADER}:
                        if wanted(name := member.removesuffix(".npy")):
                            arrays[name] = _checked_array(archive, member)
            except MemoryError:
                raise
            except Exception as error:  # Damage surfaces as almost any kind of exception.
                raise self.refusal(f"is truncated, damaged or no checkpoint ({error})") from None
        if newer:
            raise self.refusal(
                f"has format {version}, which needs a newer release of splitting than "
                f"this one, with format {FORMAT}"
            )
        return header, arrays

    def refusal(self, reason: str) -> ValueError:
        """Return the error for a file that cannot be continued."""
        return ValueError(
            f"The checkpoint {self.path} {reason}. It was left as it is. To start afresh, delete "
            "it or pass another path."
        )


def _check_sizes(archive: zipfile.ZipFile, size: int) -> None:
    """Refuse members that claim far more bytes than the file has, before memory is set aside."""
    claimed = sum(member.file_size for member in archive.infolist())
    if claimed > max(_LARGEST_UNFOLDED, _LARGEST_FACTOR * size):
        raise Damaged(f"its {size} bytes claim to hold {claimed}")


def _checked_array(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    """Return an array whose shape and dtype account for exactly the bytes of its member."""
    npy = np.lib.format
    with archive.open(member) as stream:
        if npy.read_magic(stream) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy.read_array_header_2_0(stream)
        stored = archive.getinfo(member).file_size - stream.tell()
    if dtype.kind not in "fc" or math.prod(shape) * dtype.itemsize != stored:
        raise Damaged(f"{member} claims shape {shape} and dtype {dtype}, in {stored} bytes")
    with archive.open(member) as stream:  # Reading to the end tests the checksum.
        array = npy.read_array(stream, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
