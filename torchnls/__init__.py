"""Batched, differentiable nonlinear least squares for PyTorch."""

from .callbacks import Iterate
from .layers import LeastSquaresLayer
from .methods.gauss_newton import GaussNewton
from .methods.levenberg_marquardt import LevenbergMarquardt
from .methods.line_search import Armijo
from .methods.status import Status
from .solution import Solution
from .solve import least_squares

__version__ = "0.1.0"

__all__ = [
    "Armijo",
    "GaussNewton",
    "Iterate",
    "LeastSquaresLayer",
    "LevenbergMarquardt",
    "Solution",
    "Status",
    "least_squares",
]
