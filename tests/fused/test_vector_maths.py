"""The compiled elementary functions against torch's, over the whole range."""

import math

import pytest
import torch
import torch.nn.functional as F

from torchnls.fused.operations import MATH

from ..support.helpers import F32, F64, compiled_jacobian

SAMPLES = 60_000
UNARY = {name: getattr(torch, name) for name in sorted({*map(str, MATH)} - {"pow", "hypot", "atan2"})} | {
    "sqrt": torch.sqrt,
    "rsqrt": torch.rsqrt,
    "softplus": F.softplus,
    "logsigmoid": F.logsigmoid,
}
BINARY = {name: getattr(torch, name) for name in ("pow", "hypot", "atan2", "fmod", "remainder")}


def special_values(dtype):
    info = torch.finfo(dtype)
    values = [0.0, 0.5, 1.0, 2.0, 3.0, 2.5, 1 - info.eps / 2, 1 + info.eps, info.tiny, info.tiny * info.eps]
    values = torch.tensor([*values, info.max, math.inf, math.nan], dtype=dtype)
    return torch.cat([values, -values])


def samples(dtype):
    """Every exponent equally, then the places where formulas change or cancel."""
    bits = {F32: torch.int32, F64: torch.int64}[dtype]
    anywhere = torch.randint(torch.iinfo(bits).min, torch.iinfo(bits).max, (SAMPLES,), dtype=bits).view(dtype)
    uniform = 2 * torch.rand(SAMPLES, dtype=F64) - 1
    overflow = math.log(torch.finfo(dtype).max)
    parts = [
        *(uniform * width for width in (1, 4, 30, 1.2 * overflow, 2e5, 2e9)),
        uniform.sign() * (1 + torch.randn(SAMPLES, dtype=F64) * 10 ** (-16 * uniform.abs())),
        uniform.sign() * 10 ** (-20 * uniform.abs()),
        uniform.sign() * overflow + uniform.roll(1),
        torch.arange(SAMPLES, dtype=F64) * (math.pi / 2),
    ]
    return torch.cat([anywhere, *(part.to(dtype) for part in parts)])


def compiled(fn, *operands):
    pad = -len(operands[0]) % 64
    data = [F.pad(operand, (0, pad)).view(-1, 64) for operand in operands]
    x = torch.ones(len(data[0]), 1, dtype=operands[0].dtype)
    return compiled_jacobian(lambda x, *data: fn(*data) * x, x, *data)[0].flatten()[: len(operands[0])]


def ulps(actual, expected):
    info = torch.finfo(expected.dtype)
    spacing = info.eps * 2 ** (expected.double().frexp().exponent.double() - 1)
    spacing = torch.where(expected.abs() < info.tiny, info.tiny * info.eps, spacing)
    same = (actual == expected) | (actual.isnan() & expected.isnan())
    return torch.where(same, 0.0, (actual.double() - expected.double()).abs() / spacing).nan_to_num(math.inf)


def assert_within_4_ulp(fn, *operands):
    actual = compiled(fn, *operands)
    # torch has a vector and a scalar form of each function, which differ near overflow and underflow.
    scalar_form = fn(*(operand.repeat_interleave(2)[::2] for operand in operands))
    error = torch.minimum(ulps(actual, fn(*operands)), ulps(actual, scalar_form))
    worst = int(error.argmax())
    at = [operand[worst].item() for operand in operands]
    assert error[worst] <= 4, f"{error[worst]} ulp at {at}: {actual[worst]} for {scalar_form[worst]}"


@pytest.mark.slow
@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_argument(name, dtype):
    assert_within_4_ulp(UNARY[name], torch.cat([special_values(dtype), samples(dtype)]))


@pytest.mark.slow
@pytest.mark.parametrize("name", BINARY)
def test_functions_of_two_arguments(name, dtype):
    first, second = torch.cartesian_prod(special_values(dtype), special_values(dtype)).T
    a, b = samples(dtype), samples(dtype)
    assert_within_4_ulp(BINARY[name], torch.cat([first, a, a]), torch.cat([second, b, b[torch.randperm(len(b))]]))


def test_powers_whose_results_span_the_range(dtype):
    base = samples(dtype).abs()
    limit = math.log(torch.finfo(dtype).max)
    exponent = (2 * torch.rand_like(base) - 1) * limit / base.log()
    assert_within_4_ulp(torch.pow, torch.cat([base, -base]), torch.cat([exponent, exponent.round()]))


@pytest.mark.slow
@pytest.mark.parametrize("exponent", [-4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 5, 2.5, 0.3])
def test_literal_powers(exponent, dtype):
    assert_within_4_ulp(lambda a: a**exponent, torch.cat([special_values(dtype), samples(dtype)]))
