"""The eager engine and the optimizers are fit for a GPU. The tests marked `cuda` run them on one."""

import contextlib
from unittest import mock

import pytest
import torch

import torchnls
from torchnls import SE3, Huber, Manifold, least_squares, minimize, optim, root
from torchnls.eager import spectral
from torchnls.eager.engine import EagerCohort

from .devices import Watch, as_if_on_a_gpu
from .graphs import pose_graph, ring
from .helpers import F32, F64, close, decay, decays, rosenbrock, tensor


def valley(x, y):
    return rosenbrock(x).square().sum() + (y[0] * x[0]) ** 2


def turn(x, delta):
    return x * delta.exp()


def solves(count, device="cpu", dtype=F32):
    """By name: a function of `max_iter` and further options. The second result is the data that they fit."""
    p0, t, y = (value.to(device) for value in decays(count, dtype))
    y.requires_grad_()
    mask, eye = torch.ones_like(y, dtype=torch.bool), torch.eye(12).to(y)
    points, identity = torch.randn(count, 4, 3).to(y), SE3.exp(y.new_zeros(6))

    def fit(**fixed):
        return lambda **options: least_squares(decay, 3 * p0, t, y, in_dims=(0, None, 0), **fixed, **options)

    def descend(**fixed):
        return lambda **options: minimize(valley, -p0, y, in_dims=0, **fixed, **options)

    def align(pose, points, y):
        return SE3.act(pose, points) - points.flip(1) - y.view(4, 3)

    return {
        **{method: fit(method=method) for method in ("lm", "gn", "dogleg")},
        "weighted": fit(mask=mask, weights=t + 1, information=eye, loss=Huber(0.1), bounds=(0, [9, 4])),
        "0 · inf": lambda **options: least_squares(
            lambda p, y: p[0] * (p[1] * t).sqrt() - y.flip(0), 3 * p0, y, in_dims=0, **options
        ),
        "own manifold": fit(manifold=Manifold(turn, 2), jacobian="reverse"),
        "SE3": lambda **options: least_squares(
            align, identity, points, y, in_dims=(None, 0, 0), manifold=SE3, **options
        ),
        "root": lambda **options: root(lambda x, y: x.sinh() - y[:2], 9 * p0, y, in_dims=0, **options),
        **{method: descend(method=method) for method in ("newton", "trust-newton", "bfgs", "lbfgs", "cg", "gd", "bb")},
        "lbfgs-b": descend(method="lbfgs", bounds=(-2, 0.5)),
        "newton-cg": descend(method="newton-cg"),
        "newton-krylov": lambda **o: root(lambda x, y: x.sinh() - y[:2], p0, y, in_dims=0, method="newton-krylov", **o),
        "equality": fit(equality=lambda p, t, y: p[0] - p[1]),
        "unrolled": fit(backward="unroll"),
    }, y


NAMES = list(solves(1)[0])


@pytest.mark.parametrize(("name", "count"), [*((name, 3) for name in NAMES), ("lm", 70_000)])
def test_the_host_waits_at_most_once_in_an_iteration_and_nothing_needs_float64(name, count):
    """Counted while an engine iterates. Starting it, and judging how it ended, take a few more."""
    solve, advance, watch = solves(count)[0][name], EagerCohort.advance, Watch()
    started = []

    def watched(cohort, until):
        started.append(cohort)
        with watch:
            advance(cohort, until)

    with as_if_on_a_gpu(lag=2), torch.no_grad(), mock.patch.object(EagerCohort, "advance", watched):
        solve(max_iter=0)
        at_the_start = watch.waits.total() / len(started)
        watch.waits.clear(), started.clear()
        iterations = int(solve(max_iter=8 if count < 100 else 2).iterations.max())
    assert iterations > 1 and 0 < watch.waits.total() <= iterations + at_the_start * len(started), +watch.waits
    assert at_the_start <= 6 and F64 not in watch.dtypes


@pytest.mark.parametrize("name", ["newton", "lbfgs-b", "cg", "newton-cg", "newton-krylov", "equality"])
def test_an_answer_does_not_depend_on_how_late_the_host_hears(name):
    solve, found = solves(5, dtype=F64)[0][name], []
    for lag in (0, 3):
        with as_if_on_a_gpu(lag), torch.no_grad():
            found.append(solve(max_iter=12))
    close(found[0].x, found[1].x, 1e-10)
    assert torch.equal(found[0].iterations, found[1].iterations) and torch.equal(found[0].status, found[1].status)


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_decompositions_without_a_wait(n, dtype):
    a = torch.randn(7, n + 2, n, dtype=dtype)
    a[0], a[1, :, -1], a[2], a[3] = 0, a[1, :, 0], a[2] * 1e-30, a[3] * 1e30
    a[4], a[5] = torch.eye(n + 2, n), a[5] * torch.logspace(0, -20, n)
    symmetric, eye = a[:, :n] + a[:, :n].mT, torch.eye(n).expand(7, n, n)
    with as_if_on_a_gpu(lag=1), Watch() as watch:
        (left, values, right), (eigenvalues, vectors) = spectral.svd(a), spectral.eigh(symmetric)
    size = a.abs().amax((1, 2)).clamp_min(1e-35)[:, None]
    pairs = [
        (values / size, torch.linalg.svdvals(a / size[..., None])),
        (left * values[:, None] @ right / size[..., None], a / size[..., None]),
        (eigenvalues.sort().values / size, torch.linalg.eigvalsh(symmetric / size[..., None])),
        (vectors * eigenvalues[:, None] @ vectors.mT / size[..., None], symmetric / size[..., None]),
        *((basis.mT @ basis, eye) for basis in (right, vectors)),
    ]
    assert not watch.waits.total()
    for actual, expected in pairs:
        assert (actual - expected).abs().max() < 50 * n * torch.finfo(dtype).eps


