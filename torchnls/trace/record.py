"""Record the operations that depend on the unknowns or on a problem's own data.

Whatever all problems share, torch has already computed during the recording. It becomes an input of
the kernel, as does every Python number, so a tape describes structure only and can key a cache.

A tensor appears on the tape as a window on a storage. Views therefore need no entries, and a write
through one view shows through all the others.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..problem.leaves import TENSORS
from ..runtime import internals
from ..runtime.errors import Unsupported
from ..runtime.internals import OpOverload
from ..runtime.operators import storage_of, tensors_in
from ..runtime.widening import widened
from ..runtime.wrappers import is_lazy
from .guard import Trace, Tracer
from .probe import Probe, Source

_LONGEST_TAPE = 10_000
_EMBEDDING = torch.ops.aten.embedding.default


class Ref(NamedTuple):
    """A window on a storage. Storage 0 is x; the problem's data and the results follow."""

    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


def span_of(shape: Sequence[int], strides: Sequence[int]) -> int:
    """How many elements of its storage a window stretches over."""
    return 1 + sum(max(size - 1, 0) * stride for size, stride in zip(shape, strides, strict=True))


class Shared(NamedTuple):
    """The kernel's shared input number `slot`."""

    slot: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    unbounded: bool = False  # the function made it by way of a pole, as log(t), so finite data may have given inf


class Number(NamedTuple):
    """The kernel's scalar input number `slot`."""

    slot: int
    kind: type


class Call(NamedTuple):
    op: OpOverload
    arguments: tuple[tuple[str, Any], ...]
    results: tuple[Ref, ...]


class Adopt(NamedTuple):
    """A shared storage is about to get one problem's values; `contents` is what it holds until then."""

    storage: int
    contents: Shared


@dataclass(frozen=True)
class Tape:
    inputs: tuple[Ref, ...]
    steps: tuple[Call | Adopt, ...]
    output: Ref

    @functools.cached_property
    def dense(self) -> Tape:
        """The same for contiguous copies of the shared tensors."""

        def packed(value: Any) -> Any:
            if isinstance(value, Shared):
                return value._replace(strides=_contiguous_strides(value.shape))
            return tuple(map(packed, value)) if type(value) is tuple else value

        steps = (
            step._replace(arguments=packed(step.arguments)) if isinstance(step, Call) else step for step in self.steps
        )
        return Tape(self.inputs, tuple(steps), self.output)

    @functools.cached_property
    def in_float64(self) -> Tape:
        """The same with double precision in place of single, for contiguous copies of the shared tensors."""

        def wide(value: Any) -> Any:
            if not isinstance(value, tuple):
                return widened(value)
            return getattr(value, "_make", tuple)(map(wide, value))

        return Tape(*map(wide, (self.inputs, self.dense.steps, self.output)))

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.steps, self.output))

    def __hash__(self) -> int:
        return self._hash

    def __str__(self) -> str:
        lines = [f"inputs {_shown(self.inputs)}"]
        for step in self.steps:
            if isinstance(step, Adopt):
                lines.append(f"s{step.storage} = copy of {_shown(step.contents)}")
            else:
                arguments = ", ".join(f"{name}={_shown(value)}" for name, value in step.arguments)
                lines.append(f"{', '.join(map(_shown, step.results))} = {step.op}({arguments})")
        return "\n".join([*lines, f"return {_shown(self.output)}"])


def _shown(value: Any) -> str:
    """A window is its storage, shape and dtype; and, unless it is the plain one, its offset and strides."""
    if isinstance(value, Ref):
        plain = not value.offset and tuple(value.strides) == _contiguous_strides(value.shape)
        window = "" if plain else f"@{value.offset}{list(value.strides)}"
        return f"s{value.storage}{window}: {str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    if isinstance(value, Shared):
        return f"shared{value.slot}{list(value.shape)}"
    if isinstance(value, Number):
        return f"number{value.slot}"
    return f"({', '.join(map(_shown, value))})" if isinstance(value, tuple) else repr(value)


def _contiguous_strides(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[k + 1 :]) for k in range(len(shape)))


class Recording(NamedTuple):
    tape: Tape
    shared: list[Tensor]  # with their autograd history
    numbers: list[float]
    differentiable: bool  # whether the tape also shows the derivatives by the data and by `shared`

    def on(self, shared: list[Tensor], dense: bool = False) -> Recording:
        return Recording(self.tape.dense if dense else self.tape, shared, self.numbers, self.differentiable)

    def in_float64(self) -> Recording:
        shared = [widened(value.detach()).contiguous() for value in self.shared]
        return Recording(self.tape.in_float64, shared, self.numbers, self.differentiable)


