"""The first call of the residual: settle the dtype, and explain a failure."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..problem.problem import Problem
from ..runtime.errors import CallError, ResidualError
from .probe import Probe

P = TypeVar("P", bound=Probe)

_PROBLEMS_TO_TRY = 16


def try_out(make_problem: Callable[[torch.dtype | None], Problem], make_probe: Callable[[], P]) -> tuple[Problem, P]:
    """Build the problem and probe it, in float64 if tensors that the residual captured call for that."""
    problem = make_problem(None)
    probe = make_probe()
    if problem.count == 0:
        return problem, probe
    outcome: tuple[Problem, P] | None = None
    try:
        probe, output = _probe(problem, make_probe)
        outcome = problem, probe
        widen = output.dtype == torch.float64 and problem.dtype != torch.float64
    except CallError as error:
        if not problem.dtype_is_guessed or isinstance(error, ResidualError):
            raise
        failure, widen = error, True
    if widen:
        wide = make_problem(torch.float64)
        try:
            outcome = wide, _probe(wide, make_probe)[0]
        except CallError:
            if outcome is None:
                raise failure from failure.__cause__
    assert outcome is not None
    traits = outcome[1].traits
    if traits.size == 0 and problem.count == 1:
        raise CallError(f"The residual returned no elements, for inputs {problem.describe()}.")
    return outcome


def _probe(problem: Problem, make_probe: Callable[[], P]) -> tuple[P, Tensor]:
    last = min(problem.count, _PROBLEMS_TO_TRY) - 1
    row = 0
    while True:
        probe = make_probe()
        x, *data = (
            value[row].clone(memory_format=torch.contiguous_format) for value in (problem.x0.detach(), *problem.data)
        )
        try:
            return probe, probe.observe(problem.residual, x, data)
        except torch.linalg.LinAlgError:
            # One problem's singular matrix is numerical trouble, not a wrong call.
            if row == last:
                raise
            row += 1
        except (RuntimeError, ValueError, IndexError) as error:
            if type(error) not in (RuntimeError, ValueError, IndexError):
                raise
            raise CallError(_explain(problem, error)) from error


def _explain(problem: Problem, error: Exception) -> str:
    if problem.batched:
        hint = (
            f"It is called on one problem: with in_dims={problem.in_dims!r}, each batched input "
            "loses its batch axis. Check that in_dims has an axis for every batched input, and None for "
            "every shared one."
        )
    else:
        hint = (
            "Without in_dims the inputs are passed whole, as one problem. If they hold a batch, name its "
            "axis for each of (x0, *args), as in in_dims=(0, None, 0)."
        )
    return f"The residual raised {type(error).__name__}: {error}\nThe inputs are {problem.describe()}. {hint}"
