"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel: a few matrix products, and no loop over pairs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .along_line import AlongLine, Heading, Lesson
from .descent import Site
from .lbfgs_box import step_within_box
from .line_search import LineSearch, StrongWolfe
from .ops import Ops, Value
from .rule import Minimiser, searching
from .secant import ProblemsFirst, flags, secant_pair
from .settings import check_count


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

    def _rule(self) -> tuple[Any, tuple[float, ...]]:
        return searching(lambda search: AlongLine(search, _Limited(int(self.history))), self.line_search, 0.9)


class Pairs(NamedTuple):
    """Problems first. The vectors lie in a ring. The small matrices are in order of age, the newest last."""

    ring: Tensor  # (problems, slots in use, 2, n): s and y
    written: Tensor  # how many pairs have ever been stored
    kept: Tensor  # how many of the newest count
    sy: Tensor  # the upper triangle of SᵀY
    yy: Tensor
    pull: Tensor  # Sᵀg and Yᵀg for the latest gradient, which come from the same pass over the ring as Sᵀy and Yᵀy


class _Limited:
    uses_hessian = False

    def __init__(self, size: int) -> None:
        self._size = size

    def begin(self, ops: Ops, zeros: Tensor) -> ProblemsFirst:
        (n, count), size = zeros.shape, self._size
        none = zeros.new_zeros(count, dtype=torch.int64)
        small = zeros.new_zeros(count, size, size)
        return ProblemsFirst(
            Pairs(zeros.new_zeros(count, min(size, 4), 2, n), none, none, small, small, zeros.new_zeros(count, size, 2))
        )

    def _order(self, pairs: Pairs) -> tuple[Tensor, Tensor]:
        """The slot of each age, and whether it counts."""
        ages = torch.arange(self._size, device=pairs.kept.device)
        counts = ages >= self._size - pairs.kept[:, None]
        return (pairs.written[:, None] + ages) % self._size * counts, counts

    def _products(self, pairs: Pairs, vectors: Tensor, slots: Tensor, counts: Tensor) -> Tensor:
        """Sᵀv and Yᵀv by age for each of `vectors`, `(problems, k, n)`, as `(problems, k, size, 2)`."""
        by_slot = (vectors @ pairs.ring.flatten(1, 2).mT).unflatten(2, (-1, 2))
        by_age = by_slot.gather(2, slots[:, None, :, None].expand(-1, vectors.shape[1], -1, 2))
        return torch.where(counts[:, None, :, None], by_age, 0.0)

    def learn(self, ops: Ops, history: ProblemsFirst, lesson: Lesson) -> ProblemsFirst:
        pairs: Pairs = history.value
        s, y, _, usable = secant_pair(ops, lesson)
        partly = ops.may_hold(~usable)
        ring, slot = pairs.ring, pairs.written % self._size
        if ring.shape[1] < self._size and ops.may_hold(slot >= ring.shape[1]):
            # Grown as it fills, since unused slots would cost as much time as the others.
            more = min(max(ring.shape[1] // 2, 4), self._size - ring.shape[1])
            ring = torch.nn.functional.pad(ring, (0, 0, 0, 0, 0, more))
        ring = ring.clone() if torch.is_grad_enabled() else ring
        single = len(ring) == 1 and slot.is_cpu  # a slice is much quicker to write to
        place: Any = (slice(None), int(slot)) if single else (torch.arange(len(ring), device=ring.device), slot)
        for k, vector in enumerate((s, y)):
            ring[(*place, k)] = torch.where(usable[:, None], vector, ring[(*place, k)].clone()) if partly else vector
        kept = (pairs.kept * ~flags(lesson.forget, usable) + usable).clamp_max(self._size)
        pairs = pairs._replace(ring=ring, written=pairs.written + usable, kept=kept)

        turn, pull = self._products(pairs, torch.stack([y, lesson.after.T], 1), *self._order(pairs)).unbind(1)
        sy, yy = (torch.nn.functional.pad(matrix[:, 1:, 1:], (0, 1, 0, 1)) for matrix in (pairs.sy, pairs.yy))
        sy[:, :, -1], yy[:, :, -1], yy[:, -1] = turn[..., 0], turn[..., 1], turn[..., 1]
        if partly:
            sy, yy = (torch.where(usable[:, None, None], new, old) for new, old in ((sy, pairs.sy), (yy, pairs.yy)))
        return ProblemsFirst(pairs._replace(sy=sy, yy=yy, pull=pull))

    def choose(self, ops: Ops, history: ProblemsFirst, site: Site, gauge: Value) -> Heading:
        pairs: Pairs = history.value
        slots, counts = self._order(pairs)
        known = pairs.kept > 0
        scale = torch.where(known, pairs.sy[:, -1, -1] / pairs.yy[:, -1, -1], 1.0)[:, None]
        gradient = ops.gauged(site.gradient, gauge).T
        if site.box:
            used = pairs.ring.shape[1]
            vectors = pairs.ring[torch.arange(len(slots), device=slots.device)[:, None], slots[:, -used:]]
            vectors = torch.where(counts[:, -used:, None, None], vectors, 0.0)
            room = ((side - site.at).T for side in site.box)
            step = step_within_box(vectors[:, :, 0], vectors[:, :, 1] * scale[..., None], gradient * scale, *room)
            return Heading(torch.where(known[:, None], step, -gradient).T, ops.scalar(known), gauge < 0)

        pull = self._products(pairs, gradient[:, None], slots, counts)[:, 0] if gradient.requires_grad else pairs.pull
        by_s, by_y = pull.split(1, 2)
        triangle = torch.where(
            counts[..., None], pairs.sy, torch.eye(self._size, dtype=scale.dtype, device=scale.device)
        )
        first = torch.linalg.solve_triangular(triangle, by_s, upper=True)
        mixed = triangle.diagonal(dim1=1, dim2=2)[..., None] * first + scale[..., None] * (pairs.yy @ first - by_y)
        second = torch.linalg.solve_triangular(triangle.mT, mixed * counts[..., None], upper=False)
        weights = torch.cat([second, -scale[..., None] * first], 2)
        by_slot = weights.new_zeros(pairs.ring.shape[:3]).scatter_add(1, slots[..., None].expand(-1, -1, 2), weights)
        direction = torch.baddbmm(
            (scale * gradient)[:, None],
            by_slot.flatten(1)[:, None],
            pairs.ring.flatten(1, 2),
            beta=-1,
            alpha=-1,
        )
        return Heading(direction[:, 0].T, ops.scalar(known), gauge < 0)
