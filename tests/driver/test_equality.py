"""Equality constraints."""

import math

import pytest
import scipy.optimize
import torch

from torchnls import SO3, Huber, Status, Truncated, least_squares

from ..support.helpers import F64, check_gradients, close, converged, gradient, rosenbrock, tensor


def offset(x, target, *_):
    return x - target


def on_sphere(x, *_):
    return x.square().sum() - 1


def test_linear_constraints_give_the_kkt_solution(method, dtype):
    a, b, c, h = (torch.randn(5, *shape, dtype=F64) for shape in ((8, 4), (8,), (2, 4), (2,)))
    kkt = torch.cat([torch.cat([a.mT @ a, c.mT], 2), torch.nn.functional.pad(c, (0, 2))], 1)
    expected = torch.linalg.solve(kkt, torch.cat([(a.mT @ b[..., None])[..., 0], h], 1))[:, :4]
    solution = least_squares(
        lambda x, a, b, c, h: a @ x - b,
        torch.zeros(4, dtype=dtype),
        *(value.to(dtype) for value in (a, b, c, h)),
        in_dims=(None, 0, 0, 0, 0),
        equality=lambda x, a, b, c, h: c @ x - h,
        method=method,
    )
    tolerance = 1e-9 if dtype == F64 else 1e-3
    assert solution.success.all()
    close(solution.x, expected, tolerance)
    close(c @ solution.x.double()[..., None], h[..., None], 100 * torch.finfo(dtype).eps)
    close(solution.cost, 0.5 * (a @ expected[..., None] - b[..., None]).square().sum((1, 2)), tolerance)
    close(solution.covariance(), torch.linalg.inv(kkt)[:, :4, :4], tolerance)
    close(solution.covariance(scaled=True), solution.covariance() * solution.cost[:, None, None] / 3, tolerance)


@pytest.mark.parametrize("start", [(0, 0, 0), (1e-3, 0, 0), (1, 0, 0), (30, -20, 5)])
@pytest.mark.slow
def test_the_nearest_point_of_a_sphere(dtype, start):
    targets = tensor([-5, 0, 0.1], [0.1, 0.2, -0.1], [30, 40, 0], [0.6, 0, 0.8], dtype=dtype)
    solution = least_squares(offset, tensor(*start, dtype=dtype), targets, in_dims=(None, 0), equality=on_sphere)
    assert solution.success.all()
    close(solution.x, targets / targets.norm(dim=1, keepdim=True), 1e-8 if dtype == F64 else 2e-3)


def test_a_start_at_a_saddle_of_the_violation():
    solution = least_squares(lambda x: x * tensor(1, 2), tensor(0, 0), equality=on_sphere)
    assert solution.success
    close(solution.x.abs(), [1, 0], 1e-8)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_a_constraint_do_not_matter(scale):
    def equality(x):
        return scale * on_sphere(x[:2]), (x[2] - x[0]) / scale

    solution = least_squares(lambda x: rosenbrock(x) * scale, tensor(0.5, 0, 0), equality=equality)
    assert solution.success
    close(solution.x, [0.7864151542, 0.6176983125, 0.7864151542], 1e-8)


def test_constraints_that_cannot_hold_are_infeasible_and_spare_their_neighbours(dtype):
    h = tensor([1, 2, 1], [1, 3, 1], [1, 2, -1], [math.nan, 2, 1], dtype=dtype)

    def equality(x, h):
        return x[0] + x[1] - h[0], 2 * (x[0] + x[1]) - h[1], x[2] ** 2 - h[2]

    solution = least_squares(lambda x, h: x - 3, torch.ones(3, dtype=dtype), h, in_dims=(None, 0), equality=equality)
    assert solution.status.tolist() == [
        Status.CONVERGED,
        Status.INFEASIBLE,
        Status.INFEASIBLE,
        Status.NON_FINITE,
    ]
    close(solution.x[0], [0.5, 0.5, 1], 1e-4)


def test_a_constraint_outside_the_box_is_infeasible():
    options = {"equality": on_sphere, "bounds": (0, 0.5)}
    solution = least_squares(offset, tensor(0.1, 0.1), tensor(0, 0), **options)
    assert solution.status == Status.INFEASIBLE and solution.x.tolist() == [0.5, 0.5]


def test_the_simplex_agrees_with_slsqp(method):
    a, b = torch.randn(12, 7, 5, dtype=F64), 2 * torch.randn(12, 7, dtype=F64)
    options = {"equality": lambda x, a, b: x.sum() - 1, "bounds": (0, 1), "method": method}
    solution = least_squares(lambda x, a, b: a @ x - b, torch.zeros(5), a, b, in_dims=(None, 0, 0), **options)
    assert solution.success.all()
    for x, matrix, target in zip(solution.x, a.numpy(), b.numpy(), strict=True):
        expected = scipy.optimize.minimize(
            lambda x, matrix=matrix, target=target: ((matrix @ x - target) ** 2).sum(),
            [0.2] * 5,
            method="SLSQP",
            bounds=[(0, 1)] * 5,
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
            tol=1e-14,
        )
        close(x, expected.x, 1e-6)


