"""What an engine reports, and how the driver runs one."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..problem.host import put
from ..problem.pace import Pace
from .readings import of_state
from .stopping import Limits


class Progress(NamedTuple):
    """Where every problem of a batch stands. Engines start from it and write to it, in place."""

    x: Tensor
    cost: Tensor
    status: Tensor
    iterations: Tensor
    readings: dict[str, Tensor] | None = None  # for callbacks, if there are any
    pace: Pace | None = None  # unless the host may look at values whenever it likes

    def record(self, rows: Tensor, state: Any, only: Tensor | None = None) -> None:
        """`state` is that of the problems `rows`. With `only`, just those that it marks count."""
        found = state.x.T, state.cost.detach(), state.status.long(), state.iterations.long()
        for target, values in zip(self[:4], found, strict=True):
            put(target, rows, values, only)
        if self.readings is not None:
            self.note(rows, state, only)

    def note(self, rows: Tensor, state: Any, only: Tensor | None = None) -> None:
        """As `record`, for the readings alone."""
        assert self.readings is not None
        for name, values in of_state(state).items():
            if name not in self.readings:
                self.readings[name] = self.cost.new_full(self.cost.shape, float("nan"))
            put(self.readings[name], rows, values.to(self.cost.dtype), only)


class Cohort(Protocol):
    """Some problems of a batch, under way."""

    def advance(self, until: int | None) -> None:
        """Iterate each problem until it ends, or until it has had `until` iterations."""


class Engine(Protocol):
    limits: Limits

    def start(self, progress: Progress, rows: Tensor | None, careful: bool) -> Cohort:
        """Take on the problems `rows`, or all of them, from where `progress` has them.

        `careful` asks for the slower way that `NEEDS_CARE` stands for. With a `progress.pace`, `rows` may also hold
        problems whose status does not ask for this, and these are left alone.
        """
