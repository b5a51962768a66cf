"""The optimizers as drop-in replacements, and their safety."""

import copy
import io
import math
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from torchnls import optim

from ..support.helpers import F32, F64, close, rosenbrock, tensor

KINDS = {
    "lbfgs": optim.LBFGS,
    "bfgs": optim.BFGS,
    "self-scaled": partial(optim.BFGS, self_scaling=True),
    "hager-zhang": partial(optim.LBFGS, line_search_fn="hager_zhang", history_size=3),
    "cg": optim.NonlinearCG,
    "gd": optim.GradientDescent,
    "bb": partial(optim.GradientDescent, barzilai_borwein=True),
    "newton-cg": optim.NewtonCG,
    "lm": optim.LevenbergMarquardt,
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def closure_for(optimizer, residual):
    if isinstance(optimizer, optim.LevenbergMarquardt):
        return residual

    def closure():
        optimizer.zero_grad()
        loss = 0.5 * residual().abs().square().sum()
        loss.backward()
        return loss

    return closure


def bowl(x):
    return torch.cat([(x - 1).sinh(), 0.5 * (x - x.roll(1))])


def test_step_converges_and_reports(kind, dtype):
    x, seen = tensor(2, -1, 0.5, dtype=dtype, grad=True), []
    optimizer, first = kind([x], max_iter=300, callback=seen.append), 0.5 * bowl(x).square().sum()
    close(optimizer.step(closure_for(optimizer, lambda: bowl(x))), first, 1e-6)
    close(x, 1, 1e-5 if dtype == F32 else 1e-12)
    assert optimizer.stop_reason in ("tolerance_grad", "tolerance_change")
    assert [it.iteration for it in seen] == list(range(1, optimizer.iterations + 1)) and torch.equal(seen[-1].x[0], x)
    close(seen[0].cost, 0.5 * bowl(seen[0].x[0]).square().sum(), 1e-6)
    assert optimizer.loss == seen[-1].cost and optimizer.state[x]["func_evals"] == optimizer.evaluations


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_loss_does_not_matter(kind, dtype, scale):
    x = torch.zeros(3, dtype=dtype, requires_grad=True)
    optimizer = kind([x], max_iter=50)
    optimizer.step(closure_for(optimizer, lambda: scale * (x - 1)))
    close(x, 1, 1e-5)


@pytest.mark.parametrize(
    ("f", "start", "best"), [(lambda x: (1 + x * x).sqrt(), 10, 0), (lambda x: 50 * x * x - x.log(), 0.5, 0.1)]
)
def test_no_divergence_and_no_nan(kind, f, start, best):
    x = tensor(start, grad=True)
    optimizer = kind([x], max_iter=200)
    optimizer.step(closure_for(optimizer, lambda: f(x)))
    close(x, best, 1e-6)


def test_without_a_line_search_the_steps_are_torchs():
    paths = []
    for cls in (optim.LBFGS, torch.optim.LBFGS):
        x = tensor(2, -1, 0.5, grad=True)
        optimizer = cls([x], 0.3, 4, 9, 1e-7, 1e-9, 3, None)
        losses = [optimizer.step(closure_for(optimizer, lambda x=x: bowl(x))) for _ in range(3)]
        paths.append(torch.cat([x, torch.stack(losses)]))
    close(*paths)


@pytest.mark.parametrize(
    ("option", "reason"), [("tolerance_grad", "tolerance_grad"), ("tolerance_change", "tolerance_change")]
)
def test_given_tolerances_are_absolute(option, reason):
    x = tensor(-1.2, 1, grad=True)
    optimizer = optim.LBFGS([x], max_iter=200, **{option: 1e-4})
    optimizer.step(closure_for(optimizer, lambda: rosenbrock(x)))
    assert optimizer.stop_reason == reason and 1e-12 < (x - 1).abs().max() < 0.05


@pytest.mark.parametrize("split", [{"max_iter": 3}, {"max_iter": 50, "max_eval": 4}])
def test_the_path_does_not_depend_on_the_calls(kind, split):
    def path(steps, **options):
        x, seen = tensor(-1.2, 1, grad=True), []
        optimizer = kind([x], callback=lambda it: seen.append(it.x[0]), **options)
        for _ in range(steps):
            optimizer.step(closure_for(optimizer, lambda: rosenbrock(x)))
        return torch.stack(seen[:15])

    if kind is not optim.NewtonCG or "max_eval" not in split:  # its budget also limits its inner solve
        assert torch.equal(path(1, max_iter=15, max_eval=999), path(25, **split))


@pytest.mark.parametrize("budget", [1, 3])
def test_max_eval_is_a_hard_limit(kind, budget):
    x, calls = tensor(-1.2, 1, grad=True), []
    optimizer = kind([x], max_eval=budget)
    optimizer.step(closure_for(optimizer, lambda: calls.append(0) or rosenbrock(x)))
    assert len(calls) == budget == optimizer.evaluations and optimizer.stop_reason == "max_eval"
    close(0.5 * rosenbrock(x).square().sum(), optimizer.loss, 1e-14)


@pytest.mark.parametrize("fault", [math.inf, math.nan, ZeroDivisionError, KeyboardInterrupt])
def test_a_failing_closure_leaves_the_last_accepted_point(kind, fault):
    x, accepted = tensor(2, -1, 0.3, grad=True), []
    optimizer = kind([x], max_eval=60, callback=lambda it: accepted.append(it.x[0]))

    def residual():
        if len(accepted) < 2:
            return bowl(x)
        if isinstance(fault, float):
            return bowl(x) * fault
        raise fault

    if isinstance(fault, float):
        optimizer.step(closure_for(optimizer, residual))
    else:
        with pytest.raises(fault):
            optimizer.step(closure_for(optimizer, residual))
        assert optimizer.stop_reason == "interrupted"
    assert torch.equal(x, accepted[1])
    for _ in range(15):
        optimizer.step(closure_for(optimizer, lambda: bowl(x)))
    close(x, 1, 1e-6)


def test_a_start_that_is_not_finite(kind):
    x = tensor(-1, grad=True)
    optimizer = kind([x])
    with pytest.warns(UserWarning, match="NaN or inf"):
        optimizer.step(closure_for(optimizer, x.log))
    assert x == -1 and optimizer.stop_reason == "non_finite"


def test_groups_and_every_kind_of_parameter(kind):
    a, turned = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(3, 2, dtype=F64).T)
    frozen, unused = nn.Parameter(tensor(5), requires_grad=False), nn.Parameter(tensor(7))
    z, late = nn.Parameter(torch.zeros(2, dtype=torch.complex128)), nn.Parameter(tensor(0))
    optimizer = kind([{"params": [a, frozen]}, {"params": []}, {"params": [turned, unused, z]}], max_iter=100)
    wanted = torch.arange(6.0).view(2, 3)
    closure = closure_for(
        optimizer, lambda: torch.cat([a - frozen, (turned - wanted).flatten(), z.conj() - 1j * a, late - 2])
    )
    optimizer.step(closure)
    assert late == 0
    optimizer.add_param_group({"params": [late]})
    late.grad = None
    optimizer.step(closure)
    close(torch.cat([a, turned.flatten(), z.imag, late]), [5, 5, *range(6), -5, -5, 2], 1e-5)
    assert frozen == 5 and unused == 7 and not turned.is_contiguous()


