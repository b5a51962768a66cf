"""Decide how autograd computes the backward of the nodes that a function has made."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..runtime import internals
from ..runtime.environment import FullPrecision, is_reduced
from ..runtime.internals import OpOverload, pytree
from ..runtime.operators import tensors_in
from ..runtime.wrappers import layers

F = TypeVar("F", bound=Callable[..., Any])

# Their backward only moves and adds gradients.
_HARMLESS = (
    *("Add", "Sub", "Rsub", "Neg", "Sum", "Where", "View", "Expand", "Select", "Slice", "Split", "Cat"),
    *("Stack", "Unbind", "Unsqueeze", "Squeeze", "Permute", "Transpose", "T", "Clone", "Index", "Alias"),
    *("ToCopy", "UnsafeView", "IndexSelect", "IndexPut", "SplitWithSizes", "Clamp", "ClampMin", "ClampMax"),
)


class NodeMode(internals.DispatchMode):
    """Active while one node runs, and keeps TF32 from it. If the node raises, autograd restores the stack of modes."""

    def for_next_order(self) -> NodeMode:
        """For a node that this one's backward has made."""
        return NodeMode()

    def before(self, gradients: tuple[Tensor | None, ...]) -> None:
        self._since = internals.next_sequence_number()
        internals.push_dispatch_mode(self)

    def after(self, results: tuple[Tensor | None, ...], _: Any) -> None:
        internals.pop_dispatch_mode()
        if torch.is_grad_enabled():
            _hook(results, self._since, self.for_next_order)

    def __torch_dispatch__(
        self, op: OpOverload, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        with FullPrecision():
            return op(*args, **(kwargs or {}))


def with_node_mode(fn: F, make_mode: Callable[[], NodeMode]) -> F:
    """`fn`, each of whose nodes gets a mode unless it has one."""

    @functools.wraps(fn)
    def hooked(*args: Any) -> Any:
        since = internals.next_sequence_number()
        result = fn(*args)
        _hook(pytree.tree_leaves(result), since, make_mode)
        return result

    return hooked  # type: ignore[return-value]


def with_precise_backward(fn: F) -> F:
    """The backward runs outside the solve, under the caller's TF32. Hooks take time, so they need that cause."""
    return with_node_mode(fn, NodeMode) if is_reduced() else fn


def _hook(outputs: Iterable[Any], since: int, make_mode: Callable[[], NodeMode]) -> None:
    """The nodes between `outputs` and the point of the graph's history that `since` marks."""
    until = internals.next_sequence_number()
    pending: list[Any] = [layer.grad_fn for tensor in tensors_in(outputs) for layer in layers(tensor)]
    while pending:
        node = pending.pop()
        if (
            node is None
            or not since <= internals.sequence_number_of(node) < until
            or node.metadata.get("torchnls") == since
        ):
            continue
        if "torchnls" not in node.metadata and node.name().split("Backward")[0] not in _HARMLESS:
            mode = make_mode()
            node.register_prehook(mode.before)
            node.register_hook(mode.after)
        node.metadata["torchnls"] = since
        pending.extend(earlier for earlier, _ in node.next_functions)
