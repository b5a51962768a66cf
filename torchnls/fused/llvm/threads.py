"""Run a kernel on `torch.get_num_threads()` threads."""

from __future__ import annotations

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from ...runtime import fork, internals
from .tasks import Team

# In vector operations, of which a core does about five in a nanosecond.
_WORTH_A_THREAD = 150_000
_WORTH_A_CLAIM = 1_000_000
_LONGEST_RUN = 200_000_000

_Launch = Callable[[int, int, int], None]  # the address of a function, its argument, and the number of threads
_MEMBER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # a call releases the GIL


def team_for(tasks: int, work: int, lanes: int = 1, rounds: int | None = None) -> Team:
    """`lanes` tasks cost `work` together. With `rounds`, they take that many units of fuel, and cost it each time."""
    blocks, whole = -(-tasks // lanes), work * (rounds or 1)
    threads = max(1, min(fork.kernel_threads(), blocks, blocks * whole // _WORTH_A_THREAD))
    grain = max(1, min(_WORTH_A_CLAIM // whole, blocks // (8 * threads)))
    return Team(tasks, lanes * grain, 2 + _LONGEST_RUN // (work if rounds else work * grain), threads)


def _openmp() -> _Launch | None:
    """torch's own threads. They spin after each operation, and would take the cores from any others."""
    try:
        parallel = ctypes.CDLL(internals.EXTENSION_FILE).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return lambda function, argument, threads: parallel(function, argument, threads, 0)


def _python_pool() -> _Launch:
    pool = ThreadPoolExecutor(max_workers=os.cpu_count(), thread_name_prefix="torchnls")

    def launch(function: int, argument: int, threads: int) -> None:
        member, helpers = _MEMBER(function), list[Future[None]]()
        try:
            helpers += (pool.submit(member, argument) for _ in range(threads - 1))
            member(argument)
        finally:  # after a Ctrl-C too, the others must finish before their memory is freed
            _outwait([helper for helper in helpers if not helper.cancel()])

    return launch


def _outwait(helpers: list[Future[None]]) -> None:
    try:
        wait(helpers)
    except BaseException:
        _outwait(helpers)
        raise


@functools.cache
def _launcher() -> _Launch:
    return (None if fork.is_child else _openmp()) or _python_pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_launcher.cache_clear)


def run_on_threads(function: int, argument: int, threads: int) -> None:
    if threads == 1:
        _MEMBER(function)(argument)
    else:
        _launcher()(function, argument, threads)
