"""The layer, forward and backward: 256 camera poses of 32 points each, in float64."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

import torchnls

from . import jax_peers, models, peak, theseus_peer
from .harness import (
    Solve,
    Workload,
    describe_machine,
    fastest_of_ours,
    milliseconds,
    parser_with_device,
    print_table,
    reference_costs,
    side_by_side,
)


def in_jax(solve: Callable[..., Any]) -> Callable[..., Any]:
    """The gradient of ‖x‖² by the points and the pixels."""
    gradient = jax.grad(lambda data, start: jnp.sum(solve(start, *data) ** 2))
    return lambda start, *data: jnp.concatenate(gradient(data, start), 1)


def in_torch(solve: Callable[..., torch.Tensor], workload: Workload) -> Solve:
    start, *data = workload.tensors()
    data = [value.requires_grad_() for value in data]
    return lambda: torch.autograd.grad(solve(start, *data).square().sum(), data)


def main() -> None:
    device = parser_with_device(__doc__).parse_args().device
    print(describe_machine("jax", "jaxopt", "optimistix"), end="\n\n")
    poses = models.camera_poses().on(device)
    reference = reference_costs(poses)

    def ours(**options: Any) -> Solve:
        layer = torchnls.LeastSquaresLayer(poses.model(torch), **options)
        return in_torch(lambda *inputs: layer(*inputs).x, poses)

    tuned = fastest_of_ours(poses, reference)
    solves = {"torchnls, defaults": ours(engine="fused"), f"torchnls, {tuned.label}": ours(**tuned.options)}
    solves |= {"torchnls, eager": ours(engine="eager")}
    for peer in jax_peers.PEERS:
        setting = jax_peers.tuned(peer, poses, reference, in_jax)
        solves[f"{peer}: {setting.label}"] = setting.prepare(poses)
    if choice := theseus_peer.fewest_iterations(poses, reference):
        solves["Theseus: {}, {} iterations".format(*choice)] = in_torch(theseus_peer.layer_for(poses, *choice), poses)

    exact, times = torch.cat(ours(engine="eager")(), 2).cpu().numpy(), side_by_side(solves)
    best = min(time for name, time in times.items() if not name.startswith("torchnls"))
    table = [["Solver", "ms", "Speed over the fastest peer", "Error of the gradient"]]
    for name, solve in solves.items():
        found = solve()
        gradient = found if isinstance(found, np.ndarray) else torch.cat(found, 2).cpu().numpy()
        error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
        table.append([name, milliseconds(times[name]), f"{best / times[name]:.3g}×", f"{error:.0e}"])
    print_table(table)
    if device != "cpu":
        return
    flops = peak.flops_of_an_iteration(poses) * int((poses.solver()().iterations + 2).sum())
    share = flops / times["torchnls, defaults"] / peak.peak_flops(np.float64)
    print(f"With the backward as one more iteration: {share:.0%} of the peak")


if __name__ == "__main__":
    main()
