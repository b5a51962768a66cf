"""Run the residual once, on one problem, and watch what it does.

The run rejects functions that are random or that change their inputs, before they have done so. It
also learns what the engines must know to choose a way of differentiating the function.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..derivatives.first_order import lacks_derivative
from ..derivatives.replacements import REPLACEMENTS
from ..problem.leaves import INTEGERS
from ..runtime import internals
from ..runtime.entry import AroundAFunction
from ..runtime.errors import ResidualError
from ..runtime.internals import OpOverload, pytree
from ..runtime.operators import signature_of, storage_of, tensors_in
from ..runtime.wrappers import reject_vmap


class Source(IntEnum):
    """What the contents of a storage depend on; each level includes the ones before it."""

    SHARED = 0
    DATA = 1
    UNKNOWN = 2


@dataclass
class Traits:
    """What one run of the residual showed."""

    size: int = 0
    lengths: frozenset[int] = frozenset()  # of the axes of its tensors
    elements: int = 0  # in all the tensors that depend on x or the data
    captured: list[Tensor] = field(default_factory=list)  # tensors from outside that require grad
    uses_unknowns: bool = False
    python_read: str | None = None  # the first call that took a tensor's value into Python
    lost_derivative: str | None = None  # a read of a float that depends on the unknowns
    hidden_derivative: str | None = None  # a construct whose derivative is not that of its operations
    fills_in_place: bool = False  # a tensor that all problems share gets one problem's values
    inference_tensors: bool = False
    needs_replacements: bool = False  # for functions whose derivatives in torch are wrong
    exponentials: bool = True  # whether it may take one of a value of x
    without_derivative: str | None = None  # an operator on values of x whose result autograd takes for a constant
    narrows_to: torch.dtype | None = None  # the lowest precision to which it rounds a value of x
    casts_integers: bool = False  # to float32
    rounds_integers: bool = False  # in doing so
    half_tensors: bool = False  # it captured some, as autocast makes them
    widened: bool = False  # it was written for float32, and is to run in float64


LARGEST_IN_FLOAT32 = 2**24  # of the integers that it holds exactly
_SEQUENCES = (list, tuple)
_HALVES = (torch.float16, torch.bfloat16)
_DETACH, _LIFT_FRESH = torch.ops.aten.detach.default, torch.ops.aten.lift_fresh.default


def magnitudes(integers: Tensor) -> Tensor:
    return integers.long().abs()  # torch has few operators for the unsigned types


def has_large_integers(tensor: Tensor) -> bool:
    return tensor.dtype in INTEGERS and bool((magnitudes(tensor) > LARGEST_IN_FLOAT32).any())


class Probe(internals.DispatchMode, AroundAFunction):
    """Watches the ATen operations of one call."""

    def __init__(self) -> None:
        super().__init__()
        self.traits = Traits(exponentials=False)
        self.hides_data_derivative = False  # as `Traits.hidden_derivative`, but on the way from the data
        self._sources: dict[int, Source] = {}
        self._own: set[int] = set()  # storages that the function made, and so may write to
        self._detached: set[int] = set()
        self._captured: dict[int, Tensor] = {}
        self._alive: list[Any] = []  # so that no id or storage address is used twice

    def observe(self, residual: Callable[..., Tensor], x: Tensor, data: Sequence[Tensor]) -> Tensor:
        """Call the residual on contiguous tensors that own their storage."""
        self._sources = {storage_of(value): Source.DATA for value in data} | {storage_of(x): Source.UNKNOWN}
        self.dtype = x.dtype
        # With grad mode on, an operation that runs without it is in no_grad or in a custom Function.
        with torch.enable_grad(), _PythonCalls(self), self:
            output = residual(x, *data)
        reject_vmap("A tensor that the function captured", output)
        self._note_detached(output)
        self.traits.size = output.numel()
        tensors = tensors_in(self._alive)
        self.traits.lengths = frozenset().union(*(tensor.shape for tensor in tensors))
        self.traits.elements = sum({storage_of(t): t.numel() for t in tensors if self.source(t)}.values())
        self.traits.captured = list(self._captured.values())
        self.traits.uses_unknowns = self.source(output) is Source.UNKNOWN
        return output

    def source(self, tensor: Tensor) -> Source:
        return self._sources.get(storage_of(tensor), Source.SHARED)

    def is_captured_half(self, tensor: Tensor) -> bool:
        return tensor.dtype in _HALVES and storage_of(tensor) not in self._sources

    def execute(
        self,
        op: OpOverload,
        arguments: dict[str, Any],
        written: list[Tensor],
        source: Source,
        run: Callable[[], Any],
    ) -> Any:
        """Run one operation, not a view, whose result depends on `source`. The recorder overrides this."""
        return run()

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Run one of torch's Python functions. The recorder overrides this."""
        return func(*args, **kwargs)

    def note_read(self, how: str, tensors: Sequence[Tensor]) -> None:
        self.traits.python_read = self.traits.python_read or how
        for tensor in tensors:
            if tensor.is_floating_point() and self.source(tensor) is Source.UNKNOWN:
                self.traits.lost_derivative = self.traits.lost_derivative or how

    def note_solve(self, results: list[Tensor]) -> None:
        """What its results depend on has not been watched."""
        self.note_read("a solve inside the function", [])
        self._alive.append(results)
        for storage in map(storage_of, results):
            self._own.add(storage)
            self._sources[storage] = Source.UNKNOWN

    def _note_integers(self, op: OpOverload, inputs: list[Tensor]) -> None:
        """Of an operation whose result is float32."""
        if torch.Tag.pointwise in op.tags or internals.name_of(op) in ("_to_copy", "copy_", "cat", "stack"):
            for tensor in (tensor for tensor in inputs if tensor.dtype in INTEGERS and tensor.numel()):
                self.traits.casts_integers = True
                self.traits.rounds_integers |= has_large_integers(tensor)

    def note_hidden_derivative(self, construct: str, tensor: Tensor) -> None:
        if not (tensor.is_floating_point() or tensor.is_complex()):
            return
        self.hides_data_derivative |= self.source(tensor) is Source.DATA
        if self.source(tensor) is Source.UNKNOWN:
            self.traits.hidden_derivative = self.traits.hidden_derivative or construct

    def mark_detached(self, tensor: Tensor) -> None:
        self._detached.add(id(tensor))

    def _note_detached(self, tensor: Tensor) -> None:
        # Autograd detaches tensors for its own use too, so only a detached tensor that is used counts.
        if id(tensor) in self._detached:
            self.note_hidden_derivative("detach", tensor)

    def __torch_dispatch__(
        self, op: OpOverload, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        signature = signature_of(op)
        inputs = [] if signature.shape_only else tensors_in((*args, *kwargs.values()))
        source = self._note_inputs(op, inputs)
        if signature.reads_value:
            self.note_read(".item(), float() or a Python branch", inputs)
        if signature.is_view or signature.reads_value:
            result, changed = op(*args, **kwargs), []
        else:
            arguments = dict(zip(signature.names, args, strict=False), **kwargs)
            written = tensors_in(map(arguments.get, signature.written))
            if signature.has_side_effects:
                self._reject_side_effects(op, arguments, written)
                self.traits.fills_in_place |= any(self.source(tensor) < source for tensor in written)
            result = self.execute(op, arguments, written, source, lambda: op(*args, **kwargs))
            changed = written or tensors_in((result,))

        self._alive.append((inputs, result))
        if source is Source.UNKNOWN and changed and changed[0].is_floating_point():
            self._note_result(op, args, kwargs, changed[0].dtype)
        if changed and changed[0].dtype == torch.float32:
            self._note_integers(op, inputs)
        if op is _DETACH and source is not Source.SHARED:
            self.mark_detached(result)
        for storage in map(storage_of, [result] if op is _LIFT_FRESH else changed):
            self._own.add(storage)
            self._sources[storage] = source
        return result

    def _note_result(self, op: OpOverload, args: tuple[Any, ...], kwargs: dict[str, Any], dtype: torch.dtype) -> None:
        """Of an operation that computes floats from x."""
        self.traits.exponentials |= internals.name_of(op).removesuffix("_") in (
            "exp",
            "exp2",
            "expm1",
            "sinh",
            "cosh",
        ) or (internals.name_of(op) == "pow" and isinstance(args[1], Tensor))
        if dtype != self.dtype and torch.finfo(dtype).eps > torch.finfo(self.traits.narrows_to or self.dtype).eps:
            self.traits.narrows_to = dtype
        if torch.is_grad_enabled() and lacks_derivative(op, args, kwargs):
            self.traits.without_derivative = self.traits.without_derivative or internals.name_of(op)

    def _note_inputs(self, op: OpOverload, inputs: list[Tensor]) -> Source:
        """Returns what they depend on."""
        widest = Source.SHARED
        for tensor in inputs:
            storage = storage_of(tensor)
            source = self._sources.get(storage)
            if source is None:
                if tensor.requires_grad:
                    self._captured.setdefault(storage, tensor)
            elif source > widest:
                widest = source
            if source:
                self._note_detached(tensor)
                if not torch.is_grad_enabled() and op is not _DETACH:
                    self.note_hidden_derivative("a custom autograd.Function or a no_grad block", tensor)
        if widest and not torch.is_grad_enabled() and op is not _DETACH:
            self.hides_data_derivative |= any(tensor.requires_grad for tensor in inputs)
        return widest

    def _reject_side_effects(self, op: OpOverload, arguments: dict[str, Any], written: list[Tensor]) -> None:
        remedy = "If it comes from a Module such as Dropout or BatchNorm, call .eval() on the Module."
        if signature_of(op).is_random and not _switched_off(op, arguments):
            raise ResidualError(
                f"The residual draws random numbers ({op}), so it has no fixed minimum. {remedy} "
                "Otherwise draw them outside, and pass them in args."
            )
        updates_statistics = (
            "batch_norm" in internals.name_of(op)
            and arguments.get("training")
            and arguments.get("running_mean") is not None
        )
        if updates_statistics or any(storage_of(tensor) not in self._own for tensor in written):
            raise ResidualError(
                f"The residual writes in place ({op}) to x, to an argument or to a tensor from outside, "
                f"so every evaluation would change the problem. {remedy} "
                "Otherwise use the out-of-place form, or write to a .clone()."
            )


class BlindProbe(Probe):
    """Uses none of torch's internals, and so assumes the worst of the function."""

    def observe(self, residual: Callable[..., Tensor], x: Tensor, data: Sequence[Tensor]) -> Tensor:
        output = residual(x, *data)
        unwatched = "what could not be watched"
        self.traits = Traits(output.numel(), uses_unknowns=True, python_read=unwatched, hidden_derivative=unwatched)
        return output


def _switched_off(op: OpOverload, arguments: dict[str, Any]) -> bool:
    """Whether an operation that can be random is not, in this call."""
    switches = [a for a in internals.parameters_of(op) if a.name in ("train", "training", "dropout_p")]
    return any(arguments.get(a.name, a.default_value) in (False, 0) for a in switches)


_READERS = {
    "tolist": ".tolist()",
    "numpy": ".numpy()",
    "__array__": "a NumPy function",
    "__dlpack__": "DLPack",
    "data_ptr": ".data_ptr()",
    "__float__": "float() or a math function",
    "__index__": "a tensor used as a Python integer",
    "apply_": ".apply_()",
}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}


