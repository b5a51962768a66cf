"""What a kernel is made from, and which tensor goes to which of its buffers.

The residual's recording is made or confirmed on every call. The library's own functions around it, which weigh it
and move x on its manifolds, are recorded once for each structure.
"""

from __future__ import annotations

import functools
import math
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.chart import Chart
from ..problem.objective import Formula, Values
from ..problem.problem import Problem
from ..runtime.errors import Unsupported
from ..trace.plan import weighting_of
from ..trace.record import Recorder, Recording, Tape


class RecordedFunction(NamedTuple):
    """A recorded function whose Python numbers are constants."""

    tape: Tape
    constants: tuple[float, ...]


class Retraction(NamedTuple):
    retract: RecordedFunction  # (x, step, landing) → x
    coordinates: RecordedFunction
    custom: tuple[bool, ...]


class OptionTensor(NamedTuple):
    size: int  # for one problem
    dtype: torch.dtype
    shared: bool


class KernelSpec(NamedTuple):
    """Keys the cache of kernels."""

    residual: Tape
    objective: RecordedFunction | None  # (r, change of r, *weighting) → the rows, and their change
    cost: RecordedFunction | None  # (r, *weighting) → the cost, for the backward
    weighting: tuple[OptionTensor, ...]  # the objective takes the first of them
    bounds: tuple[OptionTensor, ...]
    retraction: Retraction | None
    scalar: bool  # whether the one residual is the cost: that of `cost`, if there is one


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


class ArgumentBinding(NamedTuple):
    """Which tensor goes to which of a kernel's buffers."""

    kernel_spec: KernelSpec
    names: tuple[str, ...]  # of the buffers for the shared tensors, the data, the weighting and the bounds
    batched: tuple[str, ...]  # those of them that have a row for each problem
    constants: dict[str, Tensor]  # what the stages read
    numbers: array
    strides: array  # of the batched tensors, if they are contiguous

    @property
    def memory(self) -> Any:
        """The owners of what a kernel reads beside the caller's tensors."""
        return self.constants, self.numbers, self.strides


def bind_arguments(problem: Problem, recording: Recording, with_cost: bool) -> ArgumentBinding:
    weighting = weighting_of(problem, with_cost)
    constants: dict[str, Tensor] = {}

    def stage(name: str, recorded: Recording) -> RecordedFunction:
        constants.update((f"{name}shared{slot}", tensor) for slot, tensor in enumerate(recorded.shared))
        return RecordedFunction(recorded.tape, tuple(recorded.numbers))

    layout: Any = problem.objective.formula.terms, recording.tape.output.shape[0], problem.dtype
    for_residuals, chart, retraction = problem.objective.for_residuals(), problem.chart, None
    if not chart.flat:
        retract, coordinates = (
            _chart(chart, problem.x0[0].detach()) if chart.custom else _built_in_chart(chart, problem.n, problem.dtype)
        )
        retraction = Retraction(
            stage("retract", retract), stage("coordinates", coordinates), tuple(chart.custom_entries())
        )
    values = *weighting.values(), *(problem.bounds or ())
    options = tuple(OptionTensor(math.prod(value.shape[1:]), value.dtype, len(value) == 1) for value in values)
    kernel_spec = KernelSpec(
        recording.tape,
        stage("objective", _objective(*layout, _kinds(for_residuals))) if for_residuals else None,
        stage("cost", _cost(*layout, _kinds(weighting))) if with_cost and not problem.scalar else None,
        options[: len(weighting)],
        options[len(weighting) :],
        retraction,
        problem.scalar,
    )
    sizes = [math.prod(value.shape[1:]) for value in problem.data] + [one.size for one in options if not one.shared]
    batched = tuple(f"data{slot}" for slot in range(len(sizes)))
    rest = iter(batched[len(problem.data) :])
    names = (
        *(f"shared{slot}" for slot in range(len(recording.shared))),
        *batched[: len(problem.data)],
        *(f"option{slot}" if option.shared else next(rest) for slot, option in enumerate(options)),
    )
    strides = array("q", (stride for size in sizes for stride in (size, 1)))
    return ArgumentBinding(kernel_spec, names, batched, constants, array("d", recording.numbers), strides)
