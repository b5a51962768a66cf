"""Dictionaries of what was worked out before."""

from __future__ import annotations

from typing import Any, TypeVar

T = TypeVar("T")


def kept(known: dict[Any, Any], key: Any, value: T, most: int = 16) -> T:
    """A full one starts afresh. Unlike dropping the oldest entry, that is safe in any number of threads."""
    if len(known) >= most:
        known.clear()
    known[key] = value
    return value