def test_gradients_by_hand_schedulers_and_hooks():
    x, hooked = tensor(3, -2), []
    optimizer = optim.GradientDescent([x], lr=0.25, max_iter=1, line_search_fn=None)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=2)
    optimizer.register_step_post_hook(lambda *_: hooked.append(x.clone()))

    def closure():
        x.grad = x.clone()
        return float(x @ x) / 2

    for _ in range(2):
        optimizer.step(closure)
        scheduler.step()
    close(torch.stack(hooked), tensor([0.75], [0.375]) * tensor(3, -2))


def test_a_callback_stops_and_outside_changes_are_followed(kind):
    x = tensor(2, -1, 0.5, grad=True)
    optimizer = kind([x], max_iter=200, callback=lambda it: it.iteration == 2)
    optimizer.step(closure_for(optimizer, lambda: bowl(x)))
    assert optimizer.stop_reason == "callback" and optimizer.iterations == 2
    with torch.no_grad():
        x.mul_(3)
    optimizer.step(closure_for(optimizer, lambda: bowl(x + 1)))
    close(x, 0, 1e-7)


@pytest.mark.parametrize("each_call", [False, True])
@pytest.mark.slow
def test_mini_batches_do_not_wreck_the_history(kind, each_call):
    inputs, w = torch.randn(2000, 8, dtype=F64) * torch.linspace(1, 3, 8), torch.zeros(8, dtype=F64, requires_grad=True)
    targets = inputs.sum(1) + 0.1 * torch.randn(2000)
    optimizer = kind([w], max_iter=4)
    for _ in range(25):
        batch = torch.randint(2000, (100,))

        def residual(batch=batch):
            rows = torch.randint(2000, (100,)) if each_call else batch
            return (inputs[rows] @ w - targets[rows]) / 10

        optimizer.step(closure_for(optimizer, residual))
    close(w, 1, 0.1)
    for _ in range(20):
        optimizer.step(closure_for(optimizer, lambda: (inputs @ w - targets) / 2000**0.5))
    close(w, torch.linalg.lstsq(inputs, targets[:, None]).solution[:, 0], 1e-5)


