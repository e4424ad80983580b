"""Tells operators of other libraries which device a problem is on, before they are probed."""

from collections.abc import Iterable
from typing import Any

from operators.maps.wrap import maps_in
from spaces.arrays.backend import Backend


def place(terms: Iterable[Any]) -> None:
    """If the data of some functions, operators and maps are on a device, probe the maps there.

    A norm is estimated when steps are chosen, and an operator that was built from CuPy arrays
    cannot take the NumPy vectors that it would otherwise be given.
    """
    terms = [term for term in terms if term is not None]
    backends = (Backend.of(datum.value) for term in terms for datum in term.data())
    device = next((backend for backend in backends if not backend.is_host), None)
    if device is not None:
        for L in maps_in(terms):
            for part in L.foreign_parts():
                part.memo["backend"] = device
