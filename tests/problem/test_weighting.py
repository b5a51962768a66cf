"""Weights, information matrices, masks, robust losses and the Poisson deviance."""

import math

import mpmath
import numpy as np
import pytest
import scipy.optimize
import torch

from torchnls import Cauchy, Huber, SoftL1, Status, Tukey, least_squares, poisson_deviance

from ..support.helpers import F32, F64, check_gradients, close, converged, decay, decays, gradient, tensor

BATCH = {"in_dims": (0, None, 0)}
RHO = {
    Huber: lambda z: torch.where(z > 1, 2 * z.clamp_min(1).sqrt() - 1, z),
    SoftL1: lambda z: 2 * ((1 + z).sqrt() - 1),
    Cauchy: lambda z: (1 + z).log(),
    Tukey: lambda z: torch.where(z > 1, 1 / 3, (1 - (1 - z) ** 3) / 3),
}


def offsets(x, points):
    return x - points


def random_information(*shape, rank=3):
    root = torch.randn(*shape, 3, rank, dtype=F64)
    return root @ root.mT


def is_minimum_of(cost, solution):
    x = solution.x.detach().requires_grad_()
    assert solution.success.all()
    close(solution.cost, cost(x))
    close(gradient(cost(x), x)[0], 0, 1e-7)


@pytest.mark.parametrize("shape", [(), (12,), (4, 1), (4, 12), (1, 12)])
def test_weights_broadcast_to_the_batched_residual(engine, shape):
    p0, t, y = decays(4)
    w = torch.rand(shape, dtype=F64) + 0.1
    solution = least_squares(decay, p0, t, y, weights=w, engine=engine, **BATCH)
    is_minimum_of(lambda x: 0.5 * (w * (x[:, :1] * (-x[:, 1:] * t).exp() - y) ** 2).sum(1), solution)


@pytest.mark.parametrize("rank", [3, 1])
def test_information_gives_the_weighted_mean(engine, method, dtype, rank):
    points, omega = torch.randn(2, 6, 3, dtype=F64), random_information(2, 6, rank=rank)
    options = {"in_dims": (None, 0), "information": omega.to(dtype), "engine": engine, "method": method}
    x = least_squares(offsets, torch.zeros(3, dtype=dtype), points.to(dtype), **options).x
    expected = torch.linalg.solve(omega.sum(1), (omega @ points[..., None]).sum(1))[..., 0]
    close(x, expected, 1e-9 if dtype == F64 else 2e-3)


@pytest.mark.parametrize(
    "omega", [[[0, 0], [0, 4]], [[1e-20, 0], [0, 0]], [[1, -1], [-1, 1]], [[-1e-20, 1e-10], [1e-10, 1]]]
)
def test_what_a_singular_information_ignores_is_undetermined(engine, omega):
    solution = least_squares(offsets, tensor(0, 0), tensor(1, 3), information=tensor(*omega), engine=engine)
    assert solution.success and solution.cost < 1e-25 and solution.covariance().amax() > 1e13


def test_gradients_reach_weights_and_information(engine):
    def fit(points, w, root, block_weights):
        def residual(x, points):
            return x.sinh() - points, x * points[0]

        options = {"weights": (block_weights, w), "information": (root @ root.mT, None), "engine": engine}
        return converged(least_squares(residual, tensor(0, 0, 0), points, in_dims=(None, 0), **options))

    values = torch.randn(2, 4, 3), torch.rand(3) + 0.1, torch.randn(4, 3, 2), torch.rand(2, 4, 1) + 0.1
    check_gradients(fit, *(value.double() for value in values), second=True)


def test_a_zero_weight_has_a_gradient(engine):
    w, y = tensor(1, 1, 0, grad=True), tensor(1, 3, 8)
    x = least_squares(offsets, tensor(0), y, weights=w, engine=engine).x
    close(gradient(x, w)[0], (y - 2) / 2)