@pytest.mark.slow
def test_gradients_through_the_kkt_system_with_everything_else():
    def fit(target, radius, w, upper):
        def equality(x, target):
            return (
                x.square().sum() - radius**2,
                x[0] * x[1] - 0.1 * target[0],
                2 * x.square().sum() - 2 * radius**2,
            )

        options = {"weights": w, "bounds": (None, upper), "loss": Huber(1.0)}
        solution = least_squares(offset, tensor(1, 1, 1, 0), target, in_dims=(None, 0), equality=equality, **options)
        assert (solution.x[:, 3] == upper[3]).all()
        return converged(solution)

    target = tensor([2, 0.5, 1, 3], [1, 0.3, -2, 2])
    check_gradients(fit, target, tensor(1.2), tensor(1, 2, 0.5, 1), tensor(9, 9, 9, 0.3), second=True)


@pytest.mark.parametrize(("backward", "tolerance"), [("implicit", 1e-8), ("unroll", 1e-6), (Truncated(30), 1e-3)])
def test_the_projections_derivative(backward, tolerance):
    target = tensor(3, 4, grad=True)
    x = least_squares(offset, tensor(1, 0), target, equality=on_sphere, backward=backward).x
    close(gradient(x[0], target)[0], [16 / 125, -12 / 125], tolerance)


def test_gauss_newton_is_exact_for_linear_constraints():
    def fit(target, c):
        return least_squares(
            offset, tensor(0, 0, 0), target, equality=lambda x, _: c @ x - 1, backward="gauss_newton"
        ).x

    check_gradients(fit, torch.randn(3, dtype=F64), torch.randn(2, 3, dtype=F64))


def test_a_constraint_on_a_manifold():
    up, points = tensor(0, 0, 1), torch.randn(6, 3, dtype=F64)

    def fit(seen):
        options = {"manifold": SO3, "equality": lambda q: SO3.act(q, up)[:2]}
        return converged(least_squares(lambda q: SO3.act(q, points) - seen, tensor(0, 0, 0, 1), **options))

    seen = SO3.act(SO3.exp(tensor(0.2, -0.1, 0.7)), points)
    (u, v), (s, t) = points.T[:2], seen.T[:2]
    close(SO3.log(fit(seen)[0]), up * torch.atan2((u * t - v * s).sum(), (u * s + v * t).sum()))
    check_gradients(fit, seen)


def test_callbacks_budgets_and_a_users_jacobian():
    inputs, seen = (offset, tensor(1, 0), tensor(3, 4)), []
    watched = least_squares(*inputs, equality=on_sphere, callback=seen.append)
    assert torch.equal(watched.x, least_squares(*inputs, equality=on_sphere).x)
    assert len(seen) == watched.iterations
    for iterate in seen:
        close(iterate.cost, 0.5 * (iterate.x - inputs[2]).square().sum())
    assert least_squares(*inputs, equality=on_sphere, max_iter=3).status == Status.MAX_ITER
    close(least_squares(*inputs, equality=on_sphere, jacobian=lambda *_: torch.eye(2)).x, [0.6, 0.8])


def test_wrong_constraints():
    with pytest.raises(TypeError, match="not the comparison"):
        least_squares(rosenbrock, tensor(0, 0), equality=lambda x: x.sum() == 1)
    with pytest.raises(TypeError, match="equality must be a function"):
        least_squares(rosenbrock, tensor(0, 0), equality=tensor(1))
    with pytest.raises(TypeError, match="equality must return a tensor"):
        least_squares(rosenbrock, tensor(0, 0), equality=lambda x: 0.0)


HOCK_SCHITTKOWSKI = {
    6: (lambda x: 1 - x[0], lambda x: 10 * (x[1] - x[0] ** 2), (-1.2, 1), 0),
    27: (lambda x: (0.1 * (x[0] - 1), x[1] - x[0] ** 2), lambda x: x[0] + x[2] ** 2 + 1, (2, 2, 2), 0.04),
    42: (
        lambda x: x - torch.arange(1, 5),
        lambda x: (x[0] - 2, x[2] ** 2 + x[3] ** 2 - 2),
        (1, 1, 1, 1),
        28 - 10 * 2**0.5,
    ),
    60: (
        lambda x: (x[0] - 1, x[0] - x[1], (x[1] - x[2]) ** 2),
        lambda x: x[0] * (1 + x[1] ** 2) + x[2] ** 4 - 4 - 3 * 2**0.5,
        (2, 2, 2),
        0.03256820025,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_problems_of_hock_and_schittkowski(method, number):
    residual, equality, start, best = HOCK_SCHITTKOWSKI[number]
    solution = least_squares(residual, tensor(*start), equality=equality, method=method)
    assert solution.success and "equality" in solution.engine_reason
    close(2 * solution.cost, best)
