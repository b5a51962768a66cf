"""A symmetric matrix of small dense blocks, stored as one flat vector for each graph.

Variables are nodes, numbered family by family. The diagonal blocks come first, whole; then those above the diagonal.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime import internals
from ..runtime.wrappers import as_array


class Family(NamedTuple):
    """Consecutive nodes with tangents of one size."""

    nodes: int
    size: int
    first_node: int
    first_column: int
    start: int  # of its diagonal blocks

    def part(self, vectors: Tensor) -> Tensor:
        """From `(..., n)`, a view `(..., nodes, size)`."""
        return vectors.narrow(-1, self.first_column, self.nodes * self.size).unflatten(-1, (self.nodes, self.size))

    def blocks(self, values: Tensor) -> Tensor:
        return values.narrow(-1, self.start, self.nodes * self.size**2).unflatten(-1, (-1, self.size, self.size))


class Coupling(NamedTuple):
    """The blocks between two families, sorted by column. Nodes are counted within their family."""

    left: Family
    right: Family
    rows: Tensor
    columns: Tensor
    start: int

    def blocks(self, values: Tensor) -> Tensor:
        shape = (len(self.rows), self.left.size, self.right.size)
        return values.narrow(-1, self.start, shape[0] * shape[1] * shape[2]).unflatten(-1, shape)


class Compressed(NamedTuple):
    """The upper triangle by columns, as the libraries take it."""

    indptr: np.ndarray
    indices: np.ndarray
    places: np.ndarray  # of each entry in the flat vector


class Pattern:
    def __init__(
        self, families: Sequence[tuple[int, int]], rows: np.ndarray, columns: np.ndarray, device: torch.device
    ) -> None:
        """`families` are (nodes, size). `rows` < `columns` name the blocks, which may repeat."""
        self.families: list[Family] = []
        self.device, self.nodes, self.n, self.size = device, 0, 0, 0
        for count, size in families:
            self.families.append(Family(count, size, self.nodes, self.n, self.size))
            self.nodes, self.n, self.size = self.nodes + count, self.n + count * size, self.size + count * size * size
        counts, sizes = np.array(families, dtype=np.int64).reshape(-1, 2).T
        self._family, self.sizes = np.repeat(np.arange(len(counts)), counts), np.repeat(sizes, counts)
        self.first_columns = np.cumsum(self.sizes) - self.sizes
        self._diagonal_starts = np.cumsum(self.sizes**2) - self.sizes**2

        keys = np.sort(self._key(rows, columns))
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        rest, rows = np.divmod(self._keys, max(self.nodes, 1))
        kinds, columns = np.divmod(rest, max(self.nodes, 1))
        areas = self.sizes[rows] * self.sizes[columns]
        self._starts = self.size + np.cumsum(areas) - areas
        self.size += int(areas.sum())
        self.couplings: list[Coupling] = []
        edges = [*np.flatnonzero(np.diff(kinds, prepend=-1)), len(kinds)]
        for begin, end in itertools.pairwise(edges):
            left, right = (self.families[k] for k in divmod(int(kinds[begin]), len(counts)))
            i, j = self.tensor(rows[begin:end] - left.first_node), self.tensor(columns[begin:end] - right.first_node)
            self.couplings.append(Coupling(left, right, i, j, int(self._starts[begin])))

    def tensor(self, index: np.ndarray) -> Tensor:
        with internals.outside_transforms():  # it outlives any transform
            return torch.from_numpy(index).to(self.device)

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (
            (self._family[rows] * len(self.families) + self._family[columns]) * self.nodes + columns
        ) * self.nodes + rows

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where each block starts; −1 if it is below the diagonal, or if a node is −1."""
        places = np.full(rows.shape, -1, dtype=np.int64)
        on, above = (rows == columns) & (rows >= 0), (rows < columns) & (rows >= 0)
        places[on] = self._diagonal_starts[rows[on]]
        places[above] = self._starts[np.searchsorted(self._keys, self._key(rows[above], columns[above]))]
        return places

    def diagonal(self, values: Tensor) -> Tensor:
        parts = [family.blocks(values).diagonal(dim1=-2, dim2=-1).flatten(-2) for family in self.families]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def product(self, values: Tensor, vectors: Tensor) -> Tensor:
        """`values` is `(graphs or 1, size)`, and `vectors` `(graphs, n)`."""
        image = torch.cat([times(f.blocks(values), f.part(vectors)).flatten(1) for f in self.families], 1)
        for coupling in self.couplings:
            (left, right, rows, columns, _), blocks = coupling, coupling.blocks(values)
            add_rows(left.part(image), rows, times(blocks, right.part(vectors).index_select(1, columns)))
            add_rows(right.part(image), columns, times(blocks.mT, left.part(vectors).index_select(1, rows)))
        return image

    @functools.cached_property
    def compressed(self) -> Compressed:
        from scipy import sparse  # slow to load

        parts = []
        for family in self.families:
            i, j = np.triu_indices(family.size)
            nodes = np.arange(family.nodes)[:, None]
            corner = family.first_column + nodes * family.size
            parts.append((corner + i, corner + j, family.start + nodes * family.size**2 + (i * family.size + j)))
        for left, right, rows, columns, start in self.couplings:
            i, j = np.divmod(np.arange(left.size * right.size), right.size)
            top = left.first_column + as_array(rows)[:, None] * left.size
            side = right.first_column + as_array(columns)[:, None] * right.size
            parts.append((top + i, side + j, start + np.arange(len(rows) * len(i))))
        # With the diagonal last, the rows of each column arrive sorted.
        parts = parts[len(self.families) :] + parts[: len(self.families)]
        i, j, places = (np.concatenate([part.ravel() for part in side]) for side in zip(*parts, strict=True))
        matrix = sparse.csc_matrix((places, (i, j)), shape=(self.n, self.n))
        return Compressed(matrix.indptr, matrix.indices, matrix.data)


def times(blocks: Tensor, vectors: Tensor) -> Tensor:
    return (blocks * vectors[..., None, :]).sum(-1)


def add_rows(target: Tensor, rows: Tensor, values: Tensor) -> None:
    """`target[:, rows] += values`, where rows may repeat. `index_add_` would make a call for each row."""
    target.scatter_add_(1, rows.view(1, -1, *[1] * (values.ndim - 2)).expand_as(values), values)
