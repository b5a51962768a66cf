"""Errors and warnings that every layer of the package shares."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from types import FrameType

import torch
from torch import Tensor

from . import thresholds

_LIBRARY_ROOTS = tuple(os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__))


class CallError(ValueError, RuntimeError):
    """A call that cannot work. Also a RuntimeError, which is what torch raises for the same faults."""


class ResidualError(CallError):
    """The residual function breaks a rule, so trying another way to differentiate it is pointless."""


class UnderVmap(ResidualError):
    """A solve was given a tensor of torch.vmap's. If that vmap is ours, a loop can take its place."""


def warn(message: str) -> None:
    """Warn at the user's line, however deep inside torchnls or torch the call is."""
    level = 2
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_ROOTS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def first_line(error: BaseException) -> str:
    return str(error).strip().split("\n")[0] or type(error).__name__


def check_unchanged(now: Tensor, then: Tensor, terms: Tensor) -> None:
    """`terms` is the size of what the residual is made of."""
    eps = torch.finfo(now.dtype).eps
    gap = ((2 * now).abs().sqrt() - (2 * then).abs().sqrt()).abs()
    if (
        not (gap <= thresholds.PLAUSIBLE_ERROR(eps) * (2 * then).abs().sqrt() + thresholds.SAME_RESIDUAL(eps) * terms)
        .logical_or(then.isinf())
        .all()
    ):
        raise RuntimeError(
            "covariance() evaluates the residual again, and its cost is no longer that of this Solution: "
            "the residual, its data or x has changed since the solve. Call covariance() before changing them."
        )


class Unsupported(Exception):
    """The fused engine cannot serve this call. The message completes "runs eagerly because ..."."""


def unexpected(doing: str, error: Exception) -> Unsupported:
    return Unsupported(f"{doing} failed under torch {torch.__version__} ({type(error).__name__}: {first_line(error)})")


@contextlib.contextmanager
def eager_on_failure(doing: str) -> Iterator[None]:
    """The compiler leans on the internals of torch and LLVM, which any release may change."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:
        raise unexpected(doing, error) from error


def first_index(faulty: Tensor) -> str:
    """Where a boolean tensor is first True, written as a subscript."""
    return str(faulty.nonzero()[0].tolist()) if faulty.ndim else ""
