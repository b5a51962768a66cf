"""From a checked call to a `Solution`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..driver.driver import Driver, at_start
from ..driver.goals import Goal, Minimum, Root
from ..eager.evaluator import Evaluator
from ..eager.first_derivative import OTHER_BRANCH, check_derivative, check_other_branches, compiles_as_autograd_sees_it
from ..eager.sharded import ShardedEvaluator
from ..gradients.backward import barred, differentiable, linked
from ..gradients.covariance import covariance
from ..methods.minimize.newton_krylov import NewtonCG, NewtonKrylov
from ..methods.progress import Engine, Progress
from ..methods.step_rule import Method, Minimiser
from ..problem.leaves import behind_a_mask, flatten, is_array_like
from ..problem.problem import Problem
from ..runtime import internals
from ..runtime.entry import entry_point
from ..runtime.environment import deferred, solver_environment, without_derivatives
from ..runtime.errors import CallError, Unsupported, first_line
from ..runtime.internals import pytree
from ..runtime.ranks import Ranks
from ..runtime.tracing import as_one_node, reject_trace
from ..trace.cache import Observed, observe
from ..trace.record import Recording
from .options import Options
from .solution import Origin, Solution, check_whole

_GOALS = {"least_squares": Goal, "minimize": Minimum, "root": Root}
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
        problem, traits, recording, keeps_nothing = _observed(fn, x0, args, options)
        ranks = options.distributed and Ranks.of(options.distributed, problem.device)
        inputs = problem, traits, options.jacobian
        evaluator = ShardedEvaluator(*inputs, ranks) if ranks else Evaluator(*inputs, keeps_nothing)
        reason: str | None = "the batch is empty"
        if not problem.count:
            progress = at_start(problem.x0.detach())
            (x, cost), method = linked(progress, problem.arguments), options.chosen_method(problem.chart.n)
        else:
            problem.weigh(options.mask, options.weights, options.information, options.loss)
            if ranks:
                problem.has_dead_values = evaluator.on_any_rank(problem.has_dead_values)
            goal, progress, reason = _solved(evaluator, recording, options)
            x, cost, method = progress.x, progress.cost, goal.method
            if torch.is_grad_enabled():
                compiled = None if reason or isinstance(recording, Unsupported) else recording
                x, cost = differentiable(goal, compiled, progress, options.backward)
                x, cost = barred(x, evaluator.cuts), barred(cost, evaluator.cuts)
            evaluator.call_last(progress.x)
        return Solution(
            problem.unflatten(problem.present(x)),
            problem.present(cost),
            problem.present(progress.status),
            problem.present(progress.iterations),
            engine="eager" if reason else "fused",
            engine_reason=reason,
            method=options.name_of(method),
            _origin=Origin(functools.partial(_covariance, evaluator)),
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


def _solved(
    evaluator: Evaluator, recording: Recording | Unsupported, options: Options
) -> tuple[Goal, Progress, str | None]:
    """Also the reason, if the engine was not the fused one."""
    precedent = repeated = None
    if isinstance(recording, Recording) and options.course:
        precedent = deferred("api.repeats").Precedent(evaluator, recording, options.course)
        goal, repeated = precedent.repeated()
        if goal:
            return goal, repeated, None
    progress = repeated or at_start(evaluator.problem.x0.detach())
    with without_derivatives():
        goal, engine, reason = _plan(evaluator, recording, options, options.chosen_method(evaluator.problem.chart.n))
        driver = Driver(engine, goal, progress)
        try:
            if repeated:
                driver.follow_up(None)
                return goal, progress, reason
            progress = driver.run(options.callback, evaluator.ranks)
        except Unsupported as obstacle:  # a GPU's kernel compiles at its launch, and the careful one when it is needed
            raise CallError(f'The fused engine has failed: {obstacle}. Use engine="eager".') from obstacle
        check_other_branches(evaluator, progress.x)
    if precedent and not (reason or evaluator.cuts):
        precedent.set(goal, driver.cohorts[0])
    return goal, progress, reason


def _obstacle(options: Options) -> str | None:
    if options.engine == "eager":
        return 'engine="eager" was asked for'
    return "distributed fits are not compiled" if options.distributed else None


def _goal(evaluator: Evaluator, options: Options, method: Method) -> Goal:
    limits = options.limits(method, evaluator.problem.dtype)
    if options.kind == "minimize":
        # Neither the cost nor the gradient has a natural size, so these two are off unless given.
        limits = limits._replace(ftol=float(options.ftol or 0), gtol=float(options.gtol or 0))
    elif options.kind == "root":
        limits = limits._replace(ftol=0.0, root_ftol=float(options.ftol or 0))
        limits = limits._replace(gtol=0.0) if isinstance(method, Minimiser) else limits
    return _GOALS[options.kind](evaluator, method, limits)


def _plan(
    evaluator: Evaluator, recording: Recording | Unsupported, options: Options, method: Method
) -> tuple[Goal, Engine, str | None]:
    """The goal, the engine, and the reason if that is not the fused one."""
    goal = _goal(evaluator, options, method)
    try:
        return goal, _fused_engine(goal, recording, options), None
    except Unsupported as obstacle:
        check_derivative(evaluator)
        if options.engine == "fused":
            raise CallError(
                f'engine="fused" cannot serve this call: {obstacle}. With engine="auto" it runs eagerly.'
            ) from None
        reason = str(obstacle)
    needs_curvature = isinstance(method, NewtonCG | NewtonKrylov) or (
        isinstance(method, Minimiser) and method._compiles
    )
    fault = goal.surface.second_derivative_fault if needs_curvature else None
    if isinstance(method, NewtonKrylov):  # its products are second derivatives only by the cotangent
        fault = None if fault and fault.functions else fault
    elif fault and fault.silent and not options.automatic:  # a rough Hessian only makes for worse steps
        fault = None
    if fault:
        if not options.automatic:
            other = "newton" if options.kind == "root" else "lbfgs"
            raise CallError(
                f"method={options.name_of(method)!r} needs second derivatives, but {fault.reason}. "
                f'Use method="{other}".'
            )
        goal = _goal(evaluator, options, options.chosen_method(evaluator.problem.chart.n, hessian=False))
    return goal, goal.eager_engine(), reason


def _fused_engine(goal: Goal, recording: Recording | Unsupported, options: Options) -> Engine:
    problem = goal.problem
    if options.engine == "eager" and isinstance(recording, Unsupported):
        raise Unsupported(str(recording))
    if isinstance(goal.method, Minimiser) and not goal.method._compiles:
        raise Unsupported(f"method={options.name_of(goal.method)!r} is not compiled")
    if problem.objective.formula.constraints:
        raise Unsupported("equality constraints are not compiled")
    if options.jacobian not in ("auto", "forward"):
        raise Unsupported("the jacobian option asks for another way to differentiate")
    if isinstance(recording, Unsupported):
        raise Unsupported(str(recording))
    engine = deferred("fused.engine").FusedEngine(problem, recording, goal.method, goal.limits, goal.equations)
    if not compiles_as_autograd_sees_it(goal.evaluator, recording.memo):
        raise Unsupported(OTHER_BRANCH)
    return engine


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
        evaluator.call_last(x)
    return problem.present(matrix)
