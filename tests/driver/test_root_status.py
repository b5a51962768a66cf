"""The status of `root` is true both ways."""

import math

import pytest
import torch

from torchnls import Status, root
from torchnls.driver.verdict.root import RootVerdict
from torchnls.methods.status import Reason

from ..support.helpers import F64, close, tensor


def bratu(u):
    return u[0], u.diff(2) * (len(u) - 1) ** 2 + u[1:-1].exp(), u[-1]


def powell(x):
    return x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2


ROOTLESS = {
    "parabola": (lambda x: (x - 2020) ** 2 + 0.5, [2010]),
    "narrower than an ulp": (lambda x: (x - 1.7e9) ** 2 + 100, [1.6e9]),
    "huge start": (lambda x: x * x + 1e-6, [1e12]),
    "huge neighbour": (lambda x: (x[0] - 1e9, x[1].abs() + 1e-2), [1, 3]),
    "tiny units": (lambda x: (x[0] - 1, 1e-20 * (x[0] - 2)), [3]),
    "jump": (lambda x: x + 1e-3 * torch.where(x >= 0, 1, -1), [1]),
    "pole": (lambda x: 1 / x.cos(), [math.pi / 2]),
}
ROOTS = {
    "hidden constant": (lambda x: x.exp() - 1.001, [0], [math.log(1.001)]),
    "double": (lambda x: (x - 3) ** 2, [1e-30], [3]),
    "rounded coefficients": (lambda x: x * x - 1.4 * x + 0.49, [0], [0.7]),
    "two multiplicities": (lambda x: (x[0] ** 2, (x[0] + x[1]) ** 5), [10, 10], [0, 0]),
    "powell": (powell, [3, -1, 0, 1], [0, 0, 0, 0]),
    "tiny units": (lambda x: (x[0] ** 2 - 2, 1e-20 * (x[1] ** 2 - 3)), [1, 30], [2**0.5, 3**0.5]),
    "saddle": (lambda x: (x[0] * x[1] - 1, x[0] - x[1]), [0, 0], [1, 1]),
}


@pytest.fixture
def verdicts(monkeypatch):
    """Those that the test has caused."""
    seen, judge = [], RootVerdict.judge
    monkeypatch.setattr(RootVerdict, "judge", lambda *arguments: seen.append(judge(*arguments)) or seen[-1])
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("name", ROOTLESS)
@pytest.mark.parametrize("method", ["newton", "lm"])
def test_no_success_without_a_root(name, method, dtype):
    f, start = ROOTLESS[name]
    assert not root(f, tensor(*start, dtype=dtype), method=method, engine="eager", max_iter=80).success


@pytest.mark.parametrize("name", ROOTS)
@pytest.mark.parametrize("method", ["newton", pytest.param("newton-krylov", marks=pytest.mark.slow)])
def test_roots_that_no_relative_tolerance_finds(name, method, dtype):
    f, start, expected = ROOTS[name]
    solution = root(f, tensor(*start, dtype=dtype), method=method, engine="eager")
    assert solution.success
    close(solution.x.abs(), expected, 1e-7 if dtype == F64 else 1e-3)


@pytest.mark.parametrize(
    ("g", "start"), [(lambda x: (-x).exp(), 0), (lambda x: (-x).exp(), 1e3), (torch.reciprocal, 1)]
)
def test_a_residual_that_only_tends_to_zero_names_its_unknown(g, start, verdicts):
    solution = root(lambda x: (x[0] - 1, g(x[1])), tensor(1, start), engine="eager")
    assert solution.status == Status.STALLED
    assert (int(verdicts[-1].reason), int(verdicts[-1].measure)) == (Reason.RECEDES, 1)


@pytest.mark.parametrize("engine", ["eager", pytest.param("fused", marks=pytest.mark.slow)])
def test_ordinary_batches_need_no_verdict(engine, dtype, verdicts):
    generator = torch.Generator().manual_seed(0)
    w, u = (torch.randn(*shape, generator=generator, dtype=dtype) for shape in ((4, 4), (200, 4)))
    for f in (lambda z, u: (0.15 * w @ z + u).relu() - z, lambda z, u: z - 0.7 * z.sin() - u):
        cold = root(f, torch.zeros_like(u), u, in_dims=0, engine=engine)
        warm = root(f, cold.x, u, in_dims=0, engine=engine)
        assert cold.success.all() and warm.success.all()
        assert torch.vmap(f)(warm.x, u).abs().max() < 32 * torch.finfo(dtype).eps
    assert not verdicts


def test_end_values_as_equations(dtype):
    solution = root(bratu, torch.zeros(21, dtype=dtype), engine="eager")
    assert solution.success
    close(solution.x[10], 0.14054, 1e-3)  # 2 log cosh(θ/4), where θ = √2 cosh(θ/4)
