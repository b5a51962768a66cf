"""What torch's tracers make of a solve, whose iterations depend on values and whose kernels they cannot see."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import internals
from .errors import ResidualError
from .internals import pytree
from .operators import tensors_in

F = TypeVar("F", bound=Callable[..., Any])


def symbolic_tracer_error() -> ResidualError:
    return ResidualError(
        "A torchnls solve cannot be traced by torch.export, torch.fx, make_fx, ONNX export or with fake tensors: its "
        "iterations depend on the values. Trace the parts before and after it; or use torch.compile, which runs the "
        "solve between two graphs."
    )


def reject_symbolic_tracers() -> None:
    if internals.is_symbolic_tracing():
        raise symbolic_tracer_error()


def reject_trace(what: str) -> None:
    if internals.is_jit_tracing():
        raise ResidualError(f"torch.jit.trace cannot record {what}. Trace the parts before and after it.")


@contextlib.contextmanager
def _paused() -> Iterator[None]:
    state = internals.get_jit_tracing_state()
    internals.set_jit_tracing_state(None)
    try:
        with torch.no_grad():
            yield
    finally:
        internals.set_jit_tracing_state(state)


class _Captures(TorchFunctionMode):
    """Notes the tensors that some functions take from outside in their first calls."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._own: dict[int, Tensor] = {}

    def watching(self, fn: Any) -> Any:
        calls = 0

        @functools.wraps(fn, updated=())
        def watched(*args: Any) -> Any:
            nonlocal calls
            if (calls := calls + 1) > 1:
                return fn(*args)
            self._own.update((id(tensor), tensor) for tensor in tensors_in(pytree.tree_leaves(args)))
            with self:
                return fn(*args)

        return watched if callable(fn) else fn

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        read = tensors_in([*args, *(kwargs or {}).values()])
        self.found.update((id(tensor), tensor) for tensor in read if id(tensor) not in self._own)
        result = func(*args, **(kwargs or {}))
        self._own.update((id(tensor), tensor) for tensor in tensors_in([result]) if id(tensor) not in self.found)
        return result


def as_one_node(call: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """`call(*args, **kwargs)`, as a node of torch.jit.trace's graph that makes the call again whenever it runs.

    The user's functions are the first of `args`, and `equality`.
    """
    if torch.onnx.is_in_onnx_export():
        raise symbolic_tracer_error()
    leaves, spec = pytree.tree_flatten((args, kwargs))
    captures, given = _Captures(), [leaf for leaf in leaves if isinstance(leaf, Tensor)]
    with _paused():
        functions = {name: captures.watching(kwargs[name]) for name in ("equality", "model", "A") if name in kwargs}
        results, structure = pytree.tree_flatten(
            call(*map(captures.watching, args[:1]), *args[1:], **kwargs | functions)
        )
    captured = list(captures.found.values())

    class Solve(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
            with _paused():
                if not all(map(_are_equal, tensors[len(given) :], captured)):
                    raise RuntimeError(
                        "This traced solve's function captures a tensor that the model computes, and that has changed. "
                        "Pass it among the solve's arguments, and trace again."
                    )
                fresh = iter(tensors)
                args, kwargs = pytree.tree_unflatten(
                    [next(fresh) if isinstance(v, Tensor) else v for v in leaves], spec
                )
                found = tensors_in(pytree.tree_leaves(call(*args, **kwargs)))
            return tuple(tensor.clone() for tensor in found)  # the tracer must have seen the outputs made

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor) -> Any:
            raise RuntimeError("A solve that torch.jit.trace has recorded has no backward. Train the model itself.")

    outputs = iter(Solve.apply(*given, *captured))
    return pytree.tree_unflatten([next(outputs) if isinstance(v, Tensor) else v for v in results], structure)


def _are_equal(a: Tensor, b: Tensor) -> bool:
    return a is b or (a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all()))


def traced_as_one_node(fn: F) -> F:
    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        return as_one_node(fn, args, kwargs) if internals.is_jit_tracing() else fn(*args, **kwargs)

    return call  # type: ignore[return-value]
