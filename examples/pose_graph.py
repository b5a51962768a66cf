"""Solve a g2o file, and draw the poses before and after.

python examples/pose_graph.py intel.g2o
"""

import argparse
from pathlib import Path

from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchnls import io


def main(path: Path, picture: Path, init: str = "file", repair: bool = False, output: Path | None = None) -> float:
    graph = io.read_g2o(path, init=init, repair=repair)
    before, after = graph.solve(max_iter=0), graph.solve()
    print(graph, f"cost {before.cost:.6g} -> {after.cost:.6g}", f"{after.iterations} iterations", sep="\n")
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    consecutive = (graph.edges[:, 0] - graph.edges[:, 1]).abs() == 1
    for axes, title, solution in zip(figure.subplots(1, 2), ("Before", "After"), (before, after), strict=True):
        segments = solution.x["poses"][graph.edges, :2]
        for which, colour, label in (
            (~consecutive, "tab:orange", "loop closures"),
            (consecutive, "tab:blue", "odometry"),
        ):
            axes.add_collection(LineCollection(segments[which].numpy(), colors=colour, linewidths=0.6, label=label))
        axes.autoscale()
        axes.set(title=f"{title}: cost {solution.cost:.6g}", aspect="equal", xlabel="x", ylabel="y")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"Saved {picture}")
    if output:
        io.write_g2o(output, graph, after)
    return float(after.raise_for_status().cost)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path)
    parser.add_argument("--picture", type=Path, default=Path("out/pose_graph.png"))
    parser.add_argument("--init", choices=("file", "odometry", "chordal"), default="file")
    parser.add_argument("--repair", action="store_true", help="mend indefinite information matrices")
    parser.add_argument("--output", type=Path, help="a g2o file for the answer")
    try:
        main(**vars(parser.parse_args()))
    except (OSError, ValueError) as error:
        raise SystemExit(str(error).replace("Pass repair=True", "Pass --repair")) from None
