"""Backpropagate as if 0 · NaN were 0.

A value that `torch.where` discards gets a zero gradient. Autograd still multiplies that zero by the NaN
or inf from which the value came, and adds the product to the gradient of everything that was broadcast.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from ..problem.probe import signature_of, tensors_in
from ..problem.wrappers import layers, unwrapped

F = TypeVar("F", bound=Callable[..., Any])

_PRODUCTS = {"mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "linalg_cross", "convolution_backward"}
# Their backward only moves and adds gradients.
_HARMLESS = (
    *("Add", "Sub", "Rsub", "Neg", "Sum", "Where", "View", "Expand", "Select", "Slice", "Split", "Cat"),
    *("Stack", "Unbind", "Unsqueeze", "Squeeze", "Permute", "Transpose", "T", "Clone", "Index", "Alias"),
    *("ToCopy", "UnsafeView", "IndexSelect", "IndexPut", "SplitWithSizes", "Clamp", "ClampMin", "ClampMax"),
)


class _Policy(NamedTuple):
    faulty: Callable[[Tensor], Tensor]
    arrivals: dict[int, Tensor]


def watch(value: Tensor, arrivals: dict[int, Tensor]) -> Tensor:
    """Note the gradient that arrives at `value` from the user's side."""
    if value.requires_grad:
        key = id(value)
        value.register_hook(
            lambda gradient: arrivals.update({} if gradient is None else {key: unwrapped(gradient.detach())})
        )
    return value


def with_strong_zeros(fn: F, arrivals: dict[int, Tensor] | None = None) -> F:
    """`fn`, whose tensor results can be differentiated although NaN arose in values that they ignore.

    NaN or inf among the `arrivals` is real, and a loss scaler, for one, must see it. Then nothing is dropped.
    """

    @functools.wraps(fn)
    def guarded(*args: Any) -> Any:
        since = torch.autograd._get_sequence_nr()
        result = fn(*args)
        _guard(pytree.tree_leaves(result), since, _Policy(torch.isnan, {} if arrivals is None else arrivals))
        return result

    return guarded  # type: ignore[return-value]


def _not_finite(value: Tensor) -> Tensor:
    return ~value.isfinite()


def _guard(outputs: Iterable[Any], since: int, policy: _Policy) -> None:
    """Hook the nodes between `outputs` and the point of the graph's history that `since` marks."""
    until = torch.autograd._get_sequence_nr()
    pending: list[Any] = [layer.grad_fn for tensor in tensors_in(outputs) for layer in layers(tensor)]
    while pending:
        node = pending.pop()
        if node is None or not since <= node._sequence_nr() < until or node.metadata.get("torchnls") == since:
            continue
        if "torchnls" not in node.metadata and node.name().split("Backward")[0] not in _HARMLESS:
            mode = _DropNaN(policy)
            node.register_prehook(mode.before)
            node.register_hook(mode.after)
        node.metadata["torchnls"] = since
        pending.extend(earlier for earlier, _ in node.next_functions)


class _DropNaN(TorchDispatchMode):
    """Active while one node runs. If the node raises, autograd restores the stack of modes itself."""

    def __init__(self, policy: _Policy) -> None:
        super().__init__()
        self._policy = policy

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def before(self, gradients: tuple[Tensor | None, ...]) -> None:
        self._since = torch.autograd._get_sequence_nr()
        torch._C._push_on_torch_dispatch_stack(self)

    def after(self, results: tuple[Tensor | None, ...], _: Any) -> None:
        torch._C._pop_torch_dispatch_stack(None)
        if torch.is_grad_enabled():
            # A second derivative runs back toward the discarded values, and meets their infinite slopes.
            _guard(results, self._since, self._policy._replace(faulty=_not_finite))

    def _zeroed(self, value: Tensor, faulty: Callable[[Tensor], Tensor]) -> Tensor:
        if not (value.is_floating_point() or value.is_complex()) or value._is_zerotensor():
            return value
        dropped = faulty(value)
        for gradient in self._policy.arrivals.values():
            dropped = dropped & gradient.isfinite().all()
        return value.masked_fill(dropped, 0)

    def __torch_dispatch__(
        self, op: OpOverload, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        signature = signature_of(op)
        if op._opname in _PRODUCTS:
            args = pytree.tree_map_only(Tensor, lambda t: self._zeroed(t, _not_finite), args)
        result = op(*args, **(kwargs or {}))
        if signature.is_view or signature.shape_only or op._opname == "_to_copy":
            return result
        if signature.written:
            return result.copy_(self._zeroed(result, self._policy.faulty)) if isinstance(result, Tensor) else result
        if not tensors_in(args):
            return result
        return pytree.tree_map_only(Tensor, lambda t: self._zeroed(t, self._policy.faulty), result)
