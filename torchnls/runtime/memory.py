"""Refuse a problem whose dense matrices would not fit, before any of them is made."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import torch

from .errors import ResidualError

MOST_DENSE_UNKNOWNS = 2**14  # that are factorised on a CPU, where each iteration then takes minutes
_ALWAYS_FITS = 2**28  # bytes
# The copies that are alive at once: of J, with its tangents; and of JᵀJ or the Hessian, with their factors.
_JACOBIANS, _SQUARES = 4, 8


def check_dense(rows: int, unknowns: int, like: torch.Tensor, remedy: str) -> None:
    """For a problem whose J has so many `rows`, and whose JᵀJ or Hessian is factorised."""
    numbers = _JACOBIANS * rows * unknowns + _SQUARES * unknowns**2
    what = f"One problem has {unknowns:,} unknowns{f' and {rows:,} residuals' * (rows > 1)}, so its dense matrices"
    if like.is_cpu and unknowns > MOST_DENSE_UNKNOWNS:
        raise ResidualError(
            f"{what} need about {gigabytes(numbers * like.element_size())} of memory. On a CPU a dense method takes "
            f"at most {MOST_DENSE_UNKNOWNS:,} unknowns. {remedy}"
        )
    check_memory(what, numbers, like, remedy)


def check_memory(what: str, numbers: int, like: torch.Tensor, remedy: str) -> None:
    """`what`, a plural, need so many `numbers` of the dtype of `like` on its device."""
    if (needed := numbers * like.element_size()) > _ALWAYS_FITS and needed > (limit := _memory_of(like.device)):
        raise ResidualError(
            f"{what} need about {gigabytes(needed)} of memory, and this process can have {gigabytes(limit)} on "
            f"{like.device}. {remedy}"
        )


def gigabytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB"


def _memory_of(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource  # not on Windows

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for container in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", container).read_text()))
    return min((limit for limit in limits if limit > 0), default=64 * 10**9)
