"""What a callback is told of a solver's state."""

from __future__ import annotations

from typing import Any


def of_memory(memory: Any) -> dict[str, Any]:
    """By their names in `Iterate`."""
    return {name: getattr(memory, name) for name in ("damping", "radius", "gain_ratio") if hasattr(memory, name)}


def of_state(state: Any) -> dict[str, Any]:
    """`state` holds tensors, with the problems last."""
    return {"gradient_norm": state.gradient.norm(dim=0), **of_memory(state), **of_memory(state.memory)}
