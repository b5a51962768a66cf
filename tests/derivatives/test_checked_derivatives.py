"""Derivatives are those of plain autograd, where torch's transforms are wrong or autograd itself lacks one."""

import copy
import functools
import warnings
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import prune
from torch.utils.checkpoint import checkpoint

from torchnls import Graph, Manifold, least_squares, minimize, optim, root
from torchnls.derivatives.checked import Derivative, Hints
from torchnls.derivatives.reference import Reference
from torchnls.derivatives.replacements import logcumsumexp

from ..support.helpers import F32, F64, close, decay, decays, gradient, tensor
from ..support.operator_table import reference

T = torch.linspace(0, 3, 10, dtype=F64)


def basis(rates):
    return torch.exp(-T.to(rates)[:, None] * rates)


def projected(solve):
    def residual(rates, y):
        a = basis(rates)
        return a @ solve(a.T @ a, a.T @ y) - y

    return residual


def by_determinant(determinant):
    return lambda rates, y: basis(rates).sum(1) * (1 + 0.01 * determinant(basis(rates).T @ basis(rates))) - y


def impedance(p, y):
    z = (1j * (T + 1)) ** p[1] * p[0]
    return torch.cat([z.real[:5], z.imag[5:]]) - y


def products(p, y):
    index = torch.arange(20) // 2
    return torch.ones_like(y).scatter_reduce(0, index, (1 + basis(p)).flatten(), "prod", include_self=False) - y


MISTREATED = {
    "solve": projected(torch.linalg.solve),
    "tensorsolve": projected(torch.linalg.tensorsolve),
    "det": by_determinant(torch.linalg.det),
    "logdet": by_determinant(torch.logdet),
    "slogdet": by_determinant(lambda a: torch.linalg.slogdet(a)[1]),
    "complex power": impedance,
    "scatter_reduce": products,
}


def noisy(name, count):
    truth = tensor(0.5, 2.5) + 0.2 * torch.rand(count, 2, dtype=F64)
    linear = name.endswith("solve")
    clean = torch.stack([basis(p).sum(1) if linear else MISTREATED[name](p, 0 * T) for p in truth])
    return (clean + 0.005 * torch.randn_like(clean)).requires_grad_()


