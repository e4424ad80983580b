"""ODL's operators as maps, against ODL itself."""

import os
from unittest import mock

import numpy as np
import pytest

import splitting as sp

# The import changes both, and other tests would see that.
with np.printoptions(), mock.patch.dict(os.environ):
    import odl

SPACE = odl.uniform_discr([0, 0], [1, 2], (4, 5))
TO_THE_EDGE = odl.uniform_discr([0, 0], [1, 2], (4, 5), nodes_on_bdry=True)
WEIGHTED = odl.rn(3, weighting=np.array([1.0, 2.0, 5.0]))
MATRIX = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    "op",
    [
        odl.Gradient(SPACE),
        odl.Divergence(range=SPACE),
        odl.MatrixOperator(np.arange(6.0).reshape(2, 3)),
        odl.SamplingOperator(SPACE, [[0, 1, 3], [1, 1, 4]]),
        odl.SamplingOperator(TO_THE_EDGE, [[0, 1, 3], [1, 1, 4]]),
        odl.MatrixOperator(MATRIX, domain=odl.uniform_discr(0, 1, 3), range=odl.rn(2)),
        2 * odl.MatrixOperator(MATRIX, domain=WEIGHTED, range=odl.rn(2)),
        odl.ResizingOperator(TO_THE_EDGE, ran_shp=(6, 7)),
        odl.ResizingOperator(SPACE, ran_shp=(6, 7), discr_kwargs={"nodes_on_bdry": True}),
        odl.Gradient(SPACE, range=odl.ProductSpace(SPACE, 2, weighting=[1.0, 3.0])),
    ],
    ids=lambda op: type(op).__name__,
)
def test_the_adjoint_is_the_transpose(op):
    L, rng = sp.linear(op), np.random.default_rng(0)
    x, y = rng.normal(size=op.domain.shape), rng.normal(size=op.range.shape)
    np.testing.assert_allclose(L(x), op(op.domain.element(x)).asarray())
    np.testing.assert_allclose(L(1j * x), 1j * L(x))
    assert np.vdot(L(x), y) == pytest.approx(np.vdot(x, L.H(y)))
    assert not (L - sp.linear(op)).terms


def test_the_documented_weight_gives_odls_solution():
    sample = odl.SamplingOperator(SPACE, [[0, 1, 3, 2], [1, 1, 4, 0]])
    data, G, F = np.array([1.0, -2.0, 3.0, 0.5]), odl.Gradient(SPACE), odl.functionals
    f = 0.5 * F.L2NormSquared(SPACE)
    g = F.SeparableSum(
        0.5 * F.L2NormSquared(sample.range).translated(data), 0.1 * F.GroupL1Norm(G.range)
    )
    theirs = SPACE.zero()
    odl.solvers.pdhg(theirs, f, g, odl.BroadcastOperator(sample, G), 150, tau=0.1, sigma=0.1)
    fit = (1 / SPACE.cell_volume) * sp.SquaredL2(data) @ sample
    ours = sp.solve(sp.SquaredL2() + fit + 0.1 * sp.L21() @ G, tol=1e-8).x
    np.testing.assert_allclose(ours, theirs.asarray(), atol=2e-3)


def test_what_is_no_map_between_arrays_is_refused():
    with pytest.raises(TypeError, match="not linear"):
        sp.linear(odl.PowerOperator(SPACE, 2))
    with pytest.raises(TypeError, match="term of its own"):
        sp.linear(odl.BroadcastOperator(odl.IdentityOperator(SPACE), odl.Gradient(SPACE)))


class Dense(odl.Operator):
    """A matrix on flattened elements, with any other as its adjoint."""

    def __init__(self, domain, range, matrix, back):
        super().__init__(domain, range, linear=True)
        self.matrix, self.back = matrix, back

    def _call(self, x):
        return (self.matrix @ x.asarray().ravel()).reshape(self.range.shape)

    @property
    def adjoint(self):
        return Dense(self.range, self.domain, self.back, self.matrix)


def weights(space):
    size = np.prod(space.shape)
    units = (space.element(unit.reshape(space.shape)) for unit in np.eye(size))
    return np.array([unit.inner(unit) for unit in units])


@pytest.mark.parametrize("domain", [TO_THE_EDGE, odl.ProductSpace(SPACE, 2, weighting=[1.0, 3.0])])
def test_an_adjoint_that_heeds_every_weight(domain):
    A = np.random.default_rng(0).normal(size=(3, np.prod(domain.shape)))
    op = Dense(domain, WEIGHTED, A, A.T * weights(WEIGHTED) / weights(domain)[:, None])
    y = np.array([1.0, -2.0, 0.5])
    np.testing.assert_allclose(sp.linear(op).H(y).ravel(), A.T @ y)


def test_an_unmatched_adjoint_is_refused_or_scaled_by_the_cells():
    A, error = np.random.default_rng(0).normal(size=(2, 3, 20))
    op = Dense(SPACE, odl.rn(3), A, (A + 0.03 * error).T / SPACE.cell_volume)
    with pytest.raises(ValueError, match="check=False"):
        sp.linear(op).norm()
    back = sp.linear(op, check=False).H(np.ones(3))
    np.testing.assert_allclose(back.ravel(), (A + 0.03 * error).sum(axis=0))
