"""Run a `Block` over a batch in one launch. Its buffers lie in tensors that have the problems last."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import ir
from ..inputs import Inputs
from ..ir import I64, Buffer
from ..program import Program
from ..solver import implicit
from ..solver.jacobian import Linearised
from ..statements import Block, Subroutine
from .emit import LANES
from .jit import DTYPES, Kernel, bind_data, each_block, memory_of, padded


def backward_for(problem: Linearised, request: implicit.Request, alone: bool) -> BlockKernel:
    return BlockKernel(problem, implicit.build(problem, request, Program(for_a_cpu=False)))


def _memory(buffer: Buffer) -> Buffer:
    return ir.external(buffer.name, buffer.dtype)


class BlockKernel:
    def __init__(self, problem: Linearised, block: Block) -> None:
        program = Program(for_a_cpu=False)
        for buffer in block.sums:
            program.bind(
                buffer, _memory(buffer), ir.program_number() * (buffer.size * LANES) + ir.lane(), ir.const(LANES, I64)
            )
        for place in each_block(program):
            bind_data(program, problem.lowered, place.clamped)
            for buffer in (*block.inputs, *block.outputs):
                program.bind(buffer, _memory(buffer), place.padded, place.stride)
            program.call(Subroutine(block.body))
        self.kernel, self._inputs, self._outputs, self._sums = Kernel(program), *block[1:]

    def prepared(self, inputs: Inputs, count: int, like: Mapping[str, int]) -> Callable[[Sequence[Tensor]], Any]:
        """As on the CPU, but for these `inputs` only."""
        return functools.partial(self._run, inputs, count, like)

    def _run(
        self, inputs: Inputs, count: int, like: Mapping[str, int], tensors: Sequence[Tensor]
    ) -> tuple[dict[int, Tensor], bool]:
        rows, device = {buffer.name: tensors[k] for k, buffer in enumerate(self._inputs)}, tensors[0].device
        programs = self.kernel.programs_for(count, LANES * sum(buffer.size for buffer in self._sums))

        def zeros(buffer: Buffer, *shape: int) -> Tensor:
            return torch.zeros(shape, dtype=DTYPES[buffer.dtype], device=device)

        turned = {
            name: torch.nn.functional.pad(value.reshape(count, -1).T, (0, padded(count) - count)).contiguous()
            for name, value in rows.items()
        }
        outputs = {buffer.name: zeros(buffer, buffer.size, padded(count)) for buffer in self._outputs}
        sums = {buffer.name: zeros(buffer, programs, buffer.size, LANES) for buffer in self._sums}
        self.kernel(memory_of(inputs, device) | turned | outputs | sums, count, programs, device)
        found = {name: value[:, :count].T for name, value in outputs.items()}
        found |= {name: value.sum((0, 2)) for name, value in sums.items()}
        places = {like[name]: value for name, value in found.items()}
        return {k: value.reshape(tensors[k].shape).to(tensors[k].device) for k, value in places.items()}, True
