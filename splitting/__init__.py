"""Operator splitting as an algebra: write A and P, and get a certified, fused solver."""

from splitting import _shadowing  # noqa: F401  (It must run before the other imports.)

# isort: split

import operators
from operators import *  # noqa: F403
from operators.couplings.coupling import Coupling
from operators.couplings.derivative import check_derivative
from operators.couplings.nonlinear import NonlinearMap
from operators.metrics.generator import Generator
from operators.metrics.generators import BurgEntropy, Entropy, Euclidean, FermiDirac, PNorm
from spaces import ArraySpace, ProductSpace, Space
from spaces.threads import set_threads
from splitting.analysis.bregman_monitor import BregmanMonitor
from splitting.analysis.linearisation import iteration_matrix, spectral_radius
from splitting.analysis.monitors import FejerMonitor, GapMonitor, LyapunovMonitor
from splitting.analysis.region import stability_map
from splitting.analysis.search import find_divergence
from splitting.analysis.tuning import tune
from splitting.certificates.certificate import Certificate, UncertifiedWarning
from splitting.combinators.composition import convex_combination
from splitting.iteration.base import FixedPointOperator
from splitting.iteration.own.iteration import Iteration
from splitting.iteration.own.maps import from_map
from splitting.iteration.sweep import proximal_point
from splitting.methods.bregman import (
    bregman_forward_backward,
    mirror_descent,
    modified_pdbs,
    modified_pdps,
    nl_pdps,
    pdbs,
)
from splitting.methods.constrained import nonlinear_admm
from splitting.methods.default import default_method
from splitting.methods.forward_backward import fista, forward_backward
from splitting.methods.graphs import graph_douglas_rachford
from splitting.methods.kernels import afba, tseng
from splitting.methods.manifolds.cyclic import cyclic_proximal_point
from splitting.methods.manifolds.primal_dual import riemannian_chambolle_pock
from splitting.methods.multipliers import admm, augmented_lagrangian, two_block_admm
from splitting.methods.primal_dual import (
    accelerated_chambolle_pock,
    chambolle_pock,
    condat_vu,
    malitsky_tam,
    papc,
    pd3o,
)
from splitting.methods.reflections import davis_yin, douglas_rachford
from splitting.methods.stochastic import spdhg
from splitting.problems.problem import Problem
from splitting.problems.saddle import SaddleProblem
from splitting.solving.result import ConvergenceWarning, Interrupted, Result
from splitting.solving.solve import iterate, solve
from splitting.solving.weights.path import path

# isort: split

from splitting import testing as testing  # It builds on the names above.

__all__ = [
    "ArraySpace",
    "BregmanMonitor",
    "BurgEntropy",
    "Certificate",
    "ConvergenceWarning",
    "Coupling",
    "Entropy",
    "Euclidean",
    "FejerMonitor",
    "FermiDirac",
    "FixedPointOperator",
    "GapMonitor",
    "Generator",
    "Interrupted",
    "Iteration",
    "LyapunovMonitor",
    "NonlinearMap",
    "PNorm",
    "Problem",
    "ProductSpace",
    "Result",
    "SaddleProblem",
    "Space",
    "UncertifiedWarning",
    "accelerated_chambolle_pock",
    "admm",
    "afba",
    "augmented_lagrangian",
    "bregman_forward_backward",
    "chambolle_pock",
    "check_derivative",
    "condat_vu",
    "convex_combination",
    "cyclic_proximal_point",
    "davis_yin",
    "default_method",
    "douglas_rachford",
    "find_divergence",
    "fista",
    "forward_backward",
    "from_map",
    "graph_douglas_rachford",
    "iterate",
    "iteration_matrix",
    "malitsky_tam",
    "mirror_descent",
    "modified_pdbs",
    "modified_pdps",
    "nl_pdps",
    "nonlinear_admm",
    "papc",
    "path",
    "pd3o",
    "pdbs",
    "proximal_point",
    "riemannian_chambolle_pock",
    "set_threads",
    "solve",
    "spdhg",
    "spectral_radius",
    "stability_map",
    "tseng",
    "tune",
    "two_block_admm",
]
__all__ += operators.__all__
