"""Arrays of variables, and the selections from them that factors take."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry.chart import Piece, check_manifold, piece_for
from ..problem.leaves import Leaf, with_tensor
from ..runtime.entry import entry_point


@dataclass(frozen=True, eq=False)
class Selection:
    """`variables[index]`. The index is on the CPU, in range, and has at most two axes."""

    variables: Variables
    index: Tensor


class Variables:
    """N variables of one kind. Index it as a tensor of length N to select some.

    Attributes:
        name: Its key in `Solution.x`.
        x0: The start: `(N, ...)`, or `(graphs, N, ...)` in a batch.
        fixed: For each variable, whether it keeps its start.
    """

    def __init__(self, name: str, x0: Any, manifold: Any, fixed: Any, batch_size: int | None) -> None:
        check_manifold(manifold)
        self.name, self.manifold, self._batch_size = name, manifold, batch_size
        self._axis = int(batch_size is not None)
        start = self._checked(x0)
        self._parts, self._typed = [start.value], start.typed
        self.fixed = torch.zeros(len(self), dtype=torch.bool, device="cpu")
        self._gone = self.fixed.clone()  # marginalised
        if fixed is not None and fixed is not False:
            self.fixed[self[slice(None) if fixed is True else fixed].index] = True

    @property
    def x0(self) -> Tensor:
        """Joined on each use, so that it follows a start that is being learned."""
        parts = self._parts
        return parts[0] if len(parts) == 1 else torch.cat(list(map(self._for_each_graph, parts)), self._axis)

    def __len__(self) -> int:
        return sum(part.shape[self._axis] for part in self._parts)

    def __repr__(self) -> str:
        return f"Variables({self.name!r}, shape {tuple(self.x0.shape)}, {int(self.fixed.sum())} fixed)"

    @entry_point
    def __getitem__(self, index: Any) -> Selection:
        count = len(self)
        if isinstance(index, slice):
            index = range(count)[index]
        if isinstance(index, range):
            index = torch.arange(index.start, index.stop, index.step, device="cpu") if index else []
        try:
            if isinstance(index, tuple):
                raise TypeError
            index = with_tensor(Leaf("index", index), convert_numbers=True).value
            index = torch.zeros(0, dtype=torch.int64, device="cpu") if isinstance(index, list) and not index else index
            if index.is_floating_point() or index.is_complex() or index.ndim > 2:
                raise TypeError
        except (TypeError, AttributeError):
            found = f"{index.dtype} of shape {tuple(index.shape)}" if isinstance(index, Tensor) else repr(index)
            raise TypeError(
                f"{self.name}[...] takes an integer, a slice, a mask, or integers of shape (rows,) or (rows, k); "
                f"got {found}."
            ) from None
        if index.dtype == torch.bool:
            if index.shape != (count,):
                raise IndexError(f"A mask for {self.name} must have shape ({count},); got {tuple(index.shape)}.")
            index = index.nonzero()[:, 0]
        index = index.to("cpu", torch.int64)
        if (outside := (index < -count) | (index >= count)).any():
            raise IndexError(f"{self.name} has {count} variables, so the index {int(index[outside][0])} is outside it.")
        return Selection(self, torch.where(index < 0, index + count, index))

    @entry_point
    def append(self, x0: Any) -> Selection:
        """Add variables at the end, and return them."""
        more, before = self._checked(x0).value, len(self)
        if more.shape[self._axis + 1 :] != self.x0.shape[self._axis + 1 :]:
            raise ValueError(f"{self.name} has shape {tuple(self.x0.shape)}, and {tuple(more.shape)} cannot follow.")
        first = self._parts[0]
        self._parts.append(more.to(first) if first.is_floating_point() else more)
        free = self.fixed.new_zeros(len(self) - before)
        self.fixed, self._gone = torch.cat([self.fixed, free]), torch.cat([self._gone, free])
        return self[before:]

    def _for_each_graph(self, value: Tensor) -> Tensor:
        return value if self._batch_size is None else value.expand(self._batch_size, *value.shape[1:])

    def _checked(self, x0: Any) -> Leaf:
        leaf = with_tensor(Leaf(self.name, x0), convert_numbers=True)
        value = leaf.value
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(f"The start of {self.name} must be a real tensor; found {leaf.describe()}.")
        graphs = "" if self._batch_size is None else f"{self._batch_size} or 1, "
        if value.ndim <= self._axis or 0 in value.shape or (graphs and len(value) not in (1, self._batch_size)):
            raise ValueError(f"The start of {self.name} must have shape ({graphs}N, ...); got {tuple(value.shape)}.")
        with torch.no_grad():
            self._entered(value.to(torch.promote_types(value.dtype, torch.float32)))
        return leaf

    def _entered(self, value: Tensor) -> tuple[Piece, Tensor]:
        """One variable's piece; and the values on their manifold, as `(graphs, N, size)`."""
        value = self._for_each_graph(value)
        lead = value.shape[: self._axis + 1]
        piece, points = piece_for("manifold", self.manifold, self.name, value.flatten(0, self._axis), True)
        return piece, points.reshape(self._batch_size or 1, lead[-1], -1)


def as_selection(value: Any) -> Any:
    return value[:] if isinstance(value, Variables) else value
