"""The eager engine and the optimizers are fit for a GPU. The tests marked `cuda` run them on one."""

from unittest import mock

import pytest
import torch

import torchnls
from torchnls import Huber, least_squares, minimize, optim, root
from torchnls.methods.krylov import gmres

from ..support.device_cases import NAMES, OPTIMIZERS, solves, training, valley
from ..support.devices import Watch, as_if_on_a_gpu
from ..support.graphs import pose_graph, ring
from ..support.helpers import F32, F64, close, decay, decays, rosenbrock, tensor


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_tensor_is_made_on_the_inputs_device(name):
    """A tensor on the default device has no values, and mixes with no other."""
    made, y = solves(2, dtype=F64)
    options = {"max_iter": 12} if name != "equality" else {}

    def results():
        solution = made[name](callback=torchnls.History(), **options)
        spread = solution.covariance() if solution.method in ("lm", "gn", "dogleg") else solution.cost
        return solution.x, spread, *torch.autograd.grad(solution.x.sum(), y), solution.status

    with torch.device("meta"), as_if_on_a_gpu(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchnls.gradients.implicit.warn", lambda message: None)
        found = results()
        options["engine"] = "eager"
    with mock.patch("torchnls.gradients.implicit.warn"):
        for actual, expected in zip(found, results(), strict=True):
            close(actual, expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_float32_inputs_need_no_float64(name):
    with torch.no_grad(), as_if_on_a_gpu(), Watch() as watch:
        solves(3)[0][name](max_iter=6)
    assert F32 in watch.dtypes and F64 not in watch.dtypes


@pytest.mark.parametrize("name", ["LBFGS", "BFGS", "NonlinearCG", "GradientDescent"])
def test_an_optimizer_reads_the_scalars_of_an_evaluation_back_together(name):
    found = []
    for max_iter in (1, 25):
        step = training(name, F32)
        with as_if_on_a_gpu(), Watch() as watch:
            optimizer = step(max_iter, max_eval=200)
        found.append((watch.waits.total(), optimizer.evaluations))
    readbacks, evaluations = (late - early for early, late in zip(*found, strict=True))
    assert 0 < readbacks <= evaluations + 2 and F64 not in watch.dtypes


def test_conjugate_gradients_ask_a_device_only_every_few_steps():
    rates, products = torch.logspace(0, 3, 60, dtype=F64), []
    with torch.no_grad(), as_if_on_a_gpu(), Watch() as watch:
        x = torchnls.conjugate_gradient(lambda v: products.append(1) or rates * v, torch.ones_like(rates))
    close(x, 1 / rates)
    assert watch.waits.total() < len(products) / 3


def test_gmres_charges_a_problem_only_for_its_own_products():
    """The first matrix lets a cycle end early and restart; the second would use up the budget of both."""
    rates = torch.stack([torch.linspace(1, 2, 40), torch.logspace(0, 4, 40)]).double()
    b = torch.ones_like(rates)

    def solved(rows):
        return gmres(lambda v: (rates[rows] * v).float().double(), b[rows], 1e-12, 30).x[0]

    alone = solved(slice(1))
    with as_if_on_a_gpu():
        close(solved(slice(2)), alone, 1e-12)


@pytest.mark.parametrize(("solver", "method"), [("cg", "lm"), ("cg", "gn"), ("schur-cg", "dogleg")])
def test_a_graph_takes_the_same_steps_on_a_device(solver, method):
    graph, options = pose_graph(*ring(count=20), fixed=()), {"linear_solver": solver, "method": method}
    with as_if_on_a_gpu():
        solution = graph.solve(max_iter=3, **options)
    close(solution.cost, graph.solve(max_iter=3, **options).cost, 1e-8)


def test_the_other_functions_keep_to_their_inputs_device():
    p0, t, y = decays(3)
    a, b = torch.randn(5, 3, dtype=F64, requires_grad=True), torch.randn(5, dtype=F64)
    calls = [
        lambda: torchnls.linear_least_squares(a, b, a[:1] + 1, b[:1]),
        lambda: torchnls.nullspace_projector(a[:2]),
        lambda: torchnls.conjugate_gradient(a.T @ a, b[:3]),
        lambda: torchnls.curve_fit(lambda t, a, b: a * torch.exp(-b * t), t, y * a[0, 0].cos(), [1, 1], sigma=0.5)[1],
        lambda: least_squares(decay, p0, t, y + a[0, 0], in_dims=(0, None, 0), weights=2.0, loss=Huber(1)).x,
    ]
    for call in calls:
        with torch.device("meta"):
            found = call()
            (gradient,) = torch.autograd.grad(found.square().sum(), a)
        close(found, call())
        assert gradient.isfinite().all()


@pytest.mark.parametrize("seed", range(4))
def test_an_optimizer_on_a_device_notices_noise_when_it_would_on_the_host(seed):
    def trained():
        torch.manual_seed(seed)
        x = torch.zeros(4, dtype=F64, requires_grad=True)

        def closure():
            x.grad = None
            (loss := ((x - 1 + 0.3 * torch.randn(32, 4)).square() * tensor(1, 3, 10, 30)).mean()).backward()
            return loss

        optim.LBFGS([x], max_iter=15).step(closure)
        return x

    with as_if_on_a_gpu():
        found = trained()
    close(found, trained(), 1e-6)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_takes_the_same_path_on_a_device(name):
    expected, history = training(name, F64)(8), torchnls.History()
    for callback in (None, history):
        step = training(name, F64)
        with torch.device("meta"), as_if_on_a_gpu():
            optimizer = step(8, callback=callback)
            optimizer.load_state_dict(optimizer.state_dict())
        assert optimizer.loss == pytest.approx(expected.loss, rel=1e-5)
        assert (optimizer.iterations, optimizer.evaluations) == (expected.iterations, expected.evaluations)
    assert history.cost[-1] == optimizer.loss


@pytest.fixture(params=["legacy", "by back end", "inherited"])
def _reduced_precision(request):
    if request.param == "legacy":
        torch.set_float32_matmul_precision("medium")
    else:
        (torch.backends if request.param == "inherited" else torch.backends.cuda.matmul).fp32_precision = "tf32"
    yield
    torch.set_float32_matmul_precision("highest")
    for settings in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        settings.fp32_precision = "none"


def settings_now():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    return overall, torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision


class Products(Watch):
    """The settings under which matrices are multiplied."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op._opname in ("mm", "bmm", "mv", "addmm", "baddbmm_"):
            self.seen.add((args[1].dtype, *settings_now()))
        return super().__torch_dispatch__(op, types, args, kwargs)


@pytest.mark.usefixtures("_reduced_precision")
def test_neither_tf32_nor_autocast_reaches_the_algebra_and_a_closure_keeps_both():
    before, x, closures = settings_now(), torch.zeros(2, requires_grad=True), set()
    made, _ = solves(2)
    rates = torch.linspace(1, 2, 300, requires_grad=True)

    def closure(squared):
        closures.add((torch.is_autocast_enabled("cpu"), settings_now()))
        r, x.grad = rosenbrock(x), None
        if squared:
            r.square().sum().backward()
        return r.square().sum() if squared else r

    with torch.autocast("cpu"), Products() as products:
        made["lm"](engine="eager").covariance()
        torchnls.nullspace_projector(torch.randn(2, 4))
        root(lambda x: x * rates - 1, torch.zeros(300)).x.sum().backward()  # by GMRES, in the backward too
        for kind in (optim.LBFGS, optim.BFGS, optim.LevenbergMarquardt):
            kind([x], max_iter=3).step(lambda kind=kind: closure(kind is not optim.LevenbergMarquardt))
    assert products.seen == {(F32, "highest", "ieee", "ieee")}
    assert closures == {(True, before)} and settings_now() == before


@pytest.mark.slow
@pytest.mark.usefixtures("_reduced_precision")
@pytest.mark.parametrize("name", ["weighted", "unrolled", "graph"])
def test_tf32_does_not_reach_an_eager_backward(name):
    made, y = solves(2)
    before, graph = settings_now(), torchnls.Graph()
    points = graph.variables("points", torch.zeros(2, 12))
    graph.factors(lambda x, y: x.sinh() - y, points[[0, 1]], y, information=torch.eye(12) + 0.1)
    x = graph.solve(engine="eager").x["points"] if name == "graph" else made[name](engine="eager").x
    with Products() as products:
        (slope,) = torch.autograd.grad(x.square().sum(), y, create_graph=True)
        slope.square().sum().backward()
    assert {seen[1:] for seen in products.seen} == {("highest", "ieee", "ieee")} and settings_now() == before


@pytest.mark.parametrize("kind", [optim.LBFGS, optim.LevenbergMarquardt])
def test_autocast_around_a_step_does_not_keep_the_first_weights(kind):
    model, inputs = torch.nn.Linear(3, 1), torch.randn(50, 3)

    def closure():
        r = model(inputs).float() - inputs.sum(1, keepdim=True)
        if kind is optim.LevenbergMarquardt:
            return r
        model.zero_grad()
        (loss := r.square().sum()).backward()
        return loss

    with torch.autocast("cpu"):
        kind(model.parameters()).step(closure)
    close(model.weight, torch.ones(1, 3), 0.02)


class OnceDifferentiableExp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.value = x.exp()
        return ctx.value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.value


def test_a_jacobian_by_columns_that_goes_wrong_after_the_start_is_not_believed():
    t, a, b = torch.linspace(0, 2, 30).double(), tensor(0).requires_grad_(), tensor(0.5).requires_grad_()
    with as_if_on_a_gpu():
        optimizer = optim.LevenbergMarquardt([a, b], max_iter=100)
        optimizer.step(lambda: a * OnceDifferentiableExp.apply(-b * t) - 2 * torch.exp(-1.5 * t))
    close(torch.cat([a, b]), tensor(2, 1.5), 1e-6)


def test_a_jacobian_whose_nan_appears_after_the_start_is_mended(method):
    t = torch.linspace(0, 2, 30).double()

    def onset(p):
        return ((t - p[0]).clamp_min(0) * p[1]).sqrt()

    y = onset(tensor(0.31, 2))
    with as_if_on_a_gpu():
        solution = least_squares(lambda p: onset(p) - y, tensor(-0.5, 1), method=method, engine="eager")
    close(solution.x, tensor(0.31, 2), 1e-6)


def test_mixed_devices_are_named():
    p0, t, y = decays(2)
    elsewhere = t.to("meta")
    calls = [
        lambda: least_squares(decay, p0, elsewhere, y, in_dims=(0, None, 0)),
        lambda: least_squares(lambda p, y: decay(p, elsewhere, y), p0, y, in_dims=0),
        lambda: least_squares(decay, p0, t, y, in_dims=(0, None, 0), weights=elsewhere),
        lambda: minimize(valley, p0, y, in_dims=0, bounds=(None, elsewhere[:2])),
        lambda: torchnls.linear_least_squares(y.T, elsewhere),
        lambda: torchnls.conjugate_gradient(y.T @ y, elsewhere),
        lambda: torchnls.curve_fit(lambda t, a: a * t, elsewhere, y, [1]),
        lambda: optim.LBFGS([t.clone().requires_grad_(), elsewhere.requires_grad_()]).step(lambda: t.sum()),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"(?s)meta.*cpu|cpu.*meta"):
            call()


def test_on_a_gpu_only_the_fused_engine_by_name_compiles():
    with as_if_on_a_gpu():
        solution = solves(2)[0]["lm"]()
    assert solution.engine == "eager" and 'engine="fused"' in solution.engine_reason


@pytest.mark.cuda
@pytest.mark.parametrize("name", NAMES)
def test_the_eager_engine_on_cuda(name):
    found = []
    for device in ("cuda", "cpu"):
        torch.manual_seed(0)
        made, y = solves(3, device, F64)
        solution = made[name](engine="eager")
        found.append([solution.x, solution.success, *torch.autograd.grad(solution.x[solution.success].sum(), y)])
    for actual, expected in zip(*found, strict=True):
        assert actual.is_cuda
        close(actual.cpu(), expected, 1e-5)


@pytest.mark.cuda
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_on_cuda(name):
    assert training(name, F64, "cuda")(8).loss == pytest.approx(training(name, F64)(8).loss, rel=1e-5)
