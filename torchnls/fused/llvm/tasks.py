"""How the threads that run one kernel share its tasks, from the kernel's side.

Each claims tasks until none is left, so a thread that is held up leaves its share to the others. It also has
only so much fuel. When that runs out the kernel returns, Python gets to see a Ctrl-C, and the next run goes on
from what the thread's scratch memory holds.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .. import ir
from ..ir import I64, Node
from ..program import Program


class Team(NamedTuple):
    """The integers that all threads of a run see."""

    count: Any = 1  # of tasks
    grain: Any = 1  # how many are claimed at once
    fuel: Any = 1
    threads: Any = 1
    joined: Any = 0  # the threads so far
    claimed: Any = 0  # the tasks so far
    paused: Any = 0  # whether a thread has run out of fuel
    resumed: Any = 0  # whether this run goes on from such a one
    alarmed: Any = 0  # whether some result needs the caller's attention


TEAM = ir.external("team", I64, Team._fields)
PLACES = Team(*range(len(Team._fields)))


def alarm_if(program: Program, condition: Node) -> None:
    with program.only_if(condition):
        program.write(TEAM, PLACES.alarmed, 1)


def claim(program: Program) -> tuple[Node, Node]:
    """The range of the next tasks, which is empty if none is left."""
    count, grain = (program.read(TEAM, place) for place in (PLACES.count, PLACES.grain))
    first = program.fetch_and_add(TEAM, PLACES.claimed, grain)
    return ir.smaller(first, count), ir.smaller(first + grain, count)


@contextmanager
def while_fuelled(program: Program) -> Iterator[None]:
    """A `repeat` whose every round takes one unit of fuel."""
    fuel = program.local(program.read(TEAM, PLACES.fuel), varies=False)
    with program.repeat():
        left = program.read(fuel)
        with program.only_if(left <= 0):
            program.write(TEAM, PLACES.paused, 1)
        program.leave_unless(left > 0)
        program.write(fuel, 0, left - 1)
        yield


def each_task(program: Program) -> Iterator[Node]:
    """Use as `Program.range`."""
    with while_fuelled(program):
        first, end = claim(program)
        program.leave_unless(first < end)
        task = ir.opaque(I64, varies=False)
        with program.loop(task, first, end):
            yield task
