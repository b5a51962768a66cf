"""Keep the processes of `torch.distributed` in step: all see the same numbers, so all take the same branch."""

from __future__ import annotations

from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

Distributed: TypeAlias = "bool | torch.distributed.ProcessGroup | None"


class Ranks:
    def __init__(self, group: Any, device: torch.device) -> None:
        self._group, self._device = group, device
        self.count, self.own = dist.get_world_size(group), dist.get_rank(group)

    @staticmethod
    def of(distributed: Any, device: torch.device) -> Ranks | None:
        """From the option: None for "if there are several", a bool, or a process group."""
        ready = dist.is_available() and dist.is_initialized()
        if distributed is True and not ready:
            raise RuntimeError("distributed=True needs torch.distributed.init_process_group to have been called.")
        if distributed is False or not ready:
            return None
        ranks = Ranks(None if distributed in (None, True) else distributed, device)
        return ranks if ranks.count > 1 else None

    def gathered(self, value: Tensor) -> list[Tensor]:
        everyone = [torch.empty_like(value) for _ in range(self.count)]
        dist.all_gather(everyone, value.contiguous(), group=self._group)
        return everyone

    def exchange(self, *numbers: float) -> list[list[float]]:
        """For each number, its value on every rank."""
        return torch.stack(self.gathered(torch.tensor(numbers, dtype=torch.float64, device=self._device)), 1).tolist()

    def total(self, value: Tensor) -> Tensor:
        value = value.contiguous()
        dist.all_reduce(value, group=self._group)
        return value

    def any(self, condition: bool) -> bool:
        return bool(self.total(torch.full((), condition, dtype=torch.int32, device=self._device)))

    def differentiable_total(self, value: Tensor) -> Tensor:
        """Its gradient is that of the sum of all ranks' losses."""
        return _Total.apply(value, self)

    def pooled(self, value: Tensor, axis: int) -> list[Tensor]:
        """Each rank's tensor, which may differ in length. If any has a derivative, all join in the backward."""
        lengths, wanted = self.exchange(value.shape[axis], value.requires_grad and torch.is_grad_enabled())
        sizes, own = [int(length) for length in lengths], self.own
        parts = [value.new_zeros(*value.shape[:axis], size, *value.shape[axis + 1 :]) for size in sizes]
        parts[own] = value + parts[own].requires_grad_() if any(wanted) else value
        return list(self.differentiable_total(torch.cat(parts, axis)).split(sizes, axis))


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, ranks: Ranks) -> Tensor:
        ctx.ranks = ranks
        ctx.set_materialize_grads(False)
        return ranks.total(value.clone())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None]:
        return None if gradient is None else _Total.apply(gradient, ctx.ranks), None


def fingerprint(vector: Tensor) -> float:
    """Equal for equal bits, whatever the number of threads."""
    bits = vector.reshape(-1).view(torch.int32).long()
    return float((bits.sum() + 3 * bits[::3].sum()) % 2**52)
