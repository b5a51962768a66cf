"""Each method behaves as its theory says."""

import itertools
import math
from typing import get_args

import pytest
import torch

import torchnls
from benchmarks.mgh_problems import PROBLEMS
from torchnls import BFGS, LBFGS, Fixed, GradientDescent, Newton, NonlinearCG, Status, TrustNewton, minimize
from torchnls.methods.minimize.first_order import Beta

from ..support.helpers import F64, close, rosenbrock, tensor

SEARCHES = ["fixed", "armijo", "strong_wolfe", "hager_zhang", "exact"]


def quadratic(n, condition):
    """The function, its Hessian and its minimum."""
    basis = torch.linalg.qr(torch.randn(n, n, dtype=F64)).Q
    hessian, best = basis * torch.linspace(1, condition, n, dtype=F64) @ basis.T, torch.randn(n, dtype=F64)
    return lambda x: 0.5 * (x - best) @ hessian @ (x - best), hessian, best


def valley(x):
    return rosenbrock(x).square().sum()


def path(f, start, **options):
    seen = []
    solution = minimize(f, start, callback=lambda it: seen.append(it.x), **options)
    assert len(seen) == solution.iterations
    return torch.stack([start, *seen])


@pytest.mark.parametrize(("method", "line_search"), [("trust-newton", None), *(("newton", s) for s in SEARCHES)])
def test_newton_solves_a_quadratic_in_one_step(engine, method, line_search):
    f, _, best = quadratic(5, 100)
    solution = minimize(f, 10 * torch.randn(5, dtype=F64), method=method, line_search=line_search, engine=engine)
    assert solution.success and solution.iterations == 1
    close(solution.x, best, 1e-12)


@pytest.mark.parametrize("method", ["newton", "trust-newton"])
def test_newton_converges_quadratically(engine, method):
    errors = path(lambda x: (x.exp() - x).sum(), tensor(1, 0.5), method=method, engine=engine).abs().amax(1)
    errors = errors[errors > 1e-13]
    assert len(errors) > 4 and (errors[1:] <= 0.51 * errors[:-1] ** 2).all()


def test_pure_and_damped_newton_take_the_textbook_steps(engine):
    start = tensor(2)
    for method, share in ((Newton("fixed"), 1), (Newton(Fixed(0.5)), 0.5), (Newton("fixed", damping=3), 0.25)):
        close(
            path(lambda x: x**4, start, method=method, max_iter=3, engine=engine)[:, 0],
            2 * (1 - share / 3) ** torch.arange(4.0).double(),
        )


def test_an_indefinite_hessian_still_gives_descent(engine):
    def f(x):
        return x[0] ** 4 - x[0] ** 2 + (x[1] - x[0]) ** 2

    steps = path(f, tensor(0.01, 0.02), method="newton", engine=engine)
    assert (torch.vmap(f)(steps).diff() <= 1e-16).all()
    close(steps[-1], 0.5**0.5)


@pytest.mark.parametrize("start", [(0, 0), (0, 3)])
def test_every_method_leaves_a_saddle(minimiser, start):
    solution = minimize(lambda x: x[0] ** 4 - x[0] ** 2 + x[1] ** 2, tensor(*start), **minimiser)
    assert solution.success
    close(solution.x.abs(), [0.5**0.5, 0])


@pytest.mark.parametrize("hard", [False, True])
def test_the_trust_region_step_is_the_best_within_its_radius(engine, hard):
    hessian, gradient = tensor([1, 3, 0], [3, 1, 0], [0, 0, 1]), tensor(1, 1 if hard else -2, 0.5)

    def f(x):
        return gradient @ x + 0.5 * x @ hessian @ x

    step = minimize(f, torch.zeros(3, dtype=F64), method=TrustNewton(0.5), max_iter=1, engine=engine).x
    close(step.norm(), 0.5 * gradient.norm())
    # The conditions of Moré and Sorensen.
    multiplier = -(gradient + hessian @ step) @ step / (step @ step)
    close(gradient + hessian @ step + multiplier * step, 0, 1e-8)
    assert multiplier >= 2 - 1e-8 and (multiplier < 2 + 1e-8) == hard


