"""Inputs, options, the Solution, the layer and callbacks."""

import copy
import dataclasses
import math
import pickle
import typing

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import _pytree as pytree

from torchnls import Armijo, LeastSquaresLayer, LevenbergMarquardt, Solution, Status, least_squares
from torchnls.api import options as option_types

from ..support.helpers import F32, F64, close, decay, decays, rosenbrock, tensor


def test_in_dims_may_name_any_axis_and_share_the_start(engine):
    p0, t, y = decays(7)
    expected = least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine).x
    for inputs, in_dims in (
        ((p0[0], t, y), (None, None, 0)),
        ((p0.T, t, y.T), (1, None, -1)),
        ((p0, t.expand(7, -1), y), 0),
        ((p0, t, y.repeat_interleave(2, dim=1)[:, ::2]), [0, None, 0]),
    ):
        close(least_squares(decay, *inputs, in_dims=in_dims, engine=engine).x, expected, 1e-12)


def test_pytrees_keep_their_structure(engine):
    def residual(x, data, label, gain):
        assert label == "shared"
        return {"a": x["matrix"] - gain * data[0], "b": [x["pair"][0] - data[1], x["pair"][1] - 3]}

    start = {"matrix": torch.zeros(2, 3), "pair": (torch.zeros(5), torch.zeros(1))}
    data = [torch.randn(5, 2, 3), torch.randn(5)]
    in_dims = ({"matrix": None, "pair": (0, None)}, 0, None, None)
    x = least_squares(residual, start, data, "shared", 2.0, in_dims=in_dims, engine=engine).x
    torch.testing.assert_close(x, {"matrix": 2 * data[0], "pair": (data[1], torch.full((5, 1), 3.0))})


def test_mixed_dtypes_are_promoted(engine):
    t = torch.linspace(0, 3, 12, dtype=F32)
    solution = least_squares(decay, [1, 1], t, 2 * torch.exp(-0.5 * t.double()), engine=engine)
    assert solution.x.dtype == F64
    close(solution.x, [2, 0.5])


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (0, F32),
        (0.5, F32),
        (np.zeros(2), F64),
        (torch.zeros(2, dtype=torch.int64), F32),
        (torch.zeros(2).half(), F32),
    ],
)
def test_starts_of_every_kind(engine, start, kind):
    solution = least_squares(lambda x: x - 0.25, start, engine=engine)
    assert solution.x.dtype == kind
    close(solution.x, 0.25, 1e-6)


def test_captured_float64_tensors_set_the_precision(engine):
    a = torch.eye(2, dtype=F64) / 3
    for residual, start in ((lambda x: a @ x - 1, [0, 0]), (lambda x: a.sum(0) * x - 1, torch.zeros(2))):
        x = least_squares(residual, start, engine=engine).x
        assert x.dtype == F64
        close(x, 3)


def test_numpy_and_integer_data(engine):
    counts = np.array([[1, 2, 6], [4, 4, 7]], dtype=">i2")[::-1]
    close(least_squares(lambda x, y: x - y, tensor(0), counts, in_dims=(None, 0), engine=engine).x, [[5], [3]])


def test_an_empty_batch(engine):
    p0, t, y = decays(0)
    solution = least_squares(decay, p0, t, y.requires_grad_(), in_dims=(0, None, 0), engine=engine)
    assert solution.x.shape == (0, 2) and solution.status.shape == (0,) and "problems: 0" in repr(solution)
    solution.x.sum().backward()
    assert y.grad.shape == y.shape


def test_inputs_and_global_state_are_left_alone(engine):
    inputs = decays(5)
    inputs[2].requires_grad_()
    before, state = copy.deepcopy(inputs), torch.get_rng_state()
    solution = least_squares(decay, *inputs, in_dims=(0, None, 0), engine=engine)
    torch.testing.assert_close(inputs, before, rtol=0, atol=0)
    assert solution.x.data_ptr() != inputs[0].data_ptr() and inputs[2].grad is None
    assert torch.equal(state, torch.get_rng_state())
    assert torch.is_grad_enabled() and torch.get_num_threads() == 1 and torch.get_default_dtype() == F32


