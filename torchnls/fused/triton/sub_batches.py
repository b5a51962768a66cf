"""The whole solve in one launch. A warp iterates until the last of its problems has ended."""

from __future__ import annotations

import functools
from array import array
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...methods.progress import RESULTS, Progress, SubBatch
from ...methods.status import RUNNING
from ...runtime import internals
from ...runtime.wrappers import unwrapped
from .. import ir
from ..cache import Compiled
from ..inputs import Inputs
from ..ir import I64, Buffer, Node
from ..program import Program
from ..scheduler import Index
from ..solver.iteration import NEVER, ROWS, SETTINGS, Iteration, MethodSpec, as_tensors
from ..solver.jacobian import Linearised
from ..solver.ops import Vector, nodes_of
from .jit import DTYPES, Kernel, LanePosition, bind_data, each_block, memory_of, on_device, padded

_JOB = ir.external("job", I64)  # the iteration at which to pause, and whether to go on from what was kept
_LARGEST_IN_REGISTERS = 100


class Solver(NamedTuple):
    kernel: Kernel
    slots: Any
    kept: tuple[Buffer, ...]


def solver_for(problem: Linearised, method: MethodSpec, pauses: bool) -> Solver:
    program = Program(for_a_cpu=False)
    iteration = Iteration(program, problem, method)
    n, until = problem.lowered.x.size, ir.load(_JOB, 0) if pauses else ir.const(NEVER, I64)

    def write_where(condition: Node, buffer: Buffer, position: Node, value: Node) -> None:
        program.write(
            buffer, position, ir.where(condition, ir.cast(value, buffer.dtype), program.read(buffer, position))
        )

    def each_kept(place: LanePosition) -> Iterator[tuple[Buffer, Index, Buffer, Node]]:
        for number, buffer in enumerate(iteration.kept):
            for k in program.range(0, buffer.size, unroll=not number or buffer.size <= _LARGEST_IN_REGISTERS):
                yield buffer, k, ir.external(f"kept {number}", buffer.dtype), place.padded + place.stride * k

    for place in each_block(program):
        row = program.read(ROWS, place.clamped)
        bind_data(program, problem.lowered, row)
        x = Vector([program.read(iteration.x, row * n + j) for j in range(n)])
        count = ir.cast(program.read(iteration.iterations, row), problem.dtype)
        program.write_all(iteration.state, nodes_of(iteration.begin(x, count)))
        if pauses:
            with program.only_if(ir.load(_JOB, 1) > 0):
                for buffer, k, memory, position in each_kept(place):
                    program.write(buffer, k, program.read(memory, position))
        running = program.local(ir.equal(program.read(iteration.state, iteration.slots.status), RUNNING))
        with program.repeat():
            active = program.read(running)
            program.leave_unless(active)
            done = iteration.advance(iteration.current(), active, until)
            program.write(running, 0, active & ~done)
            # A lane that is done goes on computing, so what it found is written at once.
            with program.only_if(done):
                for result in iteration.results(row):
                    write_where(done, *result)
                for buffer, k, memory, position in each_kept(place) if pauses else ():
                    write_where(done, memory, position, program.read(buffer, k))
    return Solver(Kernel(program), iteration.slots, iteration.kept)


def sub_batches_for(
    compiled: Compiled, method: MethodSpec, inputs: Inputs, settings: array, device: torch.device
) -> Callable[..., _TritonSubBatch]:
    """`Engine.start`, for a method that is known to compile."""
    compiled.get_or_build(solver_for, method, False)
    with internals.outside_transforms():
        memory = memory_of(inputs, device) | {SETTINGS.name: on_device(settings, device)}
    return functools.partial(_TritonSubBatch, compiled, method, memory)


class _TritonSubBatch(SubBatch):
    def __init__(
        self,
        compiled: Compiled,
        method: MethodSpec,
        memory: dict[str, Tensor],
        progress: Progress,
        rows: Tensor | None,
        fallback: bool,
    ) -> None:
        self._compiled, self._method, self._progress = compiled, method._replace(fallback=fallback), progress
        self._rows = torch.arange(len(progress.x), device=progress.x.device) if rows is None else rows.contiguous()
        self._memory = memory | {name: unwrapped(getattr(progress, name)) for name in RESULTS}
        self._memory[ROWS.name] = unwrapped(self._rows)
        self._kept: dict[str, Tensor] = {}

    def advance(self, until: int | None) -> None:
        device, count, resume = self._rows.device, len(self._rows), bool(self._kept)
        solver = self._compiled.get_or_build(solver_for, self._method, resume or until is not None)
        with internals.outside_transforms():
            for number, buffer in enumerate(solver.kept if until is not None and not resume else ()):
                self._kept[f"kept {number}"] = torch.zeros(
                    buffer.size, padded(count), dtype=DTYPES[buffer.dtype], device=device
                )
            job = on_device(array("q", (NEVER if until is None else until, resume)), device)
            solver.kernel(
                self._memory | self._kept | {_JOB.name: job}, count, solver.kernel.programs_for(count), device
            )
        if self._progress.statistics is not None and self._kept:
            self._progress.note(self._rows, as_tensors(solver.slots, self._kept["kept 0"][:, :count]))