@pytest.mark.parametrize(
    "method",
    [
        *(NonlinearCG(beta=beta) for beta in get_args(Beta)),
        BFGS(),
        BFGS(self_scaling=True),
        LBFGS(history=2),
    ],
    ids=repr,
)
def test_conjugate_directions_end_in_n_steps(method):
    f, _, best = quadratic(6, 30)
    solution = minimize(f, torch.zeros(6, dtype=F64), method=method, line_search="exact")
    assert solution.success and solution.iterations == 6
    close(solution.x, best, 1e-11)


def test_gradient_descent_meets_its_rate():
    def f(x):
        return 0.5 * (x[0] ** 2 + 10 * x[1] ** 2)

    costs = torch.vmap(f)(path(f, tensor(10, 1), method="gd", line_search="exact", max_iter=20))
    close(costs[1:] / costs[:-1], (9 / 11) ** 2)
    close(path(f, tensor(10, 1), method=GradientDescent(Fixed(0.05)), max_iter=2)[-1], [10 * 0.95**2, 0.25])


def test_steepest_descent_in_the_hessians_norm_is_newtons_method():
    f, hessian, best = quadratic(4, 1000)
    solution = minimize(f, torch.zeros(4, dtype=F64), method=GradientDescent("exact", norm=hessian))
    assert solution.success and solution.iterations <= 2
    close(solution.x, best)


def test_bfgs_is_superlinear():
    errors = (path(valley, tensor(-1.2, 1), method="bfgs") - 1).norm(dim=1)
    errors = errors[errors > 1e-14]
    ratios = errors[1:] / errors[:-1]
    assert ratios[-3:].prod() < 1e-5 < ratios[-9:-6].prod()


def test_lbfgs_is_the_two_loop_recursion():
    f, _, _ = quadratic(7, 20)
    steps = path(
        lambda x: f(x) + x.cosh().sum(), torch.ones(7, dtype=F64), method=LBFGS(Fixed(0.05), history=5), max_iter=14
    )
    slopes = torch.vmap(torch.func.grad(lambda x: f(x) + x.cosh().sum()))(steps)
    for k in range(1, 14):
        pairs, q, weights = (
            list(zip(steps[: k + 1].diff(dim=0), slopes[: k + 1].diff(dim=0), strict=True))[-5:],
            slopes[k],
            [],
        )
        for s, y in reversed(pairs):
            weights.append(s @ q / (s @ y))
            q = q - weights[-1] * y
        q = q * (pairs[-1][0] @ pairs[-1][1]) / pairs[-1][1].square().sum()
        for (s, y), weight in zip(pairs, reversed(weights), strict=True):
            q = q + (weight - y @ q / (s @ y)) * s
        close(steps[k + 1], steps[k] - 0.05 * q, 1e-11)


def test_barzilai_borwein_may_rise_but_not_above_the_recent_costs():
    f, _, _ = quadratic(10, 1000)
    costs = torch.vmap(f)(path(f, torch.zeros(10, dtype=F64), method="bb", max_iter=60))
    assert (costs.diff() > 0).any() and all(costs[k] < costs[max(0, k - 10) : k].max() for k in range(1, len(costs)))


@pytest.mark.parametrize(
    ("search", "decrease", "lowest", "highest"),
    [
        (torchnls.Armijo(c=0.4), 0.4, -math.inf, math.inf),
        (torchnls.StrongWolfe(c1=0.05, c2=0.1), 0.05, -0.1, 0.1),
        (torchnls.HagerZhang(delta=0.2, sigma=0.3), 0.2, -0.3, math.inf),
        (torchnls.Exact(), 0, -1e-8, 1e-8),
    ],
)
def test_every_step_meets_its_searchs_conditions(search, decrease, lowest, highest):
    gradient = torch.func.grad(valley)
    for a, b in itertools.pairwise(path(valley, tensor(-1.2, 1), method="cg", line_search=search, max_iter=10)):
        promised = -gradient(a) @ (b - a)
        assert valley(a) - valley(b) >= decrease * promised > -1e-300
        assert lowest <= gradient(b) @ (b - a) / promised <= highest


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_every_method_descends_on_every_mgh_problem(name):
    problem = PROBLEMS[name]
    solution = minimize(problem.cost, problem.start, method="newton")
    assert problem.is_solved(solution.x) and solution.success
    for method in ("trust-newton", "newton-cg", "bfgs", "lbfgs", "cg", "gd", "bb"):
        solution = minimize(problem.cost, problem.start, method=method, max_iter=5, engine="eager")
        assert solution.cost < problem.cost(problem.start)
        assert problem.is_solved(solution.x) if solution.success else solution.status == Status.MAX_ITER
