"""The linear model by QR and an SVD, for problems that the normal equations cannot resolve.

Rows are rotated into a triangle as they come (Givens), and the SVD rotates pairs of rows until all
are orthogonal (Jacobi). Neither pivots, so every lane runs the same instructions. The algebra is in
float64. Few problems get here, so it is all loops, which compile quickly.
"""

from __future__ import annotations

from collections.abc import Callable

from ...methods.linear_model import Point, Step, hides_signal, rank_cutoff
from ...methods.ops import nonzero
from ...runtime import thresholds
from .. import ir
from ..ir import F64, I64, Buffer, Node, where
from ..operations import Op
from ..scheduler import Index
from .jacobian import Linearised, RowGroup, stream
from .ops import NodeOps, Vector

_MOST_SWEEPS = 30
_ORTHOGONAL = 1e-15
_NEGLIGIBLE = 1e-140  # a squared row norm, where rows start at about 1
_ZERO = ir.const(0, F64)


class OrthogonalModel:
    """`matrix` is [ΣVᵀ | Uᵀr] from the SVD of the scaled J, with the rows beyond its rank zeroed.

    After that come the two flags of its undamped `Step`. Singular values below `rounding` count as zero.
    """

    def __init__(self, ops: NodeOps, problem: Linearised, rounding: ir.Operand = 0.0) -> None:
        self._ops, self._program, self._problem, self._rounding = ops, ops.program, problem, rounding
        n = self._n = problem.n
        self._width = n + 1
        self.matrix = Buffer("rows", F64, n * (n + 1) + 2)
        self.triangle = Buffer("work", F64, (n + 1) ** 2)
        self._row = Buffer("row", F64, n + 1)
        self._absorb_row = self._program.subroutine(self._givens)
        self._orthogonalise = self._program.subroutine(self._jacobi)

    def _at(self, i: Index, j: Index) -> Node:
        return self._program.read(self.triangle, i * self._width + j)

    def _set(self, i: Index, j: Index, value: ir.Operand) -> None:
        self._program.write(self.triangle, i * self._width + j, value)

    def _fold(self, stop: Index, step: Callable[[Node, Index], Node]) -> Node:
        total = self._program.local(_ZERO)
        for k in self._program.range(0, stop):
            self._program.write(total, 0, step(self._program.read(total), k))
        return self._program.read(total)

    def _dot(self, p: Index, q: Index) -> Node:
        return self._fold(self._n, lambda total, k: ir.fma(self._at(p, k), self._at(q, k), total))

    def _column_dot(self, p: Index, q: Index) -> Node:
        return self._fold(self._n, lambda total, i: ir.fma(self._at(i, p), self._at(i, q), total))

    def _column_norm(self, j: Index) -> Node:
        return self._fold(j + 1, lambda total, i: ir.apply(Op.HYPOT, total, self._at(i, j)))

    def _fill(self, rows: int, value: Callable[[Index, Index], ir.Operand]) -> None:
        for i in self._program.range(0, rows):
            for j in self._program.range(0, self._width):
                self._set(i, j, value(i, j))

    def _buffer(self, values: list[Node]) -> Buffer:
        buffer = Buffer("vector", F64, self._width)
        self._program.write_all(buffer, values)
        return buffer

    def _narrowed(self, buffer: Buffer, size: int) -> list[Node]:
        return [ir.cast(self._program.read(buffer, j), self._ops.dtype) for j in range(size)]

    def _givens(self) -> None:
        program = self._program
        for j in program.range(0, self._width):
            a, b = self._at(j, j), program.read(self._row, j)
            size = ir.apply(Op.HYPOT, a, b)
            cosine, sine = where(size <= 0, 1, a / size), where(size <= 0, 0, b / size)
            program.compute([cosine, sine])
            self._set(j, j, size)
            for k in program.range(j + 1, self._width):
                upper, lower = self._at(j, k), program.read(self._row, k)
                self._set(j, k, ir.fma(cosine, upper, sine * lower))
                program.write(self._row, k, ir.fma(cosine, lower, -sine * upper))

    def _jacobi(self) -> None:
        program = self._program
        sweeps = program.local(ir.const(0, I64), varies=False)
        with program.repeat():
            turned = program.local(_ZERO)
            for p in program.range(0, self._n):
                for q in program.range(p + 1, self._n):
                    a, b, overlap = self._dot(p, p), self._dot(q, q), self._dot(p, q)
                    skew = (abs(overlap) > _ORTHOGONAL * ir.sqrt(a * b)) & (ir.smaller(a, b) > _NEGLIGIBLE)
                    cotangent = (b - a) / (2 * overlap)
                    size = 1 / (abs(cotangent) + ir.sqrt(ir.fma(cotangent, cotangent, 1)))
                    tangent = where(skew, ir.apply(Op.COPYSIGN, size, cotangent), 0)
                    cosine = 1 / ir.sqrt(ir.fma(tangent, tangent, 1))
                    program.write(turned, 0, program.read(turned) + abs(tangent))
                    program.compute([cosine])
                    for k in program.range(0, self._width):
                        u, v = self._at(p, k), self._at(q, k)
                        self._set(p, k, cosine * ir.fma(-tangent, v, u))
                        self._set(q, k, cosine * ir.fma(tangent, u, v))
            program.write(sweeps, 0, program.read(sweeps) + 1)
            program.leave_unless((program.read(turned) > 0) & (program.read(sweeps) < _MOST_SWEEPS))

    def absorb(self, groups: list[RowGroup], counts: Node | None = None, fixed: Vector | None = None) -> None:
        """Rotate the rows into `triangle`, in the lanes where `counts`, without the columns `fixed`."""
        n = self._n

        def consume(row: list[Node]) -> None:
            row = row if counts is None else [where(counts, entry, 0) for entry in row]
            entries = row[:n] if fixed is None else self._ops.where(fixed, 0.0, Vector(row[:n])).items
            self._program.write_all(self._row, [*entries, row[n]])
            self._absorb_row()

        stream(self._program, groups, n, consume)

    def evaluate(self, fixed: Vector | None) -> Point:
        program, n = self._program, self._n
        self._fill(n + 1, lambda i, j: 0)
        self.absorb(self._problem.groups, fixed=fixed)
        norms, cosines = Buffer("norms", F64, n + 1), Buffer("cosines", F64, n)
        for j in program.range(0, n + 1):
            norm = self._column_norm(j)
            program.write(norms, j, norm)
            for i in program.range(0, j + 1):
                self._set(i, j, self._at(i, j) / where(norm > 0, norm, 1))
        for j in program.range(0, n):
            program.write(cosines, j, self._column_dot(j, n))
        *columns, norm = self._narrowed(norms, n + 1)
        return Point(norm, Vector(columns), Vector(self._narrowed(cosines, n)))

    def adopt(self, taken: Node, point: Point, held: Vector | None) -> OrthogonalModel:
        program, n = self._program, self._n
        self._units = nonzero(self._ops, point.columns)
        if held is not None:
            free = self._buffer([*(~held).items, ir.const(1, F64)])
            self._fill(n, lambda i, j: self._at(i, j) * program.read(free, j))
        present = self._fold(n, lambda count, j: count + ir.cast(self._column_dot(j, j) > 0, F64))
        self._orthogonalise()
        largest = self._fold(n, lambda top, i: ir.larger(self._dot(i, i), top))
        resolved = largest * rank_cutoff(self._ops.finfo, self._problem.residuals) ** 2
        rounding = ir.cast(self._ops.full_like(point.norm, self._rounding), F64)
        floor = ir.larger(largest * rounding * rounding, resolved)
        program.compute([taken, floor, resolved, present])
        rank, dropped, hidden = (program.local(_ZERO) for _ in range(3))
        for i in program.range(0, n):
            size = self._dot(i, i)
            kept = size > floor
            lost = ~kept & (size > resolved)
            program.write(rank, 0, program.read(rank) + ir.cast(kept, F64))
            program.write(dropped, 0, program.read(dropped) + ir.cast(lost, F64))
            part = where(lost, self._at(i, n), 0)
            program.write(hidden, 0, ir.fma(part, part, program.read(hidden)))
            for j in program.range(0, n + 1):
                old = program.read(self.matrix, i * (n + 1) + j)
                program.write(self.matrix, i * (n + 1) + j, where(taken, where(kept, self._at(i, j), 0), old))
        seen, unseen = program.read(rank), program.read(dropped)
        flags = seen >= present, hides_signal(program.read(hidden), unseen, self._problem.residuals - seen - unseen)
        for k, flag in enumerate(flags, n * (n + 1)):
            program.write(self.matrix, k, where(taken, ir.cast(flag, F64), program.read(self.matrix, k)))
        return self

    def curvature(self, z: Vector) -> Node:
        program, n, step = self._program, self._n, self._buffer(z.items)

        def add_row(total: Node, i: Index) -> Node:
            image = self._fold(
                n,
                lambda part, j: ir.fma(program.read(self.matrix, i * (n + 1) + j), program.read(step, j), part),
            )
            return ir.fma(image, image, total)

        return ir.cast(self._fold(n, add_row), self._ops.dtype)

    def damped(self, damping: Vector, towards: Vector | None = None) -> Step:
        program, n = self._program, self._n
        roots = self._buffer(self._ops.sqrt(damping).items)
        self._fill(n + 1, lambda i, j: where(ir.equal(i, j), program.read(roots, j), 0))
        for k, entry in enumerate([] if towards is None else towards.items):
            self._set(k, n, -ir.cast(entry, F64) * program.read(roots, k))
        for i in program.range(0, n):
            for j in program.range(0, n + 1):
                program.write(self._row, j, program.read(self.matrix, i * (n + 1) + j))
            if towards is not None:
                program.write(self._row, n, 0)
            self._absorb_row()
        slope = self._column_dot(n, n)
        for back in program.range(0, n):
            j = n - 1 - back
            value = -self._at(j, n) / self._at(j, j)
            program.write(self._row, j, value)
            for i in program.range(0, j):
                self._set(i, n, ir.fma(self._at(i, j), value, self._at(i, n)))
        return Step(Vector(self._narrowed(self._row, n)), ir.cast(slope, self._ops.dtype), slope >= 0)

    def undamped(self) -> Step:
        program, ops, n = self._program, self._ops, self._n
        self._fill(n, lambda i, j: program.read(self.matrix, i * (n + 1) + j))
        slope = self._column_dot(n, n)
        deficient = self._fold(n, lambda count, i: count + ir.cast(self._dot(i, i) <= 0, F64)) > 0
        z = self._combination()

        # The rank is judged after scaling, yet "minimum norm" is meant in the user's units.
        relative = self._units / ops.max(self._units)

        def shortest() -> Vector:
            units = self._buffer([*relative.items, ir.const(1, F64)])
            self._fill(n, lambda i, j: self._at(i, j) * program.read(units, j))
            self._orthogonalise()
            return self._combination() * relative

        short = ops.when(deficient, shortest)
        # Rounding errors are amplified by the ratio of two units, which shows as a huge step.
        safe = deficient & ops.all(abs(short) * thresholds.TOLERABLE_CANCELLATION(ops.finfo.eps) <= ops.max(abs(z)))
        flags = (program.read(self.matrix, n * (n + 1) + k) > 0 for k in range(2))
        return Step(ops.where(safe, short, z), ir.cast(slope, ops.dtype), *flags)

    def _combination(self) -> Vector:
        """The shortest z that zeroes the rows in `triangle`, which are orthogonal."""
        program, n = self._program, self._n
        for j in program.range(0, n):
            program.write(self._row, j, 0)
        for i in program.range(0, n):
            size = self._dot(i, i)
            weight = where(size > 0, -self._at(i, n) / size, 0)
            program.compute([weight])
            for j in program.range(0, n):
                program.write(self._row, j, ir.fma(weight, self._at(i, j), program.read(self._row, j)))
        return Vector(self._narrowed(self._row, n))
