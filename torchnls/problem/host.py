"""Looking at a tensor's values is free on the host. Anywhere else it makes the host wait for the device."""

from __future__ import annotations

import ctypes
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


class Lookout:
    """Whole numbers that a device sends to the host without making it wait. The host sees those that have arrived."""

    def __init__(self, like: Tensor, *first: int, lazy: bool = False) -> None:
        """`lazy` says that the numbers are of no use before the next wait anyway."""
        with torch._C._DisableFuncTorch(), torch.inference_mode(False):
            self._copy = torch.empty(len(first), dtype=torch.int64, device="cpu", pin_memory=like.is_cuda)
        self.latest = (ctypes.c_int64 * len(first)).from_address(self._copy.data_ptr())
        self.latest[:] = list(first)
        # Other devices may not start on their work until the host waits for them.
        self._arrives_by_itself = lazy or like.is_cuda or like.is_cpu

    def post(self, *numbers: Tensor, wait: bool = False) -> None:
        with torch._C._DisableFuncTorch():
            values = torch.stack([unwrapped(number).long() for number in numbers])
            if wait or not self._arrives_by_itself:
                self.latest[:] = values.tolist()
            else:
                self._copy.copy_(values, non_blocking=True)


class Straggler:
    """Ends a loop whose rounds change nothing for the problems that are done.

    On a device the host does not wait to hear that all are, and may go some rounds too far. So a loop whose rounds
    must be counted alike on several ranks needs one that is `exact`.
    """

    def __init__(self, like: Tensor, exact: bool = False) -> None:
        self._lookout, self._remains = None if exact or on_host(like) else Lookout(like, True), True

    def post(self, going: Tensor) -> None:
        if self._lookout:
            self._lookout.post(going.any())
        else:
            self._remains = bool(going.any())

    @property
    def may_remain(self) -> bool:
        return bool(self._lookout.latest[0]) if self._lookout else self._remains

    def may_be_among(self, going: Tensor) -> bool:
        self.post(going)
        return self.may_remain


class Signal:
    """A flag that a device raises. The host sees it after its next wait, at the latest."""

    def __init__(self, like: Tensor) -> None:
        with torch._C._DisableFuncTorch(), torch.inference_mode(False):
            self._raised = torch.zeros((), dtype=torch.bool, device=like.device)
        self._lookout = Lookout(like, False, lazy=True)

    def raise_if(self, condition: Tensor) -> None:
        with torch._C._DisableFuncTorch():
            self._lookout.post(self._raised.logical_or_(unwrapped(condition).any()))

    @property
    def seen(self) -> bool:
        return bool(self._lookout.latest[0])
