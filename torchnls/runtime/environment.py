"""The global settings under which the solver computes, whatever the caller's are."""

from __future__ import annotations

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any

import torch

from .precision import FullPrecision


def solver_environment() -> contextlib.AbstractContextManager[Any]:
    """No autocast, no TF32 and no inference mode. Grad mode is on if a graph is wanted."""
    return _outside_inference_mode() if torch.is_inference_mode_enabled() else FullPrecision()


@contextlib.contextmanager
def _outside_inference_mode() -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad(), FullPrecision():
        yield


class without_derivatives:
    """`no_grad`, for forward mode too.

    A graph that is recorded inside all the same is short-lived, so the caller's hooks on saved tensors, such as those
    of activation checkpointing, are kept from it.
    """

    def __enter__(self) -> None:
        self._before = torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()
        self._set(False, False)
        self._hooks = []
        while hooks := torch._C._autograd._top_saved_tensors_default_hooks(True):
            self._hooks.append(hooks)
            torch._C._autograd._pop_saved_tensors_default_hooks()

    def __exit__(self, *_: object) -> None:
        for hooks in reversed(self._hooks):
            torch._C._autograd._push_saved_tensors_default_hooks(*hooks)
        self._set(*self._before)

    def _set(self, reverse: bool, forward: bool) -> None:
        torch._C._set_grad_enabled(reverse)
        torch._C._set_fwd_grad_enabled(forward)


@functools.cache
def deferred(module: str) -> Any:
    """One of the compiler's modules, which are slow to load, when it is first needed."""
    return importlib.import_module(f"..{module}", __package__)
