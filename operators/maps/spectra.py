"""What can be learnt about a map by applying it: its norm, and a wrong adjoint."""

import contextlib
import math
import warnings
from collections.abc import Container, Hashable, Iterator
from typing import Any, cast

import attrs
import numpy as np

from operators.foundation.bounds import Bound, Origin
from operators.foundation.effort import FULL_EFFORT, effort, note_loose
from operators.maps.base import LinearMap
from operators.maps.base.linear_map import adjoint_test, estimated_norm
from operators.maps.lanczos import Lanczos, isotropic
from spaces import ArraySpace, Space
from spaces.arrays.backend import dtype_of, is_complex, largest_magnitude
from spaces.arrays.digest import digest
from spaces.graph.routine import Author
from spaces.product import Path, leaves, nest, product_of

# An operator remembers the estimates for this many of the maps that were built from it.
_MOST_COMPOSITES = 4
# The vectors with which an estimate can go on are kept unless they dwarf the map's results.
_LARGEST_KEPT = 4


@contextlib.contextmanager
def refusing_casts() -> Iterator[None]:
    """Turn NumPy's warning about a dropped imaginary part into an exception."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        yield


def _domain(L: LinearMap, complex_paths: Container[Path]) -> Space:
    spaces = {path: L.probe_space(s, path in complex_paths) for path, s in leaves(L.domain)}
    return product_of(nest(spaces))


def is_complex_linear(L: LinearMap) -> bool:
    """Say whether L(ix) = iL(x), by trying it."""
    if "complex-linear" not in L.facts:
        L.facts["complex-linear"] = _commutes_with_i(L)
    return L.facts["complex-linear"]


def _commutes_with_i(L: LinearMap) -> bool:
    x = dict(leaves(_domain(L, ()).random(np.random.default_rng(2))))
    expected = [1j * part for _, part in leaves(L.apply(nest(x)))]
    try:
        with refusing_casts():
            found = leaves(L.apply(nest({path: 1j * part for path, part in x.items()})))
    except Exception:  # Code for real arrays may refuse complex ones in any way.
        return False
    return all(
        largest_magnitude(part - wanted) <= 1e-4 * largest_magnitude(wanted)
        for (_, part), wanted in zip(found, expected, strict=True)
    )


def has_opaque_side(L: LinearMap) -> bool:
    """Say whether the map, or one inside it, takes or gives vectors that are no arrays."""
    sides = (side for M in (L, *L.foreign_parts()) for side in (M.domain, M.codomain) if side)
    return any(space.opaque is not None for side in sides for _, space in leaves(side))


def probe_domain(L: LinearMap) -> Space:
    """Return the domain of `L`, complex in each block where real vectors miss part of `L`."""
    if L.foreign_parts() and not has_opaque_side(L):
        if is_complex_linear(L):
            is_real = not L.returns_complex(False, False) or not L.returns_complex(True, True)
            return _domain(L, () if is_real else dict(leaves(L.domain)))
        # x ↦ x − conj(x) is zero on real vectors, and nothing says which ones it will meet.
        with contextlib.suppress(Exception), refusing_casts():
            for part in L.foreign_parts():
                check_adjoint(part, part.probe_space(part.domain, True))
            return _domain(L, dict(leaves(L.domain)))
    paths: set[Path] = set()
    while True:
        space = _domain(L, paths)
        image = _Gram(L)(space.random(np.random.default_rng(0)))
        reached = {path for path, part in leaves(image) if is_complex(part)}
        if reached <= paths:
            return space
        paths |= reached


@estimated_norm.define
def estimate_norm(L: LinearMap) -> Bound:
    """Return a Lanczos bound on ‖L‖, as sharp as the effort allows if `L` holds foreign code."""
    parts = L.foreign_parts()
    for part in parts:
        part.verify(cast(ArraySpace, _probed(part)))
    steps = effort() if parts else FULL_EFFORT
    if L.author is Author.LIBRARY and parts and "estimate" not in L.memo:
        L.memo["estimate"] = _of_composite(L, parts[0].facts.setdefault("composites", {}))
    key = "estimate" if L.author is Author.LIBRARY else ("estimate", _probed(L))
    known = L.facts.get(key) or Estimate.begun(L, _probed(L))
    known = L.facts[key] = known.advanced(L, steps)
    return known.bound(steps)


def remembered_norm(L: LinearMap, part: LinearMap, name: Hashable) -> Bound:
    """Return the estimate for a real scaling of a real `part`, whose facts keep it under `name`."""
    space = part.probe_space(part.domain, False)
    part.verify(space)
    known = part.facts.get((name, space)) or Estimate.begun(L, space)
    known = part.facts[name, space] = known.advanced(L, effort())
    return known.bound(effort())


def _probed(L: LinearMap) -> Space:
    key = "probe domain", _domain(L, ())
    if key not in L.memo:
        L.memo[key] = probe_domain(L)
    return L.memo[key]


def _of_composite(L: LinearMap, seen: dict[Hashable, "Estimate"]) -> "Estimate":
    """Such a map is built anew for each solve, so it is recognised by its first step."""
    first = Estimate.begun(L, _probed(L)).advanced(L, 1)
    arrays = [part for _, part in leaves(first.run.vectors)]
    if not all(isinstance(array, np.ndarray) for array in arrays):
        return first
    key = first.unit, first.run.diagonal, first.run.beside, *map(digest, arrays)
    known = seen[key] = seen.pop(key, first).advanced(L, effort())
    for oldest in list(seen)[:-_MOST_COMPOSITES]:
        seen.pop(oldest, None)
    return known


@attrs.frozen(eq=False)
class Estimate:
    """The steps of Lanczos's method for L*L/`unit`² so far."""

    run: Lanczos
    unit: float | None = None

    @staticmethod
    def begun(L: LinearMap, space: Space) -> "Estimate":
        is_pairwise = all(is_complex(factor) for _, factor in leaves(space))
        is_pairwise = is_pairwise and bool(L.foreign_parts()) and not has_opaque_side(L)
        return Estimate(Lanczos.on(space, complex_linear=is_pairwise and is_complex_linear(L)))

    def advanced(self, L: LinearMap, steps: float) -> "Estimate":
        """Go on until `bound(steps)` is known."""
        gram = _Gram(L, self.unit)
        run = self.run.advanced(gram, steps)
        if steps > 1 and L.domain.size > _LARGEST_KEPT * L.codomain.size:
            run = attrs.evolve(run, vectors=None)
        return Estimate(run, gram.unit)

    def bound(self, steps: float) -> Bound:
        if not self.run.is_sharp(steps):
            note_loose()
        return Bound((self.unit or 1.0) * math.sqrt(self.run.bound(steps)), Origin.ESTIMATED)


