"""Solve with the scaled Hessian, where its rank is beyond doubt.

`gradients/inverse.py` takes an SVD of J to tell a flat direction from a weak one. These reach its verdict where the
normal equations suffice for that, and say where they do not.
"""

from __future__ import annotations

import functools

from ...methods.linear_model import Point, least_curvature, smallest_eigenvalue, zero_curvature
from ...methods.ops import length, nonzero
from ...runtime import thresholds
from .. import ir
from ..ir import Buffer, Node, where
from ..scheduler import Index
from .eigen import Eigen
from .jacobian import Linearised
from .ldl import Algebra, Factor
from .normal import NormalModel
from .ops import Vector

_GAP = 100  # between the flat eigenvalues and the others


class HessianSolver(Algebra):
    """Of a regular H. The model holds H in its sums, and the scaled JᵀJ in its matrix."""

    def __init__(self, model: NormalModel, problem: Linearised) -> None:
        super().__init__(model.ops, model.n)
        self._model, self._problem, self._factor = model, problem, Factor(model.ops, model.n)
        self._hessian = Buffer("hessian", problem.dtype, self.n**2)

    def _margin(self, at: Vector, point: Point, held: Vector | None) -> Node:
        """Scale H. Returns the curvature below which a direction is flat."""
        ops = self.ops
        self._model.scale_into(self._hessian, nonzero(ops, point.columns), held, ir.TRUE)
        cosines, sizes = (v if held is None else ops.where(held, 0.0, v) for v in (point.cosines, point.columns * at))
        error = ops.max(abs(cosines)) * point.norm / nonzero(ops, ops.max(abs(sizes)))
        return zero_curvature(ops, error, least_curvature(ops.finfo, self.n if self._problem.scalar else None))

    def factorise(self, at: Vector, point: Point, held: Vector | None, full_rank: Node) -> Node:
        """Returns where it can be relied on: where no eigenvalue changes its sign under a shift by the margin."""
        program, margin = self.program, self._margin(at, point, held)
        signatures = Buffer("signatures", self.ops.dtype, 3)

        def shifted(shift: Node, position: Index) -> Node:
            return ir.fma(shift, program.read(self._model.matrix, position), program.read(self._hessian, position))

        program.compute([margin])
        for turn in program.range(0, 3):  # the last leaves the factor of H itself
            assert isinstance(turn, Node)
            program.compute([shift := where(turn < 1, -margin, where(turn < 2, margin, 0))])
            self._factor.factorise(functools.partial(shifted, shift))
            program.write(signatures, turn, self._factor.signature())
        below, above = (program.read(signatures, k) for k in range(2))
        return full_rank & ir.equal(below, above)

    def solve(self, side: Vector) -> Vector:
        return self._factor.solve(side.items)[0]

    def keeps_its_digits(self) -> Node:
        return ir.equal(self._factor.signature(), self.n) & self._factor.is_above(
            thresholds.WELL_CONDITIONED(self.ops.finfo.eps)
        )

    def in_range(self, side: Vector) -> Vector:
        return side

    def filling_times(self, z: Vector) -> Vector | float:
        return 0.0


class WideInverse(HessianSolver):
    """With fewer residuals than unknowns, so that the number of flat directions is known.

    They are filled up: E = Σ wwᵀ over a basis of them is added. In the user's units H and E then act on orthogonal
    spaces, so H⁺b = (H + E)⁻¹ (b − E (H + E)⁻¹ b).
    """

    def factorise(self, at: Vector, point: Point, held: Vector | None, full_rank: Node) -> Node:
        program, ops, n, margin = self.program, self.ops, self.n, self._margin(at, point, held)
        eigen = Eigen(ops, n, self._hessian).decompose()
        sizes, missing = abs(eigen.values), n - self._problem.residuals - self.count(held)
        listed, ranks = self.buffer(sizes.items), self.temporary("ranks", n)
        for k in self.span(0, n):
            program.write(ranks, k, self.count(sizes < program.read(listed, k)))
        flat = (self.vector(ranks) < missing) & (sizes <= margin)
        complete = (missing > 0) & ir.equal(self.count(flat), missing)
        floor = where(complete, _GAP * ops.max(ops.where(flat, sizes, 0.0)), n * margin)
        clear = (self.count(flat) <= ops.maximum(missing, 0)) & ops.all(flat | (sizes > floor))

        units = nonzero(ops, point.columns)
        relative = -ops.max(-units) / units
        chosen, self._basis = self.buffer(flat.items), Buffer("flat directions", ops.dtype, n * n)
        program.compute(relative.items)
        for k in program.range(0, n):
            w = Vector([program.read(eigen.vectors, k * n + j) for j in range(n)]) * relative * relative
            for m, entry in enumerate(ops.where(program.read(chosen, k) > 0, w / length(ops, w), 0.0).items):
                program.write(self._basis, k * n + m, entry)
        for k in program.range(0, n):
            for i, j in self.triangle():
                w_i, w_j = (program.read(self._basis, k * n + position) for position in (i, j))
                program.write(self._hessian, i * n + j, ir.fma(w_i, w_j, program.read(self._hessian, i * n + j)))
        lowest = self._factor.factorise(lambda position: program.read(self._hessian, position))
        return clear & (lowest > 0) & self._factor.is_above(smallest_eigenvalue(ops.finfo))

    def in_range(self, side: Vector) -> Vector:
        return side - self.filling_times(self.solve(side))

    def filling_times(self, z: Vector) -> Vector:
        program, n = self.program, self.n
        program.compute(z.items)
        total = self.buffer([ir.const(0, self.ops.dtype)] * n)
        for k in program.range(0, n):
            w = Vector([program.read(self._basis, k * n + j) for j in range(n)])
            program.write_all(total, (self.vector(total) + w * self.ops.dot(w, z)).items)
        return self.vector(total)
