"""Optimizers for `torch.optim`'s interface. Each takes a closure, as `torch.optim.LBFGS` does."""

from .descent import BFGS, LBFGS, GradientDescent, NewtonCG, NonlinearCG
from .levenberg_marquardt import LevenbergMarquardt

__all__ = ["BFGS", "LBFGS", "GradientDescent", "LevenbergMarquardt", "NewtonCG", "NonlinearCG"]
