"""Turn what a user passes into named tensors of one dtype on one device."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.internals import pytree

TENSORS = frozenset({Tensor, torch.nn.Parameter})  # the types that are no subclass with ways of its own
INTEGERS = frozenset({torch.int32, torch.int64, torch.uint32, torch.uint64})  # those that float32 cannot hold


class Leaf(NamedTuple):
    """One leaf of `x0` or `args`, and the axis that runs over problems (None if it is shared)."""

    name: str
    value: Any
    dim: int | None = None
    typed: bool = True  # False for Python numbers, which take the dtype and device of the rest

    def describe(self) -> str:
        if isinstance(self.value, Tensor):
            return f"{self.name} {tuple(self.value.shape)}"
        return f"{self.name} ({type(self.value).__name__})"


def is_numeric_list(value: Any) -> bool:
    """Whether this is a list or tuple of numbers, nested or not: a tensor written by hand."""
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and (all(isinstance(v, numbers.Number) for v in value) or all(map(is_numeric_list, value)))
    )


def is_array_like(value: Any) -> bool:
    """Whether this is an array of another library than torch or NumPy, such as a pandas Series."""
    return hasattr(type(value), "__array__") and not isinstance(value, Tensor | np.ndarray | np.generic)


def behind_a_mask(tree: Any) -> Any:
    """For a call with `mask=`: masked arrays get NaN where they are masked, which shows if that mask misses any."""

    def filled(array: np.ma.MaskedArray) -> np.ndarray:
        return (
            array.filled(np.nan)
            if array.dtype.kind in "fc"
            else array.filled(False)
            if array.dtype == bool
            else array.data
        )

    if tree is None or type(tree) in TENSORS or (type(tree) is tuple and TENSORS.issuperset(map(type, tree))):
        return tree
    return (
        pytree.tree_map_only(np.ma.MaskedArray, filled, tree)
        if any(map(np.ma.is_masked, pytree.tree_leaves(tree)))
        else tree
    )


def with_tensor(leaf: Leaf, convert_numbers: bool) -> Leaf:
    """Convert a NumPy array, and Python numbers too if asked. Anything else stays as it is."""
    value = leaf.value
    if isinstance(value, Tensor):
        return leaf
    by_hand = convert_numbers and (isinstance(value, numbers.Number) or is_numeric_list(value))
    if not (by_hand or isinstance(value, np.ndarray) or (convert_numbers and is_array_like(value))):
        return leaf
    if np.ma.is_masked(value):
        raise ValueError(
            f"{leaf.name} is a NumPy masked array, and a tensor has no mask. Leave its masked entries out of a "
            "residual with mask=~numpy.ma.getmaskarray(array); or pass array.filled(value)."
        )
    try:
        array = np.asarray(value)
        # A copy, because torch takes neither read-only, reversed nor foreign-endian arrays.
        tensor = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{leaf.name} cannot be made a tensor ({error}). Pass a tensor.") from None
    return leaf._replace(value=tensor, typed=not by_hand)


def flatten(name: str, tree: Any, numeric_lists: bool) -> tuple[list[Leaf], pytree.TreeSpec]:
    """The leaves of a pytree, each named by its path. With `numeric_lists`, `[1, 2]` is one leaf."""
    if isinstance(tree, Tensor):
        return [Leaf(name, tree)], LEAF
    pairs, spec = pytree.tree_flatten_with_path(tree, is_numeric_list if numeric_lists else None)
    return [Leaf(name + pytree.keystr(path), value) for path, value in pairs], spec


LEAF = pytree.tree_structure(0)


def unflatten(leaves: Sequence[Any], spec: pytree.TreeSpec) -> Any:
    return leaves[0] if spec is LEAF else pytree.tree_unflatten(leaves, spec)


def common_dtype(leaves: Sequence[Leaf]) -> torch.dtype | None:
    """float64 if any floating leaf has that precision, else float32; None if no leaf is floating."""
    found = {
        leaf.value.dtype
        for leaf in leaves
        if leaf.typed and isinstance(leaf.value, Tensor) and (leaf.value.is_floating_point() or leaf.value.is_complex())
    }
    if not found:
        return None
    return torch.float64 if found & {torch.float64, torch.complex128} else torch.float32


def common_device(leaves: Sequence[Leaf]) -> torch.device:
    """The one device of the leaves. As in torch, a 0-d CPU tensor goes with any device."""
    owners: dict[torch.device, str] = {}
    for leaf in leaves:
        value = leaf.value
        if leaf.typed and isinstance(value, Tensor) and (value.ndim or not value.is_cpu):
            owners.setdefault(value.device, leaf.name)
    if len(owners) > 1:
        found = ", ".join(f"{name} on {device}" for device, name in owners.items())
        raise ValueError(f"The inputs are on different devices: {found}. Move them to one with .to().")
    return next(iter(owners), torch.device("cpu"))


def promote(value: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Bring a floating or complex tensor to the solve's precision. Integers may be indices: they stay."""
    kind = value.dtype
    return converted(
        value, dtype.to_complex() if kind.is_complex else dtype if kind.is_floating_point else kind, device
    )


def converted(value: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    return value if value.dtype is dtype and value.device == device else value.to(device, dtype)
