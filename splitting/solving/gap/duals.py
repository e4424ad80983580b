"""A point x with one dual vector for each term of the objective."""

import math
from collections.abc import Mapping, Sequence

import attrs

from operators.functions.calculus.frames import frame_of
from operators.functions.helpers.arithmetic import length, pairing
from spaces.arrays.backend import Array, namespace
from splitting.solving.gap.terms import Blocks, Term, widened

# A prox with this share of the natural step does little but project on the domain.
_SHORT = 1e-12
# With this multiple of it, the prox of the conjugate all but returns a subgradient.
_LONG = 1e3


@attrs.define(eq=False)
class Duals:
    """`images` holds each Lᵢx and `y` each yᵢ. A pull Lᵢ*yᵢ is computed once, when it is needed."""

    terms: Sequence[Term]
    x: Blocks
    images: Sequence[Array]
    y: list[Array]
    _gradients: dict[int, Array] = attrs.field(factory=dict)
    _pulls: dict[tuple[int, int], Array] = attrs.field(factory=dict)

    @staticmethod
    def at(terms: Sequence[Term], primal: Blocks, dual: Blocks) -> "Duals":
        """Take each dual vector from the run, or else the term's gradient, or else zero."""
        x = {k: widened(block) for k, block in primal.items()}
        duals = Duals(terms, x, [term.image(x) for term in terms], [])
        for i, (term, u) in enumerate(zip(terms, duals.images, strict=True)):
            if term.block is not None and term.space is not None:
                y = term.space.lowered(widened(dual[term.block]))
                y = term.within(y, _SHORT * _natural_step(y, u))
            elif term.function.has_gradient:
                y = duals._gradients[i] = term.function.derivative(u)
            else:
                y = namespace(u).zeros_like(u)
            duals.y.append(y)
        return duals

    def changed(self, vectors: Mapping[int, Array]) -> "Duals":
        """Return a copy with other vectors for these terms."""
        y = [vectors.get(i, old) for i, old in enumerate(self.y)]
        pulls = {(i, k): pull for (i, k), pull in self._pulls.items() if i not in vectors}
        return attrs.evolve(self, y=y, pulls=pulls)

    def guessed(self, i: int) -> "Duals":
        """Return a copy in which term i has nearly the subgradient that best cancels the others.

        It is for a term that the run met by its prox, whose map is therefore a tight frame.
        """
        term, u = self.terms[i], self.images[i]
        (k, L), *_ = term.maps.items()
        scale = frame.scale if (frame := frame_of(L)) else 1.0
        wanted = self.y[i] - term.applied(k, self.imbalance(k)) / scale
        step = _LONG * _natural_step(wanted, u)
        return self.changed({i: term.function.resolve_conjugate(wanted + step * u, step)})

    def imbalance(self, k: int) -> Array:
        """Return the sum of the pulls on unknown k."""
        total = namespace(self.x[k]).zeros_like(self.x[k])
        for i, term in enumerate(self.terms):
            if k in term.maps and (i, k) not in self._pulls:
                self._pulls[i, k] = term.pull(k, self.y[i], self.x[k])
            total = total + self._pulls.get((i, k), 0.0)
        return total

    def strength(self, k: int) -> float:
        """Return the size of the products that cancel in `imbalance`."""
        pairs = zip(self.terms, self.y, strict=True)
        return sum(term.gain(k, self.x[k]) * length(y) for term, y in pairs if k in term.maps)

    def conjugate(self, i: int) -> float:
        """Return gᵢ*(yᵢ), or a bound on it. At a gradient that needs no formula."""
        term, y, u = self.terms[i], self.y[i], self.images[i]
        if y is self._gradients.get(i) and math.isfinite(value := pairing(y, u) - term.value(u)):
            return value
        if (value := term.conjugate(y)) == math.inf and term.has_parabola:
            rise = length(y - self._gradients[i]) ** 2 / (2 * term.function.strong_convexity)
            return pairing(y, u) - term.value(u) + rise
        return value

    def lower_bound(self) -> float:
        """Return −Σ gᵢ*(yᵢ). It bounds the objective from below if the pulls cancel."""
        return -sum(map(self.conjugate, range(len(self.terms))))


def _natural_step(y: Array, u: Array) -> float:
    return (length(y) or 1.0) / (length(u) or 1.0)
