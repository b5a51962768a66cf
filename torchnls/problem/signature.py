"""The input signature: what follows from the structure of a call's inputs and `in_dims`, whatever their values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.chart import Chart, Piece
from ..runtime import internals
from ..runtime.internals import pytree
from ..runtime.lru import LRU
from ..runtime.tracing import symbolic_tracer_error
from ..runtime.wrappers import reject_vmap
from .broadcast import Batch
from .leaves import LEAF, TENSORS, Leaf, common_device, common_dtype, flatten, with_tensor

_AXES = frozenset({int, type(None)})


def are_plain_axes(in_dims: Any) -> bool:
    return _AXES.issuperset(map(type, in_dims if type(in_dims) is tuple else (in_dims,)))


def check_in_dims(in_dims: Any) -> None:
    if are_plain_axes(in_dims):
        return
    for dim in pytree.tree_leaves(in_dims):
        if dim is not None and (not isinstance(dim, int) or isinstance(dim, bool)):
            raise TypeError(f"in_dims must be None, an int, or a tuple of them over (x0, *args); got {in_dims!r}.")


def flatten_inputs(x0: Any, args: Sequence[Any], in_dims: Any) -> list[tuple[list[Leaf], pytree.TreeSpec]]:
    """The leaves and structure of `x0` and of each argument, every leaf with its batch axis."""
    trees = [x0, *args]
    names = ["x0", *(f"args[{i}]" for i in range(len(args)))]
    explicit = isinstance(in_dims, tuple | list)
    if isinstance(in_dims, dict) or (explicit and len(in_dims) != len(trees)):
        found = ", ".join(
            leaf.describe() for name, tree in zip(names, trees, strict=True) for leaf in flatten(name, tree, True)[0]
        )
        raise ValueError(
            f"in_dims={in_dims!r} must have one entry for x0 and one for each argument, "
            f"{len(trees)} in all ({found}). Use an axis for a batched input and None for a shared one."
        )
    entries = in_dims if explicit else [in_dims] * len(trees)
    return [
        _flatten_input(name, tree, entry, explicit) for name, tree, entry in zip(names, trees, entries, strict=True)
    ]


def _flatten_input(name: str, tree: Any, entry: Any, explicit: bool) -> tuple[list[Leaf], pytree.TreeSpec]:
    if isinstance(tree, Tensor) and (entry is None or (isinstance(entry, int) and -tree.ndim <= entry < tree.ndim)):
        return [Leaf(name, tree, entry)], LEAF
    unknown = name == "x0"
    # A shared list of numbers may be a shape or a list of indices, so the residual gets it as it is.
    leaves, spec = flatten(name, tree, numeric_lists=unknown or (explicit and isinstance(entry, int)))
    uniform = entry is None or isinstance(entry, int)
    dims = [entry] * len(leaves) if uniform else internals.broadcast_over_tree(entry, spec)
    if dims is None:
        raise ValueError(
            f"The in_dims entry {entry!r} does not match the structure of {name} "
            f"({', '.join(leaf.describe() for leaf in leaves)}). Use one axis or None for all of it, "
            "or a pytree of the same structure."
        )
    converted = [
        with_tensor(leaf, unknown or (explicit and dim is not None)) for leaf, dim in zip(leaves, dims, strict=True)
    ]
    return [_with_dim(leaf, dim, explicit) for leaf, dim in zip(converted, dims, strict=True)], spec


def _with_dim(leaf: Leaf, dim: int | None, explicit: bool) -> Leaf:
    if dim is None or not (explicit or isinstance(leaf.value, Tensor)):
        return leaf
    if not isinstance(leaf.value, Tensor) or not -leaf.value.ndim <= dim < leaf.value.ndim:
        raise ValueError(
            f"in_dims batches {leaf.describe()} over axis {dim}, which it does not have. "
            "Give in_dims one entry for each of (x0, *args), with None for a shared input."
        )
    return leaf._replace(dim=dim)


def batch_size(leaves: Sequence[Leaf]) -> int | None:
    """The number of problems, or None if nothing is batched."""
    batched = [(leaf, leaf.value.shape[leaf.dim]) for leaf in leaves if leaf.dim is not None]
    if len({size for _, size in batched}) > 1:
        found = "; ".join(f"{leaf.describe()} has {size} on axis {leaf.dim}" for leaf, size in batched)
        raise ValueError(
            f"The batch sizes differ: {found}. Give every batched input the same size, "
            "or mark an input that all problems share with None in in_dims."
        )
    return batched[0][1] if batched else None


class InputSignature(NamedTuple):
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


_signatures: LRU[InputSignature] = LRU(256)


def signature_and_leaves(
    x0: Any, args: Sequence[Any], in_dims: Any, dtype: torch.dtype | None
) -> tuple[InputSignature, Sequence[Any]]:
    """The checked signature, and the values of the leaves."""
    values = (x0, *args)
    key = _key(values, in_dims, dtype)
    if signature := _signatures.get(key):
        return signature, values
    signature, leaves = _examined(x0, args, in_dims, dtype)
    if key and not signature.dtype_is_guessed:
        _signatures.put(key, signature)
    return signature, [leaf.value for leaf in leaves]


def _key(values: Sequence[Any], in_dims: Any, dtype: torch.dtype | None) -> Any:
    """None unless the inputs are plain tensors."""
    plain = TENSORS.issuperset(map(type, values)) and not any(map(internals.is_wrapped, values))
    if not (plain and are_plain_axes(in_dims)):
        return None
    return in_dims, dtype, *[(value.shape, value.dtype, value.device, value.layout) for value in values]


def _examined(
    x0: Any, args: Sequence[Any], in_dims: Any, dtype: torch.dtype | None
) -> tuple[InputSignature, list[Leaf]]:
    if any(isinstance(leaf, torch.fx.Proxy) for leaf in pytree.tree_leaves((x0, args))):
        raise symbolic_tracer_error()
    (unknowns, x_spec), *arguments = flatten_inputs(x0, args, in_dims)
    specs = tuple(spec for _, spec in arguments)
    leaves = unknowns + [leaf for own, _ in arguments for leaf in own]
    tensors = [leaf for leaf in leaves if isinstance(leaf.value, Tensor)]
    for leaf in tensors:
        reject_vmap(leaf.name, leaf.value)
        if leaf.value.layout is not torch.strided and leaf.dim is not None:
            raise TypeError(f"{leaf.describe()} is sparse, and a batched input must be dense. Pass its .to_dense().")
    for leaf in unknowns:
        _check_unknown(leaf)

    size, device, given = batch_size(leaves), common_device(leaves), common_dtype(leaves)
    dtype = dtype or given or torch.promote_types(torch.get_default_dtype(), torch.float32)
    shapes = tuple(map(_shape_of_one, unknowns))
    if not any(map(math.prod, shapes)):
        found = ", ".join(leaf.describe() for leaf in leaves)
        raise ValueError(f"x0 has no elements ({found}), so there is nothing to solve for.")
    return InputSignature(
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
