"""Emit the loops for reductions that run over the same variables.

A few cheap sums share one plain loop. Many sums, or terms with a long latency such as exp, run in
two stages: the first tabulates the factors of the terms for some trips, and the second adds up the products, as
many at a time as there are registers for.
"""

from __future__ import annotations

from collections.abc import Sequence

from . import ir
from .ir import F32, F64, I64, Buffer, Node
from .operations import MATH, Op
from .scheduler import Place, Scheduler
from .staging import Stage

_SUMS_IN_A_TILE = 11  # with their factors they fit 16 registers. With 12, LLVM spills one, which halves the speed
_ROWS_OF_A_TILE = 3
_STAGED_VALUES = 512  # so that the tables stay in the first-level cache
_FEWEST_STAGED_TRIPS = 8
_MOST_FLAT_TRIPS = 4 * ir.BLOCK


def emit_reductions(program: Scheduler, nodes: list[Node]) -> list[Place]:
    """Returns where each result is."""
    outer = nodes[0].attr[1][0]
    size = ir.extent(outer)
    program.hoist(outer, [node.args[0] for node in nodes])
    totals = _places(nodes, widen=False, local=not _is_staged(program, nodes))
    if size <= _MOST_FLAT_TRIPS:
        _reduce_range(program, nodes, totals, ir.const(0, I64), ir.const(size, I64))
        return totals

    wide = _places(nodes, widen=True, local=False)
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


def _is_staged(program: Scheduler, nodes: list[Node]) -> bool:
    if not program.for_a_cpu or ir.trips(nodes[0].attr[1]) < _FEWEST_STAGED_TRIPS:
        return False
    bodies = ir.reachable([node.args[0] for node in nodes], program.has)
    return len(nodes) > _SUMS_IN_A_TILE or any(node.op in MATH for node in bodies)


def _places(nodes: list[Node], widen: bool, local: bool) -> list[Place]:
    kinds = [(F64 if widen and node.dtype == F32 else node.dtype, node.varies) for node in nodes]
    if local:
        return [(Buffer("total", dtype, kind="local", varies=varies), 0) for dtype, varies in kinds]
    buffers = {kind: Buffer("totals", kind[0], len(nodes), varies=kind[1]) for kind in kinds}
    return [(buffers[kind], k) for k, kind in enumerate(kinds)]


def _clear(program: Scheduler, nodes: list[Node], totals: list[Place]) -> None:
    for node, total in zip(nodes, totals, strict=True):
        program.write(*total, ir.neutral(node.attr[0], total[0].dtype))


def _terms(program: Scheduler, node: Node) -> list[tuple[Node, ...]]:
    """The body as products to add to the total one by one, each as its one or two factors."""
    term, terms = node.args[0], list[tuple[Node, ...]]()
    if node.attr[0] != "sum":
        return [(term,)]
    while term.op is Op.FMA and not program.has(term):
        terms.append(term.args[:2])
        term = term.args[2]
    return [*terms, term.args if term.op is Op.MUL and not program.has(term) else (term,)]


def _accumulated(node: Node, total: Node, terms: Sequence[Sequence[Node]]) -> Node:
    for factors in terms:
        total = (
            ir.fma(factors[0], factors[1], total) if len(factors) == 2 else ir.combine(node.attr[0], total, factors[0])
        )
    return total


def _reduce_range(program: Scheduler, nodes: list[Node], totals: list[Place], start: Node, stop: Node) -> None:
    """Set `totals` to the reductions over this range of the outermost variable."""
    variables = nodes[0].attr[1]
    outer, inner = variables[0], variables[1:]
    terms = [_terms(program, node) for node in nodes]
    # A product that is a factor of another term is computed anyway, so it need not be taken apart.
    used = {factor for parts in terms for term in parts for factor in term}
    terms = [[(node.args[0],)] if node.args[0] in used else parts for node, parts in zip(nodes, terms, strict=True)]
    factors = list(
        dict.fromkeys(f for parts in terms for term in parts for f in term if not program.has(f) or f.op is Op.VAR)
    )
    _clear(program, nodes, totals)

    if totals[0][0].kind == "local":
        with program.loop(outer, start, stop), program.over(inner, factors):
            _add(program, nodes, totals, terms)
        return

    each = ir.trips(inner)
    most = max(1, max(_STAGED_VALUES // len(factors), 3 * _FEWEST_STAGED_TRIPS) // each)
    span = min(ir.extent(outer), _MOST_FLAT_TRIPS if stop.op is Op.CONST else ir.BLOCK)
    stages = -(-span // most)
    length = -(-span // stages) if stages == 1 else min(span, -(-span // stages // 4) * 4)
    for number in program.range(0, -(-span // length), unroll=length == span):
        first = start + number * length
        stage = Stage(
            program, variables, first, stop if length == span else ir.smaller(first + length, stop), length * each
        )
        places = stage.tabulated(factors)
        for tile in _tiles(terms, factors):
            _add_tile(
                program,
                [nodes[k] for k in tile],
                [totals[k] for k in tile],
                [terms[k] for k in tile],
                places,
                stage.trips,
            )


Terms = list[list[tuple[Node, ...]]]


def _add_tile(
    program: Scheduler, nodes: list[Node], totals: list[Place], terms: Terms, places: dict[Node, Place], trips: Node
) -> None:
    """In a subroutine, where nothing else competes with the sums for the registers."""
    factors = list(dict.fromkeys(f for parts in terms for term in parts for f in term))
    passed = [value for value in (*factors, trips) if value not in places and value.op is not Op.CONST]
    memory = {value: Buffer("passed", value.dtype, varies=value.varies) for value in passed}
    for value, buffer in memory.items():
        program.write(buffer, 0, value)

    def add_up() -> None:
        known = {value: program.read(buffer) for value, buffer in memory.items()}
        sums = [(program.local(program.read(*total), total[0].varies), 0) for total in totals]
        for trip in program.range(0, known.get(trips, trips)):
            known |= {f: program.read(places[f][0], places[f][1] + trip) for f in factors if f in places}
            _add(program, nodes, sums, [[tuple(known.get(f, f) for f in term) for term in parts] for parts in terms])
        for total, place in zip(totals, sums, strict=True):
            program.write(*total, program.read(*place))

    program.subroutine(add_up)()


def _add(program: Scheduler, nodes: list[Node], totals: list[Place], terms: Terms) -> None:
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

    def place(k: int) -> tuple[int, int, int]:
        ranks = [rank.get(factor, 0) for factor in terms[k][-1]]
        return max(ranks) // _ROWS_OF_A_TILE, min(ranks), max(ranks)

    order, count = sorted(range(len(terms)), key=place), -(-len(terms) // _SUMS_IN_A_TILE)
    return [order[len(order) * k // count : len(order) * (k + 1) // count] for k in range(count)]
