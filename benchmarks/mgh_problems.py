"""Test functions of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), as residuals. The cost is Σ r²."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, cat, cos, exp, sin, stack


@dataclass(frozen=True)
class MghProblem:
    residual: Callable[[Tensor], Tensor]
    first: Sequence[float]
    minima: Sequence[float] = (0.0,)  # the costs of its known local minima

    @property
    def start(self) -> Tensor:
        return torch.tensor(self.first, dtype=torch.float64)

    def cost(self, x: Tensor) -> Tensor:
        return self.residual(x).square().sum()

    def is_solved(self, x: Tensor) -> bool:
        """The published costs have six digits."""
        return any(abs(float(self.cost(x)) - best) <= 1e-5 * best + 1e-12 for best in self.minima)


PROBLEMS: dict[str, MghProblem] = {}


def _problem(first: Sequence[float], *minima: float) -> Callable[[Callable[[Tensor], Tensor]], None]:
    def register(residual: Callable[[Tensor], Tensor]) -> None:
        PROBLEMS[residual.__name__] = MghProblem(residual, list(first), minima or (0.0,))

    return register


def _upto(count: int) -> Tensor:
    return torch.arange(1, count + 1, dtype=torch.float64)


def _table(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    padded = torch.nn.functional.pad(x, (1, 1))
    return padded[:-2], padded[2:]


def _rosenbrock(x: Tensor) -> Tensor:
    return cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _powell(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).unbind(1)
    return cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


PROBLEMS["rosenbrock"] = MghProblem(_rosenbrock, [-1.2, 1])
PROBLEMS["extended_rosenbrock"] = MghProblem(_rosenbrock, [-1.2, 1] * 5)
PROBLEMS["powell_singular"] = MghProblem(_powell, [3, -1, 0, 1])
PROBLEMS["extended_powell"] = MghProblem(_powell, [3, -1, 0, 1] * 3)


@_problem([0.5, -2], 0, 48.9842537)
def freudenstein_roth(x: Tensor) -> Tensor:
    return stack([-13 + x[0] + ((5 - x[1]) * x[1] - 2) * x[1], -29 + x[0] + ((x[1] + 1) * x[1] - 14) * x[1]])


@_problem([0, 1])
def powell_badly_scaled(x: Tensor) -> Tensor:
    return stack([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


@_problem([1, 1])
def brown_badly_scaled(x: Tensor) -> Tensor:
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@_problem([1, 1])
def beale(x: Tensor) -> Tensor:
    return _table(1.5, 2.25, 2.625) - x[0] * (1 - stack([x[1], x[1] ** 2, x[1] ** 3]))


@_problem([0.3, 0.4], 124.362182)
def jennrich_sampson(x: Tensor) -> Tensor:
    return 2 + 2 * _upto(10) - exp(_upto(10) * x[0]) - exp(_upto(10) * x[1])


@_problem([-1, 0, 0])
def helical_valley(x: Tensor) -> Tensor:
    turns = torch.atan2(-x[0], x[1]) / (2 * math.pi) + 0.25
    return stack([10 * (x[2] - 10 * turns), 10 * (x[:2].norm() - 1), x[2]])


@_problem([1, 1, 1], 8.21487e-3, 17.4286)
def bard(x: Tensor) -> Tensor:
    y = _table(0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39)
    u = _upto(15)
    return y - x[0] - u / ((16 - u) * x[1] + torch.minimum(u, 16 - u) * x[2])


@_problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x: Tensor) -> Tensor:
    half = _table(0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521, 0.3989)
    return x[0] * exp(-x[1] * ((8 - _upto(15)) / 2 - x[2]) ** 2 / 2) - cat([half, half[:-1].flip(0)])


@_problem([0.02, 4000, 250], 87.9458)
def meyer(x: Tensor) -> Tensor:
    y = _table(34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872)
    return x[0] * exp(x[1] / (45 + 5 * _upto(16) + x[2])) - y


@_problem([5, 2.5, 0.15])
def gulf(x: Tensor) -> Tensor:
    t = _upto(99) / 100
    return exp(-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]) - t


@_problem([0, 10, 20])
def box_3d(x: Tensor) -> Tensor:
    t = _upto(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


@_problem([-3, -1, -3, -1])
def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    return stack([10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


@_problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4, 1.02734e-3)
def kowalik_osborne(x: Tensor) -> Tensor:
    y = _table(0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246)
    u = _table(4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625)
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@_problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x: Tensor) -> Tensor:
    t = _upto(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


@_problem([1, 2, 1, 1, 1, 1], 0, 5.65565e-3)
def biggs_exp6(x: Tensor) -> Tensor:
    t = _upto(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


@_problem([0] * 6, 2.28767e-3)
def watson(x: Tensor) -> Tensor:
    powers = (_upto(29) / 29)[:, None] ** (_upto(6) - 1)
    rows = powers[:, :5] @ (_upto(5) * x[1:]) - (powers @ x) ** 2 - 1
    return cat([rows, stack([x[0], x[1] - x[0] ** 2 - 1])])


@_problem(range(1, 11), 7.08765e-5)
def penalty_1(x: Tensor) -> Tensor:
    return cat([1e-5**0.5 * (x - 1), (x @ x - 0.25)[None]])


@_problem([0.5] * 10, 2.93660e-4)
def penalty_2(x: Tensor) -> Tensor:
    grown, wanted = exp(x / 10), exp(_upto(10) / 10)
    pairs, singles = grown[1:] + grown[:-1] - wanted[1:] - wanted[:-1], grown[1:] - math.exp(-0.1)
    return cat([x[:1] - 0.2, 1e-5**0.5 * pairs, 1e-5**0.5 * singles, ((11 - _upto(10)) @ x**2 - 1)[None]])


@_problem([1 - j / 10 for j in range(1, 11)])
def variably_dimensioned(x: Tensor) -> Tensor:
    total = _upto(10) @ (x - 1)
    return cat([x - 1, stack([total, total**2])])


@_problem([0.1] * 10, 0, 2.79506e-5, 4.21863e-5)
def trigonometric(x: Tensor) -> Tensor:
    return 10 - cos(x).sum() + _upto(10) * (1 - cos(x)) - sin(x)


@_problem([0.5] * 10, 0, 1)
def brown_almost_linear(x: Tensor) -> Tensor:
    return cat([x[:-1] + x.sum() - 11, (math.prod(x.unbind()) - 1)[None]])


_GRID = _upto(10) / 11


@_problem((_GRID * (_GRID - 1)).tolist())
def boundary_value(x: Tensor) -> Tensor:
    return 2 * x - sum(_neighbours(x)) + (x + _GRID + 1) ** 3 / 242


@_problem((_GRID * (_GRID - 1)).tolist())
def integral_equation(x: Tensor) -> Tensor:
    kernel = torch.minimum(_GRID, _GRID[:, None]) * (1 - torch.maximum(_GRID, _GRID[:, None]))
    return x + kernel @ (x + _GRID + 1) ** 3 / 22


@_problem([-1] * 10)
def broyden_tridiagonal(x: Tensor) -> Tensor:
    before, after = _neighbours(x)
    return (3 - 2 * x) * x - before - 2 * after + 1


@_problem([-1] * 10)
def broyden_banded(x: Tensor) -> Tensor:
    band = torch.ones(10, 10, dtype=torch.float64).tril(1).triu(-5) - torch.eye(10)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@_problem([j / 9 for j in range(1, 9)], 3.51687e-3)
def chebyquad(x: Tensor) -> Tensor:
    values = [torch.ones_like(x), 2 * x - 1]
    for _ in range(7):
        values.append(2 * values[1] * values[-1] - values[-2])
    return stack(values[1:]).mean(1) + _table(*(1 / (k * k - 1) if k % 2 == 0 else 0 for k in range(1, 9)))


# As many equations as unknowns, and a root.
SYSTEMS = [name for name, p in PROBLEMS.items() if len(p.residual(p.start)) == len(p.first) and 0 in p.minima]
