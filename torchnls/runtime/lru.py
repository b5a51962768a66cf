"""The cache for what a call has worked out. A pure function of its arguments uses functools' own."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

_clock = itertools.count()


@dataclass(slots=True)
class _Entry(Generic[T]):
    value: T
    last_used: int


class LRU(Generic[T]):
    """Holds `capacity` values, and evicts the least recently used.

    Each step is one dictionary operation, so threads need no lock, and a fork cannot inherit a held one.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: dict[Hashable, _Entry[T]] = {}

    def get(self, key: Hashable) -> T | None:
        if (entry := self._entries.get(key)) is None:
            return None
        entry.last_used = next(_clock)
        return entry.value

    def put(self, key: Hashable, value: T) -> T:
        self._entries[key] = _Entry(value, next(_clock))
        while len(self._entries) > self._capacity:
            entries = self._entries.copy()
            self._entries.pop(min(entries, key=lambda old: entries[old].last_used), None)
        return value

    def values(self) -> list[T]:
        return [entry.value for entry in self._entries.copy().values()]

    def clear(self) -> None:
        self._entries.clear()
