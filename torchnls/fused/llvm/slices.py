"""Evaluate one long problem with an observation in each lane, in parts that threads can share.

Whether a problem is cut up, and how, depends only on its function. So its answer is the same in any batch, on any
number of threads.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .. import ir
from ..inputs import STRIDES
from ..ir import F64, I64, Buffer, Node, external
from ..lower import Tile
from ..operations import Op
from ..program import Program
from ..simplify import substituted
from ..solver import gram
from ..solver.iteration import ROWS
from ..solver.jacobian import Linearised, RowGroup, work_of
from ..solver.ops import NodeOps
from ..solver.orthogonal import OrthogonalModel
from .tasks import each_task

_FEWEST_RESIDUALS = 4096
_LEAST_WORK = 400_000  # below this, the return to Python after each evaluation costs more than idle lanes do
_WORK_OF_A_PART = 100_000
_MOST_PARTS = 32
_SHORTEST_RUN = 8  # vectors that are read in a row

POINTS, FOUND = external("points", F64), external("found", F64)


def parts_of(problem: Linearised, lanes: int) -> int | None:
    """Into how many an evaluation is cut; None if a lane should take the whole problem."""
    if problem.scalar or problem.residuals < _FEWEST_RESIDUALS or problem.work < _LEAST_WORK:
        return None
    # Sums inside the residual, such as a norm to divide by, are not sliced, and every part repeats them.
    entries = [entry for group in problem.groups for entry in group.entries]
    sliced = {_axis_of(group, lanes) for group in problem.groups}
    repeated = work_of(node for node in ir.reachable(entries) if node.free.isdisjoint(sliced))
    per_lane = (problem.work - repeated) // lanes
    return None if repeated > per_lane else max(1, min(per_lane // max(_WORK_OF_A_PART, 4 * repeated), _MOST_PARTS))


def size_of_a_part(problem: Linearised, lanes: int, fallback: bool) -> int:
    return (problem.n + 1) ** 2 * (lanes if fallback else 1)


def from_parts(problem: Linearised, lanes: int, parts: int, fallback: bool) -> Linearised:
    """The problem for the kernel that takes the steps, whose data is what the parts have found."""
    lowered, width = problem.lowered, problem.n + 1
    tile = Buffer(FOUND.name, F64, parts * size_of_a_part(problem, lanes, fallback))
    bounds = [own for own in lowered.data if own.buffer in lowered.bounds]
    lowered = lowered._replace(data=[*bounds, Tile(FOUND, tile, len(lowered.data))])
    if not fallback:
        return problem._replace(lowered=lowered, groups=[], partial_sums=tile)
    row = ir.variable(tile, 0, tile.size // width)
    return problem._replace(
        lowered=lowered, groups=[RowGroup((row,), [{j: ir.load(tile, row * width + j) for j in range(width)}])]
    )


def _axis_of(group: RowGroup, lanes: int) -> Node | None:
    """The innermost loop that is long, since that reads memory in order."""
    long = [var for var in group.variables if ir.extent(var) >= _SHORTEST_RUN * lanes]
    axis = long[-1] if long else max(group.variables, key=ir.extent, default=None)
    return axis if axis is not None and ir.extent(axis) >= lanes else None


class _Segment(NamedTuple):
    """Rows that are evaluated once for each value of `chunk`, in the lanes where `counts` holds."""

    chunk: Node
    group: RowGroup
    counts: Node


def _slope(index: Node, var: Node) -> int | None:
    """By how much the index grows with the variable; None unless it is affine in the loop variables."""
    if index.op in (Op.CONST, Op.VAR):
        return int(index is var)
    slopes = [_slope(arg, var) for arg in index.args] if index.op in (Op.ADD, Op.MUL) else [None]
    if None in slopes:
        return None
    if index.op is Op.ADD:
        return sum(slopes)  # type: ignore[arg-type]
    factor = next((arg.attr for arg in index.args if arg.op is Op.CONST), None)
    return None if factor is None else factor * sum(slopes)  # type: ignore[arg-type]


class _Slicer:
    def __init__(self, problem: Linearised, lanes: int, row: Node) -> None:
        self._lanes = lanes
        # Each tile is read where it lies.
        self._places = {
            tile.buffer: (tile.source, row * ir.load(STRIDES, 2 * tile.slot)) for tile in problem.lowered.data
        }

    def segments(self, group: RowGroup) -> list[_Segment]:
        lanes, lane, owner = self._lanes, ir.lane(), object()
        if (axis := _axis_of(group, lanes)) is None:
            return [_Segment(ir.variable(owner, 0, 1), self._moved(group, None, lane, ()), ir.equal(lane, 0))]
        size, segments = ir.extent(axis), []
        run = min(size // lanes, max(_SHORTEST_RUN, ir.BLOCK * size // ir.trips(group.variables)))
        chunk, trip = ir.variable(owner, 0, size // (run * lanes)), ir.variable(owner, 1, run)
        segments.append(_Segment(chunk, self._moved(group, axis, (chunk * run + trip) * lanes, (trip,)), ir.TRUE))
        if rest := size % (run * lanes):
            # The last vector is moved back to end with the data, and its first lanes have been counted already.
            chunk = ir.variable(owner, 2, -(-rest // lanes))
            wanted = chunk * lanes + (size - rest)
            first = ir.smaller(wanted, size - lanes)
            segments.append(_Segment(chunk, self._moved(group, axis, first, ()), first + lane >= wanted))
        return segments

    def _moved(self, group: RowGroup, axis: Node | None, first: Node, loops: tuple[Node, ...]) -> RowGroup:
        """With `first` + the lane for `axis`, and `loops` in its place."""

        def load(node: Node, index: Node) -> Node:
            buffer, start = self._places.get(node.attr, (node.attr, ir.const(0, I64)))
            if axis in node.free and not buffer.varies and (slope := _slope(node.args[0], axis)) is not None:
                return ir.strided(buffer, start + substituted(node.args, {axis: first})[0], slope)
            return ir.load(buffer, start + index)

        new = substituted(group.entries, {} if axis is None else {axis: first + ir.lane()}, load)
        variables = tuple(loop for var in group.variables for loop in (loops if var is axis else (var,)))
        return group.with_entries(new)._replace(variables=variables)


def build(problem: Linearised, lanes: int, parts: int, fallback: bool) -> Program:
    """A task is one part of the problem `ROWS[k]` at `POINTS[k]`.

    It writes [J r]ᵀ[J r] of its rows to `FOUND`; in the QR `fallback`, for each lane, a triangle with that product.
    """
    program, x, size = Program(), problem.lowered.x, (problem.n + 1) ** 2
    model = OrthogonalModel(NodeOps(program, problem.dtype), problem) if fallback else None
    products, total = Buffer("gram", problem.dtype, size), model.triangle if model else Buffer("total", F64, size)

    def add(segment: _Segment) -> None:
        if model:
            model.absorb([segment.group], segment.counts)
            return
        gram.accumulate(program, problem._replace(groups=[segment.group]), products)
        for k in program.range(0, size):
            term = ir.where(segment.counts, ir.cast(program.read(products, k), F64), 0)
            program.write(total, k, program.read(total, k) + term)

    for task in each_task(program):
        place = ir.quotient(task, parts)
        part, row = task - place * parts, program.read(ROWS, place)
        program.write_all(x, [program.read(POINTS, place * x.size + j) for j in range(x.size)])
        for k in program.range(0, size):
            program.write(total, k, 0)
        slicer = _Slicer(problem, lanes, row)
        for segment in (segment for group in problem.groups for segment in slicer.segments(group)):
            _for_own_chunks(program, segment, part, parts, add)
        start = (row * parts + part) * size_of_a_part(problem, lanes, fallback)
        for k in program.range(0, size):
            for lane in program.range(0, lanes) if fallback else ():
                program.write(FOUND, start + lane * size + k, program.read(total, k, lane))
            if not fallback:
                program.write(FOUND, start + k, program.across_lanes(total, k, lanes))
    return program


def _for_own_chunks(
    program: Program, segment: _Segment, part: Node, parts: int, add: Callable[[_Segment], None]
) -> None:
    first, end = (ir.quotient((part + k) * ir.extent(segment.chunk), parts) for k in range(2))
    program.compute(segment.group.entries)
    with program.loop(segment.chunk, first, end):
        add(segment)
