"""What callbacks are told, and the ready-made ones."""

import copy
import io
import pickle
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchnls
from torchnls import History, ProgressBar, TensorBoardLogger

from ..support.graphs import pose_graph, ring
from ..support.helpers import close, decay, decays, rosenbrock, tensor


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "histograms": 0}).Reload()


def curve(found, name):
    return torch.tensor([event.value for event in found.Scalars(name)])


def test_the_readings_are_true_and_watching_changes_nothing(engine):
    (start, t, y), history = decays(9), History()
    plain, watched = (
        torchnls.least_squares(decay, start, t, y, in_dims=(0, None, 0), engine=engine, callback=callback)
        for callback in (None, history)
    )
    assert watched.engine == engine and torch.equal(watched.x, plain.x) and len(history) == plain.iterations.max()
    assert history.radius is None and history.converged[-1].all() and not history.converged[0].any()
    x = history.x.clone().requires_grad_()
    cost = 0.5 * (x[..., :1] * (-x[..., 1:] * t).exp() - y).square().sum(-1)
    close(history.cost, cost)
    close(history.gradient_norm, torch.autograd.grad(cost.sum(), x)[0].norm(dim=-1))
    close(history.step_size, torch.cat([start[None], history.x]).diff(dim=0).norm(dim=-1))
    step, residual = history.x[0, 0] - start[0], decay(start[0], t, y[0])
    linear = residual + torch.func.jacrev(decay)(start[0], t, y[0]) @ step
    gain = (residual.square().sum() - 2 * cost[0, 0]) / (residual.square().sum() - linear.square().sum())
    close(history.gain_ratio[0, 0], gain)
    assert (history.damping > 0).all() and (history.damping[-1] < 1e-12).all()


def optimise(kind):
    def run(callback):
        x = tensor(-1.2, 1, grad=True)

        def closure():
            x.grad = None
            (loss := rosenbrock(x).square().sum()).backward()
            return loss

        squares = kind is torchnls.optim.LevenbergMarquardt
        kind([x], callback=callback).step((lambda: rosenbrock(x)) if squares else closure)

    return run


def valley(x):
    return rosenbrock(x).square().sum()


SOLVERS = {
    "dogleg": (lambda c: torchnls.least_squares(rosenbrock, tensor(-1.2, 1), method="dogleg", callback=c), "radius"),
    "root": (lambda c: torchnls.root(rosenbrock, tensor(-1.2, 1), callback=c), "gain_ratio"),
    "trust-newton": (lambda c: torchnls.minimize(valley, tensor(-1.2, 1), callback=c), "gain_ratio"),
    "lbfgs": (lambda c: torchnls.minimize(valley, tensor(-1.2, 1), method="lbfgs", callback=c), "step_size"),
    "equality": (
        lambda c: torchnls.least_squares(rosenbrock, tensor(0, 0), equality=lambda x: x.sum() - 1.9, callback=c),
        "damping",
    ),
    "graph": (lambda c: pose_graph(*ring()).solve(callback=c), "damping"),
    "LBFGS": (optimise(torchnls.optim.LBFGS), "step_size"),
    "NewtonCG": (optimise(torchnls.optim.NewtonCG), "radius"),
    "LM": (optimise(torchnls.optim.LevenbergMarquardt), "gain_ratio"),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_reaches_tensorboard(name, tmp_path):
    (solve, own), history = SOLVERS[name], History()
    with TensorBoardLogger(tmp_path) as logger:
        solve([logger, history])
    found = events(tmp_path)
    for measure in ("cost", "gradient_norm", own):
        expected = getattr(history, measure)
        close(curve(found, f"solver/{measure}"), expected[expected.isfinite()], 1e-6)
    assert curve(found, "solver_summary/iterations_max").tolist() == [len(history)]
    assert any(tag.startswith("solver_x/") for tag in found.Tags()["scalars"] + found.Tags()["histograms"])


def test_a_layer_logs_every_summary_and_some_traces(tmp_path):
    start, t, y = decays(20)
    y[3, 0] = torch.nan
    layer = torchnls.LeastSquaresLayer(
        decay, in_dims=(0, None, 0), callback=TensorBoardLogger(tmp_path, every=3, tag="fit")
    )
    solutions = [layer(start, t, y) for _ in range(4)]
    found, length = events(tmp_path), int(solutions[0].iterations.max())
    assert curve(found, "fit_summary/failures").tolist() == [1] * 4
    close(curve(found, "fit_summary/iterations_mean"), solutions[0].iterations.float().mean(), 1e-6)
    assert [event.step for event in found.Scalars("fit/cost")] == list(range(1, 2 * length + 1))
    close(curve(found, "fit/share_converged")[-1], 0.95, 1e-6)
    close(curve(found, "fit_x/x.1")[-1], solutions[0].x[0, 1], 1e-6)
    histogram = found.Histograms("fit_batch/log10_cost")[-1].histogram_value
    assert sum(histogram.bucket) == 19 and histogram.max == pytest.approx(solutions[0].cost.nan_to_num().max().log10())
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(start, t, y).x, solutions[0].x)


def test_the_plot_and_the_bar(tmp_path):
    history, stream = History(keep_x=False), io.StringIO()
    solution = torchnls.least_squares(decay, *decays(11), in_dims=(0, None, 0), callback=[history, ProgressBar(stream)])
    figure = history.plot(tmp_path / "plot.png")
    close(torch.tensor(figure.axes[0].lines[0].get_ydata()), history.cost.median(1).values)
    assert history.x is None and (tmp_path / "plot.png").stat().st_size > 1000
    first, last = stream.getvalue().splitlines()
    assert "0% iteration 1," in first
    assert f"100% {len(history)} iterations, cost {solution.cost.median():.6g}, 0 of 11 failed" in last


def test_wrong_callbacks_and_missing_extras_say_what_to_do(tmp_path, monkeypatch):
    with pytest.raises(TypeError, match="callback must be"):
        torchnls.least_squares(rosenbrock, tensor(0, 0), callback=History)
    with pytest.raises(TypeError, match="SummaryWriter or a folder"):
        TensorBoardLogger(3)
    for name in ("torch.utils.tensorboard", "pytorch_lightning"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "torchnls.lightning", raising=False)
    with pytest.raises(ImportError, match=r'pip install "torchnls\[tensorboard\]"'):
        TensorBoardLogger(tmp_path)
    with pytest.raises(ImportError, match=r'pip install "torchnls\[lightning\]"'):
        __import__("torchnls.lightning")
