"""What acts on a vector? Linear maps, functions, monotone operators, resolvents and metrics."""

from operators.functions.base import Function
from operators.functions.calculus.envelopes import infimal_convolution, moreau_envelope
from operators.functions.calculus.separable import SeparableSum
from operators.functions.catalogue.affine import AffineSet, HalfSpace, Slab
from operators.functions.catalogue.balls import L1Ball, L2Ball, LInfBall, NuclearBall
from operators.functions.catalogue.callables import (
    from_denoiser,
    from_prox,
    from_pyproximal,
    from_value,
)
from operators.functions.catalogue.cones import SecondOrderCone, SemidefiniteCone
from operators.functions.catalogue.distances import Distance, SquaredDistance
from operators.functions.catalogue.divergences import KL, LogBarrier, NegativeEntropy
from operators.functions.catalogue.losses import Hinge, Huber, Logistic
from operators.functions.catalogue.norms import L1, L2, L21, LInf
from operators.functions.catalogue.quadratic import LeastSquares, Quadratic
from operators.functions.catalogue.sparsity import L0, ElasticNet, L0Ball, SparseGroup
from operators.functions.catalogue.spectral import NuclearNorm
from operators.functions.catalogue.variation import TotalVariation
from operators.functions.elementary.indicators import Box, NonNegative, Point, Simplex
from operators.functions.elementary.squares import Linear, SquaredL2, Zero
from operators.manifolds.base import Manifold
from operators.manifolds.catalogue import Circle, Hyperbolic, Sphere
from operators.manifolds.objective import GeodesicFit, GeodesicTV
from operators.manifolds.spd import SPD
from operators.maps.base import LinearMap
from operators.maps.blocks import BlockMap, unknowns
from operators.maps.catalogue.convolution import Convolution
from operators.maps.catalogue.differences import Gradient, SymmetrizedGradient
from operators.maps.catalogue.fourier import FFT
from operators.maps.catalogue.stacks import stack
from operators.maps.scalings import Diagonal, Identity, Mask
from operators.maps.wrap import linear
from operators.metrics.base import BlockMetric, Metric, metric
from operators.monotone.base import MonotoneOperator
from operators.monotone.blocks import block, skew
from operators.monotone.calculus import parallel_sum
from operators.monotone.callables import from_callable, from_resolvent
from operators.monotone.linear import linear_monotone
from operators.monotone.resolvent import Resolvent

# isort: split

# These define hooks, and nothing above imports them.
import operators.functions.algebra
import operators.inclusion.direct
import operators.maps.algebra
import operators.maps.foreign.export  # noqa: F401

__all__ = [
    "FFT",
    "KL",
    "L0",
    "L1",
    "L2",
    "L21",
    "SPD",
    "AffineSet",
    "BlockMap",
    "BlockMetric",
    "Box",
    "Circle",
    "Convolution",
    "Diagonal",
    "Distance",
    "ElasticNet",
    "Function",
    "GeodesicFit",
    "GeodesicTV",
    "Gradient",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Hyperbolic",
    "Identity",
    "L0Ball",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LInfBall",
    "LeastSquares",
    "Linear",
    "LinearMap",
    "LogBarrier",
    "Logistic",
    "Manifold",
    "Mask",
    "Metric",
    "MonotoneOperator",
    "NegativeEntropy",
    "NonNegative",
    "NuclearBall",
    "NuclearNorm",
    "Point",
    "Quadratic",
    "Resolvent",
    "SecondOrderCone",
    "SemidefiniteCone",
    "SeparableSum",
    "Simplex",
    "Slab",
    "SparseGroup",
    "Sphere",
    "SquaredDistance",
    "SquaredL2",
    "SymmetrizedGradient",
    "TotalVariation",
    "Zero",
    "block",
    "from_callable",
    "from_denoiser",
    "from_prox",
    "from_pyproximal",
    "from_resolvent",
    "from_value",
    "infimal_convolution",
    "linear",
    "linear_monotone",
    "metric",
    "moreau_envelope",
    "parallel_sum",
    "skew",
    "stack",
    "unknowns",
]
