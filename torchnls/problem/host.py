"""Looking at a tensor's values is free on the host. Anywhere else it makes the host wait for the device."""

from __future__ import annotations

import ctypes
from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from ..runtime.wrappers import as_array, unwrapped

_CPU_IS_THE_HOST = True  # tests turn this off, to take a GPU's paths without one
# Only CUDA keeps the host's end of a copy alive while that is under way. MPS would use freed memory (pytorch#189690).
_UNDER_WAY: deque[Tensor] = deque(maxlen=1024)
_LARGEST_KEPT = 2**12
_MOST_UNHEARD = 256  # messages; a device that starts on its work only when it is asked would never send one


def on_host(tensor: Tensor) -> bool:
    return _CPU_IS_THE_HOST and tensor.is_cpu


def may_hold(condition: Tensor) -> bool:
    """False only if it is known without waiting that the condition holds nowhere."""
    return not on_host(condition) or bool(as_array(condition).any())


def positions(condition: Tensor) -> Tensor:
    """Where a vector is True. This waits."""
    return torch.from_numpy(as_array(condition).nonzero()[0]) if on_host(condition) else condition.nonzero()[:, 0]


def candidates(condition: Tensor) -> Tensor:
    """Where a vector may be True, as far as that is known without waiting."""
    return positions(condition) if on_host(condition) else torch.arange(len(condition), device=condition.device)


def foremost(condition: Tensor, count: int) -> Tensor:
    """So many positions in a vector: first those where it is True, in order. This does not wait."""
    return condition.byte().argsort(descending=True, stable=True)[:count]


def put(target: Tensor, rows: Tensor, values: Tensor, only: Tensor | None) -> None:
    """`target[rows] = values`. With `only`, just for those of the rows that it marks."""
    if only is not None:
        values = torch.where(only.view(-1, *[1] * (target.ndim - 1)), values, target[rows])
    target[rows] = values


def _outliving_its_copy(host_end: Tensor, like: Tensor) -> Tensor:
    if not (like.is_cuda or like.is_cpu):
        _UNDER_WAY.append(host_end)
    return host_end


def sent(source: Tensor, like: Tensor) -> Tensor:
    """From the CPU to the device of `like`. It waits only where so large a source would have to be kept."""
    if not like.is_cuda and source.numel() > _LARGEST_KEPT:
        return source.to(like.device)
    return _outliving_its_copy(source, like).to(like.device, non_blocking=True)


def constant(values: Sequence[float], like: Tensor) -> Tensor:
    """`like.new_tensor`, which would wait."""
    return sent(torch.tensor(values, dtype=like.dtype, device="cpu"), like)


class Lookout:
    """Whole numbers that a device sends to the host without making it wait. The host sees those that have arrived.

    After any wait, all that was posted before it has.
    """

    def __init__(self, like: Tensor, *first: int) -> None:
        with torch._C._DisableFuncTorch(), torch.inference_mode(False):
            self._copy = torch.empty(1 + len(first), dtype=torch.int64, device="cpu", pin_memory=like.is_cuda)
        self._message = (ctypes.c_int64 * len(self._copy)).from_address(self._copy.data_ptr())  # its number goes first
        self._message[:], self._posted = [0, *first], 0

    @property
    def latest(self) -> list[int]:
        return self._message[1:]

    def post(self, *numbers: Tensor, wait: bool = False) -> None:
        self._posted += 1
        with torch._C._DisableFuncTorch():
            parts = [unwrapped(number).long() for number in numbers]
            values = torch.stack([torch.full_like(parts[0], self._posted), *parts])
            if wait or self._posted - self._message[0] > _MOST_UNHEARD:
                self._message[:] = values.tolist()
            else:
                _outliving_its_copy(self._copy, values).copy_(values, non_blocking=True)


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
        self._lookout = Lookout(like, False)

    def raise_if(self, condition: Tensor) -> None:
        with torch._C._DisableFuncTorch():
            self._lookout.post(self._raised.logical_or_(unwrapped(condition).any()))

    @property
    def seen(self) -> bool:
        return bool(self._lookout.latest[0])
