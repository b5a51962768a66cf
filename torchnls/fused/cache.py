"""Compiled residuals, by their blueprint."""

from __future__ import annotations

import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

from .blueprint import Blueprint
from .errors import Unsupported, eager_on_failure
from .llvm.jit import Native, lanes_for
from .program import Statement
from .solver import lanes
from .solver.jacobian import linearise

_MOST_KEPT = 64

# Neither the IR's table of nodes nor LLVM is safe to use from two threads.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class Kernel(NamedTuple):
    run: Native
    saved_size: int
    slots: Any


class Compiled:
    """One residual, and its kernels, which are made when they are first needed."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.problem = linearise(blueprint)
        self.lanes = lanes_for(self.problem.dtype)
        self._kernels: dict[lanes.Recipe, Kernel] = {}
        self._natives: dict[tuple[Any, ...], Native] = {}

    def native(self, build: Callable[..., list[Statement]], *arguments: Any) -> Native:
        """Of the program `build(problem, lanes, *arguments)`."""
        with _lock:
            if (key := (build, *arguments)) not in self._natives:
                with eager_on_failure("compiling"):
                    self._natives[key] = Native(build(self.problem, self.lanes, *arguments), self.lanes)
            return self._natives[key]

    def kernel(self, recipe: lanes.Recipe) -> Kernel:
        with _lock:
            if recipe not in self._kernels:
                with eager_on_failure("compiling"):
                    program = lanes.build(self.problem, recipe, self.lanes)
                    self._kernels[recipe] = Kernel(Native(program.body, self.lanes), *program[1:])
            return self._kernels[recipe]


_compiled: OrderedDict[Blueprint, Compiled | str] = OrderedDict()


def compiled(blueprint: Blueprint) -> Compiled:
    """Raises `Unsupported`, and remembers that too."""
    with _lock:
        entry = _compiled.pop(blueprint, None)
        if entry is None:
            try:
                with eager_on_failure("lowering"):
                    entry = Compiled(blueprint)
            except Unsupported as obstacle:
                entry = str(obstacle)
        _compiled[blueprint] = entry
        if len(_compiled) > _MOST_KEPT:
            _compiled.popitem(last=False)
    if isinstance(entry, str):
        raise Unsupported(entry)
    return entry
