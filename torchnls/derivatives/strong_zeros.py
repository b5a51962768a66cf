"""Backpropagate as if 0 · NaN were 0.

A value that `torch.where` discards gets a zero gradient. Autograd still multiplies that zero by the NaN
or inf from which the value came, and adds the product to the gradient of everything that was broadcast.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..runtime import internals
from ..runtime.internals import OpOverload, pytree
from ..runtime.operators import signature_of, tensors_in
from ..runtime.wrappers import unwrapped
from .node_modes import F, NodeMode, with_node_mode

_PRODUCTS = {"mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "linalg_cross", "convolution_backward"}


def watch(value: Tensor, arrivals: dict[int, Tensor]) -> Tensor:
    """Note the gradient that arrives at `value` from the user's side."""
    if value.requires_grad:
        key = id(value)
        value.register_hook(
            lambda gradient: arrivals.update({} if gradient is None else {key: unwrapped(gradient.detach())})
        )
    return value


def with_strong_zeros(fn: F, arrivals: dict[int, Tensor] | None = None, keeps_inf: bool = False) -> F:
    """`fn`, whose tensor results can be differentiated although NaN arose in values that they ignore.

    NaN or inf among the `arrivals` is real, and a loss scaler, for one, must see it. Then nothing is dropped.
    With `keeps_inf`, an infinite slope that meets no zero stays infinite in every pass.
    """
    return with_node_mode(fn, lambda: _DropNaN(torch.isnan, {} if arrivals is None else arrivals, keeps_inf))


def _not_finite(value: Tensor) -> Tensor:
    return ~value.isfinite()


class _DropNaN(NodeMode):
    def __init__(self, faulty: Callable[[Tensor], Tensor], arrivals: dict[int, Tensor], keeps_inf: bool) -> None:
        super().__init__()
        self._faulty, self._arrivals, self._keeps_inf = faulty, arrivals, keeps_inf

    def for_next_order(self) -> NodeMode:
        """A second derivative runs back toward the discarded values, and meets their infinite slopes."""
        return _DropNaN(torch.isnan if self._keeps_inf else _not_finite, self._arrivals, self._keeps_inf)

    def _zeroed(self, value: Tensor, faulty: Callable[[Tensor], Tensor]) -> Tensor:
        if not (value.is_floating_point() or value.is_complex()) or internals.is_zero_tensor(value):
            return value
        if value.layout is not torch.strided:
            return value
        dropped = faulty(value)
        for gradient in self._arrivals.values():
            dropped = dropped & gradient.isfinite().all()
        return value.masked_fill(dropped, 0)

    def __torch_dispatch__(
        self, op: OpOverload, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        signature = signature_of(op)
        if internals.name_of(op) in _PRODUCTS:
            finite = pytree.tree_map_only(Tensor, lambda t: self._zeroed(t, _not_finite), args)
            result = super().__torch_dispatch__(op, types, finite, kwargs)
            if self._keeps_inf and isinstance(result, Tensor) and not signature.written:
                plain = super().__torch_dispatch__(op, types, args, kwargs)
                result = torch.where(plain.isinf(), plain, result)
        else:
            result = super().__torch_dispatch__(op, types, args, kwargs)
        if signature.is_view or signature.shape_only or internals.name_of(op) == "_to_copy":
            return result
        if signature.written:
            return result.copy_(self._zeroed(result, self._faulty)) if isinstance(result, Tensor) else result
        if not tensors_in(args):
            return result
        return pytree.tree_map_only(Tensor, lambda t: self._zeroed(t, self._faulty), result)
