"""Confirm that a function still makes the calls that were recorded, without making them.

Recording costs about 50 µs for each operation. Here the function's Python runs in full as well, so nothing can go
stale, but each torch call on the unknowns or the data is only compared with the one before, and answered with a
fake tensor. Calls on tensors that all problems share do run, and their results feed the kernel. Any difference ends
the attempt, and the function is recorded afresh.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import is_, length_hint
from typing import Any, NamedTuple

import torch
from torch import Tensor, is_grad_enabled
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from ..problem.leaves import TENSORS
from ..problem.objective import Layout
from ..problem.problem import Problem
from ..runtime import internals
from ..runtime.internals import is_any_autocast_enabled
from ..runtime.operators import storage_of
from ..runtime.wrappers import is_lazy
from .fake_tensors import FakeTensor, listener

_PLAIN = frozenset(
    {int, float, bool, str, type(None), type(...), torch.dtype, torch.device, torch.layout, torch.memory_format}
)
_SEQUENCES = frozenset({tuple, list, torch.Size})
_TENSORS = TENSORS | {FakeTensor}
_BOUNDS = frozenset({int, type(None)})
_MOST_INDICES = 100_000


class Differs(BaseException):
    """Not an Exception, so that the function's own handlers let it pass."""


class TracedCall(NamedTuple):
    """One call. In `pattern` and `result`, a fake tensor appears as a `FakeIndex` into `Trace.fakes`."""

    func: Any
    pattern: list[Any]
    keywords: tuple[str, ...]
    grad_mode: bool
    runs: bool  # it has no fake tensor among its arguments
    result: Any
    same: tuple[Any, ...] | None  # the arguments themselves, if their identity says all


class FakeIndex(NamedTuple):
    number: int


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
    """The Python-level torch calls of one run, for the guard. The tape has its ATen operations, for the compiler."""

    steps: list[TracedCall]
    fakes: list[Tensor]
    known: dict[int, FakeIndex]  # by their ids
    inputs: int  # the first fake tensors are x and the data
    output: int
    bindings: list[Binding | Tensor]  # a tensor is a constant
    aliases: list[Alias]
    indices: list[tuple[int, Tensor]]  # torch has checked these against their ranges
    endings: dict[tuple[int, int], Layout | None]  # confirmed, for a fake tensor returned with so many steps to go


def indices_of(tensors: Sequence[Tensor]) -> dict[int, FakeIndex]:
    return {id(tensor): FakeIndex(number) for number, tensor in enumerate(tensors)}


def pattern_of(values: Any, known: dict[int, FakeIndex], found: list[Tensor]) -> list[Any]:
    """Of a call's arguments. The shared tensors among them are added to `found`."""
    items: list[Any] = []
    for value in values:
        kind = type(value)
        if kind in _TENSORS:
            if number := known.get(id(value)):
                items.append(number)
            elif value.layout is not torch.strided or is_lazy(value) or value.is_inference():
                raise Differs
            else:
                found.append(value)
                items.append((Tensor, value.shape, value.stride(), value.dtype, value.is_cpu, value.requires_grad))
        elif kind in _PLAIN:
            # 1, 1.0 and True are equal, as are 0.0 and −0.0, yet they give different results.
            items.append((kind, repr(value) if kind is float and not value else value))
        elif kind in _SEQUENCES:
            items.append([kind, *pattern_of(value, known, found)])
        elif kind is slice:
            ends = value.start, value.stop, value.step
            items.append(
                [kind, ends] if _BOUNDS.issuperset(map(type, ends)) else [kind, *pattern_of(ends, known, found)]
            )
        elif isinstance(value, float):
            items.append((kind, repr(value)))
        else:
            raise Differs
    return items


def _has_fake(pattern: list[Any]) -> bool:
    return any(type(item) is FakeIndex or (type(item) is list and _has_fake(item)) for item in pattern)


def _cannot_change(argument: Any) -> bool:
    return type(argument) in _PLAIN or type(argument) in TENSORS


def _is_a_mere_view(tensor: Tensor, owner: Tensor) -> bool:
    """Whether its history leads straight to `owner`, through no custom Function."""
    node: Any = tensor.grad_fn
    while node is not None and node is not owner.grad_fn and getattr(node, "variable", None) is not owner:
        node = (
            None if isinstance(node, BackwardCFunction) or len(node.next_functions) != 1 else node.next_functions[0][0]
        )
    return node is not None


