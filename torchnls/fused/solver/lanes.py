"""The kernel's outer loop, which keeps every lane busy.

When a problem ends, its lane takes the next one at once, so a slow problem holds up no other. A lane
computes with its own values only, which makes an answer independent of lane, thread and order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ...methods.box import Box
from ...methods.descent import Descent
from ...methods.iteration import Solver
from ...methods.space import FLAT
from ...methods.status import RUNNING
from ...methods.stopping import Limits
from .. import ir
from ..ir import F64, I64, Buffer, Node, external
from ..lower import Lowered
from ..program import Index, Program, Statement
from ..tasks import claim, while_fuelled
from .hessian import HessianModel
from .jacobian import Linearised
from .normal import NormalModel
from .ops import NodeOps, Vector, nodes_of, rebuilt
from .orthogonal import OrthogonalModel

_COPIES_AT_ONCE = 8


class Job(NamedTuple):
    """The integers of one run."""

    until: Any  # the iteration at which to pause
    resume: Any  # whether to go on from `saved`, and not from `x`
    save: Any


JOB = external("job", I64)
SETTINGS = external("settings", F64)  # the limits, then the method's own
ROWS = external("rows", I64)  # the problem of each task
SAVED = external("saved", F64)
STRIDES = external("strides", I64)  # two for each batched argument


class SolverProgram(NamedTuple):
    body: list[Statement]
    saved_size: int  # for each problem that may pause
    slots: Any  # the state, with its position among those in place of each value


def copy_elements(program: Program, buffer: Buffer) -> Iterator[Index]:
    return program.unrolled(buffer.size, _COPIES_AT_ONCE)


def load_data(program: Program, lowered: Lowered, row: Node, lane: Node) -> None:
    """Copy one problem's data into a lane, so that the hot loops read whole vectors."""
    for source, tile, slot in lowered.data:
        problem_stride, stride = (ir.load(STRIDES, 2 * slot + k) for k in range(2))
        start = row * problem_stride
        program.compute([start, stride])
        for k in copy_elements(program, tile):
            program.write(tile, k, program.read(source, start + k * stride), lane)


class Recipe(NamedTuple):
    """The method of a kernel."""

    rule: Callable[..., Any]
    settings: int  # how many arguments `rule` takes
    equations: int | None  # as for `Solver`
    careful: bool = False


def build(problem: Linearised, recipe: Recipe, lanes: int) -> SolverProgram:
    kernel = _Kernel(problem, recipe, lanes)
    kernel.emit()
    return SolverProgram(kernel.program.body, kernel.saved_size, kernel.slots)