class Recorder(Probe):
    def __init__(self) -> None:
        super().__init__()
        self._storages: dict[int, int] = {}
        self._steps: list[Call | Adopt] = []
        self._shared: list[Tensor] = []
        self._slots: dict[tuple[Any, ...], int] = {}
        self._unbounded: set[int] = set()  # shared storages
        self._loses_history = False
        self._numbers: list[float] = []
        self._obstacle: str | None = None

    def observe(self, residual: Callable[..., Tensor], x: Tensor, data: Sequence[Tensor]) -> Tensor:
        self._inputs = (x, *data)
        self._tracer = Tracer(self._inputs)
        for tensor in self._inputs:
            self._storages[storage_of(tensor)] = len(self._storages)
        self._output = super().observe(residual, x, data)
        return self._output

    def recording(self) -> Recording:
        """Raises `Unsupported` if the tape would not stand for the function on other inputs."""
        if self.traits.python_read:
            raise Unsupported(f"the residual reads a tensor's value into Python ({self.traits.python_read})")
        if self.traits.hidden_derivative:
            raise Unsupported(f"the residual sets its own derivative ({self.traits.hidden_derivative})")
        if self._obstacle or storage_of(self._output) not in self._storages:
            raise Unsupported(self._obstacle or "the residual does not depend on x")
        tape = Tape(tuple(map(self._ref, self._inputs)), tuple(self._steps), self._ref(self._output))
        return Recording(tape, self._shared, self._numbers, not (self._loses_history or self.hides_data_derivative))

    def trace(self) -> Trace | None:
        """What it takes to confirm this recording in a later call, if that can be done."""
        plain = not (self.traits.inference_tensors or self.traits.half_tensors)
        return self._tracer.finished(self._output, self._shared) if plain else None

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return self._tracer.call(func, args, kwargs, lambda: func(*args, **kwargs))

    def execute(
        self,
        op: OpOverload,
        arguments: dict[str, Any],
        written: list[Tensor],
        source: Source,
        run: Callable[[], Any],
    ) -> Any:
        if self._obstacle:
            return run()
        for tensor in written:
            self._preserve_inputs_in(tensor)
        if source is Source.SHARED:
            result = run()
            inputs, outputs = tensors_in(arguments.values()), written or tensors_in((result,))
            self._tracer.note_operation(inputs, outputs, True, bool(written))
            if _has_a_pole(op, arguments) or not self._unbounded.isdisjoint(map(storage_of, inputs)):
                self._unbounded.update(map(storage_of, outputs))
            return result
        self._tracer.note_operation(written, written, False, bool(written))
        if op is _EMBEDDING:  # these ask for another gradient than the true one
            self._loses_history |= arguments.get("padding_idx", -1) >= 0 or any(
                map(arguments.get, ("scale_grad_by_freq", "sparse"))
            )

        try:
            if len(self._steps) >= _LONGEST_TAPE:
                raise Unsupported(f"the residual has more than {_LONGEST_TAPE} operations")
            for tensor in written:
                self._adopt(tensor)
            numeric = _numeric_arguments(op)
            encoded = tuple(
                (name, self._encode(value, name in numeric and not _is_structural(name, value)))
                for name, value in _with_shared_masks_resolved(arguments, self.source).items()
            )
        except Unsupported as obstacle:
            self._obstacle = str(obstacle)
            return run()

        result = run()
        outputs = written or tensors_in((result,))
        if any(tensor.layout is not torch.strided for tensor in outputs):
            self._obstacle = "the residual uses sparse tensors"
            return result
        for tensor in outputs:
            self._storages.setdefault(storage_of(tensor), len(self._storages))
        self._steps.append(Call(op, encoded, tuple(map(self._ref, outputs))))
        return result

    def _ref(self, tensor: Tensor) -> Ref:
        storage = self._storages[storage_of(tensor)]
        return Ref(storage, tensor.shape, tensor.stride(), int(tensor.storage_offset()), tensor.dtype)

    def _encode(self, value: Any, numeric: bool) -> Any:
        if isinstance(value, Tensor):
            return self._ref(value) if storage_of(value) in self._storages else self._share(value)
        if isinstance(value, list | tuple):
            return tuple(self._encode(item, False) for item in value)
        if isinstance(value, complex):
            raise Unsupported("the residual computes with complex numbers")
        if numeric and isinstance(value, int | float):
            if isinstance(value, int) and abs(value) > 2**53:
                raise Unsupported("the residual uses an integer beyond 2**53")
            self._numbers.append(float(value))
            return Number(len(self._numbers) - 1, type(value))
        if value is None or isinstance(value, _PLAIN):
            return value
        raise Unsupported(f"the residual passes a {type(value).__name__} to an operation")

    def _share(self, tensor: Tensor) -> Shared:
        if type(tensor) not in TENSORS or tensor.layout is not torch.strided:
            raise Unsupported("the residual uses a sparse tensor or a tensor subclass")
        if not tensor.is_cpu and tensor.device != self._inputs[0].device:
            raise Unsupported(f"the residual uses a tensor on {tensor.device}")
        if is_lazy(tensor):
            self._loses_history |= tensor.requires_grad
            tensor, self._tracer.usable = tensor.clone(), False
        # Two tensors on the same memory may have different histories.
        history = id(tensor) if tensor.requires_grad else None
        key = (storage_of(tensor), int(tensor.storage_offset()), tensor.shape, tensor.stride(), tensor.dtype, history)
        slot = self._slots.setdefault(key, len(self._shared))
        if slot == len(self._shared):
            self._shared.append(tensor)
            self._tracer.note_input(tensor)
        return Shared(slot, tuple(tensor.shape), tensor.stride(), tensor.dtype, key[0] in self._unbounded)

    def _copy_of_storage(self, tensor: Tensor) -> Tensor:
        """With its history."""
        base = tensor if (owner := internals.base_of(tensor)) is None else owner
        self._loses_history |= base.requires_grad != tensor.requires_grad
        with internals.autograd_inside_a_mode():
            self._loses_history |= base.requires_grad and not torch.is_grad_enabled()
            return base.as_strided((base.untyped_storage().nbytes() // base.element_size(),), (1,), 0).clone()

    def _preserve_inputs_in(self, tensor: Tensor) -> None:
        """Earlier steps read this storage as it is now, so give them a copy before it is written to."""
        storage = storage_of(tensor)
        for key in [key for key in self._slots if key[0] == storage]:
            slot, self._tracer.usable = self._slots.pop(key), False
            read = self._shared[slot]
            self._loses_history |= read.requires_grad
            self._shared[slot] = self._copy_of_storage(read.detach()).as_strided(key[2], key[3], key[1])

    def _adopt(self, tensor: Tensor) -> None:
        if storage_of(tensor) not in self._storages:
            contents = self._share(self._copy_of_storage(tensor))
            self._tracer.usable &= storage_of(tensor) not in self._tracer.derived
            self._storages[storage_of(tensor)] = len(self._storages)
            self._steps.append(Adopt(len(self._storages) - 1, contents))


_PLAIN = (int, float, str, torch.dtype, torch.device, torch.layout, torch.memory_format)


@functools.cache
def _numeric_arguments(op: OpOverload) -> frozenset[str]:
    """The arguments whose numbers are values to compute with, unlike axes and sizes."""
    kinds = {"Tensor", "number", "float"}
    return frozenset(
        a.name for a in internals.parameters_of(op) if str(a.type).removeprefix("Optional[").rstrip("]") in kinds
    )


def _has_a_pole(op: OpOverload, arguments: dict[str, Any]) -> bool:
    name = internals.name_of(op).removesuffix("_")
    if name == "div":
        return isinstance(divisor := arguments["other"], Tensor) and divisor.numel() > 1
    if name == "pow":
        return isinstance(exponent := arguments["exponent"], Tensor) or exponent.real < 0
    return name in ("log", "log2", "log10", "log1p", "logit", "atanh", "reciprocal", "rsqrt")


def _is_structural(name: str, value: Any) -> bool:
    """Whether a number selects a formula: `x**2` is a product, where `x**2.1` is exp and log."""
    if not isinstance(value, int | float):
        return False
    if name == "exponent":
        return abs(value) <= 4 and 2 * value % 1 == 0 and (value % 1 == 0 or abs(value) < 2)
    return name in ("ord", "p") and value in (0, 1, 2, float("inf"), float("-inf"))


def _with_shared_masks_resolved(arguments: dict[str, Any], source: Callable[[Tensor], Source]) -> dict[str, Any]:
    """Turn `r[mask]` into `r[positions]` where all problems have the same mask."""
    indices = arguments.get("indices")
    if not isinstance(indices, list | tuple) or ("values" in arguments and arguments["values"].numel() == 1):
        return arguments
    resolved: list[Tensor | None] = []
    for index in indices:
        shared_mask = index is not None and index.dtype == torch.bool and source(index) is Source.SHARED
        resolved.extend(index.nonzero().unbind(1) if shared_mask else [index])
    return arguments | {"indices": resolved}
