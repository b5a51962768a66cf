"""A batch of problems in the one form that the engines see: vector in, vector out."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.chart import Chart, piece_for
from ..runtime.errors import ResidualError
from ..runtime.internals import pytree
from ..runtime.widening import widened
from .bounds import ActiveSet, Bounds, confine
from .broadcast import spread
from .leaves import INTEGERS, LEAF, Leaf, behind_a_mask, converted, flatten, promote, unflatten
from .objective import CONSTRAINTS, Layout, Objective
from .signature import signature_and_leaves
from .weighting import Part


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
    active_set: ActiveSet | None = None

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
        signature, self._given = signature_and_leaves(x0, args, in_dims, dtype)
        self._signature, self.batch, self.x_shapes = signature, signature.batch, signature.x_shapes
        size, self.dtype, self.device, _ = signature.batch
        self.batched, self.count, self.n = size is not None, 1 if size is None else size, sum(signature.x_sizes)
        self.dtype_is_guessed = signature.dtype_is_guessed

        first = len(signature.x_shapes)
        starts, self._arg_values = self._given[:first], self._given[first:]
        if not signature.as_given:
            starts = [converted(value, self.dtype, self.device) for value in starts]
            self._arg_values = [
                promote(value, self.dtype, self.device) if isinstance(value, Tensor) else value
                for value in self._arg_values
            ]
        self.data = [self._problems_first(self._arg_values[k], signature.dims[first + k]) for k in signature.data_slots]
        starts = list(map(self._problems_first, starts, signature.dims))
        self.chart = signature.flat_chart
        self.bounds: Bounds | None = None
        if restrictions.manifold is not None or restrictions.bounds is not None:
            starts = self._restrict(starts, restrictions)
        self.x0 = starts[0] if first == 1 and starts[0].ndim == 2 else self._joined(starts)

    def _restrict(self, starts: list[Tensor], restrictions: Restrictions) -> list[Tensor]:
        """Set `chart` and `bounds`. Returns the starts, moved to where x may lie."""
        names, spec = self._signature.names[: len(starts)], self._signature.x_spec
        if restrictions.manifold is not None:
            manifolds = spread(Leaf("manifold", restrictions.manifold), spec, "x0")
            each = zip(manifolds, names, starts, strict=True)
            found = [piece_for(leaf.name, leaf.value, name, start, self.batched) for leaf, name, start in each]
            self.chart, starts = Chart(tuple(piece for piece, _ in found)), [start for _, start in found]
        if restrictions.bounds is not None:
            leaves = list(map(Leaf, names, starts))
            self.bounds, starts = confine(restrictions.bounds, leaves, spec, self.chart.pieces, self.batch)
        return starts

    def _joined(self, leaves: Sequence[Tensor]) -> Tensor:
        columns = [leaf.reshape(self.count, size) for leaf, size in zip(leaves, self._signature.x_sizes, strict=True)]
        return columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)

    def weigh(self, mask: Any = None, weights: Any = None, information: Any = None, loss: Any = None) -> None:
        """Set `objective`."""
        assert self.layout is not None
        given = not (mask is weights is information is loss is None)
        names = "mask", "weights", "information", "loss"
        if mask is not None:
            mask, weights, information = map(behind_a_mask, (mask, weights, information))
        options = list(map(Leaf, names, (mask, weights, information, loss))) if given else []
        self.objective = Objective(self.layout, self.batch, self.scalar, options)
        self._layout_is_binding = bool(self.objective.tensors)

    def with_tensors(self, weighting: dict[tuple[int, str], Tensor]) -> Problem:
        """A copy whose objective has these."""
        twin = copy.copy(self)
        twin.objective = copy.copy(self.objective)
        twin.objective.tensors = weighting
        return twin

    def in_float64(self, rows: Tensor) -> Problem:
        """The problems `rows` as a batch of their own."""

        def own(value: Tensor) -> Tensor:
            return widened((value if len(value) == 1 else value[rows]).detach())

        twin = self.with_tensors({key: own(value) for key, value in self.objective.tensors.items()})
        twin.count, twin.dtype = len(rows), torch.float64
        twin.batch = self.batch._replace(size=twin.count, dtype=twin.dtype)
        twin.x0, *twin.data = (widened(value.detach()[rows]) for value in (self.x0, *self.data))
        twin.bounds = self.bounds and Bounds(*map(own, self.bounds))
        return twin

    def with_float_arguments(self, slots: Sequence[int]) -> Problem:
        """A copy in which these leaves of the arguments have the solve's dtype."""
        twin = copy.copy(self)
        twin._arg_values = [value.to(self.dtype) if k in slots else value for k, value in enumerate(self._arg_values)]
        pairs = zip(self._signature.data_slots, self.data, strict=True)
        twin.data, twin.layout = [value.to(self.dtype) if k in slots else value for k, value in pairs], None
        return twin

    def integer_arguments(self) -> dict[int, Tensor]:
        """By their places among the leaves of the arguments."""
        return {
            k: value
            for k, value in enumerate(self._arg_values)
            if isinstance(value, Tensor) and value.dtype in INTEGERS
        }

    def with_own_multipliers(self) -> Problem:
        """A copy for another solve, which shares none of the tensors that a solve writes to."""
        tensors = self.objective.tensors.items()
        return self.with_tensors({key: value.clone() if key[0] == CONSTRAINTS else value for key, value in tensors})

    def _problems_first(self, value: Tensor, dim: int | None) -> Tensor:
        if dim is None:
            return value.expand(self.count, *value.shape)
        return value.movedim(dim, 0) if dim else value

    @property
    def arguments(self) -> list[Tensor]:
        """Every tensor in `args`, batched or shared."""
        return [value for value in self._arg_values if isinstance(value, Tensor)]

    @functools.cached_property
    def has_ignored_nans(self) -> bool:
        """Whether NaN or inf may arise that does not count: behind a mask, or from a fixed unknown.

        The backward sets it if it meets such values.
        """
        return self.objective.masked or (
            self.bounds is not None and bool((self.bounds.lower >= self.bounds.upper).any())
        )

    @property
    def unknowns(self) -> tuple[Sequence[str], Sequence[Sequence[int]]]:
        """The name of each tensor of x0, and the shape of its step."""
        shapes = self.x_shapes if self.chart.flat else [piece.tangent_shape for piece in self.chart.pieces]
        return self._signature.names[: len(shapes)], shapes

    def describe(self) -> str:
        return ", ".join(leaf.describe() for leaf in map(Leaf, self._signature.names, self._given))

    def unflatten(self, x: Tensor) -> Any:
        """Give the last axis of `x` the structure of `x0`."""
        spec, sizes = self._signature.x_spec, self._signature.x_sizes
        if spec is LEAF and len(self.x_shapes[0]) == 1:
            return x
        parts = x.split(list(sizes), dim=-1) if len(sizes) > 1 else (x,)
        leaves = [
            part if len(shape) == 1 else part.reshape(x.shape[:-1] + shape)
            for part, shape in zip(parts, self.x_shapes, strict=True)
        ]
        return unflatten(leaves, spec)

    def flattened(self, x: Any) -> Tensor:
        """Undo `unflatten` and `present`."""
        return self._joined(pytree.tree_leaves(x))

    def present(self, values: Tensor) -> Tensor:
        """Per-problem values as the user expects them: without the batch axis if there was none."""
        return values if self.batched else values[0]

    def apply(self, fn: Callable[..., Any], x: Tensor, data: Sequence[Tensor]) -> Any:
        """Call a function with the residual's signature on one problem."""
        values = list(self._arg_values)
        for slot, value in zip(self._signature.data_slots, data, strict=True):
            values[slot] = value
        if self._signature.arg_specs is None:
            return fn(self.unflatten(x), *values)
        args, start = [], 0
        for spec in self._signature.arg_specs:
            args.append(unflatten(values[start : start + spec.num_leaves], spec))
            start += spec.num_leaves
        return fn(self.unflatten(x), *args)

    def residual(self, x: Tensor, *data: Tensor) -> Tensor:
        """The output of one problem: its residual and then its constraints, as one real vector."""
        return self.as_vector(self.apply(self.fn, x, data), x, data)

    def as_vector(self, output: Any, x: Tensor, data: Sequence[Tensor]) -> Tensor:
        """`residual`, from what the function has returned."""
        leaves, spec = self._tensors("f" if self.scalar else "The residual", output)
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
