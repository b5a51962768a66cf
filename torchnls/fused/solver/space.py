"""Manifolds on IR nodes."""

from __future__ import annotations

from collections.abc import Sequence

from .. import ir
from ..autodiff import Gradient, gradients
from ..ir import Node
from ..kernel_spec import Retraction
from ..lower import apply_stage
from ..simplify import substituted
from .ops import Vector


class CurvedSpace:
    """Its functions are lowered once, on placeholders."""

    def __init__(self, curvature: Retraction, size: int, dtype: str, budget: int) -> None:
        self._custom = curvature.custom
        self.n = len(self._custom)
        self._x, self._step, self._landing = (
            [ir.opaque(dtype, varies=True) for _ in range(count)] for count in (size, self.n, self.n)
        )
        self._moved = apply_stage(curvature.retract, "retract", [self._x, self._step, self._landing])
        self._coordinates = apply_stage(curvature.coordinates, "coordinates", [self._x])

        one, zero = ir.const(1, dtype), ir.const(0, dtype)
        seeds = {node: {j: one} for nodes in (self._step, self._landing) for j, node in enumerate(nodes)}
        rows = gradients(self._moved, seeds, budget)
        at_zero = dict.fromkeys(self._step, zero)
        self._basis = [_mapped(row, at_zero) for row in rows]

    def basis(self, x: Sequence[Node]) -> list[Gradient]:
        """For each entry of x, its derivative by a step."""
        return [_mapped(row, dict(zip(self._x, x, strict=True))) for row in self._basis]

    def coordinates(self, x: Vector) -> Vector:
        """As `Chart.places`."""
        values = substituted(self._coordinates, dict(zip(self._x, x.items, strict=True)))
        basis = self.basis(x.items) if any(self._custom) else []
        for j in (j for j, custom in enumerate(self._custom) if custom):
            column = [(row[j], value) for row, value in zip(basis, x.items, strict=True) if j in row]
            dtype = values[j].dtype
            rate = ir.fold("sum", [d * d for d, _ in column], dtype)
            size = ir.fold("sum", [abs(d * value) for d, value in column], dtype)
            values[j] = size / ir.where(rate > 0, rate, 1)
        return Vector(values)

    def move(self, x: Vector, step: Vector, landing: Vector) -> Vector:
        old, new = [*self._x, *self._step, *self._landing], [*x.items, *step.items, *landing.items]
        return Vector(substituted(self._moved, dict(zip(old, new, strict=True))))


def _mapped(row: Gradient, values: dict[Node, Node]) -> Gradient:
    entries = zip(row, substituted(list(row.values()), values), strict=True)
    return {j: entry for j, entry in entries if not entry.equals(0)}
