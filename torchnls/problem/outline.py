"""What follows from the structure of a call's inputs, whatever their values. It is kept for the next call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.utils import _pytree as pytree

from ..runtime.tracing import symbolic_tracer_error
from ..runtime.wrappers import reject_vmap
from .batching import are_plain_axes, batch_size, flatten_inputs
from .broadcast import Batch
from .chart import Chart, Piece
from .leaves import LEAF, TENSORS, Leaf, common_device, common_dtype
from .memo import kept

_MOST_KEPT = 256


class Outline(NamedTuple):
    names: tuple[str, ...]  # of the leaves: those of x0, then those of the arguments
    dims: tuple[int | None, ...]
    x_spec: pytree.TreeSpec
    arg_specs: tuple[pytree.TreeSpec, ...] | None  # None if each argument is one leaf
    data_slots: tuple[int, ...]  # the batched ones among the arguments' leaves
    x_shapes: tuple[torch.Size, ...]  # for one problem
    x_sizes: tuple[int, ...]
    flat_chart: Chart
    batch: Batch
    dtype_is_guessed: bool
    as_given: bool  # whether every tensor already has its dtype and device


_known: dict[Any, Outline] = {}


def outlined(x0: Any, args: Sequence[Any], in_dims: Any, dtype: torch.dtype | None) -> tuple[Outline, Sequence[Any]]:
    """The checked outline, and the values of the leaves."""
    values = (x0, *args)
    key = _key(values, in_dims, dtype)
    if outline := _known.get(key):
        return outline, values
    outline, leaves = _examined(x0, args, in_dims, dtype)
    if key and not outline.dtype_is_guessed:
        kept(_known, key, outline, _MOST_KEPT)
    return outline, [leaf.value for leaf in leaves]


def _key(values: Sequence[Any], in_dims: Any, dtype: torch.dtype | None) -> Any:
    """None unless the inputs are plain tensors."""
    plain = TENSORS.issuperset(map(type, values)) and not any(map(is_functorch_wrapped_tensor, values))
    if not (plain and are_plain_axes(in_dims)):
        return None
    return in_dims, dtype, *[(value.shape, value.dtype, value.device) for value in values]


def _examined(x0: Any, args: Sequence[Any], in_dims: Any, dtype: torch.dtype | None) -> tuple[Outline, list[Leaf]]:
    if any(isinstance(leaf, torch.fx.Proxy) for leaf in pytree.tree_leaves((x0, args))):
        raise symbolic_tracer_error()
    (unknowns, x_spec), *arguments = flatten_inputs(x0, args, in_dims)
    specs = tuple(spec for _, spec in arguments)
    leaves = unknowns + [leaf for own, _ in arguments for leaf in own]
    tensors = [leaf for leaf in leaves if isinstance(leaf.value, Tensor)]
    for leaf in tensors:
        reject_vmap(leaf.name, leaf.value)
    for leaf in unknowns:
        _check_unknown(leaf)

    size, device, given = batch_size(leaves), common_device(leaves), common_dtype(leaves)
    dtype = dtype or given or torch.promote_types(torch.get_default_dtype(), torch.float32)
    shapes = tuple(map(_shape_of_one, unknowns))
    if not any(map(math.prod, shapes)):
        found = ", ".join(leaf.describe() for leaf in leaves)
        raise ValueError(f"x0 has no elements ({found}), so there is nothing to solve for.")
    return Outline(
        names=tuple(leaf.name for leaf in leaves),
        dims=tuple(leaf.dim for leaf in leaves),
        x_spec=x_spec,
        arg_specs=None if all(spec is LEAF for spec in specs) else specs,
        data_slots=tuple(k for k, leaf in enumerate(leaves[len(unknowns) :]) if leaf.dim is not None),
        x_shapes=shapes,
        x_sizes=tuple(map(math.prod, shapes)),
        flat_chart=Chart(tuple(Piece(None, tuple(shape), tuple(shape)) for shape in shapes)),
        batch=Batch(size, dtype, device),
        dtype_is_guessed=given is None,
        as_given=all(leaf.value.dtype is dtype and leaf.value.device == device for leaf in tensors),
    ), leaves


def _check_unknown(leaf: Leaf) -> None:
    if not isinstance(leaf.value, Tensor):
        raise TypeError(f"x0 must hold tensors or numbers; found {leaf.describe()}.")
    if leaf.value.is_complex():
        raise TypeError(
            f"{leaf.name} is complex, and unknowns must be real. Pass torch.view_as_real(x0), "
            "and call torch.view_as_complex in the residual."
        )


def _shape_of_one(leaf: Leaf) -> torch.Size:
    shape = list(leaf.value.shape)
    if leaf.dim is not None:
        del shape[leaf.dim]
    return torch.Size(shape)
