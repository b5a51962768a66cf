"""`root`, and `conjugate_gradient`."""

import math

import pytest
import torch
from torch import nn

from benchmarks.mgh_problems import PROBLEMS, SYSTEMS
from torchnls import SO3, RootLayer, Status, conjugate_gradient, least_squares, root

from ..support.helpers import F64, check_gradients, close, converged, gradient, rosenbrock, tensor


@pytest.fixture(
    params=[("newton", "eager"), ("newton", "fused"), ("lm", "fused"), ("dogleg", "fused"), ("newton-krylov", "eager")],
    ids="-".join,
)
def finder(request):
    return dict(zip(("method", "engine"), request.param, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "start", "best"),
    [
        (lambda x: x * x - 2, 1, 2**0.5),
        (torch.atan, 10, 0),
        (lambda x: 1e-20 * (x.log() + 5), 4, math.exp(-5)),
        (lambda x: x**3, 1, 0),
        (lambda x: (x - 1) ** 2, 3, 1),
    ],
)
def test_roots_of_one_unknown(finder, dtype, f, start, best):
    solution = root(f, tensor(start, dtype=dtype), **finder)
    assert solution.success
    close(solution.x, best, 1e-10 if dtype == F64 else 1e-5)


@pytest.mark.slow
def test_a_minimum_that_is_no_root_is_never_success(finder, dtype):
    cubic = root(lambda x: 27 * x**3 - 3 * x + 1, tensor(0, dtype=dtype), **finder)
    assert cubic.status == Status.STALLED or abs(cubic.x + 0.44157265) < 1e-6
    for f, start in (
        (lambda x: x * x + 1, (1,)),
        (lambda x: x * x + 1, (0,)),
        (lambda x: (x - 1, x - 1.001), (5,)),
        (lambda x: (1e8 * (x[0] - 1.1), (x[1] - 1) ** 2 + 1e-3), (3, 3)),
    ):
        assert not root(f, tensor(*start, dtype=dtype), max_iter=100, **finder).success


def test_newton_raphson_takes_the_textbook_steps(engine):
    seen = []
    root(lambda x: x * x - 2, tensor(1), callback=lambda it: seen.append(it.x), engine=engine)
    close(torch.cat(seen[:3]), [3 / 2, 17 / 12, 577 / 408], 1e-15)
    assert root(lambda x: 3 * x - 1, tensor(50), engine=engine).iterations <= 2
    pure = root(torch.atan, tensor(2), line_search="fixed", max_iter=1, engine=engine)
    close(pure.x, 2 - 5 * math.atan(2))


@pytest.mark.parametrize("search", ["strong_wolfe", "hager_zhang", "exact"])
def test_gauss_newton_takes_every_search(engine, search):
    solution = least_squares(
        lambda x: (rosenbrock(x), 0.1 * x.sum()), tensor(-1.2, 1), method="gn", line_search=search, engine=engine
    )
    assert solution.success
    close(solution.x, least_squares(lambda x: (rosenbrock(x), 0.1 * x.sum()), tensor(-1.2, 1)).x, 1e-7)


def test_systems_that_are_not_square(finder):
    wide = root(lambda x: x @ x - 1, tensor(3, 4), **finder)
    tall = root(lambda x: (x * x - 2, x**4 - 4, 3 * x - 18**0.5), tensor(3), **finder)
    assert wide.success and tall.success
    close(tall.x, 2**0.5)
    close(*((wide.x, [0.6, 0.8]) if "newton" in finder["method"] else (wide.x.norm(), 1)))


def test_a_batch_with_bounds_a_bad_neighbour_and_a_loose_tolerance(engine):
    p = tensor([4], [math.nan], [-1], [100])
    solution = root(lambda x, p: x * x - p, [-3], p, in_dims=(None, 0), bounds=(0.5, 5), engine=engine)
    assert solution.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.STALLED, Status.STALLED]
    close(solution.x[0], 2)
    loose, tight = (root(lambda x: x**3 - 2, tensor(9), ftol=ftol, engine=engine) for ftol in (1e-3, None))
    assert loose.success and loose.iterations < tight.iterations and abs(loose.x**3 - 2) < 0.727


def test_a_root_on_a_manifold(engine):
    solution = root(lambda q: SO3.log(q) - 0.5, tensor(0, 0, 0, 1), manifold=SO3, engine=engine)
    assert solution.success
    close(solution.x, SO3.exp(tensor(0.5, 0.5, 0.5)))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SYSTEMS if name != "freudenstein_roth"])
def test_the_mgh_systems(name):
    solution = root(PROBLEMS[name].residual, PROBLEMS[name].start, engine="eager")
    assert solution.success and solution.cost < 1e-20


