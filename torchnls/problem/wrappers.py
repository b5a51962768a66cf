"""Look inside the tensors that `torch.func` wraps."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor
from torch._C import _functorch


def in_transform() -> bool:
    return _functorch.peek_interpreter_stack() is not None


def layers(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor as each enclosing transform sees it, from the innermost to none."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
        yield tensor


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor that owns the memory."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def is_vmapped(tensor: Tensor) -> bool:
    return any(map(_functorch.is_batchedtensor, layers(tensor)))
