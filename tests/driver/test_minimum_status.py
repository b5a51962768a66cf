"""The status of `minimize` is true both ways, and its `Ending` says why."""

import math

import pytest
import scipy.optimize
import torch
from torch.nn.functional import cross_entropy, softplus

from torchnls import Sphere, Status, minimize
from torchnls.api import solve
from torchnls.driver.verdict.minimum import MinimumVerdict
from torchnls.methods.status import Reason

from ..support.helpers import F32, F64, close, tensor

slow = pytest.mark.slow


@pytest.fixture
def ended(monkeypatch):
    """`minimize` on the sum of f, with the reason and the measure of its end."""
    runs, run = [], solve.run
    monkeypatch.setattr(solve, "run", lambda *arguments: runs.append(run(*arguments)) or runs[-1])

    def call(f, start, dtype=F64, **options):
        solution = minimize(lambda x: f(x).sum(), tensor(*start, dtype=dtype), **{"engine": "eager"} | options)
        reason, measure = runs[-1].progress.ending[0].tolist()
        return solution, Reason(int(reason)), measure

    return call


def inflected(x):
    return x**4 - 4 * x**3


def log_cosh(x):
    return x.abs() + softplus(-2 * x.abs()) - math.log(2)


def huber(r):
    return torch.where(r.abs() < 1, 0.5 * r * r, r.abs() - 0.5)


MINIMA = {
    "inflection": (inflected, [-1], [3], {}),
    "shifted inflection": (lambda x: 1 + inflected(x - 1e3), [999], [1003], {}),
    "oblique inflection": (lambda x: inflected(x.sum() - 50) + x.diff() ** 2, [24, 25], [26.5, 26.5], {}),
    "start at an inflection": (inflected, [0], [3], {}),
    "unlike sizes": (lambda x: (x[0] - 1e7) ** 2 + log_cosh(x[1] - 1), [0, 9], [1e7, 1], {}),
    "tiny start": (lambda x: (x - 3) ** 2, [1e-30], [3], {}),
    "far start": (lambda x: (1e3 * x - 1) ** 2, [1e12], [1e-3], {}),
    "maximum on a bound": (lambda x: x**4 - 2 * x * x, [0], [-1], {"bounds": (None, 0)}),
    "rounding holds a bound": (torch.cos, [2 * math.pi], [3 * math.pi], {"bounds": (2 * math.pi, 11)}),
    "steep onto a bound": (lambda x: x[0].sqrt() + (x[1] - 1) ** 2, [1, 3], [0, 1], {"bounds": (0, None)}),
    "steep off a bound": (lambda x: x - x.sqrt(), [0], [0.25], {"bounds": (0, None)}),
    "slight slope to a bound": (lambda x: 1 + (-x).exp(), [0], [60], {"bounds": (0, 60)}),
}


@pytest.mark.parametrize("name", MINIMA)
@pytest.mark.parametrize(
    ("method", "engine", "dtype"),
    [
        ("trust-newton", "eager", F32),
        pytest.param("trust-newton", "fused", F64, marks=slow),
        pytest.param("newton", "eager", F64, marks=slow),
        pytest.param("lbfgs", "eager", F32, marks=slow),
    ],
)
def test_the_minimum_is_reached(ended, name, method, engine, dtype):
    f, start, best, options = MINIMA[name]
    solution, reason, _ = ended(f, start, dtype, method=method, engine=engine, **options)
    assert solution.success and reason in (Reason.NEWTON_STEP, Reason.NOTHING_LOWER)
    torch.testing.assert_close(solution.x, tensor(*best, dtype=dtype), rtol=5e-4 if dtype == F32 else 1e-7, atol=0)


@pytest.mark.parametrize("method", ["trust-newton", pytest.param("lbfgs", marks=slow)])
@pytest.mark.parametrize(
    ("f", "start", "lowest"),
    [
        (lambda x: x**4, [1], 0),
        (lambda x: 1 + (x - 2) ** 4, [1], 1),
        (lambda x: x[0] ** 4 + x.sum() ** 10, [1e-20, 2e-20], 0),
        (lambda x: (5 - x).relu() ** 3, [0], 0),
        (lambda x: (x[0] * x[1] - tensor(1, 3)) ** 2, [1, 3, 7], 2),
    ],
)
def test_a_flat_minimum_is_one(ended, method, f, start, lowest):
    solution = ended(f, start, method=method)[0]
    assert solution.success
    close(solution.cost, lowest, 1e-14)


@pytest.mark.parametrize("method", ["trust-newton", "lbfgs"])
def test_the_mean_of_centred_data(ended, method, dtype):
    data = torch.randn(50, dtype=dtype)
    data -= data.mean()
    solution = ended(lambda x: (x - data) ** 2, [0], dtype, method=method)[0]
    assert solution.success and solution.x.abs() < torch.finfo(dtype).eps


@slow
def test_saddles_on_manifolds_and_constraints(ended):
    solution = ended(lambda x: x * x * tensor(3, 2, 1), [1, 0, 0], method="lbfgs", manifold=Sphere)[0]
    assert solution.success
    close(solution.x.abs(), [0, 0, 1])
    solution = ended(lambda x: x, [1, 1], method="newton", equality=lambda x: x @ x - 2)[0]
    assert solution.success
    close(solution.x, -1, 1e-8)
    assert ended(torch.prod, [0, 0], bounds=(0, 1))[0].success  # it curves down only out of the box


