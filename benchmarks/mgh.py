"""How many of the Moré–Garbow–Hillstrom problems each method solves, beside its counterpart in SciPy."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torchnls

from .harness import describe_machine, print_table
from .mgh_problems import PROBLEMS, SYSTEMS, MghProblem

MAX_ITER = 2000
# SciPy's tolerances are so tight that only the iterations or a failure stop it.
COUNTERPARTS = {
    "newton": ("Newton-CG", {"xtol": 1e-15}),
    "trust-newton": ("trust-exact", {"gtol": 1e-13, "max_trust_radius": 1e10}),
    "newton-cg": ("trust-ncg", {"gtol": 1e-13, "max_trust_radius": 1e10}),
    "bfgs": ("BFGS", {"gtol": 1e-13}),
    "lbfgs": ("L-BFGS-B", {"gtol": 1e-13, "ftol": 0.0}),
    "cg": ("CG", {"gtol": 1e-13}),
    "bb": None,
    "gd": None,
}
ROOT_COUNTERPARTS = {"newton": "hybr", "dogleg": "hybr", "lm": "lm", "newton-krylov": "krylov"}
FACTORS = (1, 10, 100)  # of the standard start, for the systems


def on_arrays(fn: Callable[[Tensor], Tensor]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: fn(torch.tensor(x)).numpy()


def value_and_gradient(problem: MghProblem) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        cost = problem.cost(at := torch.tensor(x, requires_grad=True))
        return cost.item(), torch.autograd.grad(cost, at)[0].numpy()

    return evaluate


def attempt(solve: Callable[[], np.ndarray], start: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return torch.from_numpy(solve())
        except (ValueError, ArithmeticError, np.linalg.LinAlgError):
            return start


def scipy_minimum(problem: MghProblem, method: str, options: dict[str, float]) -> Tensor:
    second = "Newton" in method or "trust" in method
    hessian = {"hess": on_arrays(torch.func.jacrev(torch.func.grad(problem.cost)))} if second else {}
    arguments = {"method": method, "jac": True, "options": options | {"maxiter": MAX_ITER}, **hessian}
    return attempt(
        lambda: scipy.optimize.minimize(value_and_gradient(problem), problem.first, **arguments).x, problem.start
    )


def scipy_root(problem: MghProblem, start: Tensor, method: str) -> Tensor:
    arguments = (
        {"options": {"maxiter": 200}} if method == "krylov" else {"jac": on_arrays(torch.func.jacrev(problem.residual))}
    )
    residual = on_arrays(problem.residual)
    return attempt(lambda: scipy.optimize.root(residual, start.numpy(), method=method, tol=1e-13, **arguments).x, start)


def minimisation_row(method: str) -> list[str]:
    solutions = {
        name: torchnls.minimize(p.cost, p.start, method=method, max_iter=MAX_ITER) for name, p in PROBLEMS.items()
    }
    missed = [name for name, p in PROBLEMS.items() if not p.is_solved(solutions[name].x)]
    row = [method, str(len(PROBLEMS) - len(missed)), str(sum(bool(solutions[name].success) for name in missed)), "", ""]
    if counterpart := COUNTERPARTS[method]:
        row[3:] = counterpart[0], str(sum(p.is_solved(scipy_minimum(p, *counterpart)) for p in PROBLEMS.values()))
    return [*row, ", ".join(missed)]


def root_row(method: str) -> list[str]:
    missed, false, theirs = [], 0, 0
    for name in SYSTEMS:
        problem = PROBLEMS[name]
        starts = problem.start * torch.tensor(FACTORS)[:, None]
        solution = torchnls.root(
            problem.residual, starts, in_dims=0, method=method, max_iter=200 if "krylov" in method else None
        )
        for factor, start, x, success in zip(FACTORS, starts, solution.x, solution.success, strict=True):
            if not problem.cost(x) < 1e-16:
                missed, false = [*missed, f"{name}×{factor}"], false + int(success)
            theirs += bool(problem.cost(scipy_root(problem, start, ROOT_COUNTERPARTS[method])) < 1e-16)
    solved = len(SYSTEMS) * len(FACTORS) - len(missed)
    return [method, str(solved), str(false), ROOT_COUNTERPARTS[method], str(theirs), ", ".join(missed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minimize", nargs="*", choices=COUNTERPARTS, default=list(COUNTERPARTS))
    parser.add_argument("--root", nargs="*", choices=ROOT_COUNTERPARTS, default=list(ROOT_COUNTERPARTS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(describe_machine("scipy"), end="\n\n")
    columns = ["False successes", "SciPy's method", "Solved", "Missed by torchnls"]
    print_table([["minimize", f"Solved, of {len(PROBLEMS)}", *columns], *map(minimisation_row, arguments.minimize)])
    print_table([["root", f"Solved, of {len(SYSTEMS) * len(FACTORS)}", *columns], *map(root_row, arguments.root)])


if __name__ == "__main__":
    main()
