"""Analyse which variables meet, once for each structure."""

from __future__ import annotations

import functools
import hashlib
import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch

from ..runtime.lru import LRU
from .direct import Direct
from .iterative import Iterative
from .pattern import Pattern
from .schur import Schur

LinearSolverName = Literal["auto", "cholesky", "qdldl", "cholmod", "schur", "cg", "schur-cg"]
LINEAR_SOLVERS = get_args(LinearSolverName)

_MOST_KEPT = 4
_WORTH_ELIMINATING = 0.7  # as a fraction of the unknowns

Use = tuple[int, np.ndarray]  # the number of an array, and `(rows, k)` indices into it


class Topology(NamedTuple):
    """All that a structure depends on."""

    sizes: Sequence[int]  # of each array's tangents
    fixed: Sequence[np.ndarray]
    uses: Sequence[Sequence[Use]]  # for each set of factors
    linear_solver: LinearSolverName
    device: torch.device

    def key(self) -> Any:
        digest, uses = hashlib.sha1(usedforsecurity=False), [use for own in self.uses for use in own]
        for array in (*self.fixed, *(index for _, index in uses)):
            digest.update(np.ascontiguousarray(array).data)
        shapes = tuple(tuple((array, index.shape) for array, index in own) for own in self.uses)
        return (*self[3:], tuple(self.sizes), tuple(map(len, self.fixed)), shapes, digest.digest())


class Targets(NamedTuple):
    """Where a set of factors adds to the system. −1 is nowhere."""

    columns: list[np.ndarray]  # for each selection `(rows, k)`
    blocks: list[np.ndarray]  # for each ordered pair of selections `(rows, k, l)`


class Structure:
    """`columns` has the first column of each variable of each array; −1 if it is fixed or in no factor.

    A graph is `bipartite` if most of its unknowns meet only the few others, as points do cameras.
    """

    def __init__(self, topology: Topology) -> None:
        firsts = np.cumsum([0, *map(len, topology.fixed)])
        uses = [[index + firsts[array] for array, index in own] for own in topology.uses]
        free = np.zeros(firsts[-1], dtype=bool)
        for index in itertools.chain.from_iterable(uses):
            free[index] = True
        free &= ~np.concatenate(topology.fixed)
        sizes = np.repeat(topology.sizes, np.diff(firsts))
        pairs = [[np.broadcast_arrays(p[:, :, None], q[:, None]) for p in own for q in own] for own in uses]
        i, j = (np.concatenate([pair[side].ravel() for own in pairs for pair in own]) for side in range(2))
        joined = (i < j) & free[i] & free[j]
        i, j = i[joined], j[joined]

        name = topology.linear_solver
        worth_a_look = name.startswith("schur") or len(topology.sizes) > 1
        eliminated = _independent(free, i, j) if worth_a_look else np.zeros_like(free)
        self.bipartite = len(topology.sizes) > 1 and sizes[eliminated].sum() > _WORTH_ELIMINATING * sizes[free].sum()
        eliminated &= name.startswith("schur") or (name == "auto" and self.bipartite)
        kinds = sizes + eliminated * (sizes.max() + 1)
        order = np.flatnonzero(free)[np.argsort(kinds[free], kind="stable")]
        nodes = np.full(len(free), -1)
        nodes[order] = np.arange(len(order))
        _, leaders, counts = np.unique(kinds[order], return_index=True, return_counts=True)
        families = list(zip(counts.tolist(), sizes[order[leaders]].tolist(), strict=True))
        i, j = nodes[i], nodes[j]
        self.pattern = pattern = Pattern(families, np.minimum(i, j), np.maximum(i, j), topology.device)
        self._kept = int((~eliminated[order[leaders]]).sum())

        columns = np.append(pattern.first_columns, -1)[nodes]
        self.columns = np.split(columns, firsts[1:-1])
        self.targets = [
            Targets([columns[index] for index in own], [pattern.locate(nodes[p], nodes[q]) for p, q in both])
            for own, both in zip(uses, pairs, strict=True)
        ]
        if name == "auto":
            direct = topology.device.type == "cpu"
            name = ("schur" if direct else "schur-cg") if eliminated.any() else "cholesky" if direct else "cg"
        self.solver_name = name

    @functools.cached_property
    def direct(self) -> Direct:
        return Direct(self.pattern, self.solver_name)

    @functools.cached_property
    def solver(self) -> Direct | Iterative | Schur:
        if self.solver_name.startswith("schur"):
            return Schur(self.pattern, self._kept, iterative=self.solver_name == "schur-cg")
        return Iterative(self.pattern) if self.solver_name == "cg" else self.direct


def _independent(free: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Variables of which no two share a factor. Those with few neighbours go first, since they cause least fill."""
    count = len(free)
    degree = np.bincount(i, minlength=count) + np.bincount(j, minlength=count)
    # Ties are broken by a scramble: in the order of a chain, each round would settle only its end.
    rank = np.argsort(np.argsort(degree + np.arange(count) * 0.6180339887498949 % 1))
    chosen, undecided = np.zeros_like(free), free.copy()
    while undecided.any():
        winners = undecided.copy()
        winners[np.where(rank[i] > rank[j], i, j)] = False
        chosen |= winners
        undecided &= ~winners
        undecided[i[winners[j]]] = undecided[j[winners[i]]] = False
        left = undecided[i] & undecided[j]
        i, j = i[left], j[left]
    return chosen


_structures: LRU[Structure] = LRU(_MOST_KEPT)


def analysed(topology: Topology) -> Structure:
    """Known by content, so that a graph that is built anew in each training step is analysed once."""
    key = topology.key()
    return _structures.get(key) or _structures.put(key, Structure(topology))
