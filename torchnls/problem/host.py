"""Looking at a tensor's values is free on the host. Anywhere else it makes the host wait for the device."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .wrappers import as_array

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
