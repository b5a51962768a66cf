"""Take tensors apart from what autograd and `torch.func` wrap them in."""

from __future__ import annotations

import threading
from collections.abc import Collection, Iterator

import numpy as np
import torch
from torch import Tensor

from . import internals
from .errors import UnderVmap
from .internals import in_forward_mode


def in_transform() -> bool:
    return internals.current_transform() is not None


def is_transformed() -> bool:
    """Whether a derivative may be wanted although no tensor requires grad."""
    return in_transform() or in_forward_mode()


def layers(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor as each enclosing transform sees it, from the innermost to none."""
    yield tensor
    while internals.is_wrapped(tensor):
        tensor = internals.unwrap_once(tensor)
        yield tensor


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor that owns the memory."""
    while internals.is_wrapped(tensor):
        tensor = internals.unwrap_once(tensor)
    return tensor


def is_lazy(tensor: Tensor) -> bool:
    """Whether its memory does not hold its values: a sign is pending, or it is zeros without any memory."""
    return tensor.is_neg() or tensor.is_conj() or internals.is_zero_tensor(tensor)


def addresses_of(tensors: Collection[Tensor]) -> Iterator[int]:
    wrapped = any(map(internals.is_wrapped, tensors))
    return map(Tensor.data_ptr, map(unwrapped, tensors) if wrapped else tensors)


def as_array(tensor: Tensor) -> np.ndarray:
    """Its values on the CPU, under any transform."""
    with internals.outside_transforms():
        return unwrapped(tensor).detach().cpu().numpy()


def reject_vmap(name: str, tensor: Tensor) -> None:
    if internals.is_wrapped(tensor) and any(map(internals.is_batched, layers(tensor))):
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
            internals.warn_of_missing_batching_rules(not self._users)

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *_: object) -> None:
        self._count(-1)


quiet_vmap = _QuietVmap()


def as_variable(tensor: Tensor) -> Tensor:
    """`tensor.detach().requires_grad_()`, which a transform would forbid."""
    allowed = internals.may_set_requires_grad()
    internals.allow_setting_requires_grad(True)
    try:
        return tensor.detach().requires_grad_()
    finally:
        internals.allow_setting_requires_grad(allowed)


def change_of(value: Tensor) -> Tensor:
    """Zero, with the derivative of `value`."""
    return torch.where(value.isfinite(), value - value.detach(), 0.0)
