"""Train a layer whose 10,000 outputs are the solution of z = tanh(conv(z) + conv(image)), to clean up pictures.

Neither the solve nor its backward forms a matrix, which would take 400 MB for each picture.

python examples/equilibrium.py
"""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchnls


class Balance(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.feedback = nn.Parameter(0.02 * torch.rand(1, 1, 3, 3))

    def forward(self, z: Tensor, drive: Tensor) -> Tensor:
        # A contraction, so that the equilibrium exists and is unique.
        kernel = self.feedback / (self.feedback.abs().sum() / 0.95).clamp_min(1)
        return z - torch.tanh(F.conv2d(z, kernel, padding=1) + drive)


class Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.inject, self.settle = nn.Conv2d(1, 1, 1), torchnls.RootLayer(Balance())
        nn.init.constant_(self.inject.weight, 0.5)
        nn.init.zeros_(self.inject.bias)

    def forward(self, images: Tensor) -> Tensor:
        return self.settle(torch.zeros_like(images), self.inject(images)).raise_for_status().x


def pictures(count: int, side: int) -> tuple[Tensor, Tensor]:
    """Smooth ones, and the same with noise."""
    clean = 0.2 * F.interpolate(torch.randn(count, 1, side // 10, side // 10), size=side, mode="bicubic")
    return clean, clean + 0.2 * torch.randn_like(clean)


def main(side: int, steps: int) -> tuple[float, float]:
    torch.manual_seed(0)
    model = Denoiser()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    clean, noisy = pictures(8, side)
    with torch.no_grad():
        before = F.mse_loss(model(noisy), clean).item()
    for _ in range(steps):
        target, images = pictures(2, side)
        optimiser.zero_grad()
        F.mse_loss(model(images), target).backward()
        optimiser.step()
    with torch.no_grad():
        after = F.mse_loss(model(noisy), clean).item()
    print(
        f"{side * side:,} unknowns. Squared error on held-out pictures: {before:.4f} before, {after:.4f} after training"
    )
    return before, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=100)
    parser.add_argument("--steps", type=int, default=40)
    main(**vars(parser.parse_args()))
