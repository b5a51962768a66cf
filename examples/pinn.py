"""Train a physics-informed network for u″ = f on [−1, 1] with second-order optimizers.

python examples/pinn.py --optimizer bfgs
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torchnls import optim

POINTS = 128


def truth(x: Tensor) -> Tensor:
    return torch.sin(math.pi * x) + 0.2 * torch.sin(3 * math.pi * x)


class Poisson(nn.Module):
    def __init__(self, width: int = 20) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        )
        self.register_buffer("x", torch.linspace(-1, 1, POINTS, dtype=torch.float64)[:, None])
        self.double()

    def forward(self, x: Tensor) -> Tensor:
        return (1 - x * x) * self.net(x)  # zero at both ends

    def residual(self, points: Tensor | None = None) -> Tensor:
        x = (self.x if points is None else points).clone()
        source = -(math.pi**2) * (torch.sin(math.pi * x) + 1.8 * torch.sin(3 * math.pi * x))
        x.requires_grad_()
        (slope,) = torch.autograd.grad(self(x).sum(), x, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (curvature - source) / len(x) ** 0.5

    @torch.no_grad()
    def error(self) -> float:
        x = torch.linspace(-1, 1, 1001, dtype=torch.float64)[:, None]
        return float((self(x) - truth(x)).norm() / truth(x).norm())


OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "lbfgs": partial(optim.LBFGS, max_iter=50),
    "bfgs": partial(optim.BFGS, max_iter=50, self_scaling=True),
    "lm": partial(optim.LevenbergMarquardt, max_iter=10, scaling="identity"),
}


def train(
    make: Callable[..., torch.optim.Optimizer], target: float, seconds: float, seed: int = 0
) -> tuple[float, float]:
    """Until the relative error is `target` or the time is up. Returns the error and the time spent in `step`."""
    torch.manual_seed(seed)
    model = Poisson()
    optimizer = make(model.parameters())

    def closure() -> Tensor:
        if isinstance(optimizer, optim.LevenbergMarquardt):
            return model.residual()
        optimizer.zero_grad()
        loss = model.residual().square().sum()
        loss.backward()
        return loss

    spent = 0.0
    while model.error() > target and spent < seconds:
        began = time.perf_counter()
        optimizer.step(closure)
        spent += time.perf_counter() - began
    return model.error(), spent


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--optimizer", choices=OPTIMIZERS, nargs="+", default=list(OPTIMIZERS))
    parser.add_argument("--error", type=float, default=1e-5)
    parser.add_argument("--seconds", type=float, default=20)
    arguments = parser.parse_args()
    for name in arguments.optimizer:
        error, spent = train(OPTIMIZERS[name], arguments.error, arguments.seconds)
        print(f"{name:6} relative error {error:.1e} after {spent:.1f} s")
