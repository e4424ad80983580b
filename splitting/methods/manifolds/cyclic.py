"""The cyclic proximal point method: one explicit prox after another, with shrinking steps."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import attrs
import numpy as np

from operators.manifolds.base import truths
from operators.manifolds.objective import GeodesicObjective
from operators.manifolds.problem import GeodesicProblem
from operators.manifolds.terms import Edge, Term
from spaces.arrays.backend import Array, namespace
from spaces.arrays.inputs import as_number
from spaces.caching import cached_property
from spaces.trust import built_in
from splitting.certificates import manifolds as theorems
from splitting.certificates.certificate import Certificate
from splitting.engines.machine import Machine, Point
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Signature
from splitting.iteration.own.memory import Memory
from splitting.methods.manifolds.base import GeodesicIteration
from splitting.methods.manifolds.steps import cyclic_step
from splitting.stopping.geodesic import Balance, Duals


def cyclic_proximal_point(
    objective: GeodesicObjective, *, step: float | None = None
) -> FixedPointOperator:
    """The cyclic proximal point method for geodesic fits and anisotropic total variation.

    Cycle k = 1, 2, … applies the prox of each fit, and then along each axis those of the odd and of
    the even edges. It provably converges on a Hadamard space, such as `SPD` or `Hyperbolic` (Bačák,
    "Computing medians and means in Hadamard spaces"), but the error falls only like 1/k.

    Args:
        objective: A sum of `GeodesicFit` and `GeodesicTV` terms.
        step: Cycle k takes the step `step`/k. By default it is 2 over the weight of the fit, or
            with `power=1` a typical distance in the data over that weight.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: `objective` is not on a manifold.
        ValueError: The total variation is isotropic along several axes, or `step` is not positive.
    """
    problem = GeodesicProblem.of(objective)
    if any(len(term.links) > 1 for term in problem.others):
        raise ValueError(
            "Isotropic total variation does not fall into pairs of points with an explicit prox. "
            "Use `riemannian_chambolle_pock`, or `isotropic=False`."
        )
    first = cyclic_step(problem) if step is None else as_number(step, "step", above=0)
    return Cyclic(problem, first)


@attrs.frozen(eq=False)
class _Pairs:
    """Every other edge along an axis. In `term`, both ends have the weight of their edge."""

    term: Term
    edge: Edge
    is_first: np.ndarray
    is_second: np.ndarray

    @staticmethod
    def of(term: Term, edge: Edge, parity: int) -> "_Pairs":
        is_first = edge.starts & (np.arange(len(edge.starts)) % 2 == parity).reshape(
            edge.starts.shape
        )
        is_second, weight = np.roll(is_first, 1, axis=0), term.weight
        if isinstance(weight, np.ndarray):
            positions = np.arange(len(is_first)) - is_second.ravel()
            weight = np.take(weight, positions, axis=edge.axis)
        return _Pairs(attrs.evolve(term, weight=weight), edge, is_first, is_second)

    def partners(self, x: Array) -> Array:
        """Return the other end of each point's edge, or the point itself if it has none."""
        xp, shifted = namespace(x), self.edge.shifted
        others = xp.where(truths(self.is_second, x), shifted(x, -1), x)
        return xp.where(truths(self.is_first, x), shifted(x, 1), others)


class _Move(NamedTuple):
    """One prox takes each point a `share` of the way to its `target`. `link` is its term's number."""

    start: Array
    target: Array
    share: Array
    link: int | None = None
    pairs: _Pairs | None = None


@built_in
@attrs.frozen(eq=False, repr=False)
class Cyclic(GeodesicIteration):
    """The memory is the number of the cycle."""

    first_step: float

    def remember(self, z: Array) -> Memory:
        return {"k": 1}

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        *_, last = self._moves(z.bare, self.first_step / memory["k"].bare)
        return self._after(last), {"k": memory["k"] + 1}

    @cached_property
    def _stages(self) -> list[tuple[int | None, Term, _Pairs | None]]:
        stages: list[tuple[int | None, Term, _Pairs | None]] = [(None, self.problem.fit, None)]
        for number, term in enumerate(self.problem.others):
            if isinstance(link := term.links[0], Edge):
                both = (_Pairs.of(term, link, parity) for parity in (0, 1))
                stages += [(number, pairs.term, pairs) for pairs in both if pairs.is_first.any()]
            else:
                stages.append((number, term, None))
        return stages

    def _moves(self, x: Array, step: Array) -> Iterator[_Move]:
        M, xp = self.problem.manifold, namespace(x)
        for number, term, pairs in self._stages:
            target = term.links[0].target(x) if pairs is None else pairs.partners(x)
            share = term.share(M.length(x, M.towards(x, target)), step)
            # The two ends of an edge stop where they meet.
            move = _Move(
                x, target, share if pairs is None else xp.minimum(share, 0.5), number, pairs
            )
            yield move
            x = self._after(move)

    def _after(self, move: _Move) -> Array:
        return self.problem.manifold.between(move.start, move.target, move.share)

    def measure(
        self, machine: Machine, z: Point, new: Point, memory: Memory
    ) -> Callable[[], float]:
        """Each move over its step is a subgradient, and so a dual vector for the gap."""
        problem, M, (x,) = self.problem, self.problem.manifold, new
        step, xp = self.first_step / memory["k"], namespace(x)
        ys: list[Array] = [0.0] * len(problem.links)
        for start, target, share, link, pairs in self._moves(z[0], step):
            if link is not None:
                y = M.carried(start, x, M.scaled(share / step, M.towards(start, target)))
                ys[link] = y if pairs is None else xp.where(truths(pairs.is_first, x), y, ys[link])
        return Balance(machine, problem, x, Duals.at(problem, x, ys)).gap

    def certify(self) -> Certificate:
        return theorems.cyclic(self.problem.manifold)

    def signature(self) -> Signature:
        return Signature("cyclic proximal point", coefficients=[self.first_step])

    def updates(self) -> str:
        return (
            f"cycle k, with the step {self.first_step:.6g}/k: the prox of each fit, and then along "
            "each axis those of the odd and of the even edges"
        )
