"""The arguments and schemas of ATen operators."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import internals
from .internals import OpOverload
from .wrappers import unwrapped

_SEQUENCES = (list, tuple)


def storage_of(tensor: Tensor) -> int:
    tensor = unwrapped(tensor)
    return internals.storage_id(tensor) if tensor.layout is torch.strided else id(tensor)


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, _SEQUENCES):
            found += tensors_in(value)
    return found


@dataclass(frozen=True)
class Signature:
    """The parts of an operation's schema that matter here."""

    names: tuple[str, ...]
    written: tuple[str, ...]
    is_view: bool
    is_random: bool
    has_side_effects: bool  # in some calls
    reads_value: bool
    shape_only: bool  # its tensor argument gives only a shape and a dtype


@functools.cache
def signature_of(op: OpOverload) -> Signature:
    parameters, name = internals.parameters_of(op), internals.name_of(op)
    reshapes = torch.Tag.inplace_view in op.tags
    written = tuple(a.name for a in parameters if a.alias_info and a.alias_info.is_write)
    return Signature(
        names=tuple(a.name for a in parameters),
        written=() if reshapes else written,
        is_view=op.is_view or name == "_unsafe_view" or reshapes,
        is_random=torch.Tag.nondeterministic_seeded in op.tags,
        has_side_effects=bool(written) or torch.Tag.nondeterministic_seeded in op.tags or "batch_norm" in name,
        reads_value=torch.Tag.data_dependent_output in op.tags or name == "is_nonzero",
        shape_only=name.endswith("_like") or name.startswith("new_"),
    )
