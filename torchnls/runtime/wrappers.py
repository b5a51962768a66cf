"""Take tensors apart from what autograd and `torch.func` wrap them in."""

from __future__ import annotations

import threading
from collections.abc import Collection, Iterator

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from .errors import UnderVmap


def in_transform() -> bool:
    return _functorch.peek_interpreter_stack() is not None


def in_forward_mode() -> bool:
    """That of `torch.func` too."""
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether a derivative may be wanted although no tensor requires grad."""
    return in_transform() or in_forward_mode()


def layers(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor as each enclosing transform sees it, from the innermost to none."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
        yield tensor


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor that owns the memory."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def addresses_of(tensors: Collection[Tensor]) -> Iterator[int]:
    wrapped = any(map(_functorch.is_functorch_wrapped_tensor, tensors))
    return map(Tensor.data_ptr, map(unwrapped, tensors) if wrapped else tensors)


def as_array(tensor: Tensor) -> np.ndarray:
    """Its values on the CPU, under any transform."""
    with torch._C._DisableFuncTorch():
        return unwrapped(tensor).detach().cpu().numpy()


def reject_vmap(name: str, tensor: Tensor) -> None:
    if _functorch.is_functorch_wrapped_tensor(tensor) and any(map(_functorch.is_batchedtensor, layers(tensor))):
        raise UnderVmap(
            f"{name} comes from torch.vmap, under which a solve cannot run. Pass the whole batch as an "
            "argument, and name its axis in in_dims."
        )


class _QuietVmap:
    """A context without torch's warning that an operator has no batching rule, which a user can do nothing about.

    The switch holds for the whole process, so the first thread in turns it off and the last out turns it on.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def _count(self, change: int) -> None:
        with self._lock:
            self._users += change
            _functorch._set_vmap_fallback_warning_enabled(not self._users)  # type: ignore[attr-defined]

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *_: object) -> None:
        self._count(-1)


quiet_vmap = _QuietVmap()


def as_variable(tensor: Tensor) -> Tensor:
    """`tensor.detach().requires_grad_()`, which a transform would forbid."""
    allowed = _functorch.get_inplace_requires_grad_allowed()
    _functorch.set_inplace_requires_grad_allowed(True)
    try:
        return tensor.detach().requires_grad_()
    finally:
        _functorch.set_inplace_requires_grad_allowed(allowed)


def change_of(value: Tensor) -> Tensor:
    """Zero, with the derivative of `value`."""
    return torch.where(value.isfinite(), value - value.detach(), 0.0)
