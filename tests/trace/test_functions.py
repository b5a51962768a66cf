"""Residuals of every style: each is solved, or refused with the reason."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from torchnls import least_squares

from ..support.helpers import F32, F64, close, decay, decays, tensor


@pytest.mark.parametrize("jacobian", ["reverse", "forward", "loop"])
def test_every_way_to_the_jacobian_gives_the_same_answer_and_gradient(jacobian):
    p0, t, y = decays(3)

    def fit(**options):
        solution = least_squares(decay, p0, t, y.requires_grad_(), in_dims=(0, None, 0), **options)
        return solution.x, torch.autograd.grad(solution.x.sum(), y)[0]

    torch.testing.assert_close(fit(jacobian=jacobian, engine="eager"), fit(), rtol=1e-9, atol=1e-9)


def test_a_users_jacobian_is_used():
    p0, t, y = decays(4)
    calls = []

    def jacobian(p, t, y):
        calls.append(p.shape)
        return torch.stack([torch.exp(-p[1] * t), -p[0] * t * torch.exp(-p[1] * t)], dim=1)

    solution = least_squares(decay, p0, t, y, in_dims=(0, None, 0), jacobian=jacobian)
    assert set(calls) == {(2,)} and solution.engine == "eager"
    close(solution.x, least_squares(decay, p0, t, y, in_dims=(0, None, 0)).x)


def test_a_users_jacobian_in_blocks():
    def residual(x):
        return {"fit": x["a"] * x["b"] - 6, "prior": x["a"].sum() - 8}

    solution = least_squares(
        residual, {"a": torch.ones(2, 2, dtype=F64), "b": tensor(1)[0]}, jacobian=torch.func.jacrev(residual)
    )
    close(solution.x["a"], 2)
    close(solution.x["b"], 3)


def test_a_numpy_residual_with_its_own_jacobian():
    def residual(x, y):
        return torch.from_numpy(np.exp(x.numpy())) - y

    def fit(**options):
        jacobian = {"jacobian": lambda x, y: torch.from_numpy(np.diag(np.exp(x.numpy())))}
        with pytest.warns(UserWarning, match="one by one"):
            return least_squares(residual, tensor(0), y, in_dims=(None, 0), **jacobian, **options).x

    y = tensor([2], [3], grad=True)
    close(fit(), y.log())
    with pytest.raises(RuntimeError, match="gauss_newton"):
        fit().sum().backward()
    close(torch.autograd.grad(fit(backward="gauss_newton").sum(), y)[0], 1 / y)


def test_a_users_jacobian_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"shape \(12, 2\).*got \(2, 12\)"):
        p0, t, y = decays(1)
        least_squares(decay, p0[0], t, y[0], jacobian=lambda *_: torch.ones(2, 12))


def test_in_place_fills_stay_batched_forward_and_backward(engine, dtype):
    def residual(x, y):
        out = torch.zeros(3, dtype=x.dtype)
        out[0] = x[0] - 1
        out[1:] = y
        out[1:] -= 0.5 * x[1]
        return out

    y = torch.randn(4, 2, dtype=dtype, requires_grad=True)
    solution = least_squares(residual, torch.zeros(4, 2, dtype=dtype), y, in_dims=0, engine=engine)
    close(solution.x, torch.stack([torch.ones(4), y.sum(1)], dim=1), 1e-4)
    close(torch.autograd.grad(solution.x.sum(), y)[0], 1, 1e-5)


def test_a_python_branch_is_solved_with_one_warning_about_speed():
    gain = tensor(2, grad=True)

    def residual(x, y):
        if x[0] > 0:
            return x**2 - y
        return gain * x + y

    with pytest.warns(UserWarning, match="slow") as caught:
        solution = least_squares(residual, tensor([1], [-1]), tensor([4], [6]), in_dims=0)
        solution.x.sum().backward()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert solution.engine == "eager" and "Python" in solution.engine_reason
    close(solution.x, [[2], [-3]])
    close(gain.grad, 1.5)


def test_an_operation_that_vmap_answers_with_an_index_error():
    y = torch.randn(3, 1, dtype=F64, requires_grad=True)
    with pytest.warns(UserWarning, match="one by one"):
        x = least_squares(lambda x, y: x.sum().flip(0) - y, torch.zeros(3, 1).double(), y, in_dims=0, engine="eager").x
    close(x, y)
    close(torch.autograd.grad(x.sum(), y)[0], torch.ones_like(y))


def test_residuals_of_different_lengths():
    y = tensor([1, 2, math.nan], [1, 2, 6], grad=True)
    solution = least_squares(lambda x, y: x - y[y.isfinite()], tensor(0), y, in_dims=(None, 0), jacobian="loop")
    close(solution.x, [[1.5], [3]])
    close(torch.autograd.grad(solution.x.sum(), y)[0], [[1 / 2, 1 / 2, 0], [1 / 3] * 3])


def test_float32_stays_float32(engine):
    a = torch.randn(7, 2)
    b = (a @ tensor(1, 2, dtype=F32)).requires_grad_()
    options = {"engine": engine, "jacobian": "forward"}
    solution = least_squares(lambda x: a @ torch.stack([0.5 * x[0], x[1] + 1.0]) - b, torch.zeros(2), **options)
    assert solution.x.dtype == solution.cost.dtype == torch.autograd.grad(solution.x.sum(), b)[0].dtype == F32
    close(solution.x, [2, 1], 1e-5)


def test_a_complex_residual():
    t = torch.linspace(0, 1, 20, dtype=F64)
    samples = torch.exp(3j * t) + 0.1 * torch.randn(20, dtype=torch.complex128)

    def fit(samples):
        return least_squares(lambda w, y: torch.exp(1j * w * t) - y, tensor(2.5), samples)

    parts = least_squares(lambda w: ((w * t).cos() - samples.real, (w * t).sin() - samples.imag), tensor(2.5))
    close(fit(samples).x, parts.x)
    close(fit(samples).cost, parts.cost)
    assert torch.autograd.gradcheck(lambda y: fit(y).x, samples.requires_grad_(), fast_mode=True)
    with pytest.raises(TypeError, match="view_as_real"):
        least_squares(lambda z: z - 1j, torch.zeros(1, dtype=torch.complex64))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("jacobian", ["auto", "reverse", "loop"])
def test_autograd_modes(mode, jacobian):
    layer = nn.Linear(1, 1).double()
    with mode():
        three, two = tensor(3), tensor(2)
        for engine in ("auto", "eager"):
            options = {"jacobian": jacobian, "engine": engine}
            solution = least_squares(lambda x, y: two * (x - y) + 0 * layer(two), tensor(0), three, **options)
            close(solution.x, 3)
            assert not solution.x.requires_grad


@pytest.mark.parametrize(
    "stateful", [nn.BatchNorm1d(1), nn.Dropout(0.5), nn.InstanceNorm1d(4, track_running_stats=True)]
)
def test_a_stateful_module(engine, stateful):
    module = stateful.double()
    before, random_state = {k: v.clone() for k, v in module.state_dict().items()}, torch.get_rng_state()

    def residual(x):
        return module(x.view(4, 1) if not isinstance(module, nn.InstanceNorm1d) else x.view(4, 1).expand(4, 2)) - 1

    module.train()
    with pytest.raises(ValueError, match=r"\.eval\(\)"):
        least_squares(residual, tensor(0, 1, 2, 3), engine=engine)
    module.eval()
    close(least_squares(residual, tensor(0, 1, 2, 3), engine=engine).x, 1, 1e-4)
    torch.testing.assert_close(dict(module.state_dict()), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize(
    "residual", [lambda x, y: y.sub_(x), lambda x, y: x.clamp_(0) - y, lambda x, y: x - y[:1].zero_()]
)
def test_writing_to_an_input_is_refused_before_it_happens(engine, residual):
    x, y = tensor(-1, -2), tensor(3, 4)
    with pytest.raises(ValueError, match="writes in place"):
        least_squares(residual, x, y, engine=engine)
    assert x.tolist() == [-1, -2] and y.tolist() == [3, 4]


@pytest.mark.parametrize(
    "residual",
    [
        lambda x: torch.tensor([x[0] - 1, x[1] - 2]),
        lambda x: torch.ones(2),
        lambda x: torch.from_numpy(x.numpy() - 1),
    ],
)
def test_a_residual_without_a_derivative_is_refused(residual):
    with pytest.raises(ValueError, match=r"does not depend on x.*torch\.stack"):
        least_squares(residual, tensor(0, 0))


def test_a_derivative_that_is_partly_lost_is_reported():
    with pytest.warns(UserWarning, match="probably wrong"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Converting a tensor")
        solution = least_squares(lambda x: (x[0] - 1, x[0] * math.exp(x[1]) - 5), tensor(2, 1))
    assert not solution.success


def test_a_value_that_is_only_branched_on_needs_no_warning():
    close(least_squares(lambda x: x - 1 if x[0].item() > 0 else 2 * x - 2, tensor(-4)).x, 1)


def test_the_functions_own_exception_passes_through():
    def residual(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        least_squares(residual, tensor(0))


def test_a_batched_jacobian_that_torch_gets_wrong_is_not_believed():
    anchors = tensor([0, 0], [4, 0], [0, 3])
    ranges = (anchors - tensor(1, 1)).norm(dim=1)
    solution = least_squares(
        lambda x: torch.ops.aten._cdist_forward(x[None], anchors, 2.0, None)[0] - ranges,
        tensor(2, 2),
        engine="eager",
    )
    close(solution.x, 1)
