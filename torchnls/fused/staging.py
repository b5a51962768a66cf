"""Tabulate values for some trips of a loop nest, in several short loops.

A processor overlaps the trips of a short loop. In one long chain of operations it would wait for each, so the
elementary functions get loops of their own, from table to table.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from . import ir
from .ir import Buffer, Node
from .operations import MATH, Op
from .scheduler import Index, Place, Scheduler

_LONGEST_STAGED_BODY = 400
_TRIPS_AT_ONCE = 4


class Stage:
    """The trips in which the outermost variable runs from `first` to `end`, which are at most `size`."""

    def __init__(self, program: Scheduler, variables: Sequence[Node], first: Node, end: Node, size: int) -> None:
        self._program, self._variables, self._range, self._size = program, variables, (first, end), size
        each = ir.trips(variables[1:])
        # The last block of a long sum may end before this stage begins.
        self._position, self.trips = ir.flat_index(variables) - first * each, ir.larger(end - first, 0) * each
        self._places: dict[Node, Place] = {}

    def tabulated(self, values: list[Node]) -> dict[Node, Place]:
        with self._program.scope():
            while functions := self._first_functions(values):
                self._apply(functions, values)
            self._tabulate([(node, self._table(node)) for node in values if node not in self._places])
        return self._places

    def _table(self, node: Node, count: int = 1) -> Place:
        return Buffer("stage", node.dtype, count * self._size, varies=node.varies), 0

    def _tabulate(self, entries: list[tuple[Node, Place]]) -> None:
        program, variables, nodes = self._program, self._variables, [node for node, _ in entries]
        if entries:
            with program.loop(variables[0], *self._range), program.over(variables[1:], nodes):
                program.compute(nodes)
                for node, (table, offset) in entries:
                    program.write(table, self._position + offset, node)
        self._note(entries)

    def _note(self, entries: list[tuple[Node, Place]]) -> None:
        self._places.update(entries)
        # A value of fewer loops would be looked up before all of them have a trip.
        whole = [entry for entry in entries if entry[0].free.issuperset(self._variables)]
        self._program.look_up({node: (table, self._position + offset) for node, (table, offset) in whole})

    def _first_functions(self, values: list[Node]) -> list[Node]:
        """The elementary functions on the way to the values that wait for no other."""
        pending, loops = self._program.pending(values), frozenset(self._variables)
        # A loop inside over the same variables would find the tables at the wrong trip.
        if len(pending) > _LONGEST_STAGED_BODY or any(loops.intersection(inner) for v in values for inner in v.binds):
            return []
        late: set[Node] = set()
        first = []
        for node in pending:
            if not late.isdisjoint(node.args):
                late.add(node)
            elif node.op in MATH and node.free == loops:
                late.add(node)
                first.append(node)
        return first

    def _apply(self, functions: list[Node], values: list[Node]) -> None:
        """Functions of the same arguments share work, as a sine and a cosine do. Sets that are alike share code."""
        sets: dict[tuple[Node, ...], list[Node]] = {}
        for node in functions:
            sets.setdefault(node.args, []).append(node)
        alike: dict[Any, list[list[Node]]] = {}
        for args, nodes in sets.items():
            kinds = tuple((arg.dtype, arg.varies) if arg.free else arg for arg in args)
            alike.setdefault((kinds, *(node.op for node in nodes)), []).append(nodes)

        def columns(rows: list[Sequence[Node]]) -> tuple[list[Buffer], list[tuple[Node, Place]]]:
            tables = [self._table(node, len(rows))[0] for node in rows[0]]
            return tables, [
                (row[c], (table, k * self._size)) for k, row in enumerate(rows) for c, table in enumerate(tables)
            ]

        inputs = [columns([[arg for arg in nodes[0].args if arg.free] for nodes in group]) for group in alike.values()]
        arguments = [entry for _, entries in inputs for entry in entries]
        self._tabulate(
            arguments + [(node, self._table(node)) for node in self._reused(functions, dict(arguments), values)]
        )
        program = self._program
        for group, (sources, _) in zip(alike.values(), inputs, strict=True):
            targets, results = columns(list(group))
            program.compute([arg for arg in group[0][0].args if not arg.free])
            for member in program.range(0, len(group), unroll=len(group) == 1):
                for trips in program.in_sets(self.trips, _TRIPS_AT_ONCE):
                    places = [member * self._size + trip for trip in trips]
                    rows = [self._operands(group[0][0], sources, at) for at in places]
                    found = [[ir.apply(node.op, *operands) for operands in rows] for node in group[0]]
                    for table, column in zip(targets, found, strict=True):
                        program.compute(column)
                        for at, value in zip(places, column, strict=True):
                            program.write(table, at, value)
            self._note(results)

    def _operands(self, like: Node, sources: list[Buffer], at: Index) -> list[Node]:
        unread = iter(sources)
        return [self._program.read(next(unread), at) if arg.free else arg for arg in like.args]

    def _reused(self, functions: list[Node], arguments: dict[Node, Place], values: list[Node]) -> list[Node]:
        """What else of the work on the arguments is needed later."""
        done = self._program.pending(list(arguments))
        early = {*done, *functions}
        needed = {arg for node in self._program.pending(values) if node not in early for arg in node.args}.union(values)
        return [
            node
            for node in done
            if node in needed
            and node not in arguments
            and node.dtype in ir.FLOATS
            and node.op not in (Op.LOAD, Op.STRIDED)
            and node.free == frozenset(self._variables)
        ]
