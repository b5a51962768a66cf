"""Batched, differentiable nonlinear least squares for PyTorch."""

from .callbacks import Iterate
from .fitting import curve_fit
from .gradients.unroll import Truncated
from .layers import LeastSquaresLayer
from .linear_problems import linear_least_squares, nullspace_projector
from .methods.dogleg import Dogleg
from .methods.gauss_newton import GaussNewton
from .methods.levenberg_marquardt import LevenbergMarquardt
from .methods.line_search import Armijo
from .methods.status import Status
from .problem.groups import SE2, SE3, SO2, SO3
from .problem.losses import Cauchy, Huber, SoftL1, Tukey
from .problem.manifolds import Manifold, Sphere
from .problem.poisson import poisson_deviance
from .solution import Solution
from .solve import least_squares

__version__ = "0.1.0"

__all__ = [
    "SE2",
    "SE3",
    "SO2",
    "SO3",
    "Armijo",
    "Cauchy",
    "Dogleg",
    "GaussNewton",
    "Huber",
    "Iterate",
    "LeastSquaresLayer",
    "LevenbergMarquardt",
    "Manifold",
    "SoftL1",
    "Solution",
    "Sphere",
    "Status",
    "Truncated",
    "Tukey",
    "curve_fit",
    "least_squares",
    "linear_least_squares",
    "nullspace_projector",
    "poisson_deviance",
]
