"""Compare forward mode with plain autograd, for a caller who differentiates a whole solve that way."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..runtime.wrappers import as_variable, in_transform
from .alternatives import DOMAIN_ERRORS
from .compositions import Function
from .passes import generic, tolerance, vjp


def forward_mode_agrees(fn: Function, inputs: Sequence[Tensor]) -> bool:
    """On how the value of `fn` and its VJP by the first input change with the inputs. True if nothing can be said."""
    moving = [k for k, value in enumerate(inputs) if value.is_floating_point()]

    def scalar(*values: Tensor) -> Tensor:
        x, *data = (values[moving.index(k)] if k in moving else value for k, value in enumerate(inputs))
        step = as_variable(torch.zeros_like(x))
        output = fn(x + step, *data)
        weights = generic(output) * output.isfinite()
        return (output.nan_to_num(0.0, 0.0, 0.0) * weights).sum() + vjp(output, step, weights, graph=True) @ generic(x)

    points = [inputs[k] for k in moving]
    directions = list(map(generic, points))
    try:
        with torch.enable_grad():
            variables = list(map(as_variable, points))
            gradients = torch.autograd.grad(scalar(*variables), variables, materialize_grads=True)
            # A captured tensor may have a tangent of its own, which cancels here.
            ahead, behind = (_tangent(scalar, points, [sign * one for one in directions]) for sign in (1, -1))
    except (RuntimeError, *DOMAIN_ERRORS):
        return True
    terms = torch.cat([(gradient * one).reshape(-1) for gradient, one in zip(gradients, directions, strict=True)])
    return not abs((ahead - behind) / 2 - terms.sum()) > 100 * tolerance(terms.dtype) * (terms.abs().sum() + abs(ahead))


def _tangent(fn: Callable[..., Tensor], points: Sequence[Tensor], directions: Sequence[Tensor]) -> Tensor:
    if in_transform():
        return torch.func.jvp(fn, tuple(points), tuple(directions))[1]
    value, tangent = forward_ad.unpack_dual(fn(*map(forward_ad.make_dual, points, directions)))
    return torch.zeros_like(value) if tangent is None else tangent
