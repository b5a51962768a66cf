"""`minimize` on inputs that trip solvers, with constraints, and its gradients."""

import math

import pytest
import scipy.optimize
import torch
from torch import nn

from torchnls import SO3, GradientDescent, MinimizeLayer, Sphere, Status, StrongWolfe, Truncated, minimize

from ..support.helpers import (
    F32,
    F64,
    check_gradients,
    close,
    converged,
    gradient,
    needs_first_order_pdist,
    rosenbrock,
    tensor,
)
from ..support.programs import RandomProgram


def valley(x):
    return rosenbrock(x).square().sum()


def bowl(x, target):
    return ((x - target).cosh() + 0.3 * x * x.roll(1)).sum()


@pytest.mark.parametrize("power", [-25, 25])
def test_the_scale_of_the_cost_does_not_matter(minimiser, dtype, power):
    scale = 10.0 ** (power if dtype == F32 else 8 * power)
    solution = minimize(lambda x: scale * (x - 1).square().sum(), torch.zeros(3, dtype=dtype), **minimiser)
    assert solution.success
    close(solution.x, 1, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "start", "best"),
    [
        (lambda x: (1 + x * x).sqrt(), 10, 0),
        (lambda x: 50 * x * x - x.log(), 0.5, 0.1),
        (lambda x: x - x.log(), 30, 1),
        (lambda x: 1e8 + (x - 2).cosh(), 0, 2),
        (lambda x: x * x - 2 * x + 1, 5, 1),
    ],
)
def test_functions_of_one_unknown(minimiser, dtype, f, start, best):
    solution = minimize(f, tensor(start, dtype=dtype), **minimiser)
    assert solution.success
    close(solution.x, best, 1e-9 if dtype == F64 else 1e-4)


@pytest.mark.parametrize("search", ["fixed", "armijo", "strong_wolfe", "hager_zhang", "exact"])
def test_a_trial_outside_the_domain_shrinks_the_step(engine, search):
    solution = minimize(lambda x: x - x.log(), tensor(30), method="newton", line_search=search, engine=engine)
    assert solution.success
    close(solution.x, 1)


@pytest.mark.slow
def test_a_kink_gives_a_status_and_the_best_point(minimiser):
    solution = minimize(lambda x: x.abs(), tensor(0.3), ftol=0, xtol=0, gtol=0, max_iter=400, **minimiser)
    assert abs(solution.x) < 1e-6 and solution.cost == abs(solution.x)
    assert abs(solution.x) < 1e-12 or not solution.success


def test_no_false_success(minimiser):
    assert minimize(lambda x: -torch.exp(-x * x), tensor(500), **minimiser).status == Status.STALLED
    assert not minimize(lambda x: x[0] + x[1] ** 2, tensor(1, 1), max_iter=30, **minimiser).success
    solution = minimize(valley, tensor(-1.2, 1), max_iter=2, **minimiser)
    assert solution.status == Status.MAX_ITER and solution.iterations == 2


def test_minima_that_are_not_strict(minimiser):
    solution = minimize(lambda x: (x[0] * x[1] - 2) ** 2 + x[2].relu() ** 2, tensor(1, 3, -1, 7), **minimiser)
    assert solution.success and solution.cost < 1e-20 and solution.x[3] == 7


@pytest.mark.parametrize("method", ["newton", "trust-newton", "newton-cg", "bfgs", "lbfgs"])
def test_the_fit_is_the_same_in_any_units(method):
    t = 50 + torch.linspace(-0.1, 0.1, 81, dtype=F64)

    def lorentzian(p):
        return p[0] / math.pi * p[1] / ((t - p[2]) ** 2 + p[1] ** 2)

    truth = tensor(1e8, 0.01, 50)
    solution = minimize(
        lambda p: (lorentzian(p) - lorentzian(truth)).square().sum(), tensor(5e7, 0.02, 50.005), method=method
    )
    assert solution.success
    close(solution.x / truth, 1, 1e-6)


