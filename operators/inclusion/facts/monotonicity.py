"""Is the operator of an inclusion monotone, and is its forward part cocoercive?"""

from typing import NamedTuple

from operators.foundation.bounds import Bound, Origin, total
from operators.functions.calculus.subdifferential import function_of
from operators.inclusion.facts.positivity import Blocks, Split, scaled_norm, symmetric_blocks
from operators.inclusion.placing import label
from operators.inclusion.table import Inclusion, Rows, is_symmetric, linear_blocks, linear_rows
from operators.maps.base import accumulate, triangle_bound
from operators.maps.base.combination import as_map
from operators.maps.base.linear_map import Terms
from operators.maps.solves.eigenvalues import lowest_eigenvalue
from operators.maps.spectra import is_unmatched
from operators.maps.wrap import maps_in
from operators.monotone.base import MonotoneOperator
from operators.monotone.linear import LinearOperator
from operators.pieces import Field, FieldEntry


class Monotonicity(NamedTuple):
    """How maximal monotonicity is known or, with no origin, what stands in the way."""

    origin: Origin | None
    obstacle: str = ""


def monotonicity(inclusion: Inclusion, *, forward: bool = False) -> Monotonicity:
    """Examine A or, with `forward`, the forward part B."""
    name, rows = ("B", inclusion.forward) if forward else ("A", inclusion.operator)
    if obstacle := unmatched_adjoint(inclusion):
        return Monotonicity(None, obstacle)
    own: list[tuple[int, Field, float]] = (
        [] if forward else [(k, A, 1.0) for k, A in enumerate(inclusion.diagonal) if A]
    )
    for k, row in enumerate(rows):
        for (chain, source), c in row.items():
            if source.field is None:
                continue
            if not source.field.is_joint and (chain or c < 0 or source.at != ((k, 0),)):
                return Monotonicity(None, f"{name} has {source.field.symbol} between two blocks")
            own.append((k, source.field, c))
    blocks = linear_part(rows)
    for k, A in () if forward else inclusion.declared:
        own.append((k, A, 1.0))
        for chain, c in A.map.terms.items():
            accumulate(blocks.setdefault((k, k), {}), chain, -c)
    origins, moduli = [Origin.PROVED], [0.0] * len(rows)
    for k, operator, c in own:
        origin = operator.monotone if c > 0 else None
        if origin is None:
            kind = "convex" if function_of(operator) else "monotone"
            what = function_of(operator) or operator
            where = f"block {label(inclusion.paths[k])} of {name}"
            return Monotonicity(None, f"{what!r} in {where} is not known to be {kind}")
        origins.append(origin)
        moduli[k] += 0.0 if forward else c * operator.strong_monotonicity
    origin = _linear_origin(inclusion, symmetric_blocks(blocks), moduli)
    if origin is None:
        return Monotonicity(
            None,
            f"the linear blocks of {name} are neither skew nor known to be positive (declare one "
            "on the diagonal with `linear_monotone`)",
        )
    return Monotonicity(max(origin, *origins))


def unmatched_adjoint(inclusion: Inclusion) -> str:
    """Name a map whose adjoint is not its transpose, which every theorem takes for granted."""
    entries = [entry for _, _, entry in inclusion.all_entries()]
    chains = [atom for entry in entries if isinstance(entry, FieldEntry) for atom in entry.chain]
    parts = (part for L in maps_in([*entries, *chains]) for part in L.foreign_parts())
    wrong = next(filter(is_unmatched, parts), None)
    return "" if wrong is None else f"the adjoint of {wrong!r} is not exact (`check=False`)"


def linear_part(rows: Rows) -> Blocks:
    """Return the linear terms of some rows, by block."""
    return linear_blocks(linear_rows(rows)) or {}


def _linear_origin(inclusion: Inclusion, blocks: Blocks, moduli: list[float]) -> Origin | None:
    if all(i == j for i, j in blocks):
        lowest = {i: lowest_eigenvalue(terms)[0] for (i, _), terms in blocks.items()}
        if all(value is not None and value + moduli[i] >= 0 for i, value in lowest.items()):
            return Origin.PROVED
    else:  # Lend each block's known positivity to the diagonal, where it can outweigh the rest.
        blocks = dict(blocks)
        for k in {i for i, j in blocks if i == j}:
            value = lowest_eigenvalue(blocks[k, k])[0]
            if value is not None and value > 0:
                blocks[k, k] = {(): value}
    return Split.of(inclusion, blocks).shifted([-m for m in moduli]).is_semidefinite()


def forward_constants(inclusion: Inclusion) -> list[Bound] | None:
    """Return Lᵢ with ⟨Bz − Bw, z − w⟩ ≥ Σ ‖Bᵢz − Bᵢw‖²/Lᵢ, or None if B has none."""
    bounds: list[list[Bound | None]] = [[] for _ in inclusion.paths]
    for k, row in enumerate(inclusion.forward):
        for (chain, source), c in row.items():
            if source.field is None:
                continue
            is_own = not chain and c > 0 and source.at == ((k, 0),)
            bound = source.field.cocoercivity_bound
            bounds[k].append(
                bound * c if bound and (is_own or (source.field.is_joint and c > 0)) else None
            )
    blocks = linear_part(inclusion.forward)
    if all(i == j for i, j in blocks):
        for (k, _), terms in blocks.items():
            bounds[k].append(_as_operator(terms).cocoercivity_bound)
    else:  # Coupled blocks are cocoercive together if they are symmetric and positive.
        rows = linear_rows(inclusion.forward)
        if not is_symmetric(rows) or _linear_origin(inclusion, blocks, [0.0] * len(rows)) is None:
            return None
        norm = scaled_norm({p: triangle_bound(t) for p, t in blocks.items()}, [1.0] * len(rows))
        for k in {i for i, _ in blocks}:
            bounds[k].append(norm)
    sums = [bound for own in bounds if (bound := total(own)) is not None]
    return sums if len(sums) == len(bounds) else None


def _as_operator(terms: Terms) -> LinearOperator:
    return LinearOperator(as_map(terms))


def is_saddle(inclusion: Inclusion) -> bool:
    """Say whether A + B is convex subdifferentials, one for each block, plus a skew coupling."""
    A, blocks = linear_blocks(inclusion.operator), range(len(inclusion.paths))
    if A is None or any(i != j for i, j in symmetric_blocks(A)):
        return False
    gradients = all(
        not chain and c > 0 and s.at == ((k, 0),) and s.field and s.field.is_subdifferential
        for k in blocks
        for (chain, s), c in inclusion.forward[k].items()
    )
    own = (part for k in blocks for part in block_operator(inclusion, k))
    return gradients and all(part.is_subdifferential for part in own)


def block_operator(inclusion: Inclusion, k: int) -> list[MonotoneOperator]:
    """Return the operators whose sum is the diagonal block k of A."""
    terms = {
        ch: c
        for (ch, s), c in inclusion.operator[k].items()
        if s.field is None and s.at == ((k, 0),)
    }
    own = inclusion.diagonal[k]
    return [*filter(None, [own]), *([_as_operator(terms)] if terms else [])]
