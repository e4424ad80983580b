"""`LinearMap`, and the normal form in which its algebra cancels terms."""

from operators.maps.base.adjoint import Adjoint
from operators.maps.base.carried import Carried
from operators.maps.base.chains import (
    CANCELLATION,
    accumulate,
    adjoint_chain,
    chain_norm,
    evaluate,
    join,
    terms_spectrum,
    triangle_bound,
)
from operators.maps.base.combination import Combination
from operators.maps.base.linear_map import Chain, LinearMap, Sums, Terms

__all__ = [
    "CANCELLATION",
    "Adjoint",
    "Carried",
    "Chain",
    "Combination",
    "LinearMap",
    "Sums",
    "Terms",
    "accumulate",
    "adjoint_chain",
    "chain_norm",
    "evaluate",
    "join",
    "terms_spectrum",
    "triangle_bound",
]
