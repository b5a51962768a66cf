"""Success is true, trouble is a status, and neighbours do not matter."""

import math

import pytest
import torch

from torchnls import Huber, Sphere, Status, least_squares

from ..support.helpers import F32, F64, close, decay, decays, rosenbrock, tensor


def peak(t, centre):
    return torch.exp(-((t - centre) ** 2) / 2)


@pytest.mark.parametrize("start", [500, 40, -35])
def test_a_vanished_jacobian_is_stalled(engine, method, dtype, start):
    t = torch.arange(11, dtype=dtype)
    solution = least_squares(
        lambda c: peak(t, c) - peak(t, 5), tensor(start, dtype=dtype), engine=engine, method=method
    )
    assert solution.status == Status.STALLED and not solution.success


@pytest.mark.parametrize("start", [500, 22, 40])
def test_one_vanished_column_is_stalled_although_the_others_converge(engine, dtype, start):
    t = torch.arange(11, dtype=dtype)
    solution = least_squares(lambda p: peak(t, p[0]) + p[1] - peak(t, 5), tensor(start, 0, dtype=dtype), engine=engine)
    assert solution.status == Status.STALLED or abs(solution.x[0] - 5) < 1e-3


def test_a_dead_zone_is_stalled(engine):
    solution = least_squares(lambda x: torch.stack([x[0].relu() - 1, x[1] - 2]), tensor(-3, 0), engine=engine)
    assert solution.status == Status.STALLED


def test_an_unused_unknown_and_an_optimum_at_zero_are_no_plateau(engine, method, dtype):
    y = tensor(-1, 1, -2, 2, dtype=dtype)
    solution = least_squares(lambda p: p[0].sinh() - y, tensor(1, 7, dtype=dtype), engine=engine, method=method)
    assert solution.success
    close(solution.x, [0, 7], 1e-4)


def test_an_answer_at_zero_with_only_rounding_left(engine, dtype):
    a = 30 * torch.randn(50, 9, dtype=dtype)
    solution = least_squares(lambda x, a: (x + a) / 3 - a * (1 / 3), [1], a, in_dims=(None, 0), engine=engine)
    assert solution.success.all() and solution.cost.any()


def test_a_start_on_a_maximum_leaves_it(engine, dtype):
    options = {"manifold": Sphere, "in_dims": 0, "engine": engine}
    solution = least_squares(lambda x: x - tensor(0, 2, dtype=dtype), tensor([0, -1], [0, 1], dtype=dtype), **options)
    assert solution.success.all()
    close(solution.x, [[0, 1], [0, 1]], 1e-3)


def test_a_cost_that_no_step_can_remove_hides_nothing(engine, dtype):
    big = 1e5 if dtype == F32 else 1e12
    bounded = least_squares(
        lambda x: (rosenbrock(x), x[2] - big), tensor(-1.2, 1, 0, dtype=dtype), bounds=(-5, [5, 5, 1]), engine=engine
    )
    robust = least_squares(torch.sub, [5], tensor(0, 0, 0, 0, big**2 / 100, dtype=dtype), loss=Huber(1), engine=engine)
    assert bounded.success and robust.success
    close(torch.cat([bounded.x, robust.x]), [1, 1, 1, 0.25], 2e-3)


def test_a_curvature_that_gauss_newton_overstates(engine, dtype):
    points = torch.nn.functional.normalize(torch.randn(10, 500, 3, dtype=dtype), dim=2)
    solution = least_squares(torch.sub, [0, 0, 1], points, in_dims=(None, 0), manifold=Sphere, engine=engine)
    assert solution.success.all() and solution.iterations.max() < 100
    close(solution.x, torch.nn.functional.normalize(points.sum(1)), 5e-3 if dtype == F32 else 1e-8)


def test_a_first_step_that_is_worse(engine, method, dtype):
    solution = least_squares(torch.atan, tensor(10, dtype=dtype), engine=engine, method=method)
    assert solution.success
    close(solution.x, 0, 1e-9)


def test_a_trial_outside_the_domain(engine, method, dtype):
    solution = least_squares(lambda x: x.log() + 5, tensor(4, dtype=dtype), engine=engine, method=method)
    assert solution.success
    close(solution.x / math.exp(-5), 1, 1e-5)


@pytest.mark.slow
def test_a_minimum_on_a_kink_is_converged_without_tolerances(engine, method):
    solution = least_squares(lambda x: x.abs() + 1, tensor(0.3), ftol=0, xtol=0, gtol=0, engine=engine, method=method)
    assert solution.status == Status.CONVERGED
    close(solution.x, 0, 1e-7)


def test_a_wrong_jacobian_is_stalled(method):
    solution = least_squares(lambda x: x - 3, tensor(1), jacobian=lambda x: -torch.eye(1), method=method)
    assert solution.status == Status.STALLED and solution.x == 1


