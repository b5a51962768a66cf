"""The fused engine among threads, processes and signals, and at the edges of its inputs' memory."""

import _thread
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
import torch

from torchnls import Fixed, least_squares, minimize
from torchnls.fused import ir
from torchnls.fused.llvm import threads

from ..support.helpers import F64, close, decay, decays, tensor


def fit_and_gradient(p0, t, y, rate=1.0):
    y = y.clone().requires_grad_()
    x = least_squares(lambda p, y: decay(p, rate * t, y).sinh(), p0, y, in_dims=0, engine="fused").x
    return x.detach(), torch.autograd.grad(x.sum(), y)[0]


def test_python_threads_compile_and_solve_at_once():
    p0, t, y = decays(2001, points=11)
    rates = [1 + k / 10 for k in range(8)]

    def fit(rate):
        torch.set_num_threads(2)
        return fit_and_gradient(p0, t, y, rate)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(fit, rates * 3))
    for rate, results in zip(rates * 3, found, strict=True):
        assert all(map(torch.equal, results, fit(rate)))


def test_a_kernel_that_runs_out_of_fuel_goes_on_where_it_was():
    inputs = decays(2001, points=11)
    expected = fit_and_gradient(*inputs)
    torch.set_num_threads(2)
    for launcher in (threads._launcher(), threads._python_pool()):
        with mock.patch.multiple(threads, _LONGEST_RUN=0, _launcher=lambda launcher=launcher: launcher):
            assert all(map(torch.equal, fit_and_gradient(*inputs), expected))


@pytest.mark.parametrize("count", [1, 64])
def test_ctrl_c_interrupts_a_solve_without_end(count):
    torch.set_num_threads(2)

    def solve(max_iter):  # each step is tiny, and goes downhill
        options = {"method": "newton", "line_search": Fixed(1e-12), "engine": "fused", "max_iter": max_iter}
        return minimize(lambda x: x[0].cosh(), torch.ones(count, 1, dtype=F64), in_dims=0, **options)

    assert (solve(5).iterations == 5).all()
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solve(10**14)
    assert (solve(5).iterations == 5).all()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks, and protects pages")
def test_forks_workers_and_inputs_between_forbidden_pages():
    script = Path(__file__).parents[1] / "support" / "in_its_own_process.py"
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and caps its memory")
@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["first_solve_after_a_fork before", "first_solve_after_a_fork after", "past_the_limits"]
)
def test_what_would_hang_or_exhaust_memory(command):
    """The fork comes before or after the import of torchnls."""
    root = Path(__file__).parents[2]
    result = subprocess.run(
        [sys.executable, "-m", *f"tests.support.{command}".split()], capture_output=True, text=True, cwd=root
    )
    assert result.returncode == 0, result.stderr


def unrolled_ode(x, y):
    for _ in range(4000):
        x = x + 1e-3 * x.sin()
    return x - y


def dense_layers(x, y):
    weights = torch.eye(len(x), dtype=x.dtype) + 1e-3
    for _ in range(30):
        x = torch.stack((weights @ x).tanh().unbind())
    return x - y


@pytest.mark.parametrize(("residual", "n"), [(unrolled_ode, 1), (dense_layers, 100)])
def test_a_residual_too_large_to_compile_is_given_up_early(residual, n):
    y, before = torch.full((n,), 0.1, dtype=F64), next(ir._ids)
    with mock.patch("torchnls.fused.llvm.jit.emit") as emit, pytest.raises(ValueError, match=r"too large|more than"):
        least_squares(residual, y, y, engine="fused")
    assert not emit.called and next(ir._ids) - before < 100_000


def test_an_empty_batch_and_empty_data():
    y = torch.zeros(0, 12, dtype=F64, requires_grad=True)
    solution = least_squares(decay, tensor(1, 1), torch.ones(12, dtype=F64), y, in_dims=(None, None, 0))
    assert solution.x.shape == (0, 2) and torch.autograd.grad(solution.x.sum(), y)[0].shape == y.shape
    y, goal = torch.zeros(3, 0, dtype=F64, requires_grad=True), tensor(2, grad=True)
    solution = least_squares(lambda x, y: (x - y, x - goal), tensor(1), y, in_dims=(None, 0), engine="fused")
    close(solution.x, 2)
    by_y, by_goal = torch.autograd.grad(solution.x.sum(), (y, goal))
    assert by_y.shape == y.shape and by_goal == 3
