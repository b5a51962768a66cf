"""Identity functions that act when a backward pass goes through them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..runtime.wrappers import change_of

OnBackward = Callable[[Tensor], Tensor | None]


class _BackwardHook(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, on_backward: OnBackward, on_tangent: OnBackward | None) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.on_backward, ctx.on_tangent = inputs
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None, None]:
        return None if gradient is None else ctx.on_backward(gradient), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return ctx.on_tangent(tangent) if ctx.on_tangent else tangent


def backward_hook(value: Tensor, on_backward: OnBackward) -> Tensor:
    """`value`, whose gradient is replaced by `on_backward(gradient)`."""
    return _BackwardHook.apply(value, on_backward, None)


def failing(value: Tensor, message: str) -> Tensor:
    def fail(gradient: Tensor) -> Tensor:
        raise RuntimeError(message)

    return _BackwardHook.apply(value, fail, fail)


def first_order_only(value: Tensor, message: str) -> Tensor:
    """`value`, whose gradient raises if it is differentiated."""
    return backward_hook(value, lambda gradient: failing(gradient + change_of(value), message))


def for_second_order(value: Tensor) -> Tensor:
    """Mark a path that adds nothing to a first derivative, and is exact for a second but not a third."""
    differentiated_again = False

    def first(gradient: Tensor) -> Tensor | None:
        nonlocal differentiated_again
        differentiated_again |= torch.is_grad_enabled()
        return backward_hook(gradient, second) if differentiated_again else None

    def second(gradient: Tensor) -> Tensor:
        return failing(gradient, "The implicit backward gives first and second derivatives, but no third.")

    return backward_hook(value, first)