def small_network():
    torch.manual_seed(1)
    net, x = (
        nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).double(),
        torch.linspace(-1, 1, 9, dtype=F64)[:, None],
    )
    return net, lambda: (net(x) - (3 * x).sin())[:, 0]


def saved_and_loaded(value):
    stream = io.BytesIO()
    torch.save(value, stream)
    stream.seek(0)
    return torch.load(stream, weights_only=True)


def test_a_checkpoint_resumes_bit_for_bit(kind):
    (net, residual), (twin, twin_residual) = small_network(), small_network()
    optimizer, resumed = kind(net.parameters(), max_iter=5, max_eval=7), kind(twin.parameters())
    for _ in range(2):
        optimizer.step(closure_for(optimizer, residual))
    weights, state, cloned = copy.deepcopy(net.state_dict()), optimizer.state_dict(), copy.deepcopy(optimizer)
    for _ in range(2):
        optimizer.step(closure_for(optimizer, residual))
    twin.load_state_dict(weights)
    resumed.load_state_dict(saved_and_loaded(state))
    resumed.load_state_dict(saved_and_loaded(resumed.state_dict()))
    assert (resumed.iterations, resumed.loss) == (cloned.iterations, cloned.loss)
    for _ in range(2):
        resumed.step(closure_for(resumed, twin_residual))
    torch.testing.assert_close(twin.state_dict(), net.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", KINDS)
def test_checkpoints_of_format_1_still_resume(name):
    saved = torch.load(Path(__file__).parents[1] / "data" / "optimizers_format_1.pt", weights_only=True)[name]
    x = saved["x"].clone().requires_grad_()
    optimizer = KINDS[name]([x])
    optimizer.load_state_dict(saved["state"])
    optimizer.step(closure_for(optimizer, lambda: rosenbrock(x)))
    close(x, saved["next"], 1e-6)


def test_a_checkpoint_of_torchs_lbfgs_goes_on_as_torch_would():
    (net, residual), (twin, twin_residual) = small_network(), small_network()
    theirs, ours = (
        torch.optim.LBFGS(net.parameters(), lr=0.2, max_iter=6, history_size=4),
        optim.LBFGS(twin.parameters()),
    )
    theirs.step(closure_for(theirs, residual))
    twin.load_state_dict(net.state_dict())
    ours.load_state_dict(saved_and_loaded(theirs.state_dict()))
    ours.load_state_dict(saved_and_loaded(ours.state_dict()))
    theirs.step(closure_for(theirs, residual))
    ours.step(closure_for(ours, twin_residual))
    assert ours.iterations == 12
    torch.testing.assert_close(twin.state_dict(), net.state_dict(), rtol=1e-8, atol=1e-8)


def test_a_checkpoint_that_does_not_fit_changes_nothing():
    x = tensor(-1.2, 1, grad=True)
    optimizer = optim.LBFGS([x], max_iter=3)
    optimizer.step(closure_for(optimizer, lambda: rosenbrock(x)))
    future = optimizer.state_dict()
    future["state"]["torchnls"]["version"] = 99
    for state, message in (
        (future, "format 99"),
        (optim.BFGS([x]).state_dict(), "from BFGS"),
        (optim.LBFGS([tensor(1)]).state_dict(), r"sizes \[1\]"),
        (torch.optim.Adam([x]).state_dict(), "not from torchnls"),
    ):
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert optimizer.iterations == 3 == optimizer.param_groups[0]["max_iter"]


@pytest.mark.parametrize("name", ["lbfgs", "bb", "lm"])
def test_bounds_agree_with_scipys_lbfgsb(name):
    a, b, seen = torch.randn(30, 12, dtype=F64), 3 * torch.randn(30, dtype=F64), []
    u, v = torch.ones(8, dtype=F64, requires_grad=True), torch.zeros(4, dtype=F64, requires_grad=True)
    optimizer = KINDS[name](
        [{"params": [u], "bounds": (-0.2, torch.linspace(0, 0.7, 8).double())}, {"params": [v]}], max_iter=500
    )
    optimizer.step(
        closure_for(optimizer, lambda: seen.append(u.detach().clone()) or (a @ torch.cat([u, v]).sinh() - b))
    )

    def value_and_gradient(x):
        r = a.numpy() @ np.sinh(x) - b.numpy()
        return r @ r / 2, np.cosh(x) * (r @ a.numpy())

    box = [(-0.2, high) for high in torch.linspace(0, 0.7, 8).tolist()] + [(None, None)] * 4
    expected = scipy.optimize.minimize(value_and_gradient, np.zeros(12), jac=True, bounds=box, tol=1e-15)
    close(torch.cat([u, v]), expected.x, 1e-6)
    assert (u == -0.2).any() and torch.stack(seen).min() >= -0.2 and torch.stack(seen)[:, 0].max() <= 0
    assert name != "lbfgs" or optimizer.evaluations < 3 * expected.nfev


@pytest.mark.parametrize("shape", [(3, 40), (40, 3)])
def test_levenberg_marquardt_in_either_space(shape):
    a, b = torch.randn(shape, dtype=F64), torch.randn(shape[0], dtype=F64)
    for options in ({}, {"jacobian": lambda: a}):
        x = torch.zeros(shape[1], dtype=F64, requires_grad=True)
        optim.LevenbergMarquardt([x], scaling="identity", **options).step(lambda x=x: {"r": a @ x - b})
        close(x, torch.linalg.pinv(a) @ b)


def test_wrong_use():
    x = tensor(1, 2, grad=True)
    with pytest.raises(TypeError, match="needs a closure"):
        optim.LBFGS([x]).step()
    for _ in range(2):  # the second time with a gradient left over
        with pytest.raises(RuntimeError, match=r"loss\.backward"):
            optim.LBFGS([x]).step(lambda: x.sum())
        x.grad = torch.ones_like(x)
    with pytest.raises(RuntimeError, match="returned None"):
        optim.LBFGS([x]).step(lambda: x.sum().backward())
    with pytest.raises(RuntimeError, match="without calling backward"):
        optim.LevenbergMarquardt([x]).step(lambda: (r := x.exp(), r.sum().backward())[0])
    with pytest.raises(ValueError, match=r"disagree on lr: 1 and 0\.1"):
        optim.LBFGS([{"params": [x]}, {"params": [tensor(1)], "lr": 0.1}])
    with pytest.raises(ValueError, match=r"1,000,000 × 1,000,000.*4,000\.0 GB.*LBFGS"):
        optim.BFGS([torch.zeros(10**6, requires_grad=True)])
    for options, message in (
        ({"line_search_fn": "wolfe"}, "line_search_fn='wolfe'"),
        ({"lr": -1}, "lr must be"),
        ({"history_size": 0}, "history_size must be"),
        ({"bounds": (1, 0)}, "lower > upper"),
        ({"bounds": (torch.zeros(3), None)}, "does not fit"),
    ):
        with pytest.raises(ValueError, match=message):
            optim.LBFGS([x], **options)
    with pytest.raises(ValueError, match="cannot honour bounds"):
        optim.NonlinearCG([x], bounds=(0, 1))
    assert x.tolist() == [1, 2]


def test_a_closure_may_give_a_parameter_new_memory():
    x = torch.zeros(3, dtype=F64, requires_grad=True)
    optimizer = optim.LBFGS([x])

    def residual():
        x.data = x.data.clone()
        return (x - 0.3) * torch.arange(1, 4)

    optimizer.step(closure_for(optimizer, residual))
    close(x, 0.3)


@pytest.mark.parametrize("on_the_host", [True, False])
def test_levenberg_marquardt_whose_loss_underflows_before_its_gradient(on_the_host, monkeypatch):
    monkeypatch.setattr("torchnls.runtime.host._CPU_IS_THE_HOST", on_the_host)
    x = torch.ones(1, requires_grad=True)
    optim.LevenbergMarquardt([x], max_iter=50).step(lambda: x - 0)
    assert abs(x) < 1e-20


def test_a_layer_that_was_frozen_after_training_stays_as_it_is():
    scale, offset = (torch.nn.Parameter(torch.ones(1, dtype=torch.float64)) for _ in range(2))
    (scale * offset).sum().backward()
    scale.requires_grad_(False)
    optim.LevenbergMarquardt([scale, offset]).step(lambda: scale + offset - 5)
    assert (scale.item(), offset.item()) == pytest.approx((1, 4))


def test_a_closure_without_residuals():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(TypeError, match="no residuals"):
        optim.LevenbergMarquardt([x]).step(lambda: x[:0])
