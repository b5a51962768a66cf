"""The model of a scalar cost: its scaled Hessian, by LDLᵀ where that is positive definite, else by Jacobi."""

from __future__ import annotations

from ...methods.linear_model import Point
from ...methods.minimize.rule import Sample, curvature_units
from ...methods.ops import is_finite
from .. import ir
from ..ir import Node, where
from .eigen import Eigen
from .jacobian import Linearised
from .normal import NormalModel
from .ops import NodeOps, Vector


class HessianModel(NormalModel):
    def __init__(self, ops: NodeOps, problem: Linearised) -> None:
        super().__init__(ops, problem)
        self._eigen = Eigen(ops, problem.n, self.matrix)

    def sample(self, at: Vector, fixed: Vector | None) -> Sample:
        program, ops, n = self.program, self.ops, self.n
        (row,), zero = self._problem.groups[0].rows, ir.const(0, ops.dtype)
        entries = self._problem.hessian
        program.compute([*row.values(), *entries.values()])
        # Curvature that is not finite counts as none. The gradient still shows the way.
        entries = {place: where(is_finite(entry), entry, 0) for place, entry in entries.items()}
        gradient = Vector(row.get(j, zero) for j in range(n))
        if fixed is not None:
            gradient = ops.where(fixed, 0.0, gradient)
            entries = {(i, j): where(fixed.items[i] | fixed.items[j], 0, entry) for (i, j), entry in entries.items()}
        self.set_sums(entries)
        terms: list[list[Node]] = [[] for _ in range(n)]
        for (i, j), entry in entries.items():
            for k, other in {(i, j), (j, i)}:
                terms[k].append(abs(entry) * abs(at.items[other]))
        sums = Vector(ir.fold("sum", parts, ops.dtype) for parts in terms)
        diagonal = Vector(entries.get((j, j), zero) for j in range(n))
        return Sample(row[n], gradient, curvature_units(ops, diagonal, sums, gradient, at, row[n]), sums, diagonal)

    def adopt(self, taken: Node, point: Point, held: Vector | None) -> NormalModel:
        self._found = point  # the iteration has the last word on the units
        return super().adopt(taken, point, held)

    def spectrum(self) -> Eigen:
        return self._eigen.decompose()
