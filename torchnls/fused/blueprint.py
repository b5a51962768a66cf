"""What a kernel is made from, and the memory that it reads.

The residual's recording is made or confirmed on every call. The library's own functions around it, which weigh it
and move x on its manifolds, are recorded once for each structure.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem.chart import Chart
from ..problem.objective import Formula
from ..problem.problem import Problem
from ..problem.wrappers import unwrapped
from .errors import Unsupported
from .record import Recorder, Recording, Tape


class Stage(NamedTuple):
    """A recorded function whose Python numbers are constants."""

    tape: Tape
    constants: tuple[float, ...]


class Curvature(NamedTuple):
    retract: Stage  # (x, step, landing) → x
    coordinates: Stage
    custom: tuple[bool, ...]


class Option(NamedTuple):
    size: int  # for one problem
    dtype: torch.dtype
    shared: bool


class Blueprint(NamedTuple):
    """Keys the cache of kernels."""

    residual: Tape
    objective: Stage | None  # (r, change of r, *weighting) → the rows, and their change
    weighting: tuple[Option, ...]
    bounds: tuple[Option, ...]
    curvature: Curvature | None
    scalar: bool


def _record(fn: Callable[..., Tensor], *examples: Tensor) -> Recording:
    recorder = Recorder()
    recorder.observe(fn, examples[0], examples[1:])
    return recorder.recording()


@functools.lru_cache(maxsize=64)
def _objective(terms: Any, size: int, dtype: torch.dtype, kinds: tuple[Any, ...]) -> Recording:
    formula = Formula(terms, constraints=0)
    keys = [key for key, _, _ in kinds]

    def rows(r: Tensor, change: Tensor, *values: Tensor) -> Tensor:
        return torch.stack(formula.rows(r, change, dict(zip(keys, values, strict=True))))

    shapes = [(size, dtype), (size, dtype), *((shape, kind) for _, shape, kind in kinds)]
    return _record(rows, *(torch.ones(shape, dtype=kind, device="cpu") for shape, kind in shapes))


def _chart(chart: Chart, x: Tensor) -> tuple[Recording, Recording]:
    try:
        retract = _record(chart.retract, x.clone(), x.new_zeros(chart.n), x.new_zeros(chart.n))
    except Unsupported as obstacle:
        raise Unsupported(str(obstacle).replace("the residual", "the manifold's function")) from None
    return retract, _record(chart.coordinates, x.clone())


@functools.lru_cache(maxsize=64)
def _built_in_chart(chart: Chart, size: int, dtype: torch.dtype) -> tuple[Recording, Recording]:
    return _chart(chart, torch.ones(size, dtype=dtype, device="cpu"))


def address(tensor: Tensor) -> int:
    return unwrapped(tensor).data_ptr()


class Inputs:
    """A call's blueprint and memory. The memory stays valid while this object lives."""

    def __init__(self, problem: Problem, recording: Recording) -> None:
        self.addresses: dict[str, int] = {}
        self.strides: list[int] = []
        self._owners: list[Any] = [numbers := np.array(recording.numbers, dtype=np.float64)]
        self.addresses["numbers"] = numbers.ctypes.data
        self._share("", recording)
        for value in problem.data:
            self._add_data(value)

        weighting, objective = problem.objective.for_rows(), None
        if weighting:
            kinds = tuple((key, value.shape[1:], value.dtype) for key, value in weighting.items())
            terms: Any = problem.objective.formula.terms
            size = recording.tape.output.shape[0]
            objective = self._stage("objective", _objective(terms, size, problem.dtype, kinds))
        options = [self._option(k, value) for k, value in enumerate([*weighting.values(), *(problem.bounds or ())])]
        self.blueprint = Blueprint(
            recording.tape,
            objective,
            tuple(options[: len(weighting)]),
            tuple(options[len(weighting) :]),
            None if problem.chart.flat else self._curvature(problem),
            problem.scalar,
        )

    def _hold(self, name: str, tensor: Tensor) -> None:
        if type(tensor) not in (Tensor, torch.nn.Parameter):
            raise Unsupported("an argument is a tensor subclass")
        self._owners.append(tensor)
        self.addresses[name] = address(tensor)

    def _add_data(self, value: Tensor) -> None:
        rows = value.detach().resolve_neg().reshape(len(value), math.prod(value.shape[1:]))
        self._hold(f"data{len(self.strides) // 2}", rows)
        self.strides += rows.stride()

    def _option(self, slot: int, value: Tensor) -> Option:
        if len(value) == 1:
            self._hold(f"option{slot}", value.detach().resolve_neg().contiguous())
        else:
            self._add_data(value)
        return Option(math.prod(value.shape[1:]), value.dtype, len(value) == 1)

    def _share(self, prefix: str, recording: Recording) -> None:
        self._owners.append(recording.owners)
        self.addresses.update({f"{prefix}shared{slot}": at for slot, at in enumerate(recording.addresses)})

    def _stage(self, name: str, recording: Recording) -> Stage:
        self._share(name, recording)
        return Stage(recording.tape, tuple(recording.numbers))

    def _curvature(self, problem: Problem) -> Curvature:
        chart = problem.chart
        retract, coordinates = (
            _chart(chart, problem.x0[0].detach()) if chart.custom else _built_in_chart(chart, problem.n, problem.dtype)
        )
        return Curvature(
            self._stage("retract", retract),
            self._stage("coordinates", coordinates),
            tuple(chart.custom_entries()),
        )
