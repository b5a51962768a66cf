"""The kernel's outer loop, which keeps every lane busy.

When a problem ends, its lane takes the next one at once, so a slow problem holds up no other. A lane
computes with its own values only, which makes an answer independent of lane, thread and order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ...methods.status import RUNNING
from .. import ir
from ..inputs import STRIDES
from ..ir import F64, I64, Buffer, Node, external
from ..lower import Lowered
from ..program import Program
from ..scheduler import Index
from ..solver.iteration import ROWS, Iteration, MethodSpec
from ..solver.jacobian import Linearised
from ..solver.ops import nodes_of, rebuilt
from .tasks import alarm_if, claim, while_fuelled

_COPIES_AT_ONCE = 8
_PROBLEMS_AHEAD = 4


class Job(NamedTuple):
    """The integers of one run."""

    until: Any  # the iteration at which to pause
    resume: Any  # whether to go on from `saved`, and not from `x`
    save: Any


JOB = external("job", I64, Job._fields)
SAVED = external("saved", F64)


def copy_elements(program: Program, buffer: Buffer) -> Iterator[Index]:
    return program.unrolled(buffer.size, _COPIES_AT_ONCE)


def load_data(program: Program, lowered: Lowered, row: Node, lane: Node) -> None:
    """Copy one problem's data into a lane, so that the hot loops read whole vectors."""
    for source, tile, slot in lowered.data:
        problem_stride, stride = (ir.load(STRIDES, 2 * slot + k) for k in range(2))
        start = row * problem_stride
        program.compute([start, stride])
        for some in program.in_sets(tile.size, _COPIES_AT_ONCE):
            if len(some) > 1:  # for a later problem, since the processor's own prefetcher stops at each page
                program.prefetch(source, start + _PROBLEMS_AHEAD * problem_stride + some[0] * stride)
            for k in some:
                program.write(tile, k, program.read(source, start + k * stride), lane)


def build(problem: Linearised, method: MethodSpec, lanes: int) -> tuple[Program, Iteration]:
    kernel = _Kernel(problem, method, lanes)
    kernel.emit()
    return kernel.program, kernel.iteration


class _Kernel:
    def __init__(self, problem: Linearised, method: MethodSpec, lanes: int) -> None:
        self.program, self._problem, self._lanes = Program(), problem, lanes
        self.iteration, dtype = Iteration(self.program, problem, method), problem.dtype
        self._job = Job(*(ir.load(JOB, k) for k in range(len(Job._fields))))
        # All zeros is the state in which a thread begins.
        self._ticket = Buffer("ticket", I64)  # each lane's place in `rows`, counted from 1
        self._claimed = Buffer(
            "claimed", I64, 3, varies=False
        )  # the next ticket, their end, and whether it is the last
        self._busy, self._fresh, self._active = (Buffer(name, dtype) for name in ("busy", "fresh", "active"))

    def emit(self) -> None:
        program = self.program
        with while_fuelled(program):
            with program.only_if(program.read(self._busy) <= 0):
                for lane in program.range(0, self._lanes):
                    assert isinstance(lane, Node)
                    with program.only_if(program.read(self._busy, 0, lane) <= 0):
                        self._retire(lane)
                        self._admit(lane)
            active = program.read(self._active) > 0
            program.leave_unless(active)
            state = self._begun_where(program.read(self._fresh) > 0)
            program.write(self._fresh, 0, 0)
            program.write(self._busy, 0, ~self.iteration.advance(state, active, self._job.until))

    def _begun_where(self, fresh: Node) -> Any:
        """A lane that has just taken a problem has only its x and its count of iterations so far."""
        state = self.iteration.current()
        start = nodes_of(self.iteration.begin(state.x, state.iterations))
        return rebuilt(state, [ir.where(fresh, a, b) for a, b in zip(start, nodes_of(state), strict=True)])

    def _retire(self, lane: Node) -> None:
        program = self.program
        ticket = program.read(self._ticket, 0, lane) - 1
        with program.only_if(ticket >= 0):
            for result in self.iteration.results(program.read(ROWS, ticket), lane):
                program.write(*result)
            alarm_if(program, program.read(self.iteration.state, self.iteration.slots.status, lane) < RUNNING)
            with program.only_if(self._job.save > 0):
                self._each_saved(ticket, lambda buffer, k, at: program.write(SAVED, at, program.read(buffer, k, lane)))

    def _next_ticket(self) -> Node:
        """Or -1."""
        program, claimed = self.program, self._claimed
        found = program.local(ir.const(-1, I64), varies=False)
        with program.repeat():
            used_up = program.read(claimed, 0) >= program.read(claimed, 1)
            with program.only_if(used_up & ir.equal(program.read(claimed, 2), 0)):
                first, end = claim(program)
                program.write_all(claimed, [first, end, first >= end])
            ticket = program.read(claimed, 0)
            program.leave_unless(ticket < program.read(claimed, 1))
            program.write(claimed, 0, ticket + 1)
            program.write(found, 0, ticket)
            program.leave_unless(self._job.resume > 0)
            program.leave_unless(
                ~ir.equal(program.read(SAVED, ticket * self.iteration.kept_size + self.iteration.slots.status), RUNNING)
            )
            program.write(found, 0, -1)
        return program.read(found)

    def _admit(self, lane: Node) -> None:
        program, job, slots = self.program, self._job, self.iteration.slots
        ticket = self._next_ticket()
        program.write(self._active, 0, ticket >= 0, lane)
        program.write(self._ticket, 0, ticket + 1, lane)
        with program.only_if(ticket >= 0):
            row = program.read(ROWS, ticket)
            load_data(program, self._problem.lowered, row, lane)
            for j, slot in enumerate(slots.x.items):
                program.write(
                    self.iteration.state, slot, program.read(self.iteration.x, row * len(slots.x.items) + j), lane
                )
            program.write(self.iteration.state, slots.iterations, program.read(self.iteration.iterations, row), lane)
            program.write(self._fresh, 0, ir.equal(job.resume, 0), lane)
            with program.only_if(job.resume > 0):
                self._each_saved(ticket, lambda buffer, k, at: program.write(buffer, k, program.read(SAVED, at), lane))

    def _each_saved(self, ticket: Node, move: Callable[[Buffer, Any, Node], None]) -> None:
        start = ticket * self.iteration.kept_size
        for buffer in self.iteration.kept:
            for k in self.program.range(0, buffer.size):
                move(buffer, k, start + k)
            start = start + buffer.size
