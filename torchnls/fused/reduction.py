"""Emit the loops for reductions that run over the same variables.

A few cheap sums share one plain loop. Many sums, or terms with a long latency such as exp, run in
two stages: the first tabulates the factors of the terms for some trips, in a loop for each level of such
functions, and the second adds up the products, as many at a time as there are registers for.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from . import ir
from .ir import F32, F64, I64, Buffer, Node

if TYPE_CHECKING:
    from .program import Index, Program

Place = tuple[Buffer, int]

_TILE = (3, 4)  # 12 sums and their factors fit 16 registers
_STAGED_VALUES = 512  # so that the tables stay in the first-level cache
_FEWEST_STAGED_TRIPS = 8
_LONGEST_STAGED_BODY = 400
_MOST_FLAT_TRIPS = 4 * ir.BLOCK


def emit_reductions(program: Program, nodes: list[Node]) -> list[Place]:
    """Returns where each result is."""
    outer = nodes[0].attr[1][0]
    size = ir.extent(outer)
    program.hoist(outer, [node.args[0] for node in nodes])
    totals = _places(nodes, widen=False)
    if size <= _MOST_FLAT_TRIPS:
        _reduce_range(program, nodes, totals, ir.const(0, I64), ir.const(size, I64))
        return totals

    wide = _places(nodes, widen=True)
    _clear(program, nodes, wide)
    for block in program.range(0, -(-size // ir.BLOCK)):
        assert isinstance(block, Node)
        _reduce_range(program, nodes, totals, block * ir.BLOCK, ir.smaller((block + 1) * ir.BLOCK, size))
        for node, part, total in zip(nodes, totals, wide, strict=True):
            term = ir.cast(program.read(*part), total[0].dtype)
            program.write(*total, ir.combine(node.attr[0], program.read(*total), term))
    for part, total in zip(totals, wide, strict=True):
        program.write(*part, program.read(*total))
    return totals


def _places(nodes: list[Node], widen: bool) -> list[Place]:
    kinds = [(F64 if widen and node.dtype == F32 else node.dtype, node.varies) for node in nodes]
    if len(nodes) <= _TILE[0] * _TILE[1]:
        return [(Buffer("total", dtype, kind="local", varies=varies), 0) for dtype, varies in kinds]
    buffers = {kind: Buffer("totals", kind[0], len(nodes), varies=kind[1]) for kind in kinds}
    return [(buffers[kind], k) for k, kind in enumerate(kinds)]


def _clear(program: Program, nodes: list[Node], totals: list[Place]) -> None:
    for node, total in zip(nodes, totals, strict=True):
        program.write(*total, ir.neutral(node.attr[0], total[0].dtype))


def _terms(program: Program, node: Node) -> list[tuple[Node, ...]]:
    """The body as products to add to the total one by one, each as its one or two factors."""
    term, terms = node.args[0], list[tuple[Node, ...]]()
    if node.attr[0] != "sum":
        return [(term,)]
    while term.op == "fma" and not program.has(term):
        terms.append(term.args[:2])
        term = term.args[2]
    return [*terms, term.args if term.op == "mul" and not program.has(term) else (term,)]


def _accumulated(node: Node, total: Node, terms: Sequence[Sequence[Node]]) -> Node:
    for factors in terms:
        total = (
            ir.fma(factors[0], factors[1], total) if len(factors) == 2 else ir.combine(node.attr[0], total, factors[0])
        )
    return total


def _reduce_range(program: Program, nodes: list[Node], totals: list[Place], start: Node, stop: Node) -> None:
    """Set `totals` to the reductions over this range of the outermost variable."""
    variables = nodes[0].attr[1]
    outer, inner = variables[0], variables[1:]
    terms = [_terms(program, node) for node in nodes]
    # A product that is a factor of another term is computed anyway, so it need not be taken apart.
    used = {factor for parts in terms for term in parts for factor in term}
    terms = [[(node.args[0],)] if node.args[0] in used else parts for node, parts in zip(nodes, terms, strict=True)]
    factors = list(
        dict.fromkeys(f for parts in terms for term in parts for f in term if not program.has(f) or f.op == "var")
    )
    _clear(program, nodes, totals)

    slow = any(node.op in ir.MATH for node in ir.reachable(factors, program.has))
    if ir.trips(variables) < _FEWEST_STAGED_TRIPS or not (slow or len(nodes) > _TILE[0] * _TILE[1]):
        with program.loop(outer, start, stop), program.over(inner, factors):
            _add(program, nodes, totals, terms)
        return

    each = ir.trips(inner)
    most = max(1, max(_STAGED_VALUES // len(factors), 2 * _FEWEST_STAGED_TRIPS) // each)
    span = min(ir.extent(outer), _MOST_FLAT_TRIPS if stop.op == "const" else ir.BLOCK)
    stages = -(-span // most)
    length = -(-span // stages) if stages == 1 else min(span, -(-span // stages // 4) * 4)
    tables = {f: Buffer("stage", f.dtype, length * each, varies=f.varies) for f in factors}
    for stage in program.range(0, -(-span // length), unroll=length == span):
        first = start + stage * length
        end = stop if length == span else ir.smaller(first + length, stop)
        position = ir.flat_index(variables) - first * each
        left = dict(tables)
        with program.scope():
            while early := _slowest_first(program, factors, variables):
                staged = {
                    node: tables.get(node) or Buffer("stage", node.dtype, length * each, varies=node.varies)
                    for node in early
                }
                _tabulate(program, staged, variables, first, end, position)
                left = {node: table for node, table in left.items() if node not in staged}
                program.look_up({node: (table, position) for node, table in staged.items()})
            _tabulate(program, left, variables, first, end, position)
        for tile in _tiles(terms, factors):
            sums = [(program.local(program.read(*totals[k]), nodes[k].varies), 0) for k in tile]
            for trip in program.range(0, (end - first) * each):
                _add(
                    program,
                    [nodes[k] for k in tile],
                    sums,
                    _looked_up(program, [terms[k] for k in tile], tables, trip),
                )
            for k, place in zip(tile, sums, strict=True):
                program.write(*totals[k], program.read(*place))


def _tabulate(
    program: Program, tables: dict[Node, Buffer], variables: Sequence[Node], first: Node, end: Node, position: Node
) -> None:
    with program.loop(variables[0], first, end), program.over(variables[1:], list(tables)):
        program.compute(list(tables))
        for node, table in tables.items():
            program.write(table, position, node)


def _slowest_first(program: Program, factors: list[Node], variables: Sequence[Node]) -> list[Node]:
    """The first elementary functions on the way to the factors, and what else of their work is needed later.

    In a loop of their own, the processor overlaps their trips. In one long chain it would wait for each.
    """
    pending, loops = program.pending(factors), frozenset(variables)
    late: set[Node] = set()
    first = []
    for node in pending:
        if any(arg in late for arg in node.args):
            late.add(node)
        elif node.op in ir.MATH and node.free == loops:
            late.add(node)
            first.append(node)
    # A loop inside over the same variables would find the tables at the wrong trip.
    if (
        not first
        or len(pending) > _LONGEST_STAGED_BODY
        or any(loops.intersection(inner) for f in factors for inner in f.binds)
    ):
        return []
    done = set(program.pending(first))
    reused = {arg for node in pending if node not in done for arg in node.args if arg in done}.union(
        done.intersection(factors)
    )
    return sorted(
        {
            *first,
            *(node for node in reused if node.dtype in ir.FLOATS and node.op != "load" and node.free == loops),
        },
        key=lambda node: node.id,
    )


Terms = list[list[tuple[Node, ...]]]


def _looked_up(program: Program, terms: Terms, tables: dict[Node, Buffer], trip: Index) -> Terms:
    needed = dict.fromkeys(f for parts in terms for term in parts for f in term if f in tables)
    values = {factor: program.read(tables[factor], trip) for factor in needed}
    return [[tuple(values.get(f, f) for f in term) for term in parts] for parts in terms]


def _add(program: Program, nodes: list[Node], totals: list[Place], terms: Terms) -> None:
    updated = [
        _accumulated(node, program.read(*total), parts) for node, total, parts in zip(nodes, totals, terms, strict=True)
    ]
    program.compute(updated)
    for total, value in zip(totals, updated, strict=True):
        program.write(*total, value)


def _tiles(terms: Terms, factors: list[Node]) -> list[list[int]]:
    """Group the sums so that those of a group share factors, which saves loads."""
    leading = dict.fromkeys(f for parts in terms for f in parts[-1] if f in factors)
    rank = {factor: k for k, factor in enumerate(leading)}
    blocks: dict[tuple[int, int], list[int]] = {}
    for k, parts in enumerate(terms):
        ranks = [rank.get(factor, 0) for factor in parts[-1]]
        blocks.setdefault((max(ranks) // _TILE[0], min(ranks) // _TILE[1]), []).append(k)
    room = _TILE[0] * _TILE[1]
    tiles: list[list[int]] = []
    for block in blocks.values():
        for part in (block[k : k + room] for k in range(0, len(block), room)):
            home = next((tile for tile in tiles if len(tile) + len(part) <= room), None)
            if home is None:
                tiles.append(part)
            else:
                home.extend(part)
    return tiles
