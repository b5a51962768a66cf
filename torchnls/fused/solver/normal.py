"""The linear model by the normal equations."""

from __future__ import annotations

from ...methods.linear_model import Point, Step, point_from_sums, smallest_eigenvalue
from .. import ir
from ..ir import Buffer, Node
from . import gram
from .jacobian import Linearised
from .ldl import Algebra, Factor
from .ops import NodeOps, Vector

_RANK = 1  # where the unused upper triangle of the matrix holds the most that its rank can be


class NormalModel(Algebra):
    """With `any_step`, the undamped step of a wide J need not be the shortest, since it only confirms a stop."""

    def __init__(self, ops: NodeOps, problem: Linearised, any_step: bool = False) -> None:
        super().__init__(ops, problem.n)
        self._wide = any_step and problem.residuals < problem.n
        self._problem = problem
        self._damping: Vector | None = None  # of the last factorisation
        self.sums = self.temporary("gram", (self.n + 1) ** 2)  # a lower triangle, with rows of n + 1
        self.matrix = Buffer("A", problem.dtype, self.n**2)

    def evaluate(self, fixed: Vector | None) -> Point:
        program, ops, n = self.program, self.ops, self.n
        gram.accumulate(program, self._problem, self.sums)
        *squares, total = (program.read(self.sums, j * (n + 2)) for j in range(n + 1))
        diagonal = Vector(squares) if fixed is None else ops.where(fixed, 0.0, Vector(squares))
        self._found = point_from_sums(ops, total, diagonal, self.gradient())
        return self._found

    def gradient(self) -> Vector:
        return Vector([self.program.read(self.sums, self.n * (self.n + 1) + j) for j in range(self.n)])

    def set_sums(self, entries: dict[tuple[int, int], Node]) -> None:
        """To a Hessian, from the entries of its lower triangle that are not zero."""
        for i, j in self.triangle():
            self.program.write(self.sums, i * (self.n + 1) + j, 0)
        self.program.compute(list(entries.values()))
        for (i, j), entry in entries.items():
            self.program.write(self.sums, i * (self.n + 1) + j, entry)

    def adopt(self, taken: Node, point: Point, held: Vector | None) -> NormalModel:
        self._target = (-point.cosines).items
        self.scale_into(self.matrix, self._found.columns, held, taken)
        if self._wide:
            rank = self.ops.minimum(self._problem.residuals + self.count(held), self.n)
            self.program.write(self.matrix, _RANK, ir.where(taken, rank, self.program.read(self.matrix, _RANK)))
        return self

    def scale_into(self, matrix: Buffer, units: Vector, held: Vector | None, taken: Node) -> None:
        """`sums` in these units, where `taken`. An unknown that is held gets a row of the identity."""
        program, ops, n = self.program, self.ops, self.n
        inverse = ops.where(units > 0, 1 / units, 0.0)
        scales = self.buffer((inverse if held is None else ops.where(held, -1.0, inverse)).items)
        program.compute([taken])
        for i, j in self.triangle():
            left, right = program.read(scales, i), program.read(scales, j)
            scaled = program.read(self.sums, i * (n + 1) + j) * left * right
            if held is not None:
                unit = ir.cast(ir.equal(ir.const(0, ir.I64) + i, j), ops.dtype)
                scaled = ir.where((left < 0) | (right < 0), unit, scaled)
            program.write(matrix, i * n + j, ir.where(taken, scaled, program.read(matrix, i * n + j)))

    def curvature(self, z: Vector) -> Node:
        program, n = self.program, self.n
        step, total = self.buffer(z.items), program.local(ir.const(0, self.ops.dtype))
        for i in self.span(0, n):
            row = program.local(0.5 * program.read(self.matrix, i * (n + 1)) * program.read(step, i))
            for j in self.span(0, i):
                entry = program.read(self.matrix, i * n + j)
                program.write(row, 0, ir.fma(entry, program.read(step, j), program.read(row)))
            program.write(total, 0, ir.fma(program.read(row), program.read(step, i), program.read(total)))
        return 2 * program.read(total)

    def terms(self, size: Vector) -> Vector:
        """|A| · size"""
        program, n = self.program, self.n
        sizes, totals = self.buffer(size.items), self.temporary("terms", n)
        program.write_all(totals, size.items)
        for i in self.span(0, n):
            for j in self.span(0, i):
                entry = abs(program.read(self.matrix, i * n + j))
                for row, column in ((i, j), (j, i)):
                    program.write(totals, row, ir.fma(entry, program.read(sizes, column), program.read(totals, row)))
        return Vector([program.read(totals, j) for j in range(n)])

    def _factorised(self, damping: list[Node] | None) -> tuple[Factor, Node]:
        factor = Factor(self.ops, self.n)
        return factor, factor.factorise(lambda at: self.program.read(self.matrix, at), damping)

    def damped(self, damping: Vector, towards: Vector | None = None) -> Step:
        if damping is not self._damping:
            self._damping, self._factor = damping, self._factorised(damping.items)
        factor, pivot = self._factor
        return Step(
            *factor.solve(self._target if towards is None else (damping * towards).items),
            pivot > 0.5 * smallest_eigenvalue(self.ops.finfo),
        )

    def undamped(self) -> Step:
        floor = smallest_eigenvalue(self.ops.finfo)
        if self._wide:
            # If as many eigenvalues as J can have are well above the floor, the rest are zeros, and not small ones.
            lowered, _ = self._factorised([ir.const(-8 * floor, self.ops.dtype)] * self.n)
            full_rank = ir.equal(lowered.signature() + self.n, 2 * self.program.read(self.matrix, _RANK))
            step = self.damped(Vector([ir.const(floor, self.ops.dtype)] * self.n))
            return step._replace(reliable=step.reliable & full_rank)
        factor, pivot = self._factorised(None)
        return Step(*factor.solve(self._target), (pivot > floor) & factor.is_above(floor))
