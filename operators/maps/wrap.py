"""`linear`: one entrance for every kind of linear operator."""

import numbers
from collections.abc import Iterable

import attrs

from operators.foundation.changes import objects_in
from operators.foundation.nesting import is_deep
from operators.maps.axis import AlongAxis, fitted, is_unfitted
from operators.maps.base import Adjoint, Combination, LinearMap
from operators.maps.base.linear_map import MapLike
from operators.maps.base.partners import ForeignOperator
from operators.maps.declared import Declared
from operators.maps.empty import has_no_rows, without_rows
from operators.maps.foreign.matvec import Foreign
from operators.maps.foreign.mpi import Distributed
from operators.maps.foreign.odl import from_odl, is_odl
from operators.maps.foreign.pair import FunctionPair, from_pair, is_pair
from operators.maps.foreign.sigpy import from_sigpy, is_sigpy
from operators.maps.matrix import Matrix
from operators.maps.reframed import Reframed
from operators.maps.scalings import Identity, as_space
from spaces import ArraySpace
from spaces.array import shape_of_space
from spaces.arrays.backend import HOST, Shaped, has_matvec, is_sparse
from spaces.arrays.opaque import NeedsArrays
from spaces.distributed.scattered import has_communicator
from spaces.space import SpaceLike


def is_operator(value: object) -> bool:
    """Say whether `value` can only be meant as a linear operator; an array can mean more."""
    is_foreign = has_matvec(value) or is_odl(value) or is_sigpy(value)
    return isinstance(value, LinearMap) or is_foreign or is_sparse(value)


def maps_in(terms: Iterable[object]) -> list[LinearMap]:
    """Return the maps among some maps, functions and monotone operators, and those inside them."""
    found = objects_in(list(terms)[::-1], closed=LinearMap)
    return [item for item in found if isinstance(item, LinearMap)]


def linear(
    op: MapLike | FunctionPair,
    *,
    domain: SpaceLike | None = None,
    codomain: SpaceLike | None = None,
    norm: float | None = None,
    name: str | None = None,
    check: bool = True,
    axis: int | None = None,
) -> LinearMap:
    """Make a `LinearMap` of a matrix, of two functions, or of another library's operator.

    `g @ op` calls it for you. Call it yourself to combine maps, or to pass the options below.

    Args:
        op: A dense or sparse matrix; an operator of PyLops, pylops-mpi, SciPy, SigPy or ODL; a
            `LinearMap`; or two functions `(forward, adjoint)` of arrays. There `adjoint` is the
            conjugate transpose, whatever the inner products.
        domain: The shape of x, or an `ArraySpace`, whose inner product changes the adjoint. A real
            `ArraySpace` keeps x real under a complex operator. Two functions need it; by default
            it is the operator's own shape, or a vector.
        codomain: The same for the result.
        norm: An upper bound on ‖op‖, which saves estimating it.
        name: What `explain` calls the map.
        check: Whether the adjoint is tested on first use. With False a wrong one runs, uncertified.
        axis: Let a matrix act along this axis of an array. The array's shape is `domain`, or
            follows from the data and maps around it.

    Returns:
        The map. Wrapping one object twice gives equal maps.

    Raises:
        TypeError: `op` is none of these, two functions come without `domain`, or `axis` comes
            without a matrix.
        ValueError: A matrix is not finite or has no columns, or `domain` or `codomain` has the
            wrong number of entries.

    Examples:
        >>> import splitting as sp
        >>> sp.linear([[1.0, 2.0], [0.0, 1.0]]).H([1.0, 1.0])
        array([1., 3.])
        >>> sp.linear((lambda x: x[::-1], lambda y: y[::-1]), domain=3)([1, 2, 3])
        array([3., 2., 1.])
    """
    if has_no_rows(op):
        return without_rows(op, as_space(domain, "domain"), axis)
    L = from_pair(op, as_space(domain, "domain")) if is_pair(op) else _wrap(op)
    if axis is not None:
        L = _along_axis(L, axis, domain, codomain)
        if L.domain is None and (name is not None or norm is not None):
            raise ValueError("With `axis`, a `name` or `norm` needs the `domain` too. Pass it.")
    device = domain.backend if isinstance(domain, ArraySpace) else HOST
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


