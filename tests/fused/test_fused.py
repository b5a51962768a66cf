"""The fused engine's own promises: no stale answer, no needless compile, and an honest fallback."""

import subprocess
import sys
import textwrap

import pytest
import torch
from torch import nn

from torchnls import LevenbergMarquardt, Status, least_squares
from torchnls.fused import ir
from torchnls.fused.llvm import jit
from torchnls.fused.solver import jacobian
from torchnls.trace import cache as recall

from ..support.helpers import F32, F64, close, decay, decays, tensor

OFFSET = 1.0


@pytest.fixture
def compiles(monkeypatch):
    """The LLVM text of each kernel that is compiled during the test."""
    texts, emit = [], jit.emit
    monkeypatch.setattr(jit, "emit", lambda *args: texts.append(assembly := emit(*args)) or assembly)
    return texts


def test_changed_globals_and_weights_give_the_new_answer_without_a_compile(engine, compiles, monkeypatch):
    linear, settings = nn.Linear(1, 1).double(), {"gain": 2, "exponent": 1.1}

    def check():
        gain, exponent = settings.values()
        x = least_squares(lambda x: linear(gain * x**exponent) - OFFSET, tensor(1), engine=engine).x
        close(x, ((OFFSET - linear.bias) / linear.weight[0] / gain) ** (1 / exponent))

    nn.init.ones_(linear.weight)
    check()
    compiles.clear()
    monkeypatch.setitem(globals(), "OFFSET", 5.0)
    check()
    linear.weight.data *= 3
    check()
    linear.bias = nn.Parameter(tensor(-2))
    settings.update(gain=7, exponent=0.9)
    check()
    assert not compiles


def test_a_confirmed_recording_is_never_stale():
    grid, settings = torch.arange(8.0).double(), {"index": torch.tensor([0, 2]), "gain": 1.0, "op": torch.sin}
    a, b = grid[:2], grid[2:4]

    def residual(x):
        filled = torch.zeros(2, dtype=F64)
        filled[:] = x * settings["gain"]
        wanted = grid.expand_as(x[:1].expand(8))[settings["index"]] + (2 * a).to(x) + b.float() + filled * 0
        return filled + settings["op"](0.1 * x) + a * x + b * x - wanted, (x.sum() * grid)[settings["index"]]

    def simple(x):
        return settings["op"](0.1 * x) + x * settings["gain"] + a * x - b, (x.sum() * grid)[settings["index"]] - 2 * a

    def check():
        for fn in (residual, simple, simple):
            fused, eager = (least_squares(fn, tensor(1, 1), engine=engine).x for engine in ("fused", "eager"))
            close(fused, eager)

    check()
    grid.numpy()[:] += 0.5  # behind torch's back
    check()
    b = b + 1  # no longer in the storage of a
    check()
    for change in ({"gain": 3.0}, {"op": torch.tanh}, {"index": torch.tensor([5, 1])}):
        settings.update(change)
        check()
    settings["index"][0] = 99
    with pytest.raises(ValueError, match="out of bounds"):
        least_squares(simple, tensor(1, 1))


def test_a_confirmed_recording_runs_no_operation_and_no_side_effect(monkeypatch):
    module, weight = nn.Dropout(0.5).eval(), tensor(2, grad=True)

    def residual(x):
        return x * weight - module(tensor(4))

    least_squares(residual, tensor(1))
    with monkeypatch.context() as patch:
        patch.setattr(recall, "try_out", None)
        close(torch.autograd.grad(least_squares(residual, tensor(1)).x, weight)[0], -1)
    module.train()
    state = torch.get_rng_state()
    with pytest.raises(ValueError, match="random numbers"):
        least_squares(residual, tensor(1))
    assert torch.equal(state, torch.get_rng_state())


def test_batch_size_and_settings_need_no_compile(compiles):
    least_squares(decay, *decays(3), in_dims=(0, None, 0))
    compiles.clear()
    options = {"max_iter": 77, "ftol": 1e-7, "method": LevenbergMarquardt(0.1), "callback": lambda it: None}
    assert least_squares(decay, *decays(100), in_dims=(0, None, 0), **options).success.all()
    assert not compiles


def test_the_kernel_does_not_grow_with_the_observations(compiles):
    def residual(p, points, seen):
        moved = points @ p[:4].view(2, 2) + p[4:]
        return torch.cat([(moved - moved.mean(0) * 0.1 - seen).reshape(-1), 0.01 * p])

    for count in (5000, 500_000):
        points = torch.randn(count, 2, dtype=F64)
        assert least_squares(residual, torch.ones(6, dtype=F64), points, points.sin(), engine="fused").success
    small, large = (assembly.text.count("\n") for assembly in compiles)
    assert large == small


