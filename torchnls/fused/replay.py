"""Confirm that a function still makes the calls that were recorded, without making them.

Recording costs about 50 µs for each operation. Here the function's Python runs in full as well, so nothing can go
stale, but each torch call on the unknowns or the data is only compared with the one before, and answered with a
stand-in. Calls on tensors that all problems share do run, and their results feed the kernel. Any difference ends
the attempt, and the function is recorded afresh.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..problem.probe import storage_of

_PLAIN = frozenset(
    {int, float, bool, str, type(None), type(...), torch.dtype, torch.device, torch.layout, torch.memory_format}
)
_SEQUENCES = frozenset({tuple, list, torch.Size})
_TENSORS = frozenset({Tensor, torch.nn.Parameter})
_MOST_INDICES = 100_000


class Differs(BaseException):
    """Not an Exception, so that the function's own handlers let it pass."""


class Step(NamedTuple):
    """One call. In `pattern` and `result` a stand-in is its number in a `Stand`, and a shared tensor a `Live`."""

    func: Any
    pattern: tuple[Any, ...]
    keywords: tuple[str, ...]
    grad_mode: bool
    runs: bool  # it has no stand-in among its arguments
    result: Any


class Stand(NamedTuple):
    number: int


class Live(NamedTuple):
    shape: torch.Size
    strides: tuple[int, ...]
    dtype: torch.dtype
    on_cpu: bool
    requires_grad: bool


class Operand(NamedTuple):
    """A call's result that is its own shared argument, as from `t.to(x)`."""

    position: int


class Binding(NamedTuple):
    """A kernel's shared input is the shared tensor number `operand`, or this window on its storage."""

    operand: int
    window: tuple[tuple[int, ...], tuple[int, ...], int] | None  # the shape, the strides, and the offset from it

    def among(self, operands: list[Tensor]) -> Tensor:
        operand = operands[self.operand]
        if self.window is None:
            return operand
        shape, strides, offset = self.window
        return operand.as_strided(shape, strides, operand.storage_offset() + offset)


class Alias(NamedTuple):
    """Two shared tensors that lay in one storage, and must again."""

    operand: int
    first: int
    distance: int | None  # in bytes; None if they were one tensor with a history


class Trace(NamedTuple):
    steps: list[Step]
    stand_ins: list[Tensor]
    inputs: int  # the first stand-ins are x and the data
    output: int
    bindings: list[Binding | Tensor]  # a tensor is a constant
    aliases: list[Alias]
    indices: list[tuple[int, Tensor]]  # torch has checked these against their ranges


class Matcher:
    """Turns a call's arguments into a pattern, and collects the shared tensors among them."""

    def __init__(self, stand_ins: Sequence[Tensor]) -> None:
        self.known = {id(tensor): Stand(number) for number, tensor in enumerate(stand_ins)}
        self.found: list[Tensor] = []
        self.stands = 0

    def pattern(self, values: Any) -> tuple[Any, ...]:
        items: list[Any] = []
        for value in values:
            kind = type(value)
            if kind in _TENSORS:
                if stand := self.known.get(id(value)):
                    self.stands += 1
                    items.append(stand)
                elif value.layout is not torch.strided or value.is_neg() or value.is_conj() or value.is_inference():
                    raise Differs
                else:
                    self.found.append(value)
                    items.append(Live(value.shape, value.stride(), value.dtype, value.is_cpu, value.requires_grad))
            elif kind in _PLAIN:
                # 1, 1.0 and True are equal, as are 0.0 and −0.0, yet they give different results.
                items.append((kind, repr(value) if kind is float and not value else value))
            elif kind in _SEQUENCES:
                items.append((kind, *self.pattern(value)))
            elif kind is slice:
                items.append((kind, *self.pattern((value.start, value.stop, value.step))))
            elif isinstance(value, float):
                items.append((kind, repr(value)))
            else:
                raise Differs
        return tuple(items)


