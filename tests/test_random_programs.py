"""The engines agree on programs that nobody wrote. Set TORCHNLS_PROGRAMS for a longer run."""

import functools
import os

import pytest
import torch

from torchnls.fused.record import Recorder
from torchnls.gradients.playback import play
from torchnls.problem.problem import Problem
from torchnls.problem.trial import try_out

from .helpers import F32, F64, autograd_jacobian, compiled_jacobian, gradients_on, only_the_kernel
from .programs import RandomProgram, inputs_for, random_fit

COUNT = int(os.environ.get("TORCHNLS_PROGRAMS", 36))


@pytest.mark.parametrize("seed", range(COUNT))
def test_residual_and_jacobian(seed):
    program, dtype = RandomProgram(seed), F32 if seed % 4 == 0 else F64
    x, y = inputs_for(program, dtype)
    tolerance = 2e-3 if dtype == F32 else 1e-10
    for actual, expected in zip(compiled_jacobian(program, x, y), autograd_jacobian(program, x, y), strict=True):
        assert torch.allclose(actual, expected, rtol=tolerance, atol=tolerance), program


@pytest.mark.parametrize("seed", range(COUNT))
def test_a_tape_plays_back_as_its_function(seed):
    program = RandomProgram(seed)
    x, y = inputs_for(program, F64)
    problem, recorder = try_out(lambda dtype: Problem(program, x, (y,), 0, dtype), Recorder)
    played = torch.vmap(functools.partial(play, recorder.recording()))(x, y)
    assert torch.allclose(played, torch.stack(list(map(problem.residual, x, y))), rtol=1e-11, atol=1e-11), program


@pytest.mark.parametrize("seed", range(COUNT // 4))
def test_solution_and_gradients(seed):
    solve, inputs, program = random_fit(seed)
    fused, eager = (solve(engine, *inputs) for engine in ("fused", "eager"))
    assert fused.success.all() and eager.success.all(), program
    assert torch.allclose(fused.x, eager.x, rtol=1e-8, atol=1e-8), program
    assert torch.allclose(fused.cost, eager.cost, rtol=1e-10), program
    with only_the_kernel():
        compiled = gradients_on("fused", solve, inputs)
    for actual, expected in zip(compiled, gradients_on("eager", solve, inputs), strict=True):
        assert torch.allclose(actual, expected, rtol=1e-6, atol=1e-7), program