@pytest.mark.parametrize(
    ("in_dims", "rows", "message"),
    [
        ((0, None, 0), 4, r"x0 \(5, 2\) has 5.*args\[1\] \(4, 12\) has 4.*None in in_dims"),
        (0, 5, r"args\[0\] \(12,\) has 12.*None in in_dims"),
        (None, 5, r"(?s)x0 \(5, 2\), args\[0\] \(12,\), args\[1\] \(5, 12\).*Without in_dims"),
        ((0, None), 5, r"one entry for x0 and one for each argument, 3 in all"),
        ((0, None, 2), 5, r"args\[1\] \(5, 12\) over axis 2"),
        ((0, None, (0, 0)), 5, r"does not match the structure of args\[1\]"),
    ],
)
def test_wrong_batching_names_the_shapes_and_the_remedy(engine, in_dims, rows, message):
    p0, t, y = decays(5)
    with pytest.raises(ValueError, match=message):
        least_squares(decay, p0, t, y[:rows], in_dims=in_dims, engine=engine)


@pytest.mark.parametrize("result", [None, 1.5, np.ones(2), "r", [], (torch.ones(1), 2.0)])
def test_a_residual_that_returns_no_tensor(engine, result):
    with pytest.raises(TypeError, match=r"must return a tensor.*x0 \(2,\)"):
        least_squares(lambda x: result, tensor(0, 0), engine=engine)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "LM"}, ValueError, "method='LM'.*'lm', 'gn'.*Did you mean 'lm'"),
        ({"method": LevenbergMarquardt}, ValueError, "an instance of"),
        ({"engine": "jit"}, ValueError, "engine='jit'.*'auto', 'eager', 'fused'"),
        ({"jacobian": "backward"}, ValueError, "jacobian='backward'.*a function"),
        ({"backward": "exact"}, ValueError, "backward='exact'.*'implicit'"),
        ({"line_search": "armijo"}, ValueError, 'no line search.*method="gn"'),
        ({"method": "gn", "line_search": "wolf"}, ValueError, "line_search='wolf'"),
        ({"max_iter": -1}, ValueError, "max_iter must be a whole number"),
        ({"max_iter": 2.5}, ValueError, "max_iter must be a whole number"),
        ({"ftol": math.nan}, ValueError, "ftol must be"),
        ({"xtol": "1e-3"}, TypeError, "xtol must be"),
        ({"callback": 3}, TypeError, "callback must be a function"),
        ({"in_dims": "0"}, TypeError, "in_dims must be"),
        ({"max_iters": 3}, TypeError, "max_iters"),
    ],
)
def test_wrong_options_raise_at_once(options, error, message):
    with pytest.raises(error, match=message):
        least_squares(rosenbrock, tensor(0, 0), **options)
    with pytest.raises(error, match=message):
        LeastSquaresLayer(rosenbrock, **options)


def test_other_wrong_calls():
    with pytest.raises(ValueError, match="damping must be a positive"):
        LevenbergMarquardt(damping=0)
    with pytest.raises(ValueError, match="shrink must be between"):
        Armijo(shrink=1)
    with pytest.raises(TypeError, match="residual must be a function"):
        least_squares(tensor(0), rosenbrock)
    with pytest.raises(TypeError, match=r"x0\['a'\] \(str\)"):
        least_squares(rosenbrock, {"a": "1"})
    with pytest.raises(ValueError, match="x0 has no elements"):
        least_squares(rosenbrock, torch.zeros(0))
    with pytest.raises(ValueError, match="returned no elements"):
        least_squares(lambda x: x[:0], tensor(1))
    with pytest.raises(ValueError, match=r"x0 on cpu, args\[0\] on meta"):
        least_squares(torch.sub, torch.zeros(2), torch.zeros(2, device="meta"))


def test_the_solution_reads_well_and_raises_on_request():
    single = least_squares(rosenbrock, tensor(-1.2, 1))
    assert "status: CONVERGED" in repr(single) and "engine: fused" in repr(single)
    assert single.raise_for_status() is single
    mixed = least_squares(rosenbrock, tensor([1, 1], [math.nan, 0], [-1.2, 1]), in_dims=0, max_iter=2)
    assert "1 CONVERGED, 1 MAX_ITER, 1 NON_FINITE" in repr(mixed)
    with pytest.raises(RuntimeError, match=r"(?s)2 of 3.*MAX_ITER for 1 \(index 2\).*max_iter.*NON_FINITE.*index 1"):
        mixed.raise_for_status()


