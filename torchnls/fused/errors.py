"""Why a residual is not compiled."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch

from ..runtime.errors import first_line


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
