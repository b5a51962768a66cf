"""Run a `Block` over a batch on the CPU.

The batch is cut into tasks by its size alone, and each task has sums of its own. So no result depends on the
number of threads.
"""

from __future__ import annotations

from array import array
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import ir
from ..inputs import Inputs, address_of
from ..ir import F64, I64, Buffer, Node
from ..program import Block, Program, Subroutine
from ..solver import implicit
from ..solver.jacobian import WORK_OF_A_STEP, Linearised
from .jit import Native, lanes_for
from .lanes import copy_elements, load_data
from .tasks import each_task
from .threads import team_for

_WORK_OF_A_BACKWARD = 4  # evaluations
_WORK_OF_A_TASK = 100_000
_LONGEST_TASK = 256  # blocks, since their sums are in the solve's dtype
_MOST_PARTIAL_SUMS = 2**22


class _Sizes(NamedTuple):
    count: Any  # of problems
    span: Any  # of a task, in blocks


def _memory(buffer: Buffer, dtype: str | None = None) -> Buffer:
    return ir.external(buffer.name, dtype or buffer.dtype)


def backward_for(problem: Linearised, request: implicit.Request, alone: bool) -> BlockKernel:
    """A long problem that is `alone` gets no empty lanes, which would each take as much memory."""
    work = _WORK_OF_A_BACKWARD * (problem.work + WORK_OF_A_STEP)
    return BlockKernel(
        problem, implicit.build(problem, request, Program()), 1 if alone else lanes_for(problem.dtype), work
    )


class BlockKernel:
    def __init__(self, problem: Linearised, block: Block, lanes: int, work: int) -> None:
        """`work` is that of one block."""
        self._outputs, self._sums, self._lanes, self._work = [b.name for b in block.outputs], block.sums, lanes, work
        self._run = Native(_over_the_batch(problem, block, lanes).body, lanes)
        self._shared_size = sum(buffer.size for buffer in block.sums)
        self._span = max(1, min((_WORK_OF_A_TASK + 50 * self._shared_size) // work, _LONGEST_TASK))

    def __call__(self, inputs: Inputs, rows: Mapping[str, Tensor], like: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The outputs and the sums, each shaped as in `like`. Like `rows`, an output has a row for each problem."""
        count = rows["x"].shape[0]
        blocks = -(-count // self._lanes)
        span = max(self._span, blocks * self._shared_size // _MOST_PARTIAL_SUMS)
        tasks, sizes = -(-blocks // span), array("q", _Sizes(count, span))
        outputs = {name: torch.empty_like(like[name]) for name in self._outputs}
        tensors = [*map(Tensor.contiguous, rows.values()), *outputs.values()]
        addresses, parts = {**inputs.addresses, "sizes": address_of(sizes)}, {}
        addresses.update(zip((*rows, *outputs), map(Tensor.data_ptr, tensors), strict=True))
        for buffer in self._sums:
            parts[buffer.name] = np.empty((tasks, buffer.size))
            addresses[buffer.name] = parts[buffer.name].ctypes.data
        self._run(addresses, team_for(tasks, span * self._work))
        for name, part in parts.items():  # by NumPy, whose order of addition does not follow the threads
            outputs[name] = torch.from_numpy(part.sum(0).reshape(like[name].shape)).to(like[name].dtype)
        return outputs


def _over_the_batch(problem: Linearised, block: Block, lanes: int) -> Program:
    program = Program()
    sizes = _Sizes(*(program.read(ir.external("sizes", I64), k) for k in range(len(_Sizes._fields))))

    def clear(buffers: list[Buffer]) -> None:
        for buffer in buffers:
            for k in program.range(0, buffer.size):
                program.write(buffer, k, 0)

    def fetch(row: Node, lane: Any, present: Node) -> None:
        load_data(program, problem.lowered, row, lane)
        for buffer in block.inputs:
            for k in copy_elements(program, buffer):
                program.write(
                    buffer, k, ir.where(present, program.read(_memory(buffer), row * buffer.size + k), 0), lane
                )

    for task in each_task(program):
        clear(block.sums)
        last = ir.smaller((task + 1) * sizes.span, ir.binary("quotient", sizes.count + (lanes - 1), lanes))
        for number in program.range(task * sizes.span, last):
            first = ir.const(lanes, I64) * number
            for lane in program.range(0, lanes):
                fetch(ir.smaller(first + lane, sizes.count - 1), lane, first + lane < sizes.count)
            clear(block.outputs)
            program.call(Subroutine(block.body))
            for lane in program.range(0, ir.smaller(sizes.count - first, lanes)):
                for buffer in block.outputs:
                    for k in copy_elements(program, buffer):
                        program.write(_memory(buffer), (first + lane) * buffer.size + k, program.read(buffer, k, lane))
        for buffer in block.sums:
            for k in program.range(0, buffer.size):
                program.write(_memory(buffer, F64), task * buffer.size + k, program.across_lanes(buffer, k, lanes))
    return program
