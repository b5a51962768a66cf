"""Fit an option such as `weights` or `bounds` to the pytree and the batch that it belongs to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.internals import pytree
from ..runtime.wrappers import reject_vmap
from .leaves import Leaf, with_tensor


def spread(option: Leaf, spec: pytree.TreeSpec, owner: str) -> list[Leaf]:
    """One value for each leaf of a pytree. A value covers all below it, and a missing key is None."""

    if option.value is None or spec.is_leaf():
        return [option] * spec.num_leaves

    def visit(name: str, value: Any, template: Any) -> list[Leaf]:
        if isinstance(template, int) or not isinstance(value, Mapping | list | tuple):
            return [Leaf(name, value)] * len(pytree.tree_leaves(template))
        if isinstance(template, Mapping) and isinstance(value, Mapping) and value.keys() <= template.keys():
            children = [(key, value.get(key), child) for key, child in template.items()]
        elif isinstance(template, Sequence) and isinstance(value, Sequence) and len(value) == len(template):
            children = list(zip(range(len(value)), value, template, strict=True))
        else:
            raise ValueError(
                f"{name} has {_outline(value)} where {owner} has {_outline(template)}. Give it the "
                f"structure of {owner}, with None where it does not apply, or one value for all."
            )
        return [leaf for key, part, child in children for leaf in visit(f"{name}[{key!r}]", part, child)]

    return visit(option.name, option.value, pytree.tree_unflatten(range(spec.num_leaves), spec))


def _outline(container: Any) -> str:
    if isinstance(container, Mapping):
        return f"the keys {list(container)}"
    return f"{len(container)} entries" if isinstance(container, Sequence) else f"a {type(container).__name__}"


class Batch(NamedTuple):
    """`size` is None without `in_dims`."""

    size: int | None
    dtype: torch.dtype
    device: torch.device
    lead: tuple[int, ...] = ()  # the problems' axes in an option, if that is not just one

    def tensor(self, option: Leaf) -> Tensor:
        """The option as a real tensor on the solve's device, in the dtype that it came with."""
        leaf = with_tensor(option, convert_numbers=True)
        value = leaf.value
        if not isinstance(value, Tensor) or value.is_complex():
            found = "a complex tensor" if isinstance(value, Tensor) else type(value).__name__
            hint = " A list may hold only numbers: write inf, and not None." if isinstance(value, list | tuple) else ""
            raise TypeError(f"{leaf.name} must be a real tensor, an array or a number; got {found}.{hint}")
        reject_vmap(leaf.name, value)
        if value is option.value and value.ndim and value.device != self.device:
            raise ValueError(f"{leaf.name} is on {value.device}, and the inputs on {self.device}. Use .to().")
        if value.dtype == torch.float64 and value.device != self.device:  # which may have no such dtype
            value = value.to(self.dtype)
        return (value.clone() if value.is_inference() else value).to(self.device)

    def aligned(self, name: str, value: Tensor, shape: Sequence[int], target: str) -> Tensor:
        """With an axis for each of `shape`, after one for the problems, which is 1 long if all share it."""
        full = tuple(shape) if self.size is None else (*(self.lead or (self.size,)), *shape)
        if value.ndim > len(full) or any(
            size not in (1, wanted) for size, wanted in zip(value.shape[::-1], full[::-1], strict=False)
        ):
            hint = (
                "Shapes are matched from the right, and the problems come first."
                if self.size is not None
                else "For a batch, name the batch axis of x0 or of an argument in in_dims."
            )
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to {target}, {full}. {hint}"
            )
        return value[(None,) * (len(shape) + max(len(self.lead), 1) - value.ndim)]


def rows_of(value: Tensor, rows: Tensor) -> Tensor:
    """The part of an aligned option that belongs to the problems `rows`."""
    return value.expand(len(rows), *value.shape[1:]) if len(value) == 1 else value[rows]
