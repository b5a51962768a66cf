"""Calls whose dense matrices do not fit under a cap on memory. `test_safety.py` runs this file."""

import resource

import pytest
import torch

import torchnls
from torchnls import least_squares, minimize, optim, root

IMAGE, T, Y = torch.rand(512, 512), torch.rand(32), torch.rand(10_000, 32)


def denoise(x):
    return x - IMAGE, x.diff()


def energy(x):
    return sum(part.square().sum() for part in denoise(x))


def one_factor():
    graph = torchnls.Graph()
    graph.factors(denoise, graph.variables("image", IMAGE[None])[0])
    graph.solve()


def step(kind):
    x = IMAGE.clone().requires_grad_()
    kind([x]).step(lambda: denoise(x))


CALLS = [
    *(
        (lambda method=method: least_squares(denoise, IMAGE, method=method), "Graph")
        for method in ("lm", "gn", "dogleg")
    ),
    *(
        (lambda method=method: minimize(energy, IMAGE, method=method), "lbfgs")
        for method in ("newton", "trust-newton", "bfgs")
    ),
    *((lambda method=method: root(torch.sin, IMAGE, method=method), "newton-krylov") for method in ("newton", "lm")),
    (lambda: root(torch.sin, IMAGE, bounds=(0, 1)), "newton-krylov"),
    (lambda: minimize(energy, IMAGE, method="lbfgs", equality=torch.sum), "no equality"),
    (lambda: minimize(energy, IMAGE, manifold=torch.add), "built-in manifold"),
    (lambda: root(lambda x: x - 1, IMAGE).covariance(), "Graph"),
    (lambda: least_squares(lambda p: p[:, :1] * torch.exp(-p[:, 1:] * T) - Y, torch.ones(10_000, 2)), "in_dims"),
    (lambda: least_squares(lambda p: p.sum(0), torch.ones(10_000, 2)), "in_dims"),
    (lambda: least_squares(lambda x: x - 1, torch.zeros(14_000)), "this process can have 6.4 GB"),
    (one_factor, "one factor"),
    (lambda: step(optim.LevenbergMarquardt), "LBFGS"),
    (lambda: step(optim.BFGS), "LBFGS"),
    (lambda: torchnls.linear_least_squares(IMAGE.view(2, -1), T[:2]), "conjugate_gradient"),
]

if __name__ == "__main__":
    torch.set_num_threads(1)
    resource.setrlimit(resource.RLIMIT_DATA, (6 * 2**30, resource.RLIM_INFINITY))
    for call, remedy in CALLS:
        with pytest.raises(ValueError, match=rf"need about [\d,.]+ GB.*{remedy}"):
            call()
    assert minimize(energy, IMAGE, max_iter=2).method == "lbfgs"
