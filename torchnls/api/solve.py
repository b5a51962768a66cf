"""From a checked call to a `Solution`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..driver.driver import at_start
from ..eager.evaluator import Evaluator
from ..eager.sharded import ShardedEvaluator
from ..gradients.backward import differentiable, raising_at_cuts, with_zero_gradients
from ..gradients.covariance import covariance
from ..problem.leaves import behind_a_mask, flatten, is_array_like
from ..problem.problem import Problem
from ..runtime import internals
from ..runtime.entry import entry_point
from ..runtime.environment import solver_environment
from ..runtime.errors import CallError, Unsupported, first_line
from ..runtime.internals import pytree
from ..runtime.ranks import Ranks
from ..runtime.tracing import as_one_node, reject_trace
from ..trace.cache import Observed, observe
from .engines import run
from .options import Options
from .solution import Origin, Solution, check_whole

_UNPROVEN = 'whose kernel has not been run on hardware, so that only engine="fused" selects it'


def check_function(fn: Any, options: Options) -> None:
    if not callable(fn):
        name = "residual" if options.kind == "least_squares" else "f"
        raise TypeError(f"{name} must be a function of (x, *args); got {type(fn).__name__}.")


def solve(fn: Callable[..., Any], x0: Any, args: tuple[Any, ...], options: Options) -> Solution:
    check_function(fn, options)
    if internals.is_jit_tracing():
        return _traced(fn, x0, args, options)
    with solver_environment():
        args = args if options.mask is None else behind_a_mask(args)
        observed = _observed(fn, x0, args, options)
        problem, traits, recording = observed[:3]
        ranks = options.distributed and Ranks.of(options.distributed, problem.device)
        inputs = problem, traits, options.jacobian
        evaluator = ShardedEvaluator(*inputs, ranks) if ranks else Evaluator(*inputs, observed.retains_no_tensors)
        reason: str | None = "the batch is empty"
        ends = None
        if not problem.count:
            progress = at_start(problem.x0.detach())
            (x, cost), method = with_zero_gradients(progress, problem.arguments), options.chosen_method(problem.chart.n)
        else:
            problem.weigh(options.mask, options.weights, options.information, options.loss)
            if ranks:
                problem.has_ignored_nans = evaluator.on_any_rank(problem.has_ignored_nans)
            goal, progress, reason, plan = run(evaluator, observed, options)
            x, cost, method = progress.x, progress.cost, goal.method
            flat = progress.x if problem.chart.flat else None
            ends = cost, progress.ending, flat, goal.limits[:4], *problem.unknowns
            if torch.is_grad_enabled():
                compiled = None if reason or isinstance(recording, Unsupported) else recording
                x, cost = differentiable(goal, progress, options.backward, compiled, plan)
                x, cost = raising_at_cuts(x, evaluator.cuts), raising_at_cuts(cost, evaluator.cuts)
            evaluator.rerun_at_solution(progress.x)
        return Solution(
            problem.unflatten(problem.present(x)),
            problem.present(cost),
            problem.present(progress.status),
            problem.present(progress.iterations),
            engine="eager" if reason else "fused",
            engine_reason=reason,
            method=options.name_of(method),
            _origin=Origin(functools.partial(_covariance, evaluator), ends),
        )


def _observed(fn: Callable[..., Any], x0: Any, args: tuple[Any, ...], options: Options) -> Observed:
    """An argument such as a pandas Series reaches the function as it is. If that fails, it becomes a tensor."""

    def make_problem(dtype: torch.dtype | None) -> Problem:
        return Problem(fn, x0, args, options.in_dims, dtype, options.restrictions, options.kind == "minimize")

    settings = _obstacle(options), None if options.engine == "fused" else _UNPROVEN
    try:
        return observe(make_problem, *settings)
    except Exception as error:
        leaves = [leaf for k, arg in enumerate(args) for leaf in flatten(f"args[{k}]", arg, False)[0]]
        if not (foreign := [leaf.describe() for leaf in leaves if is_array_like(leaf.value)]):
            raise
        failure = error
    args = pytree.tree_map_only(is_array_like, np.asarray, args)
    try:
        return observe(make_problem, *settings)
    except Exception as error:
        raise CallError(
            f"The function cannot compute with {', '.join(foreign)} as it is ({first_line(failure)}), nor as a tensor "
            f"({first_line(error)}). Pass tensors or NumPy arrays; for a table, a dict of its columns."
        ) from error


def _traced(fn: Callable[..., Any], x0: Any, args: tuple[Any, ...], options: Options) -> Solution:
    """For torch.jit.trace."""
    fields = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}

    def node(result_of: Callable[[Solution], Any]) -> Any:
        return as_one_node(lambda *given, **own: result_of(solve(*given, Options(**own))), (fn, x0, args), fields)  # type: ignore[call-arg]

    origin = Origin(lambda _, scaled, of: node(lambda solution: solution.covariance(scaled, of=of)))
    return dataclasses.replace(node(lambda solution: solution), _origin=origin)


def _obstacle(options: Options) -> str | None:
    if options.engine == "eager":
        return 'engine="eager" was asked for'
    return "distributed fits are not compiled" if options.distributed else None


@entry_point
def _covariance(evaluator: Evaluator, solution: Solution, scaled: bool, of: Any) -> Tensor:
    problem = evaluator.problem
    if of is not None:
        raise TypeError("of selects variables of a Graph. Here, index the matrix that covariance() returns.")
    if problem.scalar:
        raise RuntimeError("covariance() needs residuals, and minimize has none. Use least_squares.")
    reject_trace("the covariance of an earlier solve")
    check_whole(solution, problem.count, problem.batched)
    with solver_environment():
        x = problem.flattened(solution.x).to(problem.x0)
        cost, status = solution.cost.reshape(-1).to(x), solution.status.reshape(-1).to(x.device)
        matrix = covariance(evaluator, x, cost, status, scaled)
        evaluator.rerun_at_solution(x)
    return problem.present(matrix)
