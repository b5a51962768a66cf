"""Each differentiable operator of torch's own table, inside a residual; and the right answers, by plain autograd."""

import warnings

import torch
from torch.utils import _pytree as pytree

from .helpers import F64

UNKNOWNS, BATCH = 2, 3
_MOST_INPUTS, _MOST_OUTPUTS = 700, 200


def operators():
    from torch.testing._internal.common_methods_invocations import op_db

    return [op for op in op_db if op.supports_autograd and F64 in op.supported_backward_dtypes("cpu")]


def _real_vector(value):
    value = value.to_dense() if value.layout is not torch.strided else value
    return (torch.view_as_real(value.resolve_conj()) if value.is_complex() else value).reshape(-1).to(F64)


def _function_of(op, sample):
    """The operator's outputs, with x moving each of its differentiable inputs. None if that is too large or empty."""
    leaves, spec = pytree.tree_flatten((sample.input, sample.args, sample.kwargs))
    moving = [k for k, leaf in enumerate(leaves) if isinstance(leaf, torch.Tensor) and leaf.requires_grad]
    leaves = [leaf.detach() if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves]
    sizes = [leaves[k].numel() for k in moving]
    if not moving or not all(sizes) or sum(sizes) > _MOST_INPUTS:
        return None
    slopes = {k: 0.05 * torch.randn(*leaves[k].shape, UNKNOWNS, dtype=F64) for k in moving}

    def function(x):
        moved = [leaf + (slopes[k] * x).sum(-1) if k in slopes else leaf for k, leaf in enumerate(leaves)]
        first, args, kwargs = pytree.tree_unflatten(moved, spec)
        output = sample.output_process_fn_grad(op.gradcheck_wrapper(op.op, first, *args, **kwargs))
        found = [leaf for leaf in pytree.tree_leaves(output) if leaf.is_floating_point() or leaf.is_complex()]
        return torch.cat(list(map(_real_vector, found)))[:_MOST_OUTPUTS]

    return function, sum(sizes)


def functions(op, count):
    """From the operator's smallest sample of a few numbers, its largest, and others between."""
    torch.manual_seed(0)
    found = [made for sample in op.sample_inputs("cpu", F64, requires_grad=True) if (made := _function_of(op, sample))]
    found = sorted([made for made in found if made[1] > 3] or found, key=lambda made: made[1])
    places = dict.fromkeys(round(k * (len(found) - 1) / max(count - 1, 1)) for k in range(count))
    return [found[place][0] for place in places] if found else []


def posed(function):
    """A residual that is not zero at its minimum, starts and data. None if the function is not finite there."""
    truth = 0.3 * torch.randn(BATCH, UNKNOWNS, dtype=F64)
    try:
        values = torch.stack(list(map(function, truth)))
        slope = torch.autograd.functional.jacobian(function, truth[0]).norm()
    except (RuntimeError, TypeError, ValueError, IndexError):
        return None
    if not (values.isfinite().all() and 0 < slope < torch.inf):
        return None

    def residual(x, y):
        return torch.cat([function(x) / slope, 0.5 * x]) - y

    y = torch.cat([values / slope, 0.5 * truth], 1)
    return residual, truth + 0.01, y + 0.05 * torch.randn_like(y) / y.shape[1] ** 0.5


def _differences(fn, x):
    step = 1e-6
    return (
        torch.stack([fn(x + step * unit) - fn(x - step * unit) for unit in torch.eye(len(x), dtype=F64)], -1) / step / 2
    )


def _is_close(a, b):
    return bool((a - b).norm() <= 1e-6 * b.norm())


def reference(residual, x, y):
    """For one problem at x: the cost's gradient, the covariance, and the derivative of x by y.

    Those that finite differences do not confirm are None.
    """

    def jacobian(at):
        return torch.autograd.functional.jacobian(lambda at: residual(at, y), at)

    def gradient(at):
        connected = at.requires_grad  # some backward passes cannot be recorded
        with torch.enable_grad():
            at = at if connected else at.detach().requires_grad_()
            return torch.autograd.grad(0.5 * residual(at, y).square().sum(), at, create_graph=connected)[0]

    first = jacobian(x)
    if not _is_close(first, _differences(lambda at: residual(at, y), x)):
        return None, None, None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            hessian = torch.autograd.functional.jacobian(gradient, x)
    except RuntimeError:
        hessian = None
    confirmed = hessian is not None and _is_close(hessian, _differences(gradient, x))
    return gradient(x), torch.linalg.inv(first.T @ first), torch.linalg.solve(hessian, first.T) if confirmed else None