def test_each_problem_is_as_if_alone(minimiser):
    starts, targets = tensor([1, 2], [math.inf, 2], [-4, 3], [0, 0]), torch.randn(4, 2, dtype=F64)
    seen = []
    together = minimize(bowl, starts, targets, in_dims=0, callback=seen.append, **minimiser)
    assert together.status.tolist() == [0, Status.NON_FINITE, 0, 0] and together.iterations[1] == 0
    assert len(seen) == together.iterations.max()
    close(together.x, minimize(bowl, starts, targets, in_dims=0, **minimiser).x, 1e-10)
    for k in (0, 2):
        close(minimize(bowl, starts[k], targets[k], max_iter=3, **minimiser).x, seen[2].x[k], 1e-12)


@pytest.mark.parametrize("option", ["ftol", "xtol", "gtol"])
def test_a_loose_tolerance_ends_sooner(option):
    inputs = (bowl, tensor(3, -2, 1), tensor(1, 2, 3))
    loose, tight = minimize(*inputs, method="gd", **{option: 1e-4}), minimize(*inputs, method="gd")
    assert loose.success and tight.success and loose.iterations < tight.iterations
    close(loose.x, tight.x, 0.05)


def test_auto_picks_by_size_and_says_so():
    small, large = minimize(valley, tensor(0, 0)), minimize(bowl, torch.zeros(500), torch.ones(500))
    assert (small.method, small.engine, large.method) == ("trust-newton", "fused", "lbfgs") and large.success
    assert "method: lbfgs" in repr(large) and "not compiled" in large.engine_reason


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@needs_first_order_pdist
def test_a_function_without_second_derivatives():
    def distances(x):
        return (torch.pdist(x) - 1).square().sum()

    triangle = minimize(distances, tensor([0, 0], [2, 0], [0, 3]))
    assert triangle.success and triangle.method == "lbfgs" and triangle.cost < 1e-20
    with pytest.raises(ValueError, match=r"needs second derivatives.*pdist"):
        minimize(distances, tensor([0, 0], [2, 0]), method="newton")


