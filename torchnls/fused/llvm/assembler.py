"""The kernel for a graph's factors: one factor in each lane, whose [J r]ᵀ[J r] is added to the sparse blocks.

Each graph is added up by one thread in the order of its rows, so the sums do not depend on the thread count.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...problem.problem import Problem
from ...runtime.errors import Unsupported
from ...runtime.wrappers import addresses_of
from ...trace.record import Recording
from .. import ir
from ..cache import compiled
from ..inputs import Inputs
from ..ir import F64, I64, Buffer, Node, external
from ..program import Program
from ..scheduler import Index
from ..solver import gram
from ..solver.iteration import ROWS
from ..solver.jacobian import MOST_UNKNOWNS, Linearised
from .jit import Native, lanes_for
from .lanes import load_data
from .tasks import each_task
from .threads import team_for

Slots = tuple[tuple[int, int, int], ...]  # for each selection: how many variables, and their sizes as point and tangent

_MOST_SELECTIONS = 12
_LARGEST_UNROLLED = 16


class _Sizes(NamedTuple):
    live: Any  # rows of the table
    rows: Any  # of each graph's data
    x: Any
    sums: Any
    gradient: Any  # where it starts in the sums
    n: Any


class Assembler:
    """Raises `Unsupported` if it cannot serve.

    A row of `table` holds the factor's number; where each variable starts in x; where it does in the gradient; and
    where each block does, for each ordered pair of selections. −1 is nowhere.
    """

    def __init__(
        self, problem: Problem, recording: Recording, slots: Slots, table: np.ndarray, rows: int, gradient: int, n: int
    ) -> None:
        if problem.n > MOST_UNKNOWNS or len(slots) > _MOST_SELECTIONS:
            raise Unsupported(f"a factor has more than {MOST_UNKNOWNS} unknowns or {_MOST_SELECTIONS} selections")
        self._inputs, self._table = Inputs(problem, recording), np.ascontiguousarray(table, dtype=np.int64)
        self._compiled = compiled(self._inputs.kernel_spec)
        self._run = self._compiled.get_or_build(_build, slots)
        self._sizes = _Sizes(len(table), rows, 0, 0, gradient, n)

    def add_to(self, sums: Tensor, x: Tensor, graphs: Tensor) -> None:
        """Both are contiguous, with a row for each of `graphs`."""
        sizes, graphs = np.array(self._sizes._replace(x=x.shape[1], sums=sums.shape[1]), np.int64), graphs.contiguous()
        addresses = self._inputs.addresses | dict(
            zip(("sums", "x", "rows"), addresses_of((sums, x, graphs)), strict=True)
        )
        addresses |= {"table": self._table.ctypes.data, "sizes": sizes.ctypes.data}
        work = self._compiled.linearised.work * -(-len(self._table) // lanes_for(self._compiled.linearised.dtype))
        self._run(addresses, team_for(len(x), work + 1))


def _build(problem: Linearised, slots: Slots) -> Native:
    lanes = lanes_for(problem.dtype)
    program, lowered, n = Program(), problem.lowered, problem.n
    x, sums, table = external("x", problem.dtype), external("sums", F64), external("table", I64)
    sizes = _Sizes(*(ir.load(external("sizes", I64), k) for k in range(len(_Sizes._fields))))
    variables = sum(count for count, _, _ in slots)
    width, unroll = 1 + 2 * variables + variables**2, n <= _LARGEST_UNROLLED
    products = Buffer("gram", F64, (n + 1) ** 2)
    # In float32 the products would round, and the sum could lose its definiteness.
    wide = [group.with_entries(ir.cast(entry, F64) for entry in group.entries) for group in problem.groups]

    def gather(graph: Index, entry: Node, lane: Any) -> None:
        load_data(program, lowered, program.read(ROWS, graph) * sizes.rows + program.read(table, entry), lane)
        filled, entry = 0, entry + 1
        for count, size, _ in slots:
            for k in program.range(0, count, unroll):
                start = graph * sizes.x + program.read(table, entry + k)
                for j in program.range(0, size, unroll):
                    program.write(lowered.x, filled + k * size + j, program.read(x, start + j), lane)
            filled, entry = filled + count * size, entry + count

    def add(place: Node, i: Any, j: Any, lane: Any) -> None:
        fixed = isinstance(i, int) and isinstance(j, int)
        low, high = sorted((i, j)) if fixed else (ir.smaller(i, j), ir.larger(i, j))
        program.write(sums, place, program.read(sums, place) + program.read(products, high * (n + 1) + low, lane))

    def scatter(graph: Index, entry: Node, lane: Any) -> None:
        origin, entry = graph * sizes.sums, entry + 1 + variables
        add(origin + sizes.gradient + sizes.n, n, n, lane)
        firsts = itertools.accumulate((count * size for count, _, size in slots), initial=0)
        spans = [(first, count, size) for first, (count, _, size) in zip(firsts, slots, strict=False)]
        # The gradient is the blocks of each selection with the last column.
        pairs = [(span, (n, 1, 1), origin + sizes.gradient) for span in spans]
        pairs += [(left, right, origin) for left in spans for right in spans]
        for (top, count, height), (side, other_count, length), base in pairs:
            for k in program.range(0, count, unroll):
                for m in program.range(0, other_count, unroll):
                    place = program.read(table, entry + k * other_count + m)
                    with program.only_if(place >= 0):
                        for i in program.range(0, height, unroll):
                            for j in program.range(0, length, unroll):
                                add(base + place + (i * length + j), top + k * height + i, side + m * length + j, lane)
            entry = entry + count * other_count

    for graph in each_task(program):
        for block in program.range(0, ir.quotient(sizes.live + (lanes - 1), lanes)):
            first = ir.const(lanes, I64) * block
            for lane in program.range(0, lanes):
                gather(graph, ir.smaller(first + lane, sizes.live - 1) * width, lane)
            gram.accumulate(program, problem._replace(groups=wide), products)
            for lane in program.range(0, ir.smaller(sizes.live - first, lanes)):
                scatter(graph, (first + lane) * width, lane)
    return Native(program.body, lanes, "a graph's sums")
