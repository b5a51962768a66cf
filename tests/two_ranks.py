"""What each of two gloo processes runs: `python -m tests.two_ranks FOLDER RANK`."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

from torchnls import optim

CASES = {
    "ddp": (optim.LBFGS, 16),
    "unwrapped": (optim.NonlinearCG, 16),
    "one callback": (optim.LBFGS, 16),
    "newton": (optim.NewtonCG, 16),
    "tall": (optim.LevenbergMarquardt, 16),
    "wide": (optim.LevenbergMarquardt, 8),
}


def network():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def data(count=16):
    """The two halves are very different."""
    x = torch.linspace(-2, 2, count, dtype=torch.float64)[:, None]
    return x, torch.where(x < 0, x.sin(), 5 * x)


def trained(name, rank):
    """The weights after training on one rank's half, or with `rank` None on everything."""
    kind, count = CASES[name]
    x, y = (value if rank is None else value.chunk(2)[rank] for value in data(count))
    net = network()
    model = nn.parallel.DistributedDataParallel(net) if rank is not None and name != "unwrapped" else net
    callback = (lambda it: it.iteration == 2) if name == "one callback" and not rank else None
    optimizer = kind(net.parameters(), max_iter=3, callback=callback)

    def closure():
        if kind is optim.LevenbergMarquardt:
            return model(x) - y
        optimizer.zero_grad()
        loss = (model(x) - y).square().mean()
        loss.backward()
        return loss

    for _ in range(2):
        optimizer.step(closure)
    return nn.utils.parameters_to_vector(net.parameters()).detach()


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=60), 2, rank)
    results = {name: trained(name, rank) for name in CASES}
    own = torch.tensor([1.0 + rank], requires_grad=True)
    with pytest.raises(RuntimeError, match="distributed=False"):
        optim.LevenbergMarquardt([own]).step(lambda: own - 5)
    optim.LevenbergMarquardt([own], distributed=False).step(lambda: own - 5 * rank)
    assert abs(own - 5 * rank) < 1e-5
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()
