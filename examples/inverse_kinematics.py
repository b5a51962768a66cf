"""Reach 10,000 poses with a 7-joint arm, within its joint limits, in a posture close to a resting one.

python examples/inverse_kinematics.py
"""

import argparse
import math
import time

import torch
from torch import Tensor

import torchnls
from torchnls import SE3

# Joints that turn about z and y by turns, with the lengths and limits of a common industrial arm.
LINKS = (0.34, 0.0, 0.4, 0.0, 0.4, 0.0, 0.126)
LIMITS = torch.tensor([170, 120, 170, 120, 170, 120, 175], dtype=torch.float64) * (math.pi / 180)
REST = torch.tensor([0, 0.5, 0, -1.2, 0, 0.8, 0], dtype=torch.float64)
ATTEMPTS = 8


def hand_pose(angles: Tensor) -> Tensor:
    pose = None
    for joint, (angle, link) in enumerate(zip(angles.unbind(), LINKS, strict=True)):
        zero, sine, cosine = torch.zeros_like(angle), (angle / 2).sin(), (angle / 2).cos()
        axis = (zero, sine, zero) if joint % 2 else (zero, zero, sine)
        motion = torch.stack([zero, zero, zero + link, *axis, cosine])
        pose = motion if pose is None else SE3.compose(pose, motion)
    return pose


def miss(angles: Tensor, target: Tensor) -> Tensor:
    return SE3.log(SE3.compose(SE3.inverse(target), hand_pose(angles)))


def reach(start: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The angles, and whether they hit the target. A success may only be as near as the limits allow."""
    solution = torchnls.least_squares(miss, start, targets, in_dims=0, bounds=(-LIMITS, LIMITS), max_iter=60)
    return solution.x, solution.cost < 1e-20


def random_angles(count: int) -> Tensor:
    return LIMITS * (2 * torch.rand(count, 7, dtype=torch.float64) - 1)


def relaxed(angles: Tensor, targets: Tensor, rounds: int = 4) -> Tensor:
    """Seven joints leave one motion that keeps the hand still. Follow it toward the resting posture."""
    for _ in range(rounds):
        jacobian = torch.vmap(torch.func.jacfwd(miss))(angles, targets)
        step = (torchnls.nullspace_projector(jacobian) @ (REST - angles)[..., None])[..., 0]
        moved, hit = reach(angles + 0.7 * step, targets)
        better = hit & ((moved - REST).norm(dim=1) < (angles - REST).norm(dim=1))
        angles = torch.where(better[:, None], moved, angles)
    return angles


def main(count: int) -> tuple[Tensor, Tensor, Tensor]:
    torch.manual_seed(0)
    targets = torch.vmap(hand_pose)(random_angles(count))
    began = time.perf_counter()
    angles, hit = reach(REST.expand(count, 7), targets)
    print(f"From the resting posture: {int(hit.sum()):,} of {count:,} targets reached")
    for _ in range(ATTEMPTS):
        missed = (~hit).nonzero()[:, 0]
        angles[missed], hit[missed] = reach(random_angles(len(missed)), targets[missed])
    print(f"After random restarts: {int(hit.sum()):,}, in {time.perf_counter() - began:.1f} s with the compile")

    first, targets = angles[hit], targets[hit]
    final = relaxed(first, targets)
    before, after = ((posture - REST).norm(dim=1).mean() for posture in (first, final))
    print(f"Mean distance from the resting posture: {before:.2f} rad, and {after:.2f} after the nullspace steps")
    print(f"Largest pose error: {torch.vmap(miss)(final, targets).abs().max():.1e}")
    return first, final, targets


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--targets", type=int, default=10_000)
    main(parser.parse_args().targets)
