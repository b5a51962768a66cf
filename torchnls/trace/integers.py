"""Large integers, such as timestamps. torch computes `t - 1.7e9` in float32 for them, and so rounds `t` to 128s."""

from __future__ import annotations

import torch
from torch import Tensor

from ..problem.leaves import INTEGERS
from ..problem.problem import Problem
from ..runtime.errors import warn
from .probe import LARGEST_IN_FLOAT32, Probe, Traits, magnitudes

_LARGEST_IN_FLOAT64 = 2**53


def large_integers(problem: Problem) -> dict[int, int]:
    """The largest magnitude in each leaf of the arguments that float32 would round."""
    peaks = {k: int(magnitudes(value).max()) for k, value in problem.integer_arguments().items() if value.numel()}
    return {k: peak for k, peak in peaks.items() if peak > LARGEST_IN_FLOAT32}


def widened(problem: Problem, large: dict[int, int]) -> Problem | None:
    """With the `large` ones in float64, if the solve has that dtype and it holds them."""
    slots = [k for k, peak in large.items() if peak <= _LARGEST_IN_FLOAT64]
    return problem.with_float_arguments(slots) if slots and problem.dtype == torch.float64 else None


def warn_if_rounded(problem: Problem, traits: Traits, large: bool) -> None:
    """`traits` are of one problem, perhaps in an earlier call. So `large` values are looked at anew."""
    if large:
        rows = [_row_of_peak(value) for value in problem.data if value.dtype in INTEGERS and value.numel()]
        row = max(rows, default=(0, 0))[1]
        (probe := Probe()).observe(
            problem.residual, problem.x0.detach()[row].clone(), [value[row].clone() for value in problem.data]
        )
        traits = probe.traits
    if traits.rounds_integers:
        warn(
            f"The function converts integers beyond {LARGEST_IN_FLOAT32:,} to float32, which rounds them; torch does "
            "that in `t - 1.7e9` or `t / 1000`. Subtract an integer first, or convert them with .double()."
        )


def _row_of_peak(value: Tensor) -> tuple[int, int]:
    peak, row = magnitudes(value).reshape(len(value), -1).amax(1).max(0)
    return int(peak), int(row)