def _along_axis(L: LinearMap, axis: int, domain: object, codomain: object) -> LinearMap:
    if not isinstance(L, Matrix):
        raise TypeError(f"`axis` applies to a dense or sparse matrix, not to {L!r}.")
    if not isinstance(axis, numbers.Integral):
        raise TypeError(f"`axis` must be a whole number, not {axis!r}.")
    along = AlongAxis(L, int(axis))
    if (shape := shape_of_space(as_space(domain, "domain"))) is not None:
        return along.on(shape)
    shape = shape_of_space(as_space(codomain, "codomain"))
    return along if shape is None else along.on(shape, adjoint=True)


def _wrap(op: object) -> LinearMap:
    if isinstance(op, LinearMap):
        return op.carried()
    if isinstance(op, type):
        raise TypeError(f"`{op.__name__}` is a class. Call it, as in `{op.__name__}(...)`.")
    if is_odl(op):
        return from_odl(op)
    if isinstance(op, ForeignOperator):
        return Distributed.of(op) if has_communicator(op) else Foreign.of(op)
    if is_sigpy(op):
        return from_sigpy(op)
    if isinstance(op, (list, tuple, Shaped)):
        return Matrix.of(op)
    raise TypeError(
        f"Cannot use {type(op).__name__} as a linear map. Pass a PyLops, SciPy, SigPy or ODL "
        "operator, a dense or sparse matrix, or a `LinearMap`. For a function and its adjoint, "
        "write `linear((forward, adjoint), domain=shape)`."
    )


def _reframe(L: LinearMap, domain: SpaceLike | None, codomain: SpaceLike | None) -> LinearMap:
    source, target = as_space(domain, "domain"), as_space(codomain, "codomain")
    if is_unfitted(L):
        L = fitted(L, source.shape) if source else fitted(L.H, target.shape).H
    if L.domain is None:
        plain = ArraySpace((source or target).shape)
        L = Combination(L.terms, plain, plain)
    for name, new, old in (("domain", source, L.domain), ("codomain", target, L.codomain)):
        if not isinstance(old, ArraySpace) or not isinstance(new or old, ArraySpace):
            raise TypeError(f"`{name}` applies to maps between arrays. Set it for each block.")
        if new is not None and not new.matches(old):
            for space in filter(None, (old.opaque, new.opaque)):
                raise NeedsArrays(f"`linear(op, {name}=...)`", space)
        if new is not None and new.size != old.size:
            raise ValueError(
                f"`{name}` has {new.size} entries, but the {name} of {L!r} has {old.size}."
                + (
                    " For a matrix to act on each column, pass `axis=0`."
                    if isinstance(L, Matrix)
                    else ""
                )
            )
    real = isinstance(domain, ArraySpace) and not domain.is_complex
    real = real and L.returns_complex(False, False) and L.returns_complex(True, adjoint=True)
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
    spaces = domain, codomain, L.domain, L.codomain
    if any(space.gram is not None for space in spaces) and not real:
        return _framed_by_gram(L, domain, codomain)
    weighted = not all(space.is_euclidean for space in spaces)
    if isinstance(L, Adjoint) and not real and not weighted:
        return _framed(L.of, codomain, domain, real).H
    if is_deep(L):
        while isinstance(L, Reframed):
            real, L = real or L.real_domain, L.inner
    return Reframed(L, domain, codomain, real)


def _framed_by_gram(L: LinearMap, domain: ArraySpace, codomain: ArraySpace) -> LinearMap:
    """Replace the frames at the ends of `L`, since each one costs its adjoint a solve."""
    if isinstance(L, Reframed) and not L.real_domain:
        return _framed(L.inner, domain, codomain, False)
    if L.terms.keys() <= {()}:
        plain = Combination(L.terms, L.domain.euclidean, L.domain.euclidean)
        if domain.matches(codomain) and domain.shape == L.domain.shape:
            return Combination(L.terms, domain, codomain)
        return Reframed(plain, domain, codomain, False)
    if isinstance(L, Combination) and len(L.terms) == 1 and len(next(iter(L.terms))) > 1:
        ((chain, c),) = L.terms.items()
        first, *middle, last = chain
        if first.domain is not None and last.domain is not None:
            product = _framed(last, domain, last.codomain, False)
            for atom in (*reversed(middle), _framed(first, first.domain, codomain, False)):
                product = atom @ product
            return c * product
    return Reframed(L, domain, codomain, False)


def to_euclidean(space: ArraySpace) -> LinearMap:
    """Return the identity from `space` to the same arrays with the plain inner product."""
    plain = space.euclidean
    return Identity(space) if space is plain else Reframed(Identity(plain), space, plain, False)
