"""Reading a tensor's values is free on the host. On any other device it is a host synchronisation."""

from __future__ import annotations

import torch
from torch import Tensor

from .wrappers import as_array

_CPU_IS_THE_HOST = True  # tests turn this off, to take a GPU's paths without one


def on_host(tensor: Tensor) -> bool:
    return _CPU_IS_THE_HOST and tensor.is_cpu


def has_float64(tensor: Tensor) -> bool:
    """Whether its device does. Apple's GPUs do not, and of other makers' nothing is known."""
    return on_host(tensor) or tensor.is_cuda


def may_hold(condition: Tensor) -> bool:
    """False only if it is known without a synchronisation that the condition holds nowhere."""
    return not on_host(condition) or bool(as_array(condition).any())


def positions(condition: Tensor) -> Tensor:
    """Where a vector is True."""
    return torch.from_numpy(as_array(condition).nonzero()[0]) if on_host(condition) else condition.nonzero()[:, 0]
