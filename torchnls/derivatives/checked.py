"""The one way from a function of one problem to its values and derivatives for a batch.

Some compositions of torch's transforms are wrong for some operators, without a word: for all problems but the first,
only under `no_grad`, or for one size of batch. Which ones differs between releases. So the fastest composition that
runs is compared with plain autograd, and given up for the next if they disagree.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.errors import ResidualError
from .alternatives import DOMAIN_ERRORS, Alternatives
from .compositions import Composition, Function, Mode, Results, compositions, plain
from .passes import Passes, Pullback, generic, passes_for, verify
from .reference import Reference

# Told of each problem of a call that raises, by its position. Unless it raises too, that problem's results are NaN.
OnFailure = Callable[[Exception, int], None]

# A start is often too symmetric to show a fault, and the first trial is not. Later ones may reach other branches.
_CHECKED_EVALUATIONS = frozenset({1, 2, 32, 256})
_LONGEST_UNCHECKED = 16  # Jacobians of a closure, whose data may change
_MANY = 2**62  # stands for any size of batch but 1 and the function's own lengths

_Kind = tuple[Composition, bool, int]  # of an evaluation: the way, the grad mode, and the size of the batch


class Hints(NamedTuple):
    """What is known of a function beforehand."""

    mode: Mode = "auto"
    lengths: frozenset[int] = frozenset()  # of its tensors' axes, for which a batching rule may mistake the batch's
    precision: torch.dtype | None = None  # the coarsest dtype that it computes in, if that is not its input's
    at_answers: bool = False  # it is only evaluated at solutions, of which the first are as telling as any
    wary: bool = False  # it sets derivatives of its own, which a transform may miss at any point
    on_loop: Callable[[Exception], None] | None = None  # told why, when it has had to be looped over
    small_tangents: bool = False  # see `Passes`


class Derivative:
    """`fn(x, *data)` and its first `order` derivatives by `x`, which has `n` entries.

    The value has this `shape`: `()` for a gradient and a Hessian, `(m,)` for a Jacobian. Tensors have the problems
    first. If grad mode is on, the results stay connected to the arguments and to whatever `fn` captured.
    """

    def __init__(self, fn: Function, order: int, shape: tuple[int, ...], n: int, hints: Hints = Hints()) -> None:  # noqa: B008
        self._fn, self._order, self._shape, self._n, self._hints = fn, order, shape, n, hints
        self._ways = Alternatives(compositions(fn, order, shape, n, hints.mode, hints.small_tangents))
        self._reference = Reference(fn, order, hints.precision)
        self._evaluations: Counter[_Kind] = Counter()

    @property
    def looped(self) -> bool:
        return self._ways.current.looped

    def check_anew(self) -> None:
        """From the next evaluation on."""
        self._evaluations.clear()

    def __call__(self, *inputs: Tensor, on_failure: OnFailure | None = None) -> Results:
        found = self._ways.run(functools.partial(self._by, inputs, on_failure), Composition.suits_grad_mode)
        if self.looped and self._ways.last_error and self._hints.on_loop:
            self._hints.on_loop(self._ways.last_error)
        return found

    def _by(self, inputs: Sequence[Tensor], on_failure: OnFailure | None, way: Composition) -> Results:
        count, connected = len(inputs[0]), torch.is_grad_enabled()
        key = way, connected, count if count == 1 or count in self._hints.lengths else _MANY
        due = not way.looped and (count > 1 or way.transforms_one) and self._is_due(key)
        evaluate = way.evaluate
        if due and count == 1 and way.verifying_one and not connected:
            evaluate, due = way.verifying_one, False
        if due and connected:  # views of their own, at which the check's backward pass stops
            inputs = [value.view_as(value) if value.requires_grad else value for value in inputs]
        try:
            found = evaluate(*inputs)
        except (RuntimeError, *DOMAIN_ERRORS) as error:
            if not (self._may_lie_with_a_problem(error, count) and (failed := dict(self._failures(way, inputs, 0)))):
                raise
            return self._without(failed, inputs, on_failure, way)
        if due:
            # A J that is differentiated in turn rests on the most rules, and is seldom evaluated twice.
            self._reference.check(found, inputs, thorough=connected and bool(self._order and self._shape))
        self._evaluations[key] += 1
        return found

    def _is_due(self, key: _Kind) -> bool:
        way, connected, size = key
        if self._hints.wary:
            return True
        if self._hints.at_answers:
            return not self._evaluations[key]
        if not connected and self._evaluations[way, True, size]:  # the checks of those evaluations cover these
            return False
        if size != _MANY and self._evaluations[way, connected, _MANY] >= 2:  # a batch has shrunk to this size
            return size > 1 and not self._evaluations[key]
        return self._evaluations[key] + 1 in _CHECKED_EVALUATIONS

    def _may_lie_with_a_problem(self, error: Exception, count: int) -> bool:
        """torch raises a RuntimeError for a value too; but also for a function that it cannot transform."""
        if isinstance(error, ResidualError | NotImplementedError | torch.OutOfMemoryError):
            return False
        has_run = any(way is self._ways.current and size >= min(count, 2) for way, _, size in self._evaluations)
        return has_run or isinstance(error, (torch.linalg.LinAlgError, *DOMAIN_ERRORS))

    def _failures(self, way: Composition, inputs: Sequence[Tensor], first: int) -> Iterator[tuple[int, Exception]]:
        """By bisection, the problems that raise alone, of some that raise together."""
        count = len(inputs[0])
        singly = way.looped or count <= 4
        evaluate, size = (plain(self._fn, self._order).evaluate, 1) if singly else (way.evaluate, -(-count // 2))
        for start in range(0, count, size):
            part = [value[start : start + size] for value in inputs]
            try:
                evaluate(*part)
            except (RuntimeError, *DOMAIN_ERRORS) as error:
                yield from [(first + start, error)] if singly else self._failures(way, part, first + start)

    def _without(
        self, failed: dict[int, Exception], inputs: Sequence[Tensor], on_failure: OnFailure | None, way: Composition
    ) -> Results:
        """NaN for the problems that have `failed`."""
        for position, error in failed.items():
            if not isinstance(error, torch.linalg.LinAlgError):  # a singular matrix is always numerical trouble
                if on_failure is None:
                    raise error
                on_failure(error, position)
        x = inputs[0]
        shapes = [(len(x), *self._shape, *[self._n] * k) for k in range(self._order + 1)]
        if len(failed) == len(x):
            return tuple(x.new_full(shape, torch.nan) for shape in shapes)
        rest = torch.tensor([k for k in range(len(x)) if k not in failed], device=x.device)
        found = self._by([value[rest] for value in inputs], None, way)
        return tuple(part.new_full((len(x), *part.shape[1:]), torch.nan).index_copy(0, rest, part) for part in found)


class GraphJacobian:
    """J of one output after another whose graph has been recorded already, as by an optimizer's closure."""

    def __init__(self) -> None:
        self._kind: tuple[int, list[Passes]] | None = None

    def __call__(self, pullback: Pullback, output: Tensor, n: int, nodes: int, at_once: int) -> Tensor:
        """`pullback` takes and gives a batch of one. Another number of `nodes` in the graph means another function."""
        if (kind := (nodes, passes_for(len(output), n))) != self._kind:
            self._kind, self._ways, self._evaluations = kind, Alternatives(kind[1]), 0
        self._evaluations += 1
        due = self._evaluations in _CHECKED_EVALUATIONS or self._evaluations % _LONGEST_UNCHECKED == 0

        def by(passes: Passes) -> Tensor:
            jacobian = passes._replace(at_once=at_once).jacobian(pullback, output[None], graph=False)[0]
            if due and not passes.by_columns and passes.uses_vmap(len(output)):  # columns come verified
                self._verify(jacobian, pullback, generic(output))
            return jacobian

        return self._ways.run(by)

    def _verify(self, jacobian: Tensor, pullback: Pullback, weights: Tensor) -> None:
        verify(jacobian, weights, pullback(weights[None], False)[0])
