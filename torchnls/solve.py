"""`least_squares`: from the user's call to a `Solution`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from .callbacks import Callback
from .driver import at_start, drive
from .eager.engine import EagerEngine
from .eager.evaluator import Evaluator, JacobianOption
from .eager.lost_derivative import check_derivative
from .fused.errors import Unsupported
from .fused.record import Recorder
from .gradients import implicit
from .methods.line_search import Armijo
from .methods.progress import Engine
from .methods.rule import Method
from .methods.stopping import limits_for
from .options import Options
from .problem.errors import CallError
from .problem.probe import Probe
from .problem.problem import Problem
from .problem.trial import try_out
from .solution import Solution


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    *args: Any,
    in_dims: Any = None,
    method: str | Method = "lm",
    line_search: str | Armijo | None = None,
    max_iter: int | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    jacobian: JacobianOption = "auto",
    backward: str = "implicit",
    engine: str = "auto",
    callback: Callback | None = None,
) -> Solution:
    """Minimise ½ Σ residual(x, *args)², for one problem or a batch of independent ones.

    Args:
        residual: A function of *one* problem, in plain PyTorch. It returns a tensor or a pytree of them.
        x0: The start: a tensor, or a tuple, list or dict of tensors.
        *args: Passed on to `residual`. Gradients reach them, and every tensor that `residual` captures.
        in_dims: The batch axis of each of `(x0, *args)`, as in `torch.vmap`. None is one problem.
        method: `"lm"`, `"gn"`, or a `LevenbergMarquardt` or `GaussNewton` with its own settings.
        line_search: For `"gn"`: `"armijo"`, or an `Armijo`.
        max_iter: The most steps to try for each problem. Default 1000.
        ftol: Stop when the cost falls by less than this share. Default 1e-6 in float32, off in float64.
        xtol: Stop when each unknown moves by less than this share. Default 1e-6, or 1e-11 in float64.
        gtol: Stop when the cosine between r and each column of J is below this. Defaults as `xtol`.
        jacobian: `"auto"`, `"reverse"`, `"forward"`, `"loop"`, or a function with the signature of
            `residual` that returns the `(residuals, unknowns)` matrix.
        backward: `"implicit"` is exact. `"gauss_newton"` needs no second derivatives.
        engine: `"auto"`, `"eager"`, or `"fused"`, which raises where it cannot serve.
        callback: Called with an `Iterate` after each iteration. Returning True stops the solve.

    Returns:
        A `Solution`. Numerical trouble does not raise: see its `status`.
    """
    return solve(residual, x0, args, Options.among(locals()))


def check_residual(residual: Any) -> None:
    if not callable(residual):
        raise TypeError(f"residual must be a function of (x, *args); got {type(residual).__name__}.")


def solve(residual: Callable[..., Any], x0: Any, args: tuple[Any, ...], options: Options) -> Solution:
    check_residual(residual)
    differentiable = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
        problem, probe = try_out(
            lambda dtype: Problem(residual, x0, args, options.in_dims, dtype),
            Probe if options.engine == "eager" else Recorder,
        )
        evaluator = Evaluator(problem, probe.traits, options.jacobian)
        with torch.no_grad():
            if problem.count:
                check_derivative(problem, probe.traits, evaluator)
                engine, reason = _choose_engine(problem, probe, evaluator, options)
                progress = drive(problem, engine, evaluator, options.callback)
            else:
                progress, reason = at_start(problem), "the batch is empty"
        x, cost = progress.x, progress.cost
        if differentiable:
            x, cost = implicit.attach(problem, probe.traits, evaluator, progress, options.backward)
        return Solution(
            problem.unflatten(problem.present(x)),
            problem.present(cost),
            problem.present(progress.status),
            problem.present(progress.iterations),
            engine="eager" if reason else "fused",
            engine_reason=reason,
        )


def _choose_engine(
    problem: Problem, probe: Probe, evaluator: Evaluator, options: Options
) -> tuple[Engine, str | None]:
    """The engine, and the reason if it is not the fused one."""
    method = options.chosen_method()
    limits = limits_for(problem.dtype, options.max_iter, options.ftol, options.xtol, options.gtol)
    try:
        if not isinstance(probe, Recorder):
            raise Unsupported('engine="eager" was asked for')
        if problem.device.type != "cpu":
            raise Unsupported(f"the inputs are on {problem.device}, and only CPU code is compiled")
        if options.jacobian not in ("auto", "forward"):
            raise Unsupported("the jacobian option asks for another way to differentiate")
        recording = probe.recording()
        from .fused.engine import FusedEngine  # LLVM is slow to load, so only when it is needed

        return FusedEngine(problem, recording, method, limits), None
    except Unsupported as obstacle:
        if options.engine == "fused":
            raise CallError(
                f'engine="fused" cannot serve this call: {obstacle}. With engine="auto" it runs eagerly.'
            ) from None
        return EagerEngine(evaluator, probe.traits.size, method, limits), str(obstacle)
