"""Why a residual is not compiled."""

from __future__ import annotations


class Unsupported(Exception):
    """The fused engine cannot serve this call. The message completes "runs eagerly because ..."."""