class _Kernel:
    def __init__(self, problem: Linearised, recipe: Recipe, lanes: int) -> None:
        self.program, self._problem, self._lanes = Program(), problem, lanes
        dtype, n, count = problem.dtype, problem.lowered.x.size, len(Limits._fields)
        self._ops = ops = NodeOps(self.program, dtype)
        values = [ir.cast(ir.load(SETTINGS, k), dtype) for k in range(count + recipe.settings)]
        rule, limits, space = recipe.rule(*values[count:]), Limits(*values[:count]), problem.space or FLAT
        self._model: Any
        self._solver: Any
        if not problem.scalar:
            any_step = not getattr(rule, "takes_undamped_steps", True)
            self._model = OrthogonalModel(ops, problem) if recipe.careful else NormalModel(ops, problem, any_step)
            self._solver = Solver(ops, rule, limits, recipe.careful, space, None, recipe.equations)
        else:
            self._model, self._solver = HessianModel(ops, problem), Descent(ops, rule, limits, True, space)
        self._job = Job(*(ir.load(JOB, k) for k in range(len(Job._fields))))

        zero = ir.const(0, dtype)
        self._template = self._solver.begin(Vector([zero] * n), zero)
        size = len(nodes_of(self._template))
        self.slots = rebuilt(self._template, [ir.const(k, I64) for k in range(size)])
        self._state = Buffer("state", dtype, size)
        self.saved_size = size + self._model.matrix.size

        self._x, self._cost = external("x", dtype), external("cost", dtype)
        self._status, self._iterations = external("status", I64), external("iterations", I64)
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
            active = self._ops.active = program.read(self._active) > 0
            program.leave_unless(active)
            state = self._iterate()
            done = ~ir.equal(state.status, RUNNING) | (state.iterations >= ir.cast(self._job.until, self._ops.dtype))
            program.write(self._busy, 0, ~(active & done))

    def _read_state(self, fresh: Node) -> Any:
        """A lane that has just taken a problem has only its x and its count of iterations so far."""
        state = rebuilt(self._template, [ir.load(self._state, k) for k in range(self._state.size)])
        start = nodes_of(self._solver.begin(state.x, state.iterations))
        return rebuilt(state, [ir.where(fresh, a, b) for a, b in zip(start, nodes_of(state), strict=True)])

    def _iterate(self) -> Any:
        program = self.program
        state = self._read_state(program.read(self._fresh) > 0)
        program.write(self._fresh, 0, 0)
        trial = state.trial.items
        program.write_all(self._problem.lowered.x, trial)
        sides = [Vector(ir.load(side, j) for j in range(self._problem.n)) for side in self._problem.lowered.bounds]
        box = Box(*sides) if sides else None
        solver, model, fixed = self._solver._replace(box=box), self._model, box.fixed() if box else None
        if isinstance(model, HessianModel):
            sample = model.sample(solver.space.coordinates(Vector(trial)), fixed)
            state = solver.iterate(state, sample, lambda taken, x, *rest: model.adopt(taken, *rest))
        else:
            found = model.evaluate(fixed)
            state = solver.iterate(state, found, model.adopt)
        changed = [(k, node) for k, node in enumerate(nodes_of(state)) if node is not ir.load(self._state, k)]
        program.compute([node for _, node in changed])
        for k, node in changed:
            program.write(self._state, k, node)
        return state

    def _retire(self, lane: Node) -> None:
        program, slots = self.program, self.slots
        ticket = program.read(self._ticket, 0, lane) - 1
        with program.only_if(ticket >= 0):
            row = program.read(ROWS, ticket)
            for j, slot in enumerate(slots.x.items):
                program.write(self._x, row * len(slots.x.items) + j, program.read(self._state, slot, lane))
            if not self._problem.scalar:
                norm = program.read(self._state, slots.point.norm, lane)
                program.write(self._cost, row, 0.5 * norm * norm)
            else:
                program.write(self._cost, row, program.read(self._state, slots.cost, lane))
            program.write(self._status, row, program.read(self._state, slots.status, lane))
            program.write(self._iterations, row, program.read(self._state, slots.iterations, lane))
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
            program.leave_unless(~ir.equal(program.read(SAVED, ticket * self.saved_size + self.slots.status), RUNNING))
            program.write(found, 0, -1)
        return program.read(found)

    def _admit(self, lane: Node) -> None:
        program, job, slots = self.program, self._job, self.slots
        ticket = self._next_ticket()
        program.write(self._active, 0, ticket >= 0, lane)
        program.write(self._ticket, 0, ticket + 1, lane)
        with program.only_if(ticket >= 0):
            row = program.read(ROWS, ticket)
            load_data(program, self._problem.lowered, row, lane)
            for j, slot in enumerate(slots.x.items):
                program.write(self._state, slot, program.read(self._x, row * len(slots.x.items) + j), lane)
            program.write(self._state, slots.iterations, program.read(self._iterations, row), lane)
            program.write(self._fresh, 0, ir.equal(job.resume, 0), lane)
            with program.only_if(job.resume > 0):
                self._each_saved(ticket, lambda buffer, k, at: program.write(buffer, k, program.read(SAVED, at), lane))

    def _each_saved(self, ticket: Node, move: Callable[[Buffer, Any, Node], None]) -> None:
        start = ticket * self.saved_size
        for buffer in (self._state, self._model.matrix):
            for k in self.program.range(0, buffer.size):
                move(buffer, k, start + k)
            start = start + buffer.size
