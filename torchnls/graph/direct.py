"""Sparse factorisations from libraries. They run on the CPU, in float64, one graph at a time."""

from __future__ import annotations

import importlib.util
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.wrappers import as_array
from .pattern import Compressed, Pattern

# `solve(b, tolerance)` for `b` of shape (graphs, k, n), which gives NaN for a graph whose matrix has failed.
Solve = Callable[[Tensor, float], Tensor]


def has_cholmod() -> bool:
    return importlib.util.find_spec("cvxopt") is not None


class _Qdldl:
    """LDLᵀ without pivoting, so it takes most indefinite matrices too."""

    def __init__(self, compressed: Compressed) -> None:
        from scipy import sparse

        n = len(compressed.indptr) - 1
        self._matrix = sparse.csc_matrix((np.zeros(len(compressed.places)), *compressed[1::-1]), shape=(n, n))
        self._solver: Any = None

    def factorise(self, entries: np.ndarray) -> bool:
        import qdldl

        self._matrix.data = entries
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
                return self._has_no_zero_pivot()
        except (ValueError, RuntimeError):
            return False
        return True

    def _has_no_zero_pivot(self) -> bool:
        """At one, `update` stops without a word, and leaves the rest of the factor as it was."""
        return bool(self._solver.factors()[1].all())

    def solve(self, b: np.ndarray) -> np.ndarray:
        return np.stack([self._solver.solve(row) for row in b])


class _Cholmod:
    def __init__(self, compressed: Compressed) -> None:
        from cvxopt import cholmod, matrix, spmatrix

        n = len(compressed.indptr) - 1
        columns = np.repeat(np.arange(n), np.diff(compressed.indptr))
        self._matrix = spmatrix(1.0, matrix(compressed.indices.astype(np.int64)), matrix(columns), (n, n))
        self._factor = cholmod.symbolic(self._matrix, uplo="U")

    def factorise(self, entries: np.ndarray) -> bool:
        from cvxopt import cholmod, matrix

        self._matrix.V = matrix(entries)
        try:
            cholmod.numeric(self._matrix, self._factor)
        except ArithmeticError:
            return False
        return True

    def solve(self, b: np.ndarray) -> np.ndarray:
        from cvxopt import cholmod, matrix

        columns = matrix(b.T)
        cholmod.solve(self._factor, columns)
        return np.asarray(columns).T


class Direct:
    """Keeps the ordering and the symbolic factor, and the numbers of the last matrix."""

    def __init__(self, pattern: Pattern, name: str) -> None:
        self._compressed = pattern.compressed
        self._kind = _Cholmod if name == "cholmod" or (name != "qdldl" and has_cholmod()) else _Qdldl
        self._libraries: dict[type, Any] = {}
        self._held: tuple[Any, Any] = None, None
        self._lock = threading.Lock()

    def factor(self, values: Tensor, shift: Tensor, definite: bool = True) -> Solve:
        """Of the matrices `values` plus the diagonals `shift`. The work is done when a solve needs it."""
        arrays = [as_array(value).astype(np.float64, copy=False) for value in (values, shift)]
        tokens = [object() for _ in values]

        def solve(b: Tensor, tolerance: float = 0.0) -> Tensor:
            sides = as_array(b).astype(np.float64, copy=False)
            x = np.full_like(sides, np.nan)
            for graph, token in enumerate(tokens):
                with self._lock:
                    if self._held[0] is not token:
                        self._held = None, None
                        self._held = token, self._factorised(arrays[0][graph], arrays[1][graph], definite)
                    if library := self._held[1]:
                        x[graph] = library.solve(sides[graph])
            return torch.from_numpy(x).to(b)

        return solve

    def _factorised(self, values: np.ndarray, shift: np.ndarray, definite: bool) -> Any:
        entries = values.take(self._compressed.places)
        entries[self._compressed.indptr[1:] - 1] += shift
        if not np.isfinite(entries.sum()):
            return None
        for kind in dict.fromkeys([self._kind] if definite else [self._kind, _Qdldl]):
            if kind not in self._libraries:
                self._libraries[kind] = kind(self._compressed)
            if self._libraries[kind].factorise(entries):
                return self._libraries[kind]
        return None
