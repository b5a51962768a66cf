"""Products and Jacobians from backward passes through a graph that autograd has recorded.

Tensors have the problems first. Problems do not interact, so one pass serves them all.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime import internals, thresholds
from ..runtime.internals import in_forward_mode
from ..runtime.wrappers import as_variable, quiet_vmap
from .alternatives import Disagreement

Pullback = Callable[[Tensor, bool], Tensor]  # from a cotangent, and whether to record a graph, to the VJP

_ELEMENTS_AT_ONCE = 2**20  # of the cotangents that travel together
_FEWEST_VMAPPED = 4  # fewer passes are quicker one by one
_LONGEST_KEPT = 2**12


def vjp(output: Tensor, variable: Tensor, cotangent: Tensor, graph: bool) -> Tensor:
    """Zero if `output` does not depend on `variable`."""
    found = None
    if output.requires_grad:
        (found,) = torch.autograd.grad(
            output, variable, cotangent, retain_graph=True, create_graph=graph, allow_unused=True
        )
    if found is None:
        return torch.zeros_like(variable)
    if not in_forward_mode():
        return found
    with torch.set_grad_enabled(graph):  # the backward of `0.5 * x[0]` has a float64 tangent; a copy casts it back
        return found.to(found.dtype, copy=True)


def generic(like: Tensor) -> Tensor:
    """Numbers between 1 and 3 that no symmetry of a function favours."""
    return (_kept_generic if like.numel() <= _LONGEST_KEPT else _generic)(like.shape, like.dtype, like.device)


def _generic(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    with internals.outside_transforms():
        return torch.arange(shape.numel(), device=device).to(dtype).sin_().add_(2).view(shape)


_kept_generic = functools.lru_cache(maxsize=64)(_generic)


def tolerance(dtype: torch.dtype) -> float:
    """Two right ways to a derivative agree to this fraction. A wrong one misses by about the derivative's size."""
    return max(thresholds.AGREEMENT(torch.finfo(dtype).eps), 1e-7)


def size_of_terms(weights: Tensor, matrix: Tensor) -> Tensor:
    """What the rounding of `weights @ matrix` is relative to. A column may be the rounding of larger ones."""
    terms = weights @ matrix.abs()
    return terms + 1e-3 * terms.nan_to_num(0.0, 0.0).max()


def verify(jacobian: Tensor, weights: Tensor, product: Tensor) -> None:
    """Raise unless one problem's Jacobian gives the `product` that a plain backward pass has for these `weights`."""
    found, fraction = weights @ jacobian, tolerance(product.dtype)
    if (
        not torch.allclose(found, product, fraction, 0)
        and ((found - product).abs() > fraction * size_of_terms(weights, jacobian)).any()
    ):
        raise Disagreement


def transposed(pullback: Pullback, cotangent: Tensor) -> tuple[Pullback, Tensor]:
    """The JVP, by differentiating the linear map w ↦ Jᵀw; and that map's value at `cotangent`.

    A custom backward may drop terms without a word when it is itself differentiated, so the JVP needs checking.
    """
    with torch.enable_grad():
        weights = as_variable(cotangent)
        product = pullback(weights, True)
    return functools.partial(vjp, product, weights), product


class Passes(NamedTuple):
    """A way to a Jacobian."""

    by_columns: bool  # a pass for each unknown, through the graph of one backward pass; else one for each output
    vmapped: bool
    at_once: int | None = None
    verified: bool = True  # whether one problem's columns are compared with the backward pass that they come from
    small_tangents: bool = False  # the unit vectors are scaled by eps, so that a huge value's tangent does not overflow

    def jacobian(self, pullback: Pullback, output: Tensor, graph: bool) -> Tensor:
        """`(k, m, n)` for an `output` of shape `(k, m)`."""
        if not self.by_columns:
            return self._on_unit_vectors(pullback, output, output, graph).transpose(0, 1)
        weights = generic(output[0])
        jvp, product = transposed(pullback, weights.expand_as(output))
        jacobian = self._on_unit_vectors(jvp, product, output, graph).permute(1, 2, 0)
        if self.verified and len(output) == 1:
            verify(jacobian[0].detach(), weights, product[0].detach())
        return jacobian

    def uses_vmap(self, count: int) -> bool:
        """For so many passes."""
        return self.vmapped and count >= _FEWEST_VMAPPED

    def _on_unit_vectors(self, linear: Pullback, like: Tensor, output: Tensor, graph: bool) -> Tensor:
        count, parts = like.shape[1], []
        size = self.at_once or max(1, _ELEMENTS_AT_ONCE // max(like.numel(), output.numel()))
        length = torch.finfo(like.dtype).eps if self.small_tangents else 1
        for start in range(0, count, size):
            units = like.new_zeros(min(size, count - start), 1, count)
            units[:, 0, start:].diagonal().fill_(length)
            units = units.expand(-1, *like.shape)
            if self.uses_vmap(count):
                with quiet_vmap:
                    parts.append(torch.vmap(lambda unit: linear(unit, graph))(units))
            else:
                parts.append(torch.stack([linear(unit, graph) for unit in units]))
        found = parts[0] if len(parts) == 1 else torch.cat(parts)
        return found / length if self.small_tangents else found


def passes_for(outputs: int, unknowns: int) -> list[Passes]:
    """In order of speed. The last relies on nothing but that `backward` works."""
    directions = (True, False) if outputs > 2 * unknowns else (False,)
    return [Passes(by_columns, vmapped) for by_columns in directions for vmapped in (True, False)]
