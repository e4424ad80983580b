"""Where the entries of a function's argument may each have a unit of their own."""

from operators.functions.base import Function
from operators.functions.calculus.composed import Composed
from operators.functions.calculus.frames import euclidean
from operators.functions.calculus.weighted import Weighted
from operators.functions.catalogue.affine import AffineSet, Slab
from operators.functions.catalogue.quadratic import Quadratic
from operators.functions.elementary.squares import Linear
from operators.functions.totals import cost_terms
from operators.maps.base import LinearMap
from operators.maps.scalings import Diagonal, scaling_entries
from operators.maps.solves.entries import is_tabulated, uncancelled
from spaces.arrays.backend import Array, largest_magnitude, namespace, shape_of


def shows_units(f: Function) -> bool:
    """Say whether a function multiplies each entry by a number of its own."""
    if isinstance(f, (Weighted, Slab, AffineSet, Linear, Quadratic)):
        return True
    return _is_table(f.inner) if isinstance(f, Composed) else any(map(shows_units, f.parts))


def hides_units(f: Function) -> bool:
    """Say whether a cost in `f` has only its gradient to show, which may weigh entries in any way."""
    return any(term.has_gradient and not term.has_prox for term in cost_terms(f))


def tabulated_fits(f: Function) -> list[Composed]:
    """Return the differentiable costs in `f` that act through a table of numbers."""
    composed = (term for term in cost_terms(f) if isinstance(term, Composed))
    return [g for g in composed if g.has_gradient and not g.on_blocks and _is_table(g.inner)]


def is_mask(L: LinearMap, share: float) -> bool:
    """Say whether a map only scales entries, by 0 or by at least `share` of its largest factor."""
    if not all(isinstance(atom, Diagonal) for chain in L.terms for atom in chain):
        return False
    factors = abs(scaling_entries(L.terms))
    if not shape_of(factors):
        return True
    is_small = factors < share * largest_magnitude(factors)
    return largest_magnitude(namespace(factors).where(is_small, factors, 0.0)) == 0


def gradient_terms(fit: Composed, x: Array) -> tuple[Array, Array]:
    """For g(Lx), return Σᵢ|Lᵢⱼ|·|∇gᵢ| and Σᵢ|Lᵢⱼ| for each entry j."""
    slopes, adjoint = abs(fit.outer.derivative(fit.inner.apply(x))), euclidean(fit.inner).H
    return _uncancelled(adjoint, slopes), _uncancelled(adjoint, namespace(x).zeros_like(slopes) + 1)


def _is_table(L: LinearMap) -> bool:
    atoms = [atom for chain in L.terms for atom in chain]
    return bool(atoms) and all(isinstance(a, Diagonal) or is_tabulated(a) for a in atoms)


def _uncancelled(L: LinearMap, sizes: Array) -> Array:
    total: Array = 0.0
    for chain, c in L.terms.items():
        part = sizes
        for atom in reversed(chain):
            exact = uncancelled(atom, part)
            part = abs(atom.apply(part)) if exact is None else exact
        total = total + abs(c) * part
    return total
