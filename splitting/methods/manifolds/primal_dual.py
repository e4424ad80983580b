"""Chambolle–Pock on a manifold, with the dual vectors at the iterate or at one fixed point."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from operators.manifolds.base import broadcast
from operators.manifolds.objective import GeodesicObjective
from operators.manifolds.problem import GeodesicProblem
from operators.manifolds.terms import Edge
from spaces import ArraySpace
from spaces.arrays.backend import Array, operand, to_host
from spaces.arrays.inputs import as_number
from spaces.graph.nodes import SHORT_AXIS
from spaces.trust import built_in
from splitting.certificates import manifolds as theorems
from splitting.certificates.certificate import Certificate
from splitting.engines.machine import Machine, Point
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.interface import Signature, Step
from splitting.iteration.outcome import Start
from splitting.iteration.own.memory import Memory
from splitting.methods.manifolds.base import GeodesicIteration, stacked, unstacked
from splitting.methods.manifolds.steps import primal_dual_steps
from splitting.roles import Roles
from splitting.stopping.geodesic import PROMISE, Balance, Duals
from splitting.stopping.optimality import worst


def riemannian_chambolle_pock(
    objective: GeodesicObjective,
    base: ArrayLike | None = None,
    *,
    tau: float | None = None,
    sigma: float | None = None,
    exact: bool = False,
) -> FixedPointOperator:
    """Chambolle–Pock for a `GeodesicFit` plus a `GeodesicTV`, from x = b and y = 0.

    Without `base`, each dual vector is tangent at the point where its edge starts, and moves with
    it. Fixed points are then critical points of the objective; `solve(objective)` takes this form.

    Args:
        objective: A sum of `GeodesicFit` and `GeodesicTV` terms.
        base: One point, at which all dual vectors are tangent. That is the method of Bergmann et
            al., "Fenchel duality theory and a primal-dual algorithm on Riemannian manifolds". Where
            there is curvature, its limit misses the minimiser.
        tau: The primal step. By default it follows the data.
        sigma: The dual step, given or chosen in the same way.
        exact: With `base`, take the exact form and not the linearised one.

    Returns:
        The method, to pass to `solve`.

    Raises:
        TypeError: `objective` is not on a manifold, or `exact` is not True or False.
        ValueError: `base` is not one point of the manifold or meets several fits, `exact` comes
            without `base`, a step is not positive, or there are too many terms.

    Examples:
        >>> import splitting as sp
        >>> M = sp.Hyperbolic(1)
        >>> objective = sp.GeodesicFit(M, [[0, 1], [0.75, 1.25]]) + sp.GeodesicTV(M)
        >>> sp.solve(sp.riemannian_chambolle_pock(objective)).x.round(3)
        array([[0.354, 1.061],
               [0.354, 1.061]])
    """
    problem = GeodesicProblem.of(objective)
    if exact not in (True, False):
        raise TypeError(f"`exact` must be True or False, not {exact!r}.")
    if len(problem.links) > SHORT_AXIS:
        raise ValueError(
            f"This objective needs {len(problem.links)} dual vectors at each point, one for each "
            f"further fit and each axis of a total variation, and the limit is {SHORT_AXIS}. Use "
            "`cyclic_proximal_point`."
        )
    steps = primal_dual_steps(
        problem,
        None if tau is None else as_number(tau, "tau", above=0),
        None if sigma is None else as_number(sigma, "sigma", above=0),
    )
    if base is None:
        if exact:
            raise ValueError(
                "`exact` chooses between the forms with a fixed base. Pass `base` too."
            )
        return MovingBase(problem, *steps)
    point = np.array(to_host(problem.manifold.points(base, "base")))
    if point.shape != problem.manifold.point_shape:
        raise ValueError(
            f"`base` has shape {point.shape}, but it must be one point, of shape "
            f"{problem.manifold.point_shape}. Leave it out to have a base at each pixel."
        )
    if any(term.is_fit for term in problem.others):
        raise ValueError(
            "A fixed base needs exactly one fit and a total variation. Leave out `base`."
        )
    return FixedBase(problem, *steps, point, bool(exact))


@built_in
@attrs.frozen(eq=False, repr=False)
class PrimalDual(GeodesicIteration):
    """y has one tangent vector for each point and link, with the links along its first axis."""

    tau: float
    sigma: float

    @property
    def roles(self) -> Roles:
        return Roles.of([(0,), (1,)], primal=0, dual=1)

    def _spaces(self) -> list[ArraySpace]:
        X = self.problem.space
        return [X, attrs.evolve(X, shape=(len(self.problem.links), *X.shape))]

    def _primal_step(self, x: Array, pull: Array) -> Array:
        return self.problem.fit.prox(self.problem.manifold.moved(x, -self.tau * pull), self.tau)


@built_in
@attrs.frozen(eq=False, repr=False)
class MovingBase(PrimalDual):
    """The dual vectors are tangent at x, and are carried along as it moves."""

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        problem, sigma = self.problem, self.sigma
        x, ys = z[0].bare, unstacked(z[1].bare)
        new = self._primal_step(x, problem.adjoint(x, ys))
        ascended = [
            problem.manifold.carried(x, new, y - sigma * before) + 2 * sigma * after
            for y, before, after in zip(ys, problem.vectors(x), problem.vectors(new), strict=True)
        ]
        return (new, stacked(problem.dual_prox(new, ascended, sigma))), memory

    def measure(
        self, machine: Machine, z: Point, new: Point, memory: Memory
    ) -> Callable[[], float]:
        x, y = new
        return Balance(machine, self.problem, x, Duals.at(self.problem, x, unstacked(y))).residual

    def certify(self) -> Certificate:
        problem = self.problem
        return theorems.moving_base(problem.manifold, self.tau * self.sigma, problem.squared_norm)

    def signature(self) -> Signature:
        return Signature("moving base", coefficients=[self.tau, self.sigma])

    def updates(self) -> str:
        return (
            f"x⁺ = prox[{self.tau:.6g}, fit](exp(x, {self.tau:.6g}·div y))\n"
            f"y⁺ = Π(Γ(x → x⁺)(y − {self.sigma:.6g}·N(x)) + {2 * self.sigma:.6g}·N(x⁺))\n{_NOTATION}"
        )


@built_in
@attrs.frozen(eq=False, repr=False)
class FixedBase(PrimalDual):
    """The dual vectors are all tangent at `base`. The memory is the extrapolated point x̄."""

    base: np.ndarray
    exact: bool

    def build(self, machine: Machine, start: Start) -> Step:
        if start.given[1]:  # It may be another method's, and tangent elsewhere.
            y = machine.buffer(start.point[1])
            m = operand(self.base, y)
            machine.load({start.point[1]: self.problem.manifold.carried(m, m, y)})
        return super().build(machine, start)

    def remember(self, z: Array) -> Memory:
        return {"ahead": z[0]}

    def advance(self, z: Array, memory: Memory) -> tuple[Array, Memory]:
        problem, x = self.problem, z[0].bare
        pairs = zip(unstacked(z[1].bare), self._vectors(memory["ahead"].bare), strict=True)
        ys = problem.dual_prox(self._foot(x), [y + self.sigma * v for y, v in pairs], self.sigma)
        new = self._primal_step(x, self._pull(x, ys))
        return (new, stacked(ys)), {"ahead": problem.manifold.between(new, x, -1.0)}

    @property
    def _edges(self) -> list[Edge]:
        return [link for link in self.problem.links if isinstance(link, Edge)]

    def _foot(self, x: Array) -> Array:
        return broadcast(operand(self.base, x), x)[0]

    def _vectors(self, x: Array) -> list[Array]:
        """Return what stands for N(x) at the base."""
        M, m = self.problem.manifold, self._foot(x)
        if self.exact:
            return [M.carried(x, m, v) for v in self.problem.vectors(x)]
        flat = M.towards(m, x)
        return [edge.target(flat) - flat for edge in self._edges]

    def _pull(self, x: Array, ys: list[Array]) -> Array:
        """Return ∇*y, carried from the base to x."""
        first, *rest = (e.shifted(y, -1) - e.kept(y) for e, y in zip(self._edges, ys, strict=True))
        return self.problem.manifold.carried(self._foot(x), x, sum(rest, first))

    def measure(
        self, machine: Machine, z: Point, new: Point, memory: Memory
    ) -> Callable[[], float]:
        problem, x, ys = self.problem, new[0], unstacked(new[1])
        m = self._foot(x)
        own = Balance(machine, problem, x, Duals(m, self._vectors(x), ys, self._pull(x, ys)))
        # Its fixed point solves another problem, and "converged" is a promise about this one.
        at_x = [problem.manifold.carried(m, x, y) for y in ys]
        true = Balance(machine, problem, x, Duals.at(problem, x, at_x))
        return lambda: worst([own.residual(), true.gap(PROMISE)])

    def certify(self) -> Certificate:
        M, squared_norm = self.problem.manifold, self.problem.squared_norm
        return theorems.fixed_base(M, self.tau * self.sigma, squared_norm, exact=self.exact)

    def signature(self) -> Signature:
        return Signature("fixed base", [int(self.exact)], [self.tau, self.sigma, *self.base.flat])

    def updates(self) -> str:
        v = "Γ(x̄ → m)N(x̄)" if self.exact else "∇log(m, x̄)"
        return (
            f"y⁺ = Π(y + {self.sigma:.6g}·{v})\n"
            f"x⁺ = prox[{self.tau:.6g}, fit](exp(x, −{self.tau:.6g}·Γ(m → x)∇*y⁺))\n"
            f"x̄⁺ = exp(x⁺, −log(x⁺, x)), for the base m\n{_NOTATION}"
        )


_NOTATION = (
    "where N(x) is the log from each point to its neighbours, Γ is parallel transport, and Π the "
    "prox of the conjugate"
)
