"""Share a batch of fits among several processes, and then the observations of one fit.

torchrun --nproc-per-node 2 examples/sharded.py
"""

import torch
import torch.distributed as dist
from torch import Tensor

import torchnls
from torchnls.distributed import gather, shard


def decay(p: Tensor, t: Tensor, y: Tensor) -> Tensor:
    return p[0] * torch.exp(-p[1] * t) - y


def main() -> None:
    torch.manual_seed(0)  # every rank simulates the same data; a real one would load only its part
    t = torch.linspace(0, 3, 50)
    y = 2 * torch.exp(-0.7 * t) + 0.1 * torch.randn(10_001, 50)

    each = gather(torchnls.least_squares(decay, torch.ones(2), t, shard(y), in_dims=(None, None, 0)))
    joint = torchnls.least_squares(decay, torch.ones(2), t, shard(y), distributed=True)
    deviations = joint.covariance(scaled=True).diagonal().sqrt()
    if dist.get_rank() == 0:
        print(f"{int(each.success.sum())} separate fits have the median {each.x.median(0).values.numpy()}.")
        print(f"One fit to all of the data gives {joint.x.numpy()} +- {deviations.numpy()}.")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    main()
    dist.destroy_process_group()
