"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel: a few matrix products, and no loop over pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...runtime.wrappers import in_transform
from ..line_search import LineSearch, StrongWolfe
from ..ops import Ops, Value, as_tensor
from ..settings import check_count
from ..step_rule import Minimiser, RuleSpec, searching
from .along_line import AlongLine, SearchDirection, SecantUpdate
from .lbfgs_box import step_within_box
from .rule import CostIterate
from .secant import SHORT, ProblemsFirst, as_rows, flags, secant_pair, uses_numpy

_RESERVED = 2**28  # numbers; memory that is never written to costs nothing


@dataclass(frozen=True)
class LBFGS(Minimiser):
    """`method="lbfgs"`: BFGS from only the last few steps. With bounds it is L-BFGS-B.

    Args:
        line_search: A name or an object.
        history: How many steps to keep, at 2n numbers each.
    """

    line_search: str | LineSearch = field(default_factory=StrongWolfe)
    history: int = 10
    _name, _honours, _default_iterations = "lbfgs", ("bounds", "equality", "manifold"), 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("history", self.history)

    def _state_size(self, n: int) -> int:
        return 2 * int(self.history) * (n + int(self.history))

    def _rule(self) -> RuleSpec:
        return searching(lambda search: AlongLine(search, _Limited(int(self.history))), self.line_search, 0.9)


class Pairs(NamedTuple):
    """Problems first. Each step has a slot, and takes that of the oldest once all are in use."""

    ring: Tensor  # (problems, slots in use, 2, n): s and y
    written: Tensor  # how many pairs have ever been stored
    inverse: Tensor  # R⁻¹, where R holds sᵢᵀyⱼ unless i is the newer. A slot that does not count has zeros
    yy: Tensor
    sy_diagonal: Tensor  # sᵀy, as a column
    scale: Tensor  # γ, of the identity that the updates start from; 0 without any
    projections: Tensor  # Sᵀg and Yᵀg for the current gradient


def _arrays(values: Sequence[Any], in_numpy: bool) -> Sequence[Any]:
    return [value.numpy() if isinstance(value, Tensor) else value for value in values] if in_numpy else values


