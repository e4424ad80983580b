"""`linear`: one entrance for every kind of linear operator."""

from collections.abc import Iterable, Iterator
from typing import Any

import attrs

from operators.foundation.nesting import is_deep
from operators.maps.base import Adjoint, Combination, LinearMap
from operators.maps.declared import Declared
from operators.maps.foreign.matvec import Foreign
from operators.maps.foreign.mpi import Distributed
from operators.maps.foreign.odl import FromOdl, is_odl
from operators.maps.matrix import Matrix, is_sparse
from operators.maps.reframed import Reframed
from operators.maps.scalings import as_space
from spaces import ArraySpace
from spaces.arrays.backend import HOST

# The attributes in which functions, operators and fields keep what they are built from.
_HOLDERS = ("inner", "function", "map", "of", "field")


def is_operator(value: object) -> bool:
    """Say whether `value` can only be meant as a linear operator; an array can mean more."""
    is_foreign = hasattr(value, "matvec") or is_odl(value)
    return isinstance(value, LinearMap) or is_foreign or is_sparse(value)


def maps_in(terms: Iterable[Any]) -> Iterator[LinearMap]:
    """Yield the maps among some maps, functions and monotone operators, and those inside them."""
    pending = list(terms)[::-1]
    seen: dict[int, Any] = {}  # A part is often held under two names.
    while pending:
        term = pending.pop()
        if term is None or id(term) in seen:
            continue
        seen[id(term)] = term
        if isinstance(term, LinearMap):
            yield term
        else:
            held = [getattr(term, name, None) for name in _HOLDERS]
            pending += reversed(
                [*held, *(getattr(term, "parts", ()) or getattr(term, "terms", ()))]
            )


def linear(
    op: Any,
    *,
    domain: Any = None,
    codomain: Any = None,
    norm: float | None = None,
    name: str | None = None,
    check: bool = True,
) -> LinearMap:
    """Return a PyLops, pylops-mpi, SciPy or ODL operator, or a matrix, as a `LinearMap`.

    Shapes come from PyLops's `dims` and `dimsd` and from ODL's spaces; other operators act on
    vectors. ODL's adjoint is rescaled to the transpose. `domain` and `codomain` give other shapes,
    or `ArraySpace`s: weights there change the adjoint, and a real `domain` keeps the unknown real
    under a complex operator. `norm` declares a bound on ‖op‖, and `name` is shown by `explain`.
    With `check=False` a map runs, uncertified, even if its adjoint fails the test on first use.

    >>> import numpy as np
    >>> linear(np.array([[1.0, 2.0], [0.0, 1.0]])).H([1.0, 1.0])
    array([1., 3.])
    """
    L = _wrap(op)
    device = getattr(domain, "backend", HOST)
    for part in () if check and device.is_host else L.foreign_parts():
        if not check:
            part.memo["trusted"] = True
        if not device.is_host:
            part.memo["backend"] = device
    if domain is not None or codomain is not None:
        L = _reframe(L, domain, codomain)
    if name is not None:
        L = Declared.of(L, None, name)
    return L if norm is None else L.with_norm(norm)


def _wrap(op: Any) -> LinearMap:
    if isinstance(op, LinearMap):
        op.require_spaces()
        return op
    if isinstance(op, type):
        raise TypeError(f"`{op.__name__}` is a class. Call it, as in `{op.__name__}(...)`.")
    if is_odl(op):
        return FromOdl.of(op)
    if hasattr(op, "matvec") and hasattr(op, "rmatvec"):
        return Distributed.of(op) if hasattr(op, "base_comm") else Foreign.of(op)
    if hasattr(op, "shape") or isinstance(op, (list, tuple)):
        return Matrix.of(op)
    raise TypeError(
        f"Cannot use {type(op).__name__} as a linear map. Pass a PyLops, SciPy or ODL operator, a "
        "dense or sparse matrix, or a `LinearMap`; wrap two functions in "
        "`scipy.sparse.linalg.LinearOperator`."
    )


def _reframe(L: LinearMap, domain: Any, codomain: Any) -> LinearMap:
    source, target = as_space(domain, "domain"), as_space(codomain, "codomain")
    if L.domain is None:
        plain = ArraySpace((source or target).shape)
        L = Combination(L.terms, plain, plain)
    for name, new, old in (("domain", source, L.domain), ("codomain", target, L.codomain)):
        if not isinstance(old, ArraySpace) or not isinstance(new or old, ArraySpace):
            raise TypeError(f"`{name}` applies to maps between arrays. Set it for each block.")
        if new is not None and new.size != old.size:
            raise ValueError(
                f"`{name}` has {new.size} entries, but the {name} of {L!r} has {old.size}."
            )
    real = isinstance(domain, ArraySpace) and not domain.is_complex
    real = real and L.returns_complex(True, adjoint=True) and L.returns_complex(False, False)
    return _framed(L, _in_place_of(L.domain, source), _in_place_of(L.codomain, target), real)


def _in_place_of(old: ArraySpace, new: ArraySpace | None) -> ArraySpace:
    """Return the new space, if there is one, spread over MPI ranks as the old one is."""
    if new is None or old.layout is None:
        return new or old
    return attrs.evolve(new, layout=old.layout.reshaped(old.shape, new.shape))


def _framed(L: LinearMap, domain: ArraySpace, codomain: ArraySpace, real: bool) -> LinearMap:
    """Return `L` between other spaces, with factors and adjoints outside so that they cancel."""
    if not real and domain.matches(L.domain) and codomain.matches(L.codomain):
        return L
    if isinstance(L, Combination) and len(L.terms) == 1:
        ((chain, c),) = L.terms.items()
        if len(chain) == 1 and chain[0].domain is not None:
            return c * _framed(chain[0], domain, codomain, real)
    weighted = any(space.weights is not None for space in (domain, codomain, L.domain, L.codomain))
    if isinstance(L, Adjoint) and not real and not weighted:
        return _framed(L.of, codomain, domain, real).H
    if is_deep(L):
        while isinstance(L, Reframed):
            real, L = real or L.real_domain, L.inner
    return Reframed(L, domain, codomain, real)
