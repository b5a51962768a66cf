"""Optimizers for `torch.optim`'s interface. Each takes a closure, as `torch.optim.LBFGS` does."""

from .first_order import GradientDescent, NonlinearCG
from .levenberg_marquardt import LevenbergMarquardt
from .newton_cg import NewtonCG
from .quasi_newton import BFGS, LBFGS

__all__ = ["BFGS", "LBFGS", "GradientDescent", "LevenbergMarquardt", "NewtonCG", "NonlinearCG"]
