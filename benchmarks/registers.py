"""Compile the GPU's kernels ahead of time, and report their registers and spills. It needs no GPU."""

import argparse
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import triton
from triton.backends.nvidia.compiler import get_ptxas

from torchnls.fused.solver.implicit import Request
from torchnls.fused.solver.iteration import MethodSpec
from torchnls.fused.triton.blocks import backward_for
from torchnls.fused.triton.jit import Kernel
from torchnls.fused.triton.sub_batches import solver_for
from torchnls.methods.least_squares.levenberg_marquardt import LevenbergMarquardt

from . import models
from .harness import Workload, print_table
from .peak import linearised


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int


def usage(kernel: Kernel, capability: int) -> Usage:
    """As ptxas reports it, for the PTX that Triton has made its cubin from."""
    compiled = kernel.compiled_for(capability)
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    ptx = compiled.asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "kernel.ptx")).write_text(ptx)
        target = re.search(r"\.target (\w+)", ptx)[1]
        command = [
            get_ptxas(capability).path,
            "-v",
            "--fmad=false",
            f"--gpu-name={target}",
            source,
            "-o",
            source.with_suffix(".o"),
        ]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return Usage(
        int(re.search(r"Used (\d+) registers", report)[1]),
        sum(map(int, re.findall(r"(\d+) bytes spill stores", report))),
    )


def kernels(workload: Workload) -> tuple[Kernel, Kernel]:
    """The solve with the default method, and the backward to the first of the data."""
    rule, settings = LevenbergMarquardt()._rule()
    request = Request(True, (("data0", workload.data[0][0].size),))
    solver = solver_for(linearised(workload), MethodSpec(rule, len(settings), None), pauses=False)
    return solver.kernel, backward_for(linearised(workload, with_cost=True), request, alone=False).kernel


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words from the names of the models")
    only = parser.parse_args().only
    print(f"Triton {triton.__version__}. Registers (bytes spilled)\n")
    table = [["Model", "Solve, sm_80", "sm_90", "Backward, sm_80", "sm_90"]]
    chosen = {name: (make, np.float32) for name, make in models.BATCHES.items()}
    for name, (make, dtype) in (chosen | {"Camera pose": (models.camera_poses, np.float64)}).items():
        if any(word in name for word in only):
            began = time.perf_counter()
            found = [usage(kernel, capability) for kernel in kernels(make(2).astype(dtype)) for capability in (80, 90)]
            table.append([f"{name}, {dtype.__name__}", *("{} ({})".format(*one) for one in found)])
            print(f"{name}: compiled in {time.perf_counter() - began:.0f} s", flush=True)
    print_table(table)


if __name__ == "__main__":
    main()
