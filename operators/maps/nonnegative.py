"""Maps whose entries seem to be nonnegative, so that L1 and L*1 are their absolute sums.

Probes cannot prove the sign of every entry. So `schur_bound` needs another check, and `scaled_norm`
has its own: the sums only choose how to scale the map, whose norm is then estimated like any other.
"""

import itertools
import math

import attrs
import numpy as np

from operators.foundation.bounds import Bound
from operators.maps.base import Chain, Combination, LinearMap, chain_norm
from operators.maps.declared import Declared
from operators.maps.reframed import Reframed
from operators.maps.scalings import Diagonal, is_scaling, scaling_entries
from operators.maps.spectra import is_complex_linear, remembered_norm
from spaces import ArraySpace
from spaces.arrays.backend import is_complex, to_host
from spaces.graph.routine import Author

# A probe of so few spikes shows single entries, where a dense one would show only their sums.
_SPIKES = 16
# Projectors that work through FFTs ring a little below zero.
_RINGING = 1e-3
# A sum below this share of the largest may be rounding.
_LEAST_SUM = 1e-6
# Scalar steps keep norms in closed form and kernels short, so they stay up to this spread.
_WIDE = 5.0


def is_plain(space: object) -> bool:
    """Say whether vectors are real arrays on one machine, with the plain inner product."""
    if not isinstance(space, ArraySpace) or space.is_complex or space.layout is not None:
        return False
    return space.is_entrywise and space.is_euclidean


def is_uneven(sums: np.ndarray) -> bool:
    """Say whether rows with these absolute sums differ enough to need steps of their own."""
    sums = sums[sums > 0]
    return sums.size > 1 and bool(sums.max() > _WIDE * sums.min())


@attrs.frozen(eq=False)
class NonnegativeMap:
    """L = diag(`left`)·`core`, up to shapes. All arrays are NumPy's.

    What costs applications is kept among the facts of the core.
    """

    left: np.ndarray  # In the shape of the rows.
    core: LinearMap
    sums: np.ndarray  # Of the core's rows, in the same shape.
    shape: tuple[int, ...]  # Of the columns.

    @staticmethod
    def of(chain: Chain, *, costly: bool = False) -> "NonnegativeMap | None":
        """Return None if a probe shows a negative entry, and for stencils, whose sums are even.

        With `costly`, the core must also be one operator of someone else's.
        """
        rest = tuple(itertools.dropwhile(lambda atom: is_scaling((atom,)), chain))
        if not rest or (core := _core(rest)) is None:
            return None
        if costly and core.author is Author.LIBRARY:
            return None
        if "row sums" not in core.facts:
            core.facts["row sums"] = _screened_rows(core)
        left = np.asarray(to_host(scaling_entries({chain[: -len(rest)]: 1.0})))
        if is_complex(left) or (sums := core.facts["row sums"]) is None:
            return None
        rows = rest[0].codomain.shape
        columns = next(atom.domain for atom in reversed(rest) if atom.domain is not None).shape
        return NonnegativeMap(np.broadcast_to(abs(left), rows), core, sums.reshape(rows), columns)

    @property
    def rows(self) -> np.ndarray:
        """L1."""
        return self.left * self.sums

    @property
    def columns(self) -> np.ndarray:
        """The core's L*1."""
        if "column sums" not in self.core.facts:
            self.core.facts["column sums"] = abs(_applied(self.core, 1.0, adjoint=True))
        return self.core.facts["column sums"].reshape(self.shape)

    @property
    def is_uneven(self) -> bool:
        return is_uneven(self.sums) or is_uneven(self.columns)

    @property
    def typical_norm(self) -> float:
        """Nearly ‖L‖, since its leading singular vectors are positive too; but no bound."""
        sums = self.sums, self.columns
        quotients = (np.linalg.norm(a) / math.sqrt(b.size) for a, b in (sums, sums[::-1]))
        return float(max(quotients) * self.left.max())

    def schur_bound(self, sigma: np.ndarray) -> np.ndarray:
        """Return c = L*(σ·L1). If no entry is negative, ‖Σ^½ L T^½‖² ≤ max(τ·c)."""
        weights = sigma * self.left * self.rows
        largest = weights.max() or 1.0
        unit, (known, sums) = weights / largest, self.core.memo.get("schur", (None, None))
        if known is None or not np.allclose(unit, known, rtol=1e-6, atol=0):
            sums = abs(_applied(self.core, unit, adjoint=True)).reshape(self.shape)
            self.core.memo["schur"] = unit, sums
        return largest * sums

    def suits(self, sigma: np.ndarray) -> bool:
        """Say whether steps for the rows follow 1/L1, apart from some shorter ones."""
        products = (sigma * self.rows)[self.rows > 0]
        return products.size > 0 and bool(products.max() <= 1.05 * np.median(products))

    def scaled_norm(self, sigma: np.ndarray, tau: np.ndarray) -> Bound:
        """Return a bound on ‖Σ^½ L T^½‖ that holds whatever the signs are."""
        core = self.core
        if not is_complex_linear(core):  # An estimate on real vectors would not show all of it.
            return core.norm_bound() * math.sqrt(np.max(sigma * self.left**2) * np.max(tau))
        sides = (self.sums, sigma * self.left**2), (self.columns, tau)
        floors = tuple(_floor(*side) for side in sides)
        rows, columns = (
            np.maximum(sums, floor) for (sums, _), floor in zip(sides, floors, strict=True)
        )
        if core.memo.get("scaled", [None])[0] != floors:
            spaces = (rows, core.codomain), (columns, core.domain)
            outer, inner = (self._diagonal(sums**-0.5, space) for sums, space in spaces)
            core.memo["scaled"] = floors, outer @ core @ inner
        bound = remembered_norm(core.memo["scaled"][1], core, ("scaled estimate", floors))
        return bound * math.sqrt(np.max(sigma * self.left**2 * rows) * np.max(tau * columns))

    def _diagonal(self, entries: np.ndarray, space: ArraySpace) -> Diagonal:
        space = self.core.probe_space(space, False)
        return Diagonal.open(space.backend.put(entries.reshape(space.shape), space.dtype))


