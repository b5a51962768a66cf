"""The residual with its Jacobian, row by row. J itself is never stored."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ...methods.box import Box
from ...runtime.errors import Unsupported
from .. import ir
from ..autodiff import Gradient, gradients, second_derivatives
from ..ir import Buffer, Node
from ..kernel_spec import KernelSpec
from ..linear_forms import multiplied_out
from ..lower import Lowered, lower
from ..operations import MATH, Op
from ..program import Program
from ..simplify import substituted
from .ops import Vector
from .space import CurvedSpace

MOST_UNKNOWNS = 128
WORK_OF_A_STEP = 1000  # beside the evaluation
MOST_NODES = 30_000  # several seconds of compiling


class RowGroup(NamedTuple):
    """Sparse rows of [J r] that share a loop nest. Column n is r."""

    variables: tuple[Node, ...]
    rows: list[Gradient]

    @property
    def entries(self) -> list[Node]:
        return [entry for row in self.rows for entry in row.values()]

    def with_entries(self, entries: Iterable[Node]) -> RowGroup:
        supply = iter(entries)
        return self._replace(rows=[{j: next(supply) for j in row} for row in self.rows])


class Linearised(NamedTuple):
    lowered: Lowered
    groups: list[RowGroup]
    residuals: int
    work: int  # roughly, the operations of one evaluation
    space: CurvedSpace | None
    scalar: bool  # whether the one residual is the cost
    hessian: dict[tuple[int, int], Node]  # of such a cost: the lower triangle
    partial_sums: Buffer | None = None  # of [J r]ᵀ[J r], one after another, if another kernel has evaluated the rows

    @property
    def n(self) -> int:
        """The length of a step."""
        return self.space.n if self.space else self.lowered.x.size

    @property
    def dtype(self) -> str:
        return self.lowered.x.dtype

    @property
    def box(self) -> Box | None:
        sides = [Vector(ir.load(side, j) for j in range(self.n)) for side in self.lowered.bounds]
        return Box(*sides) if sides else None

    def basis(self) -> list[Gradient]:
        return _basis(self.lowered, self.space)


def _basis(lowered: Lowered, space: CurvedSpace | None) -> list[Gradient]:
    """For each entry of x, its derivative by a step."""
    return (
        space.basis(lowered.unknowns) if space else [{j: ir.const(1, lowered.x.dtype)} for j in range(lowered.x.size)]
    )


def linearise(kernel_spec: KernelSpec) -> Linearised:
    with ir.at_most(MOST_NODES * (2 if kernel_spec.cost else 1)):
        lowered = lower(kernel_spec)
    x, dtype = lowered.unknowns, lowered.x.dtype
    space = kernel_spec.retraction and CurvedSpace(kernel_spec.retraction, len(x), dtype, MOST_NODES)
    n = space.n if space else len(x)
    carriers = [value for rows in lowered.rows for value in rows.carriers]
    seeds = dict(zip(x, _basis(lowered, space), strict=True))
    derivatives = iter(gradients(carriers, seeds, MOST_NODES))
    groups = [RowGroup(rows.variables, [next(derivatives) | {n: r} for r in rows.values]) for rows in lowered.rows]
    groups = [_without_holds(group) for group in groups] if kernel_spec.objective else groups
    hessian = {}
    if kernel_spec.scalar:
        gradient = {j: entry for j, entry in groups[0].rows[0].items() if j < n}
        hessian = second_derivatives(gradient, seeds, 4 * MOST_NODES)
    values = [row[n] for group in groups for row in group.rows]
    entries = iter(
        multiplied_out([*(entry for group in groups for entry in group.entries), *hessian.values()], values, x)
    )
    groups, hessian = [group.with_entries(entries) for group in groups], {place: next(entries) for place in hessian}
    nodes = ir.reachable([*(entry for group in groups for entry in group.entries), *hessian.values()])
    if len(nodes) > MOST_NODES:
        raise Unsupported("the residual and its Jacobian are too large to compile")
    work = work_of(nodes) + sum(
        ir.trips(group.variables) * len(row) ** 2 // 2 for group in groups for row in group.rows
    )
    residuals = sum(ir.trips(group.variables) * len(group.rows) for group in groups)
    return Linearised(lowered, groups, residuals, work, space, kernel_spec.scalar, hessian)


def work_of(nodes: Iterable[Node]) -> int:
    return sum(ir.trips(node.free) * (20 if node.op in MATH else 1) for node in nodes)


def _without_holds(group: RowGroup) -> RowGroup:
    """Once J is known they would only keep equal expressions apart."""
    holds = {node: node.args[0] for node in ir.reachable(group.entries) if node.op is Op.HOLD}
    return group.with_entries(substituted(group.entries, holds))


def stream(program: Program, groups: Sequence[RowGroup], n: int, consume: Callable[[list[Node]], None]) -> None:
    """Emit `consume` on every row, made dense."""
    for group in groups:
        entries = group.entries
        zero = ir.const(0, entries[0].dtype)
        with program.over(group.variables, entries):
            for row in group.rows:
                program.compute(list(row.values()))
                consume([row.get(j, zero) for j in range(n + 1)])
