"""Run in float64 what was written for float32."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .entry import AroundAFunction
from .internals import pytree

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def widened(value: Any) -> Any:
    """A tensor or a dtype, with double precision in place of single. Anything else stays as it is."""
    if isinstance(value, Tensor):
        return value.to(_WIDER[value.dtype]) if value.dtype in _WIDER else value
    return _WIDER.get(value, value) if isinstance(value, torch.dtype) else value


class Widened(TorchFunctionMode, AroundAFunction):
    """Every operand and result of single precision becomes one of double precision."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            return func(*args, **(kwargs or {}))
        args, kwargs = pytree.tree_map(widened, (args, kwargs or {}))
        result = (Tensor.double if name == "float" else func)(*args, **kwargs)
        return widened(result) if isinstance(result, Tensor) else result
