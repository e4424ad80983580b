"""A semilinear energy on finite elements: steps in the H¹ inner product do not grow with the mesh.

It minimises ∫ ½|∇u|² + 20·log cosh(u) − fu over the unit square, with u = 0 on the boundary.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from _figure import save
from skfem.models import laplace, mass

import splitting as sp


class LogCosh(sp.Function):
    """Σ log cosh(u)."""

    separable, smoothness = True, 1.0

    def entry_values(self, xp, u):
        return xp.abs(u) + xp.log1p(xp.exp(-2 * xp.abs(u))) - np.log(2)


def discretised(refinements):
    """Return the mesh, its inner nodes, the energy on them, and the matrix of the H¹ inner product."""
    mesh = skfem.MeshTri().refined(refinements)
    basis, inner = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
    stiffness, masses = (form.assemble(basis).tocsr() for form in (laplace, mass))
    areas = np.asarray(masses.sum(axis=1)).ravel()[inner]
    x, y = mesh.p[:, inner]
    source = 200 * np.sin(2 * np.pi * x) * y
    K, M = stiffness[inner][:, inner], masses[inner][:, inner]
    return mesh, inner, sp.Quadratic(K) + 20 * areas * LogCosh() - sp.Linear(areas * source), K + M


def solutions(refinements):
    """Return the runs of the same method in the H¹ and in the Euclidean inner product."""
    _, inner, energy, gram = discretised(refinements)
    H1 = sp.ArraySpace(inner.size, gram=gram)
    problems = sp.Problem(h=energy @ sp.Identity(H1)), sp.Problem(h=energy)
    return [sp.solve(sp.fista(h).restarted(), tol=1e-6, check_every=1) for h in problems]


def main(small: bool = False, out=None):
    levels = range(3, 5 if small else 8)
    runs = [solutions(level) for level in levels]
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
    mesh, inner, _, _ = discretised(levels[-1])
    u = np.zeros(mesh.nvertices)
    u[inner] = runs[-1][0].x
    figure.colorbar(left.tripcolor(*mesh.p, mesh.t.T, u, shading="gouraud", cmap="RdBu_r"))
    left.set(title="The minimiser", aspect="equal")
    for k, name in enumerate(("H¹", "Euclidean")):
        sizes, steps = [pair[k].x.size for pair in runs], [pair[k].iterations for pair in runs]
        print(f"{name}: {dict(zip(sizes, steps, strict=True))}")
        right.loglog(sizes, steps, "o-", label=name)
    right.set(xlabel="unknowns", title="Steps of restarted FISTA")
    right.legend()
    return save(figure, "finite_elements", out)


if __name__ == "__main__":
    main()
