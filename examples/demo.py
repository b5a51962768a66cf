"""Fit simulated spots, then train a network through the fit.

python examples/demo.py configs/demo.yaml
"""

import argparse
import time
from pathlib import Path

import torch
import yaml
from torch import Tensor, nn

import torchnls

ROWS, COLUMNS = torch.meshgrid(torch.arange(7.0), torch.arange(7.0), indexing="ij")


def spot(p: Tensor) -> Tensor:
    height, x, y, width, background = p
    return height * torch.exp(-((COLUMNS - x) ** 2 + (ROWS - y) ** 2) / (2 * width**2)) + background


def residual(p: Tensor, image: Tensor) -> Tensor:
    return spot(p) - image


def weighted_residual(p: Tensor, image: Tensor, trust: Tensor) -> Tensor:
    return trust * (spot(p) - image)


def simulate(count: int, hot_pixel_rate: float = 0.0) -> tuple[Tensor, Tensor]:
    """The true parameters and the photon counts."""
    low, high = torch.tensor([100, 2.5, 2.5, 1.0, 5]), torch.tensor([500, 3.5, 3.5, 1.5, 15])
    truth = low + (high - low) * torch.rand(count, 5)
    images = torch.poisson(torch.vmap(spot)(truth))
    return truth, images + 300 * (torch.rand_like(images) < hot_pixel_rate)


def rough_guess(images: Tensor) -> Tensor:
    guess = torch.tensor([0.0, 3.0, 3.0, 1.25, 0.0]).repeat(len(images), 1)
    guess[:, 4] = images.amin((1, 2))
    guess[:, 0] = images[:, 3, 3] - guess[:, 4]
    return guess


def position_error(found: Tensor, truth: Tensor) -> Tensor:
    return (found[:, 1:3] - truth[:, 1:3]).norm(dim=1).mean()


def fit_many(count: int) -> None:
    print(f"Fitting {count:,} Gaussian spots of 7×7 pixels")
    truth, images = simulate(count)
    start = rough_guess(images)
    for label in ("first call, with compilation", "second call"):
        began = time.perf_counter()
        solution = torchnls.least_squares(residual, start, images, in_dims=0)
        seconds = time.perf_counter() - began
        print(f"  {label}: {seconds:.3f} s, {count / seconds:,.0f} fits/s")
    print(solution)
    print(f"Mean position error: {position_error(solution.x, truth):.4f} pixels\n")


class Localiser(nn.Module):
    """Weighs each pixel by its neighbourhood, then fits."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.trust = nn.Sequential(
            nn.Conv2d(1, hidden, 3, padding=1, padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(hidden, 1, 1),
            nn.Sigmoid(),
        )
        self.fit = torchnls.LeastSquaresLayer(weighted_residual)

    def forward(self, images: Tensor) -> torchnls.Solution:
        trust = self.trust(images[:, None].log1p() - 4)[:, 0]
        return self.fit(rough_guess(images), images, trust)


def train(steps: int, batch: int, hidden: int, learning_rate: float, hot_pixel_rate: float, held_out: int) -> None:
    print(f"Training pixel weights through the fit; {hot_pixel_rate:.0%} of the pixels are hot")
    model = Localiser(hidden)
    optimiser = torch.optim.Adam(model.parameters(), learning_rate)
    for step in range(1, steps + 1):
        truth, images = simulate(batch, hot_pixel_rate)
        solution = model(images)
        loss = position_error(solution.x[solution.success], truth[solution.success])
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimiser.step()
        if step == 1 or step % max(1, steps // 5) == 0:
            print(f"  step {step:4}: position error {loss.item():.4f} pixels, {solution.engine} engine")

    truth, images = simulate(held_out, hot_pixel_rate)
    with torch.no_grad():
        plain = torchnls.least_squares(residual, rough_guess(images), images, in_dims=0)
        before, after = position_error(plain.x, truth), position_error(model(images).x, truth)
    print(f"Position error on {held_out:,} new spots: {before:.4f} unweighted, {after:.4f} with learned weights")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    config = yaml.safe_load(parser.parse_args().config.read_text())
    torch.manual_seed(config["seed"])
    fit_many(config["spots"])
    train(**config["training"])


if __name__ == "__main__":
    main()
