"""A tracer records a solve rightly, or is refused."""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.tensorboard import SummaryWriter

import torchnls
from torchnls import LeastSquaresLayer, MinimizeLayer, linear_least_squares

from ..support.helpers import F64, close, decay, decays

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*deprecated")


class Prior(nn.Module):
    def __init__(self):
        super().__init__()
        self.pull = nn.Parameter(torch.tensor(0.5))

    def forward(self, x, y):
        return x.sinh() - y, self.pull * x


class Model(nn.Module):
    def __init__(self, engine="auto"):
        super().__init__()
        self.head, self.example_input_array = nn.Linear(3, 2), torch.randn(4, 3)
        self.fit = LeastSquaresLayer(Prior(), weights=(torch.tensor([1.0, 2.0]), None), engine=engine)
        self.settle = MinimizeLayer(lambda x, y: (x - y).cosh().sum(), engine=engine)

    def forward(self, inputs):
        y = self.head(inputs)
        solution = self.fit(torch.zeros_like(y), y)
        return self.settle(y, solution.x).x * solution.success[:, None] + solution.covariance()[:, 0]


class Training(Model, pl.LightningModule):
    def training_step(self, batch):
        return self(batch).sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


def test_a_traced_model_solves_again_for_new_inputs_and_weights(engine):
    model = Model(engine)
    traced, inputs = torch.jit.trace(model, model.example_input_array), torch.randn(6, 3)
    with torch.no_grad():
        model.fit.residual.pull += 1
    close(traced(inputs), model(inputs), 1e-6)
    with pytest.raises(RuntimeError, match="no backward"):
        traced(inputs).sum().backward()


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
def test_tensorboard_and_lightning_draw_a_model_with_a_layer(tmp_path):
    model = Model()
    with SummaryWriter(tmp_path / "plain") as writer:
        writer.add_graph(model, model.example_input_array)
    logger = pl.loggers.TensorBoardLogger(tmp_path / "lightning", log_graph=True)
    options = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    pl.Trainer(logger=logger, max_steps=1, accelerator="cpu", **options).fit(
        Training(), torch.utils.data.DataLoader(torch.randn(4, 3), 4)
    )
    for folder in ("plain", "lightning"):
        assert any(b"LeastSquaresLayer" in path.read_bytes() for path in (tmp_path / folder).rglob("events*"))


def test_a_trace_does_not_keep_the_old_value_of_a_captured_tensor():
    def shifted(y):
        twice = 2 * y
        return torchnls.least_squares(lambda x: x - twice, torch.zeros(2)).x

    traced = torch.jit.trace(shifted, torch.ones(2))
    close(traced(torch.ones(2)), 2, 1e-6)
    with pytest.raises(RuntimeError, match="captures a tensor"):
        traced(torch.zeros(2))


def test_tracing_the_other_functions():
    _, t, y = decays(3)
    a = torch.eye(12, dtype=F64) + 0.1
    for fn in (
        lambda y: torchnls.curve_fit(lambda t, a, b: a * torch.exp(-b * t), t, y)[0],
        lambda y: torchnls.conjugate_gradient(lambda v: v @ a, y),
    ):
        close(torch.jit.trace(fn, y)(2 * y), fn(2 * y))
    graph = torchnls.Graph()
    graph.factors(torch.sub, graph.variables("x", y)[:], y)
    with pytest.raises(ValueError, match="cannot record a Graph"):
        torch.jit.trace(lambda y: graph.solve().x["x"] + y, y)


TRACERS = {
    "make_fx": lambda model, y: make_fx(model)(y),
    "make_fx, fake": lambda model, y: make_fx(model, tracing_mode="fake", _allow_non_fake_inputs=True)(y),
    "make_fx, before dispatch": lambda model, y: make_fx(model, pre_dispatch=True)(y),
    "export": lambda model, y: torch.export.export(model, (y,)),
    "symbolic_trace": lambda model, y: torch.fx.symbolic_trace(model),
}


@pytest.mark.parametrize("tracer", TRACERS)
def test_a_symbolic_tracer_is_refused(tracer):
    p0, t, y = decays(3)

    class Fit(nn.Module):
        def forward(self, y):
            return torchnls.least_squares(decay, p0, t, y, in_dims=(0, None, 0)).x

    expected = Fit()(y)
    with pytest.raises(ValueError, match=r"cannot be traced.*torch\.compile"):
        TRACERS[tracer](Fit(), y)
    close(Fit()(y), expected)


@pytest.mark.filterwarnings("ignore")
def test_a_traced_linear_fit():
    a, b = torch.randn(2, 6, 2, dtype=torch.float64), torch.randn(2, 6, 1, dtype=torch.float64)
    traced = torch.jit.trace(lambda a, b: linear_least_squares(a, b), (a[0], b[0]))
    close(traced(a[1], b[1]), torch.linalg.lstsq(a[1], b[1]).solution)
