"""The few numbers that stand for a batch."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..driver.callbacks import Iterate, Outcome

MEASURES = ("cost", "gradient_norm", "step_size", "damping", "radius", "gain_ratio")


def finite(values: Tensor) -> Tensor:
    values = values.detach().cpu().double().reshape(-1)
    return values[values.isfinite()]


def median(values: Tensor) -> float:
    values = finite(values)
    return float(values.median()) if len(values) else math.nan


def fraction(flags: Tensor) -> float:
    return float(flags.float().mean())


def measures(iterate: Iterate) -> dict[str, Tensor]:
    return {name: getattr(iterate, name) for name in MEASURES if getattr(iterate, name) is not None}


def summary(outcomes: Sequence[Outcome]) -> dict[str, float]:
    iterations, failed, cost = (torch.cat([v.reshape(-1).cpu() for v in side]) for side in zip(*outcomes, strict=True))
    return {
        "iterations_mean": float(iterations.double().mean()),
        "iterations_max": float(iterations.max()),
        "failures": float(failed.sum()),
        "failure_share": fraction(failed),
        "final_cost": median(cost),
    }


def is_first_rank() -> bool:
    distributed = torch.distributed
    return not (distributed.is_available() and distributed.is_initialized()) or distributed.get_rank() == 0


def missing(what: str, extra: str) -> ImportError:
    return ImportError(f'{what} is not installed. Install it with: pip install "torchnls[{extra}]"')
