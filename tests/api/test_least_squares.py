"""What `least_squares` finds, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch

from torchnls import Armijo, GaussNewton, LevenbergMarquardt, Status, least_squares

from ..support.helpers import F32, F64, close, decay, decays, rosenbrock, tensor

ACCURACY = {F32: 2e-4, F64: 1e-9}


def test_a_batch_matches_scipy(engine, method, dtype):
    p0, t, y = decays(21, dtype)
    solution = least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine, method=method)
    assert solution.success.all() and solution.engine == engine
    assert solution.x.dtype == solution.cost.dtype == dtype
    times = t.double().numpy()
    for x, cost, samples in zip(solution.x, solution.cost, y.double().numpy(), strict=True):
        peer = scipy.optimize.least_squares(
            lambda p, samples=samples: p[0] * np.exp(-p[1] * times) - samples,
            [1, 1], jac="cs", ftol=1e-15, xtol=1e-15, gtol=1e-15,
        )  # fmt: skip
        close(x, peer.x, max(ACCURACY[dtype], 1e-7))
        close(cost, peer.cost, 100 * torch.finfo(dtype).eps)


def test_rosenbrock(engine, method, dtype):
    solution = least_squares(rosenbrock, tensor(-1.2, 1, dtype=dtype), engine=engine, method=method)
    assert solution.status == Status.CONVERGED and solution.status.shape == ()
    close(solution.x, 1, 10 * torch.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 9, 13, 32, 48])
def test_linear_problems_of_every_size(engine, n):
    a, b = torch.randn(5, 70, n, dtype=F64), torch.randn(5, 70, dtype=F64)
    solution = least_squares(
        lambda x, a, b: a @ x - b, torch.zeros(n, dtype=F64), a, b, in_dims=(None, 0, 0), engine=engine
    )
    assert solution.success.all()
    close(solution.x, torch.linalg.lstsq(a, b[..., None], driver="gelsd").solution[..., 0])


@pytest.mark.slow
def test_32_unknowns_of_a_nonlinear_model(engine, dtype):
    t = torch.linspace(0, 33, 1100, dtype=dtype)[:, None]

    def peaks(p):
        height, centre = p.view(2, 16)
        return (height * torch.exp(-((t - centre) ** 2))).sum(1)

    truth = torch.cat([1 + torch.rand(3, 16), 1 + 2 * torch.arange(16) + 0.3 * torch.rand(3, 16)], 1).to(dtype)
    solution = least_squares(lambda p, y: peaks(p) - y, truth + 0.2, torch.vmap(peaks)(truth), in_dims=0, engine=engine)
    assert solution.success.all()
    close(solution.x, truth, ACCURACY[dtype])


def test_gauss_newton_solves_a_linear_problem_in_one_step(engine):
    a, b = torch.randn(8, 3, dtype=F64), torch.randn(8, dtype=F64)
    solution = least_squares(lambda x: a @ x - b, torch.zeros(3, dtype=F64), method="gn", max_iter=1, engine=engine)
    close(solution.x, torch.linalg.pinv(a) @ b)


@pytest.mark.parametrize(("rows", "rank"), [(2, 2), (9, 3), (4, 1)], ids=["wide", "tall deficient", "wide deficient"])
def test_gauss_newton_takes_the_pseudoinverse_step(engine, dtype, rows, rank):
    a = torch.randn(6, rows, rank, dtype=F64) @ torch.randn(6, rank, 5, dtype=F64) * tensor(1, 3, 0.2, 1, 10)
    b, start = torch.randn(6, rows, dtype=F64), torch.randn(6, 5, dtype=F64)
    inputs = (value.to(dtype) for value in (start, a, b))
    solution = least_squares(lambda x, a, b: a @ x - b, *inputs, in_dims=0, method="gn", engine=engine)
    assert solution.success.all()
    step = torch.linalg.pinv(a, rtol=1e-10) @ (b[..., None] - a @ start[..., None])
    close(solution.x, start + step[..., 0], 5 * ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "degree", "accuracy"), [(F32, 6, 2e-2), (F64, 13, 1e-5)])
def test_problems_beyond_the_normal_equations(engine, method, kind, degree, accuracy):
    powers = torch.linspace(0, 1, 60, dtype=F64)[:, None] ** torch.arange(degree + 1)
    assert torch.linalg.cond(powers) ** 2 > 10 / torch.finfo(kind).eps
    a, b = powers.to(kind), powers.sum(1).to(kind)
    solution = least_squares(lambda x: a @ x - b, torch.zeros(degree + 1, dtype=kind), engine=engine, method=method)
    assert solution.success
    close(solution.x, 1, accuracy)


def test_a_singular_minimum_with_zero_residual(engine, dtype):
    def powell(x):
        a, b, c, d = x
        return torch.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])

    solution = least_squares(powell, tensor(3, -1, 0, 1, dtype=dtype), engine=engine)
    assert solution.success
    close(solution.x, 0, ACCURACY[dtype])


def test_a_singular_minimum_with_a_residual_left(engine, dtype):
    def freudenstein_roth(x):
        return x[0] + torch.stack([((5 - x[1]) * x[1] - 2) * x[1] - 13, ((x[1] + 1) * x[1] - 14) * x[1] - 29])

    solution = least_squares(freudenstein_roth, tensor(0.5, -2, dtype=dtype), engine=engine)
    assert solution.success
    close(2 * solution.cost, 48.9842536792, 1e-5)


def test_exact_data_and_an_unknown_that_is_zero(engine, method, dtype):
    t, truth = torch.linspace(0, 3, 30, dtype=dtype), torch.rand(40, 3, dtype=dtype) + 1
    truth[:, 2] = 0
    y = truth[:, :1] * torch.exp(-truth[:, 1:2] * t)
    solution = least_squares(
        lambda p, y: decay(p, t, y) + p[2],
        tensor(1, 1, 0, dtype=dtype),
        y,
        in_dims=(None, 0),
        engine=engine,
        method=method,
    )
    assert solution.success.all() and solution.iterations.max() < 40
    close(solution.x, truth, 300 * torch.finfo(dtype).eps)


def test_an_offset_in_the_model_hides_no_convergence(engine, dtype):
    p0, t, y = decays(30, dtype)
    offset = 1e3 if dtype == F32 else 1e8
    shifted = least_squares(lambda p, y: decay(p, t, -offset) - y, p0, y + offset, in_dims=0, engine=engine)
    assert shifted.success.all()
    close(
        shifted.x,
        least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine).x,
        2e-2 if dtype == F32 else 1e-3,
    )


def test_a_large_unknown_does_not_hide_a_small_one(engine, dtype):
    def residual(x):
        return torch.stack([x[0] - 1e18, torch.atan(x[1] - 1)])

    solution = least_squares(residual, tensor(1e18, 9, dtype=dtype), engine=engine)
    assert solution.success
    close(solution.x[1], 1, ACCURACY[dtype])


def test_tolerances_of_zero_end_at_rounding(engine, method):
    p0, t, y = decays(9)
    options = {"in_dims": (0, None, 0), "engine": engine, "method": method}
    solution = least_squares(decay, p0, t, y, ftol=0, xtol=0, gtol=0, **options)
    assert solution.success.all() and solution.iterations.max() < 100
    p = solution.x.requires_grad_()
    close(torch.autograd.grad(torch.vmap(decay, (0, None, 0))(p, t, y).square().sum(), p)[0], 0, 1e-14)


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_each_tolerance_ends_the_solve_sooner(engine, name):
    p0, t, y = decays(9)
    tight = least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine)
    loose = least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine, **{name: 1e-3})
    assert loose.success.all() and (loose.iterations < tight.iterations).all()
    close(loose.x, tight.x, 1e-2)


def test_the_damping_setting_shortens_the_first_step(engine):
    solution = least_squares(
        lambda x: x - 4, tensor(3), method=LevenbergMarquardt(damping=3), max_iter=1, engine=engine
    )
    close(solution.x, 3.25)


def test_the_line_search_settings_are_used(engine):
    full_step = -torch.atan(tensor(10)) * 101
    for options in (
        {"method": GaussNewton(Armijo(shrink=0.1))},
        {"method": "gn", "line_search": Armijo(shrink=0.1)},
    ):
        close(
            least_squares(torch.atan, tensor(10), max_iter=2, engine=engine, **options).x,
            10 + 0.1 * full_step,
        )
    strict = least_squares(torch.atan, tensor(10), method="gn", line_search=Armijo(0.9, 0.1), max_iter=2, engine=engine)
    close(strict.x, 10)


def test_heavy_damping_is_not_taken_for_convergence(engine, dtype):
    p0, t, y = decays(5, dtype)
    options = {"in_dims": (0, None, 0), "engine": engine}
    solution = least_squares(decay, p0, t, y, method=LevenbergMarquardt(damping=1e9), ftol=1e-5, xtol=1e-5, **options)
    assert solution.success.all()
    close(solution.x, least_squares(decay, p0, t, y, **options).x, 1e-3)
