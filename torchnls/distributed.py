"""Share a batch of problems among the ranks of `torch.distributed`.

For one problem whose *observations* are shared out, see `least_squares(distributed=True)`.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .api.solution import Solution
from .runtime.internals import pytree
from .runtime.ranks import Ranks

__all__ = ["gather", "shard"]


def shard(batch: Any, dim: int = 0, group: Any = None) -> Any:
    """This rank's part of each tensor of a pytree. Parts differ in length by at most 1. One process gets all."""
    if not (dist.is_available() and dist.is_initialized()):
        return batch
    rank, count = dist.get_rank(group), dist.get_world_size(group)
    return pytree.tree_map_only(Tensor, lambda value: value.tensor_split(count, dim)[rank], batch)


def gather(parts: Any, group: Any = None) -> Any:
    """Join every rank's `Solution`, or pytree of tensors, along axis 0. All ranks must call it, and get the whole.

    Gradients are those of the sum of all ranks' losses.
    """

    def joined(value: Tensor) -> Tensor:
        if not value.ndim:
            raise ValueError("gather needs a batch on axis 0, and got a single problem. Solve with in_dims.")
        ranks = Ranks.of(group, value.device)
        return value if ranks is None else torch.cat(ranks.pooled(value, 0))

    whole = pytree.tree_map_only(Tensor, joined, parts)
    if isinstance(whole, Solution):  # a rank knows only its own problems, so covariance() is lost
        return Solution(
            whole.x, whole.cost, whole.status, whole.iterations, whole.engine, whole.engine_reason, whole.method
        )
    return whole
