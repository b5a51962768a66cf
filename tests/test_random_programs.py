"""The engines agree on programs that nobody wrote. Set TORCHNLS_PROGRAMS for a longer run."""

import os

import pytest
import torch

from torchnls import least_squares

from .helpers import F32, F64, autograd_jacobian, compiled_jacobian
from .programs import RandomProgram

COUNT = int(os.environ.get("TORCHNLS_PROGRAMS", 36))


def inputs_for(program, dtype):
    return torch.randn(5, program.n, dtype=dtype), torch.randn(5, *program.data_shape, dtype=dtype)


@pytest.mark.parametrize("seed", range(COUNT))
def test_residual_and_jacobian(seed):
    program, dtype = RandomProgram(seed), F32 if seed % 4 == 0 else F64
    x, y = inputs_for(program, dtype)
    tolerance = 2e-3 if dtype == F32 else 1e-10
    for actual, expected in zip(compiled_jacobian(program, x, y), autograd_jacobian(program, x, y), strict=True):
        assert torch.allclose(actual, expected, rtol=tolerance, atol=tolerance), program


@pytest.mark.parametrize("seed", range(COUNT // 4))
def test_solution(seed):
    program = RandomProgram(10**6 + seed, smooth=True, length=10)
    truth, y = inputs_for(program, F64)
    targets = autograd_jacobian(program, truth, y)[0]
    targets += 0.05 * torch.randn_like(targets)

    def residual(x, y, target, prior):
        return torch.cat([part.flatten() for part in program(x, y)]) - target, x - prior

    inputs = (residual, truth + 0.05, y, targets, truth)
    options = {"in_dims": 0, "method": "gn" if seed % 3 == 0 else "lm"}
    fused, eager = (least_squares(*inputs, engine=engine, **options) for engine in ("fused", "eager"))
    assert fused.success.all() and eager.success.all(), program
    assert torch.allclose(fused.x, eager.x, rtol=1e-8, atol=1e-8), program
    assert torch.allclose(fused.cost, eager.cost, rtol=1e-10), program
