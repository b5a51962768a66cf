"""How often the default solver ends well, and says so truly, beside SciPy's `lm` and `trf` from the same starts.

All costs are evaluated anew, in float64. Two of them differ if they do by 0.1%.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

import torchnls

from .curves import FAMILIES, STARTS
from .harness import describe_machine, print_table
from .mgh import FACTORS, on_arrays
from .mgh_problems import PROBLEMS

DTYPES = {"float32": torch.float32, "float64": torch.float64}
PEERS = ("lm", "trf")
COUNTS = (
    "Fits",
    "False successes",
    "Failures where SciPy succeeds",
    "Worse minimum",
    "Better",
    "Runaways that SciPy calls a success",
)
Residual = Callable[[np.ndarray], np.ndarray]


class End(NamedTuple):
    x: np.ndarray
    cost: float
    success: bool
    evaluations: int


def end_at(residual: Residual, x: np.ndarray, success: bool, evaluations: int) -> End:
    return End(x, float(np.nan_to_num(0.5 * np.sum(residual(x) ** 2), nan=np.inf)), bool(success), int(evaluations))


def with_scipy(residual: Residual, start: np.ndarray, method: str, **options: Any) -> End:
    """A success counts only if J has full rank there, since SciPy also reports one on a plateau and for a runaway."""
    try:
        found = scipy.optimize.least_squares(residual, start, method=method, **options)
        norms = np.linalg.norm(found.jac, axis=0)
        regular = (norms * np.abs(found.x) > 1e-6 * np.linalg.norm(found.fun)).all() and np.linalg.cond(
            found.jac / norms
        ) < 1e6
    except (ValueError, np.linalg.LinAlgError):
        return end_at(residual, start, False, 0)
    return end_at(residual, found.x, found.success and (regular or found.cost < 1e-16), found.nfev)


def is_lower(cost: float, other: float, floor: float = 0.0) -> bool:
    return cost * 1.001 + floor < other


def polished(residual: Residual, end: End) -> End:
    return with_scipy(residual, end.x, "trf", ftol=1e-15, xtol=1e-15, gtol=1e-15, x_scale="jac", max_nfev=300)


def drifts(end: End, further: End, fraction: float) -> bool:
    return further.cost < end.cost and bool(np.linalg.norm(further.x - end.x) > fraction * (np.linalg.norm(end.x) + 1))


def is_minimum(residual: Residual, peer: End, ours: End) -> bool:
    """For a peer whose cost is about ours. It is on its way along a valley if it drifts, or if ours is further down."""
    further = polished(residual, peer)
    return not (drifts(peer, further, 1e-3) or ours.cost < (1 - 1e-6) * further.cost)


def judged(residual: Residual, ours: End, peers: list[End], floor: float = 0.0) -> Counter[str]:
    """An end is tested by SciPy, started there with tight tolerances: it must find no lower cost, and not drift off."""
    best, false, missed, runaway = min(peer.cost for peer in peers), False, False, False
    if not ours.success:
        rivals = [peer for peer in peers if peer.success and not is_lower(ours.cost, peer.cost, floor)]
        missed = any(is_lower(peer.cost, ours.cost, floor) or is_minimum(residual, peer, ours) for peer in rivals)
        runaway = bool(rivals) and not missed
    elif not any(peer.success and abs(peer.cost - ours.cost) <= 1e-9 * peer.cost + floor for peer in peers):
        further = polished(residual, ours)
        false = is_lower(further.cost, ours.cost, floor) or drifts(ours, further, 0.05)
    found = True, false, missed, is_lower(best, ours.cost, floor), is_lower(ours.cost, best, floor), runaway
    return Counter(dict(zip(COUNTS, map(int, found), strict=True)))


def on_family(name: str, draws: int, seed: int, engine: str) -> dict[tuple[str, str], Counter[str]]:
    family, counts = FAMILIES[name], {}
    t, y, starts = family.draw(draws, seed)
    residuals = [lambda p, own=own: family.model(np, t, *p) - own for own in y]
    for kind in STARTS:
        peers = [[with_scipy(r, p0, method) for method in PEERS] for r, p0 in zip(residuals, starts[kind], strict=True)]
        for label, dtype in DTYPES.items():
            inputs = (torch.tensor(values, dtype=dtype) for values in (starts[kind], t, y))
            solution = torchnls.least_squares(
                lambda p, t, y: family.model(torch, t, *p.unbind()) - y, *inputs, in_dims=(0, None, 0), engine=engine
            )
            ends = map(end_at, residuals, solution.x.double().numpy(), solution.success, solution.iterations + 1)
            counts[label, kind] = sum(map(judged, residuals, ends, peers), Counter())
    return counts


def on_mgh(engine: str) -> tuple[Counter[str], list[list[int]]]:
    """Also the evaluations, ours and each peer's, wherever all reach the same minimum. SciPy has exact Jacobians."""
    counts, evaluations = Counter[str](), []
    for problem in PROBLEMS.values():
        residual, jacobian = on_arrays(problem.residual), on_arrays(torch.func.jacrev(problem.residual))
        starts = problem.start * torch.tensor(FACTORS)[:, None]
        solution = torchnls.least_squares(problem.residual, starts, in_dims=0, engine=engine)
        for start, *end in zip(
            starts.numpy(), solution.x.numpy(), solution.success, solution.iterations + 1, strict=True
        ):
            ours, peers = (
                end_at(residual, *end),
                [with_scipy(residual, start, method, jac=jacobian) for method in PEERS],
            )
            counts += judged(residual, ours, peers, floor=1e-12)
            costs = [each.cost for each in (ours, *peers)]
            if all(each.success for each in (ours, *peers)) and not is_lower(min(costs), max(costs), 1e-12):
                evaluations.append([each.evaluations for each in (ours, *peers)])
    return counts, evaluations


def quietly() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--engine", choices=("auto", "eager"), default="auto")
    arguments = parser.parse_args()
    quietly()
    print(describe_machine("scipy"), end="\n\n")

    def row(name: str, *parts: Counter[str]) -> list[str]:
        return [name, *(str(sum(part[count] for part in parts)) for count in COUNTS)]

    with ProcessPoolExecutor(initializer=quietly) as pool:
        run = partial(on_family, draws=arguments.draws, seed=arguments.seed, engine=arguments.engine)
        results = dict(zip(arguments.families, pool.map(run, arguments.families), strict=True))
    print_table([["Family, both dtypes", *COUNTS], *(row(name, *own.values()) for name, own in results.items())])
    rows = [
        row(f"{label}, {kind}", *(own[label, kind] for own in results.values())) for label in DTYPES for kind in STARTS
    ]
    counts, evaluations = on_mgh(arguments.engine)
    print_table([["Starts", *COUNTS], *rows, row("Moré–Garbow–Hillstrom, float64", counts)])
    medians = [f"{median(column):g}" for column in zip(*evaluations, strict=True)]
    print_table(
        [["Median evaluations", "torchnls", *PEERS], [f"Of the latter, {len(evaluations)} that all solve", *medians]]
    )


if __name__ == "__main__":
    main()
