"""Find out whether autograd's second derivatives of a problem's functions can be believed."""

from __future__ import annotations

from collections import Counter

import torch
from torch import Tensor

from ..derivatives.backward_hooks import failing
from ..derivatives.forward_mode import forward_mode_agrees
from ..derivatives.passes import generic, verify, vjp
from ..derivatives.second_order import AtStep, Fault, raised_fault, relative_step, silent_fault
from ..runtime.environment import without_derivatives
from ..runtime.errors import ResidualError
from ..runtime.internals import in_forward_mode
from ..runtime.wrappers import as_variable
from .evaluator import Evaluator
from .ops import box_of, wiggle

_MOST_TESTS = 8  # of one custom Function


def second_derivative_fault(evaluator: Evaluator, x: Tensor, rows: Tensor) -> Fault | None:
    """Going by some of the problems `rows`. `x` has a point for every problem."""
    if in_forward_mode() and torch.is_grad_enabled():
        check_forward_mode(evaluator, x, int(rows[-1]))
    with without_derivatives():
        if callable(evaluator.jacobian) and (reason := _why_only_the_given_jacobian_serves(evaluator, x, rows[:1])):
            return Fault(reason)
        # A custom Function may lie on a branch that only some problems take, or be linear where one of them is.
        spread = sorted({k * (len(rows) - 1) // (_MOST_TESTS - 1) for k in range(_MOST_TESTS)})
        chosen = rows if evaluator.traits.python_read and evaluator.looped else rows[spread]
        tests, settled, faults = Counter[str](), set[str](), list[Fault]()
        for row in chosen.tolist():
            fn, inputs = _around(evaluator, x[row].detach(), row)
            step = small_step(evaluator, x, row)
            raised, names = raised_fault(fn, step)
            if raised:
                return raised
            tests.update(names)
            for name in (name for name in names if name not in settled and tests[name] <= _MOST_TESTS):
                if found := silent_fault(fn, step, inputs, name):
                    settled.add(name)
                    faults += [found] if isinstance(found, Fault) else []
            if settled.issuperset(names) and not evaluator.traits.python_read:
                break
    functions = tuple({name: None for fault in faults for name in fault.functions})
    return next(
        (fault for fault in faults if not fault.functions), faults[0]._replace(functions=functions) if faults else None
    )


def barred_if_inexact(covariance: Tensor, evaluator: Evaluator, x: Tensor, rows: Tensor) -> Tensor:
    """`covariance`, whose backward raises if autograd would drop a part of J's derivative."""
    traits, findings = evaluator.traits, evaluator.findings
    custom = (
        traits.hidden_derivative or findings.asks_about_grad or traits.python_read or evaluator.problem.chart.custom
    )
    if covariance.requires_grad and custom and (fault := second_derivative_fault(evaluator, x, rows)) and fault.silent:
        return failing(covariance, f"The gradient of a covariance needs second derivatives, but {fault.reason}.")
    return covariance


def check_forward_mode(evaluator: Evaluator, x: Tensor, row: int) -> None:
    """In forward mode a solution's tangent comes from torch's rules for that mode, of which some are wrong."""
    residual, retract, at = evaluator.residual(), evaluator.problem.chart.retract, x[row].detach()
    inputs = [at.new_zeros(evaluator.problem.chart.n), *(value[row].detach() for value in evaluator.problem.data)]
    if not forward_mode_agrees(lambda step, *data: residual(retract(at, step), *data), inputs):
        raise ResidualError(
            "For an operator of this function, torch's forward mode gives another derivative than plain autograd. "
            "Differentiate the solve in reverse mode: by backward, torch.func.grad or torch.func.jacrev."
        )


def small_step(evaluator: Evaluator, x: Tensor, row: int) -> Tensor:
    """For finite differences at `x[row]`. Twice as far is still within the bounds."""
    problem = evaluator.problem
    at = problem.chart.tangent_coordinates(x[row, None].detach())
    step = relative_step(x.dtype) * wiggle(at)
    if box := box_of(problem, torch.tensor([row], device=x.device)):
        below, above = (box.lower.detach().T - at) / 2, (box.upper.detach().T - at) / 2
        step = torch.where((step < below) | (step > above), -step, step).clamp(below, above)
    return step[0]


def _around(evaluator: Evaluator, x: Tensor, row: int) -> tuple[AtStep, list[Tensor]]:
    """The output of the problem `row` at a step from `x`, and the other tensors that it is differentiated by."""
    residual, retract = evaluator.residual(), evaluator.problem.chart.retract
    data = [as_variable(value[row]) if value.requires_grad else value[row] for value in evaluator.problem.data]
    inputs = [value for value in (*data, *evaluator.traits.captured) if value.requires_grad]
    return lambda step: residual(retract(x, step), *data), inputs


def _why_only_the_given_jacobian_serves(evaluator: Evaluator, x: Tensor, row: Tensor) -> str | None:
    traits = evaluator.traits
    if traits.lost_derivative or not traits.uses_unknowns:
        return "the function leaves torch, so autograd cannot differentiate it"
    if cut := next((cut for cut in evaluator.cuts if cut.from_x), None):
        return f"torch gives {cut.operator} no derivative"
    if traits.hidden_derivative and not _agrees(evaluator, _around(evaluator, x[row][0].detach(), int(row))[0], x, row):
        return f"autograd's derivative is not that of jacobian=, because of {traits.hidden_derivative}"
    return None


def _agrees(evaluator: Evaluator, fn: AtStep, x: Tensor, row: Tensor) -> bool:
    jacobian = next(evaluator.raw_chunks(x[row].detach(), row))[2][0]
    weights, step = generic(jacobian[:, 0]), as_variable(jacobian.new_zeros(jacobian.shape[1]))
    try:
        with torch.enable_grad():
            verify(jacobian, weights, vjp(fn(step), step, weights, graph=False))
    except RuntimeError:
        return False
    return True
