"""The optimizers under Lightning, and on two processes."""

import subprocess
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch

from torchnls import optim

from ..support import two_ranks
from ..support.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


class Regression(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = two_ranks.network().float()

    def training_step(self, batch, _):
        return (self.net(batch[0]) - batch[1]).square().mean()

    def configure_optimizers(self):
        return optim.LBFGS(self.parameters(), max_iter=4)


def batches():
    x, y = (value.float() for value in two_ranks.data())
    return [(x[::2], y[::2]), (x[1::2], y[1::2])]


def fit(model, epochs, checkpoint=None, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = pl.Trainer(accelerator="cpu", max_epochs=epochs, **quiet, **options)
    trainer.fit(model, torch.utils.data.DataLoader(batches(), batch_size=None), ckpt_path=checkpoint)
    return trainer


def test_lightning_equals_a_plain_loop_and_resumes(tmp_path):
    plain, resumed = Regression(), Regression()
    optimizer = plain.configure_optimizers()
    for batch in batches() * 3:

        def closure(batch=batch):
            optimizer.zero_grad()
            loss = plain.training_step(batch, 0)
            loss.backward()
            return loss

        optimizer.step(closure)
    fit(Regression(), 2).save_checkpoint(tmp_path / "two.ckpt")
    fit(resumed, 3, tmp_path / "two.ckpt")
    torch.testing.assert_close(resumed.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_bfloat16_works_and_float16_is_explained():
    model = Regression()
    before = model.training_step(batches()[0], 0)
    fit(model, 3, precision="bf16-mixed")
    assert model.training_step(batches()[0], 0) < 0.5 * before
    plugin = pl.plugins.MixedPrecision("16-mixed", "cpu", scaler=torch.amp.GradScaler("cpu", init_scale=1.0))
    with pytest.raises(RuntimeError, match="16-mixed"):
        fit(Regression(), 1, plugins=[plugin])


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_two_ranks_equal_one_process_on_all_the_data(tmp_path):
    command = [sys.executable, "-m", "tests.support.two_ranks", str(tmp_path)]
    ranks = [subprocess.Popen([*command, str(rank)], cwd=Path(__file__).parents[2]) for rank in range(2)]
    try:
        assert [process.wait(timeout=90) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    for first, second in zip(*ranks, strict=True):
        for name in two_ranks.CASES:
            assert torch.equal(first[name], second[name])
            close(first[name], two_ranks.trained(name, None), 1e-6)
        for name, expected in two_ranks.fits(1).items():
            for found in (first, second):
                close(found["fits"][name], expected, 1e-5 if name == "steep" else 1e-8)
    assert [path.name for path in tmp_path.glob("log*")] == ["log0"]
