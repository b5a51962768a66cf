"""A minimum on a kink is reached, is a success, and has exact gradients. Nothing else is taken for one."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

from torchnls import Huber, Sphere, Status, least_squares, minimize
from torchnls.driver.verdict import minimax
from torchnls.driver.verdict.nearby import Nearby

from ..support.helpers import F32, F64, close, converged, gradient, tensor

slow = pytest.mark.slow
T, Y, START = torch.arange(9, dtype=F64), tensor(1, 1, 1, 1, 0, 3, 5, 7, 9), tensor(2.5, 1, 1)


def stick(p, t, y):
    return p[1] + p[2] * (t - p[0]).clamp_min(0) - y


def stick_through(t, y, weights=None, knot=4):
    """The linear fit with its corner on one abscissa."""
    design = torch.stack([torch.ones_like(t), torch.where(torch.arange(len(t)) > knot, t - t[knot], 0.0)], 1)
    weighted = design.T if weights is None else design.T * weights
    return torch.cat([t[knot, None], torch.linalg.solve(weighted @ design, weighted @ y)])


def accuracy(dtype):
    return 1e-8 if dtype == F64 else 1e-4


def lasso(x, a, y, penalty):
    return 0.5 * (a @ x - y).square().sum() + penalty * x.abs().sum()


def lasso_on_support(a, y, penalty):
    """The signs come from ISTA."""
    with torch.no_grad():
        x, step = a.new_zeros(a.shape[1]), 1 / float(torch.linalg.matrix_norm(a, 2) ** 2)
        for _ in range(500):
            x = torch.nn.functional.softshrink(x - step * a.T @ (a @ x - y), step * float(penalty))
    part = a[:, x != 0]
    return x.masked_scatter(x != 0, torch.linalg.solve(part.T @ part, part.T @ y - penalty * x[x != 0].sign()))


def same_gradients(actual, expected, inputs, tolerance=1e-7):
    weights = torch.arange(1, actual.numel() + 1).to(actual).view_as(actual).sin()
    pairs = (torch.autograd.grad((value * weights).sum(), inputs, retain_graph=True) for value in (actual, expected))
    for a, b in zip(*pairs, strict=True):
        close(a, b, tolerance)


@pytest.fixture
def evaluations(monkeypatch):
    calls, plain = [], Nearby._derivatives
    monkeypatch.setattr(Nearby, "_derivatives", lambda *args: calls.append(None) or plain(*args))
    return calls


def test_a_broken_stick_ends_on_a_data_point_and_follows_it(engine, dtype, evaluations):
    t, y = (value.to(dtype).clone().requires_grad_() for value in (T, Y))
    solution, expected = least_squares(stick, START.to(dtype), t, y, engine=engine), stick_through(t, y)
    assert solution.success and len(evaluations) <= 25
    close(solution.x, expected, accuracy(dtype))
    same_gradients(solution.x, expected, (t, y), 10 * accuracy(dtype))
    same_gradients(solution.cost, 0.5 * stick(expected, t, y).square().sum(), (t, y), 10 * accuracy(dtype))


def test_noisy_sticks_all_end_at_minima_and_as_they_do_alone():
    y = (1 + 2 * (T - 4).relu() + 0.5 * torch.randn(100, 9, dtype=F64)).requires_grad_()
    for _ in range(2):  # the second call follows a launch plan
        x = converged(least_squares(stick, START, T, y, in_dims=(None, None, 0)))[0]
    on_kink = ((x[:, 0] - 4).abs() < 1e-9).nonzero()[:, 0]
    assert len(on_kink) >= 6
    same_gradients(x[on_kink], torch.stack([stick_through(T, y[k]) for k in on_kink]), (y,))
    costs = torch.vmap(lambda p, y: stick(p, T, y).square().sum())
    for _ in range(50):
        assert (costs(x + 1e-5 * torch.randn_like(x), y) >= costs(x, y)).all()
    for k in (int(on_kink[0]), int((x[:, 0] - 4).abs().argmax())):
        alone = least_squares(stick, START, T, y[k]).x
        close(x[k], alone)
        same_gradients(x[k], alone, (y,))


@slow
@pytest.mark.parametrize("backward", ["implicit", "gauss_newton", "unroll"])
def test_weights_and_masks(engine, backward):
    y, weights = Y.index_fill(0, torch.tensor(7), math.nan).requires_grad_(), (1 + T / 8).requires_grad_()
    mask = ~y.isnan()
    solution = least_squares(stick, START, T, y, mask=mask, weights=weights, engine=engine, backward=backward)
    expected = stick_through(T, torch.where(mask, y, 0.0), weights * mask)
    close(converged(solution)[0], expected, 1e-8)
    same_gradients(solution.x, expected, (y, weights))


@slow
def test_a_loss_and_a_bound(engine):
    y, most = Y.clone().requires_grad_(), tensor(2.02, grad=True)
    upper = torch.cat([tensor(8, 8), most.reshape(1)])
    solution = least_squares(stick, START, T, y, loss=Huber(0.5), bounds=(0.0, upper), engine=engine)
    # Only y₄ lies beyond the scale, and pulls with a constant force.
    others = torch.arange(9) != 4
    level = ((y - most * (T - 4).relu())[others].sum() - 0.5) / 8
    expected = torch.stack([T[4], level, most.reshape(())])
    close(converged(solution)[0], expected, 1e-8)
    same_gradients(solution.x, expected, (y, most))


@slow
def test_second_derivatives_and_transforms():
    def outputs(solve):
        def loss(t):
            return solve(t).pow(3).sum()

        return torch.autograd.functional.hessian(loss, T), torch.func.grad(loss)(T), torch.func.jacfwd(solve)(T)

    found = outputs(lambda t: least_squares(stick, START, t, Y).x)
    for actual, expected in zip(found, outputs(lambda t: stick_through(t, Y)), strict=True):
        close(actual, expected, 1e-6)


def test_a_median_follows_its_sample(dtype):
    y = torch.randn(8, 7, dtype=dtype, requires_grad=True)
    solution = minimize(lambda x, y: (x - y).abs().sum(), torch.zeros(8, dtype=dtype), y, in_dims=0, engine="eager")
    close(converged(solution)[0], y.median(1).values, accuracy(dtype))
    same_gradients(solution.x, y.median(1).values, (y,), accuracy(dtype))


@slow
@pytest.mark.parametrize("options", [{"engine": "fused"}, {"engine": "eager"}], ids=str)
def test_the_zeros_of_a_lasso_stay_zero(options, dtype):
    a, penalty = torch.randn(20, 6, dtype=F64).to(dtype).requires_grad_(), tensor(6.0, dtype=dtype, grad=True)
    y = (a[:, :2].sum(1).detach() + 0.5 * torch.randn(20, dtype=F64).to(dtype)).requires_grad_()
    solution = minimize(lambda x, y: lasso(x, a, y, penalty), torch.zeros(6, dtype=dtype), y, **options)
    expected = lasso_on_support(a, y, penalty)
    assert (expected == 0).sum() >= 3 and torch.equal(solution.x == 0, expected == 0)
    close(converged(solution)[0], expected, accuracy(dtype))
    same_gradients(solution.x, expected, (a, y, penalty), 10 * accuracy(dtype))


@slow
def test_l1_regression_ends_on_the_vertex_of_the_linear_program():
    a, y = torch.randn(25, 3, dtype=F64, requires_grad=True), torch.randn(5, 25, dtype=F64, requires_grad=True)
    solution = minimize(lambda x, y: (a @ x - y).abs().sum(), torch.zeros(5, 3, dtype=F64), y, in_dims=0)
    expected = []
    for own in y:
        dual = optimize.linprog(-own.detach().numpy(), A_eq=a.detach().numpy().T, b_eq=np.zeros(3), bounds=(-1, 1))
        through = torch.tensor(abs(dual.x) < 1 - 1e-9)
        expected.append(torch.linalg.solve(a[through], own[through]))
    close(converged(solution)[0], torch.stack(expected), 1e-8)
    same_gradients(solution.x, torch.stack(expected), (a, y))


@slow
@pytest.mark.parametrize("norm", [torch.linalg.vector_norm, lambda x: (x @ x).sqrt()])
def test_the_tip_of_a_cone(norm):
    tip, pull = tensor(0.5, -2, grad=True), tensor(0.8, -1.7, 3, grad=True)
    solution = minimize(lambda x: 3 * norm(x[:2] - tip) + (x - pull).square().sum() + x[0] * x[2] / 4, tensor(3, 1, 1))
    expected = torch.cat([tip, pull[2:] - tip[:1] / 8])
    close(converged(solution)[0], expected, 1e-8)
    same_gradients(solution.x, expected, (tip, pull), 1e-6)


@slow
def test_a_curved_kink():
    p = tensor(1.5, 0.7, grad=True)
    solution = minimize(lambda x: 8 * (p[0] * x[0] ** 2 - x[1]).abs() + (1 - x[0]) ** 2 + p[1] * x[1], tensor(-1, 2))
    first = 1 / (1 + p[0] * p[1])
    expected = torch.stack([first, p[0] * first**2])
    close(converged(solution)[0], expected, 1e-8)
    same_gradients(solution.x, expected, (p,))


@slow
def test_a_kink_on_a_sphere(engine):
    normal, pull = tensor(1, 2, -1, grad=True), tensor(0.3, 1, 1, grad=True)
    solution = minimize(
        lambda x: 2 * (normal @ x).abs() - pull @ x, tensor(0.6, 0, 0.8), manifold=Sphere, engine=engine
    )
    expected = torch.nn.functional.normalize(pull - normal * (normal @ pull) / (normal @ normal), dim=0)
    close(converged(solution)[0], expected, 1e-7)
    same_gradients(solution.x, expected, (normal, pull), 1e-6)


def interpolated(x):
    table, cell = x.new_tensor([5, 3, 2, 1.5, 2.5, 4, 7]), x.detach().floor().clamp(0, 5).long()
    return table[cell] + (x - cell) * (table[cell + 1] - table[cell])


MINIMA = {
    "abs": (least_squares, lambda x: x.abs() + 1, [0.3], [0]),
    "table": (least_squares, interpolated, [1.3], [3]),
    "norm": (minimize, lambda x: x.norm() + 0.3 * x[0], [1, 2, -1], [0, 0, 0]),
    "max": (minimize, lambda x: torch.stack([x[0] + x[1], x[0] - x[1], 3 - 2 * x[0]]).max(), [4, 2], [1, 0]),
    "unused": (minimize, lambda x: (x[1] - 1).abs(), [5, 0.3], [5, 1]),
    "cancelling": (minimize, lambda x: 1 - (x[0] - 2).cos() + x[1].abs(), [1.5, 0.3], [2, 0]),
    "past a saddle": (minimize, lambda x: x[0].abs() + (x[1] ** 2 - 1) ** 2, [0.3, 0], [0, 1]),
    "past a curved saddle": (minimize, lambda x: 9 * (x[1] - x[0] ** 2).abs() + (x[0] ** 2 - 1) ** 2, [0, 0.3], [1, 1]),
}


@slow
@pytest.mark.parametrize("name", MINIMA)
def test_minima(name, dtype):
    solve, fn, start, expected = MINIMA[name]
    solution = solve(fn, torch.tensor(start, dtype=dtype), engine="eager")
    close(converged(solution)[0].abs(), torch.tensor(expected, dtype=dtype), 10 * accuracy(dtype))


@slow
def test_units_do_not_matter():
    units = tensor(1e-6, 1e6, 1e12)
    close(converged(least_squares(stick, START * units, T * 1e-6, Y * 1e6))[0] / units, stick_through(T, Y), 1e-8)
    years = least_squares(stick, tensor(2002.5, 1, 1, dtype=F32), T.float() + 2000, Y.float())
    close(converged(years)[0], stick_through(T + 2000, Y).float(), 1e-3)


def peak(centre):
    return torch.exp(-((T.to(centre) - centre) ** 2))


NO_MINIMA = {
    "jump": (minimize, lambda x: torch.where(x > 0, x, 1 - x).sum(), [0.3]),
    "wall of NaN": (minimize, lambda x: x[1].abs() + x[0] + 0 * (x[0] - 1).sqrt(), [3, 0.4]),
    "wrong derivative": (minimize, lambda x: (((x - 3) ** 2 - x.abs()).detach() + x.abs()).sum(), [-0.3]),
    "plateau": (least_squares, lambda x: torch.cat([peak(x[0]) - peak(0 * x[1] + 5), x[1:].abs() + 1]), [500, 0.3]),
    "runaway": (minimize, lambda x: (-x[0]).exp() + x[1].abs() + 1, [1, 0.3]),
}


@slow
@pytest.mark.parametrize("name", NO_MINIMA)
def test_what_is_no_minimum_is_no_success(name, dtype):
    solve, fn, start = NO_MINIMA[name]
    assert not solve(fn, torch.tensor(start, dtype=dtype), engine="eager", max_iter=200).success


def test_a_stall_without_a_kink_costs_few_evaluations(evaluations):
    solution = least_squares(lambda x: x - 3, tensor(0.0, 1.0), jacobian=lambda x: -torch.eye(2, dtype=F64))
    assert solution.status == Status.STALLED and len(evaluations) <= 3


def test_the_iterations_are_counted_and_limited():
    needed = int(least_squares(stick, START, T, Y).iterations)
    solution = least_squares(stick, START, T, Y, max_iter=needed - 3)
    assert solution.status == Status.MAX_ITER and solution.iterations == needed - 3


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, incoming):
        return 2 * ctx.saved_tensors[0] * incoming


@slow
def test_without_second_derivatives_the_backward_warns():
    y = Y.clone().requires_grad_()
    solution = least_squares(
        lambda p: stick(torch.cat([p[:2], Once.apply(p[2:])]), T, y), START, backward="gauss_newton"
    )
    close(converged(solution)[0][0], T[4], 1e-8)
    with pytest.warns(Warning, match="kink"):
        gradient(solution.x.sum(), y)


@pytest.mark.parametrize("proximity", [1.0, 1e-12])
def test_the_quadratic_program_meets_its_optimality_conditions(proximity):
    count, cuts, n = 200, 9, 3
    root, gradients = torch.randn(count, n, n, dtype=F64), torch.randn(count, cuts, n, dtype=F64)
    gradients[:, 1] = gradients[:, 0]
    metric, errors = proximity * (root @ root.mT + torch.eye(n)), torch.rand(count, cuts, dtype=F64)
    lower, upper = -torch.rand(count, n, dtype=F64), torch.rand(count, n, dtype=F64)
    program = minimax.Minimax(metric, gradients, errors, (lower, upper))
    d, v, weights, _ = minimax.solve(program, torch.rand(count, cuts + 2 * n) < 0.2, torch.zeros(count, dtype=F64))
    gaps = v[:, None] - ((gradients * d[:, None]).sum(2) - errors)
    force = (metric * d[:, None]).sum(2) + (weights[..., None] * gradients).sum(1)
    assert (gaps > -1e-9).all() and (gaps * weights < 1e-9).all() and ((weights.sum(1) - 1).abs() < 1e-9).all()
    close((d - force).clamp(lower, upper), d)
