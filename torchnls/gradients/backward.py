"""Decide whether a solution needs a graph, and have the chosen mode build it."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..derivatives.backward_hooks import failing
from ..derivatives.first_order import Cut
from ..derivatives.node_modes import with_precise_backward
from ..driver.goal import Goal
from ..eager.evaluator import Evaluator
from ..methods.progress import Progress
from ..methods.status import Reason, Status
from ..runtime.environment import deferred
from ..runtime.wrappers import is_transformed
from ..trace.plan import LaunchPlan
from ..trace.record import Recording
from . import kinks, stationarity, unroll
from .implicit import warning
from .lagrangian import Lagrangian
from .unroll import Truncated


def with_zero_gradients(progress: Progress, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    """x and the cost, tied to each input so that it gets a gradient even if no problem is finite."""
    link = sum(
        (value.unsqueeze(0)[:0].sum().real.to(progress.x) for value in inputs if value.requires_grad),
        progress.x.new_zeros(()),
    )
    return progress.x + link, progress.cost + link


def is_unrolled(backward: str | Truncated) -> bool:
    return backward == "unroll" or isinstance(backward, Truncated)


def differentiable(
    goal: Goal, progress: Progress, backward: str | Truncated, recording: Recording | None, plan: LaunchPlan | None
) -> tuple[Tensor, Tensor]:
    """`progress.x` and `progress.cost`, with their derivatives. `recording` and `plan` are a fused solve's."""
    if not goal.evaluator.has_kinks:
        return _smooth(goal, progress, backward, recording, plan)
    kinked = (progress.ending[:, 0] == int(Reason.KINK)) & (progress.status == Status.CONVERGED)
    if not (kinked.any() and kinks.is_differentiable(goal, progress.x, kinked.nonzero()[:, 0])):
        x, cost = _smooth(goal, progress, backward, recording, plan)
        return warning(x, kinked, kinks.INEXACT), warning(cost, kinked, kinks.INEXACT)
    # In every mode: the steps that led to a kink were the verdict's, and JᵀJ does not see it.
    # The other backwards skip a problem that is NON_FINITE.
    others = progress._replace(status=progress.status.masked_fill(kinked, Status.NON_FINITE))
    x, cost = _smooth(goal, others, backward, recording, plan)
    if not (x.requires_grad or cost.requires_grad or _hides_inputs(goal.evaluator, progress, kinked)):
        return x, cost
    return with_precise_backward(kinks.attach)(goal, progress.x, kinked, x, cost)


def _smooth(
    goal: Goal, progress: Progress, backward: str | Truncated, recording: Recording | None, plan: LaunchPlan | None
) -> tuple[Tensor, Tensor]:
    evaluator, problem = goal.evaluator, goal.problem
    unrolled = is_unrolled(backward)
    # A user's manifold is a function that a kernel's backward would have to keep as it was.
    if recording and recording.differentiable and not (unrolled or problem.chart.custom or is_transformed()):
        return deferred("gradients.compiled").attach(goal, recording, plan, progress, exact=backward == "implicit")
    options = [*problem.objective.tensors.values(), *(problem.bounds or ())]
    inputs = [*problem.arguments, *evaluator.traits.captured, *options, *[problem.x0] * unrolled]
    finite = progress.status != Status.NON_FINITE
    wanted = any(value.requires_grad for value in inputs) or _hides_inputs(evaluator, progress, finite)
    if not evaluator.on_any_rank(wanted):
        return progress.x, progress.cost
    x, cost = with_zero_gradients(progress, inputs)
    if not finite.any():
        return x, cost
    if unrolled:
        steps = int(backward.steps) if isinstance(backward, Truncated) else None
        return with_precise_backward(unroll.attach)(goal, progress, x, cost, steps)
    return with_precise_backward(stationarity.attach)(
        goal, progress.x, progress.status, x, cost, backward == "implicit"
    )


def _hides_inputs(evaluator: Evaluator, progress: Progress, finite: Tensor) -> bool:
    """Whether a derivative may be wanted for a tensor that the probe could not see."""
    return is_transformed() or Lagrangian(evaluator, progress.x).has_derivative(finite.nonzero()[:, 0])


def raising_at_cuts(value: Tensor, cuts: Sequence[Cut]) -> Tensor:
    """`value`, whose backward raises if it is asked for a gradient that would have to cross one of the `cuts`."""
    for operator, _, tie in cuts:
        message = (
            f"The function applies {operator}, to which torch gives no derivative, to a tensor that requires grad. "
            "Wrap it in a torch.autograd.Function with a backward of your own, or detach its input."
        )
        value = value if tie is None else value + failing(tie, message).to(value)
    return value
