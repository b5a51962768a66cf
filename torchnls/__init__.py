"""Batched, differentiable nonlinear least squares for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from .callbacks import Iterate
from .entry_points import least_squares, minimize, root
from .gradients.unroll import Truncated
from .layers import LeastSquaresLayer, MinimizeLayer, RootLayer
from .methods.bfgs import BFGS
from .methods.dogleg import Dogleg
from .methods.first_order import BarzilaiBorwein, GradientDescent, NonlinearCG
from .methods.gauss_newton import GaussNewton
from .methods.lbfgs import LBFGS
from .methods.levenberg_marquardt import LevenbergMarquardt
from .methods.line_search import Armijo, Exact, Fixed, HagerZhang, StrongWolfe
from .methods.newton import Newton
from .methods.newton_krylov import NewtonCG, NewtonKrylov
from .methods.status import Status
from .methods.trust_region import TrustNewton
from .problem.groups import SE2, SE3, SO2, SO3
from .problem.losses import Cauchy, Huber, SoftL1, Tukey
from .problem.manifolds import Manifold, Sphere
from .problem.poisson import poisson_deviance
from .solution import Solution

if TYPE_CHECKING:
    from . import distributed, io, optim
    from .fitting import curve_fit
    from .graph import Graph
    from .iterative import conjugate_gradient
    from .linear_problems import linear_least_squares, nullspace_projector
    from .monitors.history import History
    from .monitors.progress_bar import ProgressBar
    from .monitors.tensorboard import TensorBoardLogger

# Loaded on first use, which keeps the import short.
_LATE = {
    **{name: name for name in ("distributed", "io", "optim")},
    "Graph": "graph",
    "History": "monitors.history",
    "ProgressBar": "monitors.progress_bar",
    "TensorBoardLogger": "monitors.tensorboard",
    "conjugate_gradient": "iterative",
    "curve_fit": "fitting",
    "linear_least_squares": "linear_problems",
    "nullspace_projector": "linear_problems",
}

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "LBFGS",
    "SE2",
    "SE3",
    "SO2",
    "SO3",
    "Armijo",
    "BarzilaiBorwein",
    "Cauchy",
    "Dogleg",
    "Exact",
    "Fixed",
    "GaussNewton",
    "GradientDescent",
    "Graph",
    "HagerZhang",
    "History",
    "Huber",
    "Iterate",
    "LeastSquaresLayer",
    "LevenbergMarquardt",
    "Manifold",
    "MinimizeLayer",
    "Newton",
    "NewtonCG",
    "NewtonKrylov",
    "NonlinearCG",
    "ProgressBar",
    "RootLayer",
    "SoftL1",
    "Solution",
    "Sphere",
    "Status",
    "StrongWolfe",
    "TensorBoardLogger",
    "Truncated",
    "TrustNewton",
    "Tukey",
    "conjugate_gradient",
    "curve_fit",
    "distributed",
    "io",
    "least_squares",
    "linear_least_squares",
    "minimize",
    "nullspace_projector",
    "optim",
    "poisson_deviance",
    "root",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *_LATE})


if not TYPE_CHECKING:  # else a checker would accept any name

    def __getattr__(name: str) -> Any:
        if name not in _LATE:
            raise AttributeError(f"module 'torchnls' has no attribute {name!r}")
        module = importlib.import_module(f".{_LATE[name]}", __name__)
        globals()[name] = value = module if _LATE[name] == name else getattr(module, name)
        return value
