"""Errors and warnings that every layer of the package shares."""

from __future__ import annotations

import os
import sys
import warnings
from types import FrameType

import torch

_LIBRARY_ROOTS = tuple(os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__))


class CallError(ValueError, RuntimeError):
    """A call that cannot work. Also a RuntimeError, which is what torch raises for the same faults."""


class ResidualError(CallError):
    """The residual function breaks a rule, so trying another way to differentiate it is pointless."""


def warn(message: str) -> None:
    """Warn at the user's line, however deep inside torchnls or torch the call is."""
    level = 2
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_ROOTS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def first_line(error: BaseException) -> str:
    return str(error).strip().split("\n")[0] or type(error).__name__
