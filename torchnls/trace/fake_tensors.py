"""Tensors without values, which a function gets while its calls are only compared with a recording."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..problem.leaves import TENSORS
from ..runtime.internals import function_mode_depth, without_function_modes

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow")
_NUMBERS = frozenset({int, float})


class Listener(threading.local):
    hears: Callable[..., Any] | None = None  # the `__torch_function__` of the comparison under way
    depth = 0  # of its mode. One that the function has entered must be told first


listener = Listener()


class FakeTensor(Tensor):
    """Its operators go straight to the listener. Through torch's dispatch they would take several times as long."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """A comparison answers every call before it gets here."""
        raise RuntimeError(
            "This tensor has no values. A function kept it from a call in which torchnls only confirmed that its "
            "compiled kernel still applies. Evaluate the function at Solution.x to get real ones."
        )

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return super().__repr__() if listener.hears else "<a tensor without values, kept from inside a torchnls solve>"

    @staticmethod
    def like(tensor: Tensor) -> Tensor:
        return torch.empty((), dtype=tensor.dtype, device=tensor.device).expand(tensor.shape).as_subclass(FakeTensor)


_UNSEEN = _NUMBERS | {FakeTensor}  # the listener makes no torch call on these


class _Echo(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func


def _operator(name: str, operands: frozenset[type] | None) -> Callable[..., Any]:
    """With any other than these `operands`, if they are given, it does as a tensor would."""
    usual, sample = getattr(Tensor, name), torch.ones(1, device="cpu")
    with _Echo():
        func = usual(sample, 0)  # as which a mode hears of it
    is_reflected = name.startswith("__r")

    def method(self: Tensor, other: Any) -> Any:
        hears = listener.hears if operands is None or type(other) in operands else None
        if hears and listener.depth == function_mode_depth():
            if type(other) in _UNSEEN:
                return hears(func, (), (self, other))
            with without_function_modes():  # as a mode is while it is being told
                return hears(func, (), (self, other))
        # Python asks a subclass first, even on the right.
        return NotImplemented if is_reflected and isinstance(other, Tensor) else usual(self, other)

    return method


FakeTensor.__getitem__ = _operator("__getitem__", None)  # type: ignore[method-assign]
for _name in _ARITHMETIC:
    setattr(FakeTensor, f"__{_name}__", _operator(f"__{_name}__", _NUMBERS | TENSORS | {FakeTensor}))
    setattr(FakeTensor, f"__r{_name}__", _operator(f"__r{_name}__", _NUMBERS))