def test_nan_behind_a_mask(engine, method):
    t, y = tensor(1, 2, 3, grad=True), tensor(2, math.nan, 6, grad=True)
    solution = least_squares(
        lambda a, t, y: a * t - y, tensor(0), t, y, mask=[True, False, True], engine=engine, method=method
    )
    close(solution.x, 2)
    by_t, by_y = gradient(solution.x, t, y)
    assert by_t[1] == 0 and by_y[1] == 0
    close(torch.stack([by_t, by_y]), [[-0.2, 0, -0.6], [0.1, 0, 0.3]])


@pytest.mark.parametrize("padding", [math.nan, math.inf, 0.0])
@pytest.mark.parametrize(
    "options",
    [
        {"engine": "fused"},
        {"engine": "eager"},
        {"jacobian": "reverse"},
        {"jacobian": "loop"},
        {"backward": "unroll"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_ragged_problems_equal_their_unpadded_selves(options, padding):
    lengths, mix, power = [7, 4], tensor([1, 0.5], [0.2, 1], grad=True), tensor(0.7, grad=True)
    t, y, w = (torch.rand(2, 7, *tail, dtype=F64) + 0.5 for tail in ((2,), (), ()))
    mask = torch.arange(7) < torch.tensor(lengths)[:, None]
    t[~mask], y[~mask], w[~mask] = padding, padding, padding
    inputs = [value.requires_grad_() for value in (t, y, w)] + [mix, power]

    def residual(p, t, y):
        u, v = (t @ mix).unbind(-1)
        return (p[0] * u.log() + p[1].exp() * v.sqrt() ** power) / y - 1

    def derivatives(x):
        first = gradient(x.square(), *inputs, create_graph=True)
        return [*first, *gradient(first[3].sum() + first[0].square().sum(), *inputs)]

    together = least_squares(residual, tensor(0, 0), t, y, in_dims=(None, 0, 0), mask=mask, weights=w, **options)
    alone = [
        least_squares(residual, tensor(0, 0), t[k, :n], y[k, :n], weights=w[k, :n], engine="eager")
        for k, n in enumerate(lengths)
    ]
    expected = torch.stack([solution.x for solution in alone])
    close(together.x, expected)
    close(together.covariance(scaled=True), torch.stack([each.covariance(scaled=True) for each in alone]))
    for found, wanted in zip(derivatives(together.x), derivatives(expected), strict=True):
        close(found, wanted, 1e-6)
        assert found.shape[:2] != mask.shape or (found[~mask] == 0).all()


def test_gauss_newton_with_a_masked_nan_abscissa():
    t, y = tensor(1, 2, math.nan), tensor(2, 4.3, 6, grad=True)
    x = least_squares(lambda a: a * t - y, tensor(1), mask=t.isfinite(), backward="gauss_newton").x
    close(gradient(x, y)[0], [0.2, 0.4, 0])


def test_a_mask_hides_no_nan_that_arrives_in_the_gradient():
    y = tensor(1, 2, 3, grad=True)
    x = least_squares(offsets, tensor(0), y, mask=[True, False, True]).x
    assert gradient(x * math.nan, y)[0][0].isnan()


def test_a_problem_with_nothing_left_or_nan_weights_spares_the_others(engine):
    p0, t, y = decays(4)
    mask, gain = torch.ones(4, 12, dtype=torch.bool), tensor(1, grad=True)
    w = torch.ones(4, 1, dtype=F64)
    mask[1], w[2] = False, math.nan
    w.requires_grad_()
    solution = least_squares(
        lambda p, t, y: decay(p, t, gain * y), p0, t, y, mask=mask, weights=w, engine=engine, **BATCH
    )
    assert solution.status[2] == Status.NON_FINITE and torch.equal(solution.x[1], p0[1])
    close(solution.x[::3], least_squares(decay, p0, t, y, **BATCH).x[::3])
    by_gain, by_weights = gradient(solution.x[:, 0], gain, w)
    close(by_gain, solution.x[::3, 0].sum())
    close(by_weights, 0)


def test_a_constant_fitted_with_huber(engine, method, dtype):
    y = tensor(0, 0, 0, 0, 100, dtype=dtype)
    solution = least_squares(offsets, y.mean()[None], y, loss=Huber(1), engine=engine, method=method)
    assert solution.success
    close(solution.x, 0.25, 1e-9 if dtype == F64 else 1e-3)


@pytest.mark.parametrize(("loss", "name"), [(Huber, "huber"), (SoftL1, "soft_l1"), (Cauchy, "cauchy")])
def test_losses_agree_with_scipy(engine, loss, name):
    p0, t, y = decays(1, points=30)
    y[0, ::7] += 3
    solution = least_squares(decay, p0, t, y, loss=loss(0.15), engine=engine, **BATCH)
    expected = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t.numpy()) - y[0].numpy(),
        [1, 1],
        loss=name,
        f_scale=0.15,
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
    )
    close(solution.x, expected.x, 1e-6)
    close(solution.cost, expected.cost)


@pytest.mark.parametrize("block", [False, True])
@pytest.mark.parametrize("loss", RHO)
@pytest.mark.slow
def test_each_loss_with_information_and_its_gradients(engine, loss, block):
    points, root = (
        0.3 * torch.randn(2, 8, 3, dtype=F64),
        torch.eye(3) + 0.3 * torch.rand(3, 3, dtype=F64).tril(),
    )
    points[:, 0] += 4
    scale = tensor(1.1, 1.4).view(2, *[1] * (2 - block))

    def fit(points, root, scale):
        options = {"information": root @ root.T, "loss": loss(scale, block=block), "engine": engine}
        return least_squares(lambda x, p: x.sinh() - p, tensor(0, 0, 0), points, in_dims=(None, 0), **options)

    def cost(x):
        squares = ((x.sinh()[:, None] - points) @ root).square()
        return 0.5 * (scale**2 * RHO[loss]((squares.sum(-1) if block else squares) / scale**2)).flatten(1).sum(1)

    is_minimum_of(cost, fit(points, root, scale))
    check_gradients(lambda *inputs: converged(fit(*inputs)), points, root, scale, second=engine == "fused")


@pytest.mark.parametrize("block", [False, True])
def test_tukey_with_only_outliers_is_stalled(engine, block):
    solution = least_squares(offsets, tensor(9, 9), torch.randn(5, 2, dtype=F64), loss=Tukey(1, block), engine=engine)
    assert solution.status == Status.STALLED


def test_each_tensor_of_the_residual_has_its_own_options(engine):
    y = tensor(0, 0, 0, 0, 100)
    solution = least_squares(
        lambda x: {"data": x - y, "prior": (x - 1)[0]},
        tensor(0),
        loss={"data": Huber(1)},
        weights={"prior": 4},
        engine=engine,
    )
    close(solution.x, 5 / 8)


def test_a_complex_residual_is_weighed_by_its_modulus():
    z, w = torch.randn(6, dtype=torch.complex128), torch.rand(6, dtype=F64)

    def residual(x):
        return torch.complex(x[0], x[1]) - z

    solution = least_squares(residual, tensor(0, 0), weights=w, loss=Cauchy())
    is_minimum_of(lambda x: 0.5 * (w * residual(x).abs() ** 2).log1p().sum(), solution)


def test_gauss_newton_keeps_the_curvature_of_the_loss(engine):
    def fit(y):
        return least_squares(offsets, tensor(0), y, loss=Cauchy(), backward="gauss_newton", engine=engine).x

    check_gradients(fit, torch.randn(7, dtype=F64))


def test_a_users_jacobian_is_weighed_too():
    p0, t, y = decays(3)
    options = {"weights": torch.rand(3, 12), "loss": SoftL1(0.05), "mask": t < 2.5, **BATCH}
    own = least_squares(decay, p0, t, y, jacobian=torch.func.jacrev(decay), **options)
    close(own.x, least_squares(decay, p0, t, y, **options).x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": tensor(1, -1, 1)}, r"weights\[1\] is negative"),
        ({"weights": torch.ones(4)}, r"weights has shape \(4,\).*\(2, 4, 3\)"),
        ({"weights": torch.ones(1, 2, 4, 3)}, r"weights has shape \(1, 2, 4, 3\)"),
        ({"weights": "1"}, "weights must be a real tensor"),
        ({"weights": torch.ones(3, device="meta")}, "weights is on meta"),
        ({"mask": torch.ones(2, 4, dtype=torch.bool)}, r"mask has shape \(2, 4\)"),
        ({"mask": tensor(0.5)}, "mask must be True"),
        ({"information": torch.eye(4)}, r"information must have shape \(\.\.\., d, d\).*\(4, 3\)"),
        ({"information": torch.eye(3).expand(5, 3, 3)}, r"information has shape \(5, 3, 3\)"),
        (
            {"information": torch.eye(3) * tensor(1, 1, -1, 1).view(4, 1, 1)},
            r"information\[2\] is indefinite",
        ),
        ({"information": tensor([1, 2, 0], [2, 1, 0], [0, 0, 1])}, "information is indefinite.*-1"),
        ({"loss": "huber"}, r"loss must be Huber\(scale\)"),
        ({"loss": Huber}, r"loss must be Huber\(scale\)"),
        ({"loss": Huber(tensor(1, 0, 1))}, r"scale of loss\[1\] must be positive"),
        ({"loss": Huber(torch.ones(3), block=True)}, "without its last axis"),
    ],
)
def test_wrong_options_name_the_argument(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(offsets, torch.zeros(2, 3), torch.zeros(2, 4, 3), in_dims=0, **options)


def test_more_wrong_options():
    with pytest.raises(ValueError, match="scale of Tukey must be positive"):
        Tukey(0)
    with pytest.raises(ValueError, match=r"weights has the keys \['b'\] where the residual has the keys \['a'\]"):
        least_squares(lambda x: {"a": x}, tensor(1), weights={"b": 1})
    with pytest.raises(ValueError, match="Pad to one shape"):
        least_squares(
            lambda x, n: x.expand(int(n)),
            tensor(1),
            tensor(2, 1),
            in_dims=(None, 0),
            weights=2,
            jacobian="loop",
        )


@pytest.mark.parametrize("counts", [0, 1, 7, 10**6])
def test_the_poisson_deviance_and_its_derivatives(dtype, counts):
    def exact(model):
        half = model - counts - (counts * mpmath.log(model / counts) if counts else 0)
        return mpmath.sign(model - counts) * mpmath.sqrt(2 * half)

    ratios = tensor(1e-3, 0.5, 0.66, 0.67, 0.999, 1, 1 + 1e-6, 1.2, 1.49, 1.51, 40, dtype=dtype)
    model = (ratios * max(counts, 1)).requires_grad_()
    value = poisson_deviance(model, torch.tensor(counts))
    (first,) = gradient(value, model, create_graph=True)
    with mpmath.workdps(120):
        for order, found in enumerate([value, first, gradient(first, model)[0]]):
            expected = [float(mpmath.diff(exact, mpmath.mpf(m), order, h=1e-20)) for m in model.tolist()]
            tolerance = 30 * 20**order * torch.finfo(dtype).eps
            torch.testing.assert_close(found.double(), tensor(*expected), rtol=tolerance, atol=1e-30)


def test_the_poisson_deviance_at_the_edge_of_its_domain():
    model = tensor(0, 1e-300, -1, -1, 1, grad=True)
    value = poisson_deviance(model, tensor(0, 0, 0, 2, -1))
    assert (value[:2] == 0).all() and value[2:].isnan().all()
    assert (gradient(value[:2], model)[0][:2] == 0).all()


def test_a_poisson_fit_maximises_the_likelihood(engine, dtype):
    t = torch.linspace(0, 5, 40, dtype=dtype)
    counts = torch.poisson((6 * torch.exp(-t)).expand(3, -1)).requires_grad_()
    assert (counts == 0).any()
    solution = least_squares(
        lambda p, k: poisson_deviance((p[0] + p[1] * t).exp(), k),
        tensor(0, 0, dtype=dtype),
        counts,
        in_dims=(None, 0),
        engine=engine,
    )
    design = torch.stack([torch.ones_like(t), t])
    rate, tolerance = (solution.x.detach() @ design).exp(), 1e-8 if dtype != F32 else 2e-2
    assert solution.success.all()
    close((rate - counts) @ design.T, 0, tolerance)
    close(
        gradient(solution.x, counts)[0],
        torch.linalg.solve(design * rate[:, None] @ design.T, design).sum(1),
        tolerance,
    )