@pytest.mark.parametrize("budget", [0, 1, 3])
def test_an_exhausted_budget(engine, method, budget):
    start = tensor(-1.2, 1)
    solution = least_squares(rosenbrock, start, max_iter=budget, engine=engine, method=method)
    assert solution.status == Status.MAX_ITER and solution.iterations == budget
    close(solution.cost, 0.5 * rosenbrock(solution.x).square().sum())
    assert solution.cost <= 0.5 * rosenbrock(start).square().sum() * (1 + 1e-15)


def test_a_start_at_the_answer_takes_no_step(engine):
    solution = least_squares(rosenbrock, tensor(1, 1), engine=engine)
    assert solution.success and solution.iterations == 0 and solution.cost == 0


@pytest.mark.parametrize("power", [-30, -20, -10, 10, 20, 30])
def test_the_scale_of_the_residual_does_not_matter(engine, method, dtype, power):
    scale = 10.0 ** (power if dtype == F32 else 8 * power)
    solution = least_squares(lambda x: scale * (x - 1), torch.zeros(3, dtype=dtype), engine=engine, method=method)
    assert solution.success
    close(solution.x, 1, 1e-6)


def test_the_fit_is_the_same_in_any_units(engine, method, dtype):
    t = 50 + torch.linspace(-0.1, 0.1, 81, dtype=dtype)

    def lorentzian(p):
        return p[0] / math.pi * p[1] / ((t - p[2]) ** 2 + p[1] ** 2)

    y = lorentzian(tensor(1e8, 0.01, 50, dtype=dtype)) + 1e7 * torch.randn(81, dtype=dtype)
    start = tensor(5e7, 0.02, 50.005, dtype=dtype)
    fits = []
    for units in ((1, 1, 1), (2**27, 2**-7, 2**6), (2**-70, 2**40, 2**-20)):
        units = tensor(*units, dtype=dtype)
        solution = least_squares(lambda p, u: lorentzian(p * u) - y, start / units, units, engine=engine, method=method)
        assert solution.success
        fits.append(solution.x * units)
        close(fits[-1] / tensor(1e8, 0.01, 50, dtype=dtype), 1, 1e-2)
        close(fits[-1] / fits[0], 1, 1e-5 if dtype == F32 else 1e-10)


@pytest.mark.parametrize("bad", [math.inf, math.nan])
def test_a_bad_start_ends_at_once_and_harms_no_neighbour(engine, method, bad):
    options = {"in_dims": 0, "engine": engine, "method": method}
    both = least_squares(rosenbrock, tensor([1, 2], [bad, 2]), **options)
    alone = least_squares(rosenbrock, tensor([1, 2]), **options)
    assert both.status.tolist() == [Status.CONVERGED, Status.NON_FINITE]
    assert both.iterations.tolist() == [alone.iterations[0], 0]
    assert torch.equal(both.x[0], alone.x[0])


def test_an_infinite_start_with_a_finite_residual(engine):
    assert least_squares(torch.atan, tensor(math.inf), engine=engine).status == Status.NON_FINITE


def test_bad_data_in_the_first_problem_and_others(engine, method, dtype):
    p0, t, y = decays(20, dtype)
    clean = least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine, method=method)
    y[0, 3], y[7], y[19, 0] = math.nan, math.inf, -math.inf
    spoiled = least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine, method=method)
    good = y.isfinite().all(1)
    assert (spoiled.status[~good] == Status.NON_FINITE).all() and spoiled.success[good].all()
    assert torch.equal(spoiled.x[~good], p0[~good])
    close(spoiled.x[good], clean.x[good], 1e-5 if dtype == F32 else 1e-10)


def test_a_singular_matrix_inside_one_residual_spares_the_others():
    a = torch.eye(2, dtype=F64).repeat(3, 1, 1) * tensor(0, 1, 2)[:, None, None]
    solution = least_squares(lambda x, a: torch.linalg.solve(a, x) - 1, torch.zeros(3, 2, dtype=F64), a, in_dims=0)
    assert solution.status.tolist() == [Status.NON_FINITE, Status.CONVERGED, Status.CONVERGED]
    close(solution.x[1:], [[1, 1], [2, 2]])


def test_each_problem_has_its_own_path(engine, method):
    starts = tensor([-1.2, 1], [0.9, 0.9], [30, -20], [1, 1])
    together = least_squares(rosenbrock, starts, in_dims=0, engine=engine, method=method)
    assert len(set(together.iterations.tolist())) > 2
    for k, start in enumerate(starts):
        alone = least_squares(rosenbrock, start, engine=engine, method=method)
        assert alone.iterations == together.iterations[k]
        close(alone.x, together.x[k], 1e-14)
