"""What the quasi-Newton methods share. They keep their matrices with the problems on axis 0."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...runtime.host import on_host
from ...runtime.wrappers import in_transform
from ..ops import Ops, Value, as_tensor
from .along_line import SecantUpdate

SHORT = 8192  # NumPy is quicker than torch on vectors up to this length


class ProblemsFirst(NamedTuple):
    """Marks the tensors in a solver's state whose first axis runs over the problems, and not their last."""

    value: Any


def flags(ops: Ops, condition: Value, like: Tensor) -> Tensor:
    """A condition as a vector over the problems."""
    if isinstance(condition, Tensor):
        return condition.reshape(-1)
    return as_tensor(ops.where(condition, like.new_ones(1, dtype=torch.bool), False))


def as_rows(vectors: Tensor) -> Tensor:
    """Problems first. The transpose of a single column would be copied as a matrix, which is ten times slower."""
    return vectors.reshape(1, -1) if vectors.shape[1] == 1 else vectors.T


def uses_numpy(tensor: Tensor) -> bool:
    """Whether NumPy can do the small algebra on it, in which the cost of a torch call would be all that counts."""
    return len(tensor) == 1 and on_host(tensor) and not torch.is_grad_enabled() and not in_transform()


class Pair(NamedTuple):
    """Problems first. Where it is not `usable`, the first three are 0, 0 and 1."""

    s: Any  # the step, divided by its length
    y: Any  # the change of the gradient, divided likewise
    sy: Any  # sᵀy
    y_squared: Any  # yᵀy
    size: Any  # that length
    usable: Any  # there was a step, and sᵀy is positive beyond doubt


def secant_pair(ops: Ops, secant: SecantUpdate, arrays: bool = False) -> Pair:
    """In NumPy's arrays if asked for; they do not get the zeros."""
    s, before, after = (v.numpy().T if arrays else as_rows(v) for v in (secant.step, secant.before, secant.after))
    size = _dot(s, s)[:, None] ** 0.5
    s, y = s / size, (after - before) / size
    sy, y_squared = _dot(s, y), _dot(y, y)
    usable = sy > ops.finfo.eps * y_squared**0.5
    if arrays:
        return Pair(s, y, sy, y_squared, size, usable & bool(secant.learn))
    usable = usable & flags(ops, secant.learn, s)
    if ops.may_hold(~usable):
        s, y, sy = (
            torch.where(usable[:, None], s, 0.0),
            torch.where(usable[:, None], y, 0.0),
            torch.where(usable, sy, 1.0),
        )
    return Pair(s, y, sy, y_squared, size, usable)


def _dot(a: Any, b: Any) -> Any:
    return (a[0] @ b[0])[None] if len(a) == 1 else (a * b).sum(1)  # the first makes no copy
