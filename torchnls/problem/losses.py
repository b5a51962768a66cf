"""Robust losses. With z = (r / scale)², a term costs ½ scale² ρ(z), and ρ(z) ≈ z for small z."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree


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
