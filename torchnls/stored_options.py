"""Keep the tensors and Modules among a layer's options where `nn.Module` finds them."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils import _pytree as pytree


class Slot:
    """Stands for the layer's attribute `name`."""

    def __init__(self, name: str) -> None:
        self.name = name


class Stored(NamedTuple):
    """An option, with a `Slot` for each tensor or Module."""

    leaves: list[Any]
    template: Any  # the option's structure, with the index of each leaf

    def value(self, layer: nn.Module) -> Any:
        leaves = [getattr(layer, leaf.name) if isinstance(leaf, Slot) else leaf for leaf in self.leaves]
        return pytree.tree_map(lambda position: leaves[position - 1], self.template)


def store(layer: nn.Module, name: str, option: Any) -> Stored | None:
    """Register the option's parameters, tensors and Modules under names like `loss_scale` or `bounds_0`."""
    pairs, spec = pytree.tree_flatten_with_path(option)
    leaves = []
    for path, leaf in pairs:
        if isinstance(leaf, Tensor | nn.Module):
            key = re.sub(r"\W+", "_", name + pytree.keystr(path)).strip("_")
            while hasattr(layer, key):
                key += "_"
            if isinstance(leaf, nn.Parameter | nn.Module):
                setattr(layer, key, leaf)
            else:
                layer.register_buffer(key, leaf)
            leaf = Slot(key)
        leaves.append(leaf)
    if not any(isinstance(leaf, Slot) for leaf in leaves):
        return None
    # Positions start at 1, since a loss takes no scale of 0.
    return Stored(leaves, pytree.tree_unflatten(range(1, len(leaves) + 1), spec))
