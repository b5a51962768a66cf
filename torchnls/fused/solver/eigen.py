"""The eigenvalues and eigenvectors of a symmetric matrix, by Jacobi's rotations."""

from __future__ import annotations

from .. import ir
from ..ir import I64, Buffer, Node, where
from ..operations import Op
from ..scheduler import Index
from .ldl import Algebra
from .ops import NodeOps, Vector

_MOST_SWEEPS = 12


class Eigen(Algebra):
    """A `Spectrum` of the lower triangle in `matrix`. Row k of `vectors` belongs to `values[k]`."""

    def __init__(self, ops: NodeOps, n: int, matrix: Buffer) -> None:
        super().__init__(ops, n)
        self._matrix = matrix
        self._rotated, self.vectors = (Buffer(name, ops.dtype, n * n) for name in ("rotated", "vectors"))
        self._diagonalise = ops.program.subroutine(self._jacobi)

    def decompose(self) -> Eigen:
        self._diagonalise()
        self.values = Vector([self.program.read(self._rotated, j * (self.n + 1)) for j in range(self.n)])
        return self

    def into(self, vector: Vector) -> Vector:
        return self._times_vectors(vector, transposed=False)

    def out_of(self, vector: Vector) -> Vector:
        return self._times_vectors(vector, transposed=True)

    def _jacobi(self) -> None:
        """Rotations that have nothing to remove are exactly the identity, so lanes do not affect one another."""
        program, n, a, v = self.program, self.n, self._rotated, self.vectors
        eps = self.ops.finfo.eps
        for i in program.range(0, n):
            for j in program.range(0, i + 1):
                for position in (i * n + j, j * n + i):
                    program.write(a, position, program.read(self._matrix, i * n + j))
                    program.write(v, position, ir.cast(ir.equal(i, j), self.ops.dtype))

        def rotate(buffer: Buffer, first: Index, second: Index, stride: int, cosine: Node, sine: Node) -> None:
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
                    tangent = where(abs(off) > eps, ir.apply(Op.COPYSIGN, size, cotangent), 0)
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
                entry = program.read(self.vectors, k * n + i if transposed else i * n + k)
                program.write(total, 0, ir.fma(entry, program.read(source, k), program.read(total)))
            program.write(result, i, program.read(total))
        return self.vector(result)
