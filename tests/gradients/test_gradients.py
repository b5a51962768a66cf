"""The implicit backward, against finite differences and closed forms."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchnls import LeastSquaresLayer, LevenbergMarquardt, Status, least_squares

from ..support.helpers import F32, F64, close, decay, decays, gradient, needs_first_order_pdist, tensor


def test_gradcheck_far_from_zero_residual(engine, method):
    p0, t, y = decays(2, noise=0.4, points=6)
    weight = tensor(1.3, 0.7, grad=True)

    def fit(t, y, weight):
        def residual(p, t, y):
            return decay(p * weight, t, y), weight[0] * p.sin()

        solution = least_squares(residual, p0, t, y, in_dims=(0, None, 0), engine=engine, method=method)
        assert solution.success.all() and solution.cost.min() > 0.3
        return solution.x, solution.cost

    assert torch.autograd.gradcheck(fit, (t.requires_grad_(), y.requires_grad_(), weight), fast_mode=engine == "eager")


def test_gradcheck_through_pytrees_and_other_batch_axes(engine):
    _, t, y = decays(2, points=5)

    def fit(t, y):
        def residual(p, data):
            return p["height"] * torch.exp(-p["rate"][0] * data["t"]) - data["y"]

        start = {"height": tensor(1)[0], "rate": tensor(1)}
        x = least_squares(residual, start, {"t": t, "y": y}, in_dims=(None, {"t": None, "y": 1}), engine=engine).x
        return x["height"], x["rate"]

    assert torch.autograd.gradcheck(fit, (t.requires_grad_(), y.T.clone().requires_grad_()))


@pytest.mark.parametrize("damping", [1e-6, 10.0])
def test_the_hessian_includes_the_residuals_curvature(engine, dtype, damping):
    p = tensor(3, dtype=dtype, grad=True)
    options = {"engine": engine, "method": LevenbergMarquardt(damping)}
    tolerance = 1e-4 if dtype == F32 else 1e-10
    for backward, expected in (("implicit", 1 / 7), ("gauss_newton", 1 / 5)):
        x = least_squares(lambda x, p: (x - p, x**2), tensor(2, dtype=dtype), p, backward=backward, **options).x
        close(x, 1, tolerance)
        close(gradient(x, p)[0], expected, tolerance)


def test_gauss_newton_is_exact_for_a_linear_problem(engine):
    def fit(a, b):
        return least_squares(lambda x: a @ x - b, torch.zeros(2, dtype=F64), backward="gauss_newton", engine=engine).x

    assert torch.autograd.gradcheck(fit, [torch.randn(shape, dtype=F64, requires_grad=True) for shape in ((4, 2), 4)])


def test_a_singular_hessian_gives_the_minimum_norm_gradient(engine, method, dtype):
    p = tensor(6, dtype=dtype, grad=True)
    x = least_squares(lambda x, p: x[0] * x[1] - p, tensor(1, 5, dtype=dtype), p, engine=engine, method=method).x
    expected = x.detach().flip(0) / x.detach().square().sum()
    for j in range(2):
        close(gradient(x[j], p, retain_graph=True)[0], expected[j], 1e-5 if dtype == F32 else 1e-9)


def test_a_gauge_freedom_with_a_residual_left(engine, dtype):
    t, y = tensor(1, 2, 3, dtype=dtype), tensor(2, 5, 5, dtype=dtype, grad=True)
    x = least_squares(lambda x: x[0] * x[1] * t - y, tensor(1, 3, dtype=dtype), engine=engine).x
    close(gradient(x[0], y)[0], x[1] / x.square().sum() * t / t.dot(t), 1e-4 if dtype == F32 else 1e-9)


@pytest.mark.parametrize(("kind", "degree"), [(F32, 5), (F64, 11)])
def test_an_ill_conditioned_problem_keeps_its_weak_directions(engine, kind, degree):
    a = (torch.linspace(0, 1, 40, dtype=F64)[:, None] ** torch.arange(degree + 1)).to(kind)
    b = a.sum(1).requires_grad_()
    x = least_squares(lambda x: a @ x - b, torch.zeros(degree + 1, dtype=kind), engine=engine).x
    expected = torch.linalg.pinv(a.double(), rtol=1e-15)[-2]
    assert (gradient(x[-2], b)[0] - expected).norm() < (1e-2 if kind == F32 else 1e-6) * expected.norm()


def test_column_scales_far_apart(engine):
    a, b = torch.randn(6, 2, dtype=F64), torch.randn(6, dtype=F64, requires_grad=True)
    units = tensor(1e9, 1e-9)
    x = least_squares(lambda x: (a * units) @ x - b, torch.zeros(2, dtype=F64), engine=engine).x
    close(gradient(x * units, b)[0], torch.linalg.pinv(a).sum(0))


def test_a_singular_neighbour(engine, method):
    t, y = torch.randn(3, 5, dtype=F64), torch.randn(3, 5, dtype=F64)
    t[1] = 0

    def fit(t, y):
        t, y = t.clone().requires_grad_(), y.clone().requires_grad_()
        options = {"in_dims": (None, 0, 0), "engine": engine, "method": method}
        solution = least_squares(lambda p, t, y: p[0] * t + p[1] - y, tensor(0, 0), t, y, **options)
        assert solution.success.all()
        return solution.x, *gradient(solution.x, t, y)

    for together, alone in zip(fit(t, y), fit(t[::2], y[::2]), strict=True):
        assert together.isfinite().all()
        close(together[::2], alone, 1e-12)


def test_a_nan_problem_contributes_exactly_zero(engine):
    p0, t, y = decays(4)
    y[0, 2], p0[2, 0] = math.nan, math.inf

    def gradients(rows):
        times, samples, gain = t.clone().requires_grad_(), y[rows].requires_grad_(), tensor(1.5, grad=True)
        solution = least_squares(
            lambda p, t, y: decay(p, t, gain * y),
            p0[rows],
            times,
            samples,
            in_dims=(0, None, 0),
            engine=engine,
        )
        return gradient(solution.x.square().sum(1) + solution.cost, times, gain, samples)

    (*shared, own), (*shared_alone, own_alone) = gradients([0, 1, 2, 3]), gradients([1, 3])
    torch.testing.assert_close([*shared, own[1::2]], [*shared_alone, own_alone], rtol=1e-10, atol=1e-12)
    assert (own[::2] == 0).all()
    assert all((value == 0).all() for value in gradients([0, 2]))


def test_an_unconverged_problem_is_differentiated_where_it_stopped_with_a_warning(engine):
    p = tensor([4], [100], grad=True)
    solution = least_squares(lambda x, p: x**2 - p, tensor([2], [9]), p, in_dims=0, max_iter=1, engine=engine)
    assert solution.status.tolist() == [Status.CONVERGED, Status.MAX_ITER]
    gradient(solution.x[solution.success], p, retain_graph=True)  # a warning would fail the test
    with pytest.warns(UserWarning, match="did not converge"):
        (found,) = gradient(solution.x, p)
    close(found, solution.x / (3 * solution.x**2 - p))


def test_captured_tensors_get_their_gradient(engine):
    w = tensor(2, 3, grad=True)
    doubled = 2 * w  # captured as well as its parent, which must not count twice
    close(gradient(least_squares(lambda x: x - w - doubled, tensor(0, 0), engine=engine).x, w)[0], 3)


def test_the_backward_differentiates_the_function_as_it_was(engine):
    weights, answers = [tensor(1, grad=True), tensor(5, grad=True)], []
    for factor, w in enumerate(weights, 2):
        answers.append(least_squares(lambda x: x - factor * w, tensor(0), engine=engine).x)  # noqa: B023
    close(torch.cat(gradient(sum(answers), *weights)), [2, 3])


def test_a_modules_parameters_get_their_gradient(engine):
    class Prior(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))

        def forward(self, x, y):
            return x - y, self.net(x)

    layer, y = LeastSquaresLayer(Prior(), engine=engine).double(), torch.randn(2, 2, dtype=F64)
    names, values = zip(*layer.named_parameters(), strict=True)

    def fit(*values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), (y, y)).x

    assert torch.autograd.gradcheck(fit, [value.detach().requires_grad_() for value in values], fast_mode=True)
    layer(y, y).x.sum().backward()
    assert all(value.grad.abs().sum() > 0 for value in values)


def test_second_derivatives_and_no_silent_third(engine):
    p = tensor(4, grad=True)
    x = least_squares(lambda x, p: x**2 - p, tensor(1), p, engine=engine).x
    (first,) = gradient(x, p, create_graph=True)
    (second,) = gradient(first, p, create_graph=True)
    close(torch.cat([first, second]), [1 / 4, -1 / 32])
    with pytest.raises(RuntimeError, match="no third"):
        gradient(second, p)


def test_the_graph_does_not_grow_with_the_iterations(engine):
    def saved_bytes(start):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes) or t, lambda t: t):
            solution = least_squares(lambda x, p: x.exp() - p, tensor(start), tensor(2, grad=True), engine=engine)
        return sum(sizes), solution.iterations

    (near, few), (far, many) = saved_bytes(1), saved_bytes(30)
    assert many > 5 * few and 0 < near == far


def test_no_graph_without_a_reason(engine):
    p0, t, y = decays(2)
    assert not least_squares(decay, p0.requires_grad_(), t, y, in_dims=(0, None, 0), engine=engine).x.requires_grad
    with torch.no_grad():
        assert not least_squares(decay, p0, t, y.requires_grad_(), in_dims=(0, None, 0), engine=engine).x.requires_grad


def test_a_nan_in_an_unused_branch_does_no_harm():
    y, w = tensor([-2], [2], grad=True), tensor(1, grad=True)
    solution = least_squares(lambda x, y: torch.where(x > 0, x.sqrt(), x) - w * y, y.detach() / 2, y, in_dims=0)
    close(torch.cat([g.flatten() for g in gradient(solution.x, y, w)]), [1, 4, 6])


@pytest.mark.parametrize("backward", ["implicit", "unroll"])
@pytest.mark.parametrize(
    "model",
    [
        lambda p, t: p[0] * t ** p[1],
        lambda p, t: (p[0] * t).sqrt() + p[1] * t,
        lambda p, t: 3 / (1 + (t / p[0]) ** p[1]) - 3,
    ],
)
def test_an_abscissa_of_zero_under_a_power(engine, model, backward):
    t = tensor(0, 0.5, 1, 2, 3)
    y = (model(tensor(2, 0.8), t) + 0.01 * torch.randn(5)).requires_grad_()
    whole = least_squares(lambda p: model(p, t) - y, tensor(1.5, 1.5), engine=engine, backward=backward)
    rest = least_squares(lambda p: model(p, t[1:]) - y[1:], tensor(1.5, 1.5))
    assert whole.success
    close(whole.x, rest.x)
    close(gradient(whole.x, y)[0], gradient(rest.x, y)[0], 1e-6)


def test_a_mask_under_a_power_in_the_covariance():
    t, y = tensor(0.5, 1, 2, 3), tensor(0.2, 1.1, 3.9, 9.2, grad=True)
    masked = least_squares(lambda p: p[0] * t ** p[1] - y, tensor(1, 2), mask=t < 2.5)
    short = least_squares(lambda p: p[0] * t[:3] ** p[1] - y[:3], tensor(1, 2))
    close(gradient(masked.covariance(), y)[0], gradient(short.covariance(), y)[0])


def test_a_weak_curvature_at_an_answer_of_zero(engine):
    p = tensor(0, 0.498, grad=True)
    solution = least_squares(lambda x: (x - p[0], x * x - p[1]), tensor(0.1), engine=engine)
    assert solution.success
    close(gradient(solution.x, p)[0][0], 250, 1e-6)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] ** 2 * grad


class OnceDifferentiableCube(Cube):
    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] ** 2 * grad


class CubeWithAConstantSlope(Cube):
    @staticmethod
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0].detach() ** 2 * grad


def test_a_custom_function_that_is_twice_differentiable():
    def fit(p):
        return least_squares(lambda x: (Cube.apply(x) - p, x), tensor(1)).x

    assert torch.autograd.gradcheck(fit, tensor(2, grad=True))


@pytest.mark.parametrize("cube", [OnceDifferentiableCube, CubeWithAConstantSlope])
def test_a_custom_function_without_a_second_derivative_is_named(cube):
    p = tensor(2, grad=True)
    solution = least_squares(lambda x: (cube.apply(x) - p, x), tensor(1))
    assert solution.success
    with pytest.raises(RuntimeError, match=rf'{cube.__name__}.*backward="gauss_newton"'):
        solution.x.sum().backward()
    x = least_squares(lambda x: (cube.apply(x) - p, x), tensor(1), backward="gauss_newton").x
    close(gradient(x, p)[0], 3 * x**2 / (9 * x**4 + 1))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@needs_first_order_pdist
def test_an_operator_without_a_second_derivative_is_named():
    anchors, distances = tensor([0, 0], [4, 0], [0, 3]), tensor(1.4, 3.2, 2.2, grad=True)

    def fit(**options):
        return least_squares(
            lambda x: F.pdist(torch.cat([x[None], anchors]))[:3] - distances, tensor(1, 2), **options
        ).x

    with pytest.raises(RuntimeError, match=r'pdist.*backward="gauss_newton"'):
        fit().sum().backward()
    x = fit(backward="gauss_newton")
    close(gradient(x, distances)[0], torch.linalg.pinv(F.normalize(x.detach() - anchors)).sum(0))


def test_trilateration_by_cdist(engine):
    anchors, distances = tensor([0, 0], [4, 0], [0, 3]), tensor([1.4, 3.2, 2.2], [3, 2, 3], grad=True)

    def fit(ranges):
        solution = least_squares(lambda x, d: ranges(x) - d, tensor(1, 2), distances, in_dims=(None, 0), engine=engine)
        return solution.x, *gradient(solution.x, distances)

    torch.testing.assert_close(
        fit(lambda x: torch.cdist(x[None], anchors)[0]), fit(lambda x: (x - anchors).norm(dim=1))
    )


def test_image_alignment_through_grid_sample():
    axis = torch.linspace(-1, 1, 24, dtype=F64)
    grid = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), dim=-1)[None]
    image = torch.exp(-4 * grid.square().sum(-1))[None]

    def shifted(shift):
        return F.grid_sample(image, 0.7 * grid + shift, mode="bicubic", align_corners=True)

    truth = tensor([0.1, -0.05], [-0.08, 0.12])
    targets = torch.vmap(shifted)(truth).requires_grad_()
    solution = least_squares(lambda shift, target: shifted(shift) - target, tensor(0, 0), targets, in_dims=(None, 0))
    assert solution.success.all() and "grid_sampler" in solution.engine_reason
    close(solution.x, truth)
    jacobian = torch.autograd.functional.jacobian(shifted, truth[0]).reshape(-1, 2)
    close(gradient(solution.x, targets)[0][0].flatten(), torch.linalg.pinv(jacobian).sum(0), 1e-8)
