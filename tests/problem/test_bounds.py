"""Bounds and fixed unknowns."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from torchnls import Huber, Status, least_squares

from ..support.helpers import F32, F64, check_gradients, close, converged, decay, decays, gradient, rosenbrock, tensor

INF = math.inf


@pytest.mark.slow
def test_linear_problems_agree_with_bvls(engine, method, dtype):
    a = torch.randn(40, 12, 6, dtype=F64) @ (torch.eye(6) + 0.8).double()
    b, lower = 3 * torch.randn(40, 12, dtype=F64), -torch.rand(40, 6, dtype=F64)
    upper = tensor(0.1, 0.5, INF, INF, 0.2, 0)
    options = {"in_dims": (None, 0, 0), "bounds": (lower, upper), "engine": engine, "method": method}
    solution = least_squares(lambda x, a, b: a @ x - b, torch.ones(6, dtype=dtype), a.to(dtype), b.to(dtype), **options)
    assert solution.success.all() and solution.iterations.max() < 25
    for k, x in enumerate(solution.x):
        expected = scipy.optimize.lsq_linear(a[k], b[k], (lower[k].numpy(), upper.numpy()), "bvls", tol=1e-14)
        close(x, expected.x, 1e-8 if dtype == F64 else 2e-3)
        on_a_bound = (x == lower[k].to(dtype)) | (x == upper.to(dtype))
        assert np.array_equal(on_a_bound, expected.active_mask != 0)


def test_a_valley_that_runs_into_a_bound(engine, method):
    solution = least_squares(rosenbrock, tensor(-1.2, 1), bounds=(None, [0.5, INF]), engine=engine, method=method)
    assert solution.success and solution.x[0] == 0.5
    close(solution.x[1], 0.25)


@pytest.mark.parametrize("start", [4, -3])
def test_no_evaluation_lies_outside_the_box(method, start):
    seen = []

    def residual(x):
        seen.append(float(x.detach()))
        return x.sqrt() - 0.1

    solution = least_squares(residual, tensor(start), bounds=(1e-6, 4), method=method, jacobian="loop")
    assert solution.success and min(seen) >= 1e-6 and max(seen) <= 4
    close(solution.x, 0.01)


def test_an_infeasible_trial(engine, method, dtype):
    options = {"bounds": (1e-6, INF), "engine": engine, "method": method}
    solution = least_squares(lambda x: x.sqrt() - 0.1, tensor(4, dtype=dtype), **options)
    assert solution.success
    close(solution.x, 0.01, 1e-7)


@pytest.mark.parametrize("start", [0, 1e-30, -7, 5])
def test_a_start_on_or_beyond_a_bound(engine, method, start):
    p, lower = tensor([2], [-1], grad=True), tensor([0], [0], grad=True)
    options = {"in_dims": (None, 0), "bounds": (lower, 5), "engine": engine, "method": method}
    solution = least_squares(lambda x, p: x - p, tensor(start), p, **options)
    assert solution.success.all() and solution.x[1] == 0
    close(solution.x[0], 2)
    by_data, by_bound = gradient(solution.x, p, lower)
    assert by_data[1] == 0 and by_bound[0] == 0
    close(torch.cat([by_data[0], by_bound[1]]), 1)


def test_equal_bounds_fix_an_unknown_whatever_its_derivative(engine, method, dtype):
    t, gain = tensor(1, 2, 3, dtype=dtype), tensor(2, dtype=dtype, grad=True)
    solution = least_squares(
        lambda x: x[0] * t + x[1].sqrt() + x[2] - gain * t,
        tensor(5, 5, 5, dtype=dtype),
        bounds=([-INF, 0, 7], [INF, 0, 7]),
        engine=engine,
        method=method,
    )
    assert solution.success and solution.x[1:].tolist() == [0, 7]
    close(solution.x[0], -1, 1e-5)
    close(solution.covariance(), torch.diag(tensor(1 / 14, 0, 0)), 1e-6)
    close(gradient(solution.x, gain)[0], 1, 1e-5)


def test_everything_fixed(engine):
    solution = least_squares(rosenbrock, tensor(0, 0), bounds=(2, 2), engine=engine)
    assert solution.success and solution.x.tolist() == [2, 2] and solution.iterations == 0


def test_an_unknown_that_a_bound_switches_off_is_no_plateau(engine):
    t = torch.linspace(0, 3, 12, dtype=F64)
    for upper in (INF, 0):
        solution = least_squares(decay, tensor(1, 1), t, -1 - t, bounds=([0, 0], [upper, 9]), engine=engine)
        assert solution.success and solution.x[0] == 0


def test_a_plateau_inside_the_box_is_still_stalled(engine):
    t = torch.arange(11.0).double()
    solution = least_squares(
        lambda p: torch.exp(-((t - p[0]) ** 2) / 2) + p[1] + 1,
        tensor(500, 1),
        bounds=([-1e3, 0], 1e3),
        engine=engine,
    )
    assert solution.status == Status.STALLED


@pytest.mark.parametrize(("engine", "backward"), [("eager", "implicit"), ("fused", "implicit"), ("fused", "unroll")])
@pytest.mark.slow
def test_gradients_reach_the_bounds(engine, backward):
    _, t, y = decays(3, noise=0.3, points=8)

    def fit(y, lower, upper, fixed):
        bounds = {"rate": lower, "offset": fixed}, {"height": upper, "offset": fixed}
        solution = least_squares(
            lambda p, y: decay((p["height"], p["rate"]), t, y) + p["offset"],
            {"height": 1.0, "rate": 1.0, "offset": 0.0},
            y,
            in_dims=(None, 0),
            bounds=bounds,
            loss=Huber(0.3),
            engine=engine,
            backward=backward,
        )
        assert solution.x["rate"][0] == lower[0] and solution.x["height"][1] == upper[1]
        return converged(solution)

    check_gradients(fit, y, tensor(4, 0, 0), tensor(9, 0.5, 9), tensor(0.05)[0], second=backward == "implicit")


def test_an_ill_conditioned_problem_in_a_box(engine, method):
    a = torch.linspace(0, 1, 40, dtype=F64)[:, None] ** torch.arange(6)
    b = a @ tensor(1, 2, -3, 4, 3, -2)
    options = {"bounds": (-2.5, 10), "engine": engine, "method": method}
    solution = least_squares(lambda x: a.to(F32) @ x - b.to(F32), torch.zeros(6), **options)
    assert solution.success
    close(solution.x, scipy.optimize.lsq_linear(a, b, (-2.5, 10), "bvls", tol=1e-15).x, 2e-2)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (([0, 2], [1, 1]), r"lower > upper for x0\[1\]: 2 > 1"),
        (([0, 0, 0], 1), r"bounds\[0\] has shape \(3,\).*x0, \(2,\)"),
        ((0, [1, math.nan]), r"bounds\[1\]\[1\] is NaN"),
        ((INF, INF), r"bounds\[0\] is NaN or inf"),
        ([(0, 1), (0, 1), (0, 1)], "must be a pair"),
        (3, "must be a pair"),
    ],
)
def test_wrong_bounds_name_the_argument(bounds, message):
    with pytest.raises(ValueError, match=message):
        least_squares(rosenbrock, tensor(0, 0), bounds=bounds)
