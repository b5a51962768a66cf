"""The kernel cache: compiled residuals, by their kernel spec."""

from __future__ import annotations

import gc
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from ..runtime.errors import Unsupported, eager_on_failure
from ..runtime.lru import LRU
from .kernel_spec import KernelSpec
from .printing import dump
from .solver.jacobian import linearise

_MOST_KEPT = 64

# Neither the IR's table of nodes nor LLVM is safe to use from two threads.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


T = TypeVar("T")


class Compiled:
    """One residual, and its kernels, which are made when they are first needed."""

    def __init__(self, kernel_spec: KernelSpec) -> None:
        dump("tape", lambda: str(kernel_spec.residual))
        self.linearised = linearise(kernel_spec)
        self._made: dict[tuple[Any, ...], Any] = {}

    def get_or_build(self, make: Callable[..., T], *arguments: Any) -> T:
        """`make(linearised, *arguments)`, once. Raises `Unsupported`, and remembers that too."""
        if (entry := self._made.get(key := (make, *arguments))) is None:
            with _lock:
                if key not in self._made:
                    self._made[key] = _attempt("compiling", lambda: make(self.linearised, *arguments))
                entry = self._made[key]
        if isinstance(entry, str):
            raise Unsupported(entry)
        return entry


def _attempt(doing: str, make: Callable[[], T]) -> T | str:
    # The IR is many small objects that all stay alive. Looking for garbage among them would take half of the time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with eager_on_failure(doing):
            return make()
    except Unsupported as obstacle:
        return str(obstacle)
    finally:
        if collecting:
            gc.enable()


_compiled: LRU[Compiled | str] = LRU(_MOST_KEPT)


def compiled(kernel_spec: KernelSpec) -> Compiled:
    """Raises `Unsupported`, and remembers that too."""
    with _lock:
        if (entry := _compiled.get(kernel_spec)) is None:
            entry = _compiled.put(kernel_spec, _attempt("lowering", lambda: Compiled(kernel_spec)))
    if isinstance(entry, str):
        raise Unsupported(entry)
    return entry
