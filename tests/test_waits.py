"""The host waits for a device at most once in an iteration, and finds what it would by waiting whenever it likes."""

import contextlib
from unittest import mock

import pytest
import torch

from torchnls import History, Status, Truncated, least_squares, minimize
from torchnls.eager import jacobi, spectral
from torchnls.methods.krylov import gmres
from torchnls.problem.host import Straggler

from .device_cases import NAMES, OPTIMIZERS, solves, training
from .devices import Watch, as_if_on_a_gpu
from .graphs import pose_graph, ring
from .helpers import F32, F64, close, gradient, tensor

slow = pytest.mark.slow
SPARE_WAITS = 6


def counted(solve, max_iter, **options):
    """The solution; and the waits of the whole call, beyond those that it takes without any iteration."""
    found = []
    for limit in (0, max_iter):
        with as_if_on_a_gpu(lag=2), Watch() as watch:
            solution = solve(max_iter=limit, **options)
        found.append(watch.waits.total())
    return solution, found[1] - found[0], watch


@pytest.mark.parametrize("watched", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("name", NAMES)
def test_a_solve_waits_at_most_once_in_an_iteration_and_needs_no_float64(name, watched):
    with torch.no_grad():
        solution, waits, watch = counted(solves(3)[0][name], 14, callback=History() if watched else None)
    iterations = int(solution.iterations.max())
    assert iterations > 4 and 0 < waits <= iterations + SPARE_WAITS, +watch.waits
    assert watch.waits.total() - watch.waits["tolist"] <= 16 and F64 not in watch.dtypes


@pytest.mark.parametrize("name", ["lm", "singular", "equality"])
@pytest.mark.parametrize("callback", [None, lambda it: None])
@slow
def test_no_wait_is_added_by_a_larger_batch_or_by_its_parts(name, callback, monkeypatch):
    """Its problems end at many different iterations."""
    monkeypatch.setattr("torchnls.eager.engine._ELEMENTS_ON_A_DEVICE", 4 * 150)
    with torch.no_grad():
        solution, waits, _ = counted(solves(300)[0][name], 12, callback=callback)
    assert len(solution.iterations.unique()) > 2 and waits <= solution.iterations.max() + SPARE_WAITS


def test_a_batch_beyond_the_parts_of_the_cpu_waits_no_more():
    with torch.no_grad():
        assert counted(solves(70_000)[0]["lm"], 2)[1] <= 2


@slow
def test_rounds_of_multipliers_without_an_iteration_do_not_wait():
    def solve(**options):
        return least_squares(lambda x: x, torch.zeros(1), equality=lambda x: torch.cat([x - 1, x + 1]), **options)

    solution, waits, _ = counted(solve, 50)
    assert solution.status == Status.INFEASIBLE and waits <= solution.iterations + SPARE_WAITS


@pytest.mark.parametrize("name", ["lm", "singular", "newton", "equality"])
@pytest.mark.parametrize(("backward", "passes"), [("unroll", 2), (Truncated(2), 3)])
@slow
def test_each_replay_for_the_backward_waits_as_a_solve_does(name, backward, passes):
    solution, waits, watch = counted(solves(2)[0][name], 10, backward=backward)
    assert waits < passes * solution.iterations.max() + 2 * SPARE_WAITS, +watch.waits


@slow
def test_many_unknowns_wait_no_more():
    def solve(**options):
        return minimize(lambda x: ((x * x - 1).square() + x * x.roll(1)).sum(), start, method="trust-newton", **options)

    start = torch.linspace(-0.3, 0.4, 130)
    solution, waits, _ = counted(solve, 8)
    assert solution.iterations == 8 and waits <= 9
    close(solution.cost, solve(max_iter=8).cost, 1e-2)


@pytest.mark.parametrize(("solver", "method"), [("cg", "lm"), ("cg", "gn"), ("schur-cg", "dogleg")])
def test_a_graph_waits_once_in_an_iteration(solver, method):
    graph, options = pose_graph(*ring(count=20), fixed=()), {"linear_solver": solver, "method": method}
    expected = graph.solve(max_iter=3, **options)
    with torch.no_grad():
        solution, waits, _ = counted(graph.solve, 3, **options)
    assert waits == 3
    close(solution.cost, expected.cost, 1e-8)


@pytest.fixture(params=["with spare waits", "without"])
def device(request, monkeypatch):
    """Without any, every hand-over and judgement also works on problems that do not need it."""
    if request.param == "without":
        monkeypatch.setattr("torchnls.problem.pace._SPARE_WAITS", -(10**6))
    return as_if_on_a_gpu(lag=2)


@pytest.mark.parametrize(
    "name", ["singular", "lbfgs-b", "self-scaling", "newton-krylov", "equality", "constrained minimum"]
)
@slow
def test_a_callback_sees_on_a_device_what_it_sees_on_the_host(name, device):
    made, y = solves(4, dtype=F64)
    with torch.no_grad():
        y[1] = torch.nan
        found, histories = [], [History(), History()]
        for place, history in zip((device, contextlib.nullcontext()), histories, strict=True):
            with place:
                found.append(made[name](callback=[history, lambda it: it.iteration == 4], engine="eager"))
    assert torch.equal(found[0].status, found[1].status) and torch.equal(histories[0].running, histories[1].running)
    for field in ("x", "cost", "gradient_norm"):
        close(*(getattr(history, field).nan_to_num(0.0) for history in histories), 1e-6)


@pytest.mark.parametrize("name", ["singular", "newton", "cg", "newton-cg", "equality", "constrained minimum"])
@slow
def test_a_device_ends_where_the_host_does(name, device):
    solve = solves(3, dtype=F64)[0][name]
    with torch.no_grad():
        expected = solve(engine="eager")
        with device:
            found = solve()
    assert found.success.all() and expected.success.all()
    close(found.x, expected.x, 1e-6)


@slow
@pytest.mark.parametrize("name", ["singular", "trust-newton", "bfgs", "equality", "constrained minimum"])
@pytest.mark.parametrize("backward", ["unroll", Truncated(2)])
def test_a_replay_on_a_device_has_the_gradients_of_the_hosts(name, backward, device):
    made, y = solves(3, dtype=F64)
    found = []
    for place in (device, contextlib.nullcontext()):
        with place:
            x = made[name](backward=backward, callback=lambda it: it.iteration == 6, engine="eager").x
        found.append(gradient(x.sin(), y)[0])
    close(*found, 1e-6)


@pytest.mark.parametrize("name", ["lm", "newton", "lbfgs-b", "cg", "newton-cg", "newton-krylov", "equality"])
@slow
def test_an_answer_depends_neither_on_how_late_the_host_hears_nor_on_how_often_it_may_wait(name):
    solve, found = solves(4, dtype=F64)[0][name], []
    for lag, spare in ((0, SPARE_WAITS), (3, -(10**6))):
        with as_if_on_a_gpu(lag), torch.no_grad(), mock.patch("torchnls.problem.pace._SPARE_WAITS", spare):
            found.append(solve(max_iter=16))
    close(found[0].x, found[1].x, 1e-10)
    assert torch.equal(found[0].iterations, found[1].iterations) and torch.equal(found[0].status, found[1].status)


@pytest.mark.parametrize("options", [{"method": "dogleg"}, {"equality": lambda x, y: x[0] - x[1]}])
def test_a_problem_that_has_ended_is_not_evaluated_at_nan(options):
    table = torch.arange(11, dtype=F64).square()

    def lookup(x, y):
        below = x.detach().floor()
        return torch.lerp(table[below.long()], table[below.long() + 1], x - below) - y

    y = torch.tensor([[30, 30], [torch.nan, 0], [2.5, 2.5]], dtype=F64)
    with as_if_on_a_gpu(lag=2):
        found = least_squares(
            lookup, torch.full_like(y, 1.5), y, in_dims=0, bounds=(0, 9.5), callback=History(), **options
        )
    assert found.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    close(found.x[0], torch.full((2,), 5 + 5 / 11), 1e-6)


@pytest.mark.parametrize("options", [{"backward": "unroll"}, {"equality": lambda p: p[1] - 2}])
def test_rounds_and_replays_do_not_depend_on_when_the_host_hears_of_a_nan_in_j(options):
    t, found = torch.linspace(0, 2, 30, dtype=F64), []
    y = (2 * (t - 0.31).relu()).sqrt().requires_grad_()
    for place in (as_if_on_a_gpu(lag=9), contextlib.nullcontext()):
        with place:
            x = least_squares(
                lambda p: (p[1] * (t - p[0]).relu()).sqrt() - y, tensor(-0.5, 1), max_iter=4, engine="eager", **options
            ).x
        with mock.patch("torchnls.gradients.implicit.warn"):
            found.append(torch.cat([x, *gradient(x, y)]))
    assert found[0][0] > 0
    close(*found, 1e-6)


def test_a_loop_ends_on_a_device_that_sends_nothing_unasked():
    nothing, rounds = torch.zeros(1, dtype=torch.bool), 0
    with as_if_on_a_gpu(), mock.patch.object(torch.Tensor, "copy_"):
        straggler = Straggler(nothing)
        while rounds < 1000 and straggler.may_be_among(nothing):
            rounds += 1
    assert 1 < rounds < 1000


def test_gmres_charges_a_problem_only_for_its_own_products():
    """The first matrix lets a cycle end early and restart; the second would use up the budget of both."""
    rates = torch.stack([torch.linspace(1, 2, 40), torch.logspace(0, 4, 40)]).double()
    b = torch.ones_like(rates)

    def solved(rows):
        return gmres(lambda v: (rates[rows] * v).float().double(), b[rows], 1e-12, 30, ahead=True).x[0]

    alone = solved(slice(1))
    with as_if_on_a_gpu(lag=3):
        close(solved(slice(2)), alone, 1e-12)


@pytest.mark.parametrize("n", [1, 2, 5, 12, 41])
def test_decompositions_without_a_wait(n, dtype):
    a = torch.randn(7, n + 2, n, dtype=dtype)
    a[0], a[1, :, -1], a[2], a[3] = 0, a[1, :, 0], a[2] * 1e-30, a[3] * 1e30
    a[4], a[5] = torch.eye(n + 2, n), a[5] * torch.logspace(0, -20, n)
    symmetric, eye = a[:, :n] + a[:, :n].mT, torch.eye(n).expand(7, n, n)
    with as_if_on_a_gpu(lag=1), Watch() as watch:
        (left, values, right), (eigenvalues, vectors) = spectral.svd(a, False), spectral.eigh(symmetric)
        _, wide_values, wide_right = spectral.svd(a.mT, True)
    size = a.abs().amax((1, 2)).clamp_min(1e-35)[:, None]
    pairs = [
        *((found / size, torch.linalg.svdvals(a / size[..., None])) for found in (values, wide_values)),
        (left * values[:, None] @ right / size[..., None], a / size[..., None]),
        (wide_right[:, n:] @ a / size[..., None], 0),
        (eigenvalues.sort().values / size, torch.linalg.eigvalsh(symmetric / size[..., None])),
        (vectors * eigenvalues[:, None] @ vectors.mT / size[..., None], symmetric / size[..., None]),
        *((basis.mT @ basis, eye) for basis in (right, vectors)),
    ]
    assert not watch.waits.total()
    for actual, expected in pairs:
        assert (actual - expected).abs().max() < 50 * n * torch.finfo(dtype).eps


def test_many_columns_need_no_sweep(dtype):
    """A sweep takes launches in proportion to their number."""
    a = torch.randn(3, 90, 80, dtype=dtype)
    a[1], a[2] = a[1, :, :9] @ a[0, :9], a[2] * torch.logspace(0, -12, 80) @ a[0, :80]
    with as_if_on_a_gpu(), mock.patch.object(jacobi, "_rotated", side_effect=AssertionError):
        values = spectral.svd(a, False)[1]
    close(values, torch.linalg.svdvals(a), 1e4 * torch.finfo(dtype).eps)


def absolute(matrix):
    values, vectors = spectral.eigh(matrix @ matrix.mT - torch.eye(4))
    return vectors * values.abs()[:, None] @ vectors.mT


@pytest.mark.parametrize(
    ("fn", "rows", "rank"), [(absolute, 4, 4), *((lambda a: spectral.pinv(a, rtol=1e-10), m, 2) for m in (2, 3, 6))]
)
def test_decompositions_without_a_wait_have_torchs_derivatives(fn, rows, rank):
    (a, b), (c, d) = torch.randn(2, 1, rows, rank, dtype=F64), torch.randn(2, 1, rank, 4, dtype=F64)

    def value(t):
        return fn((a + t * b) @ (c + t.sin() * d)).sin().sum()

    def derivatives():
        slope, t = torch.func.grad(value), a.new_zeros(())
        bend = torch.func.grad(slope)
        return torch.stack([value(t), slope(t), torch.func.jvp(value, (t,), (t + 1,))[1], bend(t)])

    expected = derivatives()
    with as_if_on_a_gpu(lag=1):
        close(derivatives(), expected, 1e-8)


@pytest.mark.parametrize("callback", [None, pytest.param(lambda it: None, marks=slow)])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_waits_at_most_once_in_an_iteration(name, callback):
    """Beyond the few at the start of a step, and those of a search that is still under way at its end."""
    found = []
    for max_iter in (1, 25):
        step = training(name, F32)
        with as_if_on_a_gpu(lag=1), Watch() as watch:
            optimizer = step(max_iter, max_eval=200, callback=callback)
        found.append((watch.waits.total(), optimizer.iterations))
    waits, iterations = (late - early for early, late in zip(*found, strict=True))
    assert iterations == 24 and 0 < waits <= iterations + 2, (+watch.waits, optimizer.evaluations)
    assert F64 not in watch.dtypes


@slow
def test_newton_cg_on_a_tight_budget_plans_its_products():
    found, options = [], {"max_cg": 50, "max_eval": 250}
    for lag in (0, 3):
        step = training("NewtonCG", F64)
        with as_if_on_a_gpu(lag), Watch() as watch:
            optimizer = step(100, **options)
        assert optimizer.evaluations == 250 and watch.waits.total() <= optimizer.iterations + 3
        found.append(optimizer.loss)
    assert found[0] == found[1] < training("NewtonCG", F64)(100, max_cg=50, max_eval=100).loss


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
