"""Models and tools that several test files use."""

from unittest import mock

import pytest
import torch

from torchnls.fused import ir
from torchnls.fused.inputs import Inputs
from torchnls.fused.llvm import lanes
from torchnls.fused.llvm.jit import Native, lanes_for
from torchnls.fused.program import Program
from torchnls.fused.solver.jacobian import linearise
from torchnls.problem.problem import Problem
from torchnls.trace.first_call import try_out
from torchnls.trace.record import Recorder

F32, F64 = torch.float32, torch.float64

needs_first_order_pdist = pytest.mark.skipif(
    torch.__version__ >= "2.14", reason="this torch has the second derivative of pdist, whose lack is tested"
)


def tensor(*values, dtype=F64, grad=False):
    return torch.tensor(values, dtype=dtype, requires_grad=grad)


def close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    torch.testing.assert_close(actual.detach(), expected.detach(), rtol=tolerance, atol=tolerance)


def decay(p, t, y):
    return p[0] * torch.exp(-p[1] * t) - y


def decays(count, dtype=F64, noise=0.1, points=12):
    """A start, times and noisy samples, for `in_dims=(0, None, 0)`."""
    t = torch.linspace(0, 3, points, dtype=dtype)
    truth = 1 + torch.rand(count, 2, dtype=dtype)
    y = truth[:, :1] * torch.exp(-truth[:, 1:] * t) + noise * torch.randn(count, points, dtype=dtype)
    return torch.ones(count, 2, dtype=dtype), t, y


def rosenbrock(x):
    return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def compiled_jacobian(fn, x, *args, in_dims=0):
    """r and J for a batch, from the same expressions that the fused solver accumulates."""
    problem, recorder = try_out(lambda dtype: Problem(fn, x, args, in_dims, dtype), Recorder)
    problem.weigh(mask=None, weights=None, information=None, loss=None)
    inputs = Inputs(problem, recorder.recording())
    linear = linearise(inputs.kernel_spec)
    lowered = linear.lowered
    n, m, width = linear.n, linear.residuals, lanes_for(linear.dtype)
    start, out = (ir.external(name, linear.dtype) for name in ("x", "out"))

    program = Program()
    for block in program.range(0, -(-problem.count // width)):
        for lane in program.range(0, width):
            row = ir.smaller(block * width + lane, problem.count - 1)
            lanes.load_data(program, lowered, row, lane)
            for j in range(n):
                program.write(lowered.x, j, program.read(start, row * n + j), lane)
        for rows, group in zip(lowered.rows, linear.groups, strict=True):
            entries = [entry for row in group.rows for entry in row.values()]
            staged = ir.Buffer("staged", linear.dtype, len(entries))
            with program.over(group.variables, entries):
                program.write_all(staged, entries)
                places = [at * (n + 1) + j for at, row in zip(rows.positions, group.rows, strict=True) for j in row]
                for lane in program.range(0, width):
                    for k, place in enumerate(places):
                        program.write(out, (block * width + lane) * m * (n + 1) + place, program.read(staged, k, lane))

    result = torch.zeros(problem.count + width, m, n + 1, dtype=problem.dtype)
    x0 = problem.x0.contiguous()
    Native(program.body, width)(inputs.addresses | {"x": x0.data_ptr(), "out": result.data_ptr()})
    return result[: problem.count, :, n], result[: problem.count, :, :n]


def autograd_jacobian(fn, x, *args):
    """r and J for a batch, by plain autograd on each problem."""
    pairs = []
    for row, *data in zip(x, *args, strict=True):

        def flat(at, data=data):
            return torch.cat([leaf.reshape(-1) for leaf in torch.utils._pytree.tree_leaves(fn(at, *data))])

        pairs.append((flat(row).detach(), torch.autograd.functional.jacobian(flat, row)))
    return tuple(torch.stack(parts) for parts in zip(*pairs, strict=True))


def gradient(output, *inputs, **options):
    return torch.autograd.grad(output.sum(), inputs, **options)


def check_gradients(fn, *inputs, second=False):
    """gradcheck along one random direction through all inputs, which takes only a few solves."""

    def flat(vector):
        parts = vector.split([value.numel() for value in inputs])
        outputs = fn(*(part.view(value.shape) for part, value in zip(parts, inputs, strict=True)))
        return torch.cat([output.flatten() for output in torch.utils._pytree.tree_leaves(outputs)])

    vector = torch.cat([value.detach().flatten() for value in inputs]).requires_grad_()
    options = {"fast_mode": True, "atol": 1e-7, "rtol": 1e-5, "check_undefined_grad": False}
    assert torch.autograd.gradcheck(flat, vector, **options)
    if second:
        assert torch.autograd.gradgradcheck(flat, vector, **options)


def converged(solution):
    assert solution.success.all(), solution
    return *torch.utils._pytree.tree_leaves(solution.x), solution.cost


def only_the_kernel():
    """In this context the compiled backward may not hand any problem over to the eager one."""
    return mock.patch("torchnls.gradients.stationarity.attach", side_effect=AssertionError("the backward ran eagerly"))


def gradients_on(engine, solve, inputs):
    """Of a random mix of x and the cost of `solve(engine, *inputs)`. The mix is the same each time."""
    inputs = [value.clone().requires_grad_() for value in inputs]
    solution, generator = solve(engine, *inputs), torch.Generator().manual_seed(0)
    outputs = *torch.utils._pytree.tree_leaves(solution.x), solution.cost
    mix = [torch.randn(value.shape, generator=generator).to(value) for value in outputs]
    return torch.autograd.grad(outputs, inputs, mix, materialize_grads=True)
