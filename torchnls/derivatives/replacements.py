"""Formulas to use in place of the functions whose derivatives in torch are wrong or missing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def cdist(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: Any = None) -> Tensor:
    """torch's own has no second derivative, and under vmap a wrong first one."""
    return torch.linalg.vector_norm(x1[..., None, :] - x2[..., None, :, :], p, dim=-1)


def logcumsumexp(input: Tensor, dim: int) -> Tensor:
    """torch's second derivative is NaN wherever a cotangent is zero. This is the Hillis–Steele scan."""
    total, shift, length = input, 1, input.shape[dim] if input.ndim else 1
    while shift < length:
        earlier, later = total.narrow(dim, 0, length - shift), total.narrow(dim, shift, length - shift)
        nothing = earlier.real == -torch.inf  # whose sum with another −inf would have NaN for its derivative
        both = torch.stack([torch.where(nothing, 0.0, value) for value in (earlier, later)])
        total = torch.cat([total.narrow(dim, 0, shift), torch.where(nothing, later, both.logsumexp(0))], dim)
        shift *= 2
    return total


def deepcopy(tensor: Tensor, memo: Any) -> Tensor:
    """torch's own refuses a tensor with a history, and copies storages behind the dispatcher's back."""
    return tensor.detach().clone()


REPLACEMENTS: dict[Any, Callable[..., Tensor]] = {
    torch.cdist: cdist,
    torch.logcumsumexp: logcumsumexp,
    Tensor.logcumsumexp: logcumsumexp,
    Tensor.__deepcopy__: deepcopy,
}