class Tracer:
    """Builds a `Trace` beside a recording. `usable` turns False if a replay could not stand for that."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.usable, self.inside = True, False
        self._tensors, self._inputs = list(inputs), len(inputs)
        self._matcher = Matcher(inputs)
        self._steps: list[Step] = []
        self._operands: list[Tensor] = []
        self.derived: set[int] = set()  # storages that only running a skipped call would fill
        self._skipped = False
        self._shared: set[int] = set()  # the storages of `_operands`
        self._current: list[Tensor] = []  # the operands of the call under way
        self._lent: set[int] = set()  # the storages of stand-ins, of which one may be a view of a shared tensor
        self._bindings: list[Binding | Tensor] = []

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], run: Callable[[], Any]) -> Any:
        matcher = self._matcher
        matcher.found, matcher.stands = [], 0
        try:
            pattern = matcher.pattern((*args, *kwargs.values())) if self.usable else ()
        except Differs:
            self.usable, pattern = False, ()
        shared, runs = matcher.found, not matcher.stands
        self._shared.update(() if runs else map(storage_of, shared))
        self.inside, self._skipped, self._current = True, not runs, [] if runs else shared
        try:
            result = run()
        finally:
            self.inside = False
        if self.usable:
            described = None if runs else self._described(result, shared)
            self._steps.append(Step(func, pattern, tuple(kwargs), torch.is_grad_enabled(), runs, described))
            self._operands += [] if runs else shared
        return result

    def _described(self, result: Any, shared: list[Tensor]) -> Any:
        if isinstance(result, Tensor):
            for position, operand in enumerate(shared):
                if operand is result:
                    return Operand(position)
            if id(result) not in self._matcher.known:
                self._matcher.known[id(result)] = Stand(len(self._tensors))
                self._tensors.append(result)
                self._lent.add(storage_of(result))
            return self._matcher.known[id(result)]
        if isinstance(result, tuple | list) and not isinstance(result, torch.Size):
            return type(result)([self._described(item, shared) for item in result])
        self.usable &= type(result) in _PLAIN or type(result) is torch.Size
        return result

    def note_operation(self, inputs: list[Tensor], outputs: list[Tensor], shared: bool, writes: bool) -> None:
        """An ATen operation fills `outputs`. `shared` says that it depends on neither x nor the data."""
        if not self.inside:
            self.usable = False
        elif self._skipped:
            sources = self._shared | self.derived if shared or writes else ()
            if any(storage_of(tensor) in sources for tensor in inputs):
                self.derived.update(map(storage_of, outputs if shared else ()))
                self.usable &= not (writes and any(storage_of(tensor) in self._shared for tensor in outputs))
        elif writes:  # skipped calls read the storage as it was
            self.usable &= not any(storage_of(tensor) in self._shared for tensor in outputs)

    def note_input(self, tensor: Tensor) -> None:
        """The call under way gives the kernel its next shared input."""
        storage, start = storage_of(tensor), len(self._operands)
        listed = enumerate(self._operands + self._current) if storage in self._lent else enumerate(self._current, start)
        owners = [(k, value) for k, value in listed if storage_of(value) == storage]
        owners = [(k, value) for k, value in owners if value is tensor] or owners
        if not owners:
            self.usable &= storage not in self._shared and not tensor.requires_grad
            self._bindings.append(tensor)
            return
        position, owner = owners[0]
        window = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset() - owner.storage_offset())
        if owner is not tensor:
            # A gradient finds its way back by the address, which must therefore say whose it is.
            vague = any(value is not owner for _, value in owners) or torch._debug_has_internal_overlap(owner) == 1
            self.usable &= owner.dtype == tensor.dtype and owner.requires_grad == tensor.requires_grad
            self.usable &= not (vague and any(value.requires_grad for _, value in owners))
        self._bindings.append(Binding(position, None if owner is tensor else window))

    def finished(self, output: Tensor, shared: Sequence[Tensor]) -> Trace | None:
        """`shared` are the kernel's shared inputs."""
        if (
            not self.usable
            or id(output) not in self._matcher.known
            or self.derived.intersection(map(storage_of, shared))
        ):
            return None
        indices = [(k, value.clone()) for k, value in enumerate(self._operands) if not value.is_floating_point()]
        if sum(value.numel() for _, value in indices) > _MOST_INDICES:
            return None
        return Trace(
            self._steps,
            [torch.empty((), dtype=tensor.dtype, device="cpu").expand(tensor.shape) for tensor in self._tensors],
            self._inputs,
            self._matcher.known[id(output)].number,
            self._bindings,
            self._aliases(),
            indices,
        )

    def _aliases(self) -> list[Alias]:
        first: dict[Any, int] = {}
        aliases = []
        for k, operand in enumerate(self._operands):
            if operand.requires_grad and (same := first.setdefault(("tensor", id(operand)), k)) != k:
                aliases.append(Alias(k, same, None))
            elif (near := first.setdefault(storage_of(operand), k)) != k:
                aliases.append(Alias(k, near, operand.data_ptr() - self._operands[near].data_ptr()))
        return aliases


class Replayed(NamedTuple):
    operands: list[Tensor]  # the shared tensors that met the unknowns or the data
    shared: list[Tensor]  # the kernel's inputs


class _Comparison(TorchFunctionMode):
    def __init__(self, trace: Trace) -> None:
        super().__init__()
        self._stand_ins, self._matcher = trace.stand_ins, Matcher(trace.stand_ins)
        self.steps, self.operands = iter(trace.steps), list[Tensor]()

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        step, matcher = next(self.steps, None), self._matcher
        shared: list[Tensor] = []
        matcher.found = shared
        if (
            step is None
            or step.func != func
            or step.pattern != matcher.pattern((*args, *kwargs.values()) if kwargs else args)
            or step.keywords != (tuple(kwargs) if kwargs else ())
            or step.grad_mode != torch.is_grad_enabled()
        ):
            raise Differs
        if step.runs:
            return func(*args, **(kwargs or {}))
        self.operands += shared
        return self._answer(step.result, shared)

    def _answer(self, result: Any, shared: list[Tensor]) -> Any:
        kind = type(result)
        if kind is Stand:
            return self._stand_ins[result.number]
        if kind is Operand:
            return shared[result.position]
        if isinstance(result, tuple | list) and kind is not torch.Size:
            return kind([self._answer(item, shared) for item in result])
        return result


def replay(trace: Trace, function: Callable[..., Tensor]) -> Replayed | None:
    """None if the function does anything else than it did."""
    comparison = _Comparison(trace)
    try:
        with torch.enable_grad(), comparison:
            output = function(*trace.stand_ins[: trace.inputs])
    except (Differs, Exception):  # the recording will raise it again, with an explanation
        return None
    operands = comparison.operands
    if output is not trace.stand_ins[trace.output] or next(comparison.steps, None) is not None:
        return None
    for k, first, distance in trace.aliases:
        a, b = operands[k], operands[first]
        if a is not b if distance is None else a.data_ptr() - b.data_ptr() != distance:
            return None
    if not all(torch.equal(operands[k], checked) for k, checked in trace.indices):
        return None
    return Replayed(operands, [one if isinstance(one, Tensor) else one.among(operands) for one in trace.bindings])
