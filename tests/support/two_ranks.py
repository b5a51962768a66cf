"""What each of two gloo processes runs: `python -m tests.support.two_ranks FOLDER RANK`."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchnls
from examples import sharded
from torchnls import optim
from torchnls.distributed import gather, shard

from .devices import as_if_on_a_gpu
from .helpers import decay, decays, gradient

CASES = {
    "ddp": (optim.LBFGS, 16),
    "unwrapped": (optim.NonlinearCG, 16),
    "one callback": (optim.LBFGS, 16),
    "late callback": (optim.NonlinearCG, 16),
    "newton": (optim.NewtonCG, 16),
    "few products": (optim.NewtonCG, 16),
    "tall": (optim.LevenbergMarquardt, 16),
    "wide": (optim.LevenbergMarquardt, 8),
    "changing": (optim.LevenbergMarquardt, 8),
}


def network():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def data(count=16):
    """The two halves are very different."""
    x = torch.linspace(-2, 2, count, dtype=torch.float64)[:, None]
    return x, torch.where(x < 0, x.sin(), 5 * x)


def trained(name, rank, max_iter=3):
    """The weights after training on one rank's half, or with `rank` None on everything."""
    kind, count = CASES[name]
    x, y = (value if rank is None else value.chunk(2)[rank] for value in data(count))
    net = network()
    model = nn.parallel.DistributedDataParallel(net) if rank is not None and name != "unwrapped" else net
    last = {"one callback": 2, "late callback": 5}.get(name) if not rank else None
    options = {"max_cg": 4} if name == "few products" else {}
    optimizer = kind(
        net.parameters(), max_iter=max_iter, callback=last and (lambda it: it.iteration == last), **options
    )

    def closure():
        if kind is optim.LevenbergMarquardt:
            r = model(x) - y
            return torch.cat([r, 0 * r[: optimizer.evaluations // 2 % 2]]) if (name, rank) == ("changing", 1) else r
        optimizer.zero_grad()
        loss = (model(x) - y).square().mean()
        loss.backward()
        return loss

    for _ in range(2):
        optimizer.step(closure)
    return nn.utils.parameters_to_vector(net.parameters()).detach()


def fits(ranks):
    """Answers and gradients, which must not depend on the number of ranks. Each rank has a share of the loss."""
    torch.manual_seed(2)
    start, t, y = decays(5, points=13)
    y[3, 9], y[4, 1] = torch.nan, torch.nan
    mask = y.isfinite() | (torch.arange(5) == 4)[:, None]
    y, scale = y.requires_grad_(), torch.tensor(0.1, dtype=y.dtype, requires_grad=True)
    options = {"in_dims": (0, None, 0), "loss": torchnls.Cauchy(scale), "bounds": (0, 1.7)}
    batch = gather(torchnls.least_squares(decay, shard(start), t, shard(y), mask=shard(mask), **options))
    history = torchnls.History() if ranks == 1 or dist.get_rank() == 0 else None
    joint = torchnls.least_squares(
        decay, start, shard(t), shard(y, 1), mask=shard(mask, 1), distributed=ranks > 1, callback=history, **options
    )
    # Its normal equations are singular in float64, so it goes the way of QR.
    powers = torch.linspace(1, 2, 41, dtype=y.dtype)[:, None] ** torch.arange(9)
    steep = torchnls.least_squares(lambda p, a: a @ (p - 1), 0 * powers[0], shard(powers), distributed=ranks > 1)
    results = {"steep": steep.x, "status": torch.cat([batch.status, joint.status, steep.status[None]])}
    for name, solution in (("batch", batch), ("joint", joint)):
        outputs = [
            solution.x[:4],
            solution.cost[:4],
            *([joint.covariance(scaled=True)[:4]] if solution is joint else []),
        ]
        results[name] = torch.cat([output.flatten() for output in outputs])
        results[f"{name} gradient"] = torch.cat([g.flatten() for g in gradient(results[name].sin() / ranks, y, scale)])
        if ranks > 1:
            dist.all_reduce(results[f"{name} gradient"])
    return {name: value.detach() for name, value in results.items()}


def on_a_device(rank):
    powers = torch.linspace(1, 2, 41, dtype=torch.float64)[:, None] ** torch.arange(9)
    start, stop = torch.zeros_like(powers[0]) + 1e-3, None if rank else lambda it: it.iteration == 7
    with as_if_on_a_gpu():
        stopped = torchnls.least_squares(
            lambda p, a: (a @ p).sqrt() - 9, start, shard(powers), distributed=True, callback=stop
        )
        assert stopped.status == torchnls.Status.STOPPED and stopped.iterations == 7
        return {name: trained(name, rank) for name in CASES} | {"fits": fits(2)}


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
    with pytest.raises(ValueError, match="same x0"):
        torchnls.least_squares(lambda x: x, torch.tensor([1.0 + rank]), distributed=True)
    torchnls.least_squares(lambda x: x - 1, own.detach(), callback=torchnls.TensorBoardLogger(folder / f"log{rank}"))
    results["fits"] = fits(2)
    sharded.main()
    torch.save([results, on_a_device(rank)], folder / f"{rank}.pt")
    dist.destroy_process_group()
