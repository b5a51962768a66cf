"""`History`."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..driver.callbacks import Iterate, Monitor
from ..runtime.internals import pytree
from .summaries import finite, missing

_FIELDS = {field.name for field in dataclasses.fields(Iterate)} - {"iteration"}


class History(Monitor):
    """A callback that keeps every `Iterate`, of all solves until `clear()`.

    `history[k]` is one of them. `history.cost`, and likewise each other field, has the iterations on axis 0.

    Args:
        keep_x: False saves the memory of the iterates themselves.
    """

    def __init__(self, keep_x: bool = True) -> None:
        self.keep_x = keep_x
        self.iterates: list[Iterate] = []

    def __call__(self, iterate: Iterate) -> None:
        self.iterates.append(iterate if self.keep_x else dataclasses.replace(iterate, x=None))

    def __len__(self) -> int:
        return len(self.iterates)

    def __getitem__(self, index: Any) -> Any:
        return self.iterates[index]

    def __getattr__(self, name: str) -> Any:
        if name not in _FIELDS:
            raise AttributeError(f"History has no attribute {name!r}. Its fields are {sorted(_FIELDS)}.")
        values = [getattr(iterate, name) for iterate in self.iterates]
        if not values or any(value is None for value in values):
            return None if values else torch.zeros(0)
        if len({iterate.cost.shape for iterate in self.iterates}) > 1:
            raise ValueError("This History holds batches of different sizes. Index it, or call clear() between solves.")
        return pytree.tree_map(lambda *leaves: torch.stack(leaves), *values)

    def clear(self) -> None:
        self.iterates = []

    def plot(self, path: Any = None) -> Any:
        """Draw the cost, the gradient and the step: for a batch the median, and a band that holds 80%.

        Returns a matplotlib `Figure`, and saves it if given a `path`.
        """
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise missing("matplotlib", "examples") from None
        if not self.iterates:
            raise ValueError("This History is empty. Pass it as callback= to a solve first.")
        figure, steps = Figure(figsize=(11, 3.4), layout="constrained"), range(1, len(self) + 1)
        for axes, name in zip(figure.subplots(1, 3), ("cost", "gradient_norm", "step_size"), strict=True):
            low, middle, high = torch.stack([_deciles(getattr(iterate, name)) for iterate in self.iterates], 1)
            axes.plot(steps, middle, marker="." if len(self) < 60 else None)
            axes.fill_between(steps, low, high, alpha=0.25)
            axes.set(xlabel="iteration", title=name.replace("_", " "))
            axes.xaxis.get_major_locator().set_params(integer=True)
            if (high > 0).any() and not (low < 0).any():
                axes.set_yscale("log", nonpositive="mask")
        if path is not None:
            figure.savefig(path)
        return figure


def _deciles(values: Tensor) -> Tensor:
    """The first, fifth and ninth."""
    values = finite(values).sort().values
    return (
        values[[round(q * (len(values) - 1)) for q in (0.1, 0.5, 0.9)]]
        if len(values)
        else values.new_full((3,), torch.nan)
    )
