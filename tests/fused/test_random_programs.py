"""The engines agree on programs that nobody wrote. Set TORCHNLS_PROGRAMS for a longer run."""

import functools
import os
import random

import pytest
import torch

from torchnls.problem.problem import Problem
from torchnls.trace.first_call import try_out
from torchnls.trace.playback import play
from torchnls.trace.record import Recorder

from ..support.helpers import F32, F64, autograd_jacobian, compiled_jacobian, gradients_on, only_the_kernel
from ..support.programs import RandomProgram, inputs_for, random_fit

COUNT = int(os.environ.get("TORCHNLS_PROGRAMS", 36))

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")

# The sizes at which the compiler turns to another way. Small programs reach those only if these are moved.
THRESHOLDS = {
    "reduction._STAGED_VALUES": [16],
    "reduction._FEWEST_STAGED_TRIPS": [2, 1000],
    "staging._LONGEST_STAGED_BODY": [0],
    "scheduler._LARGEST_TABLE": [0],
    "scheduler._WORTH_A_TABLE": [1],
    "solver.gram._MOST_PRODUCTS": [0, 10],
    "solver.gram._LARGEST_UNROLLED": [0],
    "solver.ldl._LARGEST_UNROLLED": [0],
    "solver.cost._MOST_UNKNOWNS_IN_A_HESSIAN": [0],
    "lower.problem._UNROLLED_ROWS": [1],
    "lower.array._UNROLLED_TERMS": [1],
    "llvm.emit._MOST_INLINED": [0],
    "llvm.slices._FEWEST_RESIDUALS": [1],
    "llvm.slices._LEAST_WORK": [0],
    "llvm.emit._LONGEST_BLOCK": [20],
    "llvm.assembler._MOST_SELECTIONS": [0],
    "llvm.assembler._LARGEST_UNROLLED": [0],
    "linear_forms._LEAST_SAVING": [100],
}


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(COUNT // 4))
def test_solution_and_gradients(seed, monkeypatch):
    rng = random.Random(seed)
    for name, values in THRESHOLDS.items():
        if seed % 2 and rng.random() < 0.6:
            monkeypatch.setattr(f"torchnls.fused.{name}", rng.choice(values))
    solve, inputs, program = random_fit(seed)
    fused, eager = (solve(engine, *inputs) for engine in ("fused", "eager"))
    if eager.iterations.max() > 300:
        pytest.skip("the solve crawls, so rounding decides where it ends")
    assert fused.success.all() and eager.success.all(), program
    assert torch.allclose(fused.x, eager.x, rtol=1e-8, atol=1e-8), program
    assert torch.allclose(fused.cost, eager.cost, rtol=1e-10), program
    with only_the_kernel():
        compiled = gradients_on("fused", solve, inputs)
    for actual, expected in zip(compiled, gradients_on("eager", solve, inputs), strict=True):
        assert torch.allclose(actual, expected, rtol=1e-6, atol=1e-7), program
