"""`least_squares`, `minimize` and `root`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..driver.callbacks import Callback
from ..eager.evaluator import JacobianOption
from ..gradients.unroll import Truncated
from ..methods.line_search import LineSearch, LineSearchName
from ..methods.step_rule import Method
from ..runtime.entry import entry_point
from .options import BackwardName, EngineName, MinimiserName, Options, RootMethodName, SquaresMethodName
from .solution import Solution
from .solve import solve


@entry_point
def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    *args: Any,
    in_dims: Any = None,
    method: SquaresMethodName | Method = "lm",
    line_search: LineSearchName | LineSearch | None = None,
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
    backward: BackwardName | Truncated = "implicit",
    engine: EngineName = "auto",
    callback: Callback | None = None,
    distributed: Any = False,
) -> Solution:
    """Minimise ½ Σ residual(x, *args)², for one problem or a batch of independent ones.

    Args:
        residual: A function of *one* problem, in plain PyTorch. It returns a tensor or a pytree of them.
        x0: The start: a tensor, or a tuple, list or dict of tensors.
        *args: Passed on to `residual`. Gradients reach them, and every tensor that `residual` captures.
        in_dims: The batch axis of each of `(x0, *args)`, as in `torch.vmap`. None is one problem.
        method: `"lm"`, `"gn"`, `"dogleg"`, or a `LevenbergMarquardt`, `GaussNewton` or `Dogleg`.
        line_search: For `"gn"`, as in `minimize`. Default `"armijo"`.
        max_iter: The most steps to try for each problem. Default 1000.
        ftol: Stop when the cost falls by less than this fraction. Default 1e-6 in float32, off in float64.
        xtol: Stop when each unknown moves by less than this fraction. Default 1e-6, or 1e-11 in float64.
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
        callback: Called with an `Iterate` after each iteration. Returning True stops the solve. Or a list.
        distributed: True, or a process group, if each rank of `torch.distributed` has some of the observations.
            All pass the same `x0`, and get the same answer.

    Returns:
        A `Solution`. Numerical trouble does not raise: see its `status`.
    """
    return solve(residual, x0, args, Options.among("least_squares", locals()))


@entry_point
def minimize(
    f: Callable[..., Any],
    x0: Any,
    *args: Any,
    in_dims: Any = None,
    method: MinimiserName | Method = "auto",
    line_search: LineSearchName | LineSearch | None = None,
    max_iter: int | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    bounds: tuple[Any, Any] | None = None,
    equality: Callable[..., Any] | None = None,
    manifold: Any = None,
    jacobian: JacobianOption = "auto",
    backward: BackwardName | Truncated = "implicit",
    engine: EngineName = "auto",
    callback: Callback | None = None,
) -> Solution:
    """Find a local minimum of the smooth scalar `f(x, *args)`, for one problem or a batch.

    Arguments that are not listed are as in `least_squares`.

    Args:
        f: A function of *one* problem, in plain PyTorch. It returns one real number.
        method: `"auto"` is `"trust-newton"` up to 100 unknowns and `"lbfgs"` beyond. Or `"newton"`,
            `"newton-cg"`, `"bfgs"`, `"cg"`, `"gd"`, `"bb"`, or an object such as `LBFGS(history=30)`.
        line_search: `"fixed"`, `"armijo"`, `"strong_wolfe"`, `"hager_zhang"`, `"exact"`, or an object.
        max_iter: Default 1000 for Newton's methods, and 10,000 for the others.
        ftol: Stop when f falls by less than this fraction of itself. Off by default.
        xtol: Stop when the way left is less than this fraction of x. Default 1e-6, or 1e-11 in float64.
        gtol: Stop when the gradient is less than this fraction of the first. Off by default.
        jacobian: `"auto"`, `"loop"`, or a function with the signature of `f` that returns the gradient.
        backward: `"implicit"`, `"unroll"` or `Truncated(steps)`.
    """
    return solve(f, x0, args, Options.among("minimize", locals()))


@entry_point
def root(
    f: Callable[..., Any],
    x0: Any,
    *args: Any,
    in_dims: Any = None,
    method: RootMethodName | Method = "auto",
    line_search: LineSearchName | LineSearch | None = None,
    max_iter: int | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    bounds: tuple[Any, Any] | None = None,
    manifold: Any = None,
    jacobian: JacobianOption = "auto",
    backward: BackwardName | Truncated = "implicit",
    engine: EngineName = "auto",
    callback: Callback | None = None,
) -> Solution:
    """Solve `f(x, *args) = 0`, for one problem or a batch. A minimum of ‖f‖ that is no root is `STALLED`.

    Arguments that are not listed are as in `least_squares`.

    Args:
        f: A function of *one* problem. It may return more or fewer numbers than there are unknowns.
        method: `"newton"` is Newton–Raphson with a line search, by the pseudoinverse where J is not square.
            `"newton-krylov"` forms no matrix. `"auto"` takes that beyond 256 unknowns. Or `"lm"`, `"dogleg"`.
        ftol: Count ‖f‖ as zero once it is less than this fraction of the first. Off by default.
        xtol: Stop when the Newton step is less than this fraction of x. Default 1e-6, or 1e-11 in float64.
    """
    return solve(f, x0, args, Options.among("root", locals()))
