"""Every kind of operation that compiles, against plain autograd: r and J."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from ..support.helpers import F64, autograd_jacobian, compiled_jacobian

generator = torch.Generator().manual_seed(0)
A = torch.randn(20, 6, dtype=F64, generator=generator)
T = torch.linspace(0.1, 2, 20, dtype=F64)
LONG = torch.linspace(0.1, 2, 700, dtype=F64)
PICK = torch.randint(0, 6, (20,), generator=generator)
with torch.random.fork_rng():
    torch.manual_seed(0)
    NET = nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 24), nn.GELU(), nn.Linear(24, 9)).double()
    NORMED = nn.Sequential(nn.Linear(6, 7), nn.LayerNorm(7), nn.BatchNorm1d(7), nn.Dropout(), nn.PReLU())
    NORMED = NORMED.double().eval()


def filled(x, y):
    out = torch.zeros(3, 4, dtype=x.dtype)
    out[0] = x[:4]
    out[1:, 1:3] = y[:4].view(2, 2) * x[4]
    out[2, 3] = 7.0
    before = out * 2
    out[:, 0] += x[3:]
    out.diagonal().mul_(x[5])
    out[1].zero_()
    return out + before


def filled_columns(x, y):
    out = x.new_empty(20, 2)
    out[:, 0] = x[0] * T - y
    out[:, 1] = torch.sin(x[1] * T)
    out[3:9:2, 1] *= x[2]
    return out


def constant_changed_after_use(x, y):
    weights = torch.ones(6, dtype=x.dtype)
    first = x + weights
    weights[2] = 5.0
    return first * weights


def written_through_a_view(x, y):
    z = x * 1
    view = z.view(2, 3).t()
    view[1] = y[:2]
    return z.add_(1).unsqueeze_(0)


def masked_writes(x, y):
    r = A @ x - y
    r[r < 0] = 0.5
    r[[1, 4]] = x[:2] ** 2
    r[T > 1.8] = x[2] * y[-2:]
    return r


def long_chain(x, y):
    state = x[:2]
    for _ in range(150):
        state = state + 0.01 * torch.stack([state[1], -x[2] * torch.sin(state[0])])
    return state - y[:2]


def element_by_element(x, y):
    out = torch.zeros(20, dtype=x.dtype)
    for i in range(20):
        out[i] = x[i % 6] * y[i] + (out[i - 1].clone() if i else 0)
    return out


def into(x, y):
    out = torch.empty(20, dtype=x.dtype)
    torch.mul(y, y, out=out)
    return out * x[0]


CASES = {
    "arithmetic": lambda x, y: (2 - x[0] * T + 3 / x[1]) / (1 + y * y) - torch.add(y, x[2], alpha=0.5) + (-x[3]),
    "powers": lambda x, y: [x**2, x**3, x**-1, x**0.5, x**-0.5, x**1.5, x**2.3, 2**x, x ** x.flip(0), T ** x[0], x**0],
    "exp and log": lambda x, y: [f(x) for f in (torch.exp, torch.exp2, torch.expm1, torch.log, torch.log2, torch.log10, torch.log1p)],
    "trigonometry": lambda x, y: [f(x) for f in (torch.sin, torch.cos, torch.tan, torch.asin, torch.acos, torch.atan, torch.sinc)],
    "hyperbolic": lambda x, y: [f(x) for f in (torch.sinh, torch.cosh, torch.tanh, torch.asinh, torch.atanh)] + [(x + 1).acosh()],
    "error functions": lambda x, y: [x.erf(), x.erfc(), torch.special.ndtr(x)],
    "two arguments": lambda x, y: [f(x, y[:6] * x[0]) for f in (torch.atan2, torch.hypot, torch.logaddexp, torch.fmod, torch.remainder, torch.copysign)],
    "kin": lambda x, y: [x.logit(), x.rsqrt(), x.reciprocal(), x.square(), x.deg2rad(), x.rad2deg(), torch.xlogy(x, x), torch.special.xlog1py(x, x)],
    "fused arithmetic": lambda x, y: [x.lerp(y[:6], 0.3), x.lerp(y[:6], x), x.addcmul(x, y[:6], value=2), x.addcdiv(y[:6], x)],
    "activations": lambda x, y: [f(3 * x[0] * y) for f in (torch.sigmoid, F.softplus, F.relu, F.leaky_relu, F.elu, F.selu, F.celu, F.silu, F.gelu, F.mish)],
    "more activations": lambda x, y: [f(3 * x[0] * y) for f in (F.hardtanh, F.relu6, F.hardswish, F.hardsigmoid, F.logsigmoid, F.softsign, F.softshrink, F.tanhshrink)],
    "activation settings": lambda x, y: [F.softplus(x, 2.0, 1.0), F.gelu(x, approximate="tanh"), F.threshold(x, 0.5, 2.0)],
    "rounding": lambda x, y: [x[0] * f(3 * y * x[1]) for f in (torch.floor, torch.ceil, torch.round, torch.trunc, torch.frac, torch.sign)],
    "integer division": lambda x, y: [x[0] * (y // 0.3), x[1] * y.div(0.3, rounding_mode="trunc"), x[2] * (y.mul(9).long() % 4), x[3] * y.round(decimals=1)],
    "abs and clamp": lambda x, y: [(x - 0.5).abs(), x.clamp(0.3, 0.6), x.clamp(min=y[:6]), x.clamp(max=x[0]), x.clamp_min(0.5), x.clip(y[:6], x[1])],
    "min and max": lambda x, y: [f(x, x.flip(0) * y[:6]) for f in (torch.maximum, torch.minimum, torch.fmax, torch.fmin, torch.max)] + [torch.maximum(x, x[0])],
    "where": lambda x, y: [torch.where(y > x[0], x[1] * y, 2.0), torch.where((y <= 0) | (T >= 1) & ~(y == 1), x[2], x[3]), (x[0] * y).masked_fill(y < 0, 3.0)],
    "masks as numbers": lambda x, y: [(y > 0) * x[0], (y != 0).double() * x[1], torch.logical_xor(y > 0, T > 1) * x[2], y.isfinite() * x[3], (y > 0).sum() * x[4]],
    "nan handling": lambda x, y: [y.log().nan_to_num(2.0) * x[0], y.log().isnan() * x[1], y.log().nansum() * x[2], y.log().nanmean() * x[3]],
    "broadcasting": lambda x, y: x[:3, None, None] * y.view(4, 5) + x[1:, None].T,
    "views": lambda x, y: [(x[0] * y).view(4, 5).t().reshape(2, 10)[:, 1::3], x.view(2, 3).permute(1, 0).flatten(), x[None].expand(3, 6).narrow(1, 2, 3)],
    "windows": lambda x, y: [(A @ x).unfold(0, 3, 2), (A @ x).diff(), (A @ x).diff(n=2), torch.outer(A @ x, y).diagonal(1), (A @ x).view(4, 5).flatten()[3:17]],
    "unbind and split": lambda x, y: [a * b for a, b in zip(x.unbind(), y.chunk(7), strict=False)] + list(x.split([2, 4])),
    "stack": lambda x, y: torch.stack([x[0] * T - y, x[1] * T.sin(), y], dim=-1).reshape(-1),
    "cat": lambda x, y: torch.cat([A @ x - y, 0.1 * x, x.new_zeros(0), x[:1] * LONG]).exp(),
    "cat then multiply": lambda x, y: torch.cat([A[:, :2] * x[0], torch.ones(20, 1, dtype=F64)], 1) @ x[3:],
    "flip, roll, repeat": lambda x, y: [(A @ x).flip(0), (A @ x).roll(3), (A * x).roll((1, -2), (0, 1)), (A * x).roll(7), x.repeat(2, 3), x.repeat_interleave(2)],
    "pad": lambda x, y: [F.pad(A * x, (1, 2, 0, 1), value=3.0), F.pad(A @ x, (-2, 3))],
    "triangles": lambda x, y: [(A * x).tril(), (A * x).triu(2), x.diag(), x.diag(-1), torch.outer(x, x).trace(), (A @ x).diag().sum(0)],
    "sums": lambda x, y: [(A * x).sum(), (A * x).sum(0), (A * x).sum(-1, keepdim=True), (A * x).mean((0, 1)), x.prod(), x[0].sum(), (LONG * x[0]).sin().mean()],
    "centred": lambda x, y: (model := torch.exp(-x[0] * LONG)) / model.sum() - model.mean() * x[1],
    "spread": lambda x, y: [(A @ x).var(), (A * x).std(0), (A * x).var(1, correction=0, keepdim=True)],
    "norms": lambda x, y: [x.norm(), (A - x).norm(dim=1), x.norm(1), x.norm(3), torch.linalg.norm(A * x), (A @ x).norm(torch.inf), F.normalize(x, dim=0), (x - x).norm()],
    "distances": lambda x, y: [torch.cdist(A[:, :3], x.view(2, 3)), x.dist(y[:6]), F.pairwise_distance(x, y[:6])],
    "extrema": lambda x, y: [(A @ x).max(), x.min(), (A * x).amax(0), (A * x).amin(1), (A * x).max(0).values, (A * x).min(1, True).values, x.expand(3, 6).amax()],
    "positions": lambda x, y: [x[0] * (A * x).argmax(), x[1] * (A * x).argmin(0), x[2] * (A * x).max(1).indices, x[3] * (y > 0).any() + x[4] * (y > 0).all()],
    "softmax": lambda x, y: [x.softmax(0), (A * x).softmax(0), (A * x).log_softmax(1), (A @ x).logsumexp(0)],
    "scans": lambda x, y: [x.cumsum(0), x.cumprod(0), (A * x).cumsum(0), (LONG[:100] * x[0]).sin().cumsum(0), torch.trapezoid(A @ x, T), torch.linalg.vander(x[:3])],
    "dot and matmul": lambda x, y: [x.dot(x), A @ x, y @ (A * x), x.view(2, 3) @ x.view(3, 2), A.view(20, 2, 3) @ x[:3], A.view(20, 2, 3) @ (A * x).view(20, 3, 2)],
    "product and sum": lambda x, y: [torch.addmv(y, A, x, beta=2, alpha=3), torch.addmm(x[0], A, x.view(6, 1)), torch.addr(A, y, x), torch.kron(x[:2], y[:3])],
    "einsum": lambda x, y: [torch.einsum("mi,ij,mj->m", A[:, :2], x[:4].view(2, 2), A[:, 2:4]), torch.einsum("i,j->ji", x, y), torch.tensordot(A, x, 1)],
    "cross": lambda x, y: [torch.linalg.cross(x[:3], x[3:]), torch.linalg.cross(A[:, :3], x[None, 3:]), torch.cross(x.view(3, 2), y[:6].view(3, 2), dim=0)],
    "index by a list": lambda x, y: [x[[0, 2, -1]], x[torch.tensor([[0, 3], [3, 1]])], x.view(2, 3)[:, [2, 0]], x.view(2, 3)[[0, 1], [2, 1]]],
    "index by a tensor": lambda x, y: [x.exp()[PICK] - y, (A @ x)[PICK], x.index_select(0, PICK), (A * x).gather(1, PICK[:, None]), F.embedding(PICK % 3, x.view(3, 2))],
    "index by data": lambda x, y: [x[(y.abs() * 9).long() % 6], (A @ x)[(y > 0).long() * 7 - 3], T[(x * 19).long()] * x],
    "index apart": lambda x, y: (A * x).view(2, 10, 6)[[0, 1, 1], :, [5, 0, 2]],
    "shared mask": lambda x, y: [(A @ x - y)[T > 1], (A * x)[A > 0]],
    "scatter": lambda x, y: [x.index_add(0, PICK, x[0] * y), x.scatter_add(0, PICK, x[1] * y), y.scatter(0, PICK[:1], x[:1]), y.index_copy(0, torch.arange(6), x), x.index_fill(0, PICK[:2], 3.0)],
    "network": lambda x, y: NET(x) - y[:9],
    "network on points": lambda x, y: NET(A * x),
    "network of unknowns": lambda x, y: F.linear(torch.tanh(F.linear(T[:, None], x[:2, None], x[2:4])), x[None, 4:])[:, 0] - y,
    "normalisation layers": lambda x, y: NORMED(A * x),
    "mixed precision": lambda x, y: (x.float() * 0.5 + torch.arange(6)).double().mul(1e-9) + x,
    "a function of one axis and of two": lambda x, y: torch.hypot(x[[1, 2, 0], None] * x[[1, 2, 0]], 2 + x[[1, 2, 0], None].cos()).asinh().mean(),
    "pytree": lambda x, y: {"fit": A @ x - y, "prior": (x[0], x[1:] * 2)},
    **{fn.__name__: fn for fn in (filled, filled_columns, constant_changed_after_use, written_through_a_view)},
    **{fn.__name__: fn for fn in (masked_writes, long_chain, element_by_element, into)},
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_residual_and_jacobian_match_autograd(name):
    x, y = 0.1 + 0.8 * torch.rand(5, 6, dtype=F64), torch.randn(5, 20, dtype=F64)
    actual, expected = compiled_jacobian(CASES[name], x, y), autograd_jacobian(CASES[name], x, y)
    # torch's derivative of hardsigmoid has a float32 constant.
    torch.testing.assert_close(actual, expected, rtol=1e-7 if "more act" in name else 1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "fn",
    [torch.abs, torch.relu, F.hardtanh, lambda x: x.norm(), lambda x: x**1.5,
     lambda x: torch.maximum(x, 2 * x), lambda x: 0.0**(x + 1), lambda x: x.amax(), lambda x: x.max(0).values],
)  # fmt: skip
def test_derivatives_at_kinks_are_torchs(fn):
    x = torch.tensor([[0.0, 0.0], [1.0, 1.0], [0.0, 1.0]], dtype=F64)
    torch.testing.assert_close(compiled_jacobian(fn, x), autograd_jacobian(fn, x))


def test_a_value_on_the_bound_of_a_clamp_can_still_move():
    _, jacobian = compiled_jacobian(lambda x: x.clamp(0, 1), torch.tensor([[0.0, 1.0]], dtype=F64))
    torch.testing.assert_close(jacobian[0], torch.eye(2, dtype=F64))


@pytest.mark.parametrize("kind", [torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64, torch.bool])
def test_integer_data_computes_as_in_torch(kind):
    x, counts = torch.rand(3, 2, dtype=F64), torch.randint(0, 250, (3, 9)).to(kind)
    shared = counts[0].clone()

    def residual(x, counts):
        return x[:1] * (counts * counts + counts) - x[1:] * shared

    torch.testing.assert_close(compiled_jacobian(residual, x, counts), autograd_jacobian(residual, x, counts))
