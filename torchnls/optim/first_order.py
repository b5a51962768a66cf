"""Nonlinear conjugate gradients and gradient descent as optimizers."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..driver.callbacks import Callback
from ..methods.line_search import LineSearch, LineSearchName
from ..methods.minimize import first_order
from ..methods.step_rule import Minimiser
from ..runtime.ranks import Distributed
from .descent import Descent, group_options
from .run import GroupOptions


class NonlinearCG(Descent):
    """Nonlinear conjugate gradients, in the memory of a few vectors. The other arguments are as for `LBFGS`.

    Args:
        max_eval: Default 4 · `max_iter` + 5.
        beta: `"polak_ribiere"`, `"hager_zhang"`, `"fletcher_reeves"`, `"hestenes_stiefel"` or `"dai_yuan"`.
    """

    _kind = "NonlinearCG"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: LineSearchName | None = "strong_wolfe",
        *,
        beta: first_order.Beta = "polak_ribiere",
        bounds: None = None,
        callback: Callback | None = None,
        distributed: Distributed = None,
    ) -> None:
        super().__init__(params, group_options(locals()), callback, distributed)

    def _method(self, options: GroupOptions, line_search: LineSearchName | LineSearch) -> Minimiser:
        return first_order.NonlinearCG(line_search, options["beta"])

    def _default_budget(self, options: GroupOptions) -> int:
        return 4 * int(options["max_iter"]) + 5


class GradientDescent(Descent):
    """Steps along the negative gradient. The other arguments are as for `LBFGS`.

    Args:
        max_eval: Default 4 · `max_iter` + 5.
        barzilai_borwein: Take Barzilai–Borwein steps, which may raise the loss for a while.
    """

    _kind, _takes_bounds = "GradientDescent", True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: LineSearchName | None = "armijo",
        *,
        barzilai_borwein: bool = False,
        bounds: tuple[Any, Any] | None = None,
        callback: Callback | None = None,
        distributed: Distributed = None,
    ) -> None:
        super().__init__(params, group_options(locals()), callback, distributed)

    def _method(self, options: GroupOptions, line_search: LineSearchName | LineSearch) -> Minimiser:
        return (first_order.BarzilaiBorwein if options["barzilai_borwein"] else first_order.GradientDescent)(
            line_search
        )

    _default_budget = NonlinearCG._default_budget
