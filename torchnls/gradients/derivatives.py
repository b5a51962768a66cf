"""The cost's gradient and Hessian for many problems, by vmap or, failing that, one by one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..eager.jacobians import by_rows
from ..problem.mapping import one_by_one, vectorised
from ..runtime.wrappers import as_variable


class CostDerivatives:
    """Results stay connected to the data and to what the function captured, if grad mode is on."""

    def __init__(self, cost: Callable[..., Tensor], looped: bool) -> None:
        self.cost, self._looped = cost, looped

    def _map(
        self,
        by_func: Callable[..., tuple[Tensor, ...]],
        by_autograd: Callable[..., tuple[Tensor, ...]],
        x: Tensor,
        data: Sequence[Tensor],
    ) -> tuple[Tensor, ...]:
        if not self._looped:
            try:
                return vectorised(by_func, x, data)
            except RuntimeError:
                self._looped = True
        return one_by_one(by_autograd, x, data)

    def each(self, fn: Callable[..., tuple[Tensor, ...]], x: Tensor, data: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return self._map(fn, fn, x, data)

    def gradient_and_cost(self, x: Tensor, data: Sequence[Tensor]) -> tuple[Tensor, ...]:
        def by_autograd(x: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
            gradient, cost = _with_graph(lambda at: self.cost(at, *data), x if x.requires_grad else as_variable(x))
            return gradient, cost[None]

        gradient, cost = self._map(torch.func.grad_and_value(self.cost), by_autograd, x, data)
        return gradient, cost.reshape(-1)

    def hessian_along(self, steps: Tensor, x: Tensor, data: Sequence[Tensor]) -> Tensor:
        """The Hessian of u ↦ cost(x + steps u) at zero."""

        def along(u: Tensor, steps: Tensor, x: Tensor, *data: Tensor) -> Tensor:
            return self.cost(x + (steps * u).sum(1), *data)

        def by_func(*inputs: Tensor) -> tuple[Tensor]:
            return (torch.func.jacrev(torch.func.grad(along))(*inputs),)

        def by_autograd(u: Tensor, *inputs: Tensor) -> tuple[Tensor]:
            with torch.enable_grad():
                u = as_variable(u)
                return (by_rows(_with_graph(lambda at: along(at, *inputs), u)[0], u),)

        return self._map(by_func, by_autograd, x.new_zeros(len(x), steps.shape[2]), [steps, x, *data])[0]


def _with_graph(cost_at: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        cost = cost_at(x)
        if not cost.requires_grad:
            return torch.zeros_like(x), cost
        return torch.autograd.grad(cost, x, create_graph=True, materialize_grads=True)[0], cost