@attrs.define
class _Gram:
    """L*L/unit², because L*L can leave the range of float32 where L does not."""

    L: LinearMap
    unit: float | None = None  # About ‖L‖. The first call shows it.

    def __call__(self, x: object) -> Any:
        image = self.L.apply(x)
        if self.unit is None:
            out, given = (max(largest_magnitude(part) for _, part in leaves(v)) for v in (image, x))
            self.unit = out / given if 0 < out < math.inf else 1.0
        return _divided(self.L.apply(_divided(image, self.unit), adjoint=True), self.unit)


def _divided(x: object, scale: float) -> Any:
    return nest({path: part / scale for path, part in leaves(x)})


def is_unmatched(L: LinearMap) -> bool:
    """Say whether a map that `check=False` let through fails the test of its adjoint."""
    if "trusted" in L.memo and "unmatched" not in L.memo:
        try:
            check_adjoint(L, cast(ArraySpace, probe_domain(L)))
        except (TypeError, ValueError):
            L.memo["unmatched"] = True
    return L.memo.setdefault("unmatched", False) if "trusted" in L.memo else False


@adjoint_test.define
def check_adjoint(L: LinearMap, domain: ArraySpace) -> None:
    """Raise unless Re⟨Lx, y⟩ = Re⟨x, L*y⟩ for random vectors."""
    method = "`backward`" if L.author is Author.USER else "`rmatvec` or adjoint function"
    rng = np.random.default_rng(1)
    x = isotropic(domain, rng)
    image = 1.0 * L.apply(x)
    if not math.isfinite(largest_magnitude(image)):
        raise ValueError(f"{L!r} returned NaN or infinite values. Check its entries.")
    codomain = L.probe_space(L.codomain, is_complex(image))
    scale = codomain.norm(image) / math.sqrt(codomain.size)
    # The second y is along Lx, so that a wrong factor or sign shows at any size.
    for y in (isotropic(codomain, rng), image / (scale or 1.0)):
        try:
            back = L.apply(y, adjoint=True)
        except NotImplementedError:
            raise TypeError(f"{L!r} has no adjoint. Give it {method}.") from None
        left, right = codomain.inner(image, y), domain.inner(x, back)
        if not math.isfinite(left + right):
            raise ValueError(f"The adjoint of {L!r} returned NaN or infinite values.")
        size = max(abs(left), scale * codomain.norm(y), domain.norm(back))
        # Operators often compute in float32, whatever they take and return.
        tolerance = 1e-3 if dtype_of(back).itemsize <= 4 * (1 + is_complex(back)) else 1e-4
        if abs(left - right) > tolerance * size:
            raise ValueError(
                f"The adjoint of {L!r} is wrong: for random x and y, ⟨Lx, y⟩ = {left:.6g} but "
                f"⟨x, L*y⟩ = {right:.6g}. Correct its {method}, or pass "
                "`linear(op, check=False)` if the mismatch is meant, as with an unmatched "
                "back-projector."
            )