def test_functions_that_resist():
    with pytest.warns(UserWarning, match="Python loop"):
        branchy = minimize(lambda x: (x - 1) ** 2 if x > 0 else (x + 1) ** 2, tensor([3], [-3]), in_dims=0)
    close(branchy.x, [[1], [-1]])
    by_hand = minimize(
        lambda x: torch.tensor(scipy.optimize.rosen(x.numpy())),
        tensor(-1.2, 1),
        jacobian=lambda x: torch.tensor(scipy.optimize.rosen_der(x.numpy())),
    )
    assert by_hand.success
    close(by_hand.x, 1)
    factored = minimize(
        lambda x: x.sum() - 2 * torch.linalg.cholesky(x.diag()).diag().log().sum(), tensor([9, 9], [2, 3]), in_dims=0
    )
    close(factored.x, 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_the_compiled_hessian_takes_the_same_step(seed):
    program = RandomProgram(2 * 10**6 + seed, smooth=True, length=8)
    x, y = torch.randn(3, program.n, dtype=F64), torch.randn(3, *program.data_shape, dtype=F64)

    def f(x, y):
        return sum(part.sin().mean() for part in program(x, y)) + x.square().sum()

    options = {"in_dims": 0, "max_iter": 1, "method": "trust-newton" if seed % 2 else "newton"}
    close(*(minimize(f, x, y, engine=engine, **options).x for engine in ("fused", "eager")), 1e-7)


def test_bounds_agree_with_scipy(minimiser):
    a, b = torch.randn(8, 9, 5, dtype=F64), 2 * torch.randn(8, 9, dtype=F64)
    lower, upper = tensor(0, -0.1, 0.3, -math.inf, 0), tensor(1, 0.1, 0.3, 0, math.inf)

    def solve():
        return minimize(
            lambda x, a, b: (a @ x - b).square().sum(),
            torch.ones(5),
            a,
            b,
            in_dims=(None, 0, 0),
            bounds=(lower, upper),
            **minimiser,
        )

    if minimiser["method"] in ("newton-cg", "bfgs", "cg"):
        with pytest.raises(ValueError, match=r"cannot honour bounds\. Use one of 'newton', 'trust-newton', 'lbfgs'"):
            solve()
        return
    solution = solve()
    assert solution.success.all()
    free = [0, 1, 3, 4]
    for k, x in enumerate(solution.x):
        expected = scipy.optimize.lsq_linear(a[k][:, free], b[k] - 0.3 * a[k, :, 2], (lower[free], upper[free]), "bvls")
        close(x[free], expected.x, 1e-8)
        assert x[2] == 0.3 and ((x == lower) | (x == upper))[free].tolist() == (expected.active_mask != 0).tolist()


@pytest.mark.parametrize("method", ["newton", "trust-newton", "lbfgs"])
def test_curved_problems_in_a_box(method):
    seen = []

    def watched(x):
        seen.append(x.tolist()[0])
        return valley(x)

    solution = minimize(watched, tensor(-3, 1), bounds=([-1.5, -9], [0.5, 9]), method=method)
    assert solution.success and solution.x[0] == 0.5 and min(seen) >= -1.5 and max(seen) <= 0.5
    corner = minimize(lambda x: x[0] - x[1] ** 2, tensor(0.3, 0.2), bounds=(-1, 2), method=method)
    assert corner.success and corner.x.tolist() == [-1, 2]


@pytest.mark.parametrize("method", ["auto", "newton", "bfgs", "lbfgs"])
@pytest.mark.parametrize(
    ("f", "equality", "bounds", "start", "best"),
    [
        (torch.sum, lambda x: x @ x - 2, None, (1, 0), (-1, -1)),
        (lambda x: -x[0] * x[1] * x[2], lambda x: x.sum() - 3, None, (0.5, 0.8, 1.5), (1, 1, 1)),
        (lambda x: (x * x.log()).sum(), lambda x: x.sum() - 1, (1e-9, [0.2, 1, 1]), (1, 1, 0.1), (0.2, 0.4, 0.4)),
    ],
)
def test_equality_constraints(method, f, equality, bounds, start, best):
    if not (bounds and method == "bfgs"):
        solution = minimize(f, tensor(*start), equality=equality, bounds=bounds, method=method)
        assert solution.success
        close(solution.x, best, 1e-8)
        close(solution.cost, f(tensor(*best)))


def test_infeasible_constraints():
    assert minimize(valley, tensor(1, 2), equality=lambda x: x @ x + 1).status == Status.INFEASIBLE


def test_the_rayleigh_quotient_on_the_sphere(minimiser):
    matrix = torch.diag(tensor(3, 1, 2, 4)) + 0.1
    solution = minimize(lambda x: x @ matrix @ x, torch.randn(3, 4, dtype=F64), in_dims=0, manifold=Sphere, **minimiser)
    assert solution.success.all()
    close((solution.x @ torch.linalg.eigh(matrix).eigenvectors[:, 0]).abs(), 1, 1e-14)


def test_gradients_are_exact(minimiser):
    def solve(target, gain):
        return converged(
            minimize(lambda x, target: bowl(gain * x, target), torch.zeros(3), target, in_dims=(None, 0), **minimiser)
        )

    check_gradients(solve, torch.randn(2, 3, dtype=F64), tensor(1, 1.2, 0.9), second=minimiser["engine"] == "fused")


def test_gradients_with_bounds_constraints_and_a_manifold():
    def solve(target, upper, total):
        def f(x):
            return (
                bowl(x["v"], target)
                + (SO3.act(x["q"], torch.eye(3).double()) * torch.outer(x["v"], target).sin()).sum() * 0.1
                - 3 * x["q"][3] ** 2
            )

        options = {
            "manifold": {"q": SO3},
            "bounds": (None, {"v": upper}),
            "equality": lambda x: x["v"].square().sum() - total,
        }
        solution = minimize(f, {"v": tensor(1, 1, 1), "q": tensor(0, 0, 0, 1)}, **options)
        assert solution.x["v"][2] == upper[2]
        return converged(solution)

    check_gradients(solve, tensor(1, 2, 3), tensor(9, 9, 0.5), tensor(2))


def test_singular_and_ill_conditioned_hessians(engine):
    p = tensor(6, grad=True)
    x = minimize(lambda x: (x[0] * x[1] - p) ** 2, tensor(1, 5), engine=engine).x
    close(gradient(x[0], p)[0], x[1] / x.square().sum())
    x = minimize(lambda x: (x[0] - x[1]) ** 2 + 1e-10 * (x[0] + x[1] - p) ** 2, tensor(1, 5), engine=engine).x
    close(gradient(x[0], p)[0], 0.5, 1e-5)


@pytest.mark.slow
def test_unrolling_is_exact(minimiser):
    def solve(start, target):
        return minimize(bowl, start, target, in_dims=0, max_iter=3, backward="unroll", **minimiser).x

    check_gradients(solve, tensor([3, -2, 1], [0.5, 1, 2]), torch.randn(2, 3, dtype=F64))


@pytest.mark.parametrize("method", ["newton", "trust-newton", "gd"])
def test_truncation_approaches_the_implicit_gradient(method):
    start, target = tensor(4, -3, grad=True), tensor(1, 2, grad=True)
    steps = 12 if method == "gd" else 1
    truncated, exact = (
        minimize(bowl, start, target, method=method, backward=mode).x for mode in (Truncated(steps), "implicit")
    )
    close(gradient(truncated, target, start)[0], gradient(exact, target)[0], 1e-2 if method == "gd" else 1e-5)


class Smooth(nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = nn.Parameter(tensor(2))

    def forward(self, x, y):
        return (x - y).square().sum() + (self.stiffness * x.diff().cosh()).sum()


@pytest.mark.parametrize("options", [{"method": "newton-cg"}, {"bounds": (-0.2, None)}], ids=str)
def test_a_large_layer_differentiates_without_a_matrix(options):
    layer, y = MinimizeLayer(Smooth(), **options), torch.randn(2, 300, dtype=F64)

    def solve(y, stiffness):
        return converged(torch.func.functional_call(layer, {"f.stiffness": stiffness}, (torch.zeros_like(y), y)))

    check_gradients(solve, y, tensor(2), second="method" in options)
    jacobian = torch.func.jacrev(lambda y: solve(y, tensor(2))[0][0, :2])(y)
    close(jacobian.sum(0), gradient(solve(y.requires_grad_(), tensor(2))[0][0, :2], y)[0])


def test_a_large_singular_hessian_gives_the_minimum_norm_gradient():
    y = torch.randn(299, dtype=F64, requires_grad=True)
    x = minimize(lambda x: (x[1:] - x[0] - y).square().sum(), torch.zeros(300, dtype=F64)).x
    close(gradient(x[0], y)[0], -1 / 300, 1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f": lambda x: x * x}, r"f must return one real number.*shape \(2,\)"),
        ({"f": lambda x: 1.0}, "f must return a tensor"),
        ({"method": "lm"}, "method='lm'.*'trust-newton'"),
        ({"method": "trust-newton", "line_search": "armijo"}, "has no line search"),
        (
            {"method": "cg", "equality": torch.sum},
            "cannot honour equality. Use one of 'newton', 'trust-newton', 'bfgs'",
        ),
        ({"method": GradientDescent(norm=torch.eye(3))}, "norm is for 3 unknowns"),
        ({"backward": "gauss_newton"}, "backward='gauss_newton'"),
        ({"weights": 1}, "weights"),
    ],
)
def test_wrong_calls(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"f": valley, "x0": tensor(0, 0)} | options)


def test_wrong_settings():
    with pytest.raises(ValueError, match="c1 must be less than c2"):
        StrongWolfe(0.5, 0.1)
    with pytest.raises(ValueError, match="positive definite"):
        GradientDescent(norm=-torch.eye(2))
