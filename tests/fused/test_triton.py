"""The Triton kernels against the eager engine on the CPU: in Triton's interpreter, and on a GPU if there is one."""

import contextlib
import functools
import os
from unittest import mock

import pytest
import torch

from torchnls import SE3, Cauchy, History, Huber, SoftL1, Sphere, Status, least_squares, minimize, root
from torchnls.fused import ir
from torchnls.fused.inputs import Inputs
from torchnls.fused.program import Program
from torchnls.fused.solver.jacobian import linearise
from torchnls.methods.status import FALLBACK
from torchnls.problem.problem import Problem
from torchnls.trace.first_call import try_out
from torchnls.trace.record import Recorder

from ..support.devices import as_if_on_a_gpu
from ..support.helpers import F32, F64, autograd_jacobian, close, decay, decays, gradients_on, only_the_kernel, tensor
from ..support.programs import RandomProgram, inputs_for, random_fit
from .test_operations import CASES
from .test_vector_maths import BINARY, UNARY, special_values

PROGRAMS = int(os.environ.get("TORCHNLS_PROGRAMS", 24))


DEVICES = [pytest.param("cpu", marks=pytest.mark.interpreted), pytest.param("cuda", marks=pytest.mark.cuda)]


@pytest.fixture(params=DEVICES)
def device(request, monkeypatch):
    if request.param == "emulated":
        from torchnls.fused.triton.jit import Kernel

        from ..support.emulator import emulated

        monkeypatch.setattr(Kernel, "__call__", emulated(Kernel.__call__))
    with as_if_on_a_gpu():
        yield "cuda" if request.param == "cuda" else "cpu"


also_as_compiled = pytest.mark.parametrize(
    "device", [*DEVICES, pytest.param("emulated", marks=pytest.mark.ahead_of_time)], indirect=True
)


def agree(device, solve, *inputs, tolerance=1e-7, status=Status.CONVERGED):
    """`solve(engine, *inputs)` finds the same on both, and so does its backward."""
    solutions = {}

    def noted(engine, *inputs):
        solutions[engine] = solve(engine, *inputs)
        return solutions[engine]

    with only_the_kernel():
        found = gradients_on("fused", noted, [value.to(device) for value in inputs])
    expected = gradients_on("eager", noted, inputs)
    fused, eager = solutions["fused"], solutions["eager"]
    assert fused.status.tolist() == eager.status.tolist() and (eager.status == torch.tensor(status)).all()
    usable = eager.status != Status.NON_FINITE
    pairs = [(fused.x.cpu()[usable], eager.x[usable]), (fused.cost.cpu()[usable], eager.cost[usable])]
    for actual, wanted in (*pairs, *zip(found, expected, strict=True)):
        assert (actual.cpu() - wanted).abs().max() <= tolerance * (1 + wanted.abs().max()), (actual, wanted)


def fit(engine, p0, t, y, **options):
    return least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine, **options)


@pytest.mark.parametrize("method", ["lm", "gn", "dogleg"])
def test_every_method(device, method):
    agree(device, functools.partial(fit, method=method), *decays(5, noise=0.02, points=6))


@also_as_compiled
def test_spots_in_float32(device):
    def solve(engine, start, images):
        rows, columns = torch.meshgrid(*[torch.arange(5.0, device=start.device)] * 2, indexing="ij")
        spot = lambda p, image: p[0] * torch.exp(-((columns - p[1]) ** 2 + (rows - p[2]) ** 2) / p[3]) + p[4] - image  # noqa: E731
        return least_squares(spot, start, images, in_dims=(None, 0), engine=engine)

    squares = (torch.arange(5.0) - 2.2) ** 2
    images = 9 * torch.exp(-(squares + squares[:, None]) / 2.5) + 1 + 0.1 * torch.randn(4, 5, 5)
    agree(device, solve, tensor(8, 2, 2, 2, 1, dtype=F32), images, tolerance=2e-4)