class Tracer:
    """Builds a `Trace` beside a recording. `usable` turns False if the guard could not confirm this recording."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.usable, self.inside = True, False
        self._tensors, self._inputs = list(inputs), len(inputs)
        self._known = indices_of(inputs)
        self._steps: list[TracedCall] = []
        self._operands: list[Tensor] = []
        self.derived: set[int] = set()  # storages that only running a skipped call would fill
        self._skipped = False
        self._shared: set[int] = set()  # the storages of `_operands`
        self._current: list[Tensor] = []  # the operands of the call under way
        self._lent: set[int] = set()  # the storages of fake tensors, of which one may be a view of a shared tensor
        self._bindings: list[Binding | Tensor] = []

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], run: Callable[[], Any]) -> Any:
        shared: list[Tensor] = []
        try:
            pattern = pattern_of((*args, *kwargs.values()), self._known, shared) if self.usable else []
        except Differs:
            self.usable, pattern = False, []
        self.usable &= not is_any_autocast_enabled()  # it changes what a call does, unseen
        runs = not _has_fake(pattern)
        self._shared.update(() if runs else map(storage_of, shared))
        self.inside, self._skipped, self._current = True, not runs, [] if runs else shared
        try:
            result = run()
        finally:
            self.inside = False
        if self.usable:
            described = None if runs else self._described(result, shared)
            same = args if not (runs or kwargs or shared) and all(map(_cannot_change, args)) else None
            self._steps.append(TracedCall(func, pattern, tuple(kwargs), is_grad_enabled(), runs, described, same))
            self._operands += [] if runs else shared
        return result

    def _described(self, result: Any, shared: list[Tensor]) -> Any:
        if isinstance(result, Tensor):
            for position, operand in enumerate(shared):
                if operand is result:
                    return Operand(position)
            if id(result) not in self._known:
                self._known[id(result)] = FakeIndex(len(self._tensors))
                self._tensors.append(result)
                self._lent.add(storage_of(result))
            return self._known[id(result)]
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
            vague = any(value is not owner for _, value in owners) or internals.overlaps_itself(owner)
            self.usable &= owner.dtype == tensor.dtype and owner.requires_grad == tensor.requires_grad
            self.usable &= not (vague and any(value.requires_grad for _, value in owners))
            self.usable &= not tensor.requires_grad or _is_a_mere_view(tensor, owner)
        self._bindings.append(Binding(position, None if owner is tensor else window))

    def finished(self, output: Tensor, shared: Sequence[Tensor]) -> Trace | None:
        """`shared` are the kernel's shared inputs."""
        if not self.usable or id(output) not in self._known or self.derived.intersection(map(storage_of, shared)):
            return None
        indices = [(k, value.clone()) for k, value in enumerate(self._operands) if not value.is_floating_point()]
        if sum(value.numel() for _, value in indices) > _MOST_INDICES:
            return None
        fakes = list(map(FakeTensor.like, self._tensors))
        fake_for = dict(zip(self._known, fakes, strict=True))
        steps = [s._replace(same=s.same and tuple(fake_for.get(id(v), v) for v in s.same)) for s in self._steps]
        return Trace(
            steps,
            fakes,
            indices_of(fakes),
            self._inputs,
            self._known[id(output)].number,
            self._bindings,
            self._aliases(),
            indices,
            {},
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


class Confirmed(NamedTuple):
    operands: list[Tensor]  # the shared tensors that met the unknowns or the data
    shared: list[Tensor]  # the kernel's inputs
    met: list[Tensor]  # by any call


_NO_STEP = TracedCall(None, [], (), True, False, None, None)


class _Comparison(TorchFunctionMode):
    def __init__(self, trace: Trace) -> None:
        self._fakes, self._known, self.steps = trace.fakes, trace.known, iter(trace.steps)
        self.operands: list[Tensor] = []
        self.met: list[Tensor] = []

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        recorded, pattern, keywords, grad_mode, runs, result, same = next(self.steps, _NO_STEP)
        shared: list[Tensor] = []
        if recorded != func or grad_mode is not is_grad_enabled() or is_any_autocast_enabled():
            raise Differs
        if kwargs or not (same and len(same) == len(args) and all(map(is_, same, args))):
            values, names = ((*args, *kwargs.values()), tuple(kwargs)) if kwargs else (args, ())
            if pattern != pattern_of(values, self._known, shared) or keywords != names:
                raise Differs
            self.met += shared
            if runs:
                return func(*args, **(kwargs or {}))
            self.operands += shared
        return self._fakes[result[0]] if type(result) is FakeIndex else self._answer(result, shared)

    def _answer(self, result: Any, shared: list[Tensor]) -> Any:
        kind = type(result)
        if kind is FakeIndex:
            return self._fakes[result.number]
        if kind is Operand:
            return shared[result.position]
        if isinstance(result, tuple | list) and kind is not torch.Size:
            return kind([self._answer(item, shared) for item in result])
        return result


def confirm(trace: Trace, problem: Problem) -> Confirmed | None:
    """None if the function does anything else than it did. Sets the problem's layout, as running it would."""
    comparison, grad_mode, outer = _Comparison(trace), is_grad_enabled(), (listener.hears, listener.depth)
    x, *data = trace.fakes[: trace.inputs]
    try:
        internals.set_grad_enabled(True)
        with comparison:
            listener.hears, listener.depth = comparison.__torch_function__, internals.function_mode_depth()
            output = problem.apply(problem.fn, x, data)
            ending = id(output), length_hint(comparison.steps)
            if ending not in trace.endings and (
                problem.as_vector(output, x, data) is not trace.fakes[trace.output] or length_hint(comparison.steps)
            ):
                return None
    except (Differs, Exception):  # the recording will raise it again, with an explanation
        return None
    finally:
        listener.hears, listener.depth = outer
        internals.set_grad_enabled(grad_mode)
    if id(output) in trace.known:
        problem.layout = trace.endings.setdefault(ending, problem.layout)
    operands = comparison.operands
    for k, first, distance in trace.aliases:
        a, b = operands[k], operands[first]
        if a is not b if distance is None else a.data_ptr() - b.data_ptr() != distance:
            return None
    if trace.indices and not all(torch.equal(operands[k], checked) for k, checked in trace.indices):
        return None
    shared = [one if isinstance(one, Tensor) else one.among(operands) for one in trace.bindings]
    return Confirmed(operands, shared, comparison.met)
