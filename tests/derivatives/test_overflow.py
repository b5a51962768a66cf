"""A finite residual has usable derivatives, although an intermediate is infinite or nearly so.

The reference is a form of each model that cannot overflow, in float64, and differences of that.
"""

import pytest
import torch
from torch import exp, log, sigmoid
from torch.nn.functional import softplus

import torchnls
from tests.support.helpers import F32, F64, compiled_jacobian, only_the_kernel

DOSES = torch.tensor([0.0, 0.1, 0.3, 0.7, 1, 1.5, 2, 3, 5, 10, 30], dtype=F64)


def ramp(dtype, below=1.3, above=1.3):
    """u from which eᵘ is modest, is within a factor 100 of overflow, and overflows; in units of that limit."""
    limit = log(torch.tensor(torch.finfo(dtype).max, dtype=F64))
    far = torch.cat([limit * torch.tensor([0.3, 0.55, 0.8, 1.1, 1.3]), limit - torch.tensor([4, 2, 1, 0.4, 0.1])])
    return torch.cat([-far[far < below * limit], torch.linspace(-4, 4, 13, dtype=F64), far[far < above * limit]])


def finite_above(dtype):
    return ramp(dtype, above=1)


def rate(p, t):
    return p[1] * (t - p[2])


def _where_positive(t, fn, at_zero=0.0):
    return torch.where(t > 0, fn(torch.where(t > 0, t, 1.0)), at_zero)


def hill(p, t):
    return _where_positive(t, lambda t: p[0] * sigmoid(p[2] * log(t / p[1])))


def logistic(p, t):
    return p[0] * sigmoid(rate(p, t))


def soft(u):
    return softplus(u, threshold=40)


STEP, DOSE = (3.0, 1.0, 0.0), (3.0, 1.2, 1.7)
# The model as it is written; the same without overflow; the truth; the abscissae.
MODELS = {
    "logistic": (lambda p, t: p[0] / (1 + exp(-rate(p, t))), logistic, STEP, ramp),
    "hill": (lambda p, t: p[0] / (1 + (p[1] / t) ** p[2]), hill, DOSE, DOSES),
    "softplus": (
        lambda p, t: p[0] * log(1 + exp(rate(p, t))),
        lambda p, t: p[0] * soft(rate(p, t)),
        STEP,
        finite_above,
    ),
    "ratio": (lambda p, t: p[0] * (exp(rate(p, t)) / (1 + exp(rate(p, t)))), logistic, STEP, finite_above),
    "tanh of a log": (lambda p, t: p[0] / 2 * (1 + torch.tanh(p[2] / 2 * (log(t) - log(p[1])))), hill, DOSE, DOSES),
    "inverse temperature": (
        lambda p, t: p[0] * exp(-p[1] * (1 / t)),
        lambda p, t: _where_positive(t, lambda t: p[0] * exp(-p[1] / t)),
        DOSE[:2],
        DOSES,
    ),
    "hill ratio": (lambda p, t: p[0] * t ** p[2] / (p[1] ** p[2] + t ** p[2]), hill, DOSE, DOSES),
    "shallow hill": (lambda p, t: p[0] / (1 + (t / p[1]) ** -p[2]), hill, (3.0, 1.2, 0.7), DOSES),
    "log dose": (lambda p, t: p[0] / (1 + 10 ** ((p[1].log10() - t.log10()) * p[2])), hill, DOSE, DOSES),
    "falling log dose": (lambda p, t: p[0] - p[0] / (1 + exp(log(t / p[1]) * p[2])), hill, DOSE, DOSES),
    "given log dose": (
        lambda p, t: p[0] - p[0] / (1 + exp((t - log(p[1])) * p[2])),
        lambda p, t: hill(p, exp(t)),
        DOSE,
        log(DOSES),
    ),
    "sigmoid of a log": (lambda p, t: p[0] * sigmoid(p[2] * (log(t) - log(p[1]))), hill, DOSE, DOSES),
    "sech squared": (
        lambda p, t: p[0] / torch.cosh(rate(p, t) / 2) ** 2,
        lambda p, t: 4 * logistic(p, t) * sigmoid(-rate(p, t)),
        STEP,
        lambda dtype: torch.cat([ramp(dtype), 2 * ramp(dtype)]),
    ),
    "tanh": (
        lambda p, t: p[0] * (1 - 2 / (exp(rate(p, t)) + 1)),
        lambda p, t: p[0] * torch.tanh(rate(p, t) / 2),
        STEP,
        ramp,
    ),
    "gompertz": (
        lambda p, t: p[0] * exp(-exp(-rate(p, t))),
        lambda p, t: p[0] * exp(-exp(-rate(p, t).clamp_min(-10))),
        STEP,
        ramp,
    ),
    "gumbel": (
        lambda p, t: p[0] * (exp(rate(p, t)) * exp(-exp(rate(p, t)))),
        lambda p, t: p[0] * exp(rate(p, t) - exp(rate(p, t).clamp_max(10))),
        STEP,
        finite_above,
    ),
    "richards": (
        lambda p, t: p[0] * (1 + exp(-rate(p, t))) ** (-1 / p[3]),
        lambda p, t: p[0] * exp(-soft(-rate(p, t)) / p[3]),
        (*STEP, 2.0),
        ramp,
    ),
    "root": (
        lambda p, t: p[0] / torch.sqrt(1 + exp(-rate(p, t))),
        lambda p, t: p[0] * exp(-soft(-rate(p, t)) / 2),
        STEP,
        ramp,
    ),
    "weibull": (
        lambda p, t: p[0] * exp(-((t / p[1]) ** p[2])),
        lambda p, t: _where_positive(t, lambda t: p[0] * exp(-((t / p[1]) ** p[2])), p[0]),
        DOSE,
        DOSES,
    ),
    "arrhenius": (
        lambda p, t: p[0] * exp(-p[1] / t),
        lambda p, t: _where_positive(t, lambda t: p[0] * exp(-p[1] / t)),
        DOSE[:2],
        DOSES,
    ),
    "planck": (
        lambda p, t: p[0] / (exp(p[1] / t) - 1),
        lambda p, t: _where_positive(t, lambda t: p[0] * exp(-p[1] / t) / -torch.expm1(-p[1] / t)),
        DOSE[:2],
        torch.cat([DOSES[:8], 1.2 / torch.tensor([87, 88.5, 100, 708, 709.5, 800], dtype=F64)]),
    ),
    "arctangent": (
        lambda p, t: p[0] * torch.atan(p[1] / t**2),
        lambda p, t: p[0] * torch.atan2(p[1], t**2),
        DOSE[:2],
        DOSES,
    ),
    "hypot": (
        lambda p, t: torch.hypot(p[0] * t, p[1] * t**2),
        lambda p, t: t * torch.hypot(p[0], p[1] * t),
        DOSE[:2],
        DOSES[:9],
    ),
    "distance": (
        lambda p, t: torch.sqrt((p[0] * t) ** 2 + (p[1] * t**2) ** 2),
        lambda p, t: t * torch.hypot(p[0], p[1] * t),
        DOSE[:2],
        DOSES[:9],
    ),
}
# torch itself computes log(t) for a t that all problems share, before the kernel, and so takes its derivative too.
SHARED_POLES = ("log dose", "sigmoid of a log", "tanh of a log", "inverse temperature")


