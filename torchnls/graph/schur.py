"""Eliminate variables of which no two share a factor, and solve for the rest.

With the matrix [[U, W], [Wᵀ, V]], V = L Lᵀ block by block, and Y = W L⁻ᵀ, what remains is S = U − Y Yᵀ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.wrappers import as_array
from .direct import Direct, Solve
from .iterative import block_jacobi, inverse_root, iterated, shifted
from .pattern import Coupling, Pattern, add_rows, times

_ELEMENTS_AT_ONCE = 2**19


class _Fill(NamedTuple):
    """Pairs of blocks of Y that share a column, and where in S their product goes."""

    first: int  # numbers of couplings
    second: int
    lefts: Tensor  # numbers of blocks in those
    rights: Tensor
    places: Tensor


class Schur:
    def __init__(self, pattern: Pattern, kept: int, iterative: bool) -> None:
        """The first `kept` families remain. If `iterative`, S is never formed."""
        self._pattern, self._kept, self._gone = pattern, pattern.families[:kept], pattern.families[kept:]
        self._n = sum(family.nodes * family.size for family in self._kept)
        self._across = [coupling for coupling in pattern.couplings if coupling.right in self._gone]
        self._within = [coupling for coupling in pattern.couplings if coupling.right in self._kept]
        pairs = [] if iterative else _pairs(self._across)
        blocks = [_nodes(coupling) for coupling in self._within]
        fill = [(rows[rows < columns], columns[rows < columns]) for *_, rows, columns in pairs]
        rows, columns = (np.concatenate([np.zeros(0, np.int64), *(b[k] for b in blocks + fill)]) for k in range(2))
        self._reduced = reduced = Pattern([family[:2] for family in self._kept], rows, columns, pattern.device)
        self._places = [reduced.tensor(reduced.locate(*nodes)) for nodes in blocks]
        self._fill = [
            _Fill(first, second, *map(reduced.tensor, (lefts, rights, reduced.locate(rows, columns))))
            for first, second, lefts, rights, rows, columns in pairs
        ]
        self._direct = Direct(reduced, "cholesky") if self._n and not iterative else None

    def factor(self, values: Tensor, shift: Tensor) -> Solve:
        roots = {family: inverse_root(shifted(family, values, shift)) for family in self._gone}
        halves = [c.blocks(values) @ roots[c.right].index_select(1, c.columns).mT for c in self._across]

        def down(eliminated: Tensor) -> Tensor:
            """Y v"""
            image = eliminated.new_zeros(len(eliminated), self._n)
            for c, half in zip(self._across, halves, strict=True):
                add_rows(c.left.part(image), c.rows, times(half, c.right.part(eliminated).index_select(1, c.columns)))
            return image

        def up(kept: Tensor) -> Tensor:
            """Yᵀv"""
            image = kept.new_zeros(len(kept), self._pattern.n)
            for c, half in zip(self._across, halves, strict=True):
                add_rows(c.right.part(image), c.columns, times(half.mT, c.left.part(kept).index_select(1, c.rows)))
            return image

        reduced, own_shift, inner = self._upper_left(values), shift[:, : self._n], None
        if self._direct:
            self._subtract_fill(reduced, halves)
            inner = self._direct.factor(reduced, own_shift)
        elif self._n:
            blocks = {family: shifted(family, values, shift) for family in self._kept}
            for coupling, half in zip(self._across, halves, strict=True):
                add_rows(blocks[coupling.left], coupling.rows, -(half @ half.mT))
            inner = iterated(
                lambda v: self._reduced.product(reduced, v) + own_shift * v - down(up(v)),
                block_jacobi(self._kept, list(blocks.values())),
                self._reduced.diagonal(reduced) + own_shift,
            )

        def solve_one(b: Tensor, tolerance: float) -> Tensor:
            x = b.clone()
            for family, root in roots.items():
                family.part(x).copy_(times(root, family.part(b)))
            if inner:
                kept = inner((b[:, : self._n] - down(x))[:, None], tolerance)[:, 0]
                x -= up(kept)
                x[:, : self._n] = kept
            for family, root in roots.items():
                family.part(x).copy_(times(root.mT, family.part(x)))
            return x

        return lambda b, tolerance: torch.stack([solve_one(side, tolerance) for side in b.unbind(1)], 1)

    def _upper_left(self, values: Tensor) -> Tensor:
        reduced = values.new_zeros(len(values), self._reduced.size)
        for family in self._kept:
            family.blocks(reduced).copy_(family.blocks(values))
        for coupling, places in zip(self._within, self._places, strict=True):
            add_blocks(reduced, places, coupling.blocks(values))
        return reduced

    def _subtract_fill(self, reduced: Tensor, halves: Sequence[Tensor]) -> None:
        for first, second, *indices in self._fill:
            left, right = -halves[first], halves[second]
            size = max(1, _ELEMENTS_AT_ONCE // (len(left) * left.shape[2] * right.shape[2]))
            for lefts, rights, places in zip(*(index.split(size) for index in indices), strict=True):
                add_blocks(reduced, places, left.index_select(1, lefts) @ right.index_select(1, rights).mT)


def add_blocks(values: Tensor, places: Tensor, blocks: Tensor) -> None:
    """Add `(graphs, count, ...)` blocks to flat vectors, each from its place on."""
    entries = places[:, None] + torch.arange(blocks.shape[2:].numel(), device=places.device)
    add_rows(values, entries.view(-1), blocks.flatten(1))


def _nodes(coupling: Coupling) -> tuple[np.ndarray, np.ndarray]:
    left, right, rows, columns, _ = coupling
    return as_array(rows) + left.first_node, as_array(columns) + right.first_node


def _pairs(across: Sequence[Coupling]) -> list[tuple[int, int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """As `_Fill`, with the row and the column of S for its places."""
    found, nodes = [], [_nodes(coupling) for coupling in across]
    for first, (rows, shared) in enumerate(nodes):
        for second, (columns, other) in enumerate(nodes):
            if across[first].right != across[second].right or across[first].left.first_node > columns.max():
                continue
            # Within a column the rows are sorted, so a block of the same coupling pairs with those from itself on.
            begin = np.arange(len(rows)) if first == second else np.searchsorted(other, shared)
            counts = np.searchsorted(other, shared, side="right") - begin
            lefts = np.repeat(np.arange(len(rows)), counts)
            rights = np.arange(len(lefts)) + np.repeat(begin - (np.cumsum(counts) - counts), counts)
            found.append((first, second, lefts, rights, rows[lefts], columns[rights]))
    return found
