"""Apply a function of one problem to many."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

T = TypeVar("T")
PerProblem = Callable[..., tuple[Tensor, ...]]


def vectorised(fn: Callable[..., T], x: Tensor, data: Sequence[Tensor]) -> T:
    """Raises a RuntimeError for what vmap cannot take."""
    try:
        return torch.vmap(fn)(x, *data)
    except IndexError as error:
        if "Dimension out of range" not in str(error):
            raise
        raise RuntimeError(str(error)) from error  # some batching rules mistake the axis of a scalar


def one_by_one(fn: PerProblem, x: Tensor, data: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """For functions that vmap cannot take. Shorter results get zero rows, which add nothing to a cost."""
    results = [fn(*row) for row in zip(x.unbind(), *(value.unbind() for value in data), strict=True)]
    return tuple(pad_sequence(list(parts), batch_first=True) for parts in zip(*results, strict=True))


def for_each(fn: Callable[..., Tensor], *batches: Tensor) -> Tensor:
    """By vmap where that works."""
    try:
        return vectorised(fn, batches[0], batches[1:])
    except RuntimeError:
        results = [fn(*row) for row in zip(*batches, strict=True)]
        return torch.stack(results) if results else batches[0]
