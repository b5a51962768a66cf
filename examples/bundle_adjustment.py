"""Solve a BAL file, and draw the scene and its reprojection errors before and after.

python examples/bundle_adjustment.py problem-21-11315-pre.txt
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchnls import SO3, io


def main(path: Path, picture: Path) -> float:
    graph = io.read_bal(path)
    before, after = graph.solve(max_iter=0), graph.solve()
    print(graph, f"cost {before.cost:.6g} -> {after.cost:.6g}", f"{after.iterations} iterations", sep="\n")
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    both = figure.subplots(1, 2)
    for axes, title, solution in zip(both, ("Before", "After"), (before, after), strict=True):
        cameras, points = solution.x["cameras"], solution.x["points"]
        errors = graph.reprojection(cameras[graph.pairs[:, 0]], points[graph.pairs[:, 1]], graph.pixels).norm(dim=1)
        worst = errors.new_zeros(len(points)).scatter_reduce(0, graph.pairs[:, 1], errors, "amax")
        centres = -SO3.act(SO3.exp(-cameras[:, :3]), cameras[:, 3:6])
        dots = axes.scatter(points[:, 0], points[:, 2], c=worst, s=2, vmin=0, vmax=8, cmap="viridis")
        axes.plot(centres[:, 0], centres[:, 2], "r^", label="cameras")
        low, high = points.quantile(torch.tensor([0.03, 0.97], dtype=points.dtype), dim=0)
        low, high = torch.minimum(low, centres.amin(0)), torch.maximum(high, centres.amax(0))
        axes.set(xlim=(low[0], high[0]), ylim=(low[2], high[2]), xlabel="x", ylabel="z")
        axes.set_title(f"{title}: RMS error {errors.square().mean().sqrt():.2f} pixels")
    both[0].legend()
    figure.colorbar(dots, ax=both, label="largest reprojection error of a point, in pixels")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"Saved {picture}")
    return float(after.raise_for_status().cost)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path)
    parser.add_argument("--picture", type=Path, default=Path("out/bundle.png"))
    try:
        main(**vars(parser.parse_args()))
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
