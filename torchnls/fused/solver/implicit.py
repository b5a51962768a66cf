"""The implicit backward of one problem: solve with the Hessian, then take the VJP by the data.

A problem whose Hessian has a doubtful rank gets zeros and a flag, and is left to the eager backward.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from enum import IntFlag
from typing import NamedTuple

from ...methods.box import Box
from ...methods.linear_model import Point
from ...methods.ops import FLAT, is_finite, nonzero
from ...methods.status import Status
from ...runtime import thresholds
from ...runtime.errors import Unsupported
from .. import ir
from ..ir import I32, I64, Buffer, Node, where
from ..operations import Op
from ..program import Program
from ..statements import Block
from .cost import LocalCost
from .inverse import HessianSolver, WideInverse
from .jacobian import Linearised
from .normal import NormalModel
from .ops import NodeOps, Vector

_MOST_SHARED = 2**17  # elements with a gradient, unless the residual has as many operations: each lane has its own sums
_MOST_REFINEMENTS = 8


class Flag(IntFlag):
    UNCONVERGED = 1  # and the loss depends on it
    DEGENERATE = 2
    SPOILED = 4  # it has put NaN or inf into the gradients


class Request(NamedTuple):
    exact: bool
    wanted: tuple[tuple[str, int], ...]  # the inputs that need a gradient: the name, and the size for one problem


def build(problem: Linearised, request: Request, program: Program) -> Block:
    """The gradient of the input `name` is the output or the sum `d name`."""
    kernel = _Backward(problem, request, program)
    kernel.emit()
    return Block(kernel.program.body, kernel.inputs, kernel.outputs, kernel.sums)


class _Backward:
    def __init__(self, problem: Linearised, request: Request, program: Program) -> None:
        self.program, self._problem = program, problem
        self._ops = NodeOps(self.program, problem.dtype)
        self._model = NormalModel(self._ops, problem)
        self._cost = LocalCost(problem, request.exact)
        self._wanted, self._totals = dict(request.wanted), dict[str, Buffer]()
        n, dtype, x = problem.n, problem.dtype, problem.lowered.x
        self._vector, self._product = Buffer("vector", dtype, n), Buffer("product", dtype, n)
        self._status, self._flags = Buffer("status", I64), Buffer("flags", I64)
        self._to_x, self._to_cost = Buffer("d x", dtype, x.size), Buffer("d cost", dtype)
        self.inputs, self.outputs, self.sums = (
            [x, self._status, self._to_x, self._to_cost],
            [self._flags],
            list[Buffer](),
        )

    @functools.cached_property
    def _multiply(self) -> Callable[[], None]:
        """`_product` = H `_vector`"""
        return self.program.subroutine(
            lambda: self.program.write_all(self._product, self._cost.hessian_times(self._vector))
        )

    def _total(self, source: Buffer) -> Buffer:
        if source.name not in self._totals:
            total = self._totals[source.name] = Buffer(f"d {source.name}", source.dtype, self._wanted[source.name])
            (self.outputs if source.varies else self.sums).append(total)
            if sum(buffer.size for buffer in self.sums) > max(_MOST_SHARED, self._problem.work):
                raise Unsupported("the shared tensors that need a gradient are too large")
        return self._totals[source.name]

    def emit(self) -> None:
        program, ops, problem = self.program, self._ops, self._problem
        status, to_cost = ir.load(self._status, 0), ir.load(self._to_cost, 0)
        to_x = [ir.load(self._to_x, k) for k in range(self._to_x.size)]
        matters = ~ops.all(Vector(ir.equal(value, 0) for value in (*to_x, to_cost)))
        live = ops.active = matters & ~ir.equal(status, int(Status.NON_FINITE))

        x = Vector(problem.lowered.unknowns)
        at, basis = (problem.space or FLAT).coordinates(x), problem.basis()
        to_step = Vector(
            ir.fold("sum", [row[j] * value for row, value in zip(basis, to_x, strict=True) if j in row], ops.dtype)
            for j in range(problem.n)
        )
        box = problem.box
        point, held, full_rank = self._scalar_model(at, box) if problem.scalar else self._squares_model(at, box)
        inverse = (WideInverse if problem.residuals < problem.n and not problem.scalar else HessianSolver)(
            self._model, problem
        )
        regular = inverse.factorise(at, point, held, full_rank)
        served = self._solve(inverse, to_step, point.columns, held, live & regular & is_finite(to_cost))

        follows = box is not None and any(side.name in self._wanted for side in problem.lowered.bounds)
        steps = set(self._cost.step if follows else ())
        found = self._cost.vjp(
            to_cost, self._vector, lambda node: node in steps or (node.op is Op.LOAD and node.attr.name in self._wanted)
        )
        if box and held and follows:
            cotangent = to_step + Vector(found.pop(node, ir.const(0, ops.dtype)) for node in self._cost.step)
            slopes = point.cosines if problem.scalar else self._model.gradient()  # the point has none where fixed
            upward = (box.fixed() & (slopes < 0)) | (~box.fixed() & (at >= box.upper))
            for side, chosen in zip((box.lower, box.upper), (held & ~upward, held & upward), strict=True):
                contributions = zip(side.items, ops.where(chosen, cotangent, 0.0).items, strict=True)
                found |= {
                    bound: contribution for bound, contribution in contributions if bound.attr.name in self._wanted
                }
        spoiled = self._add_up(found, served)
        conditions = {
            Flag.UNCONVERGED: live & ~ir.equal(status, int(Status.CONVERGED)),
            Flag.DEGENERATE: live & ~served,
            Flag.SPOILED: spoiled,
        }
        flags = (ir.cast(holds, I32) * int(flag) for flag, holds in conditions.items())
        program.write(self._flags, 0, functools.reduce(operator.or_, flags))

    def _squares_model(self, at: Vector, box: Box | None) -> tuple[Point, Vector | None, Node]:
        """Leaves the scaled JᵀJ in the model's matrix, and H in its sums."""
        model = self._model
        point = model.evaluate(box and box.fixed())
        held = box and box.holds(at, point)
        full_rank = model.adopt(ir.TRUE, point, held).undamped().reliable
        self._fill_hessian()
        return point, held, full_rank

    def _scalar_model(self, at: Vector, box: Box | None) -> tuple[Point, Vector | None, Node]:
        """Likewise, with the identity for JᵀJ."""
        program, ops, model, n = self.program, self._ops, self._model, self._problem.n
        gradient = model.vector(model.buffer(self._cost.gradient()))
        self._fill_hessian()
        units = ops.sqrt(abs(Vector([program.read(model.sums, j * (n + 2)) for j in range(n)])))
        for i, j in model.triangle():
            program.write(model.matrix, i * n + j, ir.equal(ir.const(0, I64) + i, j))
        point = Point(ir.const(1, ops.dtype), units, gradient / nonzero(ops, units))
        return point, box and box.presses(at, gradient), ir.TRUE

    def _fill_hessian(self) -> None:
        program, model, n = self.program, self._model, self._problem.n
        if (entries := self._cost.hessian()) is not None:
            model.set_sums(entries)
            return
        for i in program.range(0, n):
            for j in program.range(0, n):
                program.write(self._vector, j, ir.equal(i, j))
            self._multiply()
            for j in program.range(0, i + 1):
                program.write(model.sums, i * (n + 1) + j, program.read(self._product, j))

    def _solve(self, inverse: HessianSolver, target: Vector, units: Vector, held: Vector | None, regular: Node) -> Node:
        """Leave H⁺ `target` in `_vector`. Returns where that has worked.

        H has the square of J's condition number. Where that costs digits, iterative refinement wins them back,
        with products that go through J.
        """
        program, ops, model = self.program, self._ops, self._model

        def free(vector: Vector) -> Vector:
            return vector if held is None else ops.where(held, 0.0, vector)

        scales = free(1 / nonzero(ops, units))
        side = inverse.in_range(free(target * scales))
        program.compute([*scales.items, *side.items])
        solution, exact = model.buffer(inverse.solve(side).items), inverse.keeps_its_digits()
        unsettled, rounds = program.local(ir.cast(regular & ~exact, I32)), program.local(ir.const(0, I64), varies=False)
        with program.repeat():
            z, going = model.vector(solution), program.read(unsettled) > 0
            program.write_all(self._vector, free(z * scales).items)
            program.leave_unless(going & (program.read(rounds) < _MOST_REFINEMENTS))
            self._multiply()
            correction = inverse.solve(side - free(model.vector(self._product) * scales) - inverse.filling_times(z))
            program.write_all(solution, ops.where(going, z + correction, z).items)
            program.write(
                unsettled,
                0,
                going & ~ops.all(abs(correction) <= thresholds.STEP_RESIDUAL(ops.finfo.eps) * ops.max(abs(z))),
            )
            program.write(rounds, 0, program.read(rounds) + 1)
        return regular & ir.equal(program.read(unsettled), 0) & ops.all(is_finite(model.vector(self._vector)))

    def _add_up(self, found: dict[Node, Node], served: Node) -> Node:
        """Add each load's adjoint to the element that it reads. Returns whether any was not finite."""
        program = self.program
        nests: dict[frozenset[Node], dict[Node, Node]] = {}
        for load, adjoint in found.items():
            nests.setdefault(load.free | adjoint.free, {})[load] = where(served, adjoint, 0)
        program.compute([value for contributions in nests.values() for value in contributions.values()])
        poison = program.local(ir.const(0, self._ops.dtype))
        for variables, contributions in nests.items():
            needs = [*contributions.values(), *(load.args[0] for load in contributions)]
            with program.over(sorted(variables, key=lambda var: var.id), needs):
                program.compute(needs)
                for load, contribution in contributions.items():
                    total, position = self._total(load.attr), load.args[0]
                    program.write(total, position, program.read(total, position) + contribution)
                zeros = [
                    ir.cast(contribution - contribution, self._ops.dtype) for contribution in contributions.values()
                ]
                program.write(poison, 0, program.read(poison) + ir.fold("sum", zeros, self._ops.dtype))
        return ir.is_nan(program.read(poison))