def assert_as_alone(residual, x, y, covariance=None, to_y=None):
    for k in range(len(x)):
        slope, spread, dx = reference(residual, x[k].detach(), y[k].detach())
        assert slope.norm() < 1e-7 * y[k].norm()
        for found, expected in ((covariance, spread), (to_y, dx.sum(0))):
            assert found is None or (found[k] - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize("name", MISTREATED)
def test_operators_that_torch_func_gets_wrong(name):
    """With one start for all, torch is right for every other problem, the last of three among them."""
    y = noisy(name, 3)
    solution = least_squares(MISTREATED[name], tensor(0.6, 2.4), y, in_dims=(None, 0))
    assert solution.success.all()
    assert_as_alone(MISTREATED[name], solution.x, y, solution.covariance(), *gradient(solution.x, y))


@pytest.mark.parametrize("way", ["forward", "reverse", "unroll", "minimize", "newton-cg", "equality", "graph"])
def test_a_linear_solve_in_every_kind_of_solve(way):
    residual, y, start = MISTREATED["solve"], noisy("solve", 4), tensor(0.6, 2.4)
    if way in ("minimize", "newton-cg"):
        method = "auto" if way == "minimize" else way
        x = minimize(lambda p, y: residual(p, y).square().sum(), start, y, in_dims=(None, 0), method=method).x
    elif way == "equality":
        options = {"in_dims": (None, 0), "equality": lambda p, y: p[2] - torch.logdet(basis(p[:2]).T @ basis(p[:2]))}
        x = least_squares(lambda p, y: residual(p[:2], y), tensor(0.6, 2.4, 0), y, **options).x[:, :2]
    elif way == "graph":
        graph = Graph()
        graph.factors(residual, graph.variables("rates", start.repeat(4, 1))[:], y)
        x = graph.solve().x["rates"]
    else:
        options = {"backward": way, "xtol": 0, "gtol": 0} if way == "unroll" else {"jacobian": way}
        x = least_squares(residual, start, y, in_dims=(None, 0), **options).x
    assert_as_alone(residual, x, y, to_y=gradient(x, y)[0])


def test_the_gradient_of_a_covariance_and_a_second_derivative():
    y = noisy("solve", 3)

    def derivatives(y, **options):
        solution = least_squares(MISTREATED["solve"], tensor(0.6, 2.4), y, in_dims=(None, 0), **options)
        (first,) = gradient(solution.x, y, create_graph=True)
        return *gradient(solution.covariance().log().diagonal(0, 1, 2), y, retain_graph=True), *gradient(first**2, y)

    torch.testing.assert_close(derivatives(y), derivatives(y, jacobian="loop"), rtol=1e-5, atol=0)


def test_a_linear_solve_in_float32_and_beside_twins_and_a_bad_neighbour():
    y = noisy("solve", 5).detach().float()
    y[1], y[2] = y[0], torch.nan
    together = least_squares(MISTREATED["solve"], tensor(0.6, 2.4, dtype=F32), y, in_dims=(None, 0))
    for k in (1, 3, 4):
        alone = least_squares(MISTREATED["solve"], tensor(0.6, 2.4), y[k].double())
        close(together.x[k], alone.x, 1e-2)
        close(together.covariance()[k], alone.covariance(), 3e-2)


def test_a_fault_that_the_start_hides():
    """The power has no effect while its coefficient is zero."""
    y = noisy("complex power", 3)
    solution = least_squares(impedance, tensor(0, 2.4), y, in_dims=(None, 0))
    assert solution.success.all()
    assert_as_alone(impedance, solution.x, y)


def test_a_fault_for_one_size_of_batch():
    class Mixed(torch.autograd.Function):
        """x², whose batching rule mistakes a batch of three for its own axis."""

        forward = staticmethod(lambda x: x.square())
        setup_context = staticmethod(lambda ctx, inputs, output: ctx.save_for_backward(*inputs))
        backward = staticmethod(lambda ctx, grad: 2 * ctx.saved_tensors[0] * grad)
        vmap = staticmethod(lambda info, in_dims, x: ((x.T if len(x) == 3 else x).square(), 0))

    derivative = Derivative(Mixed.apply, 1, (3,), 3, Hints("reverse", lengths=frozenset({3})))
    for count in (6, 5, 4, 3):
        x = torch.randn(count, 3, dtype=F64)
        close(derivative(x)[1], torch.diag_embed(2 * x))
        assert derivative.looped == (count == 3)


def test_forward_mode_around_a_solve_is_right_or_raises():
    def fit(name, y):
        return least_squares(MISTREATED[name], tensor(0.6, 2.4), y, in_dims=(None, 0)).x

    y = noisy("solve", 3).detach()
    torch.testing.assert_close(
        *(way(functools.partial(fit, "solve"))(y) for way in (torch.func.jacfwd, torch.func.jacrev))
    )
    y = noisy("scatter_reduce", 3).detach()
    try:
        found = torch.func.jacfwd(functools.partial(fit, "scatter_reduce"))(y)
    except ValueError as error:
        assert "reverse mode" in str(error)
    else:  # a torch that has mended its rule
        torch.testing.assert_close(found, torch.func.jacrev(functools.partial(fit, "scatter_reduce"))(y))


@pytest.mark.parametrize("rows", [4, 30])
def test_the_optimizers_jacobian_is_checked(rows):
    class Scaled(torch.autograd.Function):
        """The identity, whose backward is wrong under vmap alone."""

        forward = staticmethod(lambda ctx, x: x.clone())
        backward = staticmethod(lambda ctx, grad: -grad if torch._C._functorch.is_batchedtensor(grad) else grad)

    a, x = torch.randn(rows, 4, dtype=F64), torch.zeros(4, dtype=F64, requires_grad=True)
    optim.LevenbergMarquardt([x], max_iter=50).step(lambda: Scaled.apply(a @ (x - 1)))
    close(x, 1, 1e-6)


def test_a_compiled_call_checks_nothing():
    p0, t, y = decays(5)

    def fit():
        return gradient(least_squares(decay, p0, t, y.requires_grad_(), in_dims=(0, None, 0), engine="fused").x, y)

    fit()
    with mock.patch.object(Reference, "check") as check, mock.patch("torchnls.eager.evaluator.examined") as examined:
        fit()
    assert not (check.called or examined.called)


@pytest.mark.parametrize("kind", [F32, F64])
def test_rounding_is_not_taken_for_a_fault(kind):
    """The loop would warn. These start at their answers, where values and gradients are all rounding."""
    a, x = torch.randn(40, 9, 9, dtype=kind), torch.randn(40, 9, dtype=kind)
    b = (a @ x[..., None].sin())[..., 0].requires_grad_()
    options = {"in_dims": 0, "engine": "eager", "max_iter": 3}
    with mock.patch("torchnls.derivatives.compositions.pad_sequence", side_effect=AssertionError("looped")):
        for solve in (least_squares, root):
            solve(lambda x, a, b: a @ x.sin() - b, x, a, b, **options).x.requires_grad  # noqa: B018
        for method in ("lbfgs", "newton", "newton-cg"):
            minimize(lambda x, a, b: (a @ x.sin() - b).square().sum(), x, a, b, method=method, **options)


def test_a_function_that_overwrites_what_its_backward_needs():
    def residual(x, y):
        out = x.exp()
        out -= y
        return out

    y = torch.rand(3, 2, dtype=F64) + 1
    close(least_squares(residual, tensor(0, 0), y, in_dims=(None, 0), engine="eager").x, y.log())


@pytest.mark.parametrize("jacobian", ["auto", "forward", "reverse", "loop"])
def test_no_grad_means_the_same_to_every_way(jacobian):
    def residual(x, y):
        with torch.no_grad():
            z = 2 * x
        return x + z - y

    solution = least_squares(residual, tensor(1), tensor([3], [3]), in_dims=(None, 0), jacobian=jacobian)
    close(solution.covariance(), 1)


def test_inside_activation_checkpointing(engine):
    p0, t, y = decays(3)

    def fit(y):
        return least_squares(decay, p0, t, y * y.cos().cos(), in_dims=(0, None, 0), engine=engine).x.square()

    close(*gradient(checkpoint(fit, y.requires_grad_(), use_reentrant=False), y), *gradient(fit(y), y))


def test_an_operator_without_a_batching_rule_warns_of_nothing():
    index, y = torch.arange(4) // 2, torch.rand(3, 2, dtype=F64, requires_grad=True)

    def residual(x, y):
        return torch.zeros_like(y).scatter_reduce(0, index, torch.cat([x, x]).exp(), "mean", include_self=False) - y, x

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        gradient(least_squares(residual, tensor(0, 0), y, in_dims=(None, 0), engine="eager").x, y)
    with pytest.warns(UserWarning, match="performance drop"):  # for the caller's own vmap it is still on
        torch.vmap(lambda a: torch.histc(a))(y.detach())


@pytest.mark.parametrize("points", [1, 4])
def test_complex_data_with_few_residuals_stays_batched(points):
    t = torch.linspace(0.5, 1, points, dtype=F64)
    truth = 1 + torch.rand(5, 2, dtype=F64)
    y = (truth[:, :1] * torch.exp(1j * truth[:, 1:] * t)).requires_grad_()
    x = least_squares(
        lambda p, y: p[0] * torch.exp(1j * p[1] * t) - y + 0 * p[2], tensor(1, 1, 0), y, in_dims=(None, 0)
    ).x
    close(x[:, :2], truth)
    assert gradient(x, y)[0].isfinite().all()


# What autograd itself lacks.


class Exp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x.exp())  # an intermediate, which has no history
        return x.exp()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0]


