"""An optimizer's parameters as one real vector."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..methods.box import Box
from ..methods.minimize.secant import SHORT
from ..problem.bounds import check_pair
from ..runtime import internals

Sides = dict[Tensor, tuple[Tensor, Tensor]]  # by parameter


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(tensor: Tensor) -> int:
    return tensor.numel() * (1 + tensor.is_complex())


GradientMark = tuple[int, int] | None


def mark_of(parameter: Tensor) -> GradientMark:
    """Changes when `.grad` is set or written to."""
    return None if parameter.grad is None else (id(parameter.grad), internals.version_of(parameter.grad))


def is_free(parameter: Tensor, before: GradientMark) -> bool:
    """A tensor that requires no grad is frozen, unless the closure has given it a gradient by hand since `before`."""
    if parameter.requires_grad or parameter.grad is None:
        return parameter.requires_grad and parameter.numel() > 0
    return mark_of(parameter) != before and bool(parameter.grad.any())


class Flat:
    """Vectors have the shape `(n, 1)`, and at least single precision."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        if sparse := [parameter for parameter in parameters if parameter.layout is not torch.strided]:
            raise ValueError(
                f"A parameter of shape {tuple(sparse[0].shape)} is sparse ({sparse[0].layout}), and a step changes "
                "every entry. Make its values a dense parameter, and build the sparse tensor in the closure."
            )
        self._addresses: list[int] = []
        self._follow()
        self._sizes = [value.numel() for value in self._values]
        self.n = sum(self._sizes)
        self.dtype = functools.reduce(torch.promote_types, (value.dtype for value in self._values), torch.float32)
        self.rounds = any(value.dtype != self.dtype for value in self._values)
        if len(devices := {value.device for value in self._values}) > 1:
            raise ValueError(f"The parameters must be on one device; they are on {sorted(map(str, devices))}.")
        (self.device,) = devices
        self._staged = torch.empty(self.n, 1, dtype=self.dtype, device=self.device)
        self._parts = self._split(self._staged)

    def _follow(self) -> None:
        """A closure may give a parameter new memory, by assigning to its `.data`."""
        if (addresses := [parameter.data_ptr() for parameter in self.parameters]) != self._addresses:
            self._addresses, self._values = addresses, [_real(parameter.detach()) for parameter in self.parameters]

    def _split(self, x: Tensor) -> list[Tensor]:
        return list(internals.unflatten_tensors(x.view(-1), self._values))

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        return internals.flatten_tensors(parts).to(self.dtype, copy=len(parts) == 1).view(-1, 1)

    def read(self) -> Tensor:
        self._follow()
        return self._joined(self._values)

    def write(self, x: Tensor) -> None:
        self._follow()
        if self.n <= SHORT:  # a copy is quicker than new views
            self._staged.copy_(x)
        internals.copy_each(self._values, self._parts if self.n <= SHORT else self._split(x))
        torch.clear_autocast_cache()  # around a whole step, autocast would keep its copies of the first weights

    def _dense(self, gradients: Sequence[Tensor | None]) -> list[Tensor]:
        return [
            torch.zeros_like(value) if given is None else _real(given.to_dense() if given.is_sparse else given)
            for given, value in zip(gradients, self._values, strict=True)
        ]

    def flattened(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """One for each parameter; None is zero."""
        return self._joined(self._dense(gradients))

    def concatenated(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """As `flattened`, but with one axis, and by operations that `vmap` takes."""
        return torch.cat([part.reshape(-1).to(self.dtype) for part in self._dense(gradients)])

    def box(self, sides: Sides) -> Box:
        return Box(*(self._joined([sides[parameter][k] for parameter in self.parameters]) for k in range(2)))


def checked_bounds(group: dict[str, Any]) -> list[tuple[Tensor, Tensor]]:
    """The lower and upper bound of each parameter of a group, in that parameter's shape and dtype."""
    parameters, bounds = group["params"], group["bounds"]
    check_pair(bounds or (None, None))
    sides = []
    for name, side, free in zip(("lower", "upper"), bounds or (None, None), (-math.inf, math.inf), strict=True):
        each = side if isinstance(side, list | tuple) and len(side) == len(parameters) else [side] * len(parameters)
        sides.append([_side(name, value, free, p) for value, p in zip(each, parameters, strict=True)])
    pairs = list(zip(*sides, strict=True))
    ordered = [(lower <= upper).all() for lower, upper in pairs]
    if group["bounds"] is not None and ordered and False in (found := torch.stack(ordered).tolist()):
        raise ValueError(f"bounds has lower > upper, or NaN, for parameter {found.index(False)} of its group.")
    return pairs


def _side(name: str, value: Any, free: float, parameter: Tensor) -> Tensor:
    like = _real(parameter.detach())
    if value is not None and parameter.is_complex():
        raise ValueError("bounds cannot limit a complex parameter. Put it in a group without bounds.")
    try:
        given = (
            value
            if isinstance(value, Tensor)
            else torch.as_tensor(free if value is None else value, dtype=like.dtype, device="cpu")
        )
        return given.detach().to(like).expand(like.shape)
    except (RuntimeError, TypeError, ValueError):
        raise ValueError(
            f"The {name} side of bounds must be None, a number, a tensor that broadcasts to each parameter, or a "
            f"list with one of these for each. {value!r} does not fit a parameter of shape {tuple(parameter.shape)}."
        ) from None
