"""Directions that keep a few vectors at most. Vectors are tensors of shape `(n, problems)`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from ..line_search import Armijo, LineSearch, StrongWolfe
from ..ops import Ops, Value, as_tensor, is_finite
from ..settings import check_choice, check_count
from ..step_rule import Minimiser, RuleSpec, searching
from .along_line import AlongLine, SearchDirection, SecantUpdate
from .rule import CostIterate


@dataclass(frozen=True, eq=False)
class GradientDescent(Minimiser):
    """`method="gd"`: along −g.

    Args:
        line_search: A name or an object.
        norm: A positive definite `(n, n)` matrix P, or its diagonal. The direction is then −P⁻¹g, which is
            the steepest in the norm √(δᵀPδ).
    """

    line_search: str | LineSearch = field(default_factory=Armijo)
    norm: Tensor | None = None
    _name, _default_iterations = "gd", 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.norm is not None:
            _factor_of(self.norm)

    @property
    def _honours(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("bounds", "manifold") if self.norm is None or self.norm.ndim == 1 else ("manifold",)

    def _rule(self) -> RuleSpec:
        direction = _Steepest(None if self.norm is None else _factor_of(self.norm))
        return searching(lambda search: AlongLine(search, direction), self.line_search, 0.9)


def _factor_of(norm: object) -> Tensor:
    if not isinstance(norm, Tensor) or norm.ndim not in (1, 2) or norm.shape[0] != norm.shape[-1]:
        found = tuple(norm.shape) if isinstance(norm, Tensor) else type(norm).__name__
        raise ValueError(f"norm must be a tensor of shape (n, n) or (n,); got {found}.")
    norm = norm if norm.is_floating_point() else norm.double()
    factor, failed = (norm, ~(norm > 0).all()) if norm.ndim == 1 else torch.linalg.cholesky_ex(0.5 * (norm + norm.T))
    if failed:
        raise ValueError("norm must be positive definite.")
    return factor


class _Steepest:
    uses_hessian = False

    def __init__(self, factor: Tensor | None) -> None:
        self._factor = factor

    def begin(self, ops: Ops, zeros: Tensor) -> tuple[()]:
        if self._factor is not None and len(self._factor) != len(zeros):
            raise ValueError(f"norm is for {len(self._factor)} unknowns, but there are {len(zeros)}.")
        self._factor = None if self._factor is None else self._factor.to(zeros.dtype).to(zeros.device)
        return ()

    def learn(self, ops: Ops, history: tuple[()], secant: SecantUpdate) -> tuple[()]:
        return history

    def choose(self, ops: Ops, history: tuple[()], iterate: CostIterate, gradient_scale: Value) -> SearchDirection:
        direction = -iterate.gradient / gradient_scale
        if (factor := self._factor) is not None:
            direction = direction / factor[:, None] if factor.ndim == 1 else torch.cholesky_solve(direction, factor)
        return SearchDirection(direction, gradient_scale < 0, gradient_scale < 0)


Beta = Literal["polak_ribiere", "hager_zhang", "fletcher_reeves", "hestenes_stiefel", "dai_yuan"]


@dataclass(frozen=True)
class NonlinearCG(Minimiser):
    """`method="cg"`: along −g plus β times the last direction.

    Args:
        line_search: A name or an object.
        beta: `"polak_ribiere"`, `"hager_zhang"`, `"fletcher_reeves"`, `"hestenes_stiefel"` or `"dai_yuan"`.
    """

    line_search: str | LineSearch = field(default_factory=StrongWolfe)
    beta: Beta = "polak_ribiere"
    _name, _honours, _default_iterations = "cg", ("manifold",), 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("beta", self.beta, get_args(Beta))

    def _rule(self) -> RuleSpec:
        return searching(lambda search: AlongLine(search, _Conjugate(self.beta)), self.line_search, 0.1)


class _Momentum(NamedTuple):
    carried: Tensor  # β times the last direction


class _Conjugate:
    uses_hessian = False

    def __init__(self, formula: Beta) -> None:
        self._formula = formula

    def begin(self, ops: Ops, zeros: Tensor) -> _Momentum:
        return _Momentum(zeros)

    def learn(self, ops: Ops, history: _Momentum, secant: SecantUpdate) -> _Momentum:
        old, new, direction = secant.before, secant.after, secant.step / secant.multiple
        turn = new - old
        above = ops.sum(new * (new if self._formula in ("fletcher_reeves", "dai_yuan") else turn))
        below = ops.sum(old * old if self._formula in ("fletcher_reeves", "polak_ribiere") else direction * turn)
        if self._formula == "hager_zhang":
            above = above - 2 * ops.sum(turn * turn) * ops.sum(direction * new) / below
        beta = above / below
        usable = secant.learn & (beta > 0) & is_finite(beta)
        if self._formula in (
            "fletcher_reeves",
            "dai_yuan",
        ):  # Powell's restart; the others restart themselves
            usable = usable & (abs(ops.sum(old * new)) < 0.2 * ops.sum(new * new))
        kept = ops.where(secant.learn | secant.forget, 0 * history.carried, history.carried)
        return _Momentum(as_tensor(ops.where(usable, beta * direction, kept)))

    def choose(self, ops: Ops, history: _Momentum, iterate: CostIterate, gradient_scale: Value) -> SearchDirection:
        return SearchDirection(
            history.carried - iterate.gradient / gradient_scale, gradient_scale < 0, gradient_scale < 0
        )


@dataclass(frozen=True)
class BarzilaiBorwein(Minimiser):
    """`method="bb"`: along −g, by the inverse of the curvature that the last step met. The cost may rise.

    Args:
        line_search: A name or an object. It guards against the highest of the recent costs.
        window: How many costs are recent. With 1 the cost never rises.
    """

    line_search: str | LineSearch = field(default_factory=Armijo)
    window: int = 10
    _name, _honours, _default_iterations = "bb", ("bounds", "manifold"), 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("window", self.window)

    def _rule(self) -> RuleSpec:
        return searching(lambda search: AlongLine(search, _Spectral(self.window)), self.line_search, 0.9)


class _Recent(NamedTuple):
    step: Value  # 0 if no positive curvature is known
    shortest: Value  # of the recent short steps
    heights: Tensor  # the recent costs, above the current one


class _Spectral:
    uses_hessian = False

    def __init__(self, window: int) -> None:
        self._window = int(window)

    def begin(self, ops: Ops, zeros: Tensor) -> _Recent:
        return _Recent(ops.sum(zeros), ops.sum(zeros), zeros.new_zeros(self._window, zeros.shape[1]))

    def learn(self, ops: Ops, history: _Recent, secant: SecantUpdate) -> _Recent:
        turn = ops.where(abs(secant.step) > 0, secant.after - secant.before, 0.0)
        overlap = ops.sum(secant.step * turn)
        long, short = ops.sum(secant.step * secant.step) / overlap, overlap / ops.sum(turn * turn)
        usable = (overlap > 0) & is_finite(long)
        # Where the two steps differ much, short ones damp the stiff directions so that a long one can follow.
        shortest = ops.where(history.shortest > 0, ops.minimum(short, 2 * history.shortest), short)
        step = ops.where(usable, ops.where(short < 0.5 * long, shortest, long), 0.0)
        heights = torch.cat([history.heights[1:] - secant.change, 0 * history.heights[:1]])
        return _Recent(
            ops.where(secant.learn, step, ops.where(secant.forget, 0.0, history.step)),
            ops.where(secant.learn & usable, shortest, history.shortest),
            as_tensor(ops.where(secant.learn, heights, history.heights)),
        )

    def choose(self, ops: Ops, history: _Recent, iterate: CostIterate, gradient_scale: Value) -> SearchDirection:
        scaled = history.step > 0
        direction = -iterate.gradient * (ops.where(scaled, history.step, 1.0) / gradient_scale)
        return SearchDirection(direction, scaled, gradient_scale < 0, ops.max(history.heights))
