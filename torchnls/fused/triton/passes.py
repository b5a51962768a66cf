"""Spare our kernels the pass of Triton's compiler that lays out blocks for coalescing.

With one element in each thread there is one layout, and the code comes out the same. Yet the pass takes time as the
cube of a kernel's length: minutes for a long one, against seconds for all the others. Triton has no option for it.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def without_coalescing_pass() -> Iterator[None]:
    """What other threads compile meanwhile still gets it."""
    passes: Any = sys.modules.get("triton._C.libtriton.passes.ttgpuir")
    if not hasattr(passes, "add_coalesce"):  # another version of Triton, which is then only slower
        yield
        return
    with _lock:
        add, own = passes.add_coalesce, threading.get_ident()

        def add_for_others(*arguments: Any) -> None:
            if threading.get_ident() != own:
                add(*arguments)

        passes.add_coalesce = add_for_others
        try:
            yield
        finally:
            passes.add_coalesce = add
