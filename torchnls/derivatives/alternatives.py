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


class Alternatives(Generic[W]):
    """`ways` are in order of speed. The last one's error is the caller's."""

    def __init__(self, ways: Iterable[W]) -> None:
        self._ways = list(ways)
        self.current = self._ways[0]  # the one that was tried last
        self.last_error: Exception | None = None  # for which one was given up

    def run(self, attempt: Callable[[W], T], usable: Callable[[W], bool] = lambda way: True) -> T:
        """The last way must be `usable`."""
        while True:
            way = self.current = next(filter(usable, self._ways))
            try:
                return attempt(way)
            except (RuntimeError, *DOMAIN_ERRORS) as error:
                is_final = isinstance(error, ResidualError) and not isinstance(error, UnderVmap)
                if is_final or way is self._ways[-1]:
                    raise
                self._ways, self.last_error = (
                    [other for other in self._ways if other is not way],
                    error.with_traceback(None),
                )
