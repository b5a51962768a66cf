"""The linear model by the normal equations and LDLᵀ."""

from __future__ import annotations

from ...methods.linear_model import Point, Step, conditioning_probe, point_from_sums, smallest_eigenvalue
from .. import ir
from ..ir import Buffer, Node
from . import gram
from .jacobian import Linearised
from .ops import NodeOps, Vector

_LARGEST_UNROLLED = 9


class NormalModel:
    def __init__(self, ops: NodeOps, problem: Linearised) -> None:
        self._ops, self._program, self._problem = ops, ops.program, problem
        n = self._n = problem.n
        self._unroll = n <= _LARGEST_UNROLLED
        self._gram = Buffer("gram", problem.dtype, (n + 1) ** 2)
        self.matrix = Buffer("A", problem.dtype, n * n)

    def evaluate(self, fixed: Vector | None) -> Point:
        program, ops, n = self._program, self._ops, self._n
        gram.accumulate(program, self._problem, self._gram)
        *squares, total = (program.read(self._gram, j * (n + 2)) for j in range(n + 1))
        diagonal = Vector(squares) if fixed is None else ops.where(fixed, 0.0, Vector(squares))
        gradient = Vector([program.read(self._gram, n * (n + 1) + j) for j in range(n)])
        self._found = point_from_sums(ops, total, diagonal, gradient)
        return self._found

    def adopt(self, taken: Node, point: Point, held: Vector | None) -> NormalModel:
        program, ops, n, columns = self._program, self._ops, self._n, self._found.columns
        self._target = (-point.cosines).items
        inverse = ops.where(columns > 0, 1 / columns, 0.0)
        scales = self._vector((inverse if held is None else ops.where(held, -1.0, inverse)).items)
        program.compute([taken])
        for i in program.range(0, n, self._unroll):
            for j in program.range(0, i + 1, self._unroll):
                left, right = program.read(scales, i), program.read(scales, j)
                scaled = program.read(self._gram, i * (n + 1) + j) * left * right
                if held is not None:
                    unit = ir.cast(ir.equal(ir.const(0, ir.I64) + i, j), ops.dtype)
                    scaled = ir.where((left < 0) | (right < 0), unit, scaled)
                program.write(self.matrix, i * n + j, ir.where(taken, scaled, program.read(self.matrix, i * n + j)))
        return self

    def curvature(self, z: Vector) -> Node:
        program, n = self._program, self._n
        step, total = self._vector(z.items), program.local(ir.const(0, self._ops.dtype))
        for i in program.range(0, n, self._unroll):
            row = program.local(0.5 * program.read(self.matrix, i * (n + 1)) * program.read(step, i))
            for j in program.range(0, i, self._unroll):
                program.write(
                    row,
                    0,
                    ir.fma(program.read(self.matrix, i * n + j), program.read(step, j), program.read(row)),
                )
            program.write(total, 0, ir.fma(program.read(row), program.read(step, i), program.read(total)))
        return 2 * program.read(total)

    def damped(self, weights: Vector, pull: Vector | None = None) -> Step:
        factor, pivot = self._factorise(weights.items)
        z, slope = self._solve(factor, self._target if pull is None else (weights * pull).items)
        return Step(z, slope, pivot > 0)

    def undamped(self) -> Step:
        ops = self._ops
        factor, pivot = self._factorise(None)
        z, slope = self._solve(factor, self._target)
        image, along = self._solve(factor, [ir.const(v, ops.dtype) for v in conditioning_probe(self._n)])
        floor = smallest_eigenvalue(ops.finfo)
        return Step(z, slope, (pivot > floor) & (along > floor * ops.sum(image * image)))

    def _vector(self, values: list[Node]) -> Buffer:
        buffer = Buffer("vector", self._ops.dtype, self._n)
        self._program.write_all(buffer, values)
        return buffer

    def _factorise(self, weights: list[Node] | None) -> tuple[Buffer, Node]:
        """LD below the diagonal and 1/D on it; and the smallest pivot, or NaN."""
        program, n, unroll = self._program, self._n, self._unroll
        factor = Buffer("factor", self._ops.dtype, n * n)
        for i in program.range(0, n, unroll):
            for j in program.range(0, i + 1, unroll):
                program.write(factor, i * n + j, program.read(self.matrix, i * n + j))
        for j, weight in enumerate(weights or ()):
            program.write(factor, j * (n + 1), program.read(factor, j * (n + 1)) + weight)

        lowest = program.local(ir.neutral("min", self._ops.dtype))
        for j in program.range(0, n, unroll):
            pivot = program.read(factor, j * (n + 1))
            program.write(lowest, 0, ir.combine("min", program.read(lowest), pivot))
            program.write(factor, j * (n + 1), 1 / pivot)
            for i in program.range(j + 1, n, unroll):
                multiplier = -program.read(factor, i * n + j) * (1 / pivot)
                program.compute([multiplier])
                for k in program.range(j + 1, i + 1, unroll):
                    entry = ir.fma(multiplier, program.read(factor, k * n + j), program.read(factor, i * n + k))
                    program.write(factor, i * n + k, entry)
        return factor, program.read(lowest)

    def _solve(self, factor: Buffer, target: list[Node]) -> tuple[Vector, Node]:
        """The solution z, and its dot product with `target`."""
        program, n, unroll = self._program, self._n, self._unroll
        work = self._vector(target)
        product = program.local(ir.const(0, self._ops.dtype))

        def subtract(i: Node | int, entry: Node | int, value: Node) -> None:
            program.write(work, i, ir.fma(-program.read(factor, entry), value, program.read(work, i)))

        for j in program.range(0, n, unroll):
            value = program.read(work, j)
            scaled = value * program.read(factor, j * (n + 1))
            program.write(product, 0, ir.fma(value, scaled, program.read(product)))
            for i in program.range(j + 1, n, unroll):
                subtract(i, i * n + j, scaled)
        for back in program.range(0, n, unroll):
            j = n - 1 - back
            value = program.read(work, j) * program.read(factor, j * (n + 1))
            program.write(work, j, value)
            for i in program.range(0, j, unroll):
                subtract(i, j * n + i, value)
        return Vector([program.read(work, j) for j in range(n)]), program.read(product)
