"""Find camera poses on SE3 from points and their pixels, although a quarter of the matches are wrong.

python examples/camera_pose.py
"""

import argparse

import torch
from torch import Tensor

import torchnls
from torchnls import SE3

FOCAL_LENGTH, PIXEL_NOISE, POINTS = 500.0, 0.5, 40


def project(pose: Tensor, points: Tensor) -> Tensor:
    seen = SE3.act(pose, points)
    return FOCAL_LENGTH * seen[..., :2] / seen[..., 2:]


def reprojection(pose: Tensor, points: Tensor, pixels: Tensor) -> Tensor:
    return project(pose, points) - pixels


def simulate(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """True poses, points and pixels."""
    poses = SE3.exp(0.2 * torch.randn(count, 6, dtype=torch.float64))
    in_view = 4 * torch.rand(count, POINTS, 3, dtype=torch.float64) + torch.tensor([-2, -2, 4])
    points = SE3.act(SE3.inverse(poses)[:, None], in_view)
    pixels = project(poses[:, None], points) + PIXEL_NOISE * torch.randn(count, POINTS, 2)
    wrong = torch.rand(count, POINTS, 1) < 0.25
    return poses, points, torch.where(wrong, 500 * torch.rand_like(pixels) - 250, pixels)


def main(count: int) -> dict[str, float]:
    torch.manual_seed(0)
    truth, points, pixels = simulate(count)

    def fit(start: Tensor, loss: object) -> torchnls.Solution:
        options = {"manifold": SE3, "weights": PIXEL_NOISE**-2, "loss": loss}
        return torchnls.least_squares(reprojection, start, points, pixels, in_dims=0, **options)

    identity = SE3.exp(torch.zeros_like(truth[:, :6]))
    solutions = {"no loss": fit(identity, None), "Huber": fit(identity, torchnls.Huber(2.5, block=True))}
    # Tukey ignores outliers altogether, so it needs a start that is already close.
    solutions["Huber, then Tukey"] = fit(solutions["Huber"].x, torchnls.Tukey(8, block=True))

    medians = {}
    for name, solution in solutions.items():
        error = SE3.log(SE3.compose(SE3.inverse(solution.x), truth))
        medians[name] = float(error[:, 3:].norm(dim=1).median().rad2deg())
        print(f"{name:18} {int(solution.success.sum())} converged, median rotation error {medians[name]:.3f}°")
    deviations = solution.covariance().diagonal(dim1=1, dim2=2).sqrt()
    covered = (error.abs() < 2 * deviations).double().mean()
    print(f"Errors within two standard deviations of covariance(): {covered:.1%}")
    return medians


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cameras", type=int, default=1000)
    main(parser.parse_args().cameras)
