"""Work around the places where `torch.func` rejects an ordinary residual."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..derivatives.first_order import PlainBranch
from ..derivatives.replacements import REPLACEMENTS
from ..problem.problem import Problem
from ..runtime.entry import AroundAFunction
from ..runtime.environment import without_derivatives
from ..runtime.internals import in_forward_mode
from ..runtime.operators import tensors_in
from ..runtime.widening import Widened
from ..trace.probe import Traits, without_half_tensors, without_inference_tensors

_FACTORIES = {
    *("zeros", "ones", "empty", "full", "eye", "tensor", "clone", "repeat", "__deepcopy__"),
    *("zeros_like", "ones_like", "empty_like", "full_like", "new_zeros", "new_ones", "new_empty", "new_full"),
}


class _Shims(TorchFunctionMode, AroundAFunction):
    def __init__(self, anchor: Tensor | None, narrow_tangents: bool, traits: Traits, dtype: torch.dtype) -> None:
        super().__init__()
        self._anchor = anchor
        self._narrow_tangents = narrow_tangents
        self._traits, self._dtype = traits, dtype

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if self._traits.inference_tensors and name != "__get__":
            args, kwargs = without_inference_tensors(args, kwargs)
        if self._traits.half_tensors and name != "__get__":
            args, kwargs = without_half_tensors(args, kwargs, self._dtype)
        result = REPLACEMENTS.get(func, func)(*args, **kwargs)
        if not isinstance(result, Tensor):
            return result
        if self._anchor is not None and name in _FACTORIES and result.is_floating_point():
            # vmap cannot write one problem's values into a tensor that has no batch axis.
            return result + self._anchor.to(result)
        if self._narrow_tangents and result.ndim == 0 and result.dtype == torch.float32:
            # Forward mode gives `0.5 * x[0]` a float64 tangent; a copy casts it back.
            operands = (*args, *kwargs.values())
            fresh = all(result is not tensor for tensor in tensors_in(operands))
            if fresh and any(isinstance(operand, float) for operand in operands):
                return result.to(torch.float32, copy=True)
        return result


class NoGradFrom(TorchFunctionMode, AroundAFunction):
    """What is computed from `tensors` gets no history, so a module that keeps it can still be copied.

    The rest does get one: `weight_norm` keeps the weight that it computes, and a later penalty may use that.
    """

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        self._derived = {id(tensor): tensor for tensor in tensors}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not any(id(tensor) in self._derived for tensor in tensors_in([*args, *(kwargs or {}).values()])):
            return func(*args, **(kwargs or {}))
        with without_derivatives():
            result = func(*args, **(kwargs or {}))
        self._derived.update((id(tensor), tensor) for tensor in tensors_in([result]))
        return result


def transformable(problem: Problem, traits: Traits, fn: Callable[..., Any], plain_branch: bool) -> Callable[..., Any]:
    """`fn(x, *data)`, with whichever shims it needs."""
    always = traits.fills_in_place or traits.inference_tensors or traits.needs_replacements or traits.half_tensors

    def shimmed(x: Tensor, *data: Tensor) -> Any:
        anchor = torch.zeros_like(x[0]) if traits.fills_in_place else None
        narrow_tangents = problem.dtype == torch.float32 and in_forward_mode()
        needed = always or narrow_tangents
        with (
            Widened() if traits.widened else contextlib.nullcontext(),
            _Shims(anchor, narrow_tangents, traits, problem.dtype) if needed else contextlib.nullcontext(),
            PlainBranch() if plain_branch else contextlib.nullcontext(),
        ):
            return fn(x, *data)

    return shimmed
