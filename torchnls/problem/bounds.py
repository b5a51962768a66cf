"""The box that holds the unknowns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from ..geometry.chart import Piece
from ..runtime.errors import first_index, warn
from ..runtime.internals import pytree
from .broadcast import Batch, rows_of, spread
from .leaves import Leaf

_FREE = (-math.inf, math.inf)


class Bounds(NamedTuple):
    """Aligned options, with an entry for each entry of a step. On a manifold they are infinite."""

    lower: Tensor
    upper: Tensor

    def of(self, rows: Tensor) -> Bounds:
        return Bounds(rows_of(self.lower, rows), rows_of(self.upper, rows))


class ActiveSet(NamedTuple):
    """The unknowns that bounds hold at the end of a solve with equality constraints."""

    known: Tensor  # for each problem, whether its solve has got that far
    held: Tensor


def check_pair(bounds: Any) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (lower, upper), each broadcast to x or None; got {bounds!r}. "
            "It is not a list with a pair for each unknown."
        )


def warn_of_pairs(bounds: Any) -> None:
    """For two unknowns, where `scipy.optimize.minimize`'s pair for each looks just like (lower, upper)."""
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2 and all(map(_is_interval, bounds))):
        return
    fixed = [a is not None and a == b for a, b in zip(*bounds, strict=True)]
    kinds = type(bounds), *map(type, bounds)
    if kinds == (list, tuple, tuple) or (all if kinds == (tuple, list, list) else any)(fixed):
        warn(
            f"bounds={bounds!r} is read as (lower, upper): lower={bounds[0]!r} and upper={bounds[1]!r}"
            f"{', which fixes an unknown' * any(fixed)}. If you mean a pair (min, max) for each unknown, as "
            "scipy.optimize.minimize takes, pass bounds=tuple(zip(*pairs)). If not, pass tensors to silence this."
        )


def _is_interval(pair: Any) -> bool:
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        return False
    low, high = (free if end is None else end for end, free in zip(pair, _FREE, strict=True))
    return isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and low < high


def confine(
    bounds: Any, starts: Sequence[Leaf], spec: pytree.TreeSpec, pieces: Sequence[Piece], batch: Batch
) -> tuple[Bounds, list[Tensor]]:
    """Check the bounds against the leaves of `x0`, problems first, and move those into the box."""
    if 2 in (len(starts), sum(math.prod(start.value.shape[1:]) for start in starts)):
        warn_of_pairs(bounds)
    sides = [spread(Leaf(f"bounds[{k}]", side), spec, "x0") for k, side in enumerate(bounds)]
    columns, inside = [], []
    for start, piece, *options in zip(starts, pieces, *sides, strict=True):
        shape = start.value.shape[1:]
        lower, upper = (_side(*side, start.name, shape, batch) for side in zip(options, _FREE, strict=True))
        if not (upper - lower >= 0).all():
            _explain(options, lower, upper, start.name, batch)
        if piece.manifold and (lower.isfinite().any() or upper.isfinite().any()):
            raise ValueError(
                f"bounds limits {start.name}, which lies on a manifold. Give that leaf None in both bounds, "
                "and keep the unknowns that need limits in a leaf of their own."
            )
        if piece.manifold:
            upper = upper.new_full((1, *piece.tangent_shape), math.inf)
            lower = -upper
            inside.append(start.value)
        else:
            inside.append(_inside(start.value, lower, upper))
        columns.append([side.reshape(len(side), math.prod(piece.tangent_shape)) for side in (lower, upper)])
    return Bounds(*map(_joined, zip(*columns, strict=True))), inside


def _side(option: Leaf, free: float, name: str, shape: Sequence[int], batch: Batch) -> Tensor:
    value = batch.tensor(Leaf(option.name, free) if option.value is None else option).to(batch.dtype)
    value = batch.aligned(option.name, value, shape, name)
    return value if value.shape[1:] == shape else value.expand(len(value), *shape)


def _explain(options: Sequence[Leaf], lower: Tensor, upper: Tensor, name: str, batch: Batch) -> NoReturn:
    for option, free in zip(options, _FREE, strict=True):
        value = batch.tensor(Leaf(option.name, free) if option.value is None else option).to(batch.dtype)
        if (faulty := value.isnan() | (value == -free)).any():
            raise ValueError(
                f"{option.name}{first_index(faulty)} is NaN or {-free}. Use {free}, or None, for no limit."
            )
    crossed = lower > upper
    at = tuple(crossed.nonzero()[0].tolist())
    low, high = (float(side.detach()[at]) for side in torch.broadcast_tensors(lower, upper))
    raise ValueError(
        f"bounds has lower > upper for {name}{list(at[len(crossed) == 1 :]) or ''}: {low:g} > "
        f"{high:g}. The order is (lower, upper); equal bounds fix an unknown."
    )


def _inside(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    if torch.equal(x.clamp(lower, upper), x):
        return x
    # An infinite start is a fault, and not a way to ask for the bound.
    x = torch.where((x < lower) & (x > -math.inf), lower, x)
    return torch.where((x > upper) & (x < math.inf), upper, x)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0].clone()
    count = next((len(part) for part in parts if len(part) != 1), 1)
    return torch.cat([part.expand(count, -1) for part in parts], 1)
