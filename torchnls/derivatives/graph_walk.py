"""Look through the graph that one call of a function has recorded."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge

from ..runtime import internals


class Recorded(NamedTuple):
    output: Tensor
    edges: list[GradientEdge]  # into the call's own nodes, in the order in which those were made
    sources: set[Any]  # the nodes from before the call that it builds on

    def custom(self) -> dict[str, list[GradientEdge]]:
        """The edges into custom autograd Functions, by their names."""
        found: dict[str, list[GradientEdge]] = {}
        for edge in self.edges:
            if isinstance(edge.node, BackwardCFunction):
                found.setdefault(type(edge.node).__name__.removesuffix("Backward"), []).append(edge)
        return found


def recorded(call: Callable[[], Tensor]) -> Recorded:
    with torch.enable_grad():
        since = internals.next_sequence_number()
        return walked(call(), since)


def walked(output: Tensor, since: int) -> Recorded:
    """`since` is the sequence number of the call's first node."""
    until, edges, sources = internals.next_sequence_number(), set(), set()
    pending: list[tuple[Any, int]] = [(output.grad_fn, output.output_nr)]
    while pending:
        node, _ = edge = pending.pop()
        if node is None or edge in edges:
            continue
        if since <= internals.sequence_number_of(node) < until:
            edges.add(edge)
            pending += node.next_functions
        else:
            sources.add(node)
    ordered = sorted(edges, key=lambda edge: (internals.sequence_number_of(edge[0]), edge[1]))
    return Recorded(output, [GradientEdge(*edge) for edge in ordered], sources)
