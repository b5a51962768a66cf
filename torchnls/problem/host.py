"""Where looking at a tensor's values is free, and where it makes the host wait for a device."""

from __future__ import annotations

from torch import Tensor

_CPU_IS_THE_HOST = True  # tests turn this off, to take a GPU's paths without one


def on_host(tensor: Tensor) -> bool:
    return _CPU_IS_THE_HOST and tensor.is_cpu
