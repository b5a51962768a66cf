"""Counting noise as a least-squares problem."""

from __future__ import annotations

import torch
from torch import Tensor

from .series import polynomial

_NEAR = 0.2


def poisson_deviance(model: Tensor, counts: Tensor) -> Tensor:
    """A residual whose least-squares fit is the Poisson maximum-likelihood one.

    Its square is 2 (model − counts − counts · log(model / counts)), and its sign is that of
    model − counts. It is smooth where the two are equal and where counts are zero. A negative model or
    count gives NaN, so the solver steps back from it.
    """
    model = model if model.is_floating_point() else model.to(torch.get_default_dtype())
    counts = torch.as_tensor(counts, device=model.device)
    counts = counts.to(torch.promote_types(model.dtype, counts.dtype))
    finfo = torch.finfo(counts.dtype)
    empty = counts == 0
    # A model that underflows where nothing was counted fits perfectly; its root has no derivative there.
    vanished = empty & (model >= 0) & (model < finfo.tiny**0.5)
    model = torch.where(vanished, 1.0, model)
    gap, total = model - counts, model + counts

    # With v = gap / total, the logarithm is 2 atanh v, whose series takes the cancellation out.
    near = gap.abs() < _NEAR * total
    v = torch.where(near, gap / total, 0.0)
    terms = 5 if finfo.bits <= 32 else 11
    tail = v * polynomial(v * v, [1 / (2 * k + 3) for k in range(terms)])
    # At zero counts this keeps the term −counts · log(model), which carries the gradient to the counts.
    far = gap - counts * (model / torch.where(empty, 1.0, counts)).log()
    root = (2 * torch.where(near, (1 - (1 - v) * tail) / total, far)).sqrt()
    return torch.where(vanished, 0.0, torch.where(near, gap, gap.sign()) * root)
