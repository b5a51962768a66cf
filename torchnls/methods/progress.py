"""What an engine reports, and how the driver runs one."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

# From the addresses of a `Progress` and of the tensors that the kernel reads: whether the driver has work left.
SolveLaunch = Callable[[Iterable[int]], bool]


def statistics_of(state: object) -> dict[str, Any]:
    """Those that a state has, by their names in `Iterate`."""
    return {name: getattr(state, name) for name in ("damping", "radius", "gain_ratio") if hasattr(state, name)}


def _statistics_of_state(state: Any) -> dict[str, Any]:
    """`state` holds tensors, with the problems last."""
    return {"gradient_norm": state.gradient.norm(dim=0), **statistics_of(state), **statistics_of(state.rule_state)}


class Progress(NamedTuple):
    """Where every problem of a batch stands. Engines start from it and write to it, in place."""

    x: Tensor
    cost: Tensor
    status: Tensor
    iterations: Tensor
    ending: Tensor  # a row for each problem: the two numbers of an `Ending`
    statistics: dict[str, Tensor] | None = None  # for callbacks, if there are any

    @property
    def results(self) -> tuple[Tensor, ...]:
        """The fields named in `RESULTS`."""
        return self[:5]

    def record(self, rows: Tensor, state: Any) -> None:
        """`state` is that of the problems `rows`."""
        ending = torch.stack(state.ending, 1).detach()
        found = state.x.T, state.cost.detach(), state.status.long(), state.iterations.long(), ending
        for target, values in zip(self.results, found, strict=True):
            target[rows] = values
        if self.statistics is not None:
            self.note(rows, state)

    def note(self, rows: Tensor, state: Any) -> None:
        """As `record`, for the statistics alone."""
        assert self.statistics is not None
        for name, values in _statistics_of_state(state).items():
            if name not in self.statistics:
                self.statistics[name] = self.cost.new_full(self.cost.shape, float("nan"))
            self.statistics[name][rows] = values.to(self.cost.dtype)


RESULTS = Progress._fields[:5]  # what an engine writes, and the names of a kernel's buffers for that


class SubBatch(Protocol):
    """Some problems of a batch, under way."""

    def advance(self, until: int | None) -> None:
        """Iterate each problem until it ends, or until it has had `until` iterations."""

    def planned_launch(self) -> SolveLaunch | None:
        """For a launch plan: the same solve on other tensors, if one call of a kernel does it."""
        return None


class Engine(Protocol):
    def start(self, progress: Progress, rows: Tensor | None, fallback: bool) -> SubBatch:
        """Take on the problems `rows`, or all of them, from where `progress` has them.

        With `fallback` it takes the slower, safer way that the code `FALLBACK` asks for.
        """


class LazyEngine:
    """One that is made when it is first needed, since that may take a compile."""

    def __init__(self, make: Callable[[], Engine]) -> None:
        self._make = functools.cache(make)

    def start(self, progress: Progress, rows: Tensor | None, fallback: bool) -> SubBatch:
        return self._make().start(progress, rows, fallback)
