"""Choose the engine for a call and run it, or follow the launch plan of an earlier call."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..derivatives.second_order import Fault
from ..driver.driver import at_start
from ..driver.goal import Goal
from ..eager.evaluator import Evaluator
from ..eager.first_derivative import OTHER_BRANCH, check_derivative, check_other_branches, compiles_as_autograd_sees_it
from ..methods.minimize.newton_krylov import NewtonCG, NewtonKrylov
from ..methods.progress import Engine, LazyEngine, Progress
from ..methods.status import Reason
from ..methods.step_rule import Minimiser
from ..runtime.environment import without_derivatives
from ..runtime.errors import CallError, Unsupported
from ..runtime.wrappers import addresses_of
from ..trace.cache import Observed
from ..trace.plan import LaunchPlan, are_addressable, own_tensors, plan_key
from ..trace.record import Recording
from .options import Options


class Solved(NamedTuple):
    goal: Goal
    progress: Progress
    eager_reason: str | None  # None if the engine was the fused one
    plan: LaunchPlan | None


def run(evaluator: Evaluator, observed: Observed, options: Options) -> Solved:
    recording, plans = observed.recording, observed.plans
    key = plan = None
    if isinstance(recording, Recording):
        key = plan_key(evaluator.problem, options.key)
        plan = plans.by_key.get(key)
        if plan and (planned := _follow_plan(plan, evaluator, recording, options)):
            return planned
    with without_derivatives():
        goal, engine, reason = _choose_engine(evaluator, observed, options)
        driver = goal.driver(engine, at_start(evaluator.problem.x0.detach()))
        with _kernel_failures():
            progress = driver.run(options.callback, evaluator.ranks)
        check_other_branches(evaluator, progress.x)
        _note_kinks(evaluator, progress)
    if key and not (reason or evaluator.cuts):
        plan = plan or plans.by_key.put(
            key, LaunchPlan(goal.method, goal.limits, at_start(progress.x.as_subclass(Tensor)).results[1:])
        )
        if options.callback is None:
            plan.solve = plan.solve or driver.sub_batches[0].planned_launch()
    return Solved(goal, progress, reason, plan)


def _follow_plan(plan: LaunchPlan, evaluator: Evaluator, recording: Recording, options: Options) -> Solved | None:
    """None if the plan's launch does not describe this call's memory."""
    problem = evaluator.problem
    if not (plan.solve and are_addressable(own := own_tensors(problem))):
        return None
    x = problem.x0.detach().clone(memory_format=torch.contiguous_format)
    progress = Progress(x, *map(Tensor.clone, plan.initial))  # type: ignore[arg-type]
    goal = Goal(options.kind, evaluator, plan.method, plan.limits, recording)
    # A problem without data asks for the fallback, so the driver gets to see that too.
    needs_driver = plan.solve(addresses_of((*progress.results, *recording.shared, *own)))
    if needs_driver:
        with without_derivatives(), _kernel_failures():
            goal.driver(LazyEngine(goal.engine), progress).follow_up(None)
        _note_kinks(evaluator, progress)
    return Solved(goal, progress, None, plan)


def _note_kinks(evaluator: Evaluator, progress: Progress) -> None:
    evaluator.has_kinks = bool((progress.ending[:, 0] == int(Reason.KINK)).any())


@contextlib.contextmanager
def _kernel_failures() -> Iterator[None]:
    """A GPU's kernel compiles at its launch, and that of the QR fallback when it is needed."""
    try:
        yield
    except Unsupported as obstacle:
        raise CallError(f'The fused engine has failed: {obstacle}. Use engine="eager".') from obstacle


def _goal(evaluator: Evaluator, options: Options, hessian: bool = True) -> Goal:
    """`hessian` says whether the function has second derivatives."""
    method = options.chosen_method(evaluator.problem.chart.n, hessian)
    limits = options.limits(method, evaluator.problem.dtype)
    if options.kind == "minimize":
        # Neither the cost nor the gradient has a natural size, so these two are off unless given.
        limits = limits._replace(ftol=float(options.ftol or 0), gtol=float(options.gtol or 0))
    elif options.kind == "root":
        limits = limits._replace(ftol=0.0, root_ftol=float(options.ftol or 0))
        limits = limits._replace(gtol=0.0) if isinstance(method, Minimiser) else limits
    return Goal(options.kind, evaluator, method, limits)


def _choose_engine(evaluator: Evaluator, observed: Observed, options: Options) -> tuple[Goal, Engine, str | None]:
    """The goal, the engine, and the reason if that is not the fused one."""
    goal = _goal(evaluator, options)
    try:
        recording = _compilable(goal, observed.recording, options)
        engine = goal.fused_engine(recording)
        if not compiles_as_autograd_sees_it(evaluator, observed.plans):
            raise Unsupported(OTHER_BRANCH)
        return replace(goal, recording=recording), engine, None
    except Unsupported as obstacle:
        check_derivative(evaluator)
        if options.engine == "fused":
            raise CallError(
                f'engine="fused" cannot serve this call: {obstacle}. With engine="auto" it runs eagerly.'
            ) from None
        reason = str(obstacle)
    if fault := _fault_for_method(goal, options):
        if not options.automatic:
            other = "newton" if options.kind == "root" else "lbfgs"
            raise CallError(
                f"method={options.name_of(goal.method)!r} needs second derivatives, but {fault.reason}. "
                f'Use method="{other}".'
            )
        goal = _goal(evaluator, options, hessian=False)
    return goal, goal.eager_engine(), reason


def _compilable(goal: Goal, recording: Recording | Unsupported, options: Options) -> Recording:
    """Raises `Unsupported`, with the reason that the user is to see."""
    if options.engine == "eager" and isinstance(recording, Unsupported):  # this reason ranks first
        raise Unsupported(str(recording))
    if isinstance(goal.method, Minimiser) and not goal.method._compiles:
        raise Unsupported(f"method={options.name_of(goal.method)!r} is not compiled")
    if goal.problem.objective.formula.constraints:
        raise Unsupported("equality constraints are not compiled")
    if options.jacobian not in ("auto", "forward"):
        raise Unsupported("the jacobian option asks for another way to differentiate")
    if isinstance(recording, Unsupported):
        raise Unsupported(str(recording))
    return recording


def _fault_for_method(goal: Goal, options: Options) -> Fault | None:
    """Why the function lacks the second derivatives that the method uses."""
    method = goal.method
    uses_them = isinstance(method, NewtonCG | NewtonKrylov) or (isinstance(method, Minimiser) and method._compiles)
    if not (uses_them and (fault := goal.surface.second_derivative_fault)):
        return None
    if isinstance(method, NewtonKrylov):  # it differentiates a VJP by its vector, which every Function allows
        return None if fault.functions else fault
    return None if fault.silent and not options.automatic else fault  # a rough Hessian only makes for worse steps
