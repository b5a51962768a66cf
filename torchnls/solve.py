"""`least_squares`: from the user's call to a `Solution`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .callbacks import Callback
from .covariance import covariance
from .driver import Driver, at_start
from .eager.engine import EagerEngine
from .eager.evaluator import Evaluator, JacobianOption
from .eager.lost_derivative import check_derivative
from .fused.errors import Unsupported
from .fused.record import Recorder
from .gradients.backward import differentiable, linked
from .gradients.unroll import Truncated
from .methods.line_search import Armijo
from .methods.progress import Engine
from .methods.rule import Method
from .methods.stopping import Limits, limits_for
from .options import Options
from .problem.environment import outside_compile, solver_environment, without_derivatives
from .problem.errors import CallError
from .problem.probe import Probe
from .problem.problem import Problem, Restrictions
from .problem.trial import try_out
from .solution import Origin, Solution


@outside_compile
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
    weights: Any = None,
    mask: Any = None,
    information: Any = None,
    loss: Any = None,
    bounds: tuple[Any, Any] | None = None,
    equality: Callable[..., Any] | None = None,
    manifold: Any = None,
    jacobian: JacobianOption = "auto",
    backward: str | Truncated = "implicit",
    engine: str = "auto",
    callback: Callback | None = None,
) -> Solution:
    """Minimise ½ Σ residual(x, *args)², for one problem or a batch of independent ones.

    Args:
        residual: A function of *one* problem, in plain PyTorch. It returns a tensor or a pytree of them.
        x0: The start: a tensor, or a tuple, list or dict of tensors.
        *args: Passed on to `residual`. Gradients reach them, and every tensor that `residual` captures.
        in_dims: The batch axis of each of `(x0, *args)`, as in `torch.vmap`. None is one problem.
        method: `"lm"`, `"gn"`, `"dogleg"`, or a `LevenbergMarquardt`, `GaussNewton` or `Dogleg`.
        line_search: For `"gn"`: `"armijo"`, or an `Armijo`.
        max_iter: The most steps to try for each problem. Default 1000.
        ftol: Stop when the cost falls by less than this share. Default 1e-6 in float32, off in float64.
        xtol: Stop when each unknown moves by less than this share. Default 1e-6, or 1e-11 in float64.
        gtol: Stop when the cosine between r and each column of J is below this. Defaults as `xtol`.
        weights: w = 1/σ² in ½ Σ w r². Broadcasts to the batched residual, as does `mask`.
        mask: False where an entry of the residual does not exist. Its data may be NaN.
        information: Σ⁻¹ in ½ Σ rᵀΣ⁻¹r, of shape `(..., d, d)` over the residual's last axis.
        loss: A `Huber`, `SoftL1`, `Cauchy` or `Tukey`. This and the three options above may be pytrees
            like the residual.
        bounds: `(lower, upper)`, each broadcast to x, a pytree like x, or None. Equal bounds fix an unknown.
        equality: A function with the signature of `residual`, whose result is held at zero.
        manifold: `SO2`, `SE2`, `SO3`, `SE3`, `Sphere`, a `Manifold`, a function `(x, delta)`, or a pytree
            of them like `x0`.
        jacobian: `"auto"`, `"reverse"`, `"forward"`, `"loop"`, or a function with the signature of
            `residual` that returns the `(residuals, unknowns)` matrix.
        backward: `"implicit"` is exact. `"gauss_newton"` needs no second derivatives. `"unroll"` and
            `Truncated(steps)` differentiate the iterations, and reach `x0`.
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
    restrictions = Restrictions(options.bounds, options.equality, options.manifold)
    with solver_environment():
        problem, probe = try_out(
            lambda dtype: Problem(residual, x0, args, options.in_dims, dtype, restrictions),
            Probe if options.engine == "eager" else Recorder,
        )
        evaluator = Evaluator(problem, probe.traits, options.jacobian)
        progress = at_start(problem.x0.detach())
        reason: str | None = "the batch is empty"
        if not problem.count:
            x, cost = linked(progress, problem.arguments)
        else:
            problem.weigh(
                mask=options.mask, weights=options.weights, information=options.information, loss=options.loss
            )
            method = options.chosen_method()
            limits = limits_for(problem.dtype, options.max_iter, options.ftol, options.xtol, options.gtol)
            with without_derivatives():
                check_derivative(evaluator)
                engine, reason = _choose_engine(evaluator, probe, options, method, limits)
                progress = Driver(engine, evaluator, progress).run(options.callback)
            x, cost = progress.x, progress.cost
            if torch.is_grad_enabled():
                x, cost = differentiable(evaluator, progress, options.backward, method, limits)
        return Solution(
            problem.unflatten(problem.present(x)),
            problem.present(cost),
            problem.present(progress.status),
            problem.present(progress.iterations),
            engine="eager" if reason else "fused",
            engine_reason=reason,
            _origin=Origin(lambda solution, scaled: _covariance(evaluator, solution, scaled)),
        )


@outside_compile
def _covariance(evaluator: Evaluator, solution: Solution, scaled: bool) -> Tensor:
    problem = evaluator.problem
    if solution.status.shape != ((problem.count,) if problem.batched else ()):
        raise RuntimeError(
            "This Solution is a part of another. Call covariance() on the whole, and index that."
        )
    with solver_environment():
        x = problem.flattened(solution.x).to(problem.x0)
        cost, status = solution.cost.reshape(-1).to(x), solution.status.reshape(-1).to(x.device)
        return problem.present(covariance(evaluator, x, cost, status, scaled))


def _choose_engine(
    evaluator: Evaluator, probe: Probe, options: Options, method: Method, limits: Limits
) -> tuple[Engine, str | None]:
    """The engine, and the reason if it is not the fused one."""
    problem = evaluator.problem
    try:
        if not isinstance(probe, Recorder):
            raise Unsupported('engine="eager" was asked for')
        if problem.device.type != "cpu":
            raise Unsupported(f"the inputs are on {problem.device}, and only CPU code is compiled")
        if problem.objective.formula.constraints:
            raise Unsupported("equality constraints are not compiled")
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
        return EagerEngine(evaluator, method, limits), str(obstacle)