def test_leaving_a_saddle_takes_an_iteration(ended):
    def well(x):
        return (x * x - 1) ** 2

    solution, reason, _ = ended(well, [0], max_iter=0)
    assert (solution.status, reason, solution.x) == (Status.MAX_ITER, Reason.SADDLE, 0)
    solution, reason, _ = ended(well, [0], method="lbfgs", max_iter=0)
    assert (solution.status, reason, solution.x) == (Status.MAX_ITER, Reason.SADDLE, 0)
    solution = ended(well, [0], method="lbfgs", max_iter=1)[0]
    assert solution.iterations == 1 and solution.cost < 0.5


@slow
def test_a_problem_that_goes_on_is_as_if_alone(engine):
    starts, options = tensor([-1], [5], [0], [math.nan]), {"method": "newton", "engine": engine}
    together = minimize(inflected, starts, in_dims=0, **options)
    watched = minimize(inflected, starts, in_dims=0, callback=lambda _: None, **options)
    assert together.status.tolist() == watched.status.tolist() == [0, 0, 0, Status.NON_FINITE]
    assert together.iterations.tolist() == [minimize(inflected, start, **options).iterations for start in starts]
    close(watched.x[:3], 3)


@pytest.mark.parametrize(
    ("method", "engine"),
    [
        ("trust-newton", "eager"),
        *(pytest.param(*pair, marks=slow) for pair in (("newton", "fused"), ("bfgs", "eager"))),
    ],
)
@pytest.mark.parametrize("tail", [lambda x: 1 + (-x).exp(), torch.reciprocal, lambda x: -x.tanh()])
def test_a_runaway_ends_soon_and_is_named(ended, method, engine, tail):
    solution, *why = ended(lambda x: (x[0] - 2) ** 2 + tail(x[1]), [0, 1], method=method, engine=engine)
    assert solution.status == Status.STALLED and why == [Reason.RECEDES, 1] and solution.iterations < 120
    close(solution.x[0], 2, 1e-5)


def test_separable_classes(ended, dtype):
    points = torch.randn(40, 3, dtype=dtype)
    signed = points * points.sum(1, keepdim=True).sign()
    solution, reason, _ = ended(lambda w: softplus(-signed @ w), [0, 0, 0], dtype)
    assert (solution.status, reason) == (Status.STALLED, Reason.RECEDES) and solution.iterations < 60
    assert ended(lambda w: (1 - signed @ w).relu() ** 2, [0, 0, 0], dtype)[0].success


def test_a_plateau_and_a_kink(ended):
    solution, *why = ended(lambda x: x[0] ** 2 - (-(x[1] ** 2)).exp(), [1, 500])
    assert solution.status == Status.STALLED and why == [Reason.PLATEAU, 1]
    solution, reason, _ = ended(
        lambda x: 3 * x.diff().abs() + (x - tensor(1, 2)).square().sum(), [0, 3], method="lbfgs"
    )
    assert (solution.status, reason) == (Status.CONVERGED, Reason.KINK) and solution.iterations < 100
    close(solution.x, 1.5, 1e-7)


def test_float32_tells_a_lost_curvature_from_none(ended):
    years = torch.arange(2000, 2013, dtype=F32)
    y = 0.3 * (years - 2005) ** 2 + torch.randn(13)
    solution, reason, _ = ended(lambda c: (c[0] + c[1] * years + c[2] * years**2 - y) ** 2, [1, 1, 1], F32)
    assert (solution.status, reason) == (Status.STALLED, Reason.ILL_CONDITIONED)
    points, labels = torch.randn(60, 2), torch.randint(3, (60,))
    assert ended(lambda w: cross_entropy(points @ w.view(2, 3), labels), [0] * 6, F32)[0].success


def test_the_reasons_of_loose_tolerances(ended):
    for option, expected in (("gtol", Reason.SMALL_GRADIENT), ("ftol", Reason.SMALL_DECREASE)):
        solution, reason, measure = ended(torch.cosh, [3], **{option: 1e-2})
        assert solution.success and reason == expected and 0 < measure < 1e-2


@pytest.mark.parametrize("method", ["trust-newton", pytest.param("newton", marks=slow)])
@pytest.mark.parametrize("engine", ["eager", pytest.param("fused", marks=slow)])
def test_a_region_without_curvature_is_crossed(ended, method, engine):
    points = torch.randn(100, 4, dtype=F64)
    points[:, 0] = 1
    y = points @ tensor(2000, 100, -200, 50) + torch.randn(100)
    solution = ended(lambda w: huber(points @ w - y), [0] * 4, method=method, engine=engine)[0]
    expected = scipy.optimize.least_squares(
        lambda w: points.numpy() @ w - y.numpy(),
        [2000, 100, -200, 50],
        lambda _: points.numpy(),
        loss="huber",
        ftol=1e-15,
    )
    assert solution.success and solution.iterations < 50
    close(solution.x, expected.x, 1e-4)
    solution = ended(lambda x: log_cosh(x - tensor(300, -2000)), [0, 0], method=method, engine=engine)[0]
    assert solution.success and solution.iterations < 50


@pytest.mark.parametrize("engine", ["eager", pytest.param("fused", marks=slow)])
def test_a_clean_end_needs_no_verdict(monkeypatch, engine, dtype):
    def f(x, p):
        return (x.cosh() * p[:2]).sum() + 0.3 * x[0] * x[1] - p[2] * x[0]

    monkeypatch.delattr(MinimumVerdict, "_judge")
    p = (torch.rand(200, 3, dtype=dtype) + 0.5) * tensor([1, 1, 0], [1, 1, 1], dtype=dtype).repeat(100, 1)
    solution = minimize(f, torch.randn(200, 2, dtype=dtype), p, in_dims=0, engine=engine)
    # A start at exactly zero, without a slope, could be on a kink.
    assert solution.success.all() and minimize(f, solution.x[1::2], p[1::2], in_dims=0, engine=engine).success.all()
