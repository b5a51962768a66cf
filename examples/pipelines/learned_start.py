"""A network learns where to start a fit, through the first few iterations of the solver and without labels."""

from typing import Any

import torch
from torch import Tensor, nn

import torchnls

from .common import Pipeline, Simulated, command_line

SAMPLES = 32


def ringing(p: Tensor, y: Tensor) -> Tensor:
    t = torch.linspace(0, 1, SAMPLES, device=y.device)
    return p[0] * torch.exp(-p[1] * t) * torch.cos(p[2] * t + p[3]) - y


class Signals(Simulated):
    def simulate(self, count: int) -> tuple[Tensor, ...]:
        truth = torch.tensor([1, 0.5, 5, -1]) + torch.rand(count, 4) * torch.tensor([1, 2, 10, 2])
        return torch.vmap(ringing)(truth, 0.02 * torch.randn(count, SAMPLES)), truth


class LearnedStart(Pipeline):
    def __init__(self, width: int = 64, steps: int = 2, lr: float = 0.005) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.guess = nn.Sequential(nn.Linear(SAMPLES, width), nn.GELU(), nn.Linear(width, 4))
        self.glance = torchnls.LeastSquaresLayer(ringing, max_iter=steps, backward=torchnls.Truncated(steps))
        self.fit = torchnls.LeastSquaresLayer(ringing)
        self.register_buffer("middle", torch.tensor([1.5, 1.5, 10, 0]))
        self.register_buffer("spread", torch.tensor([0.5, 1, 5, 1]))

    def start(self, y: Tensor) -> Tensor:
        return self.middle + self.spread * self.guess(y).tanh()

    def forward(self, y: Tensor) -> Tensor:
        return self.fit(self.start(y), y).x

    def loss(self, y: Tensor, truth: Tensor) -> Tensor:
        return self.glance(self.start(y), y).cost.log().mean()

    def metrics(self, y: Tensor, truth: Tensor) -> dict[str, Any]:
        fits = {
            "learned": self.fit(self.start(y), y),
            "fixed": torchnls.least_squares(ringing, self.middle, y, in_dims=(None, 0)),
        }
        metrics = {f"{name}_iterations": fit.iterations.float().mean() for name, fit in fits.items()}
        return metrics | {
            f"{name}_found": ((fit.x - truth).norm(dim=1) < 1).float().mean() for name, fit in fits.items()
        }

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.hparams["lr"])


def main(arguments: list[str] | None = None) -> Any:
    return command_line(LearnedStart, Signals, arguments)


if __name__ == "__main__":
    main()
