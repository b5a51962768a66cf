"""The compositions of torch's transforms that take a function of one problem to its derivatives for many.

Each returns the value and its first `order` derivatives by the first argument, problems first. If grad mode is
on, they stay connected to the arguments and to whatever the function captured.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..runtime import internals
from ..runtime.wrappers import as_variable, quiet_vmap
from .alternatives import Alternatives
from .passes import Passes, passes_for, vjp

Function = Callable[..., Tensor]
Results = tuple[Tensor, ...]
Mode = Literal["auto", "forward", "reverse", "loop"]

_PLAIN = Passes(by_columns=False, vmapped=False)


class Composition(NamedTuple):
    evaluate: Callable[..., Results]
    transforms_one: bool  # whether it uses a transform even for a batch of one
    looped: bool = False
    by_columns: bool = False  # J comes from a second backward pass
    verifying_one: Callable[..., Results] | None = None  # `evaluate` for a batch of one, with a cheap check built in

    def suits_grad_mode(self) -> bool:
        """To differentiate a J by columns takes a third backward pass, which torch gets wrong for `layer_norm`."""
        return not (self.by_columns and torch.is_grad_enabled())


def _vmapped(fn: Callable[..., Results], inputs: Sequence[Tensor]) -> Results:
    if len(inputs[0]) == 1:
        return tuple(result[None] for result in fn(*(value[0] for value in inputs)))
    with quiet_vmap:
        return torch.vmap(fn)(*inputs)


def _forward(fn: Function) -> Composition:
    def twice(x: Tensor, *data: Tensor) -> Results:
        value = fn(x, *data)
        return value, value

    def evaluate(*inputs: Tensor) -> Results:
        internals.load_forward_mode()
        with quiet_vmap:
            return _vmapped(torch.func.jacfwd(twice, has_aux=True), inputs)[::-1]

    return Composition(evaluate, transforms_one=True)


def _reverse(fn: Function, order: int, passes: Passes, count: int) -> Composition:
    """Plain autograd on the graph that the vmapped function leaves. torch's faults are mostly in nested vmaps."""

    def values(*inputs: Tensor) -> Results:
        return _vmapped(lambda *one: (fn(*one),), inputs)

    def evaluate(x: Tensor, *data: Tensor) -> Results:
        connected = torch.is_grad_enabled()
        with torch.enable_grad():
            variable = as_variable(torch.zeros_like(x) if connected else x)
            results = list(values(x + variable if connected else variable, *data))
        # A huge value's adjoint is tiny, and its product with a small tangent must not underflow.
        gain = 1 / torch.finfo(x.dtype).eps if passes.small_tangents and order == 2 else 1
        for remaining in reversed(range(order)):
            output, graph = results[-1], connected or remaining > 0
            if output.ndim == 1:
                results.append(vjp(output, variable, torch.full_like(output, gain), graph))
            elif output.shape[1]:
                results.append(passes.jacobian(functools.partial(vjp, output, variable), output, graph))
            else:
                results.append(output[..., None] * x[:, None])
        results[1:] = results[1:] if gain == 1 else [derivative / gain for derivative in results[1:]]
        return tuple(results if connected else map(Tensor.detach, results))

    return Composition(
        evaluate if order else values, passes.uses_vmap(count) or passes.by_columns, by_columns=passes.by_columns
    )


def _seen_to_require_grad(fn: Function) -> Function:
    """Under vmap no tensor says that it requires grad, so a library may take a path that has no derivative."""
    return lambda x, *data: torch.func.vjp(lambda at: fn(at, *data), x)[0]


def _loop(fn: Function, order: int, ways: Sequence[Passes]) -> Composition:
    """Needs nothing of the function but that `backward` works on it."""
    for_one = Alternatives(_reverse(fn, order, passes, 0) for passes in ways if not passes.vmapped)

    def one(*inputs: Tensor) -> Results:
        found = for_one.run(lambda way: way.evaluate(*(value[None] for value in inputs)), Composition.suits_grad_mode)
        return tuple(result[0] for result in found)

    def evaluate(*inputs: Tensor) -> Results:
        # Shorter results get zero rows, which add nothing to a cost.
        parts = zip(*map(one, *(value.unbind() for value in inputs)), strict=True)
        return tuple(pad_sequence(list(own), batch_first=True) if own[0].ndim else torch.stack(own) for own in parts)

    return Composition(evaluate, transforms_one=False, looped=True)


def plain(fn: Function, order: int) -> Composition:
    return _loop(fn, order, [_PLAIN])


def compositions(
    fn: Function, order: int, shape: tuple[int, ...], n: int, mode: Mode, small_tangents: bool = False
) -> list[Composition]:
    """In order of speed, for a function of `n` unknowns whose value has this `shape`."""
    m = n if order == 2 else shape[0] if order and shape else 1  # the rows of the last derivative
    ways = passes_for(m, n) if m > 1 else [_PLAIN]
    ways = [passes._replace(small_tangents=small_tangents and (passes.by_columns or order == 2)) for passes in ways]
    loop = _loop(fn, order, ways)
    if mode == "loop":
        return [loop]
    found = [
        _reverse(fn, order, passes._replace(verified=False), n)._replace(
            verifying_one=_reverse(fn, order, passes, n).evaluate
        )
        if passes.by_columns
        else _reverse(fn, order, passes, m)
        for passes in ways
    ]
    visible = [
        _reverse(_seen_to_require_grad(fn), order, passes, m)._replace(transforms_one=True) for passes in ways[::2]
    ]
    if order == 1 and shape and (mode == "forward" or (mode == "auto" and m >= n)):
        # torch's forward mode is slower than differentiating the backward, but keeps no graph.
        found.insert(int(mode == "auto" and ways[0].by_columns), _forward(fn))
    return [*found, *visible, loop]
