"""Run an engine over a batch until every problem has a status."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from .callbacks import Callback, Iterate
from .eager.evaluator import Evaluator
from .eager.plateau import on_plateau
from .methods.progress import Engine, Progress
from .methods.status import MAYBE_FLAT, NEEDS_QR, RUNNING, Status
from .problem.problem import Problem


def at_start(problem: Problem) -> Progress:
    x = problem.x0.detach().clone(memory_format=torch.contiguous_format)
    iterations = x.new_zeros(problem.count, dtype=torch.int64)
    return Progress(x, x.new_empty(problem.count), torch.full_like(iterations, RUNNING), iterations)


def drive(problem: Problem, engine: Engine, evaluator: Evaluator, callback: Callback | None) -> Progress:
    progress = at_start(problem)
    status = progress.status
    cohorts = [engine.start(progress, None, orthogonal=False)]

    def advance(until: int | None) -> None:
        for cohort in cohorts:
            cohort.advance(until)
        if len(rows := _rows_with(status, NEEDS_QR)):
            cohorts.append(engine.start(progress, rows, orthogonal=True))
            cohorts[-1].advance(until)

    if callback is None:
        advance(None)
    else:
        for iteration in itertools.count(1):
            advance(iteration)
            if progress.iterations.max() < iteration:
                break
            if _asks_to_stop(callback, _iterate(problem, progress, iteration)):
                status[status == RUNNING] = Status.STOPPED
                break

    if len(rows := _rows_with(status, MAYBE_FLAT)):
        flat = on_plateau(evaluator, progress.x[rows], rows)
        status[rows] = torch.where(flat, Status.STALLED, Status.CONVERGED)
    return progress


def _rows_with(status: Tensor, code: int) -> Tensor:
    return (status == code).nonzero()[:, 0]


def _iterate(problem: Problem, progress: Progress, iteration: int) -> Iterate:
    return Iterate(
        iteration=iteration,
        x=problem.unflatten(problem.present(progress.x.clone())),
        cost=problem.present(progress.cost.clone()),
        running=problem.present(progress.status == RUNNING),
    )


def _asks_to_stop(callback: Callback, iterate: Iterate) -> bool:
    answer = callback(iterate)
    if isinstance(answer, Tensor) and answer.numel() != 1:
        raise ValueError(
            f"callback must return True to stop, or None; got a tensor of shape {tuple(answer.shape)}. "
            "Reduce it with .all() or .any()."
        )
    return bool(answer)
