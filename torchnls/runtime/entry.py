"""Set up a public call, whatever the caller has torch doing at the time."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from torch import Tensor

from . import fork, internals
from .internals import dispatch_mode_depth, function_mode_depth, pytree
from .tracing import reject_symbolic_tracers

F = TypeVar("F", bound=Callable[..., Any])


class AroundAFunction:
    """A mode that torchnls puts around a user's function. It is set aside while that makes a solve of its own."""

    def note_solve(self, results: list[Tensor]) -> None:
        pass


def entry_point(fn: F) -> F:
    """`fn`, kept from torch.compile and from tracers that would miss its kernels, and safe after a fork."""

    def guarded(*args: Any, **kwargs: Any) -> Any:
        if not (dispatch_mode_depth() or function_mode_depth() or fork.is_child):
            return fn(*args, **kwargs)
        reject_symbolic_tracers()
        with fork.safe_threads(), _own_modes_set_aside() as modes:
            result = fn(*args, **kwargs)
            for mode in modes:
                mode.note_solve([leaf for leaf in pytree.tree_leaves(result) if isinstance(leaf, Tensor)])
        return result

    disabled = internals.hidden_from_dynamo(guarded)

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (disabled if internals.DYNAMO in sys.modules else guarded)(*args, **kwargs)

    return call  # type: ignore[return-value]


@contextlib.contextmanager
def _own_modes_set_aside() -> Iterator[list[AroundAFunction]]:
    functions, dispatch = internals.MODE_STACKS
    with _set_aside(*functions) as function_modes, _set_aside(*dispatch) as dispatch_modes:
        yield function_modes + dispatch_modes


@contextlib.contextmanager
def _set_aside(
    listed: Callable[[], list[Any]], pop: Callable[[], Any], push: Callable[[Any], None]
) -> Iterator[list[AroundAFunction]]:
    """From one stack of modes."""

    def swap(old: list[Any], new: list[Any]) -> None:
        for _ in old if own else ():
            pop()
        for mode in new if own else ():
            push(mode)

    stack = listed()
    own = [mode for mode in stack if isinstance(mode, AroundAFunction)]
    others = [mode for mode in stack if not isinstance(mode, AroundAFunction)]
    swap(stack, others)
    try:
        yield own
    finally:
        swap(others, stack)
