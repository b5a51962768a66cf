"""Keep the second derivatives of logarithms of huge values within the range of floats.

torch forms 1/a² on the way, which is zero from a = 1e23 in float32, and then multiplies it by two tangents as large as
a. So log(1 + eᵘ) gets a curvature of 1 at u = 60, without a NaN to show it. Here such an a is first divided by its own
value, taken as a constant. That changes neither the function nor its derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..runtime.entry import AroundAFunction
from .compositions import Function


def _logarithm(log: Callable[..., Tensor], a: Tensor, unit: Tensor) -> Tensor:
    return log(a / unit) + log(unit)


def _log1p(log1p: Callable[..., Tensor], a: Tensor, unit: Tensor) -> Tensor:
    return log1p(torch.where(unit > 1, a / unit - 1, a)) + unit.log()


_RULES: dict[Any, Callable[..., Tensor]] = {
    func: _log1p if name == "log1p" else _logarithm
    for name in ("log", "log2", "log10", "log1p")
    for func in (getattr(torch, name), getattr(Tensor, name), getattr(torch.ops.aten, name).default)
}


class _Rescaling(TorchFunctionMode, AroundAFunction):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if kwargs or func not in _RULES or args[0].dtype not in (torch.float32, torch.float64):
            return func(*args, **(kwargs or {}))
        value, largest = args[0].detach(), torch.finfo(args[0].dtype).max
        return _RULES[func](func, args[0], torch.where((value > largest**0.25) & (value <= largest), value, 1))


def rescaled(fn: Function) -> Function:
    def within_range(*args: Tensor) -> Tensor:
        with _Rescaling():
            return fn(*args)

    return within_range