class Product(torch.autograd.Function):
    """Linear in x, so that only the mixed derivative is lost."""

    @staticmethod
    def forward(ctx, x, t):
        ctx.save_for_backward(x, t)
        return x * t

    @staticmethod
    def backward(ctx, grad):
        x, t = ctx.saved_tensors
        return (grad * t.detach()).sum(), grad * x


class Round(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: (x * 2**30).round() / 2**30)
    backward = staticmethod(lambda ctx, grad: grad)


def with_exp(exp):
    return lambda p, t, y: p[0] * exp(-p[1] * t) - y


def either(x):
    return Exp.apply(x) if x.requires_grad else x.exp()


@pytest.mark.parametrize("options", [{}, {"engine": "eager"}, {"jacobian": "loop"}, {"backward": "unroll", "xtol": 0}])
def test_a_branch_on_requires_grad_gets_the_exact_gradient(options):
    p0, t, y = decays(3, noise=0.2)
    y.requires_grad_()
    for _ in range(2):
        solution = least_squares(with_exp(either), p0, t, y, in_dims=(0, None, 0), **options)
        assert_as_alone(lambda p, y: decay(p, t, y), solution.x, y, solution.covariance(), *gradient(solution.x, y))


def test_a_branch_on_requires_grad_with_another_derivative_is_not_compiled():
    def residual(x, y):
        return (Round.apply(x) if x.requires_grad else (x * 2**30).round() / 2**30) - y

    solution = least_squares(residual, tensor(0), tensor(2))
    assert solution.engine == "eager" and "requires grad" in solution.engine_reason
    close(solution.x, 2, 1e-8)


