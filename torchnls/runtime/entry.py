"""Set up a public call, whatever the caller has torch doing at the time."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, overrides
from torch._C import _len_torch_dispatch_stack, _len_torch_function_stack
from torch.utils import _python_dispatch
from torch.utils import _pytree as pytree

from . import fork
from .tracing import reject_symbolic_tracers

F = TypeVar("F", bound=Callable[..., Any])


class AroundAFunction:
    """A mode that torchnls puts around a user's function. It is set aside while that makes a solve of its own."""

    def note_solve(self, results: list[Tensor]) -> None:
        pass


def entry_point(fn: F) -> F:
    """`fn`, kept from torch.compile and from tracers that would miss its kernels, and safe after a fork."""

    def guarded(*args: Any, **kwargs: Any) -> Any:
        if not (_len_torch_dispatch_stack() or _len_torch_function_stack() or fork.is_child):
            return fn(*args, **kwargs)
        reject_symbolic_tracers()
        with fork.safe_threads(), _own_modes_set_aside() as modes:
            result = fn(*args, **kwargs)
            for mode in modes:
                mode.note_solve([leaf for leaf in pytree.tree_leaves(result) if isinstance(leaf, Tensor)])
        return result

    # Like `torch.compiler.disable`, which takes seconds to import. No compile runs without that import.
    disabled = torch._disable_dynamo(guarded)

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else guarded)(*args, **kwargs)

    return call  # type: ignore[return-value]


@contextlib.contextmanager
def _own_modes_set_aside() -> Iterator[list[AroundAFunction]]:
    with (
        _set_aside(overrides, overrides._get_current_function_mode_stack()) as function_modes,
        _set_aside(_python_dispatch, _python_dispatch._get_current_dispatch_mode_stack()) as dispatch_modes,
    ):
        yield function_modes + dispatch_modes


@contextlib.contextmanager
def _set_aside(owner: Any, stack: list[Any]) -> Iterator[list[AroundAFunction]]:
    """`owner` is the module of torch that pushes and pops the modes of this `stack`."""

    def swap(old: list[Any], new: list[Any]) -> None:
        for _ in old if own else ():
            owner._pop_mode()
        for mode in new if own else ():
            owner._push_mode(mode)

    own = [mode for mode in stack if isinstance(mode, AroundAFunction)]
    others = [mode for mode in stack if not isinstance(mode, AroundAFunction)]
    swap(stack, others)
    try:
        yield own
    finally:
        swap(others, stack)
