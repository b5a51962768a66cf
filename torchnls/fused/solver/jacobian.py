"""The residual with its Jacobian, row by row. J itself is never stored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .. import ir
from ..autodiff import Gradient, gradients
from ..errors import Unsupported
from ..ir import Node
from ..lower import Lowered
from ..program import Program

MOST_UNKNOWNS = 128
_MOST_NODES = 30_000  # several seconds of compiling


class RowGroup(NamedTuple):
    """Sparse rows of [J r] that share a loop nest. Column n is r."""

    variables: tuple[Node, ...]
    rows: list[Gradient]


class Linearised(NamedTuple):
    lowered: Lowered
    groups: list[RowGroup]
    residuals: int
    work: int  # roughly, the operations of one evaluation

    @property
    def n(self) -> int:
        return self.lowered.x.size

    @property
    def dtype(self) -> str:
        return self.lowered.x.dtype


def linearise(lowered: Lowered) -> Linearised:
    n = lowered.x.size
    values = [value for rows in lowered.rows for value in rows.values]
    derivatives = iter(gradients(values, lowered.unknowns, _MOST_NODES))
    groups = [
        RowGroup(rows.variables, [next(derivatives) | {n: r} for r in rows.values]) for rows in lowered.rows
    ]
    nodes = ir.reachable(entry for group in groups for row in group.rows for entry in row.values())
    if len(nodes) > _MOST_NODES:
        raise Unsupported("the residual and its Jacobian are too large to compile")
    work = sum(ir.trips(node.free) * (20 if node.op in ir.MATH else 1) for node in nodes)
    work += sum(ir.trips(group.variables) * len(row) ** 2 // 2 for group in groups for row in group.rows)
    return Linearised(lowered, groups, sum(ir.trips(g.variables) * len(g.rows) for g in groups), work)


def stream(
    program: Program, groups: Sequence[RowGroup], n: int, consume: Callable[[list[Node]], None]
) -> None:
    """Emit `consume` on every row, made dense."""
    for group in groups:
        entries = [entry for row in group.rows for entry in row.values()]
        zero = ir.const(0, entries[0].dtype)
        with program.over(group.variables, entries):
            for row in group.rows:
                program.compute(list(row.values()))
                consume([row.get(j, zero) for j in range(n + 1)])