@pytest.mark.parametrize("backward", ["implicit", "unroll"])
def test_a_function_that_saves_an_intermediate_is_named(dtype, backward):
    """Although the first problem fits exactly, and the others nearly."""
    p0, t, y = decays(3, dtype, noise=0.01)
    y[0] = torch.exp(-t)
    x = least_squares(
        with_exp(Exp.apply), p0, t, y.requires_grad_(), in_dims=(0, None, 0), jacobian="loop", backward=backward
    ).x
    with pytest.raises(RuntimeError, match=r'Exp.*backward="gauss_newton"'):
        x.sum().backward()


def test_a_function_that_saves_an_intermediate_in_the_other_solves():
    p0, t, y = (value[0] if value.ndim > 1 else value for value in decays(1))
    residual, graph = with_exp(Exp.apply), Graph()
    graph.factors(lambda p: residual(p, t, y), graph.variables("p", p0[None])[0])
    y.requires_grad_()
    turn = Manifold(lambda x, delta: x * Exp.apply(delta), 2)
    found = minimize(lambda p: residual(p, t, y).square().sum(), p0)
    assert found.success and found.method == "lbfgs"
    for x in (found.x, graph.solve().x["p"], least_squares(decay, p0, t, y, manifold=turn, backward="unroll").x):
        with pytest.raises(RuntimeError, match="Exp cannot be differentiated again"):
            x.sum().backward()
    for solution in (least_squares(residual, p0, t, y, backward="gauss_newton"), graph.solve(backward="gauss_newton")):
        with pytest.raises(RuntimeError, match=r"covariance.*Exp"):
            solution.covariance().sum().backward()


@pytest.mark.parametrize("solve", [least_squares, root])
def test_at_an_exact_fit_the_lost_curvature_matters_only_to_second_derivatives(solve):
    y = tensor(2, 3, grad=True)
    (first,) = gradient(solve(lambda x: Exp.apply(x) - y, tensor(0, 0)).x, y, create_graph=True)
    close(first, 1 / y)
    with pytest.raises(RuntimeError, match=r"second derivative.*Exp"):
        gradient(first, y)


@pytest.mark.parametrize("captured", [False, True])
def test_a_function_that_drops_only_a_mixed_derivative(captured):
    t, y = tensor(1, 2, 3, grad=True), tensor(2, 5, 5)
    if captured:
        x = least_squares(lambda x: Product.apply(x[0], t) - y, tensor(1)).x
    else:
        x = least_squares(lambda x, t: Product.apply(x[0], t) - y, tensor(1), t[None], in_dims=(None, 0)).x
    with pytest.raises(RuntimeError, match="Product"):
        x.sum().backward()


def test_a_function_on_a_branch_that_one_problem_takes():
    y = tensor([0.2, 0.5], [5, 3], [0.3, 0.1], grad=True)
    options = {"in_dims": (None, 0), "jacobian": "loop"}
    x = least_squares(lambda x, y: (Exp.apply if y[0] > 1 else torch.exp)(x * T[1:3]) - y, tensor(0), y, **options).x
    with pytest.raises(RuntimeError, match="Exp"):
        x.sum().backward()


