"""Run compiled kernels on a batch, with the back end for its device."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..methods.settings import Limits
from ..methods.step_rule import Method, Minimiser
from ..problem.problem import Problem
from ..runtime.environment import deferred
from ..runtime.errors import Unsupported
from ..runtime.host import on_host
from ..trace.record import Recording
from .cache import compiled
from .inputs import Inputs
from .solver.implicit import Request
from .solver.iteration import MethodSpec
from .solver.jacobian import MOST_UNKNOWNS

_MOST_IN_EMPTY_LANES = 2**14  # residuals
_STATUS, _OWN = 1, 4  # among the backward's tensors: the place of the status, and how many precede the caller's


def _back_end(like: Tensor) -> Any:
    return deferred("fused.llvm" if on_host(like) else "fused.triton")


class FusedEngine:
    """Raises `Unsupported` if it cannot serve. A minimiser that is given a fit works on its cost."""

    def __init__(
        self, problem: Problem, recording: Recording, method: Method, limits: Limits, equations: int | None
    ) -> None:
        if problem.n > MOST_UNKNOWNS:
            raise Unsupported(f"there are {problem.n} unknowns, and at most {MOST_UNKNOWNS} are compiled")
        of_a_fit = isinstance(method, Minimiser) and not problem.scalar
        inputs, (rule, settings) = Inputs(problem, recording, with_cost=of_a_fit), method._rule()
        kernel_spec = inputs.kernel_spec._replace(scalar=True, objective=None) if of_a_fit else inputs.kernel_spec
        spec, numbers = MethodSpec(rule, len(settings), equations), array("d", [*limits, *settings])
        self.start = _back_end(problem.x0).sub_batches_for(compiled(kernel_spec), spec, inputs, numbers, problem.device)


class FusedBackward:
    """The backward kernel of a call, as a `BackwardLaunch`. Raises `Unsupported`."""

    def __init__(self, problem: Problem, recording: Recording, exact: bool) -> None:
        inputs = Inputs(problem, recording, with_cost=True)
        like, sizes = {"flags": _STATUS}, []
        for place, (name, value) in enumerate(inputs.given.items(), _OWN):
            if value.requires_grad:
                like[f"d {name}"] = place
                sizes.append((name, value.numel() // (problem.count if name in inputs.batched else 1)))
        entry = compiled(inputs.kernel_spec)
        alone = problem.count == 1 and entry.linearised.residuals > _MOST_IN_EMPTY_LANES
        kernel = entry.get_or_build(_back_end(problem.x0).backward_for, Request(exact, tuple(sizes)), alone)
        self._run, self._places = kernel.prepared(inputs, problem.count, like), range(_OWN, _OWN + len(inputs.given))
        self._zeros = torch.zeros(problem.count, dtype=problem.dtype, device=problem.device)

    def __call__(
        self, x: Tensor, status: Tensor, grad_x: Tensor, grad_cost: Tensor | None, inputs: Sequence[Tensor]
    ) -> tuple[Tensor | None, list[Tensor | None]]:
        """Each problem's `Flag`s, or None if none has any; and the gradients of `inputs`.

        Those are contiguous copies of the shared tensors, the data, the objective's and the bounds.
        """
        grad_cost = self._zeros if grad_cost is None else grad_cost.contiguous()
        found, flagged = self._run((x, status, grad_x.contiguous(), grad_cost, *inputs))
        return found[_STATUS] if flagged else None, list(map(found.get, self._places))
