"""Run a tape in torch: the function as it was when it was recorded, whatever its globals have become since."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..derivatives.replacements import cdist
from ..runtime import internals
from ..runtime.operators import signature_of, tensors_in
from .record import Adopt, Call, Number, Recording, Ref, Shared, span_of


def play(recording: Recording, x: Tensor, *data: Tensor) -> Tensor:
    """For one problem. It works under `torch.func`, as no tensor here is a view of another that is written to."""
    player = _Player(recording, (x, *data))
    for step in recording.tape.steps:
        player.run(step)
    return player.value(recording.tape.output)


class _Player:
    """A storage is a tensor with the window through which it was made, until it is needed as a flat one."""

    def __init__(self, recording: Recording, inputs: Sequence[Tensor]) -> None:
        self._recording, self._anchor = recording, torch.zeros_like(inputs[0][0])
        self._storages: dict[int, tuple[Ref | None, Tensor]] = {
            ref.storage: (ref, value) for ref, value in zip(recording.tape.inputs, inputs, strict=True)
        }

    def _positions(self, ref: Ref) -> Tensor:
        return torch.arange(_end_of(ref), device=self._anchor.device).as_strided(ref.shape, ref.strides, ref.offset)

    def _flat(self, storage: int) -> Tensor:
        ref, values = self._storages[storage]
        if ref is None:
            return values
        return values.new_zeros(_end_of(ref)).index_put((self._positions(ref).reshape(-1),), values.reshape(-1))

    def value(self, argument: Any) -> Any:
        if isinstance(argument, Ref):
            ref, values = self._storages[argument.storage]
            if ref == argument:
                return values
            flat = self._flat(argument.storage)
            self._storages[argument.storage] = None, flat
            return flat.index_select(0, self._positions(argument).reshape(-1)).reshape(argument.shape)
        if isinstance(argument, Shared):
            return self._recording.shared[argument.slot]
        if isinstance(argument, Number):
            number = self._recording.numbers[argument.slot]
            return (
                number if issubclass(argument.kind, float) else bool(number) if argument.kind is bool else int(number)
            )
        return list(map(self.value, argument)) if isinstance(argument, tuple) else argument

    def run(self, step: Call | Adopt) -> None:
        if isinstance(step, Adopt):
            self._storages[step.storage] = None, self.value(step.contents)
            return
        values, written = {name: self.value(value) for name, value in step.arguments}, signature_of(step.op).written
        for name in written:  # a copy, with the batch axes of whatever may be written to it
            values[name] = values[name] + self._anchor.to(values[name].dtype)
        positional = [values.pop(a.name, a.default_value) for a in internals.parameters_of(step.op) if not a.kwarg_only]
        result = (cdist if step.op is internals.CDIST else step.op)(*positional, **values)
        for ref, tensor in zip(step.results, tensors_in((result,)), strict=True):
            if written:
                flat = self._flat(ref.storage).index_put((self._positions(ref).reshape(-1),), tensor.reshape(-1))
            self._storages[ref.storage] = (None, flat) if written else (ref, tensor)


def _end_of(ref: Ref) -> int:
    return ref.offset + span_of(ref.shape, ref.strides)