class _Limited:
    uses_hessian = False

    def __init__(self, size: int) -> None:
        self._size = size

    def begin(self, ops: Ops, zeros: Tensor) -> ProblemsFirst:
        (n, count), size = zeros.shape, self._size
        shapes = (size, size), (size, size), (size, 1), (1, 1), (size, 2)
        written = zeros.new_zeros(count, dtype=torch.int64)
        return ProblemsFirst(
            Pairs(zeros.new_zeros(count, 1, 2, n), written, *(zeros.new_zeros(count, *shape) for shape in shapes))
        )

    def _products(self, ring: Tensor, vector: Tensor) -> Tensor:
        """Sᵀv and Yᵀv, as two columns."""
        if len(ring) > 1:
            found = torch.bmm(vector[:, None], ring.flatten(1, 2).mT).view(len(ring), -1, 2)
        elif ring.shape[3] <= SHORT:
            found = torch.mv(ring.flatten(0, 2), vector[0]).view(1, -1, 2)
        else:  # BLAS may keep a product with a vector on one thread, and a batch is shared out
            found = torch.bmm(vector.expand(2, 1, -1), ring[0].permute(1, 2, 0)).permute(1, 2, 0)
        return (
            found
            if ring.shape[1] == self._size
            else torch.nn.functional.pad(found, (0, 0, 0, self._size - ring.shape[1]))
        )

    def _longer(self, ring: Tensor) -> Tensor:
        """With one more slot, since unused ones would cost as much time as the others."""
        count, used, _, n = ring.shape
        if torch.is_grad_enabled() or in_transform():
            return torch.nn.functional.pad(ring, (0, 0, 0, 0, 0, 1))
        reserved = ring.untyped_storage().nbytes() // ring.element_size() - ring.storage_offset()
        if ring.stride(0) <= used * 2 * n or reserved < count * ring.stride(0):  # no room behind it
            room = ring.new_empty(count, min(self._size, max(4 * used, _RESERVED // (2 * n))), 2, n)
            ring = room[:, :used].copy_(ring)
        ring = ring.as_strided((count, used + 1, 2, n), ring.stride())
        ring[:, used] = 0
        return ring

    def learn(self, ops: Ops, history: ProblemsFirst, secant: SecantUpdate) -> ProblemsFirst:
        pairs: Pairs = history.value
        if ops.may_hold(secant.forget):
            stays = ~flags(ops, secant.forget, pairs.ring)[:, None, None]
            pairs = pairs._replace(
                inverse=torch.where(stays, pairs.inverse, 0.0), scale=torch.where(stays, pairs.scale, 0.0)
            )
        ring, in_numpy, gradient = pairs.ring, uses_numpy(pairs.ring), as_rows(secant.after)
        short = in_numpy and ring.shape[3] <= SHORT
        with np.errstate(all="ignore"):
            s, y, sy, y_squared, size, usable = secant_pair(ops, secant, arrays=short)
        if in_numpy and not np.asarray(usable):
            return ProblemsFirst(pairs._replace(projections=self._products(ring, gradient)))
        problems: Any = slice(None) if in_numpy else torch.arange(len(ring), device=ring.device)
        slot: Any = pairs.written.numpy()[0] % self._size if in_numpy else pairs.written % self._size
        if ring.shape[1] < self._size and (slot >= ring.shape[1] if in_numpy else ops.may_hold(slot >= ring.shape[1])):
            ring = self._longer(ring)

        def put(array: Any, value: Any, *index: Any) -> Any:
            """At the new pair's slot, or at `index`."""
            place = (problems, *(index or (slot,)))
            if not in_numpy:
                array = array.clone() if torch.is_grad_enabled() else array
                old = array[place].clone()
                value = torch.where(usable.view(-1, *[1] * (old.ndim - 1)), value, old)
            array[place] = value
            return array

        stored = put(put(ring.numpy() if short else ring, s, slot, 0), y, slot, 1)
        ring = ring if short else stored
        projections = self._products(ring, gradient)
        small = (*pairs[2:], projections, sy[:, None], y_squared[:, None], size)
        inverse, yy, sy_diagonal, scale, earlier, now, sy, y_squared, size = _arrays(small, in_numpy)
        # The products with y follow from those with the two gradients, which saves a pass over the ring.
        with_y = self._products(ring, y) if torch.is_grad_enabled() else (now - earlier) / size[..., None]
        by_s, by_y = put(with_y[..., :1], 0.0), put(with_y[..., 1], y_squared[:, 0])
        # R is triangular, so dropping its oldest row and column drops those of its inverse.
        inverse = put(inverse, 0.0)
        inverse = put(inverse, put((inverse @ by_s)[..., 0], -1.0) / -sy, slice(None), slot)
        updated = inverse, put(put(yy, by_y), by_y, slice(None), slot), put(sy_diagonal, sy)
        scale = put(scale, sy / y_squared, 0)
        # NumPy's arrays have written to the tensors that they view.
        inverse, yy, sy_diagonal, scale = pairs[2:-1] if in_numpy else (*updated, scale)
        return ProblemsFirst(
            Pairs(ring, pairs.written + (1 if in_numpy else usable), inverse, yy, sy_diagonal, scale, projections)
        )

    def choose(self, ops: Ops, history: ProblemsFirst, iterate: CostIterate, gradient_scale: Value) -> SearchDirection:
        pairs: Pairs = history.value
        ring, in_numpy, gradient = (
            pairs.ring,
            uses_numpy(pairs.ring),
            as_rows(as_tensor(ops.divided(iterate.gradient, gradient_scale))),
        )
        if iterate.box:
            step = self._within_box(pairs, gradient, *((side - iterate.at).T for side in iterate.box))
        else:
            projections = self._products(ring, gradient) if gradient.requires_grad else pairs.projections
            inverse, yy, sy_diagonal, scale, projections = _arrays((*pairs[2:-1], projections), in_numpy)
            first = inverse @ projections[..., :1]
            second = inverse.swapaxes(1, 2) @ (scale * (projections[..., 1:] - yy @ first) - sy_diagonal * first)
            weights = (second, scale * first)
            if in_numpy and ring.shape[3] > SHORT:  # a batch, as in `_products`
                joined = torch.from_numpy(np.concatenate(weights)).mT[..., : ring.shape[1]]
                step, other = torch.bmm(joined, ring[0].transpose(0, 1))
                step = step.add_(other).add_(gradient, alpha=-scale.item())
            elif in_numpy:
                joined = torch.from_numpy(np.concatenate(weights, 2).reshape(1, -1)[:, : 2 * ring.shape[1]])
                step = torch.addmm(gradient, joined, ring.view(-1, ring.shape[3]), beta=-scale.item())
            else:
                joined = torch.cat(weights, 2).view(len(ring), 1, -1)[..., : 2 * ring.shape[1]]
                step = (joined @ ring.flatten(1, 2))[:, 0] - scale[:, 0] * gradient
        scaled = ops.scalar(pairs.scale) > 0
        step = torch.where(pairs.scale[:, 0] > 0, step, -gradient) if ops.may_hold(~scaled) else step
        return SearchDirection(step.T, scaled, gradient_scale < 0)  # the last is always False

    def _within_box(self, pairs: Pairs, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        count, used = pairs.ring.shape[:2]
        problems = torch.arange(count, device=gradient.device)[:, None]
        ages = torch.arange(-used, 0, device=gradient.device)
        slots = (pairs.written[:, None] + ages) % self._size
        counts = (pairs.written[:, None] + ages >= 0) & (pairs.inverse[problems, slots, slots] > 0)
        s, y = torch.where(counts[..., None, None], pairs.ring[problems, slots * counts], 0.0).unbind(2)
        return step_within_box(s, y * pairs.scale, gradient * pairs.scale[:, 0], lower, upper)
