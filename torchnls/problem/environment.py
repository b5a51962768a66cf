"""The global settings under which the solver computes, whatever the caller's are."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad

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
        with torch.set_grad_enabled(differentiable):
            yield


@contextlib.contextmanager
def without_derivatives() -> Iterator[None]:
    """`no_grad`, for forward mode too."""
    with torch.no_grad(), forward_ad._set_fwd_grad_enabled(False):
        yield


def outside_compile(fn: F) -> F:
    """Like `torch.compiler.disable`, which takes seconds to import. No compile runs without that import."""
    disabled = torch._disable_dynamo(fn)

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else fn)(*args, **kwargs)

    return call  # type: ignore[return-value]
