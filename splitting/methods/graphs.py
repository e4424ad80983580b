"""Douglas–Rachford for any number of terms, which pass their results along the edges of a graph."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from operators import BlockMetric, Function, MonotoneOperator, block
from operators.functions.mistakes import how_to_make_function
from operators.inclusion.text import subscript
from spaces.arrays.inputs import as_number
from spaces.groups import leaders
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.sweep import proximal_point
from splitting.problems import parts
from splitting.problems.problem import Summand

Edges = list[tuple[int, int]]


def graph_douglas_rachford(
    terms: Sequence[Summand],
    edges: Iterable[Sequence[int]] | None = None,
    base: Iterable[Sequence[int]] | None = None,
    *,
    tau: float = 1.0,
) -> FixedPointOperator:
    """Graph Douglas–Rachford for 0 ∈ Σ Aᵢ(x): one resolvent of each term, and n − 1 copies of x.

    Each term uses the results of the earlier ones that `edges` join it to. If only one of `edges`
    and `base` is given, it serves as both. By default they are a ring and a path, as in Malitsky
    and Tam's method. It converges for every `tau`.

    Args:
        terms: Two or more functions or operators, which are taken in order.
        edges: Pairs of the terms' numbers, from 0.
        base: A connected subgraph of `edges`, whose Laplacian is the metric.
        tau: The step. Each term takes `tau` over its number of edges.

    Returns:
        The method, to pass to `solve`. The result's `x` is the output of the first term.

    Raises:
        TypeError: A term has no prox, or a graph is no list of pairs.
        ValueError: There are fewer than two terms, a graph is not connected, an edge is repeated, a
            loop or out of range, or `base` is no subgraph of `edges`.
    """
    own, tau = _operators(terms), as_number(tau, "tau", above=0)
    n = len(own)
    if edges is None and base is None:
        base = [(k, k + 1) for k in range(n - 1)]
        edges = {*base, (0, n - 1)}
    inner = None if base is None else _connected(base, n, "base")
    outer = _connected(inner or () if edges is None else edges, n, "edges")
    if missing := set(inner := inner or outer) - set(outer):
        raise ValueError(
            f"`base` has the edge {min(missing)}, but `edges` does not. It must be a subgraph, so "
            "add that edge to `edges` or drop it."
        )
    Z, laplacian, rest = _factor(inner, n), _laplacian(inner, n), _laplacian({*outer} - {*inner}, n)
    # With P, this leaves each term its degree on the diagonal, and its earlier neighbours.
    within = np.tril(laplacian, -1) - np.triu(laplacian, 1) + np.tril(rest) + np.tril(rest, -1)
    A = _entries(np.block([[within, -Z], [Z.T, np.zeros((n - 1, n - 1))]]) / tau)
    P = _entries(np.block([[laplacian, Z], [Z.T, np.eye(n - 1)]]) / tau)
    for k, term in enumerate(own):
        A[k][k] = term + A[k][k]
    names = [f"x{subscript(k)}" for k in range(n)] + [f"w{subscript(k)}" for k in range(n - 1)]
    return proximal_point(block(A), BlockMetric(P), primal=0, names=names)


def _operators(terms: Sequence[Summand]) -> list[MonotoneOperator]:
    if not isinstance(terms, (list, tuple)) or len(terms) < 2:
        raise ValueError(
            "`terms` must be a list of at least two functions or operators, such as `[f, g, h]`."
        )
    for k, term in enumerate(terms):
        if not isinstance(term, (Function, MonotoneOperator)):
            raise TypeError(
                f"`terms[{k}]` must be a Function or a MonotoneOperator, not "
                f"{type(term).__name__}. {how_to_make_function(term)}"
            )
    return [parts.backward(A, f"terms[{k}]", "graph_douglas_rachford") for k, A in enumerate(terms)]


def _connected(pairs: Iterable[Sequence[int]], n: int, name: str) -> Edges:
    """Return the edges with their lower end first, after refusing all but a connected graph."""
    try:
        given = [(operator.index(i), operator.index(j)) for i, j in pairs]
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a list of pairs of whole numbers, such as `[(0, 1), (1, 2)]`."
        ) from None
    edges: dict[tuple[int, int], None] = {}
    for i, j in given:
        if not (0 <= i < n and 0 <= j < n):
            raise ValueError(
                f"`{name}` has the edge {(i, j)}, which is out of range: the terms are numbered "
                f"from 0 to {n - 1}."
            )
        if i == j or (min(i, j), max(i, j)) in edges:
            fault = "joins a term to itself" if i == j else "is listed twice, in either order"
            raise ValueError(f"The edge {(i, j)} of `{name}` {fault}. Drop it.")
        edges[min(i, j), max(i, j)] = None
    leader = leaders(range(n), edges)
    if apart := [k for k in range(n) if leader[k] != leader[0]]:
        raise ValueError(
            f"`{name}` is not connected: no path leads from term 0 to term {apart[0]}, so they "
            "would never agree on x. Add an edge between their parts."
        )
    return sorted(edges)


def _laplacian(edges: Iterable[tuple[int, int]], n: int) -> np.ndarray:
    adjacency = np.zeros((n, n))
    for i, j in edges:
        adjacency[i, j] = adjacency[j, i] = 1.0
    return np.diag(adjacency.sum(axis=1)) - adjacency


def _factor(edges: Edges, n: int) -> np.ndarray:
    """Return a Z with n − 1 columns for which ZZ* is the Laplacian: for a tree, its incidences."""
    if len(edges) == n - 1:
        return np.array([np.eye(1, n, i)[0] - np.eye(1, n, j)[0] for i, j in edges]).T
    laplacian = _laplacian(edges, n)
    root = np.linalg.cholesky(laplacian[:-1, :-1])
    return np.vstack([root, np.linalg.solve(root, laplacian[:-1, -1])])


def _entries(matrix: np.ndarray) -> list[list[Any]]:
    return [[entry or 0 for entry in row] for row in matrix.tolist()]