@also_as_compiled
@pytest.mark.parametrize("backward", ["implicit", "gauss_newton"])
def test_weights_masks_a_loss_and_bounds(device, backward):
    p0, t, y = decays(6, noise=0.05, points=7)
    mask = torch.rand(6, 7) < 0.85

    def solve(engine, t, y, weights, scale, upper):
        own = mask.to(t.device)
        options = {"mask": own, "weights": weights, "loss": Huber(scale), "bounds": (0, upper), "backward": backward}
        return fit(engine, p0.to(t), t, torch.where(own, y, torch.nan), **options)

    agree(device, solve, t, y, 0.5 + torch.rand_like(y), tensor(0.05)[0], 1.2 + 0.5 * torch.rand_like(p0))


def test_poses_with_information(device):
    points = torch.randn(3, 4, 3, dtype=F64)

    def solve(engine, start, points, seen, root):
        options = {"manifold": SE3, "information": root @ root.T, "loss": Cauchy(2.0, block=True), "engine": engine}
        return least_squares(
            lambda pose, a, b: SE3.act(pose, a) - b, start, points, seen, in_dims=(None, 0, 0), **options
        )

    seen, root = points + 0.1 + 0.01 * torch.randn_like(points), torch.eye(3, dtype=F64) + 0.2 * torch.rand(3, 3)
    agree(device, solve, tensor(0, 0, 0, 0, 0, 0, 1), points, seen, root)


@pytest.mark.parametrize("method", ["newton", "trust-newton"])
def test_a_minimum_on_a_sphere(device, method):
    def solve(engine, start, matrix):
        return minimize(
            lambda x, a: x @ a @ x, start, matrix, in_dims=(None, 0), manifold=Sphere, method=method, engine=engine
        )

    agree(device, solve, tensor(1, 0.3, 0.2), torch.diag(tensor(0, 8, 9)) + 0.2 * torch.randn(3, 3, 3))


def test_a_root(device):
    def solve(engine, y):
        return root(lambda x, y: x - 0.3 * x.flip(0).sin() - y, y.detach(), y, in_dims=0, engine=engine)

    agree(device, solve, torch.randn(3, 2, dtype=F64))


def test_many_unknowns_whose_algebra_lies_in_memory(device):
    def solve(engine, y, stiffness):
        return least_squares(
            lambda x, y: (x - y, stiffness * x.diff()), y.detach(), y, in_dims=0, method="gn", engine=engine
        )

    agree(device, solve, torch.randn(2, 11, dtype=F64), tensor(0.7))


def test_a_table_read_by_each_problems_own_indices_and_several_turns_of_a_program(device, monkeypatch):
    monkeypatch.setattr("torchnls.fused.triton.jit._MOST_WORKSPACE", 0)
    index = torch.randint(-4, 4, (35, 3))

    def solve(engine, table, y):
        inputs = y[:, 0].detach(), y, index.to(y.device)
        return least_squares(lambda x, y, i: x - table[i] * y, *inputs, in_dims=0, method="gn", engine=engine)

    agree(device, solve, torch.randn(4, dtype=F64), torch.randn(3, 35, dtype=F64).T)


def test_bad_neighbours_get_their_own_statuses(device):
    p0, t, y = decays(4, noise=0.01, points=5)
    p0[1, 0], y[2, 3] = torch.inf, torch.nan
    agree(device, fit, p0, t, y, status=[Status.CONVERGED, Status.NON_FINITE, Status.NON_FINITE, Status.CONVERGED])
    with pytest.warns(UserWarning, match="did not converge"):
        agree(device, functools.partial(fit, max_iter=1), p0[::3], t, y[::3], status=Status.MAX_ITER)
    table, index = tensor(1, 2).to(device), torch.tensor([[0], [10**12], [-3]], device=device)
    solution = least_squares(lambda x, i: x - table[i], table[:1], index, in_dims=(None, 0), engine="fused")
    assert solution.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.NON_FINITE]


