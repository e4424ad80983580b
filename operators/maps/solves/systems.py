"""Linear solves with a sum of chains: by transform, by factorisation, or iteratively."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from operators.maps.axis import on_one_column
from operators.maps.base import Chain, Combination, Terms, terms_spectrum
from operators.maps.called_metric import CalledMetric, MetricBlock
from operators.maps.catalogue.fourier import Multiplier, cosine_multiply
from operators.maps.scalings import Diagonal
from operators.maps.solves.entries import on_host
from operators.maps.solves.iterative import ConjugateGradients, minimal_residual
from operators.maps.solves.iterative import InexactSolveWarning as InexactSolveWarning
from spaces.arrays.backend import (
    Array,
    Backend,
    Resident,
    Shape,
    is_complex,
    is_sparse,
    like,
    to_host,
)
from spaces.caching import cached_property
from spaces.graph.nodes import Node
from spaces.graph.routine import Author, Routine
from spaces.trust import built_in

# Larger systems are solved iteratively, so that no large matrix is ever formed.
_LARGEST_FACTORISATION = 1500
_BASES = {"FFT": "fourier", "DCT": "cosine"}
_OWN = "its own `solve`"

Solver = Callable[[Array, Array], Array]


@built_in
@attrs.frozen(eq=False)
class LinearSystem:
    """Solves Σ cₖ · chainₖ(x) = rhs, and keeps what it prepared for the latest coefficients.

    A singular system gets a least-squares solution: that of least norm or, from an iterative
    solve, the one nearest to the start.
    """

    chains: tuple[Chain, ...]
    _latest: dict[object, Solver] = attrs.field(factory=dict, init=False)

    @cached_property
    def method(self) -> str:
        """How the system is solved for NumPy arrays."""
        unit = dict.fromkeys(self.chains, 1.0)
        if self._called is not None:
            is_alone = len(self.chains) == 1 and len(self.chains[0]) == 1
            return _OWN if is_alone and self._called.inverse else "a Krylov method"
        for name, basis in _BASES.items():
            if terms_spectrum(unit, basis) is not None:
                return name
        return "conjugate gradients" if self._small_domain is None else "factorisation"

    @cached_property
    def _called(self) -> CalledMetric | None:
        atoms = (atom for chain in self.chains for atom in chain)
        return next((atom.metric for atom in atoms if isinstance(atom, MetricBlock)), None)

    @cached_property
    def _parts(self) -> list[Array]:
        """Each chain's spectrum or matrix, kept because coefficients may change every step."""
        if self.method in _BASES:
            return [terms_spectrum({chain: 1.0}, _BASES[self.method]) for chain in self.chains]
        return [_dense({chain: 1.0}, self._small_domain or ()) for chain in self._on_a_column]

    @cached_property
    def _on_a_column(self) -> tuple[Chain, ...]:
        """The chains. If they treat all columns alike, one factorisation serves for all."""
        return on_one_column(self.chains) or self.chains

    @cached_property
    def _small_domain(self) -> Shape | None:
        return _small_domain(dict.fromkeys(self._on_a_column, 1.0))

    @cached_property
    def _unit(self) -> Combination:
        return Combination(dict.fromkeys(self.chains, 1.0), None, None)

    def solve(self, rhs: Array, coefficients: Sequence[object], start: Array) -> Array:
        """Return the solution; an iterative solve begins at `start`. All may be symbolic."""
        M = self._unit
        if M.foreign_parts() and isinstance(rhs, Node):
            M.apply(rhs)  # Tracing a map verifies it.
        author = Author.LINEAR_OPERATOR if M.foreign_parts() or self._called else Author.LIBRARY
        routine = Routine(self._run, self.chains, "a linear solve", "it couples entries", author)
        complex_valued = M.returns_complex(is_complex(rhs), adjoint=False)
        return routine(rhs, start, *coefficients, complex_valued=complex_valued)

    def _run(self, rhs: Array, start: Array, *coefficients: Any) -> Array:
        terms = dict(zip(self.chains, map(float, coefficients), strict=True))
        key = tuple(terms.values()), tuple(rhs.shape), Backend.of(rhs)
        solver = self._latest.get(key)
        if solver is None:
            solver = self._prepare(terms, tuple(rhs.shape), Backend.of(rhs))
            self._latest.clear()
            self._latest[key] = solver
        solution = solver(rhs, start)
        return like(solution, rhs)

    def _prepare(self, terms: Terms, shape: Shape, backend: Backend) -> Solver:
        if (called := self._called) is not None:
            M, space = Combination(terms, None, None), called.spaces[0]
            if self.method == _OWN:
                return lambda rhs, _: called.call([rhs], inverse=True)[0] / sum(terms.values())
            if called.spectrum is None:
                return lambda rhs, _: minimal_residual(M.forward, rhs, space)
            return ConjugateGradients(M, space).solve
        if self.method == "conjugate gradients" or not (backend.is_host or self.method == "FFT"):
            return ConjugateGradients(Combination(terms, None, None)).solve
        total: Any = sum(c * part for c, part in zip(terms.values(), self._parts, strict=True))
        if self.method == "factorisation":
            return _factorise(total)
        inverse = _reciprocal(total, shape)
        if self.method == "DCT":
            resident = Resident(inverse)
            return lambda rhs, _: cosine_multiply(rhs, resident.like(rhs))
        real = not self._unit.returns_complex(False, adjoint=False)
        multiplier = Multiplier(inverse, tuple(range(len(shape))), real)
        return lambda rhs, _: multiplier.apply(rhs)


