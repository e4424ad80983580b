"""A matrix along one axis of an array, whose other sides may be found later."""

from collections.abc import Hashable, Iterable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from operators.foundation.bounds import Bound
from operators.foundation.data import Datum
from operators.maps.base import Adjoint, Chain, Combination, LinearMap, Sums, Terms, accumulate
from operators.maps.declared import Declared
from operators.maps.matrix import Matrix
from spaces import ArraySpace
from spaces.array import shape_of_space
from spaces.arrays.backend import Array, Shape, is_complex, namespace
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in


@built_in
@attrs.frozen(eq=False, repr=False)
class AlongAxis(LinearMap):
    """Applies `matrix` to each vector along `axis`. Without a shape `taken`, any that fits."""

    matrix: Matrix
    axis: int
    taken: Shape | None = None
    traceable: ClassVar[bool] = True
    author: ClassVar[Author] = Author.LIBRARY

    def on(self, shape: Shape, *, adjoint: bool = False) -> "AlongAxis":
        """Return the map that takes, or with `adjoint` gives, arrays of this shape."""
        taken = self._other_shape(shape, adjoint=True) if adjoint else shape
        self._other_shape(taken, adjoint=False)
        return AlongAxis(self.matrix, self.axis % len(shape), taken)

    def _other_shape(self, shape: Shape, *, adjoint: bool) -> Shape:
        sides = self.matrix.domain.size, self.matrix.codomain.size
        before, after = reversed(sides) if adjoint else sides
        if not -len(shape) <= self.axis < len(shape) or shape[self.axis] != before:
            raise ValueError(
                f"{self!r} needs {before} entries along axis {self.axis} of its "
                f"{'result' if adjoint else 'argument'}, but that has shape {shape}. Choose "
                "another `axis`, or transpose the matrix."
            )
        axis = self.axis % len(shape)
        return (*shape[:axis], after, *shape[axis + 1 :])

    @property
    def domain(self) -> ArraySpace | None:
        return None if self.taken is None else ArraySpace(self.taken)

    @property
    def codomain(self) -> ArraySpace | None:
        return (
            None if self.taken is None else ArraySpace(self._other_shape(self.taken, adjoint=False))
        )

    def forward(self, x: Array) -> Array:
        return self._product(x, adjoint=False)

    def backward(self, y: Array) -> Array:
        return self._product(y, adjoint=True)

    def _product(self, x: Array, *, adjoint: bool) -> Array:
        shape = self._other_shape(tuple(x.shape), adjoint=adjoint)

        def run(array: Array) -> Array:
            xp = namespace(array)
            moved = xp.moveaxis(array, self.axis, 0)
            columns = xp.reshape(moved, (moved.shape[0], -1))
            product = self.matrix.backward(columns) if adjoint else self.matrix.forward(columns)
            return xp.moveaxis(xp.reshape(product, (-1, *moved.shape[1:])), 0, self.axis)

        label = f"the adjoint of {self!r}" if adjoint else repr(self)
        routine = Routine(run, (self, adjoint), label, "it is not a stencil")
        return routine(x, shape=shape, complex_valued=self.returns_complex(is_complex(x), adjoint))

    def known_norm(self) -> Bound | None:
        return self.matrix.norm_bound()

    def absolute_sums(self) -> Sums | None:
        if self.domain is None or self.codomain is None:
            return None
        rows, columns = self.matrix.absolute_sums()
        along = (-1,) + (1,) * (len(self.domain.shape) - self.axis - 1)
        return (
            np.broadcast_to(rows.reshape(along), self.codomain.shape),
            np.broadcast_to(columns.reshape(along), self.domain.shape),
        )

    def returns_complex(self, complex_input: bool, adjoint: bool) -> bool:
        return self.matrix.returns_complex(complex_input, adjoint)

    def data(self) -> Iterable[Datum]:
        return self.matrix.data()

    @property
    def is_self_adjoint(self) -> bool:
        return self.matrix.is_self_adjoint

    @property
    def key(self) -> Hashable:
        return self.matrix.key, self.axis, self.taken

    def __repr__(self) -> str:
        return f"{self.matrix!r} along axis {self.axis}"


