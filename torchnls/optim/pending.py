"""Scalars that a device has yet to hand over.

Arithmetic on them is only noted. When the host first needs a value it fetches all that are outstanding in one
transfer, and does the arithmetic itself, in float64. A value that a vector needs before that is worked out on the
device.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..methods.ops import Operators


class Readback:
    """The results of one run's reductions."""

    def __init__(self, like: Tensor) -> None:
        self._like, self._outstanding, self.transfers = like, list[Pending](), 0

    def pending(self, value: Tensor) -> Pending:
        self._outstanding.append(scalar := Pending(self, None, None, ()))
        scalar.tensor = value.detach().reshape(())
        return scalar

    def fetch(self) -> None:
        tensors = [scalar.on_device() for scalar in self._outstanding]
        dtype = functools.reduce(torch.promote_types, (value.dtype for value in tensors), self._like.dtype)
        values = torch.stack([value.to(dtype) for value in tensors]).tolist()
        for scalar, tensor, value in zip(self._outstanding, tensors, values, strict=True):
            scalar.value = np.bool_(value) if tensor.dtype == torch.bool else np.float64(value)
        self._outstanding, self.transfers = [], self.transfers + 1

    def tensor(self, value: Any) -> Tensor:
        value = known_if_free(value)
        if isinstance(value, Pending | Tensor):
            return value.on_device() if isinstance(value, Pending) else value
        if isinstance(value, bool | np.bool_):
            return self._like.new_full((), bool(value), dtype=torch.bool)
        # torch refuses to round a number to inf.
        return self._like.new_full((), float(np.float32(value) if self._like.dtype == torch.float32 else value))


def known_if_free(value: Any) -> Any:
    return value.known() if isinstance(value, Pending) and value.has_arrived else value


def noted(on_host: Callable[..., Any], on_device: Callable[..., Tensor], *operands: Any) -> Any:
    """One operation on any mix of vectors, the host's scalars and pending ones."""
    operands = tuple(map(known_if_free, operands))
    readback = next((operand.readback for operand in operands if isinstance(operand, Pending)), None)
    if readback is None:
        return on_host(*operands)
    if any(isinstance(operand, Tensor) for operand in operands):
        return on_device(*map(readback.tensor, operands))
    return Pending(readback, on_host, on_device, operands)


class Pending(Operators):
    __array_ufunc__ = None  # so that NumPy's scalars leave the operators to it

    def __init__(self, readback: Readback, on_host: Any, on_device: Any, operands: tuple[Any, ...]) -> None:
        self.readback, self._on_host, self._on_device, self._operands = readback, on_host, on_device, operands
        self._transfer = readback.transfers
        self.tensor: Tensor | None = None
        self.value: Any = None

    @staticmethod
    def combined(fn: Callable[..., Any], *operands: Any) -> Any:
        return noted(fn, fn, *operands)

    @property
    def has_arrived(self) -> bool:
        return self._transfer < self.readback.transfers

    def known(self) -> Any:
        if not self.has_arrived:
            self.readback.fetch()
        if self.value is None:
            with np.errstate(all="ignore"):
                self.value, self._operands = self._on_host(*map(known_if_free, self._operands)), ()
        return self.value

    def on_device(self) -> Tensor:
        if self.tensor is None:
            self.tensor = self._on_device(*map(self.readback.tensor, self._operands))
        return self.tensor

    def __bool__(self) -> bool:
        return bool(self.known())

    def __float__(self) -> float:
        return float(self.known())
