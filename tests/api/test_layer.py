"""The layer among PyTorch's other tools."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

from torchnls import SO3, Huber, LeastSquaresLayer, Truncated, least_squares

from ..support.helpers import F32, F64, close, decay, decays, gradient, tensor


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(1.2))
        self.register_buffer("t", torch.linspace(0, 3, 12))

    def forward(self, p, y):
        return decay(p, self.t, self.gain * y)


def full_layer(**options):
    return LeastSquaresLayer(
        Decay(),
        weights=torch.linspace(1, 2, 12),
        mask=torch.arange(12) != 3,
        loss=Huber(nn.Parameter(torch.tensor(0.1))),
        bounds=(0, nn.Parameter(torch.tensor([9, 1.3]))),
        **options,
    )


def test_tensor_options_are_parameters_and_buffers(engine):
    layer, (p0, _, y) = full_layer(engine=engine), decays(8, F32)
    assert list(layer.state_dict()) == [
        "loss_scale",
        "bounds_1",
        "weights",
        "mask",
        "residual.gain",
        "residual.t",
    ]
    layer(p0, y).x.sum().backward()
    assert all(value.grad.any() for value in layer.parameters())
    assert "weights=..." in repr(layer)


def test_the_layer_survives_copies_and_moves():
    layer, (p0, _, y) = full_layer(backward=Truncated(2)), decays(4, F32)
    stream = io.BytesIO()
    torch.save(layer.state_dict(), stream)
    stream.seek(0)
    restored = full_layer()
    with torch.no_grad():
        restored.weights.fill_(9)
        restored.loss_scale.fill_(9)
        restored.load_state_dict(torch.load(stream, weights_only=True))
        expected, twins = layer(p0, y).x, (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), restored)
        layer.loss_scale.fill_(0.01)
        assert not torch.equal(layer(p0, y).x, expected)
        for twin in twins:
            assert torch.equal(twin(p0, y).x, expected)
        wide = restored.to(F64)
        assert wide.weights.dtype == F64 and wide.mask.dtype == torch.bool
        close(wide(p0, y).x, expected, 1e-3)
    assert pickle.loads(pickle.dumps(LeastSquaresLayer(SO3.log, manifold=SO3)))(tensor([1, 0, 0, 1])).success


def test_options_given_with_a_call_replace_the_layers_own(engine):
    p0, t, y = decays(3)
    layer = LeastSquaresLayer(decay, in_dims=(0, None, 0), weights=torch.rand(12), bounds=(0, 1.5), engine=engine)
    w = torch.rand(3, 12)
    expected = least_squares(decay, p0, t, y, in_dims=(0, None, 0), weights=w, bounds=(0, 1.5))
    close(layer(p0, t, y, weights=w).x, expected.x)


@pytest.mark.parametrize(
    "options",
    [{"engine": "fused"}, {"engine": "eager"}, {"jacobian": "loop"}, {"backward": "unroll", "max_iter": 2}],
    ids=str,
)
def test_under_torch_func(options):
    layer, (p0, _, y) = full_layer(**options).double(), decays(2)
    parameters = dict(layer.named_parameters())

    def fit(parameters, y):
        return torch.func.functional_call(layer, parameters, (p0, y)).x

    expected = gradient(fit(parameters, y.requires_grad_()).square(), *parameters.values(), y)
    plain = {name: value.detach() for name, value in parameters.items()}, y.detach()
    by_name, by_y = torch.func.grad(lambda *inputs: fit(*inputs).square().sum(), argnums=(0, 1))(*plain)
    torch.testing.assert_close((*by_name.values(), by_y), expected)
    jacobian = torch.autograd.functional.jacobian(lambda y: fit(plain[0], y), y)
    close(torch.func.jacrev(fit, argnums=1)(*plain), jacobian)


def test_forward_mode_and_the_hessian_under_torch_func(engine):
    def root(p):
        return least_squares(lambda x: x * x - p, tensor(1), engine=engine).x.sum()

    close(torch.func.jacfwd(root)(tensor(4)), 1 / 4)
    close(torch.func.hessian(root)(tensor(4)), -1 / 32)
    close(torch.func.jacrev(torch.func.grad(root))(tensor(4)), -1 / 32)


def test_vmap_points_to_in_dims(engine):
    with pytest.raises(ValueError, match="in_dims"):
        torch.vmap(lambda p: least_squares(torch.sub, tensor(1), p, engine=engine).x)(tensor([1], [2]))
    with pytest.raises(ValueError, match="in_dims"):
        torch.vmap(lambda p: least_squares(lambda x: x - p, tensor(1), engine=engine).x)(tensor([1], [2]))
    with pytest.raises(ValueError, match="in_dims"):
        torch.vmap(lambda w: least_squares(torch.sin, tensor(1), weights=w, engine=engine).x)(tensor([1], [2]))


class Network(nn.Module):
    def __init__(self, engine):
        super().__init__()
        self.before, self.fit, self.after = nn.Linear(12, 12), full_layer(engine=engine), nn.Linear(2, 1)

    def forward(self, p0, y):
        solution = self.fit(p0, y + 0.01 * self.before(y), weights=self.before(y).sigmoid())
        return self.after(solution.x)[solution.success]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # from torch, at any graph break
def test_inside_a_compiled_model(engine):
    model, (p0, _, y) = Network(engine), decays(4, F32)
    compiled = torch.compile(model, backend="aot_eager")
    for batch in (y, 1.1 * y):
        found, expected = (gradient(run(p0, batch), *model.parameters()) for run in (compiled, model))
        torch.testing.assert_close(found, expected)


def test_under_autocast_the_solve_stays_in_float32(engine):
    net, b = nn.Linear(3, 3), torch.randn(2, 5)
    with torch.autocast("cpu", torch.bfloat16):
        a = net(torch.randn(5, 3))
        solution = least_squares(
            lambda x, b: a @ x - b, a[0], b, in_dims=(None, 0), weights=a[:, 0].exp(), engine=engine
        )
        assert torch.is_autocast_enabled("cpu") and a.dtype == torch.bfloat16
        covariance = solution.covariance()
    wide, w = a.float(), a[:, 0].exp().float()
    inverse = torch.linalg.inv(wide.T * w @ wide)
    expected = (b * w) @ wide @ inverse
    assert solution.x.dtype == F32 and solution.engine == engine
    close(solution.x, expected, 1e-4)
    close(covariance, inverse, 1e-4)
    close(gradient(solution.x, net.bias, retain_graph=True)[0], gradient(expected, net.bias)[0], 0.1)


def test_under_inference_mode_with_every_option(engine):
    model, (p0, _, y) = Network(engine), decays(4, F32)
    expected = model(p0, y)
    with torch.inference_mode():
        found = model(p0.clone(), y.clone())
        solution = least_squares(
            SO3.log,
            tensor(1, 0, 0, 1),
            manifold=SO3,
            information=torch.eye(3),
            bounds=(None, None),
            engine=engine,
        )
        close(solution.covariance(), torch.eye(3))
    assert torch.equal(found, expected) and not found.requires_grad
