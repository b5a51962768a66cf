"""The result of a solve."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..methods.status import Status
from ..runtime.internals import pytree
from . import messages
from .messages import Ends


class Origin:
    """The way back to the problem. It is no part of a Solution's structure, and only `ends` is pickled."""

    def __init__(
        self, covariance: Callable[[Solution, bool, Any], Tensor] | None = None, ends: tuple[Any, ...] | None = None
    ) -> None:
        self.covariance, self.ends = covariance, ends  # the fields of `Ends`

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0

    def __deepcopy__(self, memo: Any) -> Origin:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, (None, self.ends)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Where each problem ended, and how. A pytree; batched fields have the problems on axis 0.

    Attributes:
        x: The unknowns, structured like `x0`. Differentiable.
        cost: At `x`: f for `minimize`, else ½ Σ r² with the weights and the loss. Differentiable.
        status: An integer tensor of `Status` values.
        iterations: The number of steps tried, accepted or not. A line search of `minimize` is one.
        engine: `"fused"` or `"eager"`.
        engine_reason: Why the fused engine was not used; None if it was.
        method: The name of the method that ran.
    """

    x: Any
    cost: Tensor
    status: Tensor
    iterations: Tensor
    engine: Literal["eager", "fused"]
    engine_reason: str | None = None
    method: str | None = None
    _origin: Origin = Origin()  # noqa: RUF009

    @property
    def success(self) -> Tensor:
        """For each problem, whether it converged."""
        return self.status == Status.CONVERGED

    def covariance(self, scaled: bool = False, *, of: Any = None) -> Tensor:
        """(JᵀΣ⁻¹J)⁻¹ for each problem: a matrix over the flattened unknowns, or tangents. Differentiable.

        An unknown that the data cannot determine gets inf, and a fixed one 0.

        Args:
            scaled: Multiply by the reduced χ², for weights that are known only up to a factor.
            of: In a graph: `poses[index]` for the marginal of each of these variables, or a tuple of such
                selections for one joint matrix.
        """
        if self._origin.covariance is None:
            raise RuntimeError("This Solution has lost its problem. Call covariance() before pickling it.")
        return self._origin.covariance(self, scaled, of)

    @property
    def _ends(self) -> Ends | None:
        """None if this is a part of the Solution that the solve returned, or has its problems in another order."""
        if self._origin.ends is None:
            return None
        ends, cost = Ends(*self._origin.ends), self.cost.detach().reshape(-1)
        if ends.cost.shape != cost.shape:
            return None
        return ends if torch.allclose(ends.cost.to(cost), cost, rtol=0, atol=0, equal_nan=True) else None

    def message(self, index: int | None = None) -> str:
        """Which test ended the problem `index`, with the numbers. For a batch without an index, a summary."""
        status, count = self.status.reshape(-1), self.status.numel()
        if index is None and self.status.ndim:
            heading = f"{int(self.success.sum())} of {count} problems converged."
            return "\n".join([heading, *messages.summary(status, self._ends)])
        row = 0 if index is None else operator.index(index)
        if not -count <= row < count:
            raise IndexError(f"There is no problem {row}: the Solution has {count}.")
        cost, iterations = float(self.cost.detach().reshape(-1)[row]), int(self.iterations.reshape(-1)[row])
        return messages.of_one(Status(int(status[row])), cost, iterations, self._ends, row)

    def raise_for_status(self) -> Solution:
        """Raise a RuntimeError that names the problems that did not converge; else return self."""
        if self.success.all():
            return self
        if not self.status.ndim:
            status = Status(int(self.status))
            raise RuntimeError(f"The solve did not converge.\n{status.name}: {messages.why(status, self._ends, 0)}.")
        heading = f"{int((~self.success).sum())} of {self.status.numel()} problems did not converge."
        raise RuntimeError(
            "\n".join([heading, *messages.summary(self.status.reshape(-1), self._ends, successes=False)])
        )

    def __repr__(self) -> str:
        if not all(isinstance(field, Tensor) for field in (self.cost, self.status, self.iterations)):
            return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in _CHILDREN)})"
        cost = self.cost.detach()
        if self.status.ndim == 0:
            fields = {
                "status": Status(int(self.status)).name,
                "x": pytree.tree_map(torch.detach, self.x),
                "cost": f"{float(cost):.6g}",
                "iterations": int(self.iterations),
            }
        else:
            counts = {status.name: int((self.status == status).sum()) for status in Status}
            fields = {
                "problems": self.status.numel(),
                "status": ", ".join(f"{count} {name}" for name, count in counts.items() if count),
                "x": f"shape {pytree.tree_map(lambda leaf: list(leaf.shape), self.x)}, {cost.dtype}",
                "cost": _spread(cost),
                "iterations": _spread(self.iterations),
            }
        fields["method"] = self.method
        fields["engine"] = self.engine + (f" ({self.engine_reason})" if self.engine_reason else "")
        return "Solution(\n" + "".join(f"  {name}: {value}\n" for name, value in fields.items()) + ")"


def check_whole(solution: Solution, count: int, batched: bool) -> None:
    if solution.status.shape != ((count,) if batched else ()):
        raise RuntimeError("This Solution is a part of another. Call covariance() on the whole, and index that.")


def _spread(values: Tensor) -> str:
    values = values[values.isfinite()]
    return f"median {values.median().item():.6g}, max {values.max().item():.6g}" if len(values) else "none"


_CHILDREN = ("x", "cost", "status", "iterations")


def _flatten(solution: Solution) -> tuple[list[Any], tuple[Any, ...]]:
    return [getattr(solution, name) for name in _CHILDREN], (
        solution.engine,
        solution.engine_reason,
        solution.method,
        solution._origin,
    )


def _flatten_with_keys(solution: Solution) -> tuple[list[tuple[pytree.KeyEntry, Any]], Any]:
    children, context = _flatten(solution)
    return [(pytree.GetAttrKey(name), child) for name, child in zip(_CHILDREN, children, strict=True)], context


pytree.register_pytree_node(
    Solution,
    _flatten,
    lambda children, context: Solution(*children, *context),
    serialized_type_name="torchnls.Solution",
    flatten_with_keys_fn=_flatten_with_keys,
)
