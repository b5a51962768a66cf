"""Sets on which a step is x ⊕ δ and not x + δ."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..runtime.errors import first_index

# Where the sphere's tangent basis jumps. No symmetric problem has its answer there, as it might at 0.
_POLE_SWITCH = -0.618


@dataclass(frozen=True)
class Manifold:
    """Your own x ⊕ δ.

    Args:
        retract: `retract(x, delta)` for one problem. It returns a point shaped like `x`, which is `x` for
            δ = 0, and has finite derivatives there.
        tangent_shape: The shape of δ, or its length.
    """

    retract: Callable[[Tensor, Tensor], Tensor]
    tangent_shape: int | Sequence[int]

    def __post_init__(self) -> None:
        if not callable(self.retract):
            raise TypeError(f"retract must be a function of (x, delta); got {self.retract!r}.")
        shape = self.tangent_shape
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        if not all(isinstance(size, numbers.Integral) and size > 0 for size in sizes):
            raise ValueError(f"tangent_shape must be a positive length, or a tuple of them; got {shape!r}.")
        object.__setattr__(self, "tangent_shape", sizes)


class BuiltIn:
    """A point lies along the last axis, and any axes before it broadcast."""

    _layout: str

    @classmethod
    def retract(cls, x: Tensor, delta: Tensor) -> Tensor:
        """x ⊕ δ"""
        raise NotImplementedError

    @classmethod
    def _dimension(cls, size: int) -> int | None:
        """The length of a tangent; None if points cannot have this length."""
        raise NotImplementedError

    @classmethod
    def _sizes(cls, x: Tensor) -> Tensor:
        """For each tangent coordinate, the size against which a step along it is small."""
        raise NotImplementedError

    @classmethod
    def _entered(cls, x: Tensor, name: str) -> Tensor:
        """A user's start, moved onto the manifold."""
        return x


def length(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def unit_start(x: Tensor, name: str, what: str, remedy: str) -> Tensor:
    peak = x.detach().abs().amax(-1, keepdim=True)
    if (peak == 0).any():
        raise ValueError(f"{name}{first_index(peak[..., 0] == 0)} has a zero {what}. {remedy}")
    x = x / peak
    return x / length(x)


class Sphere(BuiltIn):
    """Unit vectors of any length d. A tangent has d − 1 coordinates in an orthonormal basis."""

    _layout = "a unit vector of 2 or more entries"

    @classmethod
    def retract(cls, x: Tensor, delta: Tensor) -> Tensor:
        # The reflection that swaps x with a pole maps the pole's tangents to those of x.
        head, last = x[..., :-1], x[..., -1:]
        pole = torch.where(last > _POLE_SWITCH, 1.0, -1.0).to(x.dtype)
        along = (head * delta).sum(-1, keepdim=True)
        moved = torch.cat([head + delta - head * (along / (1 + pole * last)), last - pole * along], -1)
        return moved / length(moved)

    @classmethod
    def _dimension(cls, size: int) -> int | None:
        return size - 1 if size > 1 else None

    @classmethod
    def _sizes(cls, x: Tensor) -> Tensor:
        return length(x).expand_as(x[..., 1:])

    @classmethod
    def _entered(cls, x: Tensor, name: str) -> Tensor:
        return unit_start(x, name, "vector, which has no direction", "Start Sphere from any other vector.")
