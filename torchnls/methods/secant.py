"""What the quasi-Newton methods share. They keep their matrices with the problems on axis 0."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .along_line import Lesson
from .ops import Ops, Value


class ProblemsFirst(NamedTuple):
    """Marks the tensors in a solver's state whose first axis runs over the problems, and not their last."""

    value: Any


def flags(condition: Value, like: Tensor) -> Tensor:
    return torch.as_tensor(condition, device=like.device).reshape(-1)


def secant_pair(ops: Ops, lesson: Lesson) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """s and y, both divided by ‖s‖; sᵀy; and whether that is positive beyond doubt. If not, they are 0, 0, 1."""
    s, y = lesson.step.T, (lesson.after - lesson.before).T
    size = torch.linalg.vector_norm(s, dim=1, keepdim=True)
    s, y = s / size, y / size
    overlap = torch.linalg.vecdot(s, y)
    usable = flags(lesson.learn, s) & (overlap > torch.finfo(s.dtype).eps * torch.linalg.vector_norm(y, dim=1))
    if not ops.may_hold(~usable):
        return s, y, overlap, usable
    return (
        torch.where(usable[:, None], s, 0.0),
        torch.where(usable[:, None], y, 0.0),
        torch.where(usable, overlap, 1.0),
        usable,
    )
