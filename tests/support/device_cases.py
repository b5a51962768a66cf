"""Solves and optimizers that between them take every path of the eager engine."""

import torch

from torchnls import BFGS, SE3, Huber, Manifold, least_squares, minimize, optim, root

from .helpers import F32, decay, decays, rosenbrock


def valley(x, y):
    return rosenbrock(x).square().sum() + (y[0] * x[0]) ** 2


def turn(x, delta):
    return x * delta.exp()


def solves(count, device="cpu", dtype=F32):
    """By name: a function of `max_iter` and further options. The second result is the data that they fit."""
    p0, t, y = (value.to(device) for value in decays(count, dtype))
    y.requires_grad_()
    mask, eye = torch.ones_like(y, dtype=torch.bool), torch.eye(12).to(y)
    points, identity = torch.randn(count, 4, 3).to(y), SE3.exp(y.new_zeros(6))

    def fit(**fixed):
        return lambda **options: least_squares(decay, 3 * p0, t, y, in_dims=(0, None, 0), **fixed, **options)

    def descend(**fixed):
        return lambda **options: minimize(valley, -p0, y, in_dims=0, **fixed, **options)

    def zero(**options):
        return root(lambda x, y: x.sinh() - y[:2], 9 * p0, y, in_dims=0, **options)

    def align(pose, points, y):
        return SE3.act(pose, points) - points.flip(1) - y.view(4, 3)

    return {
        **{method: fit(method=method) for method in ("lm", "gn", "dogleg")},
        "weighted": fit(mask=mask, weights=t + 1, information=eye, loss=Huber(0.1), bounds=(0, [9, 4])),
        "0 · inf": lambda **options: least_squares(
            lambda p, y: p[0] * (p[1] * t).sqrt() - y.flip(0), 3 * p0, y, in_dims=0, **options
        ),
        "own manifold": fit(manifold=Manifold(turn, 2), jacobian="reverse"),
        "SE3": lambda **options: least_squares(
            align, identity, points, y, in_dims=(None, 0, 0), manifold=SE3, **options
        ),
        "root": zero,
        **{method: descend(method=method) for method in ("newton", "trust-newton", "bfgs", "lbfgs", "cg", "gd", "bb")},
        "lbfgs-b": descend(method="lbfgs", bounds=(-2, 0.5)),
        "self-scaling": descend(method=BFGS(self_scaling=True)),
        "newton-cg": descend(method="newton-cg"),
        "newton-krylov": lambda **options: zero(method="newton-krylov", **options),
        "equality": fit(equality=lambda p, t, y: p[0] - p[1]),
        "constrained minimum": descend(equality=lambda x, y: x.square().sum() - 2 - y[1]),
        "singular": lambda **options: least_squares(
            lambda p, y: decay(p.view(2, 2).sum(0), t, y), torch.cat([p0, 2 * p0], 1), y, in_dims=0, **options
        ),
        "unrolled": fit(backward="unroll"),
    }, y


NAMES = list(solves(1)[0])


OPTIMIZERS = {
    "LBFGS": {},
    "LBFGS bounded": {"bounds": (-0.4, 0.4)},
    "LBFGS fixed": {"line_search_fn": None, "lr": 0.3},
    "BFGS": {"self_scaling": True, "line_search_fn": "hager_zhang"},
    "NonlinearCG": {"beta": "dai_yuan"},
    "GradientDescent": {"barzilai_borwein": True},
    "NewtonCG": {"max_cg": 3},
    "LevenbergMarquardt": {},
    "LevenbergMarquardt bounded": {"bounds": (-0.4, 0.4), "lr": 0.9},
}


def training(name, dtype, device="cpu"):
    """A function that takes one `step` of so many iterations, and returns the optimizer."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)).to(device, dtype)
    t = torch.linspace(-1, 1, 24).to(device, dtype)[:, None]

    def step(max_iter, **options):
        optimizer = getattr(optim, name.split()[0])(model.parameters(), max_iter=max_iter, **OPTIMIZERS[name] | options)

        def closure():
            r = model(t) - (3 * t).sin()
            if name.startswith("Lev"):
                return r
            optimizer.zero_grad()
            (loss := r.square().sum()).backward()
            return loss

        optimizer.step(closure)
        return optimizer

    return step