def cases(*quick):
    return pytest.mark.parametrize(
        ("name", "dtype"),
        [
            pytest.param(name, dtype, marks=() if name in quick and dtype is F32 else pytest.mark.slow)
            for name in MODELS
            for dtype in (F32, F64)
        ],
    )


def problem(name, dtype):
    """The residual and its safe form; and in float64 a point, t, and data for which that point is the minimum."""
    written, safe, truth, t = MODELS[name]
    p, t = torch.tensor(truth, dtype=F64), (t(dtype) if callable(t) else t).to(dtype).double()
    jacobian = torch.autograd.functional.jacobian(lambda p: safe(p, t), p)
    noise = 0.02 * torch.randn(len(t), dtype=F64, generator=torch.Generator().manual_seed(0))
    y = safe(p, t) + noise - jacobian @ (torch.linalg.pinv(jacobian) @ noise)
    return (lambda p, t, y: written(p, t) - y), (lambda p, t, y: safe(p, t) - y), p, t, y, jacobian


def agree(found, expected, dtype, slack=1):
    tolerance = slack * (1e-4 if dtype is F32 else 1e-7) * float(expected.abs().max())
    torch.testing.assert_close(found.detach().double(), expected, rtol=0, atol=tolerance)


@cases("logistic", "hill", "softplus", "richards")
def test_the_kernels_jacobian(name, dtype):
    fn, _, p, t, y, jacobian = problem(name, dtype)
    p, t, y = (value.to(dtype) for value in (p, t, y))
    agree(compiled_jacobian(fn, p[None], t, y[None], in_dims=(0, None, 0))[1][0], jacobian, dtype)


@cases("logistic", "softplus")
def test_the_eager_jacobian_by_the_covariance(name, dtype):
    fn, _, p, t, y, jacobian = problem(name, dtype)
    for mode in ("auto", "forward", "reverse", "loop"):
        solution = torchnls.least_squares(
            fn, p.to(dtype).expand(2, -1), t.to(dtype), y.to(dtype), in_dims=(0, None, None), engine="eager",
            jacobian=mode, max_iter=0,
        )  # fmt: skip
        agree(solution.covariance(scaled=False)[1], torch.linalg.inv(jacobian.T @ jacobian), dtype, 30)