def _reciprocal(spectrum: Array, shape: Shape) -> np.ndarray:
    spectrum = np.broadcast_to(spectrum, shape)
    usable = np.abs(spectrum) > 1e-15 * np.abs(spectrum).max()
    return np.where(usable, 1 / np.where(usable, spectrum, 1), 0)


def _small_domain(terms: Terms) -> Shape | None:
    """Return the shape that the chains act on, if they are small and stored as matrices."""
    stored = [[atom for atom in chain if not isinstance(atom, Diagonal)] for chain in terms]
    if any(atom.explicit() is None for chain in stored for atom in chain):
        return None
    domain = next((chain[-1].domain for chain in stored if chain), None)
    return domain.shape if domain and domain.size <= _LARGEST_FACTORISATION else None


def small_matrix(terms: Terms) -> np.ndarray | None:
    """Return a sum of chains as one matrix, if it is small and made of stored matrices."""
    shape = _small_domain(terms)
    return None if shape is None else _dense(terms, shape)


def _dense(terms: Terms, shape: Shape) -> np.ndarray:
    import scipy.sparse

    total: Any = 0
    for chain, c in terms.items():
        product, current = c * scipy.sparse.eye_array(math.prod(shape), format="csr"), shape
        for atom in reversed(chain):
            if isinstance(atom, Diagonal):
                entries = np.broadcast_to(to_host(atom.entries), current).ravel()
                product = scipy.sparse.diags_array(entries) @ product
            else:
                matrix = atom.explicit()
                matrix = on_host(matrix)
                product = matrix @ product
                current = atom.codomain.shape
        total = total + (product.toarray() if is_sparse(product) else np.asarray(product))
    return total


def _factorise(matrix: np.ndarray) -> Solver:
    import scipy.linalg

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        factors = scipy.linalg.lu_factor(matrix)
    (estimate,) = scipy.linalg.get_lapack_funcs(["gecon"], [matrix])
    rounding = len(matrix) * float(np.finfo(float).eps)
    if not estimate(factors[0], np.linalg.norm(matrix, 1))[0] > rounding:
        inverse = np.linalg.pinv(matrix, rcond=rounding)
        return lambda rhs, _: (inverse @ rhs.reshape(len(matrix), -1)).reshape(rhs.shape)
    solve = functools.partial(scipy.linalg.lu_solve, factors, check_finite=False)
    return lambda rhs, _: solve(np.asarray(rhs).reshape(len(matrix), -1)).reshape(rhs.shape)