def test_gradients_are_exact(finder):
    def solve(a, b):
        return converged(
            root(lambda x, b: x + 0.3 * (a @ x).tanh() - b, torch.zeros(3), b, in_dims=(None, 0), **finder)
        )

    check_gradients(
        solve, torch.randn(3, 3, dtype=F64), torch.randn(2, 3, dtype=F64), second=finder["engine"] == "fused"
    )


def test_unrolling_and_a_function_without_second_derivatives():
    for method in ("newton", "newton-krylov"):
        options = {"max_iter": 2, "backward": "unroll", "method": method}
        check_gradients(
            lambda x, p, options=options: root(lambda x: x.exp() + x.flip(0) - p, x, **options).x,
            tensor(2, 1),
            tensor(1, 3),
        )
    p = tensor(2, grad=True)
    x = root(lambda x: torch.pdist(torch.stack([0 * x, x])) - p, tensor(1), jacobian="loop").x
    close(gradient(x, p)[0], 1)


class Equilibrium(nn.Module):
    def __init__(self):
        super().__init__()
        self.kernel = nn.Parameter(tensor(0.5, -0.1, 0.2))

    def forward(self, z, u):
        return z - torch.tanh(self.kernel[0] * z.roll(1) + self.kernel[1] * z + self.kernel[2] * z.roll(-2) + u)


def test_a_large_layer_needs_no_matrix():
    layer, u = RootLayer(Equilibrium()), torch.randn(2, 400, dtype=F64)

    def solve(u, kernel):
        solution = torch.func.functional_call(layer, {"f.kernel": kernel}, (torch.zeros_like(u), u))
        assert solution.method == "newton-krylov"
        return converged(solution)

    check_gradients(solve, u, layer.f.kernel, second=True)


def test_a_large_ill_conditioned_system():
    def bratu(u):
        return torch.nn.functional.pad(u, (1, 1)).diff(2) * 301**2 + u.exp()

    solution = root(bratu, torch.zeros(300, dtype=F64))
    assert solution.success and solution.method == "newton-krylov"
    close(solution.x, root(bratu, torch.zeros(300, dtype=F64), method="newton").x)


def positive_definite(*shape):
    factor = torch.randn(*shape, shape[-1], dtype=F64)
    return factor @ factor.mT + torch.eye(shape[-1])


def test_conjugate_gradients_end_in_n_steps(dtype):
    a, b = positive_definite(3, 1, 6), torch.randn(4, 6, dtype=F64) * tensor(1, 1e-20, 1e20, 0)[:, None]
    found = conjugate_gradient(a.to(dtype), b.to(dtype), max_iter=6 if dtype == F64 else None)
    close(found[:, :3] / torch.linalg.solve(a, b[..., None])[:, :3, :, 0], 1, 1e-8 if dtype == F64 else 1e-2)
    assert found.shape == (3, 4, 6) and (found[:, 3] == 0).all()


def test_matrices_functions_and_preconditioners():
    scales = torch.logspace(0, 3, 30, dtype=F64)
    a, b = (torch.eye(30) + 0.01 * positive_definite(30) / 30) * scales * scales[:, None], torch.randn(2, 30, dtype=F64)
    expected, inverse = torch.linalg.solve(a, b.T).T, 1 / a.diag()
    for preconditioner in (inverse, inverse.diag(), lambda v: inverse * v):
        for operator in (a, a.to_sparse(), lambda v: v @ a):
            close(conjugate_gradient(operator, b, preconditioner=preconditioner, max_iter=8), expected)
    assert not torch.allclose(conjugate_gradient(a, b, max_iter=8), expected, atol=1e-3)
    close(conjugate_gradient(a, b, x0=expected, max_iter=1), expected)


def test_conjugate_gradients_are_differentiable():
    def solve(factor, b):
        a = factor @ factor.T + torch.eye(4)
        return conjugate_gradient(a, b), conjugate_gradient(
            lambda v: v @ factor @ factor.T + v, b, preconditioner=1 / a.diag()
        )

    check_gradients(solve, torch.randn(4, 4, dtype=F64), torch.randn(2, 4, dtype=F64), second=True)


def test_conjugate_gradients_report_trouble():
    a, b = torch.stack([torch.eye(2), -torch.eye(2), torch.eye(2)]), torch.tensor([[1, 2], [1, 2], [math.nan, 0]])
    with pytest.warns(UserWarning, match="not positive definite"):
        x = conjugate_gradient(a, b.requires_grad_())
    assert x[0].tolist() == [1, 2] and x[1:].isnan().all()
    assert gradient(x, b)[0].tolist() == [[1, 1], [0, 0], [0, 0]]
    with pytest.raises(ValueError, match=r"A \(3, 2, 2\), b \(3,\)"):
        conjugate_gradient(a, torch.ones(3))
    with pytest.raises(ValueError, match=r"A must take vectors of shape \(2,\)"):
        conjugate_gradient(torch.sum, torch.ones(2))