def _floor(sums: np.ndarray, steps: np.ndarray) -> float:
    """Return the level below which the steps no longer follow 1/sums, rounded so that it recurs.

    A sum whose entries cancel is small, and scaling by it would make the norm huge for nothing.
    """
    level = np.max(steps * sums) / (np.max(steps) * sums.max() or 1.0)
    return float(sums.max() * 2 ** math.floor(math.log2(max(level, _LEAST_SUM)) + 1e-6))


def _screened_rows(L: LinearMap) -> np.ndarray | None:
    if L.returns_complex(False, False):
        return None
    spikes = np.zeros(size := L.domain.size)
    spikes[np.random.default_rng(0).integers(size, size=min(_SPIKES, 1 + size // 8))] = 1.0
    for probe in (spikes, 1.0):
        image = _applied(L, probe, adjoint=False)
        if not image.min() >= -_RINGING * image.max():
            return None
    return abs(image) if image.any() else None


def _applied(L: LinearMap, v: np.ndarray | float, adjoint: bool) -> np.ndarray:
    space = L.probe_space(L.codomain if adjoint else L.domain, False)
    v = np.zeros(space.size) + np.ravel(v)
    image = L.apply(space.backend.put(v.reshape(space.shape), space.dtype), adjoint)
    return np.real(to_host(image)).astype(float).ravel()


def _core(chain: Chain) -> LinearMap | None:
    """Return the same object for the same chain, without wrappers that only rename or reshape."""
    atom = chain[0]
    if len(chain) == 1:
        while isinstance(atom, (Declared, Reframed)) and is_plain(atom.domain):
            if not is_plain(atom.codomain) or atom.inner.terms != {(atom.inner,): 1.0}:
                break
            atom = atom.inner
    else:
        domain = next((part.domain for part in chain[::-1] if part.domain is not None), None)
        whole = Combination({chain: 1.0}, domain, atom.codomain)
        atom = atom.memo.setdefault(("whole", chain), whole)
    is_usable = is_plain(atom.domain) and is_plain(atom.codomain) and not _is_stencil(atom)
    return atom if is_usable else None


def _is_stencil(L: LinearMap) -> bool:
    return L.traceable and L.author is Author.LIBRARY and all(map(_is_stencil, L.parts))


def in_either_direction(chain: Chain) -> tuple[NonnegativeMap, bool] | None:
    """Return the costly map that `chain` is, or whose adjoint it is, and say which."""
    if not any(atom.foreign_parts() for atom in chain):
        return None
    for candidate, is_adjoint in ((chain, False), (tuple(a.H for a in chain[::-1]), True)):
        if (found := NonnegativeMap.of(candidate, costly=True)) is not None:
            return found, is_adjoint
    return None


def typical_norm(chain: Chain) -> float:
    """Return the norm, or a guess where steps per entry spare a costly operator its estimate."""
    is_known = all(atom.known_norm() for atom in chain if atom.foreign_parts())
    found = None if is_known else in_either_direction(chain)
    return found[0].typical_norm if found and found[0].is_uneven else chain_norm(chain).value
