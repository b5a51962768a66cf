"""One iteration of the problems that run side by side. A back end puts its own loop around it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ...methods.least_squares.iteration import SquaresIteration
from ...methods.least_squares.trust_region import RadiusRule
from ...methods.minimize.iteration import CostIteration
from ...methods.ops import FLAT
from ...methods.settings import Limits
from ...methods.status import RUNNING
from .. import ir
from ..ir import F64, I64, Buffer, Node, external
from ..program import Program
from .hessian import HessianModel
from .jacobian import Linearised
from .normal import NormalModel
from .ops import NodeOps, Vector, labels_of, nodes_of, rebuilt
from .orthogonal import OrthogonalModel

NEVER = 2**60  # as the iteration at which to pause
SETTINGS = external("settings", F64, Limits._fields)  # the limits, then the method's own
ROWS = external("rows", I64)  # the problems to work on


class MethodSpec(NamedTuple):
    """The method of a kernel."""

    rule: Callable[..., Any]
    settings: int  # how many arguments `rule` takes
    equations: int | None  # as for `SquaresIteration`
    fallback: bool = False


class Iteration:
    """`slots` is the solver's state, with each value's position in the buffer `state` in its place."""

    def __init__(self, program: Program, problem: Linearised, method: MethodSpec) -> None:
        self._program, self._problem = program, problem
        dtype, n, count = problem.dtype, problem.lowered.x.size, len(Limits._fields)
        self._ops = ops = NodeOps(program, dtype)
        values = [ir.cast(ir.load(SETTINGS, k), dtype) for k in range(count + method.settings)]
        rule, limits, space = method.rule(*values[count:]), Limits(*values[:count]), problem.space or FLAT
        self._model: Any
        self._solver: Any
        if problem.scalar:
            self._model, self._solver = HessianModel(ops, problem), CostIteration(ops, rule, limits, True, space)
        else:
            any_step = isinstance(rule, RadiusRule)  # for a wide J it takes no undamped step
            self._model = (
                OrthogonalModel(ops, problem, limits.rounding)
                if method.fallback
                else NormalModel(ops, problem, any_step)
            )
            self._solver = SquaresIteration(
                ops, rule, limits, method.fallback, space, None, method.equations, wide=problem.residuals < problem.n
            )

        zero = ir.const(0, dtype)
        template = self.begin(Vector([zero] * n), zero)
        size = len(nodes_of(template))
        self.slots = rebuilt(template, [ir.const(k, I64) for k in range(size)])
        self.state = Buffer("state", dtype, size, labels=tuple(labels_of(template)))
        self.kept = self.state, self._model.matrix  # all that a problem needs to go on after a pause
        self.kept_size = sum(buffer.size for buffer in self.kept)
        self.x, self._cost, self._ending = (external(name, dtype) for name in ("x", "cost", "ending"))
        self._status, self.iterations = external("status", I64), external("iterations", I64)

    def begin(self, x: Vector, iterations: Node) -> Any:
        return self._solver.begin(x, iterations)

    def current(self) -> Any:
        return rebuilt(self.slots, [ir.load(self.state, k) for k in range(self.state.size)])

    def advance(self, state: Any, active: Node, until: Node) -> Node:
        """Leave the next state in the buffer. Returns where the problem has ended, or is to pause."""
        program, model, trial = self._program, self._model, state.trial.items
        self._ops.active = active
        program.write_all(self._problem.lowered.x, trial)
        box = self._problem.box
        solver, fixed = self._solver._replace(box=box), box.fixed() if box else None
        if self._problem.scalar:
            sample = model.sample(solver.space.coordinates(Vector(trial)), fixed)
            state = solver.advance(state, sample, lambda taken, x, *rest: model.adopt(taken, *rest))
        else:
            state = solver.advance(state, model.evaluate(fixed), model.adopt)
        changed = [(k, node) for k, node in enumerate(nodes_of(state)) if node is not ir.load(self.state, k)]
        done = active & (~ir.equal(state.status, RUNNING) | (state.iterations >= ir.cast(until, self._ops.dtype)))
        program.compute([done, *(node for _, node in changed)])
        for k, node in changed:
            program.write(self.state, k, node)
        return done

    def results(self, row: Node, lane: Node | None = None) -> list[tuple[Buffer, Node, Node]]:
        """What to write where for the problem `row`, from the state as it is now."""
        program, slots = self._program, self.slots

        def read(slot: Node) -> Node:
            return program.read(self.state, slot, lane)

        x = [(self.x, row * len(slots.x.items) + j, read(slot)) for j, slot in enumerate(slots.x.items)]
        size = read(slots.cost if self._problem.scalar else slots.point.norm)
        cost = size if self._problem.scalar else 0.5 * size * size
        return [
            *x,
            (self._cost, row, cost),
            (self._status, row, read(slots.status)),
            (self.iterations, row, read(slots.iterations)),
            *((self._ending, 2 * row + k, read(slot)) for k, slot in enumerate(slots.ending)),
        ]


def as_tensors(slots: Any, kept: Tensor) -> Any:
    """The state of some problems, from a row of `kept` for each slot."""
    if isinstance(slots, Node):
        return kept[slots.attr]
    if isinstance(slots, Vector):
        return kept[slots.items[0].attr : slots.items[-1].attr + 1]
    parts = [as_tensors(part, kept) for part in slots]
    return tuple(parts) if type(slots) is tuple else type(slots)(*parts)
