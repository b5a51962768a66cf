"""Compare one problem's derivatives with those of plain autograd.

Each derivative is contracted with generic vectors, so that the reference takes one backward pass for each order.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.wrappers import as_variable
from .compositions import Function, Results
from .fallback import DOMAIN_ERRORS, Disagreement
from .passes import generic, size_of_terms, tolerance, vjp
from .strong_zeros import with_strong_zeros

_NOISE_MARGIN = 16
_NUDGE = 4  # ulp


class _Product(NamedTuple):
    value: Tensor
    size: Tensor  # what its rounding is relative to


def _gradients(scalar: Tensor, variables: Sequence[Tensor]) -> Sequence[Tensor]:
    if not (variables and scalar.requires_grad):
        return list(map(torch.zeros_like, variables))
    return torch.autograd.grad(scalar, variables, retain_graph=True, materialize_grads=True)


def _by_its_peak(value: Tensor) -> _Product:
    return _Product(value, value.abs().nan_to_num(0.0, 0.0).max() if value.numel() else value)


class Reference:
    """For one function. `precision` is the coarsest dtype that it computes in."""

    def __init__(self, fn: Function, order: int, precision: torch.dtype | None) -> None:
        self._fn, self._order, self._precision = fn, order, precision
        self._rounding: Tensor | float = 0.0  # of a gradient, going by the largest so far

    def check(self, found: Results, inputs: Sequence[Tensor]) -> None:
        """Raise a `Disagreement` if `found` is wrong, going by the first problem that can tell.

        If it is connected to `inputs`, its own derivative by those is checked too.
        """
        for row in _telling_rows(found[0]):
            if self._confirms(found, inputs, row):
                return

    def _confirms(self, found: Results, inputs: Sequence[Tensor], row: int) -> bool:
        own, one = [result[row] for result in found], [value.detach()[row] for value in inputs]
        counts = (own[0] + own[1].sum(-1) if self._order else own[0]).isfinite()
        weights, direction = generic(own[0]), generic(one[0])
        if not counts.all():  # a masked entry may be NaN
            own = [torch.where(counts.view(counts.shape + (1,) * k), result, 0.0) for k, result in enumerate(own)]
            weights = weights * counts
        further = [k for k, value in enumerate(inputs) if value.requires_grad and torch.is_grad_enabled()]
        expected = self._expected(one, weights, direction, further)
        if expected is None and further:  # where autograd has no such derivative, using it will raise
            expected = self._expected(one, weights, direction, further := [])
        if expected is None:
            return False

        products, scalar = self._products(own, weights, direction)
        products += [_by_its_peak(value[row]) for value in _gradients(scalar, [inputs[k] for k in further])]
        if not own[0].ndim and self._order:
            products[1] = self._gradient(products[1], vouched_for=len(products) > 2)
        share = tolerance(self._precision or one[0].dtype)
        if not any(
            ((value - other).abs() > share * size).any()
            for (value, size), other in zip(products, expected, strict=True)
        ):
            return any(value.nan_to_num(0.0, 0.0, 0.0).any() for value in expected[self._order :])

        # An ill-conditioned function, or one at its root, differs from itself as much a few ulp away.
        nudge = _NUDGE * torch.finfo(self._precision or one[0].dtype).eps
        nearby = [
            self._expected([_nudged(value, by) for value in one], weights, direction, further)
            for by in (nudge, -2 * nudge)
        ]
        if nearby[0] is None or nearby[1] is None:
            return False
        shares = list(map(functools.partial(_confirmed_share, share), products, expected, nearby[0], nearby[1]))
        return max(shares[self._order :]) < 0.1

    def _products(self, own: Sequence[Tensor], weights: Tensor, direction: Tensor) -> tuple[list[_Product], Tensor]:
        """Of the value and of each derivative; and the last of them, contracted to a scalar."""
        products, scalar = [_by_its_peak(own[0].detach())], (own[0] * weights).sum()
        for k, derivative in enumerate(own[1:]):
            vector, matrix = direction * weights if k else weights.reshape(-1), derivative.reshape(-1, len(direction))
            product = vector @ matrix
            products.append(_Product(product.detach(), size_of_terms(vector, matrix.detach())))
            scalar = product @ direction
        return products, scalar

    def _gradient(self, product: _Product, vouched_for: bool) -> _Product:
        """Near a minimum a gradient is mostly rounding, which says nothing. Its derivative can vouch for it."""
        if vouched_for:
            return product._replace(size=product.size + torch.inf)
        eps = torch.finfo(product.value.dtype).eps
        self._rounding = (eps**0.25 * product.size).clamp_min(self._rounding)
        return product._replace(size=product.size + self._rounding)

    def _expected(
        self, one: Sequence[Tensor], weights: Tensor, direction: Tensor, further: Sequence[int]
    ) -> list[Tensor] | None:
        """As `_products`, then the scalar's gradient by the inputs `further`. None if plain autograd cannot say."""
        # Forward mode also takes a function that overwrites what its backward needs.
        for context in (contextlib.nullcontext, torch.autograd.graph.allow_mutation_on_saved_tensors):
            with contextlib.suppress(RuntimeError, *DOMAIN_ERRORS), torch.enable_grad(), context():
                found = self._by_autograd(self._fn, one, weights, direction, further)
                if any(value.isnan().any() for value in found[1:]):
                    found = self._by_autograd(with_strong_zeros(self._fn), one, weights, direction, further)
                return found
        return None

    def _by_autograd(
        self, fn: Function, one: Sequence[Tensor], weights: Tensor, direction: Tensor, further: Sequence[int]
    ) -> list[Tensor]:
        one = [as_variable(value) if k in further or (self._order and not k) else value for k, value in enumerate(one)]
        output = fn(*one)
        found, cotangent = [torch.where(weights != 0, output.detach(), 0.0)], weights
        for remaining in reversed(range(self._order)):
            output, cotangent = vjp(output, one[0], cotangent, graph=bool(remaining or further)), direction
            found.append(output.detach())
        return [*found, *_gradients((output * cotangent).sum(), [one[k] for k in further])] if further else found


def _telling_rows(values: Tensor) -> Iterator[int]:
    """A transform that mixes problems up gets the first right, and may get its twins or every n-th right as well."""
    count, tried = len(values), 0
    for row in range(1, min(count, 64)):
        if tried < 3 and values[row].isfinite().any() and not torch.equal(values[row], values[0]):
            tried += 1
            yield row
    if not tried:
        yield min(1, count - 1)


def _nudged(value: Tensor, share: float) -> Tensor:
    return (
        value * (1 + share * (generic(value.real) - 1.5)) if value.is_floating_point() or value.is_complex() else value
    )


def _confirmed_share(share: float, product: _Product, expected: Tensor, *nearby: Tensor) -> float:
    """The share of its size to which a product can be confirmed, given the noise that `nearby` shows; or raise."""
    if not expected.numel():
        return share
    noise = torch.stack([(value - expected).abs() for value in nearby]).amax(0).nan_to_num(0.0, 0.0)
    size = torch.maximum(product.size, noise.max() if not product.size.ndim else noise)
    share += _NOISE_MARGIN * float((noise / size).nan_to_num(0.0).max())
    if ((product.value - expected).abs() > share * size).any():
        raise Disagreement
    return share
