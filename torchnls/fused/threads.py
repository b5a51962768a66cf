"""Spread a range of problems over `torch.get_num_threads()` threads."""

from __future__ import annotations

import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import torch

_WORTH_A_THREAD = 1_000_000  # vector operations, or about 0.2 ms
_LONGEST_TASK = 100_000_000  # Ctrl-C is seen between tasks
_TASKS_PER_THREAD = 4  # so that a thread that is held up leaves its share to the others


_Team = Callable[[Callable[[], None], int], None]
_MEMBER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_forked = False


def _openmp_team() -> _Team | None:
    """torch's own threads. They spin after each operation, and would take the cores from any others."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (_MEMBER, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return lambda work, threads: parallel(_MEMBER(lambda _: work()), None, threads, 0)


def _python_team() -> _Team:
    pool = ThreadPoolExecutor(max_workers=os.cpu_count(), thread_name_prefix="torchnls")

    def run(work: Callable[[], None], threads: int) -> None:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
        wait([helper for helper in helpers if not helper.cancel()])

    return run


@functools.cache
def _team() -> _Team:
    return (None if _forked else _openmp_team()) or _python_team()


def _after_fork() -> None:
    """No thread survives a fork, and OpenMP would wait for its old ones for ever."""
    global _forked
    _forked = True
    _team.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def spread(task: Callable[[int, int], None], count: int, lanes: int, work: int) -> None:
    """Call `task(begin, end)` on parts of `range(count)`. `work` is the cost of `lanes` problems."""
    blocks = -(-count // lanes)
    threads = max(1, min(torch.get_num_threads(), blocks, blocks * work // _WORTH_A_THREAD))
    tasks = min(threads * _TASKS_PER_THREAD, blocks * work // (8 * _WORTH_A_THREAD * threads) * threads or threads)
    even_share = blocks if threads == 1 else -(-blocks // tasks)
    size = lanes * max(1, min(even_share, _LONGEST_TASK // work))
    starts = deque(range(0, count, size))

    failures: list[BaseException] = []

    def drain() -> None:
        try:
            while True:
                try:
                    start = starts.popleft()
                except IndexError:
                    return
                task(start, min(start + size, count))
        except BaseException as failure:  # Ctrl-C too: the others must finish before memory is freed
            starts.clear()
            failures.append(failure)

    if threads == 1:
        drain()
    else:
        _team()(drain, threads)
    if failures:
        raise failures[0]
