"""`TensorBoardLogger`."""

from __future__ import annotations

import math
import os
from typing import Any

import torch
from torch import Tensor

from ..driver.callbacks import Iterate, Monitor, Outcome
from ..methods.settings import check_count
from ..runtime.internals import pytree
from .summaries import finite, fraction, is_first_rank, measures, median, missing, summary

_MOST_ENTRIES = 16  # of a leaf of x that get a curve each
_BINS = 30


class TensorBoardLogger(Monitor):
    """A callback that writes a summary of every solve, and the iterations of some. Only rank 0 writes.

    Args:
        writer_or_dir: A `SummaryWriter`, or a folder for one.
        every: Trace the first solve, and then every so many. The others run at full speed.
        tag: What the names start with. Give each layer a logger and a tag of its own.
    """

    def __init__(self, writer_or_dir: Any, *, every: int = 1, tag: str = "solver") -> None:
        check_count("every", every)
        self._folder, self._writer = None, writer_or_dir
        if isinstance(writer_or_dir, str | os.PathLike):
            self._folder, self._writer = os.fspath(writer_or_dir), None
            _writer_class()
        elif not hasattr(writer_or_dir, "add_scalar"):
            raise TypeError(f"TensorBoardLogger needs a SummaryWriter or a folder; got {type(writer_or_dir).__name__}.")
        self.every, self.tag = every, tag
        self._solves = self._iterations = 0

    @property
    def writer(self) -> Any:
        if self._writer is None:
            self._writer = _writer_class()(self._folder)
        return self._writer

    def close(self) -> None:
        """Close the writer, if this logger opened it."""
        if self._folder is not None and self._writer is not None:
            self._writer.close()
            self._writer = None

    def __enter__(self) -> TensorBoardLogger:
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A writer holds a thread, so a copy opens its own."""
        folder = self._writer.get_logdir() if self._folder is None else self._folder
        return vars(self) | {"_folder": folder, "_writer": None}

    def _begin(self) -> bool:
        return is_first_rank() and self._solves % self.every == 0

    def __call__(self, iterate: Iterate) -> None:
        if not is_first_rank():
            return
        self._iterations += 1
        step, batched = self._iterations, iterate.cost.ndim > 0
        for name, values in measures(iterate).items():
            self._scalar(f"{self.tag}/{name}", median(values), step)
            if batched:
                positive = name != "gain_ratio" and not (values < 0).any()
                self._histogram(
                    f"{self.tag}_batch/{'log10_' * positive}{name}", values.log10() if positive else values, step
                )
        if iterate.converged is not None:
            self._scalar(f"{self.tag}/share_converged", fraction(iterate.converged), step)
        for path, leaf in pytree.tree_flatten_with_path(iterate.x)[0]:
            name = "x" + "".join(f".{getattr(key, 'key', getattr(key, 'idx', key))}" for key in path)
            entries = leaf.reshape(len(leaf) if batched else 1, -1)
            if entries.shape[1] > _MOST_ENTRIES or entries.is_complex():
                self._histogram(f"{self.tag}_x/{name}", entries.abs() if entries.is_complex() else entries, step)
                continue
            for k, values in enumerate(entries.unbind(1)):
                self._scalar(f"{self.tag}_x/{name}.{k}", float(values[0]), step)
                if batched:
                    self._histogram(f"{self.tag}_batch/{name}.{k}", values, step)

    def _end(self, outcome: Outcome) -> None:
        if is_first_rank():
            for name, value in summary([outcome]).items():
                self._scalar(f"{self.tag}_summary/{name}", value, self._solves)
            self.writer.flush()
        self._solves += 1

    def _scalar(self, name: str, value: float, step: int) -> None:
        if not math.isnan(value):
            self.writer.add_scalar(name, value, step)

    def _histogram(self, name: str, values: Tensor, step: int) -> None:
        if not len(values := finite(values).clamp(-1e38, 1e38)):
            return
        low, high = map(float, values.aminmax())
        width = max(high - low, 1e-6 * abs(high), 1e-30) / _BINS
        counts = ((values - low) / width).long().clamp_max(_BINS - 1).bincount(minlength=_BINS)
        limits = [low + width * (k + 1) for k in range(_BINS)]
        sums = float(values.sum()), float(torch.dot(values, values))
        self.writer.add_histogram_raw(name, low, high, len(values), *sums, limits, counts.tolist(), step)


def _writer_class() -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise missing("tensorboard", "tensorboard") from None
    return SummaryWriter
