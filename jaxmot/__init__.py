"""Multi-marginal optimal transport on graphs, in JAX."""

from . import _moved, plot  # noqa: F401
from ._core.status import Status
from ._costs.base import AbstractCost
from ._costs.fast_gauss.cost import FastGauss
from ._costs.grid.cost import Grid
from ._costs.kernel import AbstractKernel
from ._costs.low_rank import LowRank
from ._costs.nfft.cost import NFFT
from ._costs.point_cloud import PointCloud
from ._costs.sparse import Sparse
from ._inputs.relative import Relative
from ._models.aggregate_filter import aggregate_filter
from ._models.barycenter import Barycenter, barycenter, tree_barycenter
from ._models.colour import ColourTransfer, colour_transfer
from ._models.divergence import Divergence, divergence
from ._models.dynamics import step_cost
from ._models.euler_flow import euler_flow
from ._models.free_support import FreeSupport, free_support_barycenter
from ._models.graphs import chain, cycle, star, transport
from ._models.gromov import gromov_wasserstein
from ._models.lineages import Trajectories
from ._models.mean_field_game import mean_field_game
from ._models.network.flow import NetworkFlow, network_flow
from ._models.population import Paths, Population
from ._models.registration.register import register
from ._models.registration.result import Registration
from ._models.rounding import round_couplings
from ._models.supervised import Supervised, supervised
from ._models.trajectories import trajectories
from ._norm_product.solver import NormProduct
from ._penalties.base import AbstractPenalty
from ._penalties.closed_form import KL, L1, Box, Fixed, Shortfall
from ._penalties.functional import Functional
from ._penalties.gromov import Gromov
from ._penalties.moments import Moments
from ._penalties.smooth import Congestion, Convex, Power, Quadratic
from ._problem.problem import Problem
from ._results.solution import Solution
from ._solve.solve import solve
from ._solve.solvers import Newton, Sinkhorn
from ._variable_mass.divergence import VariableMassDivergence, variable_mass_divergence
from ._variable_mass.result import VariableMassResult
from ._variable_mass.solve import variable_mass

__all__ = [
    "KL",
    "L1",
    "NFFT",
    "AbstractCost",
    "AbstractKernel",
    "AbstractPenalty",
    "Barycenter",
    "Box",
    "ColourTransfer",
    "Congestion",
    "Convex",
    "Divergence",
    "FastGauss",
    "Fixed",
    "FreeSupport",
    "Functional",
    "Grid",
    "Gromov",
    "LowRank",
    "Moments",
    "NetworkFlow",
    "Newton",
    "NormProduct",
    "Paths",
    "PointCloud",
    "Population",
    "Power",
    "Problem",
    "Quadratic",
    "Registration",
    "Relative",
    "Shortfall",
    "Sinkhorn",
    "Solution",
    "Sparse",
    "Status",
    "Supervised",
    "Trajectories",
    "VariableMassDivergence",
    "VariableMassResult",
    "aggregate_filter",
    "barycenter",
    "chain",
    "colour_transfer",
    "cycle",
    "divergence",
    "euler_flow",
    "free_support_barycenter",
    "gromov_wasserstein",
    "mean_field_game",
    "network_flow",
    "plot",
    "register",
    "round_couplings",
    "solve",
    "star",
    "step_cost",
    "supervised",
    "trajectories",
    "transport",
    "tree_barycenter",
    "variable_mass",
    "variable_mass_divergence",
]
