"""The physics-informed network of `examples/pinn.py`, trained by torchnls's L-BFGS."""

from typing import Any

import torch
from torch import Tensor

import torchnls

from ..pinn import Poisson, truth
from .common import Pipeline, Simulated, command_line


class Points(Simulated):
    def simulate(self, count: int) -> tuple[Tensor, ...]:
        x = 2 * (torch.randperm(count)[:, None] + torch.rand(count, 1, dtype=torch.float64)) / count - 1
        return x, truth(x)


class PhysicsInformed(Pipeline):
    def __init__(self, width: int = 20, max_iter: int = 50) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.u = Poisson(width)

    def forward(self, x: Tensor) -> Tensor:
        return self.u(x)

    def loss(self, x: Tensor, _: Tensor) -> Tensor:
        return self.u.residual(x).square().sum()

    def metrics(self, x: Tensor, expected: Tensor) -> dict[str, Any]:
        return {"relative_error": (self(x) - expected).norm() / expected.norm()}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torchnls.optim.LBFGS(self.parameters(), max_iter=self.hparams["max_iter"])


def main(arguments: list[str] | None = None) -> Any:
    return command_line(PhysicsInformed, Points, arguments)


if __name__ == "__main__":
    main()
