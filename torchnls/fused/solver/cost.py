"""The cost as a function of a step δ from x, and its derivatives at δ = 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ...runtime.errors import Unsupported
from .. import ir
from ..autodiff import Gradient, gradients, second_derivatives
from ..ir import Buffer, Node
from ..linear_forms import multiplied_out
from ..operations import Op
from ..reverse import adjoints
from ..simplify import substituted
from .jacobian import MOST_NODES, Linearised
from .ops import Vector

_LARGEST_HESSIAN = 5_000  # nodes; one with more is made column by column
_MOST_UNKNOWNS_IN_A_HESSIAN = 24


class LocalCost:
    """Unless `exact`, the Hessian is that of the cost of the linearised residual."""

    def __init__(self, problem: Linearised, exact: bool) -> None:
        x, space, self._dtype = Vector(problem.lowered.unknowns), problem.space, problem.dtype
        self._unknowns = x.items
        self.step = [ir.opaque(self._dtype, varies=True) for _ in range(problem.n)]
        self._seeds = {node: {j: ir.const(1, self._dtype)} for j, node in enumerate(self.step)}
        step = Vector(self.step)
        moved = space.move(x, step, space.coordinates(x) + step) if space else x + step
        assert problem.lowered.cost is not None
        (marked,) = substituted([problem.lowered.cost], dict(zip(x.items, moved.items, strict=True)))
        marks = [node for node in ir.reachable([marked]) if node.op is Op.RESIDUAL]

        def cost_of(residuals: Sequence[Node]) -> Node:
            return substituted([marked], dict(zip(marks, residuals, strict=True)))[0]

        residuals = [mark.args[0] for mark in marks]
        self._value = cost_of(residuals)
        self._curved = self._value if exact else cost_of(self._linearised(residuals))

    def _at_zero(self, nodes: Sequence[Node]) -> list[Node]:
        return substituted(nodes, dict.fromkeys(self.step, ir.const(0, self._dtype)))

    def _derivatives_at_zero(self, nodes: Sequence[Node]) -> list[Node]:
        value, *derivatives = self._at_zero([self._value, *nodes])
        return multiplied_out(derivatives, [value], self._unknowns)

    def _linearised(self, residuals: list[Node]) -> list[Node]:
        rows = gradients(residuals, self._seeds, 4 * MOST_NODES)
        values = iter(
            self._at_zero([node for r, row in zip(residuals, rows, strict=True) for node in (r, *row.values())])
        )
        return [
            ir.fold("sum", [next(values), *(next(values) * ir.cast(self.step[j], r.dtype) for j in row)], r.dtype)
            for r, row in zip(residuals, rows, strict=True)
        ]

    def hessian(self) -> dict[tuple[int, int], Node] | None:
        """The lower triangle. None if it is too large to write out."""
        if len(self.step) > _MOST_UNKNOWNS_IN_A_HESSIAN:
            return None
        try:
            (first,) = gradients([self._curved], self._seeds, 2 * _LARGEST_HESSIAN)
            entries = second_derivatives(first, self._seeds, 4 * _LARGEST_HESSIAN)
        except Unsupported:
            return None
        values = self._derivatives_at_zero(list(entries.values()))
        return dict(zip(entries, values, strict=True)) if len(ir.reachable(values)) <= _LARGEST_HESSIAN else None

    def _slope(self, cost: Node, direction: Buffer) -> Node:
        seeds: dict[Node, Gradient] = {node: {0: ir.load(direction, j)} for j, node in enumerate(self.step)}
        return gradients([cost], seeds, 4 * MOST_NODES, for_reverse=True)[0].get(0, ir.const(0, self._dtype))

    def _by(self, value: Node, is_input: Callable[[Node], bool]) -> dict[Node, Node]:
        found = adjoints(value, is_input)
        # The index of a load may depend on x, and so on δ.
        places = self._at_zero([node for node in found if node.op is Op.LOAD])
        values = self._derivatives_at_zero(list(found.values()))
        if len(ir.reachable(values)) > MOST_NODES:
            raise Unsupported("the residual's second derivatives are too large to compile")
        loads, merged = iter(places), dict[Node, Node]()
        for node, adjoint in zip(found, values, strict=True):
            node = next(loads) if node.op is Op.LOAD else node
            merged[node] = merged[node] + adjoint if node in merged else adjoint
        return merged

    def _by_step(self, value: Node) -> list[Node]:
        found = self._by(value, self._seeds.__contains__)
        return [found.get(node, ir.const(0, self._dtype)) for node in self.step]

    def gradient(self) -> list[Node]:
        return self._by_step(self._value)

    def hessian_times(self, vector: Buffer) -> list[Node]:
        return self._by_step(self._slope(self._curved, vector))

    def vjp(self, weight: Node, vector: Buffer, is_input: Callable[[Node], bool]) -> dict[Node, Node]:
        """The derivatives of `weight` · cost − `vector` · gradient."""
        return self._by(weight * self._value - self._slope(self._value, vector), is_input)
