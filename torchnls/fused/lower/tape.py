"""Lower a whole tape."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch

from ...problem.probe import signature_of
from .. import ir
from ..errors import Unsupported
from ..ir import F64, Buffer, Node
from ..record import Adopt, Call, Number, Ref, Shared, Tape
from . import indexing, movement, pointwise, products, reductions  # noqa: F401  (they fill RULES)
from .array import Array, ir_type
from .domain import Domain
from .index import Index, offset_of, require_constant
from .registry import RULES, Args
from .storage import Storage, flat_array, selected, unsupported

_UNROLLED_ROWS = 3
_NARROW = {torch.bool: "u8", torch.uint8: "u8", torch.int8: "i8", torch.int16: "i16"}

NUMBERS = Buffer("numbers", F64, kind="external", varies=False)


def external(name: str, dtype: torch.dtype) -> Buffer:
    return Buffer(name, _NARROW.get(dtype) or ir_type(dtype), kind="external", varies=False)


class Rows(NamedTuple):
    """Residuals that share a loop nest: each trip yields every one of `values`."""

    variables: tuple[Node, ...]
    values: list[Node]
    positions: list[Node]  # in the flat residual


class Lowered(NamedTuple):
    """The residual as a function of two kinds of buffer, which a kernel fills for each problem."""

    x: Buffer
    data: list[tuple[Buffer, Buffer]]  # the caller's tensor, and one problem's part of it
    rows: list[Rows]

    @property
    def unknowns(self) -> list[Node]:
        return [ir.load(self.x, j) for j in range(self.x.size)]


def lower(tape: Tape) -> Lowered:
    x_ref, *data_refs = tape.inputs
    lowered = Lowered(Buffer("x", ir_type(x_ref.dtype), x_ref.shape[0]), [], [])
    unknowns = lowered.unknowns

    def unknown(at: Index) -> Node:
        # Sparse derivatives need to know which unknown is meant.
        require_constant(at[0])
        return selected(unknowns, at[0])

    machine = _Machine({0: Storage(flat_array(x_ref.dtype, unknown))})
    for slot, ref in enumerate(data_refs):
        source = external(f"data{slot}", ref.dtype)
        tile = Buffer("tile", ir.value_type(source), math.prod(ref.shape))
        lowered.data.append((source, tile))
        machine.storages[ref.storage] = Storage(_in_buffer(tile, ref.dtype))
    for step in tape.steps:
        machine.run(step)

    output = machine.value(tape.output)
    for variables, rows in Domain(output.shape, _UNROLLED_ROWS).visit(output.force).items():
        values = [ir.cast(value, lowered.x.dtype) for _, value in rows]
        lowered.rows.append(Rows(variables, values, [index[0].node() for index, _ in rows]))
    return lowered


def _in_buffer(buffer: Buffer, dtype: torch.dtype) -> Array:
    return flat_array(dtype, lambda at: ir.load(buffer, at[0].node()))


class _Machine:
    """Runs a tape on lazy arrays."""

    def __init__(self, storages: dict[int, Storage]) -> None:
        self.storages = storages
        self._shared: dict[int, Array] = {}

    def value(self, argument: Any) -> Any:
        if isinstance(argument, Ref):
            return self.storages[argument.storage].view(argument)
        if isinstance(argument, Shared):
            return Array(
                argument.shape,
                argument.dtype,
                lambda i: self._flat(argument)[(offset_of(i, argument.strides),)],
            )
        if isinstance(argument, Number):
            dtype = torch.float64 if issubclass(argument.kind, float) else torch.int64
            return Array((), dtype, lambda _: ir.load(NUMBERS, argument.slot), weak=True)
        return tuple(map(self.value, argument)) if isinstance(argument, tuple) else argument

    def _flat(self, shared: Shared) -> Array:
        if shared.slot not in self._shared:
            self._shared[shared.slot] = _in_buffer(
                external(f"shared{shared.slot}", shared.dtype), shared.dtype
            )
        return self._shared[shared.slot]

    def run(self, step: Call | Adopt) -> None:
        if isinstance(step, Adopt):
            self.storages[step.storage] = Storage(self._flat(step.contents))
            return
        in_place = signature_of(step.op).written
        for ref, values in zip(step.results, self._results(step), strict=True):
            self.storages[ref.storage] = (
                self.storages[ref.storage].written(ref, values) if in_place else Storage.holding(ref, values)
            )

    def _results(self, call: Call) -> list[Array]:
        reason = f"the residual uses {call.op}, which is not compiled"
        rule = RULES.get(call.op._opname.removesuffix("_")) if call.op.namespace == "aten" else None
        elements: Any = ()
        if rule and call.results:
            given = dict(call.arguments)
            values = {
                a.name: self.value(given.get(a.name, a.default_value)) for a in call.op._schema.arguments
            }
            try:
                elements = rule(Args(values, call.results[0].shape, call.results[0].dtype))
            except Unsupported as obstacle:
                reason = str(obstacle)
        elements = elements if isinstance(elements, tuple) else (elements,)
        return [
            Array(ref.shape, ref.dtype, elements[k]) if k < len(elements) else unsupported(ref, reason)
            for k, ref in enumerate(call.results)
        ]
