"""Looking at a tensor's values is free on the host. Anywhere else it makes the host wait for the device."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .wrappers import as_array, unwrapped

_CPU_IS_THE_HOST = True  # tests turn this off, to take a GPU's paths without one


def on_host(tensor: Tensor) -> bool:
    return _CPU_IS_THE_HOST and tensor.is_cpu


def may_hold(condition: Tensor) -> bool:
    """False only if it is known without waiting that the condition holds nowhere."""
    return not on_host(condition) or bool(as_array(condition).any())


def positions(condition: Tensor) -> Tensor:
    """Where a vector is True. This waits."""
    return torch.from_numpy(as_array(condition).nonzero()[0]) if on_host(condition) else condition.nonzero()[:, 0]


def constant(values: Sequence[float], like: Tensor) -> Tensor:
    """`like.new_tensor`, which would wait."""
    return torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device, non_blocking=True)


class Signal:
    """A flag that a device raises without making the host wait. The host sees it after its next wait."""

    def __init__(self, like: Tensor) -> None:
        with torch._C._DisableFuncTorch(), torch.inference_mode(False):
            self._raised = torch.zeros((), dtype=torch.bool, device=like.device)
            self._copy = torch.zeros((), dtype=torch.bool, device="cpu", pin_memory=like.is_cuda)
        self._value = as_array(self._copy)

    def raise_if(self, condition: Tensor) -> None:
        with torch._C._DisableFuncTorch():
            self._copy.copy_(self._raised.logical_or_(unwrapped(condition).any()), non_blocking=True)

    @property
    def seen(self) -> bool:
        return bool(self._value)