class Halve(torch.autograd.Function):
    """The identity, with a derivative that its operations do not show."""

    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, grad):
        return grad / 2


def without_grad(x, y):
    with torch.no_grad():
        held = x * 1
    return x * held - y, x


def hooked(x, y):
    z = x * 1
    if z.requires_grad:
        z.register_hook(lambda grad: grad)
    return z.detach_() + x - y


TRAPS = {
    "item": (lambda x, y: x - y.item(), "item"),
    "branch": (lambda x, y: x - y if y > 2 else x + y, "Python"),
    "numpy": (lambda x, y: x - float(y.numpy()[0]), "numpy"),
    "tolist": (lambda x, y: x - y.tolist()[0], "tolist"),
    "constructor": (lambda x, y: x - torch.tensor([y[0]]), "torch.stack"),
    "legacy constructor": (lambda x, y: x - torch.DoubleTensor([y[0]]), "Python"),
    "detach": (lambda x, y: (x * x.detach() - y, x), "detach"),
    "data": (lambda x, y: (x * x.data - y, x), "detach"),
    "detached view": (lambda x, y: (x * x.detach()[0] - y, x), "detach"),
    "detach in place": (hooked, "detach"),
    "no_grad": (without_grad, "no_grad"),
    "custom function": (lambda x, y: (Halve.apply(x) - y, x), "autograd.Function"),
    "unknown operation": (lambda x, y: torch.special.i0(x) - y, "aten.i0"),
    "own mask": (lambda x, y: (x - y)[y > 0], "mask"),
    "half precision": (lambda x, y: x - y.half(), "float16"),
}


@pytest.mark.filterwarnings("ignore:torch.vmap cannot batch")
@pytest.mark.parametrize("name", TRAPS)
def test_what_cannot_be_compiled_runs_eagerly_and_says_why(name):
    residual, word = TRAPS[name]
    inputs = (residual, tensor([1], [1]), tensor([2], [3]))
    solution = least_squares(*inputs, in_dims=0, max_iter=20)
    assert solution.engine == "eager" and word in solution.engine_reason and word in repr(solution)
    close(solution.x, least_squares(*inputs, in_dims=0, max_iter=20, jacobian="loop").x, 1e-7)
    with pytest.raises(ValueError, match=f"cannot serve.*{word}"):
        least_squares(*inputs, in_dims=0, engine="fused")


def test_any_operation_on_shared_tensors_and_detached_data_compile():
    a, y = torch.randn(3, 3, dtype=F64), torch.randn(4, 3, dtype=F64)
    solution = least_squares(lambda x, y: torch.linalg.inv(a) @ x - y.detach(), 0 * y, y, in_dims=0)
    assert solution.engine == "fused" and solution.engine_reason is None
    close(solution.x, y @ a.T)


def test_many_rows_that_share_no_loop_are_all_summed():
    a, b, t = torch.randn(61, 6, dtype=F64), torch.randn(61, dtype=F64), torch.randn(20, 6, dtype=F64)

    def residual(x):
        return [x @ row - value for row, value in zip(a, b, strict=True)], t @ x - 1

    expected = torch.linalg.lstsq(torch.cat([a, t]), torch.cat([b, b.new_ones(20)])).solution
    close(least_squares(residual, torch.zeros(6, dtype=F64), engine="fused").x, expected)


def test_a_chain_of_linear_maps_is_multiplied_out_and_keeps_its_exact_differences(monkeypatch):
    """Far from the origin, k·u − k·v would lose every digit of k·(u − v)."""
    shrunk, multiplied_out = [], jacobian.multiplied_out

    def watched(roots, *others):
        found = multiplied_out(roots, *others)
        shrunk.append(sum(bool(n.free) for n in ir.reachable(found)) / sum(bool(n.free) for n in ir.reachable(roots)))
        return found

    def residual(p, far, near, seen):
        moved = far - near
        for _ in range(3):
            moved = moved + torch.linalg.cross(p.expand_as(moved), moved)
        return moved - seen

    monkeypatch.setattr(jacobian, "multiplied_out", watched)
    near, truth = 1e14 * torch.randn(21, 3, dtype=F64), tensor(0.1, -0.2, 0.3)
    far = near + torch.randn_like(near)
    seen = residual(truth, far, near, 0)
    batch = far[None], near[None], seen[None]  # torch itself would subtract tensors that all problems share
    close(least_squares(residual, 0 * truth, *batch, in_dims=(None, 0, 0, 0), engine="fused").x[0], truth, 1e-12)
    assert shrunk[0] < 0.8