def test_a_batch_that_is_solved_in_parts_waits_no_more(monkeypatch):
    solve, found = solves(6, dtype=F64)[0]["lm"], []
    for elements in (24, 8):
        monkeypatch.setattr("torchnls.eager.engine._ELEMENTS_ON_A_DEVICE", elements)
        with as_if_on_a_gpu(lag=2), torch.no_grad(), Watch() as watch:
            found.append((solve(max_iter=4).x, watch.waits.total()))
    close(found[0][0], found[1][0], 1e-12)
    assert found[0][1] == found[1][1]


@pytest.mark.parametrize(("solver", "method"), [("cg", "lm"), ("cg", "gn"), ("schur-cg", "dogleg")])
def test_a_graph_waits_once_in_an_iteration(solver, method):
    graph, waits = pose_graph(*ring(count=20), fixed=()), []
    for max_iter in (1, 1, 3):
        with as_if_on_a_gpu(lag=2), torch.no_grad(), Watch() as watch:
            solution = graph.solve(linear_solver=solver, method=method, max_iter=max_iter)
        waits.append(watch.waits.total())
    assert waits[2] - waits[1] == 2
    close(solution.cost, graph.solve(linear_solver=solver, method=method, max_iter=3).cost, 1e-8)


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


OPTIMIZERS = {
    "LBFGS": {},
    "LBFGS bounded": {"bounds": (-0.4, 0.4)},
    "LBFGS fixed": {"line_search_fn": None, "lr": 0.3},
    "BFGS": {"self_scaling": True, "line_search_fn": "hager_zhang"},
    "NonlinearCG": {"beta": "dai_yuan"},
    "GradientDescent": {"barzilai_borwein": True},
    "NewtonCG": {"max_cg": 3},
    "LevenbergMarquardt": {},
    "LevenbergMarquardt bounded": {"bounds": (-0.4, 0.4), "lr": 0.9},
}


def training(name, dtype, device="cpu"):
    """A function that takes one `step` of so many iterations, and returns the optimizer."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)).to(device, dtype)
    t = torch.linspace(-1, 1, 24).to(device, dtype)[:, None]

    def step(max_iter, **options):
        optimizer = getattr(optim, name.split()[0])(
            model.parameters(), max_iter=max_iter, **OPTIMIZERS[name], **options
        )

        def closure():
            r = model(t) - (3 * t).sin()
            if name.startswith("Lev"):
                return r
            optimizer.zero_grad()
            (loss := r.square().sum()).backward()
            return loss

        optimizer.step(closure)
        return optimizer

    return step


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_waits_at_most_once_in_an_iteration(name):
    """Beyond the few at the start of a step, and those of a search that is still under way at its end."""
    found = []
    for max_iter in (1, 25):
        step = training(name, F32)
        with as_if_on_a_gpu(lag=1), Watch() as watch:
            optimizer = step(max_iter, max_eval=200)
        found.append((watch.waits.total(), optimizer.iterations))
    waits, iterations = (late - early for early, late in zip(*found, strict=True))
    assert iterations == 24 and 0 < waits <= iterations + 2, (+watch.waits, optimizer.evaluations)
    assert F64 not in watch.dtypes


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


@pytest.mark.parametrize("tolerance", [3.0, 1.0, 0.3, 0.1])
def test_an_optimizer_that_has_looked_ahead_stops_where_it_would_have(tolerance):
    found = []
    for place in (as_if_on_a_gpu(), contextlib.nullcontext()):
        step = training("NonlinearCG", F64)
        with place:
            optimizer = step(60, tolerance_grad=tolerance, max_eval=500)
        parameters = torch.nn.utils.parameters_to_vector(optimizer.param_groups[0]["params"])
        found.append((optimizer.stop_reason, optimizer.iterations, parameters))
    assert found[0][:2] == found[1][:2] and found[0][0] == "tolerance_grad"
    close(found[0][2], found[1][2], 1e-6)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_takes_the_same_path_on_a_device(name):
    expected, history = training(name, F64)(8), torchnls.History()
    for callback in (None, history):
        step = training(name, F64)
        with torch.device("meta"), as_if_on_a_gpu():
            optimizer = step(8, callback=callback)
            optimizer.load_state_dict(optimizer.state_dict())
        assert optimizer.loss == pytest.approx(expected.loss, rel=1e-5)
        assert optimizer.iterations == expected.iterations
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


@pytest.mark.cuda
def test_cuda_itself_sees_one_wait_for_each_iteration():
    solve, counts = solves(1000, "cuda")[0]["lm"], []
    for max_iter in (1, 1, 3):
        torch.cuda.set_sync_debug_mode("warn")
        try:
            with torch.no_grad(), pytest.warns(UserWarning, match="synchroniz") as waits:
                solve(max_iter=max_iter)
        finally:
            torch.cuda.set_sync_debug_mode("default")
        counts.append(len(waits))
    assert counts[2] - counts[1] == 2
