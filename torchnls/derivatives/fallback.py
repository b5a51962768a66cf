"""Several ways to one result, of which the first that works is kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from ..runtime.errors import ResidualError, UnderVmap

W = TypeVar("W")
T = TypeVar("T")

# How Python code refuses a value outside its domain.
DOMAIN_ERRORS = (ValueError, ArithmeticError, AssertionError, IndexError)


class Disagreement(RuntimeError):
    """A way ran, and gave other numbers than plain autograd does."""

    def __init__(self) -> None:
        super().__init__("it gives other numbers than plain autograd")


class Fallback(Generic[W]):
    """`ways` are in order of speed. The last one's error is the caller's."""

    def __init__(self, ways: Iterable[W]) -> None:
        self._ways = list(ways)
        self.errors: list[Exception] = []  # of the ways that were given up

    @property
    def current(self) -> W:
        return self._ways[len(self.errors)]

    def run(self, attempt: Callable[[W], T]) -> T:
        while True:
            try:
                return attempt(self.current)
            except (RuntimeError, *DOMAIN_ERRORS) as error:
                is_final = isinstance(error, ResidualError) and not isinstance(error, UnderVmap)
                if is_final or len(self.errors) + 1 == len(self._ways):
                    raise
                self.errors.append(error.with_traceback(None))