@pytest.mark.parametrize(
    ("term", "size"),
    [(lambda u: u[0] * 1e-23 * 1e-23 * 1e16, 1e30), (lambda u: (u[0] - 1.0 * u[1]) * 9.81 * 0.3, 1e6)],
)
def test_constant_factors_are_applied_as_they_are_written(term, size):
    def residual(p, u, v, y):
        return (term(u) * p[0] + v * p[1]) * p[1] * p[0] * 2 - y

    u, v, truth = size + torch.randn(3, 2, 40) * (size**0.5 if size < 1e9 else size), torch.randn(3, 40), torch.ones(2)
    u[:, 1] = u[:, 0] + torch.randn(3, 40)
    y = torch.vmap(residual, (None, 0, 0, None))(truth, u, v, 0) + 0.1 * torch.randn(3, 40)
    fused, eager = (
        least_squares(residual, 1.1 * truth, u, v, y, in_dims=(None, 0, 0, 0), engine=engine)
        for engine in ("fused", "eager")
    )
    assert fused.success.all()
    close(fused.x, eager.x, 1e-4)


def test_too_many_unknowns_run_eagerly():
    solution = least_squares(lambda x: x - 1, torch.zeros(200, dtype=F64))
    assert "200 unknowns" in solution.engine_reason
    close(solution.x, 1)


def test_answers_do_not_depend_on_threads_order_or_neighbours(dtype):
    p0, t, y = decays(20_001, dtype)

    def fit(rows, threads):
        torch.set_num_threads(threads)
        return least_squares(decay, p0[rows], t, y[rows], in_dims=(0, None, 0), engine="fused").x

    expected = fit(slice(None), 1)
    for rows, threads in ((torch.randperm(len(y)), 3), (slice(5, 6), 1), (slice(100, 113), 2)):
        assert torch.equal(fit(rows, threads), expected[rows])


def test_an_index_out_of_range_fails_its_own_problem():
    table, index = tensor(1, 2, 3), torch.tensor([[0, 2], [1, 10**12], [-1, -3], [-4, 0]])
    solution = least_squares(lambda x, i: x - table[i], tensor(0), index, in_dims=(None, 0), engine="fused")
    assert solution.status.tolist() == [Status.CONVERGED, Status.NON_FINITE] * 2
    close(solution.x[::2], 2)


def test_a_million_float32_residuals_are_summed_accurately(engine):
    t = torch.linspace(0, 3, 1_000_000)
    y = 2 * torch.exp(-t) + 0.5 + 0.1 * torch.randn_like(t)
    single, double = (
        least_squares(
            lambda p, t, y: decay(p, t, y) + p[2],
            torch.ones(3, dtype=kind),
            t.to(kind),
            y.to(kind),
            engine=engine,
        )
        for kind in (F32, F64)
    )
    assert single.success
    close(single.x, double.x, 2e-5)
    close(single.cost / double.cost, 1, 1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
@pytest.mark.slow
def test_memory_is_linear_in_the_residuals():
    script = """
        import resource, torch, torchnls
        t = torch.linspace(0, 3, 1_000_000, dtype=torch.float64)
        y = (2 * torch.exp(-t) + 0.5).requires_grad_()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        for options in ({"engine": "fused"}, {"engine": "eager"}, {"jacobian": "loop"}):
            residual = lambda p: p[0] * torch.exp(-p[1] * t) + p[2] - y
            x = torchnls.least_squares(residual, [2.001, 1, 0.5], **options).x
            assert abs(x[0] - 2) < 1e-9 and abs(torch.autograd.grad(x[2], y)[0].sum() - 1) < 1e-9
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    """
    result = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) < 1_000_000  # KiB; one m × m matrix would take 8 TB


@pytest.mark.parametrize(
    "internal",
    [
        "trace.record._numeric_arguments",
        "fused.lower.tape.signature_of",
        "fused.llvm.jit._optimise",
        "trace.probe.signature_of",
    ],
)
def test_a_change_in_torchs_or_llvms_internals_falls_back_to_eager(internal, monkeypatch):
    def gone(*args):
        raise AttributeError("it was renamed")

    monkeypatch.setattr(f"torchnls.{internal}", gone)
    goal = torch.full((len(internal),), 4.0, dtype=torch.float64, requires_grad=True)
    solution = least_squares(lambda x: x * x - goal, torch.ones(1, dtype=torch.float64))
    assert solution.engine == "eager" and "it was renamed" in solution.engine_reason
    close(solution.x, 2)
    close(torch.autograd.grad(solution.x, goal)[0].sum(), 0.25)
