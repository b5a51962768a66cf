"""Input that is easily misread is read rightly, or gets a message that names the cause."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributions import Normal

from torchnls import Graph, History, LeastSquaresLayer, Status, curve_fit, least_squares, minimize, optim, root

from ..support.helpers import F32, F64, close, decay, decays, gradient, tensor


class Keeper(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.all = nn.Parameter(tensor(1)), None

    def forward(self, p, t, y):
        self.prediction = self.gain * p[0] * torch.exp(-p[1] * t)
        if self.all is not None:
            self.all.append(self.prediction)
        return self.prediction - y


def test_a_function_that_keeps_an_intermediate_is_left_with_that_of_the_first_answer(engine):
    layer = LeastSquaresLayer(Keeper(), in_dims=(0, None, 0), engine=engine)
    for _ in range(3):
        p0, t, y = decays(3)
        solution = layer(p0, t, y)
        for _ in range(2):
            close(copy.deepcopy(layer).residual.prediction, decay(solution.x[0], t, 0))
            solution.covariance()


def test_an_intermediate_that_is_kept_in_a_graph(engine):
    keeper, (p0, t, y), graph = Keeper(), decays(3), Graph()
    graph.factors(keeper, graph.variables("p", p0)[:], t, y, in_dims=(0, None, 0))
    for _ in range(3):
        x = graph.solve(engine=engine).x["p"]
        close(copy.deepcopy(keeper).prediction, decay(x[0], t, 0))


def test_a_kept_tensor_without_values_says_why():
    keeper, (p0, t, y) = Keeper(), decays(3)
    for _ in range(2):
        keeper.all = []
        least_squares(keeper, p0, t, y, in_dims=(0, None, 0), engine="fused")
    assert "without values" in repr(keeper.all[0])
    for use in (torch.Tensor.tolist, torch.sum, copy.deepcopy, lambda value: value + 1, np.asarray):
        with pytest.raises(RuntimeError, match="no values"):
            use(keeper.all[0])


def test_a_masked_array_is_refused_unless_there_is_a_mask(engine):
    t, y = np.arange(1.0, 5), np.ma.masked_greater([2.0, 4, 999, 8], 100)

    def fit(y, **options):
        return least_squares(lambda a, t, y: a * t - y, [1.0], t, y, engine=engine, **options)

    graph = Graph()
    slope = graph.variables("a", tensor([1]))
    for call in (lambda: fit(y), lambda: fit(y.data, weights=1 / y), lambda: graph.factors(torch.sub, slope[0], y)):
        with pytest.raises(ValueError, match=r"masked array.*mask="):
            call()
    close(fit(y, mask=~y.mask).x, 2)
    close(fit(y, mask=y > 0, weights=1 / y).x, 2)
    close(fit(np.ma.array(2 * t)).x, 2)
    assert fit(y, mask=t > 1).status == Status.NON_FINITE


SECONDS = torch.arange(0, 300, 10)


def since_launch(p, t, y):
    return p[0] * torch.exp(-(t - 1.7e9) / p[1]) - y


@pytest.mark.parametrize("kind", [torch.int32, torch.int64])
def test_integer_timestamps_get_the_float64_answer(engine, kind):
    times, y = (SECONDS + 1_700_000_000).to(kind), 2 * torch.exp(-SECONDS.double() / 65)
    for _ in range(2):
        close(least_squares(since_launch, tensor(1, 50), times.numpy(), y, engine=engine).x, [2, 65])
    both = torch.stack([SECONDS.to(kind), times])  # only the second problem's are large
    found = least_squares(lambda x, t: x - t / 1000, tensor(0), both, in_dims=(None, 0), engine=engine)
    close(found.x[:, 0], both.double().mean(1) / 1000, 1e-12)
    graph = Graph()
    graph.factors(since_launch, graph.variables("p", tensor([1, 50]))[[0] * len(y)], times, y)
    close(graph.solve(engine=engine).x["p"], [2, 65])


def test_integer_timestamps_that_cannot_be_widened_get_a_warning(engine):
    times, y = SECONDS + 1_700_000_000, 2 * torch.exp(-SECONDS.double() / 65)
    calls = [
        lambda: least_squares(since_launch, tensor(1, 50, dtype=F32), times, y.float(), engine=engine),
        lambda: least_squares(lambda p: since_launch(p, times, y), tensor(1, 50), engine=engine),
        lambda: least_squares(lambda p, t: since_launch(p, t / 1e9, y), tensor(1, 50), times * 10**9, engine=engine),
    ]
    for call in calls * 2:
        with pytest.warns(UserWarning, match=r"integers.*float32.*\.double\(\)"):
            call()
    exact = least_squares(lambda p, t: decay(p, (t - t[0]) / 65, y.float()), torch.ones(2), times, engine=engine)
    close(exact.x, [2, 1], 1e-5)


@pytest.mark.parametrize("pairs", [[(0, 1), (0, 1)], ((0, 1), (0, 1)), [[0, 1], [0, 5]], [(0, 1), (2, 3)]])
def test_a_pair_of_bounds_for_each_of_two_unknowns_keeps_its_meaning_with_a_warning(pairs):
    calls = [
        lambda: least_squares(lambda x: x + 1, tensor(0.5, 0.5), bounds=pairs).x,
        lambda: minimize(lambda x: (x + 1).square().sum(), tensor(0.5, 0.5), bounds=pairs).x,
        lambda: curve_fit(lambda t, a, b: a + b * t, [0, 1, 2], [-1, -2, -3], bounds=pairs)[0],
    ]
    for call in calls:
        with pytest.warns(UserWarning, match=r"\(lower, upper\).*pair \(min, max\) for each") as caught:
            close(call(), [0, 1])
        assert len(caught) == 1
    with pytest.warns(UserWarning, match="for each unknown"):
        optim.LBFGS([tensor(0.5, 0.5, grad=True)], bounds=pairs)


@pytest.mark.parametrize("bounds", [([0, 0], [1, 1]), ([0, 1], [2, 3]), ([0, 1], [0, 5]), (tensor(0, 1), tensor(0, 1))])
def test_ordinary_bounds_on_two_unknowns_get_no_warning(bounds):
    close(least_squares(lambda x: x + 1, tensor(0.5, 0.5), bounds=bounds).x, bounds[0])


@pytest.mark.slow
@pytest.mark.parametrize("how", ["mask", "weights", "information"])
@pytest.mark.parametrize("more", [{}, {"bounds": (0, 9)}, {"callback": History()}])
def test_a_curve_without_any_point_is_a_failure(engine, how, more):
    p0, t, y = decays(3)
    counts = tensor(1, 0, 1)[:, None].expand(3, 12)
    option = {how: torch.diag_embed(counts) if how == "information" else counts}
    for _ in range(2):
        solution = least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine, **option, **more)
        assert solution.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    with pytest.raises(RuntimeError, match="mask"):
        solution.raise_for_status()


def test_a_curve_without_any_point_in_the_other_solves():
    p0, t, y = decays(2)
    nothing, graph = torch.zeros_like(y, dtype=torch.bool), Graph()
    graph.factors(decay, graph.variables("p", p0)[:], t, y, in_dims=(0, None, 0), mask=nothing)
    assert not graph.solve().success
    assert not least_squares(decay, p0[0], t, y[0], mask=nothing[0], equality=lambda p, t, y: p.sum() - 1).success
    y[1] = torch.nan
    with pytest.warns(UserWarning, match="nothing to fit"):
        popt, _ = curve_fit(lambda t, a, b: a * torch.exp(-b * t), t, y, nan_policy="omit")
    assert popt.isnan().all(1).tolist() == [False, True]


@pytest.mark.parametrize("method", ["auto", "newton", "lbfgs", "bfgs"])
@pytest.mark.parametrize("count", [1, 7])
def test_a_trial_that_a_distribution_refuses_is_rejected(method, count):
    y, refused = (1 + 0.01 * torch.randn(count, 20, dtype=F64)).requires_grad_(), []

    def likelihood(p, y):
        try:
            return -Normal(p[0], p[1]).log_prob(y).sum()
        except ValueError:
            refused.append(p)
            raise

    solution = minimize(likelihood, tensor(1, 3), y, in_dims=(None, 0), method=method)
    expected = torch.stack([y.mean(1), y.std(1, correction=0)], 1)
    assert refused and solution.success.all()
    close(solution.x, expected, 1e-7)
    close(gradient(solution.x, y)[0], gradient(expected, y)[0], 1e-5)
    with pytest.raises(ValueError, match="scale"):
        minimize(
            likelihood, torch.cat([tensor([1, 3]).expand(count - 1, 2), tensor([1, -3])]), y, in_dims=0, method=method
        )


@pytest.mark.parametrize("solve", [least_squares, root])
def test_a_trial_that_an_operator_refuses_is_rejected(solve):
    y = tensor([3], [0.5], [6])
    found = solve(lambda p, y: F.binary_cross_entropy(p, torch.ones_like(p)) - y, tensor(0.9), y, in_dims=(None, 0))
    close(found.x, torch.exp(-y))


@pytest.mark.parametrize("kind", [ValueError, RuntimeError, KeyError])
def test_an_error_that_has_nothing_to_do_with_the_trial_still_passes(kind):
    calls = []

    def residual(x):
        calls.append(None)
        if len(calls) > 7:
            raise kind("out of time")
        return x.exp() - 2

    with pytest.raises(kind, match="out of time"):
        least_squares(residual, tensor(30), engine="eager")


def test_a_solve_inside_a_residual():
    def residual(x, y):
        return root(lambda z, x: z**3 + z - x, tensor(0), x).x - y, 0.1 * x

    def unnested(z, y):
        return z - y, 0.1 * (z**3 + z)

    y = tensor([1], [2], grad=True)
    z = least_squares(unnested, tensor(1), y, in_dims=(None, 0)).x
    expected = z**3 + z
    (slope,) = gradient(expected, y)
    with pytest.warns(UserWarning, match="a solve inside the function"):
        x = least_squares(residual, tensor(1), y, in_dims=(None, 0)).x
    close(x, expected, 1e-8)
    close(gradient(x, y)[0], slope, 1e-8)
    x = least_squares(residual, tensor(1), y[1]).x
    close(gradient(x, y)[0][1], slope[1], 1e-8)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_pandas(engine):
    table = pd.DataFrame({"t": np.arange(5.0), "y": 2 * np.arange(5.0)}, index=list("abcde"))
    options = {"engine": engine, "weights": table.t + 1, "bounds": (0, pd.Series([9.0]))}
    close(least_squares(lambda a, t, y: a * t - y, pd.Series([1.0]), table.t, table.y, **options).x, 2)
    close(least_squares(lambda a, y: a - y, [0.0], table.y, in_dims=(None, 0), engine=engine).x[:, 0], table.y.tolist())
    close(least_squares(lambda a, table: a - table.y["c"], [0.0], table, engine=engine).x, 4)  # as it is
    graph = Graph()
    graph.factors(torch.sub, graph.variables("x", np.zeros(5))[:], table.y)
    close(graph.solve(engine=engine).x["x"], table.y.tolist())
    with pytest.raises(ValueError, match=r"args\[0\] \(DataFrame\).*dict of its columns"):
        least_squares(lambda a, table: torch.exp(a * table["t"]), [1.0], table, engine=engine)


@pytest.mark.parametrize("kind", [optim.LBFGS, optim.LevenbergMarquardt])
def test_a_sparse_parameter_is_named(kind):
    weight = torch.eye(3).to_sparse().requires_grad_()
    with pytest.raises(ValueError, match=r"sparse.*dense parameter"):
        kind([weight]).step(weight.to_dense)


@pytest.mark.parametrize("method", ["newton", "trust-newton"])
@pytest.mark.slow
def test_a_hessian_that_is_not_finite_at_the_start(engine, method):
    def solve(f):
        return minimize(f, tensor(0, 0), method=method, engine=engine)

    found = solve(lambda x: x.abs().pow(1.5).sum() + (x - 1.75).square().sum())
    assert found.success
    close(found.x, 1)
    assert solve(lambda x: x.abs().pow(1.5).sum()).success
    assert not solve(lambda x: -x.abs().pow(1.5).sum()).success


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "cg"])
def test_no_warning_of_numpys_leaks(method, dtype):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert minimize(lambda x: F.softplus(-x).sum(), torch.zeros(2, dtype=dtype), method=method).cost < 1e-6


@pytest.mark.parametrize("dtype", [torch.uint32, torch.uint64])
def test_unsigned_timestamps(dtype):
    seconds = torch.arange(0, 300, 10)
    t, y = (seconds + 1_700_000_000).to(dtype), torch.exp(-seconds.double() / 65)
    close(least_squares(lambda p, t: torch.exp(-(t * 1.0 - 1.7e9) / p) - y, tensor(50), t).x, tensor(65), 1e-8)


def test_captured_integers_that_grow_large_after_the_first_call():
    def fit(t):
        return least_squares(lambda p: p * (t - 100.0) - 1, tensor(1))

    fit(torch.arange(5))
    with pytest.warns(UserWarning, match="integers beyond"):
        fit(torch.arange(5) + 1_700_000_000)


def test_a_constrained_float32_solve_under_a_default_of_float64():
    z, default = torch.tensor([0.25, -0.31, -0.53, 0.13, 0.14, -1.64], dtype=torch.float32), torch.get_default_dtype()
    torch.set_default_dtype(F64)
    try:
        x = least_squares(lambda x: x - z, torch.full_like(z, 1 / 6), equality=lambda x: x.sum() - 1).x
    finally:
        torch.set_default_dtype(default)
    close(x, z + (1 - z.sum()) / 6, 1e-5)
