"""The optimizers stop at the rounding floor, and tell it from a stall."""

import pytest
import scipy.optimize
import torch
from torch import nn

from torchnls import optim

from ..support.helpers import F32, close, tensor
from .test_optim import KINDS, bowl, closure_for

SUCCESS = ("tolerance_grad", "tolerance_change")


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("tolerance", [None, 0])
def test_temperature_scaling_ends_in_success(name, tolerance):
    generator = torch.Generator().manual_seed(0)
    logits = 3 * torch.randn(200, 5, generator=generator, dtype=F32)
    labels = torch.multinomial((logits / 2).softmax(1), 1, generator=generator)[:, 0]

    def losses(logits):
        return nn.functional.cross_entropy(logits, labels, reduction="none")

    best = scipy.optimize.minimize_scalar(lambda t: float(losses(logits.double() / t).sum()), (1, 3)).x
    temperature = tensor(1, dtype=F32, grad=True)
    optimizer = KINDS[name]([temperature], max_iter=500, tolerance_change=tolerance)
    for _ in range(2):  # the second time from the optimum
        optimizer.step(closure_for(optimizer, lambda: (losses(logits / temperature) + 1).sqrt()))
        assert optimizer.stop_reason in SUCCESS
    close(temperature, best, 1e-4)
    assert optimizer.evaluations < 200


@pytest.mark.parametrize("name", [name for name in KINDS if name != "bb"])  # which lets the loss rise
@pytest.mark.parametrize("tolerance", [None, 0])
def test_a_wrong_gradient_is_a_stall(name, tolerance):
    x = tensor(2, -1, 0.5, dtype=F32, grad=True)
    optimizer = KINDS[name]([x], max_iter=1000, tolerance_change=tolerance)
    optimizer.step(closure_for(optimizer, lambda: bowl(2 * x.detach() - x)))
    assert optimizer.stop_reason == "stalled" and optimizer.evaluations < 400


@pytest.mark.parametrize("name", ["lbfgs", "gd", "lm"])
def test_an_optimum_on_a_bound_is_a_success(name):
    x, seen = tensor(2, 3, 4, dtype=F32, grad=True), []
    optimizer = KINDS[name]([x], max_iter=500, tolerance_change=0, bounds=(tensor(1.7, 0, 0, dtype=F32), None))
    optimizer.step(closure_for(optimizer, lambda: seen.append(x[0].item()) or bowl(x)))
    assert optimizer.stop_reason in SUCCESS and x[0] == min(seen) == torch.tensor(1.7, dtype=F32)


@pytest.mark.parametrize("name", ["lbfgs", "cg", "gd"])
def test_the_verdict_keeps_a_small_parameter_in_its_domain(name):
    samples = 1e-3 * torch.randn(100, generator=torch.Generator().manual_seed(0), dtype=F32)
    scale = tensor(1.2e-3, dtype=F32, grad=True)
    optimizer = KINDS[name]([scale], max_iter=200, tolerance_change=0)
    optimizer.step(closure_for(optimizer, lambda: (10 - torch.distributions.Normal(0, scale).log_prob(samples)).sqrt()))
    assert optimizer.stop_reason in SUCCESS
    close(scale / samples.square().mean().sqrt(), 1, 1e-4)


def test_a_wall_of_nan_is_a_stall():
    x = tensor(2, dtype=F32, grad=True)
    optimizer = optim.LBFGS([x], max_iter=1000)
    optimizer.step(closure_for(optimizer, lambda: x + torch.where(x >= 1, 0.0, torch.nan)))
    assert optimizer.stop_reason == "stalled"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_network_stops_soon_after_its_last_progress(seed):
    torch.manual_seed(seed)
    net, losses = nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 1)).float(), []
    x = torch.linspace(-1, 1, 50, dtype=F32)[:, None]
    optimizer = optim.LBFGS(net.parameters(), max_iter=5000, tolerance_change=0, callback=lambda _: note())

    def note():
        losses.append((optimizer.evaluations, optimizer.loss))

    optimizer.step(closure_for(optimizer, lambda: net(x) - (3 * x).sin()))
    reached = next(calls for calls, loss in losses if loss < 1.01 * optimizer.loss)
    assert optimizer.stop_reason in SUCCESS and optimizer.loss < 1e-4 and optimizer.evaluations - reached < 500
