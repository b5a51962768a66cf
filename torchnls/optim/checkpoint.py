"""An optimizer's progress as plain data, which `torch.load(weights_only=True)` accepts."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ..runtime.internals import pytree

KEY = "torchnls"
VERSION = 1
# The names of fields in a checkpoint, where they differ from today's.
_STORED_AS = {
    "gradient_scale": "gauge",
    "best_step": "pace",
    "projections": "pull",
    "sy_diagonal": "overlaps",
    "inverse_curvature": "flatness",
    "extrapolation": "leap",
    "unbounded": "bold",
}


def _key(path: Any) -> str:
    return ".".join(_STORED_AS.get(name, name) for name in pytree.keystr(path).split("."))


def packed(state: Any) -> dict[str, Any]:
    """By the path of each field. Tensors are copied, since some are updated in place."""
    leaves = pytree.tree_flatten_with_path(state)[0]
    return {_key(path): leaf.clone() if isinstance(leaf, Tensor) else float(leaf) for path, leaf in leaves}


def unpacked(saved: dict[str, Any], template: Any) -> Any:
    """In the structure, dtypes and device of `template`."""

    def restore(path: Any, like: Any) -> Any:
        value = saved[_key(path)]
        return value.to(like, copy=True) if isinstance(like, Tensor) else np.float64(value)

    return pytree.tree_map_with_path(restore, template)


def check(saved: Any, kind: str, sizes: list[int]) -> None:
    if not isinstance(saved, dict) or saved.get("version") != VERSION:
        found = saved.get("version") if isinstance(saved, dict) else None
        raise ValueError(
            f"This state_dict has the format {found!r}, and this torchnls reads {VERSION}. Upgrade torchnls."
        )
    if saved["kind"] != kind:
        raise ValueError(f"This state_dict is from {saved['kind']}, and cannot be loaded into {kind}.")
    if saved["sizes"] != sizes:
        raise ValueError(f"This state_dict is for parameters of the sizes {saved['sizes']}, and not {sizes}.")
