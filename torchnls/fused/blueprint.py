"""What a kernel is made from, and the memory that it reads.

The residual's recording is made or confirmed on every call. The library's own functions around it, which weigh it
and move x on its manifolds, are recorded once for each structure.
"""

from __future__ import annotations

import copy
import functools
import math
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..problem.chart import Chart
from ..problem.objective import Formula, Values
from ..problem.problem import Problem
from ..problem.wrappers import unwrapped
from .errors import Unsupported
from .ir import I64, external
from .record import Recorder, Recording, Tape

STRIDES = external("strides", I64)  # for each batched tensor: from problem to problem, and within one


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
    cost: Stage | None  # (r, *weighting) → the cost, for the backward
    weighting: tuple[Option, ...]  # the objective takes the first of them
    bounds: tuple[Option, ...]
    curvature: Curvature | None
    scalar: bool


def _record(fn: Callable[..., Tensor], *examples: Tensor) -> Recording:
    recorder = Recorder()
    recorder.observe(fn, examples[0], examples[1:])
    return recorder.recording()


def _kinds(weighting: Values) -> tuple[Any, ...]:
    return tuple((key, value.shape[1:], value.dtype) for key, value in weighting.items())


def _of_the_residual(fn: Callable[..., Tensor], vectors: list[tuple[int, torch.dtype]], kinds: Any) -> Recording:
    """Record `fn(*vectors, weighting)`."""
    keys, count = [key for key, _, _ in kinds], len(vectors)
    shapes = [*vectors, *((shape, kind) for _, shape, kind in kinds)]
    return _record(
        lambda *values: fn(*values[:count], dict(zip(keys, values[count:], strict=True))),
        *(torch.ones(shape, dtype=kind, device="cpu") for shape, kind in shapes),
    )


@functools.lru_cache(maxsize=64)
def _objective(terms: Any, size: int, dtype: torch.dtype, kinds: tuple[Any, ...]) -> Recording:
    rows = Formula(terms, constraints=0).rows
    return _of_the_residual(lambda *inputs: torch.stack(rows(*inputs)), [(size, dtype)] * 2, kinds)


@functools.lru_cache(maxsize=64)
def _cost(terms: Any, size: int, dtype: torch.dtype, kinds: tuple[Any, ...]) -> Recording:
    return _of_the_residual(Formula(terms, constraints=0).cost, [(size, dtype)], kinds)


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


def address_of(values: array) -> int:
    return values.buffer_info()[0]


class Inputs:
    """A call's blueprint and memory. The memory stays valid while this object lives."""

    def __init__(self, problem: Problem, recording: Recording, with_cost: bool = False) -> None:
        self.tensors: dict[str, Tensor] = {}  # by the names of the kernel's buffers
        self.batched: list[str] = []  # those of them that have a row for each problem
        self.numbers, self._strides = array("d", recording.numbers), array("q")
        self._share("", recording)
        self.given = dict(self.tensors)  # the caller's, in their own shapes
        for value in problem.data:
            self._add_data(value)

        weighting, objective, cost = problem.objective.for_rows(), None, None
        layout: Any = problem.objective.formula.terms, recording.tape.output.shape[0], problem.dtype
        if weighting:
            objective = self._stage("objective", _objective(*layout, _kinds(weighting)))
        if with_cost and not problem.scalar:
            weighting |= problem.objective.tensors
            cost = self._stage("cost", _cost(*layout, _kinds(weighting)))
        options = [self._option(k, value) for k, value in enumerate([*weighting.values(), *(problem.bounds or ())])]
        self.blueprint = Blueprint(
            recording.tape,
            objective,
            cost,
            tuple(options[: len(weighting)]),
            tuple(options[len(weighting) :]),
            None if problem.chart.flat else self._curvature(problem),
            problem.scalar,
        )
        self._locate()

    def with_contiguous_rows(self, extra_strides: tuple[int, int]) -> Inputs:
        """For a kernel that reads each problem's data where it lies."""
        twin = copy.copy(self)
        twin.tensors, twin._strides = dict(self.tensors), self._strides + array("q", extra_strides)
        for slot, name in enumerate(self.batched):
            if self._strides[2 * slot + 1] != 1:
                twin.tensors[name] = rows = self.tensors[name].contiguous()
                twin._strides[2 * slot : 2 * slot + 2] = array("q", (rows.shape[1], 1))
        twin._locate()
        return twin

    def _locate(self) -> None:
        self.addresses = {name: address(tensor) for name, tensor in self.tensors.items()}
        self.addresses |= {"numbers": address_of(self.numbers), STRIDES.name: address_of(self._strides)}

    def _hold(self, name: str, given: Tensor, tensor: Tensor) -> None:
        if type(tensor) not in (Tensor, torch.nn.Parameter):
            raise Unsupported("an argument is a tensor subclass")
        self.given[name], self.tensors[name] = given, tensor

    def _add_data(self, value: Tensor) -> None:
        rows = value.resolve_neg() if value.is_neg() else value
        count, *shape = rows.shape
        if rows.is_contiguous():
            self._strides.extend((math.prod(shape), 1))
        else:
            rows = rows.reshape(count, math.prod(shape))
            self._strides.extend(rows.stride())
        self.batched.append(f"data{len(self.batched)}")
        self._hold(self.batched[-1], value, rows)

    def _option(self, slot: int, value: Tensor) -> Option:
        shared = value.shape[0] == 1
        if shared:
            self._hold(f"option{slot}", value, value.resolve_neg().contiguous())
        else:
            self._add_data(value)
        return Option(math.prod(value.shape[1:]), value.dtype, shared)

    def _share(self, prefix: str, recording: Recording) -> None:
        for slot, tensor in enumerate(recording.shared):
            self.tensors[f"{prefix}shared{slot}"] = tensor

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