def test_the_solution_is_a_pytree_and_pickles():
    solution = least_squares(rosenbrock, tensor([0, 0], [2, 2]), in_dims=0)
    second = pytree.tree_map(lambda leaf: leaf[1], solution)
    assert isinstance(second, Solution) and second.engine == "fused" and second.success.shape == ()
    assert torch.equal(pickle.loads(pickle.dumps(solution)).x, solution.x)


def test_a_network_trains_through_the_layer(engine):
    t = torch.linspace(0, 3, 12)
    p0, _, y = decays(32, F32, noise=0.01)
    target = least_squares(decay, p0, t, y, in_dims=(0, None, 0)).x
    correction = nn.Parameter(torch.zeros(()))
    layer = LeastSquaresLayer(decay, in_dims=(0, None, 0), engine=engine)
    optimiser = torch.optim.SGD([correction], lr=0.05)
    for _ in range(25):
        optimiser.zero_grad()
        (layer(p0, t, y + 0.1 - correction).x - target).square().mean().backward()
        optimiser.step()
    close(correction, 0.1, 1e-2)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_the_layer_owns_a_module_and_batches_everything_by_default():
    layer = LeastSquaresLayer(nn.Bilinear(1, 1, 1), max_iter=50)
    assert list(layer.state_dict()) == ["residual.weight", "residual.bias"] and "max_iter=50" in repr(layer)
    y = torch.rand(3, 1) + 1
    for twin in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(twin(torch.zeros(3, 1), y).x, -layer.residual.bias / (layer.residual.weight[0, 0] * y), 1e-5)


def test_the_callback_sees_every_iteration_and_changes_nothing(engine, method):
    starts = tensor([-1.2, 1], [0.9, 0.9], [math.nan, 0])
    options = {"in_dims": 0, "engine": engine, "method": method}
    seen = []
    watched = least_squares(rosenbrock, starts, callback=seen.append, **options)
    plain = least_squares(rosenbrock, starts, **options)
    torch.testing.assert_close(pytree.tree_leaves(watched), pytree.tree_leaves(plain), rtol=0, atol=0, equal_nan=True)
    assert watched.engine == engine
    assert [it.iteration for it in seen] == list(range(1, plain.iterations.max() + 1))
    for it in seen:
        assert torch.equal(it.running, plain.iterations > it.iteration)
    for it in seen[:3]:
        close(it.x[:2], least_squares(rosenbrock, starts, max_iter=it.iteration, **options).x[:2], 0)
        close(it.cost[:2], 0.5 * torch.vmap(rosenbrock)(it.x[:2]).square().sum(1))


def test_the_callback_follows_problems_that_change_their_linear_solver(engine):
    a = torch.linspace(0, 1, 30)[:, None] ** torch.arange(7) * torch.rand(12, 1, 7).add(0.5)
    a[::3] = torch.randn(4, 30, 7)
    inputs = (lambda x, a: a @ x - a.sum(1), torch.zeros(12, 7), a)
    seen = []
    watched = least_squares(*inputs, in_dims=0, engine=engine, callback=seen.append)
    assert watched.success.all() and len(seen) == watched.iterations.max()
    close(watched.x, least_squares(*inputs, in_dims=0, engine=engine).x, 0 if engine == "fused" else 0.05)


def test_the_callback_can_stop(engine):
    starts = tensor([-1.2, 1], [1, 1])
    solution = least_squares(rosenbrock, starts, in_dims=0, engine=engine, callback=lambda it: it.iteration == 3)
    assert solution.status.tolist() == [
        Status.STOPPED,
        Status.CONVERGED,
    ] and solution.iterations.tolist() == [3, 0]
    with pytest.raises(ValueError, match=r"\.all\(\)"):
        least_squares(rosenbrock, starts, in_dims=0, engine=engine, callback=lambda it: it.cost < 1)


def test_the_annotations_list_the_names_that_are_taken():
    annotations = option_types.SquaresMethodName, option_types.MinimiserName, option_types.RootMethodName
    for annotation, methods in zip(annotations, option_types._METHODS.values(), strict=True):
        assert set(typing.get_args(annotation)) - {"auto"} == set(methods)


def test_every_option_enters_the_key_of_a_launch_plan():
    given = option_types.Options.among(
        "least_squares", {"method": "lm", "jacobian": "auto", "backward": "implicit", "engine": "auto"}
    )
    for field in dataclasses.fields(given):
        other = copy.copy(given)
        object.__setattr__(other, field.name, "another")
        assert other.key != given.key, field.name
