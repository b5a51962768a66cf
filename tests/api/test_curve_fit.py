"""`curve_fit` beside SciPy's."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from torchnls import curve_fit

from ..support.helpers import F32, F64, check_gradients, close

X = np.linspace(0, 4, 15)
RNG = np.random.default_rng(0)
Y = 2.5 * np.exp(-1.3 * X) + 0.5 + 0.05 * RNG.normal(size=(2, 3, 15))
SIGMA = 0.05 + 0.1 * RNG.random(15)


def model(x, a, b, c):
    return a * torch.exp(-b * x) + c


def with_scipy(x, y, **options):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    return scipy.optimize.curve_fit(lambda x, a, b, c: a * np.exp(-b * x) + c, x, y, **options, **tight)


def agree(found, expected):
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [2, 1, 0], "method": "dogbox"},
        {"sigma": SIGMA},
        {"sigma": 0.1, "absolute_sigma": True},
        {"sigma": np.diag(SIGMA**2) + 0.002, "absolute_sigma": True},
        {"bounds": (0, [3, 1, 2])},
        {"bounds": scipy.optimize.Bounds([0, 2, -1], np.inf)},
    ],
)
def test_scipys_call_gives_scipys_results(engine, options):
    agree(curve_fit(model, list(X), Y[0, 0], engine=engine, **options), with_scipy(X, Y[0, 0], **options))


def test_leading_axes_are_a_batch():
    x, sigma = X + RNG.random((2, 3, 1)), SIGMA * (1 + RNG.random((3, 15)))
    popt, pcov = curve_fit(model, x, Y, np.ones((3, 3)), sigma)
    assert popt.shape == (2, 3, 3) and pcov.shape == (2, 3, 3, 3) and popt.dtype == F64
    for i, j in np.ndindex(2, 3):
        agree((popt[i, j], pcov[i, j]), with_scipy(x[i, j], Y[i, j], sigma=sigma[j]))
    assert curve_fit(model, list(X), torch.tensor(Y, dtype=F32))[0].dtype == F32
    assert curve_fit(model, X, Y[:0])[1].shape == (0, 3, 3, 3)


@pytest.mark.parametrize("curves", [2, 3])
def test_several_predictors(curves):
    u, v = RNG.random((2, 15))
    y = np.arange(1, curves + 1)[:, None] * u + v**2

    def surface(x, a, b):
        first, second = x
        return a * first + second**b

    for fn in (surface, lambda x, a, b: a * x[0] + x[1] ** b):
        close(curve_fit(fn, (u, v), y)[0], [[k + 1, 2] for k in range(curves)])


@pytest.mark.parametrize("sigma", [SIGMA, np.diag(SIGMA**2) + 0.002])
def test_nan_policy(engine, sigma):
    x, y = X.copy(), Y[0].copy()
    x[3], y[0, 5], y[1, :2] = np.nan, np.nan, np.nan
    popt, pcov = curve_fit(model, x, y, sigma=sigma, nan_policy="omit", engine=engine)
    for k in range(3):
        keep = ~np.isnan(x + y[k])
        agree((popt[k], pcov[k]), with_scipy(x[keep], y[k, keep], sigma=sigma[np.ix_(*[keep] * sigma.ndim)]))
    for policy in (None, "raise"):
        with pytest.raises(ValueError, match=r"ydata\[0, 5\] is NaN"):
            curve_fit(model, X, y, nan_policy=policy)


def test_inputs_as_people_pass_them():
    y, expected = torch.tensor(Y[0, 0]), with_scipy(X, Y[0, 0])[0]
    close(curve_fit(model, X, y, [y.max(), 1, 0], bounds=(0, None))[0], expected, 1e-6)
    close(curve_fit(lambda x, *p: model(x - 1.7e9, *p), X + 1.7e9, Y[0, 0], torch.ones(3))[0], expected, 1e-5)
    close(curve_fit(model, X.astype("f4"), y.float(), sigma=1e-22, absolute_sigma=True)[0], expected, 1e-3)
    robust = {"loss": "soft_l1", "f_scale": 0.02, "method": "trf"}
    close(curve_fit(model, X, y, **robust)[0], with_scipy(X, Y[0, 0], **robust)[0], 1e-5)
    columns = np.stack([X, np.where(X > 3, np.nan, 0)], 1)
    found = curve_fit(lambda x, a, b, c: model(x.sum(1), a, b, c), columns, y, nan_policy="omit")
    agree(found, with_scipy(X[X <= 3], Y[0, 0, X <= 3]))


def test_full_output_and_a_jacobian():
    def jac(x, a, b, c):
        return torch.stack([torch.exp(-b * x), -a * x * torch.exp(-b * x), torch.ones_like(x)], 1)

    popt, pcov, info, _, ier = curve_fit(model, X, Y[0, 0], sigma=SIGMA, jac=jac, full_output=True)
    expected = with_scipy(X, Y[0, 0], sigma=SIGMA, full_output=True)
    agree((popt, pcov, info["fvec"]), (*expected[:2], expected[2]["fvec"]))
    assert ier == 1 and info["solution"].engine == "eager"


def test_the_results_are_differentiable():
    check_gradients(lambda x, y, sigma: curve_fit(model, x, y, sigma=sigma), *map(torch.tensor, (X, Y[0], SIGMA)))


def test_failures_are_never_silent():
    with pytest.raises(RuntimeError, match="Optimal parameters not found: MAX_ITER"):
        curve_fit(model, X, Y[0, 0], maxfev=1)
    with pytest.warns(UserWarning, match="1 of 3 problems"):
        popt, pcov = curve_fit(model, X, Y[0], [[1, 1, 1], [1, -1e4, 1], [1, 1, 1]])
    assert popt[1].isnan().all() and pcov[1].isnan().all() and popt[::2].isfinite().all()
    with pytest.warns(UserWarning, match="could not be estimated"):
        assert curve_fit(lambda x, a, b: (a + b) * x, X, X + 0.1)[1].isinf().all()


@pytest.mark.parametrize(
    "numpy_model",
    [
        lambda x, a, b: a * np.exp(-b * x),
        lambda x, a, b: np.polyval([a, b], x),
        lambda x, a, b: np.where(x > 1, a, b),
        lambda x, a, b: a * x * math.exp(b),
        lambda x, a, b: a * X + b,
    ],
)
def test_a_numpy_model_is_told_what_to_change(numpy_model):
    with pytest.raises(TypeError, match=r"np\.exp → torch\.exp"):
        curve_fit(numpy_model, X, Y[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"xdata": X[:5]}, r"returns shape \(5,\)"),
        ({"ydata": []}, "ydata must be"),
        ({"sigma": -SIGMA}, r"sigma\[0\] must be positive"),
        ({"sigma": SIGMA[:4]}, r"sigma has shape \(4,\)"),
        ({"sigma": np.ones((15, 15))}, "positive definite"),
        ({"p0": np.ones((4, 3))}, r"p0 has shape \(4, 3\)"),
        ({"bounds": (1, 0)}, "lower > upper"),
        ({"bounds": ([0, 0], 1)}, "bounds has 2 entries"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"model": lambda x, *p: p[0] * x}, "Pass p0"),
    ],
)
def test_wrong_calls(options, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(**{"model": model, "xdata": X, "ydata": Y[0]} | options)
