"""The global settings under which the solver computes, whatever the caller's are."""

from __future__ import annotations

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from . import internals

_BACK_ENDS = ("cuda", "mkldnn")
_EXACT = frozenset({"none", "ieee"})
_get, _set = internals.get_float32_precision, internals.set_float32_precision


class _Products:
    """torch's setting holds for the whole process, so the first thread in changes it and the last out restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def may_be_reduced(self) -> bool:
        return bool(self._users) or not _EXACT.issuperset(map(_get, _BACK_ENDS, ("matmul", "matmul")))

    def enter(self) -> None:
        with self._lock:
            if not self._users:
                self._own = [_get(name, "matmul") for name in _BACK_ENDS]
                self._overall = "highest"
                with contextlib.suppress(RuntimeError):  # if only the settings for each back end were used
                    self._overall = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest")
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                torch.set_float32_matmul_precision(self._overall)
                for name, precision in zip(_BACK_ENDS, self._own, strict=True):
                    _set(name, "matmul", "none")  # it may have been inherited
                    if _get(name, "matmul") != precision:
                        _set(name, "matmul", precision)


_products = _Products()


def is_reduced() -> bool:
    """Whether the caller has asked torch for less than full precision in products. It also works inside a solve."""
    return _products.may_be_reduced()


class FullPrecision:
    """A context. It changes nothing unless the caller has asked torch for less."""

    def __enter__(self) -> FullPrecision:
        self._autocast: Any = internals.without_autocast() if internals.is_any_autocast_enabled() else None
        self._products = _products.may_be_reduced()
        if self._autocast:
            self._autocast.__enter__()
        if self._products:
            _products.enter()
        return self

    def __exit__(self, *details: object) -> None:
        if self._products:
            _products.leave()
        if self._autocast:
            self._autocast.__exit__(None, None, None)

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """For the caller's own code."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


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
        self._before = torch.is_grad_enabled(), internals.is_forward_grad_enabled()
        self._set(False, False)
        self._hooks = list(iter(internals.pop_saved_tensor_hooks, None))

    def __exit__(self, *_: object) -> None:
        for hooks in reversed(self._hooks):
            internals.push_saved_tensor_hooks(*hooks)
        self._set(*self._before)

    def _set(self, reverse: bool, forward: bool) -> None:
        internals.set_grad_enabled(reverse)
        internals.set_forward_grad_enabled(forward)


@functools.cache
def deferred(module: str) -> Any:
    """One of the compiler's modules, which are slow to load, when it is first needed."""
    return importlib.import_module(f"..{module}", __package__)
