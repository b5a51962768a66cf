"""In a new process: the time of the first solve, and the peak memory of a million spots (on Linux)."""

import time
from pathlib import Path

import torch

import torchnls

from . import spot_model


def memory(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def main() -> None:
    on_linux = Path("/proc/self/status").exists()
    baseline = memory("VmRSS") if on_linux else 0
    start, images = map(torch.from_numpy, spot_model.simulate(1_000_000))
    residual = spot_model.model(torch)

    began = time.perf_counter()
    torchnls.least_squares(residual, start[:20_000], images[:20_000], in_dims=0, engine="fused")
    print(f"First solve, of 20,000 spots: {time.perf_counter() - began:.2f} s (target: under 3 s)")

    torchnls.least_squares(residual, start, images, in_dims=0, engine="fused")
    if on_linux:
        growth = memory("VmHWM") - baseline
        print(
            f"A million spots: {growth / 1e6:.0f} MB above the imports, with {images.nbytes / 1e6:.0f} MB "
            f"of images and the compiler: {growth / images.nbytes:.2f}× the data (target: at most 3×)"
        )


if __name__ == "__main__":
    main()
