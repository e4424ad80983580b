"""`Coupling`: the smooth function K(x, y) that joins the two sides of a saddle problem."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import attrs
from numpy.typing import ArrayLike

from operators.couplings.kernel import Formula, GeneralKernel, constant, derived, differentiable
from operators.couplings.terms import DUAL, PRIMAL, Form, Term, composed
from operators.maps.base.linear_map import MapLike
from operators.maps.blocks import parts_of
from operators.maps.scalings import Identity, scaling
from operators.maps.wrap import is_operator, linear
from operators.pieces import EMPTY, Piece
from spaces.arrays.inputs import as_number, is_number
from spaces.product import Path
from spaces.trust import built_in


class HasCoupling:
    """A nonlinear map N, which stands for ⟨N(x), y⟩."""

    @property
    def coupling(self) -> "Coupling":
        raise NotImplementedError


@built_in
@attrs.frozen(eq=False, repr=False, init=False)
class Coupling:
    """A smooth real function K(x, y), known by its value or by its two gradients.

    Couplings add and scale, and `K.at(L, M)` puts linear maps before them.

    Args:
        grad_x: `grad_x(x, y)` returns the gradient in x, in the Euclidean inner product.
        grad_y: `grad_y(x, y)` returns the gradient in y.
        value: `value(x, y)` returns the number K(x, y). With `traced=True`, a gradient that is left
            out is derived from it. `check_derivative` compares the others with it.
        traced: Whether the functions take the array namespace first, as in `value(xp, x, y)`. They
            may then fuse.
        affine_in_y: Declares K affine in y, which spares the modified methods an evaluation. A run
            verifies it.
        convex_concave: Declares K convex in x and concave in y, for certificates.
        lipschitz: A Lipschitz constant of the whole gradient, for certificates and default steps.
        lipschitz_y: A Lipschitz constant of `grad_y(x, ·)`, likewise.

    Raises:
        TypeError: A gradient is missing, and there is no traced `value`; or, on first use, `value`
            cannot be differentiated.
        ValueError: A constant is negative; or, on first use, one is declared for a `value` in
            which a kink is found.

    Examples:
        >>> K = Coupling(value=lambda xp, x, y: xp.sum(xp.sin(x) * y - y**2), traced=True)
        >>> K + 2 * K
        Coupling(2 terms)
    """

    terms: tuple[Term, ...]
    paths: frozenset[Path]  # Every block of x and y, also those that no term uses.

    __array_ufunc__ = None

    def __init__(
        self,
        grad_x: Callable[..., Any] | None = None,
        grad_y: Callable[..., Any] | None = None,
        *,
        value: Callable[..., Any] | None = None,
        traced: bool = False,
        affine_in_y: bool = False,
        convex_concave: bool = False,
        lipschitz: float | None = None,
        lipschitz_y: float | None = None,
    ) -> None:
        given = {"`grad_x`": grad_x, "`grad_y`": grad_y}
        missing = [name for name, function in given.items() if function is None]
        whole = None if value is None else Formula(value, "`value` of the coupling", traced)
        source = None
        if missing and whole is None:
            raise TypeError(
                f"{missing[0]} of the coupling must be a function. To have it derived, pass "
                "`value=lambda xp, x, y: ...` and `traced=True`."
            )
        if missing and whole is not None:
            declared = {"lipschitz": lipschitz, "lipschitz_y": lipschitz_y}
            source = differentiable(whole, missing[0], declared)
            whole = derived(source.total, whole.label)

        def gradient(position: int, name: str) -> Formula:
            label = f"{name} of the coupling"
            if (function := given[name]) is not None:
                return Formula(function, label, traced)
            assert source is not None
            return derived(functools.partial(source.gradient, position), label)

        kernel = GeneralKernel(
            gradient(0, "`grad_x`"),
            gradient(1, "`grad_y`"),
            whole,
            affine_in_y,
            convex_concave,
            constant(lipschitz, "lipschitz"),
            constant(lipschitz_y, "lipschitz_y"),
            source if grad_y is None else None,
        )
        term = Term(kernel, {(): Identity()}, {(): Identity()})
        self.__attrs_init__((term,), frozenset((PRIMAL, DUAL)))

    @staticmethod
    def of(K: "CouplingLike") -> "Coupling":
        """Return ⟨K(x), y⟩ for a linear or nonlinear map, or Σ Kᵢ(x, yᵢ) for a list."""
        if isinstance(K, Coupling):
            return K
        if isinstance(K, HasCoupling):
            return K.coupling
        if isinstance(K, (list, tuple)) and K and not _is_matrix(K):
            parts = [Coupling.of(part)._on_dual_block(k) for k, part in enumerate(K)]
            return sum(parts[1:], parts[0])
        if callable(K) and not is_operator(K):
            raise TypeError(
                "`K` is a plain function. Give it to `Coupling` as its `value`, or to "
                "`NonlinearMap`."
            )
        entries, rows, columns = parts_of(
            scaling(K, "K") if is_number(K) else linear(cast(MapLike, K)), {}
        )
        terms = [Term(None, {p: L}, {q: Identity()}) for (q, p), L in entries.items()]
        return assembled(terms, [PRIMAL + p for p in columns] + [DUAL + q for q in rows])

    def at(self, x: Any = None, y: Any = None) -> "Coupling":
        """Put linear maps before the arguments.

        Args:
            x: The map L, which may be built from `unknowns`. By default the identity.
            y: The map M, likewise.

        Returns:
            The coupling (x, y) ↦ K(Lx, My).

        Raises:
            TypeError: `x` or `y` is nothing that `linear` takes.
        """
        terms, paths = list(self.terms), set(self.paths)
        if x is not None:
            terms = [attrs.evolve(term, x=composed(term.x, linear(x))) for term in terms]
        if y is not None:
            terms = [attrs.evolve(term, y=composed(term.y, linear(y))) for term in terms]
        for prefix, op in ((PRIMAL, x), (DUAL, y)):
            if op is not None and (L := linear(op)).domain is not None:
                paths = {path for path in paths if path[:1] != prefix}
                paths |= {prefix + path for path in parts_of(L, {})[2]}
        return assembled(terms, paths)

    def with_dual_bound(self, radius: float) -> "Coupling":
        """Return K with the assumption ‖y‖ ≤ `radius` on the blocks of each nonlinear term."""
        radius = as_number(radius, "dual_bound", at_least=0)
        terms = [attrs.evolve(term, radius=radius) if term.kernel else term for term in self.terms]
        return assembled(terms, self.paths)

    def _on_dual_block(self, k: int) -> "Coupling":
        terms = [attrs.evolve(t, y={(k, *q): M for q, M in t.y.items()}) for t in self.terms]
        return assembled(terms, [(*DUAL, k, *p[1:]) if p[:1] == DUAL else p for p in self.paths])

    def layout(self) -> list[Piece]:
        """Return an empty entry for every block."""
        return [Piece(path, path, EMPTY) for path in sorted(self.paths)]

    def primal_pieces(self) -> list[Piece]:
        """Return the rows of K_x, and an empty entry for every block."""
        pieces = self.layout()
        for term in self.terms:
            if term.kernel is None:
                pieces += [Piece(p, q, L.H) for q, p, L in term.bilinear_pieces()]
            else:
                pieces += term.primal_pieces()
        return pieces

    def dual_pieces(self, form: Form = Form.GENERAL, *, affine: bool = False) -> list[Piece]:
        """Return the rows of K_y for the nonlinear terms."""
        return [p for term in self.terms if term.kernel for p in term.dual_pieces(form, affine)]

    def bilinear_pieces(self) -> list[Piece]:
        """Return the rows of K_y for the bilinear terms."""
        return [p for term in self.terms if term.kernel is None for p in term.bilinear_pieces()]

    def __add__(self, other: Any) -> "Coupling":
        if is_number(other) and other == 0:
            return self
        other = Coupling.of(other)
        paths = self.paths | other.paths
        if paths & {path[:n] for path in paths for n in range(len(path))}:
            raise ValueError(
                "One of the couplings takes a tuple where another takes one array. Say which "
                "unknown each acts on, as in `K.at(x=u)` or `N @ u`, with `u` from `unknowns`."
            )
        return assembled([*self.terms, *other.terms], paths)

    __radd__ = __add__

    def __mul__(self, factor: ArrayLike) -> "Coupling":
        c = as_number(factor, "the factor of a coupling")
        return assembled([attrs.evolve(t, weight=c * t.weight) for t in self.terms], self.paths)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return "Coupling" if len(self.terms) == 1 else f"Coupling({len(self.terms)} terms)"


def assembled(terms: Sequence[Term], paths: Any) -> Coupling:
    """Return the coupling that is a sum of terms over the blocks at `paths`."""
    result = object.__new__(Coupling)
    result.__attrs_init__(tuple(term for term in terms if term.x and term.y), frozenset(paths))
    return result


def _is_matrix(rows: Sequence[object]) -> bool:
    return all(isinstance(row, (list, tuple)) and all(map(is_number, row)) for row in rows)


CouplingLike: TypeAlias = Coupling | HasCoupling | MapLike | Sequence["CouplingLike"]
