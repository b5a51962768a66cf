"""Add each factor's [J r]ᵀ[J r] to the system: by a compiled kernel, or eagerly."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..eager.evaluator import Evaluator
from ..runtime.wrappers import as_array
from ..trace.record import Recording
from .factors import Factors
from .pattern import add_rows
from .schur import add_blocks
from .structure import Targets

Place = tuple[int, int, int]  # of an array in x: its start, and the sizes of a point and of a tangent


class FactorTerm:
    """The live rows of one set of factors.

    The sums of a graph are one vector: the blocks of JᵀJ, then Jᵀr, then rᵀr, then room for what goes nowhere.
    """

    def __init__(
        self, factors: Factors, evaluator: Evaluator, places: Sequence[Place], targets: Targets, blocks: int, n: int
    ) -> None:
        self.factors, self.evaluator, self.problem = factors, evaluator, evaluator.problem
        self._places, self._targets, self._gradient, self._n = places, targets, blocks, n
        self._starts = [
            start + size * as_array(i) for (start, size, _), i in zip(places, factors.indices(), strict=True)
        ]
        self._kernel: Any = None

    def compile(self, recording: Recording) -> None:
        """Raises `Unsupported` if the eager way has to serve."""
        from ..fused.llvm.assembler import Assembler

        slots = tuple((i.shape[1], *place[1:]) for i, place in zip(self._starts, self._places, strict=True))
        parts = [as_array(self.factors.live), *self._starts, *self._targets.columns, *self._targets.blocks]
        table = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        self._kernel = Assembler(self.problem, recording, slots, table, self.factors.count, self._gradient, self._n)

    def _spread(self, firsts: Sequence[np.ndarray], which: int) -> Tensor:
        parts = [
            np.where(first[..., None] < 0, self._n, first[..., None] + np.arange(place[which])).reshape(len(first), -1)
            for first, place in zip(firsts, self._places, strict=True)
        ]
        return torch.from_numpy(np.concatenate(parts, axis=1)).to(self.problem.device)

    @functools.cached_property
    def sources(self) -> Tensor:
        """For each live row, the entries of x that it takes."""
        return self._spread(self._starts, 1)

    @functools.cached_property
    def columns(self) -> Tensor:
        """For each live row, its entries of a step; n for those that are fixed."""
        return self._spread(self._targets.columns, 2)

    @functools.cached_property
    def _live(self) -> Tensor:
        return self.factors.live.to(self.problem.device)

    def rows(self, graphs: Tensor, part: slice = slice(None)) -> Tensor:
        """The numbers in `problem` of some live rows of some graphs, graph by graph."""
        return (graphs[:, None] * self.factors.count + self._live[part]).view(-1)

    def points(self, x: Tensor) -> Tensor:
        """For each row of `problem`, its variables in the graphs' `x`."""
        every = self.rows(torch.arange(len(x), device=x.device))
        return self.problem.x0.index_copy(0, every, x[:, self.sources].flatten(0, 1))

    def parts(self, graphs: int, elements: int) -> Iterator[slice]:
        """Of the live rows, so that work on all `graphs` stays within so many elements of J."""
        n = self.problem.chart.n
        size = max(1, elements // (graphs * n * max(n, self.evaluator.size)))
        return (slice(start, start + size) for start in range(0, len(self.factors.live), size))

    def derivatives(self, x: Tensor, graphs: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        """The function's output and its Jacobian, for `rows(graphs, part)`."""
        found = list(self.evaluator.raw_chunks(x[:, self.sources[part]].flatten(0, 1), self.rows(graphs, part)))
        return torch.cat([output for _, output, _ in found]), torch.cat([jacobian for *_, jacobian in found])

    def add_to(self, sums: Tensor, x: Tensor, graphs: Tensor) -> None:
        if self._kernel:
            self._kernel.add_to(sums, x, graphs)
            return
        for part in self.parts(len(x), 2**21):
            r, jacobian = self.evaluator.weighed(*self.derivatives(x, graphs, part), self.rows(graphs, part))
            r, jacobian = r.to(sums.dtype), jacobian.to(sums.dtype)
            self.add_matrices(sums, jacobian.mT @ jacobian, part)
            columns = self.columns[part].view(-1)
            gradient = (jacobian * r[..., None]).sum(1).view(len(x), -1)
            add_rows(sums, self._gradient + columns + (columns == self._n), gradient)
            sums[:, self._gradient + self._n] += r.square().reshape(len(x), -1).sum(1)

    def add_matrices(self, sums: Tensor, matrices: Tensor, part: slice) -> None:
        """Add a matrix over the unknowns of each of `rows(graphs, part)` to the blocks."""
        shapes = [(first.shape[1], place[2]) for first, place in zip(self._starts, self._places, strict=True)]
        spans = list(zip(itertools.accumulate((k * d for k, d in shapes), initial=0), shapes, strict=False))
        for ((top, left), (side, right)), places in zip(
            itertools.product(spans, spans), self._targets.blocks, strict=True
        ):
            chosen = np.flatnonzero(places[part] >= 0)
            blocks = matrices.narrow(1, top, left[0] * left[1]).narrow(2, side, right[0] * right[1])
            blocks = blocks.reshape(-1, *left, *right).transpose(2, 3).reshape(len(sums), -1, left[1], right[1])
            index, starts = (torch.from_numpy(v).to(sums.device) for v in (chosen, places[part].ravel()[chosen]))
            add_blocks(sums, starts, blocks.index_select(1, index))
