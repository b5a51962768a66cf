"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, atan, cos, exp, sin

FIRST_DATA_LINE = 61


def _rational(degree: int) -> Callable[[Tensor, Tensor], Tensor]:
    def model(b: Tensor, x: Tensor) -> Tensor:
        above = b[0] + sum(b[k] * x**k for k in range(1, degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def _enso(b: Tensor, x: Tensor) -> Tensor:
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * math.pi * x / period) + s * sin(2 * math.pi * x / period) for period, c, s in waves)


def _two_peaks(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + sum(b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))


_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _two_peaks,
    "Hahn1 Thurber": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / math.pi,
}
MODELS = dict(sorted((name, model) for names, model in _MODELS.items() for name in names.split()))


@dataclass(frozen=True)
class NistProblem:
    name: str
    starts: Tensor  # (2, n)
    certified: Tensor
    deviations: Tensor
    x: Tensor
    y: Tensor

    def residual(self, b: Tensor) -> Tensor:
        return MODELS[self.name](b, self.x) - self.y


def read(folder: Path, name: str) -> NistProblem:
    def table(lines: list[str]) -> Tensor:
        return torch.tensor([[float(word) for word in line.split()] for line in lines], dtype=torch.float64)

    lines = (folder / f"{name}.dat").read_text().splitlines()
    values = table([line.split("=")[1] for line in lines if re.match(r"\s*b\d+ *=", line)])
    data = table([line for line in lines[FIRST_DATA_LINE - 1 :] if line.strip()])
    y = data[:, 0].log() if name == "Nelson" else data[:, 0]
    return NistProblem(name, values[:, :2].T, values[:, 2], values[:, 3], data[:, 1:].squeeze(1), y)


def digits(found: Tensor, certified: Tensor) -> Tensor:
    """The correct digits of the worst parameter, from 0 to the 11 that NIST certifies."""
    error = ((found - certified) / certified).abs().amax(-1)
    return (-error.log10()).nan_to_num(0.0, posinf=11.0).clamp(0, 11)
