"""A fit's status is true both ways: at saddles, singular minima, far starts, bounds and runaways."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.utils import _pytree as pytree

from torchnls import SE2, Graph, Huber, Status, curve_fit, least_squares, minimize

from ..support.helpers import F32, F64, close, decay, decays, rosenbrock, tensor


def logistic(p, t):
    return p[0] / (1 + torch.exp(-p[1] * (t - p[2])))


def lifetime(p, t):
    return p[0] * torch.exp(-t / p[1]) + p[2]


def fit(model, t, y, start, **options):
    return least_squares(lambda p, t, y: model(p, t) - y, start, t, y, **options)


def test_a_saddle_on_a_line_of_symmetry_is_left(engine, dtype):
    def power_sums(x):
        return torch.stack([(x**k).sum() - (1 + 2**k + 3**k) for k in (1, 2, 3)])

    solution = least_squares(power_sums, tensor(2, 2, 2, dtype=dtype), engine=engine)
    assert solution.success
    close(solution.x.sort().values, [1, 2, 3], 1e-4)


@pytest.mark.slow
def test_two_exponentials_from_equal_rates(engine, dtype):
    def model(p, t):
        return p[0] * torch.exp(-p[1] * t) + p[2] * torch.exp(-p[3] * t)

    t = torch.linspace(0, 10, 40, dtype=dtype)
    solution = fit(model, t, model(tensor(3, 2.5, 1.5, 0.3, dtype=dtype), t), torch.ones(4, dtype=dtype), engine=engine)
    assert solution.success
    close(solution.x[1::2].sort().values, [0.3, 2.5], 1e-4)


@pytest.mark.parametrize("offset", [0, 3])
def test_the_worst_angle_is_left(engine, offset):
    points = torch.cartesian_prod(tensor(-1, 0, 1), tensor(-0.5, 0.5))
    identity = SE2.exp(torch.zeros(3, dtype=F64))
    solution = least_squares(
        lambda pose: SE2.act(pose, points) + points - offset, identity, manifold=SE2, engine=engine
    )
    assert solution.success and solution.cost < 1e-20


@pytest.mark.parametrize(
    ("model", "points", "truth"),
    [(lifetime, 51, (2000, 10, 30)), (logistic, 61, (8e4, 0.25, 30))],
    ids=["decay", "growth"],
)
def test_a_far_start_reaches_the_truth(engine, dtype, model, points, truth):
    t, truth = torch.arange(points, dtype=dtype), tensor(*truth, dtype=dtype)
    solution = fit(model, t, model(truth, t), torch.ones(3, dtype=dtype), engine=engine)
    assert solution.success
    close(solution.x / truth, 1, 1e-4)


@pytest.mark.parametrize("start", [1e3, 1e4])
@pytest.mark.slow
def test_the_damping_recovers_from_a_far_start(engine, dtype, start):
    def residual(x):
        return torch.stack([x[0] ** 3 - x[1] * x[2], x[1] ** 3 - x[2] * x[3], x[2] - x[0], x[3] - x[1]])

    solution = least_squares(residual, torch.full((4,), start, dtype=dtype), engine=engine)
    assert solution.success and solution.iterations < 100 and solution.cost < 1e-11


def test_a_linear_problem_takes_few_steps_from_anywhere(engine):
    a, b = torch.randn(20, 4, dtype=F64), 1e3 * torch.randn(20, dtype=F64)
    starts = tensor(0, 1e-9, 1, 1e9)[:, None].expand(4, 4)
    solution = least_squares(lambda x: a @ x - b, starts, in_dims=0, engine=engine)
    assert solution.success.all() and solution.iterations.max() <= 6
    close(solution.x, torch.linalg.lstsq(a, b).solution.expand(4, 4), 1e-8)


@pytest.mark.parametrize("degree", [2, 3])
def test_float32_is_finished_in_float64_or_is_no_success(engine, degree):
    years = torch.arange(2000, 2013, dtype=F32)
    y = (years - 2006) ** degree * 0.3 + 0.5 * torch.randn(13)
    powers = torch.vander(years.double(), degree + 1)

    def polynomial(p, t):
        value = 0 * t
        for coefficient in p.unbind():
            value = value * t + coefficient
        return value

    solution = fit(polynomial, years, y, torch.ones(degree + 1), engine=engine)
    assert solution.x.dtype == F32 and solution.success == (degree == 2)
    if degree == 2:
        close(
            solution.x.double() / torch.linalg.lstsq(powers, y.double()[:, None], driver="gels").solution[:, 0], 1, 1e-5
        )
    else:
        assert "float64" in solution.message()


def test_columns_that_differ_only_by_rounding_are_one(engine):
    t, y = torch.linspace(0.1, 1, 30), torch.randn(30)
    columns = torch.stack([t, 0.3 * t], 1)
    solution = least_squares(lambda p: columns @ p - y, torch.zeros(2), engine=engine)
    assert solution.success and solution.x.abs().max() < 10
    close(columns @ solution.x, t * (t @ y) / (t @ t), 1e-5)


@pytest.mark.slow
def test_a_tiny_answer_from_a_start_of_zero(engine, dtype):
    y = torch.randn(40, 9, dtype=dtype)
    mean = least_squares(
        torch.sub, tensor(0, dtype=dtype), y - y.mean(1, keepdim=True), in_dims=(None, 0), engine=engine
    )
    growth = least_squares(
        lambda x: x.exp() - tensor(1.001, 1.0010001, dtype=dtype), tensor(0, dtype=dtype), engine=engine
    )
    square = least_squares(lambda x: (x - 3) ** 2, tensor(1e-30, dtype=dtype), engine=engine)
    assert mean.success.all() and growth.success and square.success
    close(mean.x, 0, 1e-6)
    close(torch.cat([1e3 * growth.x, square.x]), [1e3 * math.log(1.00100005), 3], 2e-4)


@pytest.mark.parametrize("centre", [0, 3])
@pytest.mark.slow
def test_a_minimum_at_which_only_the_jacobian_loses_rank(engine, dtype, centre):
    starts = centre + tensor([2], [0], [1e-9], [1e12], dtype=dtype)
    solution = least_squares(lambda x: (x - centre) ** 2 + 5, starts, in_dims=0, engine=engine)
    assert solution.success.all()
    close(solution.x, centre, 1e-5)


def test_a_floor_in_quadrature_that_often_ends_at_zero(engine, dtype):
    t = torch.linspace(0.5, 10, 20, dtype=dtype)
    y = (1.5 * t + 0.3 * torch.randn(30, 20, dtype=dtype)).requires_grad_()
    solution = fit(lambda p, t: torch.hypot(p[0] * t, p[1]), t, y, [1, 1], in_dims=(None, None, 0), engine=engine)
    popt = solution.x
    at_zero = popt[:, 1].abs() < 1e-6
    assert solution.success.all() and at_zero.sum() > 5
    close(popt[at_zero, 0], (y @ t / (t @ t))[at_zero], 1e-5)
    close(torch.autograd.grad(popt[:, 0].sum(), y)[0][at_zero], (t / (t @ t)).expand(int(at_zero.sum()), -1), 1e-5)


SINGULAR = {
    "powers": (lambda x: torch.stack([x[0] ** 2, (x[0] + x[1]) ** 5]), 2),
    "products": (
        lambda x: torch.stack(
            [x[0] ** 2 + x[1] ** 3 - x[2] ** 4, 2 * x.prod(), 2 * x[0] * x[1] - 3 * x[1] * x[2] + x[0] * x[2]]
        ),
        3,
    ),
}


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.slow
def test_a_singular_root(engine, dtype, name):
    residual, n = SINGULAR[name]
    solution = least_squares(residual, torch.full((n,), 10, dtype=dtype), engine=engine)
    assert solution.success and solution.iterations < 200 and residual(solution.x).norm() < 1e-20


@pytest.mark.slow
def test_a_bound_at_which_a_column_blows_up(engine, dtype):
    def model(p, t):
        return p[0] * torch.sqrt(t - p[1]) + p[2]

    t, bounds = torch.arange(10, 101, dtype=dtype), (None, [math.inf, 10, math.inf])
    solution = fit(model, t, model(tensor(3, 9, 0), t), torch.ones(3, dtype=dtype), bounds=bounds, engine=engine)
    assert solution.success
    close(solution.x, [3, 9, 0], 1e-3)
    # The first point presses the onset against the bound.
    y = 3 * (t - 10).sqrt() - 5 * (t == 10)
    solution = fit(model, t, y, torch.ones(3, dtype=dtype), bounds=bounds, engine=engine)
    line = np.polyfit((t - 10).sqrt().numpy(), y.numpy(), 1)
    assert solution.success
    close(solution.x, [line[0], 10, line[1]], 1e-3)


@pytest.mark.slow
def test_a_bound_at_which_a_column_vanishes(engine, dtype):
    def model(p, t):
        return p[0] * torch.sqrt((t - p[1]) ** 2 + p[2] ** 2) + p[3]

    t, truth = torch.linspace(-5, 5, 40, dtype=dtype), tensor(1.5, 0.3, 2, 1, dtype=dtype)
    bounds = [-math.inf, -math.inf, 0, -math.inf], [math.inf, math.inf, 10, math.inf]
    starts = tensor([1, 0, 4, 4], [1, 0, 0, 4], dtype=dtype)
    solution = fit(model, t, model(truth, t), starts, bounds=bounds, in_dims=(0, None, None), engine=engine)
    assert solution.success.all()
    close(solution.x, truth.expand(2, 4), 1e-3)


@pytest.mark.slow
def test_poisson_spots_without_background(engine):
    grid = torch.arange(9.0)

    def expected(p, m=torch, grid=grid):
        return (p[0] * m.exp(-((grid[:, None] - p[1]) ** 2 + (grid - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]).reshape(-1)

    def pearson(p, counts, m=torch, grid=grid):
        mean = expected(p, m, grid)
        return (mean - counts) / m.sqrt(mean)

    counts = torch.poisson(expected(torch.tensor([60, 4.2, 3.9, 1.1, 0])).expand(20, -1))
    start = torch.tensor([40, 4, 4, 1.5, 1])
    solution = least_squares(pearson, start, counts, in_dims=(None, 0), bounds=(0, None), engine=engine)
    assert solution.success.all()
    for own, cost in zip(counts.double().numpy(), solution.cost, strict=True):
        peer = scipy.optimize.least_squares(pearson, start.numpy(), bounds=(0, np.inf), args=(own, np, np.arange(9.0)))
        assert cost <= peer.cost * (1 + 1e-4)


STEP = (0, 1, 2, 3, 4), (1.1, 0.9, 2, 4.1, 3.9)


@pytest.mark.slow
def test_a_slope_that_recedes_ends_soon_and_is_named(engine, dtype):
    t, y = (tensor(*values, dtype=dtype) for values in STEP)
    start = dict(zip(("top", "slope", "middle", "base"), tensor(3, 1, 2, 1, dtype=dtype), strict=True))
    solution = least_squares(lambda p: logistic(list(p.values()), t) + p["base"] - y, start, engine=engine)
    assert solution.status == Status.STALLED and solution.iterations < 150
    assert "x['slope']" in solution.message() and "recedes" in solution.message()
    close(solution.cost, 0.02, 1e-5)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_curve_fit_returns_a_runaway_with_a_warning(batch):
    def model(t, top, slope, middle, base):
        return top / (1 + torch.exp(-slope * (t - middle))) + base

    t, y = (tensor(*values) for values in STEP)
    with pytest.warns(UserWarning, match="`slope` = .* recedes"):
        popt, _ = curve_fit(model, t, y.expand(*batch, 5))
    close(0.5 * (model(t, *popt.T[..., None] if batch else popt) - y).square().sum(-1), 0.02, 1e-5)


@pytest.mark.slow
def test_a_decay_that_becomes_a_line_is_no_success(engine, dtype):
    t = torch.arange(20, dtype=dtype)
    y = 10 - 0.2 * t - 0.002 * t * t  # it bends the other way
    solution = fit(
        lifetime, t, y, tensor(5, 20, 5, dtype=dtype), bounds=([-math.inf, 0, -math.inf], None), engine=engine
    )
    assert solution.status == Status.STALLED and "recedes" in solution.message() and solution.iterations < 300


def test_a_residual_that_only_tends_to_zero_is_no_success(dtype):
    solution = least_squares(lambda x: torch.exp(-x), tensor(1, dtype=dtype))
    assert not solution.success


def test_a_large_offset_hides_neither_a_minimum_nor_its_absence(engine):
    a, b = torch.randn(12, 2, dtype=F64), torch.randn(12, dtype=F64)
    noisy = least_squares(lambda x: (a @ x + 1e9) - (b + 1e9), torch.zeros(2, dtype=F64), engine=engine)
    assert noisy.success
    close(noisy.x, torch.linalg.lstsq(a, b).solution, 1e-5)
    swamped = least_squares(
        lambda x: (3 * x[0] - 30000001, torch.atan(x[1] - 1)), torch.tensor([0, 9.0]), engine=engine
    )
    assert swamped.success
    close(swamped.x[1], 1, 1e-4)


@pytest.mark.slow
def test_weights_and_a_loss_reach_the_finish(engine, dtype):
    y, weights = tensor([-1, -2, -9], [4, 4, math.nan], dtype=dtype), tensor(1, 2, 3, dtype=dtype)
    options = {"weights": weights, "mask": ~y.isnan(), "loss": Huber(2.0), "in_dims": (None, 0), "engine": engine}
    solution = least_squares(lambda x, y: x * x - y, tensor(1, dtype=dtype), y, **options)
    assert solution.success.all()
    close(solution.x.abs(), [[0], [2]], 1e-5)


def test_a_finished_fit_has_its_gradient_under_unrolling():
    target = tensor(4, grad=True)
    solution = least_squares(lambda x: x * x - target, tensor(0), backward="unroll")
    close(torch.autograd.grad(solution.x.abs().sum(), target)[0], 0.25)


def test_the_message_has_the_test_and_its_numbers(engine):
    p0, t, y = decays(4)
    y[2, 0] = math.nan
    solution = least_squares(decay, p0, t, y, in_dims=(0, None, 0), ftol=1e-4, xtol=0, gtol=0, engine=engine)
    first = solution.message(0)
    assert first.startswith(f"CONVERGED after {solution.iterations[0]} iterations, at cost {solution.cost[0]:.6g}: ")
    assert "ftol=0.0001" in first and 0 < float(first.split("cost by ")[1].split()[0]) <= 1e-4
    assert solution.message(-2).startswith("NON_FINITE")
    heading, converged, failed = solution.message().splitlines()
    assert heading == "3 of 4 problems converged." and "(index 0, 1, 3)" in converged and "(index 2)" in failed
    assert pickle.loads(pickle.dumps(solution)).message(0) == first
    reversed_order = pytree.tree_map(lambda values: values.flip(0), solution)
    assert reversed_order.message(3).startswith(first.split(":")[0]) and "ftol" not in reversed_order.message(3)
    with pytest.raises(IndexError, match="no problem 4"):
        solution.message(4)


def test_the_message_of_other_ends():
    assert "max_iter=2" in least_squares(rosenbrock, tensor(-1.2, 1), max_iter=2).message()
    apart = least_squares(lambda x: x, tensor(1), equality=lambda x: torch.cat([x - 1, x - 2]))
    assert "violated by 0.5" in apart.message()
    assert least_squares(lambda x: x, torch.zeros(0, 2), in_dims=0).message() == "0 of 0 problems converged."
    graph = Graph()
    centres = graph.variables("centres", tensor([0.5], [0.5], [500]))
    graph.factors(lambda centre: torch.exp(-centre * centre) - 0.5, centres[torch.arange(3)])
    assert "variable 2 of 'centres' is on a plateau" in graph.solve().message()


def test_a_start_on_a_kink_that_is_no_minimum_is_left(engine):
    fitted = least_squares(lambda x: (x, x.abs() - 1), tensor(0), engine=engine)
    lowest = minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 2 - x[1].abs(), tensor(0, 0), engine=engine)
    assert fitted.success and lowest.success
    close(torch.cat([fitted.x, lowest.x]).abs(), [0.5, 1, 0.5])


@pytest.mark.parametrize("method", ["lm", "dogleg"])
def test_a_runaway_is_no_success_even_at_the_rounding_of_the_cost(method):
    t, y = (tensor(*values) for values in STEP)
    starts = tensor(3, 1, 2, 1) * torch.exp(0.3 * torch.randn(300, 4, dtype=F64))
    solution = fit(lambda p, t: logistic(p, t) + p[3], t, y, starts, in_dims=(0, None, None), method=method)
    assert not solution.success.any() and "x[1]" in solution.message(0)


@pytest.mark.slow
def test_a_runaway_ends_on_its_bound():
    t, y = (tensor(*values) for values in STEP)
    solution = fit(lambda p, t: logistic(p, t) + p[3], t, y, tensor(3, 1, 2, 1), bounds=(0, 25))
    assert solution.success and solution.x[1] == 25


def in_years():
    years = torch.arange(2000.0, 2013)
    return torch.vander(years, 3), 0.3 * (years - 2006) ** 2 + 0.6 * torch.randn(13)


def test_a_function_that_runs_only_in_float32_is_finished_in_that():
    powers, y = in_years()

    class Line(torch.autograd.Function):
        @staticmethod
        def forward(ctx, p):
            return powers[:, 1:] @ p

        @staticmethod
        def backward(ctx, incoming):
            return powers[:, 1:].T @ incoming

    solution = least_squares(lambda p: Line.apply(p) - y, torch.ones(2), jacobian="loop")
    line = np.polyval(np.polyfit(np.arange(13), y.numpy(), 1), np.arange(13))
    assert solution.success
    close(powers[:, 1:] @ solution.x, line, 1e-3)


def test_an_ill_conditioned_fit_has_a_first_derivative_but_no_second(engine):
    powers, y = in_years()
    x = least_squares(lambda p, y: powers @ p - y, torch.ones(3), y.requires_grad_(), engine=engine).x
    (first,) = torch.autograd.grad(x[0], y, create_graph=True)
    close(first.double(), torch.linalg.pinv(powers.double(), rtol=0)[0], 1e-3)
    with pytest.raises(RuntimeError, match="ill-conditioned"):
        first.sum().backward()