@pytest.mark.parametrize("through", [Round.apply, lambda x: x + ((x * 2**30).round() / 2**30 - x).detach()])
def test_straight_through_estimators_keep_their_gradient(through):
    p = tensor(3, grad=True)
    x = least_squares(lambda x: (x - p, through(x) ** 2), tensor(2), xtol=1e-8).x
    close(x, 1, 1e-5)
    close(gradient(x, p)[0], 1 / 7, 1e-5)


def test_a_linear_function_after_a_detach_is_no_fault():
    """As in torchdiffeq's adaptive methods, which assign by a Function and choose their steps under no_grad."""

    def residual(x):
        partly_detached = x * x.detach()
        return x - p, x * x + Round.apply(partly_detached) - partly_detached

    p = tensor(3, grad=True)
    close(gradient(least_squares(residual, tensor(2), xtol=1e-8).x, p)[0], 1 / 7, 1e-5)


def test_a_deliberate_detach_keeps_its_meaning():
    p = tensor(3, grad=True)
    x = least_squares(lambda x: x - p + 0 * torch.special.bessel_j1(x.detach()), tensor(2)).x
    close(gradient(x, p)[0], 1)


WITHOUT_DERIVATIVE = ["bessel_j0", "bessel_j1", "airy_ai", "modified_bessel_i0", "modified_bessel_k1"]


@pytest.mark.parametrize("name", WITHOUT_DERIVATIVE)
def test_an_operator_without_a_derivative_is_named(name, dtype):
    special, t = getattr(torch.special, name), T.to(dtype) + 1
    if special(t.clone().requires_grad_()).requires_grad:
        pytest.skip("this torch differentiates it")
    graph = Graph()
    graph.factors(lambda p: p[0] * special(p[1] * t) - t, graph.variables("p", t[None, :2])[0])
    for call in (
        lambda: least_squares(lambda p: p[0] * special(p[1] * t) - t, torch.tensor([0, 1], dtype=dtype)),
        lambda: minimize(lambda p: special(p).sum() + p @ p, t, method="lbfgs"),
        graph.solve,
    ):
        with pytest.raises(ValueError, match=rf"{name}.*jacobian="):
            call()


class Opaque:
    """sin, as an operator of a library that has marked it as not differentiable."""

    def __init__(self):
        self.library = torch.library.Library("torchnls_test", "FRAGMENT")
        self.library.define("opaque(Tensor x) -> Tensor")
        self.library.impl("opaque", lambda x: x.detach().sin(), "CompositeImplicitAutograd")


@pytest.fixture(scope="module")
def opaque():
    owner = Opaque()
    yield torch.ops.torchnls_test.opaque
    owner.library._destroy()


def test_an_operator_without_a_derivative_on_a_later_branch(opaque):
    with pytest.raises(ValueError, match="opaque"):
        least_squares(lambda x: x - 2 + (0.1 * opaque(x) if x[0] > 1 else 0), tensor(0))


def test_an_operator_that_says_it_has_no_derivative():
    with pytest.raises(ValueError, match=r"igamma.*jacobian="):
        least_squares(lambda x: torch.special.gammainc(x, T + 1) - 0.5, tensor(1))


def test_an_operator_without_a_derivative_with_a_given_jacobian(opaque):
    y = tensor(0.5, 0.6, grad=True)

    def fit(**options):
        return least_squares(
            lambda x: opaque(x) + x - y, tensor(0), jacobian=lambda x: (x.cos() + 1).expand(2, 1), **options
        ).x

    with pytest.raises(RuntimeError, match=r'opaque.*backward="gauss_newton"'):
        fit().sum().backward()
    x = fit(backward="gauss_newton")
    close(x.sin() + x, 0.55)
    close(gradient(x, y)[0], 0.5 / (x.cos() + 1))


def test_a_given_jacobian_that_autograd_cannot_see():
    y = tensor(0.5, 0.6, grad=True)
    x = least_squares(lambda x: x.detach().sin() + x - y, tensor(0), jacobian=lambda x: (x.cos() + 1).expand(2, 1)).x
    with pytest.raises(RuntimeError, match=r'detach.*backward="gauss_newton"'):
        x.sum().backward()


