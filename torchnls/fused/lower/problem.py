"""Lower a kernel spec: the residual, then the objective on top of it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .. import ir
from ..ir import Buffer, Node
from ..kernel_spec import KernelSpec, OptionTensor, RecordedFunction
from ..operations import Op
from .array import Array, ir_type
from .domain import Domain
from .index import Affine, Index, require_constant
from .storage import flat_array, selected
from .tape import external, in_buffer, run

_UNROLLED_ROWS = 3


class Rows(NamedTuple):
    """Residuals that share a loop nest: each trip yields every one of `values`."""

    variables: tuple[Node, ...]
    values: list[Node]
    carriers: list[Node]  # the derivative of each is the row of J
    positions: list[Node]  # in the flat residual


class Tile(NamedTuple):
    source: Buffer  # the caller's tensor
    buffer: Buffer  # one problem's part of it
    slot: int


class Lowered(NamedTuple):
    """The residual as a function of two kinds of buffer, which a kernel fills for each problem."""

    x: Buffer
    data: list[Tile]
    rows: list[Rows]
    bounds: list[Buffer]
    cost: Node | None = None  # if the kernel spec has one. Each entry of the residual in it is under an `Op.RESIDUAL`

    @property
    def unknowns(self) -> list[Node]:
        return [ir.load(self.x, j) for j in range(self.x.size)]

    def tile(self, size: int, dtype: torch.dtype) -> Buffer:
        source = external(f"data{len(self.data)}", dtype)
        self.data.append(Tile(source, Buffer(source.name, ir.value_type(source), size), len(self.data)))
        return self.data[-1].buffer


def _in_registers(values: list[Node], dtype: torch.dtype) -> Array:
    def element(at: Index) -> Node:
        # Sparse derivatives need to know which unknown is meant.
        require_constant(at[0])
        return selected(values, at[0])

    return flat_array(dtype, element)


def apply_stage(stage: RecordedFunction, name: str, inputs: Sequence[list[Node]]) -> list[Node]:
    """A function of a few vectors, unrolled."""
    arrays = [_in_registers(nodes, ref.dtype) for nodes, ref in zip(inputs, stage.tape.inputs, strict=True)]
    output = run(stage.tape, arrays, name, stage.constants)
    return [output.force((Affine(j),)) for j in range(output.shape[0])]


def lower(kernel_spec: KernelSpec) -> Lowered:
    x_ref, *data_refs = kernel_spec.residual.inputs
    dtype = ir_type(x_ref.dtype)
    lowered = Lowered(Buffer("x", dtype, x_ref.shape[0]), [], [], [])
    data = [in_buffer(lowered.tile(math.prod(ref.shape), ref.dtype), ref.dtype) for ref in data_refs]
    output = run(kernel_spec.residual, [_in_registers(lowered.unknowns, x_ref.dtype), *data])
    slots = itertools.count()

    def buffer_for(option: OptionTensor) -> Buffer:
        shared = external(f"option{next(slots)}", option.dtype)
        return shared if option.shared else lowered.tile(option.size, option.dtype)

    pair, weighting = None, [in_buffer(buffer_for(option), option.dtype) for option in kernel_spec.weighting]
    if stage := kernel_spec.objective:
        held = flat_array(x_ref.dtype, lambda at: ir.hold(output[at]))
        inputs = [held, flat_array(x_ref.dtype, output.__getitem__), *weighting]
        pair = run(stage.tape, inputs[: len(stage.tape.inputs)], "objective", stage.constants)
    lowered.bounds.extend(map(buffer_for, kernel_spec.bounds))

    def row(index: Index) -> list[Node]:
        both = [pair.force((Affine(k), *index)) for k in range(2)] if pair else [output.force(index)] * 2
        return [ir.cast(value, dtype) for value in both]

    if kernel_spec.scalar and (stage := kernel_spec.cost):
        cost = run(stage.tape, [flat_array(x_ref.dtype, output.__getitem__), *weighting], "cost", stage.constants)
        value = ir.cast(cost.force(()), dtype)
        return lowered._replace(rows=[Rows((), [value], [value], [ir.const(0, ir.I64)])])
    for variables, rows in Domain(output.shape, _UNROLLED_ROWS).visit(row).items():
        values, carriers = map(list, zip(*(both for _, both in rows), strict=True))
        lowered.rows.append(Rows(variables, values, carriers, [index[0].node() for index, _ in rows]))
    if stage := kernel_spec.cost:
        marked = flat_array(x_ref.dtype, lambda at: ir.make(Op.RESIDUAL, dtype, ir.cast(output[at], dtype)))
        return lowered._replace(cost=run(stage.tape, [marked, *weighting], "cost", stage.constants).force(()))
    return lowered._replace(cost=lowered.rows[0].values[0] if kernel_spec.scalar else None)