class _PythonCalls(TorchFunctionMode, AroundAFunction):
    """Catches what never reaches the dispatcher."""

    def __init__(self, probe: Probe) -> None:
        super().__init__()
        self._probe = probe

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        self._probe.traits.needs_replacements |= func in REPLACEMENTS
        if name == "__deepcopy__":
            return REPLACEMENTS[func](*args)
        if name in _READERS:
            self._probe.note_read(_READERS[name], args[:1])
        elif name in _CONSTRUCTORS:
            listed = tensors_in(v for v in (*args, *kwargs.values()) if isinstance(v, _SEQUENCES))
            if listed:
                self._probe.note_read("torch.tensor([...]) of tensors, in place of torch.stack", listed)
        elif name in ("register_hook", "detach_"):
            self._probe.note_hidden_derivative(name, args[0])
        if name != "__get__" and any(map(Tensor.is_inference, tensors_in((*args, *kwargs.values())))):
            self._probe.traits.inference_tensors = True
            args, kwargs = without_inference_tensors(args, kwargs)
        if name != "__get__" and any(map(self._probe.is_captured_half, tensors_in((*args, *kwargs.values())))):
            self._probe.traits.half_tensors = True
            args, kwargs = without_half_tensors(args, kwargs, self._probe.dtype)
        result = self._probe.call(func, args, kwargs)
        if name == "detach":  # of a buffer, say, that gets values of x later
            self._probe.mark_detached(result)
        return result


def without_inference_tensors(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Any]:
    """Copy the tensors that were made under `inference_mode`, which autograd refuses to keep."""
    return pytree.tree_map_only(Tensor, lambda t: t.clone() if t.is_inference() else t, (args, kwargs))


def without_half_tensors(args: tuple[Any, ...], kwargs: dict[str, Any], dtype: torch.dtype) -> tuple[Any, Any]:
    return pytree.tree_map_only(Tensor, lambda t: t.to(dtype) if t.dtype in _HALVES else t, (args, kwargs))
