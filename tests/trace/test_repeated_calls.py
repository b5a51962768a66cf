"""A call that repeats an earlier one takes shortcuts, which must never show."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torchnls import SO3, Cauchy, Huber, LeastSquaresLayer, Status, least_squares
from torchnls.api import engines
from torchnls.trace import cache

from ..support.helpers import F64, close, decay, decays, tensor

IN_DIMS = (0, None, 0)


def agrees_with_eager(fn, x0, *args, wanted, **options):
    found = []
    for engine in ("fused", "eager"):
        solution = least_squares(fn, x0, *args, engine=engine, **options)
        gradients = torch.autograd.grad(solution.x.square().sum() + solution.cost.sum(), wanted, retain_graph=True)
        found.append([solution.x, solution.cost.nan_to_num(-1.0), solution.status, *gradients])
    for actual, expected in zip(*found, strict=True):
        close(actual, expected, 1e-7)


def test_a_repeated_call_plans_nothing(monkeypatch):
    p0, t, y = decays(9)
    least_squares(decay, p0, t, y, in_dims=IN_DIMS)
    expected = least_squares(decay, p0, t, 2 * y, in_dims=IN_DIMS, engine="eager")
    monkeypatch.setattr(engines, "_choose_engine", None)
    solution = least_squares(decay, p0, t, 2 * y, in_dims=IN_DIMS)
    close(solution.x, expected.x, 1e-8)
    close(solution.covariance(), expected.covariance(), 1e-6)


def test_every_operator_is_confirmed_without_recording_again(monkeypatch):
    class Doubler:
        def __rmul__(self, other):
            return other + other

    c, swapped = tensor(1.5, 2), []

    def residual(x):
        a, b = (x, c) if swapped else (c, x)
        terms = 2 + x, x + 2, 2 - x, x - 2.0, 2 * x, x * c, 2 / x, x / 2, 2**x, x**2, c + x, c * x, c / x, c**x
        return *terms, x * Doubler(), x[[1, 0]] / x[..., 0], a - 3 * b, a / b

    least_squares(residual, tensor(1, 1))
    with monkeypatch.context() as patch:
        patch.setattr(cache, "try_out", None)
        found = least_squares(residual, tensor(1, 1))
    close(found.x, least_squares(residual, tensor(1, 1), engine="eager").x, 1e-8)
    swapped.append(True)
    close(*(least_squares(residual, tensor(1, 1), engine=engine).x for engine in ("fused", "eager")), 1e-8)


def test_a_mode_inside_the_function_is_heard():
    class Doubling(torch.overrides.TorchFunctionMode):
        on = False

        def __torch_function__(self, func, types, args=(), kwargs=None):
            return func(args[0], 2) if self.on else func(*args, **(kwargs or {}))

    def residual(x):
        with Doubling():
            scaled = x * 1
        return scaled - 4

    for Doubling.on in (False, False, True):
        close(least_squares(residual, tensor(1)).x, 2 if Doubling.on else 4)


def test_whatever_changes_between_calls_counts():
    p0, t, y = decays(12)
    t, y, weights = t.requires_grad_(), y.requires_grad_(), (torch.rand_like(y) + 0.5).requires_grad_()
    calls = [
        (p0, y, [y], {}),
        (p0, y.detach(), [t], {}),
        (p0, y.T.contiguous().T, [t, y], {}),
        (p0[:5], y[:5], [y], {}),
        (p0, torch._neg_view(-y), [y], {}),
        (p0, y, [y, weights], {"weights": weights}),
        (p0, y, [y, weights], {"weights": weights[0]}),
        (p0, y, [y], {"loss": Huber(0.01)}),
        (p0, y, [y], {"loss": Cauchy(0.01)}),
        (p0, y, [y], {"bounds": (0, 1.2)}),
        (p0, y, [y], {"bounds": (0, 1.2 + 0.1 * torch.rand_like(p0))}),
        (p0, y, [y], {"backward": "gauss_newton"}),
    ]
    for scale in (1.0, 1.1):
        for start, data, wanted, options in calls:
            agrees_with_eager(decay, start * scale, t * scale, data, wanted=wanted, in_dims=IN_DIMS, **options)
    for max_iter in (1, 2, 1):
        assert least_squares(decay, p0, t, y, in_dims=IN_DIMS, max_iter=max_iter).iterations.max() == max_iter


def test_a_repeated_call_still_takes_care_of_a_hard_problem():
    def residual(x, a, b):
        return a @ x - b

    a, b = torch.randn(3, 5, 2, dtype=F64), torch.randn(3, 5, dtype=F64, requires_grad=True)
    for column in (a[1, :, 1].clone(), a[1, :, 0], torch.nan):
        a[1, :, 1] = column
        agrees_with_eager(residual, tensor(0, 0), a, b, wanted=[b], in_dims=(None, 0, 0))
    assert least_squares(residual, tensor(0, 0), a, b, in_dims=(None, 0, 0)).status[1] == Status.NON_FINITE


def test_one_function_may_return_its_tensor_bare_or_in_a_dict():
    keys = []

    def residual(x):
        r = x - tensor(1, 3)
        return {keys[0]: r} if keys else r

    for _ in range(3):
        close(least_squares(residual, tensor(0), weights=tensor(1, 3)).x, 2.5)
    keys.append("r")
    close(least_squares(residual, tensor(0), weights={"r": tensor(3, 1)}).x, 1.5)


def test_threads_may_repeat_one_call_at_once():
    p0, t, y = decays(2000)

    def fit(scale):
        data = (scale * y).requires_grad_()
        x = least_squares(decay, p0, t, data, in_dims=IN_DIMS).x
        return torch.cat([x, *torch.autograd.grad(x.square().sum(), data)], 1)

    scales = [1 + k / 20 for k in range(12)]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, [fit(scale) for scale in scales], pool.map(fit, scales)))


def test_what_is_kept_for_the_next_call_holds_none_of_the_callers_tensors():
    layer, watched = LeastSquaresLayer(lambda q, p, seen: SO3.act(q, p) - seen, manifold=SO3), []
    for _ in range(3):
        tensors = SO3.exp(torch.zeros(4, 3)), torch.randn(4, 5, 3, requires_grad=True), torch.randn(4, 5, 3)
        weights = torch.rand(4, 5, 3)
        layer(*tensors, weights=weights, mask=weights > 0).cost.sum().backward()
        watched += map(weakref.ref, (*tensors, weights))
    del tensors, weights
    gc.collect()
    assert not any(reference() is not None for reference in watched)


def test_a_wrong_call_raises_although_its_like_has_passed():
    p0, t, y = decays(3)
    least_squares(decay, p0, t, y, in_dims=IN_DIMS, max_iter=1)
    with pytest.raises(TypeError, match="in_dims"):
        least_squares(decay, p0, t, y, in_dims=(False, None, 0), max_iter=1)
    with pytest.raises(TypeError, match="max_iter"):
        least_squares(decay, p0, t, y, in_dims=IN_DIMS, max_iter=True)


@pytest.mark.parametrize("axis", [None, 0])
def test_zeros_without_memory_after_ordinary_ones(axis):
    p0, t, y = decays(3)
    like = (t if axis is None else y).clone().requires_grad_()
    (lazy,) = torch.autograd.grad(like.sgn(), like, torch.ones_like(like))
    found = [
        least_squares(lambda p, t, y, w: decay(p, t, y) + w, p0, t, y, w, in_dims=(*IN_DIMS, axis), engine="fused").x
        for w in (torch.zeros_like(like), torch.zeros_like(like), lazy)
    ]
    close(found[2], found[0])


def test_a_start_of_a_subclass_leaves_no_trace_in_later_results():
    class Tagged(torch.Tensor):
        pass

    least_squares(decay, *decays(2), in_dims=IN_DIMS)
    p0, t, y = decays(41)
    least_squares(decay, p0.as_subclass(Tagged), t, y, in_dims=IN_DIMS)
    assert type(least_squares(decay, p0, t, y, in_dims=IN_DIMS).cost) is torch.Tensor


def test_autocast_that_is_switched_on_inside_the_residual():
    a, b = torch.randn(9, 2), torch.randn(9)

    def fit(enabled):
        def residual(x):
            with torch.autocast("cpu", enabled=enabled):
                return (x[None] @ a.T)[0].float() - b

        return least_squares(residual, torch.ones(2))

    assert [fit(enabled).engine for enabled in (False, False, True)] == ["fused", "fused", "eager"]


def test_sparse_data_after_dense_data():
    p0, t, y = decays(3)
    least_squares(decay, p0, t, y, in_dims=IN_DIMS)
    with pytest.raises(TypeError, match=r"args\[1\] .* is sparse"):
        least_squares(decay, p0, t, y.to_sparse(), in_dims=IN_DIMS)
