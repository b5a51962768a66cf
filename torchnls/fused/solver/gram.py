"""Accumulate [J r]ᵀ[J r]: as one sum for each entry, or by loops where those would be too many."""

from __future__ import annotations

from .. import ir
from ..ir import F64, I64, Buffer, Node
from ..operations import Op
from ..program import Program
from .jacobian import Linearised, RowGroup, stream

_LARGEST_UNROLLED = 13
_MOST_PRODUCTS = 1200  # beyond this, loops keep the code small
_MOST_FACTORS = 8
_ROWS_AT_ONCE = 8


def accumulate(program: Program, problem: Linearised, gram: Buffer) -> None:
    """Write the lower triangle, with rows of n + 1, to `gram`."""
    size = problem.n + 1
    if parts := problem.partial_sums:
        for k in program.range(0, size * size):
            part = ir.variable(parts, 0, parts.size // size**2)
            program.write(gram, k, ir.reduce("sum", [part], ir.load(parts, part * size**2 + k)))
        return
    sums: dict[int, list[Node]] = {}
    buffered = []
    for group in problem.groups:
        lengths = [len(row) for row in group.rows]
        if sum(k * (k + 1) // 2 for k in lengths) > _MOST_PRODUCTS:
            buffered.append(group)
            continue
        for (i, j), total in _sums_of_products(group, problem.n).items():
            sums.setdefault(i * size + j, []).append(total)

    if size > _LARGEST_UNROLLED:
        for k in program.range(0, size * size):
            program.write(gram, k, 0)
    else:
        sums = {i * size + j: sums.get(i * size + j, []) for i in range(size) for j in range(i + 1)}
    totals = {position: ir.fold("sum", parts, gram.dtype) for position, parts in sums.items()}
    program.compute(list(totals.values()))
    for position, total in totals.items():
        program.write(gram, position, total)
    if buffered:
        _add_buffered(program, problem, buffered, gram)


def _sums_of_products(group: RowGroup, n: int) -> dict[tuple[int, int], Node]:
    rows, scales = group.rows, {}
    dtype = rows[0][n].dtype
    if len(rows) == 1 and group.variables:
        # A factor that all trips share multiplies the sums once, and not every term.
        residual = set(ir.reachable([rows[0][n]]))
        parts = {j: _factors(entry, residual) for j, entry in rows[0].items()}
        rows = [{j: ir.fold("prod", [f for f in fs if f.free], dtype) for j, fs in parts.items()}]
        scales = {j: ir.fold("prod", [f for f in fs if not f.free], dtype) for j, fs in parts.items()}
    products: dict[tuple[int, int], list[Node]] = {}
    for row in rows:
        for i, j in ((i, j) for i in row for j in row if j <= i):
            products.setdefault((i, j), []).append(row[i] * row[j])
    return {
        (i, j): ir.reduce("sum", group.variables, ir.fold("sum", terms, dtype)) * scales.get(i, 1) * scales.get(j, 1)
        for (i, j), terms in products.items()
    }


def _factors(product: Node, whole: set[Node]) -> list[Node]:
    """Take a product apart, but not the nodes in `whole`, which are computed anyway."""
    factors: list[Node] = []
    pending = [product]
    while pending:
        node = pending.pop()
        if node.op not in (Op.MUL, Op.NEG) or node in whole or not node.free or len(factors) > _MOST_FACTORS:
            factors.append(node)
        else:
            pending += node.args if node.op is Op.MUL else (*node.args, ir.const(-1, node.dtype))
    return sorted(factors, key=lambda node: (len(node.free), node.id))


def _add_buffered(program: Program, problem: Linearised, groups: list[RowGroup], gram: Buffer) -> None:
    size = problem.n + 1
    block = Buffer("rows", gram.dtype, size * _ROWS_AT_ONCE)
    filled = Buffer("filled", I64, varies=False)
    # `gram` may be local, and so out of a subroutine's reach. Thousands of additions in float32 would lose digits.
    total = Buffer("total", F64 if problem.residuals > 4 * ir.BLOCK else gram.dtype, size * size)

    def copy(target: Buffer, source: Buffer) -> None:
        for i in program.range(0, size, unroll=gram.kind == "local"):
            for j in program.range(0, i + 1, unroll=gram.kind == "local"):
                program.write(target, i * size + j, program.read(source, i * size + j))

    @program.subroutine
    def flush() -> None:
        for i in program.range(0, size):
            column = [program.read(block, i * _ROWS_AT_ONCE + k) for k in range(_ROWS_AT_ONCE)]
            for j in program.range(0, i + 1):
                terms = [v * program.read(block, j * _ROWS_AT_ONCE + k) for k, v in enumerate(column)]
                part = ir.cast(ir.fold("sum", terms, gram.dtype), total.dtype)
                program.write(total, i * size + j, program.read(total, i * size + j) + part)
        program.write(filled, 0, 0)

    def push(row: list[Node]) -> None:
        slot = program.read(filled)
        for j, entry in enumerate(row):
            program.write(block, slot + j * _ROWS_AT_ONCE, entry)
        program.write(filled, 0, slot + 1)
        with program.only_if(ir.equal(slot, _ROWS_AT_ONCE - 1)):
            flush()

    copy(total, gram)
    stream(program, groups, problem.n, push)
    with program.only_if(program.read(filled) > 0):
        for slot in program.range(program.read(filled), _ROWS_AT_ONCE):
            for j in program.range(0, size):
                program.write(block, j * _ROWS_AT_ONCE + slot, 0)
        flush()
    copy(gram, total)
