"""LDLᵀ without pivoting, so that every lane runs the same instructions."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ...methods.linear_model import conditioning_probe
from .. import ir
from ..ir import Buffer, Node
from ..scheduler import Index
from .ops import NodeOps, Vector

_LARGEST_UNROLLED = 9


class Algebra:
    """Loops over vectors and lower triangles of size n."""

    def __init__(self, ops: NodeOps, n: int) -> None:
        self.ops, self.program, self.n = ops, ops.program, n

    def span(self, start: Index, stop: Index) -> Iterator[Index]:
        return self.program.range(start, stop, unroll=self.n <= _LARGEST_UNROLLED)

    def triangle(self) -> Iterator[tuple[Index, Index]]:
        return ((i, j) for i in self.span(0, self.n) for j in self.span(0, i + 1))

    def temporary(self, name: str, size: int) -> Buffer:
        return Buffer(name, self.ops.dtype, size, "local" if self.n <= _LARGEST_UNROLLED else "scratch")

    def buffer(self, values: list[Node]) -> Buffer:
        buffer = self.temporary("vector", self.n)
        self.program.write_all(buffer, values)
        return buffer

    def count(self, flags: Vector | None) -> Node:
        return ir.fold(
            "sum", [ir.cast(flag, self.ops.dtype) for flag in (flags.items if flags else ())], self.ops.dtype
        )

    def vector(self, buffer: Buffer) -> Vector:
        return Vector([self.program.read(buffer, j) for j in range(self.n)])


class Factor(Algebra):
    """Its memory holds LD below the diagonal, and 1/D on it."""

    def __init__(self, ops: NodeOps, n: int) -> None:
        super().__init__(ops, n)
        self._entries = self.temporary("factor", n * n)

    def factorise(self, entry: Callable[[Index], Node], weights: list[Node] | None = None) -> Node:
        """Of the matrix of `entry(i * n + j)`, with `weights` on its diagonal. Returns the least pivot, or NaN."""
        program, n, factor = self.program, self.n, self._entries
        for i, j in self.triangle():
            program.write(factor, i * n + j, entry(i * n + j))
        for j, weight in enumerate(weights or ()):
            program.write(factor, j * (n + 1), program.read(factor, j * (n + 1)) + weight)

        lowest = program.local(ir.neutral("min", self.ops.dtype))
        for j in self.span(0, n):
            pivot = program.read(factor, j * (n + 1))
            program.write(lowest, 0, ir.combine("min", program.read(lowest), pivot))
            program.write(factor, j * (n + 1), 1 / pivot)
            for i in self.span(j + 1, n):
                multiplier = -program.read(factor, i * n + j) * (1 / pivot)
                program.compute([multiplier])
                for k in self.span(j + 1, i + 1):
                    value = ir.fma(multiplier, program.read(factor, k * n + j), program.read(factor, i * n + k))
                    program.write(factor, i * n + k, value)
        return program.read(lowest)

    def signature(self) -> Node:
        """The positive eigenvalues less the negative ones. NaN if a pivot was zero."""
        inverses = [self.program.read(self._entries, j * (self.n + 1)) for j in range(self.n)]
        return self.ops.sum(Vector(inverse / abs(inverse) for inverse in inverses))

    def solve(self, target: list[Node]) -> tuple[Vector, Node]:
        """The solution z, and its dot product with `target`."""
        program, n, factor = self.program, self.n, self._entries
        work = self.buffer(target)
        product = program.local(ir.const(0, self.ops.dtype))

        def subtract(i: Index, entry: Index, value: Node) -> None:
            program.write(work, i, ir.fma(-program.read(factor, entry), value, program.read(work, i)))

        for j in self.span(0, n):
            value = program.read(work, j)
            scaled = value * program.read(factor, j * (n + 1))
            program.write(product, 0, ir.fma(value, scaled, program.read(product)))
            for i in self.span(j + 1, n):
                subtract(i, i * n + j, scaled)
        for back in self.span(0, n):
            j = n - 1 - back
            value = program.read(work, j) * program.read(factor, j * (n + 1))
            program.write(work, j, value)
            for i in self.span(0, j):
                subtract(i, j * n + i, value)
        return self.vector(work), program.read(product)

    def is_above(self, floor: float) -> Node:
        """Whether the smallest eigenvalue is, by one step of inverse iteration. The pivots must be positive."""
        image, along = self.solve([ir.const(v, self.ops.dtype) for v in conditioning_probe(self.n)])
        return along > floor * self.ops.sum(image * image)
