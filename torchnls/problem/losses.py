"""Robust losses. With z = (r / scale)², a term costs ½ scale² ρ(z), and ρ(z) ≈ z for small z."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry.series import polynomial
from ..runtime.internals import pytree


@dataclass(frozen=True, eq=False)
class Loss:
    """
    Args:
        scale: The size of residual, after weighting, at which the loss departs from the square. A tensor
            broadcasts to the batched residual (without its last axis if `block`), and gets a gradient.
        block: Apply the loss to the norm over the residual's last axis, and not to each element.
    """

    scale: Any = 1.0
    block: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.scale, numbers.Real) and not 0 < float(self.scale) < math.inf:
            raise ValueError(f"The scale of {type(self).__name__} must be positive; got {self.scale!r}.")
        if not isinstance(self.block, bool):
            raise TypeError(f"block must be True or False; got {self.block!r}.")

    def __init_subclass__(cls) -> None:
        # A pytree, so that a layer finds a scale that is a tensor.
        pytree.register_pytree_node(
            cls,
            lambda loss: ([loss.scale], loss.block),
            lambda children, block: cls(next(iter(children)), block),
            flatten_with_keys_fn=lambda loss: ([(pytree.GetAttrKey("scale"), loss.scale)], loss.block),
        )

    @staticmethod
    def _rho(z: Tensor) -> Tensor:
        """Free of cancellation near 0."""
        raise NotImplementedError

    @staticmethod
    def _root_slope(z: Tensor) -> Tensor:
        """√ρ′(z)"""
        raise NotImplementedError


class Huber(Loss):
    """The square up to `scale`, and linear beyond: ρ(z) = z, or 2√z − 1. Arguments: `scale`, `block`."""

    @staticmethod
    def _rho(z: Tensor) -> Tensor:
        return torch.where(z > 1, 2 * z.clamp_min(1).sqrt() - 1, z)

    @staticmethod
    def _root_slope(z: Tensor) -> Tensor:
        return z.clamp_min(1).sqrt().rsqrt()


class SoftL1(Loss):
    """A smooth `Huber`: ρ(z) = 2(√(1 + z) − 1). Arguments: `scale`, `block`."""

    @staticmethod
    def _rho(z: Tensor) -> Tensor:
        return 2 * z / ((1 + z).sqrt() + 1)

    @staticmethod
    def _root_slope(z: Tensor) -> Tensor:
        return (1 + z).sqrt().rsqrt()


class Cauchy(Loss):
    """The pull of an outlier fades with its distance: ρ(z) = log(1 + z). Arguments: `scale`, `block`."""

    @staticmethod
    def _rho(z: Tensor) -> Tensor:
        return z.log1p()

    @staticmethod
    def _root_slope(z: Tensor) -> Tensor:
        return (1 + z).rsqrt()


class Tukey(Loss):
    """Ignores all beyond `scale`: ρ(z) = (1 − (1 − z)³)/3, or 1/3. Arguments: `scale`, `block`."""

    @staticmethod
    def _rho(z: Tensor) -> Tensor:
        z = z.clamp_max(1)
        return z * (1 + z * (z / 3 - 1))

    @staticmethod
    def _root_slope(z: Tensor) -> Tensor:
        return 1 - z.clamp_max(1)


def check_loss(option: Any) -> None:
    for loss in [] if option is None else pytree.tree_leaves(option, lambda value: isinstance(value, Loss)):
        if loss is not None and not isinstance(loss, Loss):
            raise TypeError(
                "loss must be Huber(scale), SoftL1(scale), Cauchy(scale) or Tukey(scale), or a pytree of "
                f"them like the residual; got {loss!r}."
            )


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
