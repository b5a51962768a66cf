"""Learn to down-weight false loop closures, from nothing but the error of the solved trajectory.

python examples/loop_closures.py
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchnls
from torchnls import SE2

POSES = 24  # in two laps
LAP = POSES // 2


class Drives(NamedTuple):
    truth: Tensor
    odometry: Tensor
    closures: Tensor  # from each pose of the first lap to its twin in the second
    cues: Tensor  # what a place recogniser says of each closure; the first of them tells the false ones
    false: Tensor


def simulate(count: int) -> Drives:
    angles = torch.arange(POSES) * (2 * math.pi / LAP)
    truth = torch.stack([3 * angles.sin(), 3 - 3 * angles.cos(), angles], 1).expand(count, -1, -1)
    odometry = SE2.retract(
        SE2.compose(SE2.inverse(truth[:, :-1]), truth[:, 1:]), 0.03 * torch.randn(count, POSES - 1, 3)
    )
    false = torch.rand(count, LAP, 1) < 0.3
    cues = torch.randn(count, LAP, 4) + 5 * false * torch.tensor([1.0, 0, 0, 0])
    return Drives(truth, odometry, torch.where(false, 1.0, 0.01) * torch.randn(count, LAP, 3), cues, false)


def between(a: Tensor, b: Tensor, measured: Tensor) -> Tensor:
    return SE2.log(SE2.compose(SE2.inverse(SE2.compose(a, measured)), b))


def trajectory_error(drives: Drives, weights: Tensor) -> Tensor:
    start = [drives.truth[:, 0]]
    for step in drives.odometry.unbind(1):
        start.append(SE2.compose(start[-1], step))
    graph = torchnls.Graph(batch_size=len(weights))
    poses = graph.variables("poses", torch.stack(start, 1), manifold=SE2, fixed=[0])
    graph.factors(between, poses[:-1], poses[1:], drives.odometry)
    graph.factors(between, poses[:LAP], poses[LAP:], drives.closures, weights=weights)
    return (graph.solve(ftol=1e-6).x["poses"] - drives.truth)[..., :2].square().sum(-1).mean().sqrt()


def main(steps: int = 40) -> tuple[float, float, float]:
    """The held-out error with equal and with learned weights, and the false closures' weight relative to the rest."""
    torch.manual_seed(0)
    judge = nn.Sequential(nn.Linear(4, 1), nn.Sigmoid())
    optimizer = torch.optim.Adam(judge.parameters(), lr=0.3)
    for _ in range(steps):
        drives = simulate(8)
        optimizer.zero_grad()
        trajectory_error(drives, judge(drives.cues)).log().backward()
        optimizer.step()
    with torch.no_grad():
        drives = simulate(64)
        weights = judge(drives.cues)
        equal, learned = (float(trajectory_error(drives, w)) for w in (torch.ones_like(weights), weights))
        share = float(weights[drives.false].mean() / weights[~drives.false].mean())
    print(f"Position error on new drives: {equal:.2f} with equal weights, {learned:.2f} with learned ones.")
    print(f"A false closure weighs {share:.3f} of a true one.")
    return equal, learned, share


if __name__ == "__main__":
    main()
