"""Find the places where autograd's first derivative of a function may not be what it seems.

torch marks some smooth operators as not differentiable, and takes their results for constants without a word. And a
function may ask whether a tensor requires grad, so that what autograd sees is another function than what is compiled.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..runtime import internals
from ..runtime.entry import AroundAFunction
from ..runtime.internals import pytree
from ..runtime.operators import signature_of, tensors_in
from ..runtime.wrappers import as_variable
from .alternatives import DOMAIN_ERRORS
from .compositions import Function
from .graph_walk import Recorded, walked
from .passes import generic, tolerance, vjp

# What a tensor that requires no grad answers.
_WITHOUT_GRAD = {Tensor.requires_grad: False, Tensor.grad_fn: None}
_READERS = frozenset({"tensor", "__float__", "__complex__", "numpy", "__array__"})
# Their results are meant to have no derivative.
_CONSTANTS = frozenset({"detach", "grad", "new_tensor", "new", "as_tensor", "asarray", "empty_like", "new_empty"})


class Cut(NamedTuple):
    """An operator without a derivative, whose result reaches the function's."""

    operator: str
    from_x: bool
    tie: Tensor | None  # a zero that depends on its inputs, if they depend on other tensors that require grad


class Findings(NamedTuple):
    cuts: tuple[Cut, ...] = ()
    asks_about_grad: bool = False
    branches_differ: bool = False  # what it does if x requires grad has another value or first derivative
    plain_branch: bool = False  # what it does otherwise is the same, and needs fewer custom Functions


class _AboutGrad(TorchFunctionMode, AroundAFunction):
    def __init__(self) -> None:
        super().__init__()
        self._depth = internals.transform_depth()

    def is_about_grad(self, func: Any) -> bool:
        """Inside a `torch.func.grad` of the function's own, the question is about that one's variable."""
        asks = getattr(func, "__name__", "") == "__get__" and func.__self__ in _WITHOUT_GRAD
        return asks and internals.transform_depth() == self._depth


class PlainBranch(_AboutGrad):
    """Tells a function that no tensor requires grad."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _WITHOUT_GRAD[func.__self__] if self.is_about_grad(func) else func(*args, **(kwargs or {}))


class _Watch(_AboutGrad):
    """Ties the result of each operator without a derivative to its inputs, so that the graph shows where it goes."""

    def __init__(self) -> None:
        super().__init__()
        self.asks_about_grad = False
        self.ties: list[tuple[str, Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").partition(".")[0]  # without an ATen operator's overload
        if name in _READERS:  # they would warn or raise
            args = pytree.tree_map_only(Tensor, Tensor.detach, args)
        result = func(*args, **(kwargs or {}))
        self.asks_about_grad |= self.is_about_grad(func)
        if name in _CONSTANTS or name.endswith("_") or not torch.is_grad_enabled():
            return result
        for position, output in enumerate(tensors_in([result])):
            if output.requires_grad or not (output.is_floating_point() or output.is_complex()):
                continue
            inputs = [value for value in tensors_in([*args, *(kwargs or {}).values()]) if value.requires_grad]
            if inputs and _varies_smoothly(func, (args, kwargs or {}), position, output):
                tie = sum(value.reshape(-1)[:0].sum().real for value in inputs)
                self.ties.append((name, tie))  # type: ignore[arg-type]
                output.add_(tie)
        return result


def _varies_smoothly(func: Any, arguments: Any, position: int, output: Tensor) -> bool:
    """Unlike a result that takes only its shape from the inputs, or one of whole numbers, such as a histogram."""
    with contextlib.suppress(RuntimeError, *DOMAIN_ERRORS), torch.no_grad():
        args, kwargs = pytree.tree_map_only(
            Tensor, lambda value: value + 0.1 * generic(value.real) if value.requires_grad else value, arguments
        )
        both = torch.stack([output, tensors_in([func(*args, **kwargs)])[position]]).nan_to_num(0.0, 0.0, 0.0)
        return not (torch.equal(*both) or torch.equal(both, both.real.round().to(both)))
    return False


_lacks_derivative: dict[internals.OpOverload, bool] = {}


def lacks_derivative(op: internals.OpOverload, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """For a dispatch mode, which also sees into TorchScript and vmap. A pointwise operator is tried once."""
    if op not in _lacks_derivative:
        _lacks_derivative[op] = False
        if torch.Tag.pointwise in op.tags and not signature_of(op).written:
            with (
                contextlib.suppress(RuntimeError),
                internals.without_function_modes(),
                internals.outside_transforms(),
                internals.autograd_inside_a_mode(),
            ):
                args = tuple(as_variable(v) if isinstance(v, Tensor) and v.is_floating_point() else v for v in args)
                output = tensors_in([op(*args, **kwargs)])[0]
                _lacks_derivative[op] = not output.requires_grad and _varies_smoothly(op, (args, kwargs), 0, output)
    return _lacks_derivative[op]


def examined(fn: Function, x: Tensor, data: Sequence[Tensor]) -> Findings:
    """From a call on one problem. Nothing is found if the function cannot run on an x that requires grad."""
    watch, since = _Watch(), internals.next_sequence_number()
    try:
        with torch.enable_grad(), watch:
            output = fn(variable := as_variable(x), *data)
    except (RuntimeError, *DOMAIN_ERRORS):
        return Findings()
    reached = {edge.node for edge in walked(output, since).edges} if watch.ties else set()
    cuts: tuple[Cut, ...] = ()
    for name, tie in watch.ties:
        if tie.grad_fn in reached:
            is_x = [getattr(node, "variable", None) is variable for node in walked(tie, since).sources]
            cuts += (Cut(name, any(is_x), None if all(is_x) else tie),)
    return Findings(cuts, True, *_compared_branches(fn, variable, data)) if watch.asks_about_grad else Findings(cuts)


def _compared_branches(fn: Function, x: Tensor, data: Sequence[Tensor]) -> tuple[bool, bool]:
    """The last two fields of `Findings`."""
    runs, numbers = list[Recorded](), []
    for branch in (contextlib.nullcontext(), PlainBranch()):
        try:
            with torch.enable_grad(), branch:
                since, output = internals.next_sequence_number(), fn(x, *data)
            numbers.append((output.detach(), vjp(output, x, generic(output), graph=False)))
        except (RuntimeError, *DOMAIN_ERRORS):
            return bool(runs), False
        runs.append(walked(output, since))
    for a, b in zip(*numbers, strict=True):
        if a.shape != b.shape or ((a - b).abs() > tolerance(x.dtype) * a.abs().nan_to_num(0.0, 0.0).max()).any():
            return True, False
    usual, other = runs
    return False, len(other.custom()) < len(usual.custom()) and other.sources >= usual.sources
