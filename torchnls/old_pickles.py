"""A pickle names the module of each class in it. The names in pickles of format version 1 still lead to them."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

import torch

# Modules of plain data, by their old names, with their new ones and what of them may be in a pickle.
_PLAIN_DATA = {
    "callbacks": ("driver.callbacks", "Iterate"),
    "solution": ("api.solution", "Solution", "Origin"),
    "methods.dogleg": ("methods.least_squares.dogleg", "Dogleg"),
    "methods.gauss_newton": ("methods.least_squares.gauss_newton", "GaussNewton"),
    "methods.levenberg_marquardt": ("methods.least_squares.levenberg_marquardt", "LevenbergMarquardt"),
    "methods.bfgs": ("methods.minimize.bfgs", "BFGS"),
    "methods.first_order": ("methods.minimize.first_order", "BarzilaiBorwein", "GradientDescent", "NonlinearCG"),
    "methods.lbfgs": ("methods.minimize.lbfgs", "LBFGS"),
    "methods.newton": ("methods.minimize.newton", "Newton"),
    "methods.newton_krylov": ("methods.minimize.newton_krylov", "NewtonCG", "NewtonKrylov"),
    "methods.trust_region": ("methods.minimize.trust_region", "TrustNewton"),
    "problem.groups": ("geometry.groups", "SE2", "SE3", "SO2", "SO3"),
    "problem.manifolds": ("geometry.manifolds", "Sphere"),
    "problem.poisson": ("problem.losses", "poisson_deviance"),
}
_MOVED = {
    **{old: new for old, (new, *_) in _PLAIN_DATA.items()},
    "entry_points": "api.functions",
    "fitting": "api.curve_fit",
    "iterative": "api.conjugate_gradient",
    "layers": "api.layers",
    "linear_problems": "api.linear",
    "options": "api.options",
    "stored_options": "api.layers",
    "sparse": "graph",
    "sparse.factors": "graph.factors",
    "sparse.marginalize": "graph.marginalize",
    "sparse.variables": "graph.variables",
}


def _module(name: str) -> ModuleType:
    return importlib.import_module(f".{name}", __package__)


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that go through sys.modules shall not set off imports
            raise AttributeError(name)
        return getattr(_module(_MOVED[self.__name__.partition(".")[2]]), name)


def register() -> None:
    for old in _MOVED:
        sys.modules[f"{__package__}.{old}"] = _MovedModule(f"{__package__}.{old}")
    # `weights_only=True` goes by name, and a class that the user allows now has its new one.
    for old, (new, *names) in _PLAIN_DATA.items():
        classes = [(getattr(_module(new), name), f"{__package__}.{old}.{name}") for name in names]
        torch.serialization.add_safe_globals([*classes])
