"""The trace cache: a function is recorded once, and a guard confirms that recording on each later call."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..problem.problem import Problem
from ..runtime.errors import ResidualError, Unsupported, unexpected
from ..runtime.host import on_host
from ..runtime.lru import LRU
from ..runtime.wrappers import in_transform
from .first_call import try_out
from .guard import Trace, confirm
from .integers import large_integers, warn_if_rounded, widened
from .plan import Plans
from .probe import BlindProbe, Probe, Traits, has_large_integers
from .record import Recorder, Recording

_MOST_KEYS = 64
_MOST_VARIANTS = 3  # one piece of code may serve several models


class Observed(NamedTuple):
    problem: Problem
    traits: Traits
    recording: Recording | Unsupported
    plans: Plans
    retains_no_tensors: bool = False  # the function is known not to hold on to tensors that it is given or computes
    shared_seen: Sequence[Tensor] = ()  # the shared tensors that a guard has met


class _Cached(NamedTuple):
    trace: Trace
    traits: Traits
    recording: Recording  # without its shared tensors
    plans: Plans


_traces: LRU[tuple[_Cached, ...]] = LRU(_MOST_KEYS)


def _key(problem: Problem) -> Any:
    fn = problem.fn.func if isinstance(problem.fn, functools.partial) else problem.fn
    data = [(value.shape[1:], value.dtype, value.requires_grad) for value in problem.data]
    return (
        getattr(fn, "__code__", type(fn)),
        problem.scalar,
        problem.n,
        problem.dtype,
        problem.device,
        torch.get_default_dtype(),
        *data,
    )


def observe(
    make_problem: Callable[[torch.dtype | None], Problem], obstacle: str | None = None, on_a_gpu: str | None = None
) -> Observed:
    """With an `obstacle`, nothing is recorded. `on_a_gpu` is one that holds only there."""
    seen = _observed(make_problem, obstacle, on_a_gpu)
    if not seen.traits.casts_integers:
        return seen
    large = large_integers(seen.problem)
    if wide := widened(seen.problem, large):
        with contextlib.suppress(RuntimeError, TypeError):  # it needs them as integers too
            seen, large = _observed(lambda dtype: wide, obstacle, on_a_gpu), large_integers(wide)
    warn_if_rounded(seen.problem, seen.traits, bool(large) or any(map(has_large_integers, seen.shared_seen)))
    return seen


def _observed(
    make_problem: Callable[[torch.dtype | None], Problem], obstacle: str | None, on_a_gpu: str | None
) -> Observed:
    """If watching fails where the function itself does not, torch's internals have changed, and less is watched."""
    reason = Unsupported(obstacle)
    if obstacle is None:
        problem = make_problem(None)
        try:
            if not on_host(problem.x0) and (on_a_gpu or problem.device.type not in ("cuda", "cpu")):
                raise Unsupported(f"the inputs are on {problem.device}, {on_a_gpu or 'for which nothing is compiled'}")
            return _recorded(problem, make_problem)
        except Unsupported as refusal:
            reason = refusal.with_traceback(None)
        except (ResidualError, Warning):
            raise
        except Exception as error:
            reason = unexpected("recording", error)
    try:
        problem, probe = try_out(make_problem, Probe)
    except (AttributeError, TypeError, KeyError, NotImplementedError):
        probe = None
    if probe is None:
        problem, probe = try_out(make_problem, BlindProbe)
    return Observed(problem, probe.traits, reason, Plans())


def _recorded(problem: Problem, make_problem: Callable[[torch.dtype | None], Problem]) -> Observed:
    plain = problem.count and problem.equality is None and not in_transform()
    key = _key(problem) if plain else None
    for cached in _traces.get(key) or ():
        # More references afterwards mean that the function has stored a fake tensor.
        references = sum(map(sys.getrefcount, cached.trace.fakes))
        if confirmed := confirm(cached.trace, problem):
            captured = [tensor for tensor in confirmed.operands if tensor.requires_grad]
            traits = dataclasses.replace(cached.traits, captured=captured) if captured else cached.traits
            retains_no_tensors = sum(map(sys.getrefcount, cached.trace.fakes)) == references
            return Observed(
                problem, traits, cached.recording.on(confirmed.shared), cached.plans, retains_no_tensors, confirmed.met
            )
        problem.layout = None

    first, plans = problem, Plans()
    problem, recorder = try_out(lambda dtype: first if dtype is None else make_problem(dtype), Recorder)
    try:
        if not problem.count:
            raise Unsupported("the batch is empty")
        recording = recorder.recording()
    except Unsupported as obstacle:
        return Observed(problem, recorder.traits, obstacle, plans)
    if plain and problem is first and (trace := recorder.trace()):
        traits = dataclasses.replace(recorder.traits, captured=[])
        cached = _Cached(trace, traits, recording.on([]), plans)
        _traces.put(key, (cached, *(_traces.get(key) or ()))[:_MOST_VARIANTS])
    return Observed(problem, recorder.traits, recording, plans)