def _along(atom: LinearMap) -> AlongAxis | None:
    core = atom.of if isinstance(atom, Adjoint) else atom
    return core if isinstance(core, AlongAxis) and core.taken is None else None


def across_axis(terms: Terms) -> Terms | None:
    """Return a sum of matrices along one axis as it acts on one vector, with the same spectrum."""
    matrices: dict[LinearMap, LinearMap] = {}
    axes = set()
    for atom in (atom for chain in terms for atom in chain):
        core = atom.of if isinstance(atom, Adjoint) else atom
        if not isinstance(core, AlongAxis):
            return None
        matrices[atom] = core.matrix if atom is core else core.matrix.H
        axes.add(core.axis)
    result: Terms = {}
    for chain, c in terms.items():
        accumulate(result, tuple(matrices[atom] for atom in chain), c)
    return result if len(axes) == 1 else None


def on_one_column(chains: Sequence[Chain]) -> tuple[Chain, ...] | None:
    """Return chains of matrices along axis 0 as they act on one column, or None."""
    cores = [atom.of if isinstance(atom, Adjoint) else atom for chain in chains for atom in chain]
    if not all(isinstance(core, AlongAxis) and core.axis == 0 for core in cores):
        return None
    return tuple(next(iter(across_axis({chain: 1.0}) or [()])) for chain in chains)


def on_columns(L: LinearMap, shape: Shape) -> LinearMap | None:
    """Return a map made of matrices as it acts on each column of an array of `shape`, or None."""
    if not any(L.terms) or shape_of_space(L.domain) != shape[:1]:
        return None
    if not (L.domain.is_euclidean and L.codomain.is_euclidean):
        return None
    terms: Terms = {}
    for chain, c in L.terms.items():
        atoms = [found for atom in chain if (found := _atom_on_columns(atom, shape[1]))]
        if len(atoms) < len(chain):
            return None
        accumulate(terms, tuple(atoms), c)
    return Combination(terms, ArraySpace(shape), ArraySpace((L.codomain.size, shape[1])))


def _atom_on_columns(atom: LinearMap, count: int) -> LinearMap | None:
    if isinstance(atom, Matrix):
        return AlongAxis(atom, 0, (atom.domain.size, count))
    if isinstance(atom, Adjoint):
        inside = _atom_on_columns(atom.of, count)
        return inside and inside.H
    if isinstance(atom, Declared):
        inside = on_columns(atom.inner, (atom.domain.size, count))
        return inside and Declared.of(inside, atom.bound, atom.name)
    return None


def is_unfitted(L: LinearMap) -> bool:
    """Say whether a map still waits for the shape that a matrix in it acts along."""
    return L.domain is None and any(_along(atom) for chain in L.terms for atom in chain)


def fitted(L: LinearMap, shape: Shape) -> LinearMap:
    """Return an unfitted map as it acts on arrays of `shape`."""
    terms: Terms = {}
    results = set()
    for chain, c in L.terms.items():
        new, result = _fitted_chain(chain, shape)
        accumulate(terms, new, c)
        results.add(result)
    if len(results) > 1:
        raise ValueError(f"The terms of {L!r} give different shapes: {sorted(results)}.")
    return Combination(terms, ArraySpace(shape), ArraySpace(results.pop()))


def _fitted_chain(chain: Chain, shape: Shape) -> tuple[Chain, Shape]:
    atoms = []
    for atom in reversed(chain):
        if (core := _along(atom)) is not None:
            atom = core.on(shape) if atom is core else core.on(shape, adjoint=True).H
            shape = atom.codomain.shape
        atoms.append(atom)
    return tuple(reversed(atoms)), shape
