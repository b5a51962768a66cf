"""Compare one problem's derivatives with those of plain autograd.

Each derivative is contracted with generic vectors, so that the reference takes one backward pass for each order.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..runtime import thresholds
from ..runtime.wrappers import as_variable
from .alternatives import DOMAIN_ERRORS, Disagreement
from .compositions import Function, Results
from .passes import generic, size_of_terms, tolerance, vjp
from .strong_zeros import with_strong_zeros

_NOISE_MARGIN = 16
_NUDGE = 4  # ulp


def _gradients(scalar: Tensor, variables: Sequence[Tensor]) -> Sequence[Tensor]:
    if not (variables and scalar.requires_grad):
        return list(map(torch.zeros_like, variables))
    return torch.autograd.grad(scalar, variables, retain_graph=True, materialize_grads=True)


def _peak(value: Tensor) -> Tensor:
    return value.abs().nan_to_num(0.0, 0.0).max() if value.numel() else value


class Reference:
    """For one function. `precision` is the coarsest dtype that it computes in."""

    def __init__(self, fn: Function, order: int, precision: torch.dtype | None) -> None:
        self._fn, self._order, self._precision = fn, order, precision
        self._largest_gradient: Tensor | float = 0.0  # so far, which shows the size of its terms
        self._checks = 0

    def check(self, found: Results, inputs: Sequence[Tensor], thorough: bool) -> None:
        """Raise a `Disagreement` if `found` is wrong, going by one problem that can tell; or if `thorough`, by three.

        If it is connected to `inputs`, its own derivative by those is checked too.
        """
        self._checks += 1
        for row in _telling_rows(found[0], self._checks - 1):
            if self._confirms(found, inputs, row) and not thorough:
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

        # A Jacobian is contracted with the weights, and a Hessian with the direction.
        factors = [
            (direction * weights if k else weights.reshape(-1), derivative.reshape(-1, len(direction)))
            for k, derivative in enumerate(own[1:])
        ]
        products = [own[0], *(vector @ matrix for vector, matrix in factors)]
        if further:
            scalar = (products[-1] * (direction if self._order else weights)).sum()
            products += [value[row] for value in _gradients(scalar, [inputs[k] for k in further])]
        # Near a minimum a gradient is mostly rounding, which says nothing. Its derivative can vouch for it.
        is_gradient = self._order and not own[0].ndim
        compared = [k for k in range(len(products)) if not (is_gradient and k == 1 and len(products) > 2)]
        dtype = self._precision or one[0].dtype
        if is_gradient and 1 in compared:
            self._largest_gradient = expected[1].abs().nan_to_num(0.0, 0.0).clamp_min(self._largest_gradient)
        if all(torch.allclose(products[k], expected[k], tolerance(dtype), 0) for k in compared):
            return any(value.any() for value in expected[self._order :])

        products = [product.detach() for product in products]
        sizes = list(map(_peak, products))
        sizes[1 : len(own)] = [size_of_terms(vector, matrix.detach()) for vector, matrix in factors]
        if is_gradient:
            sizes[1] = sizes[1] + thresholds.ROUGH_AGREEMENT(torch.finfo(dtype).eps) * self._largest_gradient
        if not any(((products[k] - expected[k]).abs() > tolerance(dtype) * sizes[k]).any() for k in compared):
            return any(value.nan_to_num(0.0, 0.0, 0.0).any() for value in expected[self._order :])

        # An ill-conditioned function, or one at its root, differs from itself as much a few ulp away.
        nudge = _NUDGE * torch.finfo(dtype).eps
        ahead, behind = (
            self._expected([_nudged(value, by) for value in one], weights, direction, further)
            for by in (nudge, -2 * nudge)
        )
        if ahead is None or behind is None:
            return False
        fractions = {
            k: _confirmed_fraction(tolerance(dtype), products[k], sizes[k], expected[k], ahead[k], behind[k])
            for k in compared
        }
        return all(fraction < 0.1 for k, fraction in fractions.items() if k >= self._order)

    def _expected(
        self, one: Sequence[Tensor], weights: Tensor, direction: Tensor, further: Sequence[int]
    ) -> list[Tensor] | None:
        """The value, the products, and the last one's gradient by the inputs `further`. None if autograd raises."""
        # Forward mode also takes a function that overwrites what its backward needs.
        contexts = contextlib.nullcontext, torch.autograd.graph.allow_mutation_on_saved_tensors
        for context in contexts[: 1 if further else 2]:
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


def _telling_rows(values: Tensor, turn: int) -> Iterator[int]:
    """Up to three, of which each `turn` has another first: an operator may have no effect in one problem.

    A transform that mixes problems up gets the first right, and may get its twins or every n-th right as well.
    """
    count = len(values)
    starts = list(dict.fromkeys((min(1, count - 1), count - 1, count // 2 or count - 1)))
    for start in starts[turn % len(starts) :] + starts[: turn % len(starts)]:
        near = range(start, min(count, start + 64))
        yield next((k for k in near if values[k].isfinite().any() and not torch.equal(values[k], values[0])), start)


def _nudged(value: Tensor, fraction: float) -> Tensor:
    return (
        value * (1 + fraction * (generic(value.real) - 1.5))
        if value.is_floating_point() or value.is_complex()
        else value
    )


def _confirmed_fraction(fraction: float, product: Tensor, size: Tensor, expected: Tensor, *nearby: Tensor) -> float:
    """The fraction of its size to which a product can be confirmed, given the noise that `nearby` shows; or raise."""
    if not expected.numel():
        return fraction
    noise = torch.stack([(value - expected).abs() for value in nearby]).amax(0).nan_to_num(0.0, 0.0)
    size = torch.maximum(size, noise if size.ndim else noise.max())
    fraction += _NOISE_MARGIN * float((noise / size).nan_to_num(0.0).max())
    if ((product - expected).abs() > fraction * size).any():
        raise Disagreement
    return fraction