@pytest.mark.parametrize("batched", [False, True])
def test_an_operator_without_a_derivative_on_the_data(batched):
    w, y = tensor([1], [2], grad=True), tensor([3], [4], grad=True)
    if torch.special.airy_ai(w).requires_grad:
        pytest.skip("this torch differentiates it")
    for _ in range(3):  # a repeated call must not forget
        x = least_squares(
            lambda x, w, y: x - y - torch.special.airy_ai(w).sum(),
            tensor(0),
            w,
            y,
            in_dims=(None, 0 if batched else None, 0),
        ).x
        close(gradient(x, y, retain_graph=True)[0], 1)
        with pytest.raises(RuntimeError, match=r"airy_ai.*detach"):
            gradient(x, w)


def test_results_that_are_constant_by_nature_are_no_missing_derivative():
    def residual(x):
        steps = torch.histc(x, 2, -9, 9).sum() + torch.ones_like(x) + T[:2].type_as(x) + (torch.special.airy_ai(x) > 9)
        return F.layer_norm(x.repeat(2), (4,)).sum() * 0 + x - steps

    close(least_squares(residual, tensor(0, 1)).x, 3 + T[:2])


@pytest.mark.parametrize("linear_solver", ["qdldl", "cholmod", "cg"])
@pytest.mark.parametrize("count", [1, 11])
def test_a_graph_whose_hessian_is_singular_where_j_is_not(linear_solver, count):
    a, graph = torch.cat([tensor([0] * count), tensor([1.5])], 1).T.requires_grad_(), Graph()
    graph.factors(lambda x, a: (x - a, x * x / 2 - 1), graph.variables("x", a.detach())[:], a)
    x = graph.solve(linear_solver=linear_solver).x["x"]
    close(gradient(x, a)[0], torch.where(a == 0, 0.0, 1 / (1.5 * x * x)), 1e-8)


def on_the_simplex(z):
    ranks = torch.arange(1, z.shape[-1] + 1)
    return (z - ((z.sort(descending=True).values.cumsum(-1) - 1) / ranks).amax(-1, keepdim=True)).relu()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "upper"), [("lm", None), ("lm", 1), ("dogleg", None), ("trust-newton", 1)])
def test_bounds_hold_exactly_beside_an_equality(method, upper, dtype):
    for z in (tensor([0.25, -0.31, -0.53, 0.13, 0.14, -1.64], dtype=dtype), torch.randn(40, 20, dtype=dtype)):
        start, mix = torch.full_like(z[0], 1 / z.shape[1]), torch.randn_like(z.requires_grad_())
        options = {"in_dims": (None, 0), "bounds": (0, upper), "equality": lambda w, z: w.sum() - 1, "method": method}
        if method == "trust-newton":
            w = minimize(lambda w, z: (w - z).square().sum(), start, z, **options).x
        else:
            w = least_squares(torch.sub, start, z, **options).x
        assert torch.equal(w == 0, on_the_simplex(z) == 0)
        close(gradient(w * mix, z)[0], gradient(on_the_simplex(z) * mix, z)[0], 1e-4 if dtype == F32 else 1e-9)


def agrees_with_differences(result_of, y):
    direction = torch.randn_like(y)
    (found,) = torch.autograd.grad(result_of(y.requires_grad_()).sum(), y)
    with torch.no_grad():
        expected = (result_of(y + 1e-5 * direction) - result_of(y - 1e-5 * direction)) / 2e-5
    assert torch.allclose((found * direction).sum(1), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("operator", "jacobian"),
    [
        *((lambda u: F.layer_norm(u, (10,)), mode) for mode in ("auto", "reverse", "loop")),
        (lambda u: u.logcumsumexp(0), "auto"),
    ],
)
def test_a_covariances_gradient_where_torchs_higher_derivatives_are_wrong(operator, jacobian):
    def residual(p, y, amount):
        return p[0] * torch.exp(-p[1] * T) + amount * operator(torch.exp(-p[1] * T)) - y

    def variances(y):
        solution = least_squares(residual, tensor(1, 1), y, amounts, in_dims=(None, 0, 0), jacobian=jacobian)
        return solution.covariance().diagonal(dim1=1, dim2=2).sum(1)

    amounts = tensor(0.3, 0, 0.3)  # the second problem says nothing about the operator
    y = torch.stack([residual(tensor(2, 0.7), 0, amount) for amount in amounts])
    agrees_with_differences(variances, y + 0.03 * torch.randn_like(y))


