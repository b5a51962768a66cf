"""What the pipelines share: simulated data, the four stages, and the command line."""

from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.cli import LightningCLI
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset


class Simulated(pl.LightningDataModule):
    """Each split has its own seed, so validation and test data are held out."""

    def __init__(self, train: int = 4096, held_out: int = 512, batch_size: int = 64) -> None:
        super().__init__()
        self.train, self.held_out, self.batch_size = train, held_out, batch_size

    def simulate(self, count: int) -> Sequence[Tensor]:
        raise NotImplementedError

    def _loader(self, seed: int, count: int) -> DataLoader:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return DataLoader(TensorDataset(*self.simulate(count)), batch_size=self.batch_size)

    def train_dataloader(self) -> DataLoader:
        return self._loader(0, self.train)

    def val_dataloader(self) -> DataLoader:
        return self._loader(1, self.held_out)

    def test_dataloader(self) -> DataLoader:
        return self._loader(2, self.held_out)

    predict_dataloader = test_dataloader


class Pipeline(pl.LightningModule):
    def loss(self, *batch: Tensor) -> Tensor:
        raise NotImplementedError

    def metrics(self, *batch: Tensor) -> dict[str, Any]:
        raise NotImplementedError

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = self.loss(*batch)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log_dict({f"val/{name}": value for name, value in self.metrics(*batch).items()}, sync_dist=True)

    def test_step(self, batch: list[Tensor]) -> None:
        self.log_dict({f"test/{name}": value for name, value in self.metrics(*batch).items()}, sync_dist=True)

    def predict_step(self, batch: list[Tensor]) -> Tensor:
        """The last tensor of a batch is the truth."""
        return self(*batch[:-1])


def command_line(model: type[Pipeline], data: type[Simulated], arguments: list[str] | None) -> LightningCLI:
    return LightningCLI(model, data, args=arguments, save_config_kwargs={"overwrite": True})
