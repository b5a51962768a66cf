"""Batched, differentiable nonlinear least squares for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from . import old_pickles
from .api.functions import least_squares, minimize, root
from .api.layers import LeastSquaresLayer, MinimizeLayer, RootLayer
from .api.solution import Solution
from .driver.callbacks import Iterate
from .geometry.groups import SE2, SE3, SO2, SO3
from .geometry.manifolds import Manifold, Sphere
from .gradients.unroll import Truncated
from .methods.least_squares.dogleg import Dogleg
from .methods.least_squares.gauss_newton import GaussNewton
from .methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from .methods.line_search import Armijo, Exact, Fixed, HagerZhang, StrongWolfe
from .methods.minimize.bfgs import BFGS
from .methods.minimize.first_order import BarzilaiBorwein, GradientDescent, NonlinearCG
from .methods.minimize.lbfgs import LBFGS
from .methods.minimize.newton import Newton
from .methods.minimize.newton_krylov import NewtonCG, NewtonKrylov
from .methods.minimize.trust_region import TrustNewton
from .methods.status import Status
from .problem.losses import Cauchy, Huber, SoftL1, Tukey, poisson_deviance

if TYPE_CHECKING:
    from . import distributed, io, optim
    from .api.conjugate_gradient import conjugate_gradient
    from .api.curve_fit import curve_fit
    from .api.linear import linear_least_squares, nullspace_projector
    from .graph.graph import Graph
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
    "conjugate_gradient": "api.conjugate_gradient",
    "curve_fit": "api.curve_fit",
    "linear_least_squares": "api.linear",
    "nullspace_projector": "api.linear",
}

__version__ = "0.1.0"

old_pickles.register()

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
