"""Run a `Block` over a batch on the CPU.

The batch is cut into tasks by its size alone, and each task has sums of its own. So no result depends on the
number of threads.
"""

from __future__ import annotations

from array import array
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import ir
from ..inputs import Inputs, address_of
from ..ir import F64, I64, Buffer, Node
from ..program import Program
from ..solver import implicit
from ..solver.jacobian import WORK_OF_A_STEP, Linearised
from ..statements import Block, Subroutine
from .jit import Launch, Native, lanes_for
from .lanes import copy_elements, load_data
from .tasks import alarm_if, each_task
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
        self.block, self.lanes, self.work = block._replace(body=[]), lanes, work
        self.native = Native(_over_the_batch(problem, block, lanes).body, lanes, "the backward")

    def prepared(self, inputs: Inputs, count: int, like: Mapping[str, int]) -> _PreparedLaunch:
        return _PreparedLaunch(self, inputs, count, like)


class _PreparedLaunch:
    """For the tensors of the block's inputs, and then of `Inputs.given`. All are contiguous.

    Gives each output and sum under the position of the tensor that it is `like`, and whether any flag may be set.
    """

    def __init__(self, kernel: BlockKernel, inputs: Inputs, count: int, like: Mapping[str, int]) -> None:
        _, given, outputs, sums = kernel.block
        blocks, shared_size = -(-count // kernel.lanes), sum(buffer.size for buffer in sums)
        span = max(1, min((_WORK_OF_A_TASK + 50 * shared_size) // kernel.work, _LONGEST_TASK))
        span = max(span, blocks * shared_size // _MOST_PARTIAL_SUMS)
        self._tasks, sizes = -(-blocks // span), array("q", _Sizes(count, span))
        self._outputs, self._sums = ([like[buffer.name] for buffer in buffers] for buffers in (outputs, sums))
        names = [*(buffer.name for buffer in given), *inputs.given, *(buffer.name for buffer in (*outputs, *sums))]
        addresses, team = {**inputs.addresses, "sizes": address_of(sizes)}, team_for(self._tasks, span * kernel.work)
        self._launch = Launch(kernel.native, addresses, names, team, (sizes, inputs.binding.memory))

    def __call__(self, tensors: Sequence[Tensor]) -> tuple[dict[int, Tensor], bool]:
        found = {k: torch.empty_like(tensors[k]) for k in self._outputs}
        addresses = [*map(Tensor.data_ptr, (*tensors, *found.values()))]
        if not self._sums:
            return found, self._launch(addresses)
        parts = [np.empty((self._tasks, tensors[k].numel())) for k in self._sums]
        flagged = self._launch(addresses + [part.ctypes.data for part in parts])
        # By NumPy, whose order of addition does not follow the threads.
        for k, part in zip(self._sums, parts, strict=True):
            found[k] = torch.from_numpy(part.sum(0).reshape(tensors[k].shape)).to(tensors[k].dtype)
        return found, flagged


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
        last = ir.smaller((task + 1) * sizes.span, ir.quotient(sizes.count + (lanes - 1), lanes))
        for number in program.range(task * sizes.span, last):
            first = ir.const(lanes, I64) * number
            for lane in program.range(0, lanes):
                fetch(ir.smaller(first + lane, sizes.count - 1), lane, first + lane < sizes.count)
            clear(block.outputs)
            program.call(Subroutine(block.body))
            alarm_if(program, program.read(block.outputs[0]) > 0)
            for lane in program.range(0, ir.smaller(sizes.count - first, lanes)):
                for buffer in block.outputs:
                    for k in copy_elements(program, buffer):
                        program.write(_memory(buffer), (first + lane) * buffer.size + k, program.read(buffer, k, lane))
        for buffer in block.sums:
            for k in program.range(0, buffer.size):
                program.write(_memory(buffer, F64), task * buffer.size + k, program.across_lanes(buffer, k, lanes))
    return program
