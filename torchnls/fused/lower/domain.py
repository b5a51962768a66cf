"""The loops that cover a box of indices, reshaped on request."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from ...runtime.errors import Unsupported
from .. import ir
from ..ir import Node
from .index import Affine, Index, Refine

_MOST_PIECES = 2048

T = TypeVar("T")


class Region(NamedTuple):
    """A loop nest, and the index that each of its trips stands for."""

    variables: tuple[Node, ...]
    position: Index


class Domain:
    """Pieces that together cover `shape` once. Loops of at most `unroll` trips in all are unrolled."""

    def __init__(self, shape: Sequence[int], unroll: int) -> None:
        self._unroll = unroll
        axes = [ir.variable(self, -1 - axis, size) for axis, size in enumerate(shape)]
        index = tuple(Affine.of(var, ir.extent(var)) for var in axes)
        self._pieces = [] if 0 in shape else [self._named(axes, index)]

    def visit(self, element: Callable[[Index], T]) -> dict[tuple[Node, ...], list[tuple[Index, T]]]:
        """`element` on every piece, grouped by loop nest."""
        groups: dict[tuple[Node, ...], list[tuple[Index, T]]] = {}
        done = 0
        while done < len(self._pieces):
            piece = self._pieces[done]
            try:
                if piece.variables and ir.trips(piece.variables) <= self._unroll:
                    raise Refine(piece.variables[0], "unroll")
                value = element(piece.position)
            except Refine as request:
                if request.var not in piece.variables:
                    raise
                if len(self._pieces) + (request.how == "unroll") * ir.extent(request.var) > _MOST_PIECES:
                    raise Unsupported("the residual's indexing is too irregular to compile") from None
                self._pieces[done : done + 1] = self._refined(piece, request)
            else:
                groups.setdefault(piece.variables, []).append((piece.position, value))
                done += 1
        return groups

    def _refined(self, piece: Region, request: Refine) -> list[Region]:
        var, at, size = request.var, request.at, ir.extent(request.var)
        position = piece.variables.index(var)

        def replaced(start: int, *loops: tuple[int, int]) -> Region:
            """With `var = start + Σ step · new variable`, for each `(extent, step)` of `loops`."""
            new = [ir.variable(self, -1 - i, extent) for i, (extent, _) in enumerate(loops)]
            value = Affine(start)
            for fresh, (extent, step) in zip(new, loops, strict=True):
                value = value.plus(Affine.of(fresh, extent).times(step))
            variables = [*piece.variables[:position], *new, *piece.variables[position + 1 :]]
            return self._named(variables, tuple(axis.substitute({var: value}) for axis in piece.position))

        if request.how == "unroll":
            return [replaced(start) for start in range(size)]
        if request.how == "split":
            return [replaced(0, (at, 1)), replaced(at, (size - at, 1))]
        return [replaced(0, (size // at, at), (at, 1))]

    def _named(self, variables: Sequence[Node], index: Index) -> Region:
        """Name variables by depth and extent, so that like pieces share a loop and its subexpressions."""
        kept = [var for var in variables if ir.extent(var) > 1]
        names = [ir.variable(self, depth, ir.extent(var)) for depth, var in enumerate(kept)]
        renaming = {old: Affine.of(new, ir.extent(new)) for old, new in zip(kept, names, strict=True)}
        return Region(tuple(names), tuple(axis.substitute(renaming) for axis in index))
