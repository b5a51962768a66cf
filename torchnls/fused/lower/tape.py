"""Lower a whole tape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from ...runtime import internals
from ...runtime.errors import Unsupported
from ...runtime.operators import signature_of
from ...trace.record import Adopt, Call, Number, Ref, Shared, Tape
from .. import ir
from ..ir import F64, Buffer
from . import indexing, movement, pointwise, products, reductions  # noqa: F401  (they fill RULES)
from .array import Array, constant, ir_type
from .index import offset_of
from .registry import RULES, Args
from .storage import Storage, flat_array, unsupported

_NARROW = {torch.bool: "u8", torch.uint8: "u8", torch.int8: "i8", torch.int16: "i16"}

NUMBERS = ir.external("numbers", F64)


def external(name: str, dtype: torch.dtype, unbounded: bool = False) -> Buffer:
    return ir.external(name, _NARROW.get(dtype) or ir_type(dtype), unbounded=unbounded)


def in_buffer(buffer: Buffer, dtype: torch.dtype) -> Array:
    return flat_array(dtype, lambda at: ir.load(buffer, at[0].node()))


def run(tape: Tape, inputs: Sequence[Array], prefix: str = "", constants: Sequence[float] | None = None) -> Array:
    """The tape's output for flat `inputs`. `prefix` starts the names of its shared tensors."""
    machine = _Machine([Storage(value) for value in inputs], prefix, constants)
    for step in tape.steps:
        machine.run(step)
    return machine.value(tape.output)


class _Machine:
    """Runs a tape on lazy arrays."""

    def __init__(self, inputs: list[Storage], prefix: str, constants: Sequence[float] | None) -> None:
        self.storages = dict(enumerate(inputs))
        self._prefix, self._constants = prefix, constants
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
            if self._constants is not None:
                return constant(self._constants[argument.slot], dtype)
            return Array((), dtype, lambda _: ir.load(NUMBERS, argument.slot), weak=True)
        return tuple(map(self.value, argument)) if isinstance(argument, tuple) else argument

    def _flat(self, shared: Shared) -> Array:
        if shared.slot not in self._shared:
            self._shared[shared.slot] = in_buffer(
                external(f"{self._prefix}shared{shared.slot}", shared.dtype, shared.unbounded), shared.dtype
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
        rule = RULES.get(internals.name_of(call.op).removesuffix("_")) if call.op.namespace == "aten" else None
        elements: Any = ()
        if rule and call.results:
            given = dict(call.arguments)
            values = {a.name: self.value(given.get(a.name, a.default_value)) for a in internals.parameters_of(call.op)}
            try:
                elements = rule(Args(values, call.results[0].shape, call.results[0].dtype))
            except Unsupported as obstacle:
                reason = str(obstacle)
        elements = elements if isinstance(elements, tuple) else (elements,)
        return [
            Array(ref.shape, ref.dtype, elements[k]) if k < len(elements) else unsupported(ref, reason)
            for k, ref in enumerate(call.results)
        ]