@also_as_compiled
def test_a_singular_problem_goes_on_by_qr_and_a_wide_one_gets_the_shortest_gradient(device):
    t, y = tensor([0, 1, 2], [0, 0, 0]), torch.randn(2, 3, dtype=F64)

    def line(engine, t, y):
        return least_squares(
            lambda p, t, y: p[0] + p[1] * t - y,
            1 + 0 * t[0, :2],
            t,
            y,
            in_dims=(None, 0, 0),
            method="gn",
            engine=engine,
        )

    fused, eager = line("fused", t.to(device), y.to(device)), line("eager", t, y)
    assert fused.status.tolist() == eager.status.tolist()
    close(fused.x.cpu(), eager.x)

    def product(engine, start, goal):
        return least_squares(lambda x, goal: x[0] * x[1] - goal, start, goal, in_dims=0, max_iter=0, engine=engine)

    agree(device, product, tensor([2, 3], [1, 8]), tensor(6, 8))


def test_callbacks_see_the_same_iterates(device):
    inputs, histories = decays(3, noise=0.02, points=5), (History(), History())
    fit("fused", *(value.to(device) for value in inputs), callback=histories[0], max_iter=3)
    fit("eager", *inputs, callback=histories[1], max_iter=3)
    for name in ("cost", "damping", "gradient_norm"):
        close(getattr(histories[0], name).cpu(), getattr(histories[1], name))


