"""Send the statistics of a model's solvers to a Lightning Trainer's loggers."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .api.layers import _Layer
from .driver.callbacks import Iterate, Monitor, Outcome
from .methods.settings import check_count
from .monitors.summaries import missing, summary
from .monitors.tensorboard import TensorBoardLogger
from .optim.base import Optimizer

# Lightning has two packages, whose classes do not mix.
if not TYPE_CHECKING and "lightning.pytorch" in sys.modules and "pytorch_lightning" not in sys.modules:
    from lightning.pytorch import Callback
else:
    try:
        from pytorch_lightning import Callback
    except ImportError:
        raise missing("pytorch-lightning", "lightning") from None

__all__ = ["SolverStatistics"]


class _Forwarder(Monitor):
    """Collects the outcomes of one layer or optimizer."""

    def __init__(self, trace: TensorBoardLogger | None) -> None:
        self.outcomes: list[Outcome] = []
        self.trace, self.tracing = trace, False

    def _begin(self) -> bool:
        return self.tracing

    def __call__(self, iterate: Iterate) -> None:
        assert self.trace is not None
        self.trace(iterate)

    def _end(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.tracing = False


class SolverStatistics(Callback):
    """Logs the iterations, failures and final cost of every torchnls layer and optimizer, as `stage/name/statistic`.

    Training logs each step; validation and testing log the mean over their batches.

    Args:
        trace_every: Every so many training steps, also write all iterations of a solve to the TensorBoard logger.
    """

    def __init__(self, trace_every: int | None = None) -> None:
        check_count("trace_every", trace_every)
        self.trace_every = trace_every
        self._forwarders: dict[str, _Forwarder] = {}

    def _solvers(self, trainer: Any, module: Any) -> Iterator[tuple[str, Any]]:
        yield from ((name, layer) for name, layer in module.named_modules() if isinstance(layer, _Layer))
        for k, optimizer in enumerate(trainer.optimizers):
            if isinstance(optimizer, Optimizer):
                yield f"optimizer{k or ''}", optimizer

    def _attach(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        """For one batch only, so that a model that is saved between batches holds nothing of ours."""
        due = trainer.training and self.trace_every and trainer.global_step % self.trace_every == 0
        for name, solver in self._solvers(trainer, pl_module):
            if name not in self._forwarders:
                self._forwarders[name] = _Forwarder(self._trace(trainer, name))
            tap = self._forwarders[name]
            tap.outcomes, tap.tracing = [], bool(due and tap.trace)
            solver._monitors = (tap,)

    def _trace(self, trainer: Any, name: str) -> TensorBoardLogger | None:
        if not (self.trace_every and trainer.is_global_zero):
            return None
        writers = [logger.experiment for logger in trainer.loggers if type(logger).__name__ == "TensorBoardLogger"]
        if not writers:
            raise ValueError("trace_every needs a TensorBoardLogger among the Trainer's loggers.")
        return TensorBoardLogger(writers[0], tag=name)

    def _detach(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        for _name, solver in self._solvers(trainer, pl_module):
            solver._monitors = ()

    def _log(self, trainer: Any, pl_module: Any, *_: Any, **__: Any) -> None:
        self._detach(trainer, pl_module)
        stage = "train" if trainer.training else "test" if trainer.testing else "val"
        for name, tap in self._forwarders.items():
            if outcomes := tap.outcomes:
                values = {f"{stage}/{name}/{key}": value for key, value in summary(outcomes).items()}
                problems = sum(outcome.failed.numel() for outcome in outcomes)
                pl_module.log_dict(
                    values, batch_size=problems, sync_dist=not trainer.training, logger=bool(trainer.loggers)
                )
            tap.outcomes = []

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._forwarders = {}

    on_train_batch_start = on_validation_batch_start = on_test_batch_start = _attach
    on_train_batch_end = on_validation_batch_end = on_test_batch_end = _log
    on_exception = _detach
