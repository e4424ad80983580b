"""Checks a saved proof."""

import json
import os
import pathlib

from splitting.proofs.check import flaw
from splitting.proofs.proof import Proof
from splitting.testing.trial import ConformanceError


def check_proof(path: str | os.PathLike[str]) -> Proof:
    """Verify a saved proof, in exact fractions.

    Args:
        path: The file that `proof.save` wrote.

    Returns:
        The proof. It is about the step and the constants in the file; print it to see them.

    Raises:
        ConformanceError: The file holds no valid proof.
        OSError: The file cannot be read.
    """
    try:
        data = json.loads(pathlib.Path(path).read_bytes())
    except ValueError as error:
        raise ConformanceError(f"{path} is no JSON, as `proof.save` writes it: {error}") from None
    if reason := flaw(data):
        raise ConformanceError(f"The proof in {path} is not valid: {reason}.")
    return Proof(data)
