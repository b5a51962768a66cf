"""Problems whose residuals are shared out among the ranks of `torch.distributed`.

Every rank holds the same x and sees the same sums, so all take the same steps.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..problem.problem import Problem
from ..runtime.errors import CallError
from ..runtime.ranks import Ranks, fingerprint
from ..trace.probe import Traits
from .evaluator import Evaluator, JacobianOption
from .minimum_norm import column_norms


class ShardedEvaluator(Evaluator):
    ranks: Ranks

    def __init__(self, problem: Problem, traits: Traits, jacobian: JacobianOption, ranks: Ranks) -> None:
        super().__init__(problem, traits, jacobian)
        self.ranks = ranks
        starts = problem.x0.detach().contiguous()
        sizes, *shared = ranks.exchange(traits.size, problem.count, problem.n, fingerprint(starts))
        if any(len(set(values)) > 1 for values in shared):
            raise CallError(
                "With distributed=, every rank must pass the same x0, and they differ. Broadcast it; or leave "
                "distributed out if each rank has problems of its own."
            )
        self.size = int(sum(sizes))

    def on_any_rank(self, condition: bool) -> bool:
        return self.ranks.any(condition)

    def total(self, value: Tensor) -> Tensor:
        return self.ranks.differentiable_total(value)

    def pooled(self, r: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """From the triangle of each rank's QR, which loses no accuracy."""
        both = torch.cat([jacobian, r[..., None]], 2).detach()
        norms = column_norms(both)[:, None]
        units = torch.where((norms > 0) & norms.isfinite(), norms, 1.0)
        scaled = torch.nn.functional.pad((both / units).nan_to_num(0.0, 0.0, 0.0), (0, 0, 0, both.shape[2]))
        triangle = torch.where(norms.isfinite(), torch.linalg.qr(scaled, mode="r").R * units, torch.nan)
        both = torch.cat(self.ranks.gathered(triangle), 1)
        return both[..., -1], both[..., :-1]

    def chunks(self, x: Tensor, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        return (self.pooled(*chunk) for chunk in super().chunks(x, rows))

    def sums(self, x: Tensor, rows: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for r, jacobian in super().chunks(x, rows):
            both = torch.cat([jacobian, r[..., None]], 2)
            gram = self.total(both.mT @ both)
            yield gram[:, -1, -1], gram[:, :-1, :-1], gram[:, -1, :-1]

    def raw_chunks(self, x: Tensor, rows: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """One chunk, because ranks with different amounts of data must still communicate equally often."""
        if found := list(super().raw_chunks(x, rows)):
            yield slice(len(rows)), torch.cat([r for _, r, _ in found]), torch.cat([jacobian for *_, jacobian in found])
