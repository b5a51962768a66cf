"""`in_dims`: which axis of each input runs over the problems."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils import _pytree as pytree

from .leaves import LEAF, Leaf, flatten, with_tensor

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
    dims = [entry] * len(leaves) if uniform else pytree._broadcast_to_and_flatten(entry, spec)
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
