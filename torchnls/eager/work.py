"""The state of some problems under way, and what steps it."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..methods.secant import ProblemsFirst
from ..methods.stopping import Limits


class Work(NamedTuple):
    """Every tensor has the problems on its last axis, unless it is marked. `()` stands for none."""

    rows: Tensor
    state: Any
    box: Any
    matrix: Any = ()
    units: Any = ()


class Scheme(Protocol):
    """One kind of iteration, on tensors."""

    limits: Limits
    state_size: int  # roughly, for each problem

    def begin(self, x: Tensor, iterations: Tensor, rows: Tensor, careful: bool) -> Work: ...

    def step(self, work: Work, careful: bool, again: bool) -> Work:
        """Evaluate the trial and iterate; or, `again`, evaluate x and derive the same trial from that."""

    def varied(self, rough: Tensor, resumed: bool) -> Scheme:
        """For one of several rounds. Problems may stop early where `rough`, and trust their model if `resumed`."""


def _by_problem(act: Any, *trees: Any) -> Any:
    """`act(axis, *tensors)` on every tensor, where `axis` runs over the problems."""

    def visit(*parts: Any) -> Any:
        if isinstance(parts[0], ProblemsFirst):
            return pytree.tree_map(lambda *tensors: act(0, *tensors), *parts)
        return act(-1, *parts)

    return pytree.tree_map(visit, *trees, is_leaf=lambda part: isinstance(part, ProblemsFirst))


def selected(tree: Any, problems: Tensor) -> Any:
    return _by_problem(lambda axis, value: value.index_select(axis, problems), tree)


def _of_one_length(axis: int, *tensors: Tensor) -> tuple[Tensor, ...]:
    # A history that grows as it fills may be shorter for some problems.
    if axis == 0 and tensors[0].ndim > 1 and len({tensor.shape[1] for tensor in tensors}) > 1:
        longest = max(tensor.shape[1] for tensor in tensors)
        return tuple(torch.nn.functional.pad(t, (0, 0) * (t.ndim - 2) + (0, longest - t.shape[1])) for t in tensors)
    return tensors


def joined(trees: list[Any]) -> Any:
    if len(trees) < 2:
        return trees[0] if trees else None
    return _by_problem(lambda axis, *parts: torch.cat(_of_one_length(axis, *parts), axis), *trees)