@pytest.mark.parametrize("seed", range(PROGRAMS // 4))
def test_random_fits(device, seed):
    solve, inputs, _ = random_fit(seed)
    agree(device, solve, *inputs, tolerance=1e-6)


def rows_by_triton(device, fn, x, *args):
    """r and J for a batch, from the expressions that the solver accumulates. `fn` may capture tensors on the CPU."""
    from torchnls.fused.triton.jit import Kernel, bind_data, each_block, memory_of

    problem, recorder = try_out(lambda dtype: Problem(fn, x, args, 0, dtype), Recorder)
    problem.weigh()
    inputs, program = Inputs(problem, recorder.recording()), Program(for_a_cpu=False)
    linear = linearise(inputs.kernel_spec)
    n, m, start, out = linear.n, linear.residuals, ir.external("x", linear.dtype), ir.external("out", linear.dtype)
    for place in each_block(program):
        bind_data(program, linear.lowered, place.clamped)
        program.write_all(linear.lowered.x, [program.read(start, place.clamped * n + j) for j in range(n)])
        for rows, group in zip(linear.lowered.rows, linear.groups, strict=True):
            with program.over(group.variables, [entry for row in group.rows for entry in row.values()]):
                for at, row in zip(rows.positions, group.rows, strict=True):
                    for j, entry in row.items():
                        program.write(out, (place.clamped * m + at) * (n + 1) + j, entry)
    result, kernel = x.new_zeros(len(x), m, n + 1, device=device), Kernel(program)
    memory = memory_of(inputs, result.device) | {"x": problem.x0.contiguous().to(device), "out": result}
    kernel(memory, len(x), kernel.programs_for(len(x)), result.device)
    return result[..., n].cpu(), result[..., :n].cpu()


@pytest.mark.parametrize("name", CASES)
def test_every_operation(device, name):
    if device == "cpu" and name in ("network on points", "scans", "centred", "sums"):
        pytest.skip("its loops take the interpreter minutes")
    x, y = 0.1 + 0.8 * torch.rand(3, 6, dtype=F64), torch.randn(3, 20, dtype=F64)
    found, expected = rows_by_triton(device, CASES[name], x, y), autograd_jacobian(CASES[name], x, y)
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_random_programs(device, seed):
    program, dtype = RandomProgram(seed), F32 if seed % 4 == 0 else F64
    x, y, tolerance = *inputs_for(program, dtype), 2e-3 if dtype == F32 else 1e-10
    for found, expected in zip(rows_by_triton(device, program, x, y), autograd_jacobian(program, x, y), strict=True):
        assert torch.allclose(found, expected, rtol=tolerance, atol=tolerance), program


def test_elementary_functions_at_the_ends_of_the_range(device, dtype):
    values = torch.cat([special_values(dtype), tensor(1e7, -3e12, 0.3, -1.5, 40, -95, dtype=dtype)])
    functions = [*UNARY.values(), torch.neg, torch.round, torch.trunc]
    functions += [lambda a, fn=fn: fn(a, 0 * a.nan_to_num() - 2.5) for fn in (*BINARY.values(), torch.copysign)]
    found = rows_by_triton(
        device, lambda x, a: x * torch.stack([fn(a) for fn in functions]), torch.ones_like(values)[:, None], values
    )[0]
    expected, info = torch.stack([fn(values) for fn in functions], 1), torch.finfo(dtype)
    torch.testing.assert_close(found, expected, rtol=8 * info.eps, atol=info.tiny, equal_nan=True)


@pytest.mark.ahead_of_time
@pytest.mark.parametrize("capability", [80, 90])
def test_the_spot_kernels_compile_and_spill_nothing(capability):
    from benchmarks import models, registers

    for kernel in registers.kernels(models.spots(2)):
        assert registers.usage(kernel, capability).spilled_bytes == 0


@pytest.mark.ahead_of_time
def test_the_pass_that_is_left_out_would_change_nothing(monkeypatch):
    from triton._C.libtriton import passes

    from benchmarks import models, registers

    def instructions():
        lines = kernel.compiled_for(80).asm["ptx"].split(".section")[0].splitlines()
        return [line for line in lines if line.endswith(";")]

    kernel, _ = registers.kernels(models.three_points(2))
    monkeypatch.setenv("TRITON_ALWAYS_COMPILE", "1")
    monkeypatch.setattr(passes.ttgpuir, "add_coalesce", added := mock.Mock(wraps=passes.ttgpuir.add_coalesce))
    without = instructions()
    assert not added.called and passes.ttgpuir.add_coalesce is added
    monkeypatch.setattr("torchnls.fused.triton.jit.without_coalescing_pass", contextlib.nullcontext)
    assert instructions() == without and added.called


def every_feature(p, t, y, index):
    wave = (p[0] * t).sin() + (p[1] * t) % 0.7 + t[index]
    return wave - y.softmax(0) + y.int() + y.argmax()


@pytest.mark.ahead_of_time
@pytest.mark.parametrize(("kind", "capability"), [("options", 80), ("fallback", 90), ("minimum", 80), ("wide", 90)])
def test_every_kind_of_kernel_compiles(kind, capability, monkeypatch):
    """Each launch compiles for the GPU, and then only sets the status that leads to the next kind of launch."""
    statuses, cubins = [FALLBACK] * (kind == "fallback"), []

    def launch(kernel, memory, *_):
        stages = kernel.compiled_for(capability).asm
        assert " frem " not in stages["llir"]  # which is inexact on a GPU
        cubins.append(stages["cubin"])
        if "cost" in memory:
            memory["status"].fill_(statuses.pop() if statuses else Status.CONVERGED)

    monkeypatch.setattr("torchnls.fused.triton.jit.Kernel.__call__", launch)
    p0, t, y = (value.requires_grad_() for value in decays(2))
    options = {"in_dims": 0, "engine": "fused", "callback": (lambda iterate: None) if kind == "fallback" else None}
    with as_if_on_a_gpu(), only_the_kernel():
        if kind == "minimum":
            solution = minimize(lambda x, y: (x * y[:3]).cosh().sum(), y[:, :3], y, manifold=Sphere, **options)
        elif kind == "options":
            options |= {"mask": y > 0, "loss": SoftL1(t[1]), "in_dims": (0, None, 0, 0)}
            solution = least_squares(every_feature, y[:, :2], t, y, torch.zeros_like(y).long(), **options)
        else:
            solution = least_squares(lambda p, y: decay(p, t, y)[: 1 if kind == "wide" else None], p0, y, **options)
        solution.x.sum().backward()
    assert len(cubins) == 2 + (kind == "fallback") and all(cubin.startswith(b"\x7fELF") for cubin in cubins)
