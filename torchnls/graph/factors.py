"""One call of `Graph.factors`, checked, and made into a batch of small problems."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry.chart import Piece
from ..geometry.manifolds import Manifold
from ..problem.broadcast import Batch
from ..problem.leaves import Leaf, behind_a_mask, flatten, is_array_like, unflatten, with_tensor
from ..problem.losses import check_loss
from ..problem.problem import Problem, Restrictions
from ..runtime.internals import pytree
from .variables import Selection, Variables, as_selection


@dataclass(frozen=True, eq=False)
class Factors:
    """`leaves` are those of the arguments. One whose `dim` is 0 has the axes `lead`, or 1 in place of any."""

    fn: Callable[..., Any]
    leaves: tuple[Leaf, ...]
    specs: tuple[pytree.TreeSpec, ...]
    options: Mapping[str, Any]  # the mask, the weights, the information and the loss, in this order
    lead: tuple[int, ...]  # the graphs, if they are a batch; then the rows, unless there is just one factor
    count: int
    live: Tensor  # the rows that have not been marginalised
    compiles: bool = True

    @property
    def name(self) -> str:
        return getattr(self.fn, "__name__", type(self.fn).__name__)

    @property
    def selections(self) -> list[Selection]:
        return [leaf.value for leaf in self.leaves if isinstance(leaf.value, Selection)]

    @property
    def data(self) -> list[Leaf]:
        return [leaf for leaf in self.leaves if not isinstance(leaf.value, Selection)]

    def indices(self, rows: Tensor | None = None) -> list[Tensor]:
        """For each selection `(rows, k)`. By default of the live rows."""
        rows = self.live if rows is None else rows
        every = [
            s.index.expand(self.count)[:, None] if s.index.ndim < 2 else s.index.expand(self.count, -1)
            for s in self.selections
        ]
        return every if len(rows) == self.count else [index[rows] for index in every]

    def problem(self, pieces: Mapping[Variables, Piece], points: Mapping[Variables, Tensor]) -> Problem:
        """With a problem for each row of each graph. `points` are `(graphs, N, size)`."""
        starts, manifolds = [], []
        for selection, index in zip(self.selections, self.indices(torch.arange(self.count, device="cpu")), strict=True):
            variables, piece = selection.variables, pieces[selection.variables]
            shape = (*selection.index.shape[1:], *variables.x0.shape[variables._axis + 1 :])
            if piece.manifold and not piece.custom and selection.index.ndim == 2:
                shape = (index.shape[1], *piece.shape)
            starts.append(points[variables].detach()[:, index].reshape(-1, *shape))
            stacked = piece.custom and selection.index.ndim == 2
            manifolds.append(_for_several(piece.manifold, index.shape[1]) if stacked else piece.manifold)
        data = [leaf.value if leaf.dim is None else self.flattened(leaf.value) for leaf in self.data]
        in_dims = (0, *(leaf.dim for leaf in self.data))
        fn, restrictions = functools.partial(_call, self), Restrictions(manifold=tuple(manifolds))
        return Problem(fn, tuple(starts), data, in_dims, starts[0].dtype, restrictions)

    def weigh(self, problem: Problem) -> None:
        problem.batch = Batch(problem.count, problem.dtype, problem.device, self.lead or (1,))
        problem.weigh(**self.options)
        axes, tensors = max(len(self.lead), 1), problem.objective.tensors
        for key, value in tensors.items():
            shared = math.prod(value.shape[:axes]) == 1
            tensors[key] = value.flatten(0, axes - 1) if shared else self.flattened(value)

    def flattened(self, value: Tensor) -> Tensor:
        rest = value.shape[len(self.lead) :]
        return value.expand(*self.lead, *rest).reshape(math.prod(self.lead), *rest)


def _call(factors: Factors, x: Sequence[Tensor], *data: Any) -> Any:
    variables, others = iter(x), iter(data)
    leaves = iter([next(variables if isinstance(leaf.value, Selection) else others) for leaf in factors.leaves])
    return factors.fn(*(unflatten([next(leaves) for _ in range(spec.num_leaves)], spec) for spec in factors.specs))


def _for_several(manifold: Any, count: int) -> Manifold:
    def retract(x: Tensor, delta: Tensor) -> Tensor:
        return torch.stack(list(map(manifold.retract, x.unbind(), delta.unbind())))

    return Manifold(retract, (count, *manifold.tangent_shape))


def checked_factors(
    fn: Any, args: Sequence[Any], in_dims: Any, options: Mapping[str, Any], batch_size: int | None
) -> Factors:
    if not callable(fn):
        raise TypeError(f"factors needs a function of one row first; got {type(fn).__name__}.")
    check_loss(options["loss"])
    dims = list(in_dims) if isinstance(in_dims, tuple | list) else [in_dims] * len(args)
    if len(dims) != len(args) or any(dim not in (0, None) for dim in dims):
        raise ValueError(
            f"in_dims must have 0 (a value for each row) or None (shared) for each of the {len(args)} arguments; "
            f"got {in_dims!r}."
        )
    if options["mask"] is not None:
        args = behind_a_mask(tuple(args))
    trees = [flatten(f"args[{k}]", arg, numeric_lists=dims[k] == 0) for k, arg in enumerate(args)]
    leaves = []
    for (own, _), dim in zip(trees, dims, strict=True):
        for leaf in own:
            is_column = dim == 0 and is_array_like(leaf.value) and getattr(leaf.value, "ndim", None) == 1
            leaf = with_tensor(
                leaf._replace(value=as_selection(leaf.value)), is_column or isinstance(leaf.value, list | tuple)
            )
            leaves.append(leaf._replace(dim=dim if isinstance(leaf.value, Tensor) and leaf.value.ndim else None))

    selections = [leaf for leaf in leaves if isinstance(leaf.value, Selection)]
    if not selections:
        raise ValueError("factors needs variables among its arguments, such as poses[i]; it got only data.")
    lengths = {leaf.name: len(leaf.value.index) for leaf in selections if leaf.value.index.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} selects {length}" for name, length in lengths.items())
        raise ValueError(f"Each selection needs a variable for each row, or one integer for all; {found}.")
    rows = tuple(set(lengths.values()))
    lead = (() if batch_size is None else (batch_size,)) + rows
    for leaf in leaves:
        sizes = leaf.value.shape[: len(lead)] if leaf.dim is not None else lead
        if len(sizes) < len(lead) or any(size not in (1, wanted) for size, wanted in zip(sizes, lead, strict=True)):
            axes = " and ".join(["the graphs"] * (batch_size is not None) + ["the rows"] * len(rows))
            raise ValueError(
                f"{leaf.describe()} must start with {lead}, for {axes}. If all rows share it, capture it in the "
                "function, or mark it with None in in_dims."
            )
    count = math.prod(rows)
    live = torch.arange(count, device="cpu")
    return Factors(fn, tuple(leaves), tuple(spec for _, spec in trees), options, lead, count, live)
