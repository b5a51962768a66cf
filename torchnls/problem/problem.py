"""A batch of least-squares problems in the one form that the engines see: vector in, vector out."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from itertools import starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .batching import batch_size, flatten_inputs
from .bounds import Bounds, confine
from .broadcast import Batch, spread
from .chart import Chart, Piece, piece_for
from .errors import ResidualError
from .leaves import LEAF, Leaf, common_device, common_dtype, converted, flatten, promote, unflatten
from .objective import CONSTRAINTS, Layout, Objective
from .weighting import Part
from .wrappers import reject_vmap


class Restrictions(NamedTuple):
    """The options that say where x may lie."""

    bounds: Any = None
    equality: Callable[..., Any] | None = None
    manifold: Any = None


_UNRESTRICTED = Restrictions()


class Problem:
    """The user's function and inputs, flattened.

    `x0` is `(count, n)`, and `data` holds the batched arguments, problems first. A call without
    `in_dims` is a batch of one. `layout` is known once the function has run, and `objective` after `weigh`.
    """

    objective: Objective

    def __init__(
        self,
        fn: Callable[..., Any],
        x0: Any,
        args: Sequence[Any],
        in_dims: Any,
        dtype: torch.dtype | None = None,
        restrictions: Restrictions = _UNRESTRICTED,
        scalar: bool = False,
    ) -> None:
        self.scalar = scalar  # whether the function gives the cost itself, and not residuals
        self.fn, self.equality = fn, restrictions.equality
        self.layout: Layout | None = None
        self.arrivals: dict[int, Tensor] = {}  # the gradients that the latest backward pass brought to the solution
        self._layout_is_binding = False
        self.in_dims = in_dims
        (unknowns, self._x_spec), *arguments = flatten_inputs(x0, args, in_dims)
        self._arg_specs = [spec for _, spec in arguments]
        self._args_are_leaves = all(spec is LEAF for spec in self._arg_specs)
        arg_leaves = [leaf for leaves, _ in arguments for leaf in leaves]
        self._leaves = unknowns + arg_leaves
        for leaf in self._leaves:
            if isinstance(leaf.value, Tensor):
                reject_vmap(leaf.name, leaf.value)
        for leaf in unknowns:
            if not isinstance(leaf.value, Tensor):
                raise TypeError(f"x0 must hold tensors or numbers; found {leaf.describe()}.")
            if leaf.value.is_complex():
                raise TypeError(
                    f"{leaf.name} is complex, and unknowns must be real. Pass torch.view_as_real(x0), "
                    "and call torch.view_as_complex in the residual."
                )

        size = batch_size(self._leaves)
        self.batched = size is not None
        self.count = 1 if size is None else size
        self.device = common_device(self._leaves)
        given = common_dtype(self._leaves)
        self.dtype_is_guessed = given is None
        self.dtype = dtype or given or torch.promote_types(torch.get_default_dtype(), torch.float32)

        starts = [self._problems_first(converted(leaf.value, self.dtype, self.device), leaf.dim) for leaf in unknowns]
        self.x_shapes = [start.shape[1:] for start in starts]
        self._x_sizes = [math.prod(shape) for shape in self.x_shapes]
        self.n = sum(self._x_sizes)
        if self.n == 0:
            raise ValueError(f"x0 has no elements ({self.describe()}), so there is nothing to solve for.")
        self.batch = Batch(size, self.dtype, self.device)
        starts = self._restrict([leaf.name for leaf in unknowns], starts, restrictions)
        columns = [
            start if start.ndim == 2 else start.reshape(self.count, size)
            for start, size in zip(starts, self._x_sizes, strict=True)
        ]
        self.x0 = columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)

        self._arg_values = [
            promote(leaf.value, self.dtype, self.device) if isinstance(leaf.value, Tensor) else leaf.value
            for leaf in arg_leaves
        ]
        self._data_slots = [i for i, leaf in enumerate(arg_leaves) if leaf.dim is not None]
        self.data = [self._problems_first(self._arg_values[i], arg_leaves[i].dim) for i in self._data_slots]

    def _restrict(self, names: list[str], starts: list[Tensor], restrictions: Restrictions) -> list[Tensor]:
        """Set `chart` and `bounds`. Returns the starts, moved to where x may lie."""
        self.bounds: Bounds | None = None
        if restrictions.manifold is None and restrictions.bounds is None:
            self.chart = Chart(tuple(Piece(None, tuple(shape), tuple(shape)) for shape in self.x_shapes))
            return starts
        manifolds = spread(Leaf("manifold", restrictions.manifold), self._x_spec, "x0")
        found = [piece_for(*each, self.batched) for each in zip(manifolds, names, starts, strict=True)]
        self.chart, starts = Chart(tuple(piece for piece, _ in found)), [start for _, start in found]
        if restrictions.bounds is not None:
            leaves = list(map(Leaf, names, starts))
            self.bounds, starts = confine(restrictions.bounds, leaves, self._x_spec, self.chart.pieces, self.batch)
        return starts

    def weigh(self, **options: Any) -> None:
        """Set `objective`, from the mask, the weights, the information and the loss, in this order."""
        assert self.layout is not None
        given = any(option is not None for option in options.values())
        self.objective = Objective(
            self.layout, self.batch, self.scalar, list(starmap(Leaf, options.items())) if given else []
        )
        self._layout_is_binding = bool(self.objective.tensors)

    def with_own_multipliers(self) -> Problem:
        """A copy for another solve, which shares none of the tensors that a solve writes to."""
        twin = copy.copy(self)
        twin.objective = copy.copy(self.objective)
        twin.objective.tensors = {
            key: value.clone() if key[0] == CONSTRAINTS else value for key, value in self.objective.tensors.items()
        }
        return twin

    def _problems_first(self, value: Tensor, dim: int | None) -> Tensor:
        if dim is None:
            return value.expand(self.count, *value.shape)
        return value.movedim(dim, 0) if dim else value

    @property
    def arguments(self) -> list[Tensor]:
        """Every tensor in `args`, batched or shared."""
        return [value for value in self._arg_values if isinstance(value, Tensor)]

    @functools.cached_property
    def has_dead_values(self) -> bool:
        """Whether NaN or inf may arise that does not count: behind a mask, or from a fixed unknown.

        The backward sets it if it meets such values.
        """
        return self.objective.masked or (
            self.bounds is not None and bool((self.bounds.lower >= self.bounds.upper).any())
        )

    def describe(self) -> str:
        return ", ".join(leaf.describe() for leaf in self._leaves)

    def unflatten(self, x: Tensor) -> Any:
        """Give the last axis of `x` the structure of `x0`."""
        if self._x_spec is LEAF and len(self.x_shapes[0]) == 1:
            return x
        parts = x.split(self._x_sizes, dim=-1) if len(self._x_sizes) > 1 else (x,)
        leaves = [
            part if len(shape) == 1 else part.reshape(x.shape[:-1] + shape)
            for part, shape in zip(parts, self.x_shapes, strict=True)
        ]
        return unflatten(leaves, self._x_spec)

    def flattened(self, x: Any) -> Tensor:
        """Undo `unflatten` and `present`."""
        return torch.cat(
            [leaf.reshape(self.count, size) for leaf, size in zip(pytree.tree_leaves(x), self._x_sizes, strict=True)],
            dim=1,
        )

    def present(self, values: Tensor) -> Tensor:
        """Per-problem values as the user expects them: without the batch axis if there was none."""
        return values if self.batched else values[0]

    def apply(self, fn: Callable[..., Any], x: Tensor, data: Sequence[Tensor]) -> Any:
        """Call a function with the residual's signature on one problem."""
        values = list(self._arg_values)
        for slot, value in zip(self._data_slots, data, strict=True):
            values[slot] = value
        if self._args_are_leaves:
            return fn(self.unflatten(x), *values)
        args, start = [], 0
        for spec in self._arg_specs:
            args.append(unflatten(values[start : start + spec.num_leaves], spec))
            start += spec.num_leaves
        return fn(self.unflatten(x), *args)

    def residual(self, x: Tensor, *data: Tensor) -> Tensor:
        """The output of one problem: its residual and then its constraints, as one real vector."""
        leaves, spec = self._tensors("f" if self.scalar else "The residual", self.apply(self.fn, x, data))
        # Each look at a tensor is a call that the probe watches, so there are few.
        parts = tuple(Part(leaf.name, tuple(leaf.value.shape), leaf.value.is_complex()) for leaf in leaves)
        if self.scalar and (len(parts) > 1 or parts[0].size != 1):
            found = ", ".join(f"{'a complex tensor of ' * part.is_complex}shape {part.shape}" for part in parts)
            raise ResidualError(
                f"f must return one real number for one problem; it returned {found}, for inputs {self.describe()}. "
                "Add the terms up, or use least_squares for residuals. For a batch, name its axes in in_dims."
            )
        vectors = [
            leaf.value if len(part.shape) == 1 and not part.is_complex else real_vector(leaf.value)
            for leaf, part in zip(leaves, parts, strict=True)
        ]
        if self.equality is not None:
            vectors.append(self.constraints(x, *data))
        if self.layout is None or self._layout_is_binding:
            layout = Layout(spec, parts, 0 if self.equality is None else len(vectors[-1]))
            if self.layout is not None and layout[1:] != self.layout[1:]:
                raise ResidualError(
                    "The shapes that the functions return change from call to call, which weights, masks, "
                    "losses and constraints cannot follow. Pad to one shape, and mask the padding."
                )
            self.layout = layout
        return vectors[0] if len(vectors) == 1 else torch.cat(vectors)

    def constraints(self, x: Tensor, *data: Tensor) -> Tensor:
        assert self.equality is not None
        leaves, _ = self._tensors("equality", self.apply(self.equality, x, data))
        if any(leaf.value.dtype == torch.bool for leaf in leaves):
            raise TypeError("equality must return what is to be zero, such as a - b, and not the comparison a == b.")
        return torch.cat([real_vector(leaf.value) for leaf in leaves])

    def _tensors(self, who: str, output: Any) -> tuple[list[Leaf], pytree.TreeSpec]:
        leaves, spec = flatten("the residual" if who != "equality" else "its result", output, numeric_lists=False)
        strays = [leaf.describe() for leaf in leaves if not isinstance(leaf.value, Tensor)]
        if strays or not leaves:
            raise TypeError(
                f"{who} must return a tensor, or a tuple, list or dict of tensors; found "
                f"{', '.join(strays[:3]) or repr(output)}, for inputs {self.describe()}. "
                "Compute it with torch operations, and return it."
            )
        return leaves, spec


def real_vector(value: Tensor) -> Tensor:
    if value.is_complex():
        value = torch.view_as_real(value.resolve_conj())
    return value if value.ndim == 1 else value.reshape(-1)
