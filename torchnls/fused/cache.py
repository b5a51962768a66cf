"""Compiled residuals, by their tape."""

from __future__ import annotations

import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

from .errors import Unsupported
from .llvm.jit import Native, lanes_for
from .lower import lower
from .record import Tape
from .solver import lanes
from .solver.jacobian import linearise

_MOST_TAPES = 64

# Neither the IR's table of nodes nor LLVM is safe to use from two threads.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class Kernel(NamedTuple):
    run: Native
    saved_size: int


class Compiled:
    """One residual, and its kernels, which are made when they are first needed."""

    def __init__(self, tape: Tape) -> None:
        self.problem = linearise(lower(tape))
        self.lanes = lanes_for(self.problem.dtype)
        self._kernels: dict[tuple[Any, bool], Kernel] = {}

    def kernel(self, rule: Callable[..., Any], settings: int, orthogonal: bool) -> Kernel:
        with _lock:
            if (rule, orthogonal) not in self._kernels:
                program = lanes.build(self.problem, rule, settings, orthogonal, self.lanes)
                self._kernels[rule, orthogonal] = Kernel(Native(program.body, self.lanes), program.saved_size)
            return self._kernels[rule, orthogonal]


_compiled: OrderedDict[Tape, Compiled | str] = OrderedDict()


def compiled(tape: Tape) -> Compiled:
    """Raises `Unsupported`, and remembers that too."""
    with _lock:
        entry = _compiled.pop(tape, None)
        if entry is None:
            try:
                entry = Compiled(tape)
            except Unsupported as obstacle:
                entry = str(obstacle)
        _compiled[tape] = entry
        if len(_compiled) > _MOST_TAPES:
            _compiled.popitem(last=False)
    if isinstance(entry, str):
        raise Unsupported(entry)
    return entry
