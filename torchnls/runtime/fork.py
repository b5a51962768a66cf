"""No thread survives a fork, and in the child OpenMP would wait for its old ones for ever."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator

import torch

_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process


def _was_forked_before_the_import() -> bool:
    try:
        with open("/proc/self/stat", "rb") as file:
            return bool(int(file.read().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, ValueError, IndexError):
        return False


is_child = _was_forked_before_the_import()
_outside = threading.local()  # `threads` is the caller's setting, while `safe_threads` overrules it


def _after_fork() -> None:
    global is_child
    is_child = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def safe_threads() -> Iterator[None]:
    """In a child, torch's operations run on one thread. Kernels bring threads of their own."""
    if not is_child or (threads := torch.get_num_threads()) == 1:
        yield
        return
    _outside.threads = threads
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        del _outside.threads


def kernel_threads() -> int:
    return getattr(_outside, "threads", 0) or torch.get_num_threads()
