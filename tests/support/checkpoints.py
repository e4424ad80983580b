"""Edits checkpoint files in ways that keep their checksums valid."""

import io
import json
import zipfile

import numpy as np


def header_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))


def rewrite(path, header=None, arrays=None, compression=zipfile.ZIP_STORED):
    """Replace the header or some members: by an array, by bytes or, with None, by nothing."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if header is not None:
        members["header.json"] = json.dumps(header)
    for name, content in (arrays or {}).items():
        if isinstance(content, np.ndarray):
            stream = io.BytesIO()
            np.save(stream, content)
            content = stream.getvalue()
        members[f"{name}.npy"] = content
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)
