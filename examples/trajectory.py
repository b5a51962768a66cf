"""Swing a pendulum up with a motor too weak to lift it, and find how the effort depends on the deadline.

python examples/trajectory.py
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchnls

STEPS = 30
TORQUE_LIMIT = 0.6  # holding the pendulum level would take 1

Plan = dict[str, Tensor]


def effort(plan: Plan, duration: Tensor) -> Tensor:
    return plan["torque"] * (duration / STEPS).sqrt()


def dynamics(plan: Plan, duration: Tensor) -> tuple[Tensor, Tensor]:
    """θ″ = torque − sin θ, by the midpoint rule."""
    angle, speed = ((values[1:] + values[:-1]) / 2 for values in (plan["angle"], plan["speed"]))
    dt = duration / STEPS
    return plan["angle"].diff() - dt * speed, plan["speed"].diff() - dt * (plan["torque"] - angle.sin())


def pinned(first: float, last: float, between: float) -> Tensor:
    return torch.tensor([first, *[between] * (STEPS - 1), last], dtype=torch.float64)


def swing_up(duration: Tensor) -> torchnls.Solution:
    progress = torch.linspace(0, 1, STEPS + 1, dtype=torch.float64)
    start = {
        "angle": math.pi * progress * (2 * math.pi * progress).cos(),  # back, then over the top
        "speed": torch.zeros(STEPS + 1),
        "torque": torch.zeros(STEPS),
    }
    # Equal bounds fix the two ends.
    lower, upper = (
        {
            "angle": pinned(0, math.pi, sign * math.inf),
            "speed": pinned(0, 0, sign * math.inf),
            "torque": sign * TORQUE_LIMIT,
        }
        for sign in (-1, 1)
    )
    return torchnls.least_squares(effort, start, duration, in_dims=(None, 0), equality=dynamics, bounds=(lower, upper))


def main(picture: Path, deadlines: list[float]) -> torchnls.Solution:
    duration = torch.tensor(deadlines, dtype=torch.float64, requires_grad=True)
    solution = swing_up(duration)
    solution.cost[solution.success].sum().backward()

    figure = Figure(figsize=(8, 3), layout="constrained")
    angles, torques = figure.subplots(1, 2, subplot_kw={"xlabel": "time"})
    for k, seconds in enumerate(duration.tolist()):
        line = f"Deadline {seconds:4.1f}: {torchnls.Status(int(solution.status[k])).name}"
        if solution.success[k]:
            line += f", effort {solution.cost[k]:.3f}, which changes by {duration.grad[k]:+.3f} per unit of time"
            times = torch.linspace(0, seconds, STEPS + 1)
            angles.plot(times, solution.x["angle"][k].detach(), label=f"deadline {seconds:g}")
            torques.stairs(solution.x["torque"][k].detach(), times, baseline=None)
        print(line)
    angles.set_ylabel("angle")
    torques.set_ylabel("torque")
    angles.legend()
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=120)
    print(f"Saved {picture}")
    return solution


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--picture", type=Path, default=Path("out/trajectory.png"))
    parser.add_argument("--deadlines", type=float, nargs="+", default=[3.0, 8.0, 9.0])
    main(**vars(parser.parse_args()))