@pytest.mark.filterwarnings("ignore:Some problems did not converge")  # the start is the answer, whatever the status
@pytest.mark.parametrize("engine", ["eager", "fused"])
@cases("hill")
def test_the_backward(name, dtype, engine):
    scalar = (list(MODELS).index(name) + (dtype is F64)) % 2  # each model as a fit in one dtype, as a cost in the other
    fn, safe, p, t, y, _ = problem(name, dtype)

    def gradient(p, t, y):
        return torch.autograd.functional.jacobian(lambda p: 0.5 * safe(p, t, y).square().sum(), p, create_graph=True)

    mix = torch.linalg.solve(torch.autograd.functional.jacobian(lambda p: gradient(p, t, y), p), torch.ones_like(p))
    expected = torch.autograd.functional.jacobian(lambda t, y: -gradient(p, t, y) @ mix, (t, y))
    inputs = [value.to(dtype, copy=True).requires_grad_() for value in (t, y[None])]
    solve = torchnls.minimize if scalar else torchnls.least_squares
    given = (lambda p, t, y: 0.5 * fn(p, t, y).square().sum()) if scalar else fn
    solution = solve(given, p.to(dtype)[None], *inputs, in_dims=(0, None, 0), engine=engine)
    with only_the_kernel() if engine == "fused" else torch.enable_grad():
        by_t, by_y = torch.autograd.grad(solution.x.sum(), inputs)
    slack = 300 if name in ("softplus", "ratio") else 30  # near overflow, autograd's adjoints are subnormal
    agree(by_y[0], expected[1], dtype, slack)
    assert by_t.isfinite().all() or (engine == "fused" and name in SHARED_POLES)
    agree(by_t[t != 0], expected[0][t != 0], dtype, slack)  # at a dose of zero there is one side only


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["eager", "fused"])
@pytest.mark.parametrize("name", ["logistic", "hill", "softplus"])
def test_with_a_mask_weights_and_a_loss(name, engine):
    fn, safe, p, t, y, _ = problem(name, F32)
    y, found = y.index_fill(0, torch.tensor([5]), torch.nan), []
    for model, dtype in ((fn, F32), (safe, F64)):
        data, weights = (value.to(dtype).requires_grad_() for value in (y.clone(), torch.linspace(1, 2, len(t))))
        solution = torchnls.least_squares(
            model, 0.9999 * p.to(dtype), t.to(dtype), data, mask=y.isfinite(), weights=weights,
            loss=torchnls.Cauchy(0.1), engine=engine if dtype is F32 else "eager",
        )  # fmt: skip
        found.append([solution.x, solution.covariance(), *torch.autograd.grad(solution.x.sum(), (data, weights))])
    for actual, expected in zip(*found, strict=True):
        agree(actual, expected.detach(), F32, 100)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["eager", "fused"])
@pytest.mark.parametrize("name", ["logistic", "hill", "softplus", "gompertz"])
def test_the_hessian_of_a_cost_gives_newtons_convergence(name, engine):
    fn, _, p, t, y, _ = problem(name, F64)
    solution = torchnls.minimize(
        lambda p: fn(p, t, y).square().sum(), p + 1e-6, method="newton", engine=engine, max_iter=3
    )
    torch.testing.assert_close(solution.x, p, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_by_qr():
    """A second amplitude that is nearly the first is too much for the normal equations."""
    t = torch.linspace(0, 100, 101)

    def model(p):
        return (p[0] + p[1] * (1 + 1e-5 * t)) / (1 + exp(-p[2] * (t - p[3])))

    y = model(torch.tensor([5.0, 5, 2, 70]))
    assert torchnls.least_squares(lambda p: model(p) - y, torch.tensor([5.0, 4, 1.9, 69.8]), engine="fused").cost < 1e-8


@pytest.mark.parametrize("options", [{"engine": "fused"}, *({"jacobian": m} for m in ("auto", "forward", "reverse"))])
@pytest.mark.parametrize("outer", [lambda v: v, pytest.param(lambda v: 1 / (1 + exp(v)), marks=pytest.mark.slow)])
def test_an_infinite_slope_is_not_taken_for_zero(options, outer):
    t = torch.arange(1.0, 9.0)
    solution = torchnls.least_squares(
        lambda p: p[0] * outer(torch.sqrt(t - p[1])) - t, torch.ones(2), **{"engine": "eager", **options}
    )
    assert solution.status == torchnls.Status.NON_FINITE
