"""The global settings under which the solver computes, whatever the caller's are."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch._C import _functorch

from .wrappers import in_transform

F = TypeVar("F", bound=Callable[..., Any])


@contextlib.contextmanager
def solver_environment() -> Iterator[None]:
    """No autocast and no inference mode. Grad mode is on if a graph is wanted."""
    differentiable = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if torch._C._is_any_autocast_enabled():
            stack.enter_context(torch._C._DisableAutocast())
        if in_transform():  # the loop over problems uses plain autograd
            allowed = _functorch.get_inplace_requires_grad_allowed()
            stack.callback(_functorch.set_inplace_requires_grad_allowed, allowed)
            _functorch.set_inplace_requires_grad_allowed(True)
        with torch.set_grad_enabled(differentiable):
            yield


def outside_compile(fn: F) -> F:
    """Like `torch.compiler.disable`, which takes seconds to import. No compile runs without that import."""
    disabled = torch._disable_dynamo(fn)

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else fn)(*args, **kwargs)

    return call  # type: ignore[return-value]
