"""The groups against matrices, and solves on manifolds against closed forms."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation

from torchnls import SE2, SE3, SO2, SO3, Cauchy, Manifold, Sphere, Status, least_squares

from ..support.helpers import (
    F32,
    F64,
    autograd_jacobian,
    check_gradients,
    close,
    compiled_jacobian,
    converged,
    gradient,
    tensor,
)

# The sizes of a tangent, of its rotational part, and of a point that the group acts on.
SIZES = {SO2: (1, 1, 2), SE2: (3, 1, 2), SO3: (3, 3, 3), SE3: (6, 3, 3)}
ANGLES = [0, 1e-12, 1e-6, 0.0316, 0.0317, 0.49, 0.51, 2, math.pi - 1e-6]


@pytest.fixture(params=SIZES, ids=lambda group: group.__name__)
def group(request):
    return request.param


def tangents(group, angles=ANGLES):
    size, spin, _ = SIZES[group]
    values = torch.randn(len(angles), size, dtype=F64)
    values[:, -spin:] *= tensor(*angles)[:, None] / values[:, -spin:].norm(dim=1, keepdim=True)
    return values


def by_matrix(group, tangent, point):
    """exp(tangent) applied to a point, by the power series of the matrix exponential."""
    size, spin, _ = SIZES[group]
    w, total = tangent[-spin:], point
    term = point
    for k in range(1, 32):
        turned = torch.linalg.cross(w, term) if spin == 3 else w * torch.stack([-term[1], term[0]])
        term = (turned + (tangent[:-spin] if k == 1 and size > spin else 0)) / k
        total = total + term
    return total


def derivatives(fn, at):
    return [torch.vmap(f)(at) for f in (fn, torch.func.jacrev(fn), torch.func.jacrev(torch.func.jacrev(fn)))]


def test_exp_and_act_with_two_derivatives(group, dtype):
    at, point = tangents(group), torch.randn(SIZES[group][2], dtype=F64)
    found = derivatives(lambda v: group.act(group.exp(v), point.to(dtype)), at.to(dtype))
    for actual, expected in zip(found, derivatives(lambda v: by_matrix(group, v, point), at), strict=True):
        close(actual, expected, 2e-12 if dtype == F64 else 2e-5)


def test_log_undoes_exp_with_two_derivatives(group, dtype):
    at = tangents(group, [*ANGLES[:-1], math.pi - (1e-9 if dtype == F64 else 1e-3)]).to(dtype)
    expected = at, torch.eye(at.shape[1]), 0
    for actual, wanted in zip(derivatives(lambda v: group.log(group.exp(v)), at), expected, strict=True):
        close(actual, wanted, 2e-11 if dtype == F64 else 1e-4)


def test_compose_inverse_and_broadcasting(group):
    a, b = group.exp(tangents(group))[:, None], group.exp(tangents(group, [3, 1]))
    point = torch.randn(SIZES[group][2], dtype=F64)
    close(group.act(group.compose(a, b), point), group.act(a, group.act(b, point)), 1e-13)
    close(group.log(group.compose(group.inverse(a), a)), 0, 1e-13)
    close(group.exp(group.log(group.compose(b, b))).abs(), group.compose(b, b).abs(), 1e-13)


def test_the_layout_is_scipys_and_either_sign_is_one_rotation():
    spin = tangents(SO3)
    quaternion = torch.from_numpy(Rotation.from_rotvec(spin.numpy()).as_quat())
    close(SO3.exp(spin), quaternion, 1e-14)
    close(SO3.log(-quaternion), spin, 1e-13)
    close(SO3.log(tensor(0, 1, 0, 0)), [0, math.pi, 0])
    pose = torch.cat([spin, quaternion], 1)
    close(SE3.log(pose * tensor(1, 1, 1, -1, -1, -1, -1)), SE3.log(pose), 1e-13)


def test_the_groups_compile(group):
    def chain(v, other):
        a, b = group.exp(v), group.exp(other)
        return (
            group.log(a),
            group.log(group.compose(group.inverse(b), a)),
            group.act(a, other.sum().expand(SIZES[group][2])),
        )

    at = tangents(group)
    other = torch.cat([at[:2], tangents(group, [1] * (len(at) - 2))])
    for actual, expected in zip(compiled_jacobian(chain, at, other), autograd_jacobian(chain, at, other), strict=True):
        close(actual, expected, 1e-10)


def identity(group, dtype=F64):
    return group.exp(torch.zeros(SIZES[group][0], dtype=dtype))


def test_points_are_aligned_from_the_identity(engine, group, dtype):
    truth = group.exp(tangents(group, [0, 1e-4, 1, 2.5, 3]))
    points = torch.randn(5, 9, SIZES[group][2], dtype=F64)
    seen = group.act(truth[:, None], points)
    solution = least_squares(
        lambda x, p, q: group.act(x, p) - q,
        identity(group, dtype),
        points.to(dtype),
        seen.to(dtype),
        in_dims=(None, 0, 0),
        manifold=group,
        engine=engine,
    )
    assert solution.success.all()
    close(
        group.log(group.compose(group.inverse(truth), solution.x.double())),
        0,
        1e-10 if dtype == F64 else 1e-5,
    )


def test_a_noisy_rotation_is_kabschs_with_its_covariance(engine, method):
    points = torch.randn(12, 3, dtype=F64)
    seen = SO3.act(SO3.exp(tensor(1, -2, 0.5)), points) + 0.3 * torch.randn_like(points)
    options = {"manifold": SO3(), "engine": engine, "method": method}
    solution = least_squares(lambda q: SO3.act(q, points) - seen, tensor(0, 0, 0, 5), **options)
    close(SO3.log(solution.x), Rotation.align_vectors(seen.numpy(), points.numpy())[0].as_rotvec())
    close(solution.x.norm(), 1, 1e-15)
    close(solution.covariance(), torch.linalg.inv(points.square().sum() * torch.eye(3) - points.T @ points))


@pytest.mark.parametrize("start", [(0, 0, 1), (0.1, 0, -2), (1, 1, -0.87)])
def test_the_sphere_finds_the_smallest_singular_vector(engine, start):
    a = torch.randn(6, 8, 3, dtype=F64) * tensor(1, 0.3, 2)
    solution = least_squares(torch.inner, tensor(*start), a, in_dims=(None, 0), manifold=Sphere, engine=engine)
    assert solution.success.all() and solution.covariance().shape == (6, 2, 2)
    close((solution.x * torch.linalg.svd(a).Vh[:, -1]).sum(1).abs(), 1, 1e-14)


@pytest.mark.slow
def test_a_pytree_of_manifolds_with_bounds_a_loss_and_exact_gradients(engine):
    def residual(x, points, seen):
        moved = SE3.act(x["poses"][:, None], points) * x["zoom"]
        return moved - seen, x["axis"] - points[0], x["angle"].sin() - 0.3 * seen[0, 0, 0].tanh()

    start = {"poses": identity(SE3).expand(2, 7), "zoom": 1.0, "axis": tensor(1, 0, 0), "angle": 0.0}
    manifold = {"poses": SE3, "axis": Sphere, "angle": SO2}
    points = torch.randn(5, 3, dtype=F64)
    seen = 2 * SE3.act(SE3.exp(0.3 * torch.randn(2, 1, 6, dtype=F64)), points) + 0.1 * torch.randn(2, 5, 3)

    def fit(points, seen, upper):
        options = {"bounds": (None, {"zoom": upper}), "loss": (Cauchy(2.0, block=True), None, None)}
        solution = least_squares(residual, start, points, seen, manifold=manifold, engine=engine, **options)
        assert solution.x["zoom"] == upper and solution.x["angle"].shape == ()
        close(solution.x["axis"], points[0] / points[0].norm())
        return converged(solution)

    check_gradients(fit, points, seen, tensor(1.7)[0], second=engine == "fused")


def turn(x, delta):
    return x * delta.cos() + torch.stack([-x[1], x[0]]) * delta.sin()


def turn_with_a_branch(x, delta):
    return x + torch.stack([-x[1], x[0]]) * delta if abs(delta) < 1e-9 else turn(x, delta)


@pytest.mark.parametrize(
    ("manifold", "engines"),
    [
        (Manifold(turn, 1), ("eager", "fused")),
        (lambda x, delta: (x + delta) / (x + delta).norm(), ("eager", "fused")),
        (lambda x, delta: turn(x, delta.view(1)), ("fused",)),
        (Manifold(turn_with_a_branch, 1), ("auto",)),
    ],
)
def test_a_users_manifold(manifold, engines):
    target = tensor([3, 4], [-3, 4], grad=True)
    for engine in engines:
        solution = least_squares(
            torch.sub, tensor(1, 0), target / 5, in_dims=(None, 0), manifold=manifold, engine=engine
        )
        assert solution.success.all()
        close(solution.x, target / 5)
        close(gradient(solution.x[0, 0], target)[0], [[16 / 125, -12 / 125], [0, 0]])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_users_manifold_in_any_units(engine, scale):
    for retract in (torch.add, lambda x, delta: x * delta.exp()):
        solution = least_squares(
            lambda x: (x / tensor(scale, 1)).square() - 2, tensor(scale, 1), manifold=retract, engine=engine
        )
        assert solution.success
        close(solution.x / tensor(scale, 1), 2**0.5, 1e-12)


def test_gradients_reach_what_a_users_manifold_captured(engine):
    radius = tensor(2, grad=True)
    solution = least_squares(
        lambda x: x - tensor(3, 4),
        tensor(1, 0),
        manifold=Manifold(lambda x, d: radius * turn(x / x.norm(), d), 1),
        engine=engine,
    )
    close(gradient(solution.x, radius)[0], 1.4)


def test_a_users_jacobian_is_by_the_stored_numbers():
    def residual(q):
        return SO3.act(q, torch.eye(3)) - SO3.act(SO3.exp(torch.ones(3)), torch.eye(3))

    solution = least_squares(residual, identity(SO3, F32), manifold=SO3, jacobian=torch.func.jacrev(residual))
    close(SO3.log(solution.x), 1, 1e-5)


def test_a_nan_start_is_a_status(engine):
    starts = tensor([0, 0, 0, 1], [math.nan, 0, 0, 1])
    solution = least_squares(lambda q: SO3.log(q) - 0.5, starts, in_dims=0, manifold=SO3, engine=engine)
    assert solution.status.tolist() == [Status.CONVERGED, Status.NON_FINITE]


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (
            tensor([0, 0, 0, 1], [0, 0, 0, 0]),
            {"manifold": SO3, "in_dims": 0},
            r"x0\[1\] has a zero quaternion",
        ),
        ({"pose": torch.zeros(7)}, {"manifold": SE3}, r"x0\['pose'\] has a zero quaternion"),
        (torch.zeros(3), {"manifold": Sphere}, "x0 has a zero vector"),
        (torch.ones(6), {"manifold": SE3}, r"manifold=SE3 needs \[tx.*\(6,\)"),
        (torch.ones(4), {"manifold": "SO3"}, "manifold must be SO2"),
        (torch.ones(4), {"manifold": [SO3, SO3]}, "several manifolds"),
        ((torch.ones(4), torch.ones(1)), {"manifold": [SO3]}, "manifold has 1 entries where x0 has 2"),
        (torch.ones(4), {"manifold": SO3, "bounds": (0, 1)}, "lies on a manifold"),
        (torch.ones(2), {"manifold": Manifold(torch.add, 3)}, r"manifold must return a point like x.*\(3,\)"),
        (torch.ones(2), {"manifold": lambda x, d: x + d / d.norm() * d.norm().sin()}, "NaN.*at δ = 0"),
    ],
)
def test_wrong_manifolds_name_the_argument(start, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(lambda x: x, start, **options)


def test_a_group_checks_its_arguments():
    with pytest.raises(ValueError, match=r"SE3 needs an element \[tx.*\(6,\)"):
        SE3.act(torch.zeros(6), torch.zeros(3))
    with pytest.raises(ValueError, match="SO3 needs a vector of 3"):
        SO3.exp(torch.zeros(4))
