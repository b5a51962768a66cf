"""Solves as modules of a network."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import nn

from .callbacks import Callback
from .eager.evaluator import JacobianOption
from .methods.line_search import Armijo
from .methods.rule import Method
from .options import Options
from .solution import Solution
from .solve import check_residual, solve


class LeastSquaresLayer(nn.Module):
    """`least_squares` as a layer: `layer(x0, *args)` returns the `Solution`.

    The options are those of `least_squares`, except that every input is batched on axis 0 by default.
    If `residual` is a Module it becomes the submodule `residual`, and its parameters are trained.
    """

    def __init__(
        self,
        residual: Callable[..., Any],
        *,
        in_dims: Any = 0,
        method: str | Method = "lm",
        line_search: str | Armijo | None = None,
        max_iter: int | None = None,
        ftol: float | None = None,
        xtol: float | None = None,
        gtol: float | None = None,
        jacobian: JacobianOption = "auto",
        backward: str = "implicit",
        engine: str = "auto",
        callback: Callback | None = None,
    ) -> None:
        super().__init__()
        check_residual(residual)
        self.residual = residual
        self._options = Options.among(locals())

    def forward(self, x0: Any, *args: Any) -> Solution:
        return solve(self.residual, x0, args, self._options)

    def extra_repr(self) -> str:
        shown = (
            {}
            if isinstance(self.residual, nn.Module)
            else {"residual": getattr(self.residual, "__name__", self.residual)}
        )
        for field in dataclasses.fields(self._options):
            if (value := getattr(self._options, field.name)) not in (None, "auto"):
                shown[field.name] = repr(value)
        return ", ".join(f"{name}={value}" for name, value in shown.items())
