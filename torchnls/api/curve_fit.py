"""`curve_fit`: SciPy's call, on top of `least_squares`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..methods.settings import check_choice
from ..methods.status import Reason, Status
from ..problem.bounds import warn_of_pairs
from ..problem.leaves import Leaf, common_device, common_dtype, is_numeric_list, with_tensor
from ..problem.losses import Cauchy, Huber, SoftL1
from ..runtime.entry import entry_point
from ..runtime.errors import CallError, first_index, warn
from ..runtime.tracing import traced_as_one_node
from ..trace.probe import Probe
from .functions import least_squares
from .messages import summary, why
from .options import EngineName
from .solution import Solution

_METHODS: dict[str, Any] = {"lm": "lm", "trf": "lm", "dogbox": "dogleg", "gn": "gn", "dogleg": "dogleg"}
_LOSSES = {"linear": None, "huber": Huber, "soft_l1": SoftL1, "cauchy": Cauchy}
_NOT_TORCH = (
    "The model computes outside torch ({how}), so it cannot be differentiated. Replace NumPy and math "
    "functions with torch's (np.exp → torch.exp, np.sin → torch.sin, np.where → torch.where), and make "
    "the arrays that it uses tensors with torch.as_tensor."
)


@entry_point
@traced_as_one_node
def curve_fit(
    model: Callable[..., Tensor],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-math.inf, math.inf),
    method: Any = None,
    jac: Callable[..., Tensor] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    maxfev: int | None = None,
    max_nfev: int | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    loss: Any = None,
    f_scale: float = 1.0,
    engine: EngineName = "auto",
) -> tuple[Any, ...]:
    """Fit `model(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does. Returns `(popt, pcov)`.

    The results are differentiable tensors. A single fit that fails raises a RuntimeError. In a batch the
    failed fits are NaN, with a warning. A fit in which a parameter recedes without end is returned, with a warning.

    Args:
        model: The model for one curve, written with torch's functions.
        xdata: `(m,)`, or `(k, m)` for k predictors, optionally after the batch axes of `ydata`.
        ydata: `(..., m)`. Leading axes are a batch. Tensors, NumPy arrays and lists all work.
        p0: `(n,)` or `(..., n)`. Default: ones, or a point inside the bounds.
        sigma: Standard deviations that broadcast to `ydata`, or a covariance `(..., m, m)`. A shape equal
            to that of `ydata` always means the former.
        absolute_sigma: If False, `pcov` is scaled by the reduced χ².
        check_finite: Raise for NaN or inf in the data. Default: unless `nan_policy` is given.
        bounds: `(lower, upper)`, each broadcast to `popt`, or a `scipy.optimize.Bounds`.
        method: As in `least_squares`. SciPy's `"trf"` means `"lm"`, and `"dogbox"` means `"dogleg"`.
        jac: `jac(xdata, *params)`, of shape `(m, n)`. Not needed; the fit runs eagerly with it.
        full_output: Also return `infodict` (`nfev`, `fvec` and the `solution`), `mesg` and `ier`.
        nan_policy: `"raise"`, or `"omit"` to leave out the points where `xdata` or `ydata` is NaN.
        maxfev: The most iterations, as is `max_nfev`.
        ftol: As in `least_squares`, as are `xtol`, `gtol` and `engine`.
        loss: As in `least_squares`; or SciPy's name for it, with `f_scale` as its scale.
    """
    if not callable(model):
        raise TypeError(f"The model must be a function of (x, *params); got {type(model).__name__}.")
    if nan_policy is not None:
        check_choice("nan_policy", nan_policy, ("raise", "omit"))
    if isinstance(loss, str):
        check_choice("loss", loss, _LOSSES)
        loss = kind(f_scale) if (kind := _LOSSES[loss]) else None
    if hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    x, y, start, deviations = _tensors(xdata=xdata, ydata=ydata, p0=p0, sigma=sigma)
    if not isinstance(y, Tensor) or y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError("ydata must be an array of shape (..., m), with at least one point.")
    batch = _Curves(y.shape[:-1])
    lower, upper = _limits(bounds, y)
    start = _default_start(model, lower, upper) if start is None else torch.atleast_1d(start)
    own_x = _is_batched(model, x, y, start.reshape(-1, start.shape[-1])[0])
    present = _present(x, y, own_x, nan_policy, check_finite)
    weighting, whiten = _weighting(deviations, y, present, batch)
    if (n := start.shape[-1]) == 2:
        warn_of_pairs(bounds)

    deviations = weighting.pop("deviations", None)
    shared = deviations is None or len(deviations) == 1

    def residual(p: Tensor, x: Any, y: Tensor, sigma: Tensor | None) -> Tensor:
        r = model(x, *p.unbind()) - y
        return r if sigma is None else r / sigma

    def jacobian(p: Tensor, x: Any, y: Tensor, sigma: Tensor | None) -> Tensor:
        assert callable(jac)
        return jac(x, *p.unbind()) / (1 if sigma is None else sigma[:, None])

    solution = least_squares(
        residual,
        batch.flat("p0", start, n),
        x.reshape(batch.size, *x.shape[len(batch.shape) :]) if own_x else x,
        batch.flat("ydata", y, y.shape[-1]),
        deviations[0] if shared and deviations is not None else deviations,
        in_dims=(0, 0 if own_x else None, 0, None if shared else 0),
        method=_METHODS.get(method, method) if isinstance(method, str) else method or "lm",
        max_iter=maxfev or max_nfev,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        loss=loss,
        bounds=(batch.flat("bounds[0]", lower, n), batch.flat("bounds[1]", upper, n))
        if lower.isfinite().any() or upper.isfinite().any() or (lower >= upper).any()
        else None,
        jacobian=jacobian if callable(jac) else "auto",
        engine=engine,
        **weighting,
    )
    _name_parameters(solution, model)
    popt, pcov = map(batch.restored, _results(solution, bool(batch.shape), absolute_sigma))
    if not full_output:
        return popt, pcov
    curves = zip(solution.x, x.flatten(0, len(batch.shape) - 1) if own_x else [x] * batch.size, strict=True)
    fvec = whiten(batch.restored(torch.stack([model(at, *p.unbind()).expand(y.shape[-1]) for p, at in curves])) - y)
    info = {"nfev": batch.restored(solution.iterations + 1), "fvec": fvec, "solution": solution}
    message = f"{int(solution.success.sum())} of {batch.size} fits converged."
    message += "" if batch.shape else f" {solution.message(0)}"
    return popt, pcov, info, message, batch.restored(torch.where(solution.success, 1, 5))


class _Curves:
    """The leading axes of `ydata`, which the solver sees as one."""

    def __init__(self, shape: torch.Size) -> None:
        self.shape, self.size = shape, shape.numel()

    def flat(self, name: str, value: Tensor, *tail: int) -> Tensor:
        try:
            return value.expand(*self.shape, *tail).reshape(self.size, *tail)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to {(*self.shape, *tail)}."
            ) from None

    def option(self, name: str, value: Tensor, *tail: int) -> Tensor:
        """As `flat`, but one that all curves share stays shared."""
        flat = self.flat(name, value, *tail)
        return flat[:1] if value.ndim <= len(tail) else flat

    def restored(self, value: Tensor) -> Tensor:
        return value.reshape(self.shape + value.shape[1:])


def _as_leaf(name: str, value: Any) -> Leaf:
    if isinstance(value, list | tuple) and value and not is_numeric_list(value):
        rows = [_as_leaf(name, row) for row in value]
        if all(isinstance(row.value, Tensor) for row in rows) and len({row.value.shape for row in rows}) == 1:
            dtype = common_dtype(rows) or torch.float64
            return Leaf(name, torch.stack([row.value.to(common_device(rows), dtype) for row in rows]))
    elif np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    elif isinstance(value, range) or (hasattr(value, "__array__") and not isinstance(value, Tensor)):
        value = np.asarray(value)
    return with_tensor(Leaf(name, value), convert_numbers=True)


def _tensors(**given: Any) -> list[Any]:
    """In one floating dtype: float64, as in SciPy, unless `ydata` is a float32 tensor and nothing is wider."""
    leaves = [_as_leaf(name, value) for name, value in given.items()]
    y = given["ydata"]
    narrow = isinstance(y, Tensor) and (y.is_floating_point() or y.is_complex())
    dtype = (common_dtype(leaves) if narrow else None) or torch.float64
    device = common_device([Leaf(name, value) for name, value in given.items()])
    values = [leaf.value for leaf in leaves]
    return [
        v.to(device, dtype.to_complex() if v.is_complex() else dtype) if isinstance(v, Tensor) else v for v in values
    ]


def _limits(bounds: Any, y: Tensor) -> tuple[Tensor, Tensor]:
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list | Tensor | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper); got {bounds!r}.")
    sides = [
        _as_leaf("bounds", free if side is None else side).value
        for side, free in zip(bounds, (-math.inf, math.inf), strict=True)
    ]
    if not all(isinstance(side, Tensor) for side in sides):
        raise ValueError(f"bounds must hold numbers, with inf for no limit; got {bounds!r}.")
    return sides[0].to(y.real), sides[1].to(y.real)


def _default_start(model: Callable[..., Tensor], lower: Tensor, upper: Tensor) -> Tensor:
    parameters = inspect.signature(model).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("The number of parameters cannot be read from the model's signature. Pass p0.")
    inside = torch.where(lower.isfinite(), lower + 1, torch.where(upper.isfinite(), upper - 1, 1.0))
    inside = torch.where(lower.isfinite() & upper.isfinite(), (lower + upper) / 2, inside).detach()
    if inside.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(f"bounds has {inside.shape[-1]} entries, but the model has {count} parameters.")
    return inside.expand(*inside.shape[:-1], count)


def _is_batched(model: Callable[..., Tensor], x: Any, y: Tensor, p: Tensor) -> bool:
    """Whether each curve has its own `xdata`. The model's result decides where the shapes cannot."""
    axes = y.ndim - 1
    if axes and isinstance(x, Tensor) and x.ndim > axes and x.shape[:axes] == y.shape[:-1]:
        if not y.numel():
            return True
        try:
            if _evaluated(model, x[(0,) * axes], p).shape == y.shape[-1:]:
                return True
        except (RuntimeError, ValueError, IndexError):
            pass
    try:
        shape = _evaluated(model, x, p).shape
    except (RuntimeError, IndexError) as error:
        if isinstance(error, CallError) or not axes:
            raise
        raise CallError(f"The model raised {error!r} for xdata {tuple(x.shape)}; ydata is {tuple(y.shape)}.") from error
    if shape not in ((), (1,), y.shape[-1:]):
        raise ValueError(
            f"The model returns shape {tuple(shape)}, but each curve of ydata {tuple(y.shape)} has "
            f"{y.shape[-1]} points on the last axis. Flatten an image; leading axes of ydata are a batch."
        )
    return False


def _evaluated(model: Callable[..., Tensor], x: Any, p: Tensor) -> Tensor:
    def curve(p: Tensor) -> Tensor:
        value = model(x.detach() if isinstance(x, Tensor) else x, *p.unbind())
        if not isinstance(value, Tensor):
            raise TypeError(_NOT_TORCH.format(how=f"it returns {type(value).__name__}"))
        return value

    probe = Probe()
    try:
        with torch.inference_mode(False):
            value = probe.observe(curve, p.detach().clone(), [])
    except (TypeError, RuntimeError, ValueError) as error:
        if probe.traits.python_read is None and "numpy" not in str(error).lower():
            raise
        raise TypeError(_NOT_TORCH.format(how=probe.traits.python_read or "NumPy")) from error
    if (how := probe.traits.lost_derivative) and ("NumPy" in how or "math" in how or "numpy" in how):
        raise TypeError(_NOT_TORCH.format(how=how))
    return value


def _present(x: Any, y: Tensor, own_x: bool, nan_policy: str | None, check_finite: bool | None) -> Tensor | None:
    """The mask, if there is one."""
    check_finite = nan_policy is None if check_finite is None else check_finite
    for name, value in {"xdata": x, "ydata": y}.items():
        if not isinstance(value, Tensor) or not (check_finite or nan_policy == "raise"):
            continue
        if (faulty := ~value.isfinite() if check_finite else value.isnan()).any():
            raise ValueError(f'{name}{first_index(faulty)} is NaN or inf. nan_policy="omit" leaves out NaN.')
    if nan_policy != "omit":
        return None
    present = ~y.isnan()
    first = y.ndim - 1 if own_x else 0
    if isinstance(x, Tensor) and y.shape[-1] in (*x.shape[-1:], *x.shape[first : first + 1]):
        faulty = x.isnan() if x.shape[-1] == y.shape[-1] else x.isnan().movedim(first, -1)
        present = present & ~faulty.reshape(*x.shape[:first], -1, y.shape[-1]).any(-2)
    return None if present.all() else present


def _weighting(
    sigma: Tensor | None, y: Tensor, present: Tensor | None, batch: _Curves
) -> tuple[dict[str, Any], Callable[[Tensor], Tensor]]:
    """The options for `least_squares` or `deviations` to divide by, and a function that weighs r as they do."""
    m = y.shape[-1]
    options = {} if present is None else {"mask": batch.flat("ydata", present, m)}

    def masked(r: Tensor) -> Tensor:
        return r if present is None else torch.where(present, r, 0.0)

    if sigma is None:
        return options, masked
    if sigma.shape[-2:] != (m, m) or sigma.shape == y.shape:
        batch.flat("sigma", sigma, m)
        sigma = sigma if present is None else torch.where(present, sigma, 1.0)
        if (faulty := ~(sigma > 0)).any():
            raise ValueError(f"sigma{first_index(faulty)} must be positive.")
        return options | {"deviations": batch.option("sigma", sigma, m)}, lambda r: masked(r) / sigma
    if present is not None:
        eye = torch.eye(m, dtype=sigma.dtype, device=sigma.device)
        sigma = torch.where(present[..., None] & present[..., None, :], sigma, eye)
    root, failed = torch.linalg.cholesky_ex(sigma)
    if failed.any():
        raise ValueError(f"sigma{first_index(failed)} must be positive definite, as a covariance matrix.")
    return (
        options | {"information": batch.option("sigma", torch.cholesky_inverse(root), m, m)},
        lambda r: torch.linalg.solve_triangular(root, masked(r)[..., None], upper=False)[..., 0],
    )


def _name_parameters(solution: Solution, model: Callable[..., Tensor]) -> None:
    """For its messages: as the model does, if its signature has a name for each."""
    try:
        parameters = list(inspect.signature(model).parameters.values())[1 : 1 + solution.x.shape[-1]]
    except (TypeError, ValueError):
        return
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(names) == solution.x.shape[-1] and (ends := solution._origin.ends):
        solution._origin.ends = (*ends[:4], [f"`{name}`" for name in names], [()] * len(names))


def _results(solution: Solution, batched: bool, absolute_sigma: bool) -> tuple[Tensor, Tensor]:
    """A fit that has run away describes the data as well as any can, so it is kept."""
    popt, failed = solution.x, ~solution.success
    if failed.any():
        ends = solution._ends
        assert ends is not None
        reasons = ends.ending[:, 0]
        receded = torch.isin(reasons, reasons.new_tensor([Reason.RECEDES, Reason.IMPRECISE]))
        receded &= solution.status == Status.STALLED
        failed = failed & ~receded
        if not batched and failed.any():
            status = Status(int(solution.status))
            raise RuntimeError(f"Optimal parameters not found: {status.name}: {why(status, ends, 0)}.")
        lines = summary(solution.status, ends, successes=False)
        if not batched:
            warn(f"The fit has no minimum: {why(Status.STALLED, ends, 0)}.")
        else:
            lost = "Where an unknown recedes, the last fit is returned. Else" if receded.any() else "Their"
            heading = f"{int((~solution.success).sum())} of {len(failed)} problems did not converge."
            warn("\n".join([heading, *lines, f"{lost} popt and pcov are NaN."]))
    pcov = solution.covariance(scaled=not absolute_sigma)
    if pcov[solution.success].isinf().any():
        warn("Covariance of the parameters could not be estimated from these data, so pcov holds inf.")
    return torch.where(failed[:, None], torch.nan, popt), torch.where(failed[:, None, None], torch.nan, pcov)