def test_logcumsumexp_behind_a_mask():
    def residual(p, y):
        return (p[0] * torch.exp(-p[1] * T)).logcumsumexp(0) - y

    def answers(y):
        return least_squares(residual, tensor(1.7, 0.9), y, in_dims=(None, 0), mask=torch.arange(10) != 4).x.sum(1)

    agrees_with_differences(answers, residual(tensor(2, 0.7), 0) + 0.1 * torch.randn(2, 10, dtype=F64))


@pytest.mark.parametrize("dim", [0, -1])
def test_the_replacement_for_logcumsumexp(dim):
    values = 30 * torch.randn(7, 5, dtype=F64)
    values[:2, :2] = -torch.inf
    assert torch.allclose(logcumsumexp(values, dim), values.logcumsumexp(dim), rtol=1e-13)


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_a_weight_that_a_module_computes_keeps_its_history(engine):
    layer = prune.l1_unstructured(torch.nn.Linear(2, 5).double(), "weight", 0.2)
    least_squares(
        lambda x, y: layer(x) - y, tensor(1, 1), torch.ones(2, 5, dtype=F64), in_dims=(None, 0), engine=engine
    )
    close(torch.autograd.grad(layer.weight.sum(), layer.weight_orig)[0], layer.weight_mask)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("hide", [torch.vmap, torch.jit.script])
def test_an_operator_without_a_derivative_inside_vmap_or_torchscript(hide):
    def bessel(u):
        return torch.special.bessel_j1(u)

    hidden = hide(bessel)
    with pytest.raises(ValueError, match="bessel_j1 no derivative"):
        root(lambda x: x - hidden(x) - 1, tensor(1))


def test_a_function_that_is_linear_in_the_first_and_the_last_problem():
    class Huber(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x.clamp(-1, 1))
            return torch.where(x.abs() < 1, 0.5 * x * x, x.abs() - 0.5)

        @staticmethod
        def backward(ctx, cotangent):
            return cotangent * ctx.saved_tensors[0]

    y = tensor(5, 0.3, 0.3, 5).requires_grad_()
    solution = least_squares(
        lambda p, y: torch.cat([p - y, Huber.apply(p) + 0.5]), tensor(1), y, in_dims=(None, 0), jacobian="loop"
    )
    with pytest.raises(RuntimeError, match="backward of Huber"):
        solution.x.sum().backward()


def test_torch_func_inside_the_function_still_compiles():
    close(root(torch.func.grad(lambda x: (x - 2).cosh().sum()), tensor(1, 1), engine="fused").x, tensor(2, 2))


def test_the_covariance_of_a_function_that_overwrites_what_its_backward_needs():
    def in_place(p, t, y):
        e = torch.exp(-p[1] * t)
        e *= p[0]
        return e - y

    p0, t, y = decays(3)
    found, expected = (least_squares(f, p0, t, y.requires_grad_(), in_dims=(0, None, 0)) for f in (in_place, decay))
    close(found.covariance(), expected.covariance(), 1e-7)


def test_attention_and_half_precision_need_no_loop():
    attention = torch.nn.MultiheadAttention(2, 1, batch_first=True).eval().requires_grad_(False)

    def attending(p, t, y):
        u = decay(p, t, 0)[:12].view(1, 6, 2)
        return (u + 0.05 * attention(u, u, u, need_weights=False)[0]).flatten() - y[:12]

    def in_half(p, t, y):
        return (p.bfloat16() @ torch.stack([t, t * t]).bfloat16()).float() - y

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for residual in (attending, in_half):
            inputs = [value.float() for value in decays(4)]
            assert (
                least_squares(residual, *inputs, in_dims=(0, None, 0), engine="eager", max_iter=3).cost.isfinite().all()
            )


@pytest.mark.parametrize("constant", [copy.deepcopy, torch.ops.aten.detach.default])
def test_other_spellings_of_detach(constant):
    close(least_squares(lambda x: (x * x - 4) / (1 + constant(x).abs()), tensor(1)).x, tensor(2))
