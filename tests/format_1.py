"""What users may have stored with format version 1.

Run with the torchnls of commit 93507f7, this file writes `data/pickles_format_1.pt`. Later releases only read it.
"""

import copy
import io
import sys

import torch

import torchnls as tn

T = torch.linspace(0, 2, 6, dtype=torch.float64)
Y = torch.stack([2 * torch.exp(-T), torch.exp(-2 * T)]) + 0.01 * T.sin()
OPTIMIZERS = {
    "LBFGS": {"history_size": 3},
    "BFGS": {},
    "NonlinearCG": {},
    "GradientDescent": {"barzilai_borwein": True},
    "NewtonCG": {},
    "LevenbergMarquardt": {},
}


class Decay(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.offset = torch.nn.Parameter(torch.tensor(0.01, dtype=torch.float64))

    def forward(self, p, y):
        return p[0] * torch.exp(-p[1] * T) + self.offset - y


def squares(p, y):
    return (p[0] * torch.exp(-p[1] * T) - y).square().sum()


def cubic(p, y):
    return p**3 + p - y[:2]


def grow(x, delta):
    return x * delta.exp()


def layers():
    scale = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    options = {"weights": T + 1, "loss": tn.Huber(scale), "bounds": (0, torch.tensor([9.0, 9.0]))}
    return {
        "plain": tn.LeastSquaresLayer(Decay()),
        "weighted": tn.LeastSquaresLayer(Decay(), method=tn.GaussNewton(tn.StrongWolfe()), **options),
        "watched": tn.LeastSquaresLayer(Decay(), callback=tn.History(), backward=tn.Truncated(2), loss=tn.Cauchy(2)),
        "own manifold": tn.LeastSquaresLayer(Decay(), manifold=tn.Manifold(grow, 2), method=tn.Dogleg(2.0)),
        "sphere": tn.MinimizeLayer(squares, manifold=tn.Sphere, method=tn.LBFGS(tn.HagerZhang(), 4)),
        "root": tn.RootLayer(cubic, method=tn.LevenbergMarquardt(1e-2)),
    }


def answer(layer):
    return layer(torch.ones(2, 2, dtype=torch.float64), Y)


def settings():
    methods = "LevenbergMarquardt GaussNewton Dogleg TrustNewton Newton NewtonCG NewtonKrylov BFGS LBFGS NonlinearCG"
    others = "BarzilaiBorwein GradientDescent Fixed Armijo StrongWolfe HagerZhang Exact Huber SoftL1 Cauchy Tukey"
    made = [getattr(tn, name)() for name in f"{methods} {others}".split()]
    return [*made, tn.Truncated(3), tn.Status.STALLED, tn.SO2, tn.SE2, tn.SO3, tn.SE3, tn.Sphere, tn.poisson_deviance]


def graph():
    made = tn.Graph()
    points = made.variables("points", torch.ones(2, 2, dtype=torch.float64))
    made.factors(cubic, points[:], Y, loss=tn.SoftL1(2.0))
    return made


def step(optimizer):
    (x,) = optimizer.param_groups[0]["params"]

    def closure():
        r = x[0] * torch.exp(-x[1] * T) + x[2] - Y[0]
        if isinstance(optimizer, tn.optim.LevenbergMarquardt):
            return r
        optimizer.zero_grad()
        (loss := r.square().sum()).backward()
        return loss

    optimizer.step(closure)
    return x.detach().clone()


def pickled(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def written():
    """Each entry is a pickle, and what using it gave then."""
    found = {"settings": (pickled(settings()), None), "graph": (pickled(graph()), graph().solve().x["points"])}
    for name, layer in layers().items():
        solution = answer(layer)  # a layer that has run holds more
        found[f"layer, {name}"] = pickled(torch.nn.Sequential(layer)), solution.x.detach()
        found[f"state_dict, {name}"] = pickled(layer.state_dict()), solution.x.detach()
    found["solution"] = pickled(solution), solution.x.detach()
    for name, options in OPTIMIZERS.items():
        optimizer = getattr(tn.optim, name)(
            [torch.ones(3, dtype=torch.float64, requires_grad=True)], max_iter=4, **options
        )
        step(optimizer)
        found[f"optimizer, {name}"] = pickled(optimizer), step(copy.deepcopy(optimizer))
    return found


if __name__ == "__main__":
    from tests import format_1  # so that the pickles name this module, and not __main__

    torch.save(format_1.written(), sys.argv[1])
