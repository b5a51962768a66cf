"""The model of a scalar cost: its scaled Hessian, by LDLᵀ where that is positive definite, else by Jacobi."""

from __future__ import annotations

from typing import NamedTuple

from ...methods.descent import Sample, curvature_units
from ...methods.linear_model import Point
from .. import ir
from ..ir import I64, Buffer, Node, where
from .jacobian import Linearised
from .normal import NormalModel
from .ops import NodeOps, Vector

_MOST_SWEEPS = 12


class HessianModel(NormalModel):
    def __init__(self, ops: NodeOps, problem: Linearised) -> None:
        super().__init__(ops, problem)
        self._rotated, self._vectors = (Buffer(name, ops.dtype, problem.n**2) for name in ("rotated", "vectors"))
        self._diagonalise = ops.program.subroutine(self._jacobi)

    def sample(self, at: Vector, fixed: Vector | None) -> Sample:
        program, ops, n = self.program, self.ops, self.n
        (row,), zero = self._problem.groups[0].rows, ir.const(0, ops.dtype)
        entries = self._problem.hessian
        program.compute([*row.values(), *entries.values()])
        gradient = Vector(row.get(j, zero) for j in range(n))
        if fixed is not None:
            gradient = ops.where(fixed, 0.0, gradient)
            entries = {(i, j): where(fixed.items[i] | fixed.items[j], 0, entry) for (i, j), entry in entries.items()}
        for i, j in self.triangle():
            program.write(self.sums, i * (n + 1) + j, 0)
        terms: list[list[Node]] = [[] for _ in range(n)]
        for (i, j), entry in entries.items():
            program.write(self.sums, i * (n + 1) + j, entry)
            for k, other in {(i, j), (j, i)}:
                terms[k].append(abs(entry) * abs(at.items[other]))
        sums = Vector(ir.fold("sum", parts, ops.dtype) for parts in terms)
        units = curvature_units(ops, Vector(entries.get((j, j), zero) for j in range(n)), sums, gradient, at)
        self._found = Point(None, units, None)
        return Sample(row[n], gradient, units, sums)

    def spectrum(self) -> _Spectrum:
        self._diagonalise()
        return _Spectrum(self, Vector(self.program.read(self._rotated, j * (self.n + 1)) for j in range(self.n)))

    def _jacobi(self) -> None:
        """Rotations that have nothing to remove are exactly the identity, so lanes do not affect one another."""
        program, n, a, v = self.program, self.n, self._rotated, self._vectors
        eps = self.ops.finfo.eps
        for i in program.range(0, n):
            for j in program.range(0, i + 1):
                for position in (i * n + j, j * n + i):
                    program.write(a, position, program.read(self.matrix, i * n + j))
                    program.write(v, position, ir.cast(ir.equal(i, j), self.ops.dtype))

        def rotate(
            buffer: Buffer, first: Node | int, second: Node | int, stride: int, cosine: Node, sine: Node
        ) -> None:
            for k in program.range(0, n):
                u, w = program.read(buffer, first + k * stride), program.read(buffer, second + k * stride)
                program.write(buffer, first + k * stride, ir.fma(cosine, u, -sine * w))
                program.write(buffer, second + k * stride, ir.fma(cosine, w, sine * u))

        sweeps = program.local(ir.const(0, I64), varies=False)
        with program.repeat():
            turned = program.local(ir.const(0, self.ops.dtype))
            for p in program.range(0, n):
                for q in program.range(p + 1, n):
                    top, bottom, off = (program.read(a, at) for at in (p * (n + 1), q * (n + 1), p * n + q))
                    cotangent = (bottom - top) / (2 * off)
                    size = 1 / (abs(cotangent) + ir.sqrt(ir.fma(cotangent, cotangent, 1)))
                    tangent = where(abs(off) > eps, ir.apply("copysign", size, cotangent), 0)
                    cosine = 1 / ir.sqrt(ir.fma(tangent, tangent, 1))
                    program.write(turned, 0, program.read(turned) + abs(tangent))
                    with program.only_if(abs(tangent) > 0):
                        program.compute([cosine * tangent])
                        rotate(a, p, q, n, cosine, cosine * tangent)
                        for buffer in (a, v):
                            rotate(buffer, p * n, q * n, 1, cosine, cosine * tangent)
            program.write(sweeps, 0, program.read(sweeps) + 1)
            program.leave_unless((program.read(turned) > 0) & (program.read(sweeps) < _MOST_SWEEPS))

    def _times_vectors(self, vector: Vector, transposed: bool) -> Vector:
        program, n = self.program, self.n
        source, result = self.buffer(vector.items), Buffer("image", self.ops.dtype, n)
        for i in self.span(0, n):
            total = program.local(ir.const(0, self.ops.dtype))
            for k in self.span(0, n):
                entry = program.read(self._vectors, k * n + i if transposed else i * n + k)
                program.write(total, 0, ir.fma(entry, program.read(source, k), program.read(total)))
            program.write(result, i, program.read(total))
        return self.vector(result)


class _Spectrum(NamedTuple):
    model: HessianModel
    values: Vector

    def into(self, vector: Vector) -> Vector:
        return self.model._times_vectors(vector, transposed=False)

    def out_of(self, vector: Vector) -> Vector:
        return self.model._times_vectors(vector, transposed=True)
