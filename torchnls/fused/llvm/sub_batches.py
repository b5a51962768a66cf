"""Some problems of a batch, under way in compiled kernels."""

from __future__ import annotations

import functools
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...methods.progress import RESULTS, Progress
from ...methods.status import RUNNING
from ...runtime.wrappers import addresses_of, as_array
from ..cache import Compiled
from ..inputs import Inputs, address_of
from ..solver.iteration import NEVER, MethodSpec, as_tensors
from ..solver.jacobian import WORK_OF_A_STEP, Linearised
from . import lanes, slices
from .jit import Launch, Native, lanes_for
from .lanes import Job
from .threads import team_for

_TYPICAL_ITERATIONS = 6


class Kernels(NamedTuple):
    solve: Native
    lanes: int
    saved_size: int
    slots: Any
    parts: int | None = None  # if `solve` takes only one step, from what `evaluate` has found in that many parts
    evaluate: Native | None = None


def kernels_for(problem: Linearised, method: MethodSpec) -> Kernels:
    width = lanes_for(problem.dtype)
    evaluate = None
    if parts := slices.parts_of(problem, width):
        evaluate = Native(slices.build(problem, width, parts, method.fallback).body, width, "a long problem's sums")
        problem = slices.from_parts(problem, width, parts, method.fallback)
    program, iteration = lanes.build(problem, method, width)
    return Kernels(
        Native(program.body, width, "the QR fallback" if method.fallback else "the solve"),
        width,
        iteration.kept_size,
        iteration.slots,
        parts,
        evaluate,
    )


def sub_batches_for(
    compiled: Compiled, method: MethodSpec, inputs: Inputs, settings: array, device: torch.device
) -> Callable[..., LaneSubBatch]:
    """`Engine.start`, for a method that is known to compile."""
    kind = SlicedSubBatch if compiled.get_or_build(kernels_for, method).parts else LaneSubBatch
    return functools.partial(kind, compiled, method, inputs, settings)


class LaneSubBatch:
    """A lane solves a problem from start to end."""

    def __init__(
        self,
        compiled: Compiled,
        method: MethodSpec,
        inputs: Inputs,
        settings: array,
        progress: Progress,
        rows: Tensor | None,
        fallback: bool,
    ) -> None:
        self._compiled, self._inputs, self._settings, self._progress = compiled, inputs, settings, progress
        self._kernels, self._fallback = (
            compiled.get_or_build(kernels_for, method._replace(fallback=True) if fallback else method),
            fallback,
        )
        self._rows = np.ascontiguousarray(np.arange(len(progress.x)) if rows is None else as_array(rows), np.int64)
        self._saved: np.ndarray | None = None

    def advance(self, until: int | None) -> None:
        self._iterate(until)
        if self._progress.statistics is not None and self._saved is not None:
            self._progress.note(
                torch.from_numpy(self._rows), as_tensors(self._kernels.slots, torch.from_numpy(self._saved).T)
            )

    def _iterate(self, until: int | None) -> None:
        self._launch(until, self._inputs.addresses, self._compiled.linearised.work)

    def _launch(self, until: int | None, addresses: dict[str, int], work: int) -> None:
        resume = self._saved is not None
        if until is not None and not resume:
            self._saved = np.empty((len(self._rows), self._kernels.saved_size))
        self._prepared(until, resume, addresses, work, ())(addresses_of(self._progress.results))

    def planned_launch(self) -> Launch | None:
        """The whole solve, for the addresses of another `Progress` and of other `Inputs.given`."""
        inputs, work = self._inputs, self._compiled.linearised.work
        return self._prepared(None, False, inputs.addresses, work, tuple(inputs.given)) if inputs.plain else None

    def _prepared(
        self, until: int | None, resume: bool, addresses: dict[str, int], work: int, names: tuple[str, ...]
    ) -> Launch:
        job = array("q", Job(NEVER if until is None else until, resume, self._saved is not None))
        own = {
            "settings": address_of(self._settings),
            "job": address_of(job),
            "rows": self._rows.ctypes.data,
            "saved": 0 if self._saved is None else self._saved.ctypes.data,
        }
        rounds = _TYPICAL_ITERATIONS if until is None else 1
        team = team_for(len(self._rows), work + WORK_OF_A_STEP, self._kernels.lanes, rounds)
        keep = job, self._settings, self._rows, self._inputs.binding.memory
        return Launch(self._kernels.solve, addresses | own, (*RESULTS, *names), team, keep)


class SlicedSubBatch(LaneSubBatch):
    """All lanes and threads evaluate a long problem together. Its steps are taken in between, by another kernel."""

    def planned_launch(self) -> None:
        return None

    def _iterate(self, until: int | None) -> None:
        kernels, problem, width = self._kernels, self._compiled.linearised, self._kernels.lanes
        assert kernels.parts and kernels.evaluate
        size = kernels.parts * slices.size_of_a_part(problem, width, self._fallback)
        found, rows = np.empty((self._progress.x.shape[0], size)), self._rows
        memory = self._inputs.with_contiguous_rows(extra_strides=(size, 1))
        addresses = memory.addresses | {slices.FOUND.name: found.ctypes.data}
        trial = [slot.attr for slot in kernels.slots.trial.items]
        while True:
            if (saved := self._saved) is None:
                going, points = rows, as_array(self._progress.x)[rows].astype(np.float64)
            else:
                running = saved[:, kernels.slots.status.attr] == RUNNING
                if not (saved[running, kernels.slots.iterations.attr] < (NEVER if until is None else until)).any():
                    return
                going, points = rows[running], np.ascontiguousarray(saved[running][:, trial])
            team = team_for(len(going) * kernels.parts, problem.work // (width * kernels.parts))
            kernels.evaluate(addresses | {"rows": going.ctypes.data, slices.POINTS.name: points.ctypes.data}, team)
            self._launch(0, addresses, size)
