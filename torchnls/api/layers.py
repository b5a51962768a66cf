"""Solves as modules of a network."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..driver.callbacks import Callback, Monitor, listed
from ..eager.evaluator import JacobianOption
from ..gradients.unroll import Truncated
from ..methods.line_search import LineSearch, LineSearchName
from ..methods.step_rule import Method
from ..runtime.entry import entry_point
from ..runtime.internals import pytree
from .options import BackwardName, EngineName, MinimiserName, Options, RootMethodName, SquaresMethodName
from .solution import Solution
from .solve import check_function, solve


class Slot:
    """Stands for the layer's attribute `name`."""

    def __init__(self, name: str) -> None:
        self.name = name


class Stored(NamedTuple):
    """An option, with a `Slot` for each tensor or Module."""

    leaves: list[Any]
    template: Any  # the option's structure, with the index of each leaf

    def value(self, layer: nn.Module) -> Any:
        leaves = [getattr(layer, leaf.name) if isinstance(leaf, Slot) else leaf for leaf in self.leaves]
        return pytree.tree_map(lambda position: leaves[position - 1], self.template)


def store(layer: nn.Module, name: str, option: Any) -> Stored | None:
    """Register the option's parameters, tensors and Modules under names like `loss_scale` or `bounds_0`."""
    pairs, spec = pytree.tree_flatten_with_path(option)
    leaves = []
    for path, leaf in pairs:
        if isinstance(leaf, Tensor | nn.Module):
            key = re.sub(r"\W+", "_", name + pytree.keystr(path)).strip("_")
            while hasattr(layer, key):
                key += "_"
            if isinstance(leaf, nn.Parameter | nn.Module):
                setattr(layer, key, leaf)
            else:
                layer.register_buffer(key, leaf)
            leaf = Slot(key)
        leaves.append(leaf)
    if not any(isinstance(leaf, Slot) for leaf in leaves):
        return None
    # Positions start at 1, since a loss takes no scale of 0.
    return Stored(leaves, pytree.tree_unflatten(range(1, len(leaves) + 1), spec))


# With what stands in for each in the layer's `Options`.
_MAY_HOLD_TENSORS: dict[str, Any] = {
    **dict.fromkeys(("weights", "mask", "information", "loss", "bounds", "equality", "manifold")),
    "jacobian": "auto",
}


class _Layer(nn.Module):
    _monitors: tuple[Monitor, ...] = ()  # lent by a trainer

    def __init__(self, name: str, fn: Callable[..., Any], options: Options) -> None:
        super().__init__()
        check_function(fn, options)
        self._function = name
        setattr(self, name, fn)
        found = {option: store(self, option, getattr(options, option)) for option in _MAY_HOLD_TENSORS}
        self._stored = {option: stored for option, stored in found.items() if stored}
        self._options = dataclasses.replace(options, **{option: _MAY_HOLD_TENSORS[option] for option in self._stored})

    def _solve(self, x0: Any, args: tuple[Any, ...], **given: Any) -> Solution:
        changes = {name: value for name, value in given.items() if value is not None}
        if self._stored:
            changes = {name: stored.value(self) for name, stored in self._stored.items()} | changes
        if self._monitors:
            changes["callback"] = [*listed(self._options.callback), *self._monitors]
        options = dataclasses.replace(self._options, **changes) if changes else self._options
        return solve(getattr(self, self._function), x0, args, options)

    def extra_repr(self) -> str:
        fn = getattr(self, self._function)
        shown = {} if isinstance(fn, nn.Module) else {self._function: _name(fn)}
        for field in dataclasses.fields(self._options)[1:]:
            value = getattr(self._options, field.name)
            if field.name in self._stored:
                shown[field.name] = "..."
            elif value is not None and value is not False and not (isinstance(value, str) and value == "auto"):
                shown[field.name] = _name(value)
        return ", ".join(f"{name}={value}" for name, value in shown.items())


def _name(value: Any) -> str:
    return getattr(value, "__name__", None) or repr(value)


class LeastSquaresLayer(_Layer):
    """`least_squares` as a layer: `layer(x0, *args)` returns the `Solution`.

    The options are those of `least_squares`, except that every input is batched on axis 0 by default.
    If `residual` is a Module it becomes the submodule `residual`, and its parameters are trained.
    Among the options, an `nn.Parameter` becomes a parameter of the layer and any other tensor a buffer.
    """

    def __init__(
        self,
        residual: Callable[..., Any],
        *,
        in_dims: Any = 0,
        method: SquaresMethodName | Method = "lm",
        line_search: LineSearchName | LineSearch | None = None,
        max_iter: int | None = None,
        ftol: float | None = None,
        xtol: float | None = None,
        gtol: float | None = None,
        weights: Any = None,
        mask: Any = None,
        information: Any = None,
        loss: Any = None,
        bounds: tuple[Any, Any] | None = None,
        equality: Callable[..., Any] | None = None,
        manifold: Any = None,
        jacobian: JacobianOption = "auto",
        backward: BackwardName | Truncated = "implicit",
        engine: EngineName = "auto",
        callback: Callback | None = None,
        distributed: Any = False,
    ) -> None:
        super().__init__("residual", residual, Options.among("least_squares", locals()))

    @entry_point
    def forward(
        self,
        x0: Any,
        *args: Any,
        weights: Any = None,
        mask: Any = None,
        information: Any = None,
        loss: Any = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> Solution:
        """The options given here replace the layer's own for this call."""
        return self._solve(x0, args, weights=weights, mask=mask, information=information, loss=loss, bounds=bounds)


class MinimizeLayer(_Layer):
    """`minimize` as a layer, in the way of `LeastSquaresLayer`. If `f` is a Module it is the submodule `f`."""

    def __init__(
        self,
        f: Callable[..., Any],
        *,
        in_dims: Any = 0,
        method: MinimiserName | Method = "auto",
        line_search: LineSearchName | LineSearch | None = None,
        max_iter: int | None = None,
        ftol: float | None = None,
        xtol: float | None = None,
        gtol: float | None = None,
        bounds: tuple[Any, Any] | None = None,
        equality: Callable[..., Any] | None = None,
        manifold: Any = None,
        jacobian: JacobianOption = "auto",
        backward: BackwardName | Truncated = "implicit",
        engine: EngineName = "auto",
        callback: Callback | None = None,
    ) -> None:
        super().__init__("f", f, Options.among("minimize", locals()))

    @entry_point
    def forward(self, x0: Any, *args: Any, bounds: tuple[Any, Any] | None = None) -> Solution:
        """`bounds` replaces the layer's own for this call."""
        return self._solve(x0, args, bounds=bounds)


class RootLayer(_Layer):
    """`root` as a layer, in the way of `LeastSquaresLayer`. If `f` is a Module it is the submodule `f`."""

    def __init__(
        self,
        f: Callable[..., Any],
        *,
        in_dims: Any = 0,
        method: RootMethodName | Method = "auto",
        line_search: LineSearchName | LineSearch | None = None,
        max_iter: int | None = None,
        ftol: float | None = None,
        xtol: float | None = None,
        gtol: float | None = None,
        bounds: tuple[Any, Any] | None = None,
        manifold: Any = None,
        jacobian: JacobianOption = "auto",
        backward: BackwardName | Truncated = "implicit",
        engine: EngineName = "auto",
        callback: Callback | None = None,
    ) -> None:
        super().__init__("f", f, Options.among("root", locals()))

    @entry_point
    def forward(self, x0: Any, *args: Any, bounds: tuple[Any, Any] | None = None) -> Solution:
        """`bounds` replaces the layer's own for this call."""
        return self._solve(x0, args, bounds=bounds)
