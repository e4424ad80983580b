"""Entries of maps, and direct solves with them, against dense algebra."""

import numpy as np
import pylops
import pytest
import scipy.sparse

import splitting as sp
from operators.maps.solves import entries
from operators.maps.solves.factorisation import NormalEquations

rng = np.random.default_rng(0)
M = rng.standard_normal((6, 12))
WEIGHTED = sp.linear(M, codomain=sp.ArraySpace(6, weights=rng.uniform(0.5, 2, 6)))
MAPS = {
    "reshaped": sp.linear(M, domain=(3, 4)),
    "weighted": WEIGHTED,
    "weighted adjoint": WEIGHTED.H,
    "foreign": sp.linear(pylops.MatrixMult(M)),
    "complex adjoint": sp.linear(M + 1j * M[::-1]).H,
    "sum and product": 2 * sp.Gradient((3, 4)) @ sp.Diagonal(M[0].reshape(3, 4))
    - sp.Gradient((3, 4)),
}


@pytest.mark.parametrize("L", MAPS.values(), ids=MAPS)
def test_the_matrix_does_what_the_map_does(L):
    x = np.random.default_rng(1).standard_normal(L.domain.shape)
    np.testing.assert_allclose(entries.terms_matrix(L.terms, x.shape) @ x.ravel(), L(x).ravel())


def test_a_map_that_is_only_real_linear_has_no_matrix():
    L = sp.linear(pylops.Conj(4))
    assert entries.terms_matrix(L.terms, (4,)) is None


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_terms_are_summed_in_pieces(kind, monkeypatch):
    monkeypatch.setattr(entries, "_PIECE", 20)
    L = sp.linear(kind(M))
    np.testing.assert_allclose(entries.uncancelled(L, abs(M[0])), abs(M) @ abs(M[0]))
    np.testing.assert_allclose(entries.uncancelled(L.H, abs(M[:, 0])), abs(M.T) @ abs(M[:, 0]))


@pytest.mark.parametrize("way", ["_by_columns", "_by_rows", "_sparse"])
@pytest.mark.parametrize(
    "B", [M, scipy.sparse.csr_array(M), M + 1j * M[::-1]], ids=["dense", "sparse", "complex"]
)
def test_every_factorisation_solves_the_system(B, way, monkeypatch):
    rng = np.random.default_rng(1)
    H, identity = (scipy.sparse.diags_array(d, format="csr") for d in (rng.random(12), np.ones(12)))
    equations, weights = NormalEquations(12, H, [B, identity]), [rng.random(6), rng.random(12)]
    monkeypatch.setattr(NormalEquations, "_choice", (None, getattr(equations, way)))
    dense = B.toarray() if scipy.sparse.issparse(B) else B
    whole = H.toarray() + dense.conj().T * weights[0] @ dense + np.diag(weights[1])
    rhs = rng.standard_normal(12).astype(whole.dtype)
    solution = equations.factorised(weights, 1e-14)(rhs)
    np.testing.assert_allclose(solution, np.linalg.solve(whole, rhs), rtol=1e-6)
