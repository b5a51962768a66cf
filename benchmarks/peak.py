"""The machine's peak rate of fused multiply-adds, and how much arithmetic a solve needs."""

import numpy as np
import torch

from torchnls.fused import ir, vecmath
from torchnls.fused.cache import compiled
from torchnls.fused.inputs import Inputs
from torchnls.fused.llvm.jit import Native, lanes_for
from torchnls.fused.llvm.tasks import Team, each_task
from torchnls.fused.program import Program
from torchnls.fused.solver.jacobian import Linearised
from torchnls.problem.problem import Problem, Restrictions
from torchnls.trace.cache import observe

from .harness import Workload, seconds

CHAINS, TRIPS, TASKS = (
    12,
    100_000,
    64,
)  # enough independent chains to hide the latency, and few enough for the registers
_FLOPS = {"fma": 2} | dict.fromkeys(("add", "sub", "mul", "div", "sqrt"), 1)


def peak_flops(dtype: np.dtype) -> float:
    """Of all threads, in a loop of nothing else."""
    kind = ir.F32 if dtype == np.float32 else ir.F64
    program, lanes, values = Program(), lanes_for(kind), ir.Buffer("values", kind, CHAINS + 1)
    for _ in each_task(program):
        factor, *starts = (program.read(values, k) for k in range(CHAINS + 1))
        chains = [program.local(start) for start in starts]
        for _ in program.range(0, TRIPS):
            for chain in chains:
                program.write(chain, 0, ir.fma(factor, factor, program.read(chain)))
        program.write_all(values, [factor, *map(program.read, chains)])
    run, team = Native(program.body, lanes), Team(TASKS, 1, TASKS + 1, torch.get_num_threads())
    return 2 * lanes * CHAINS * TRIPS * TASKS / seconds(lambda: run({}, team))


def _flops(node: ir.Node) -> int:
    if node.op in ir.MATH:
        arguments = [ir.opaque(node.dtype, varies=True) for _ in node.args]
        return sum(map(_flops, ir.reachable([vecmath.FUNCTIONS[node.op](*arguments)])))
    if node.op == "reduce":
        return ir.trips(node.attr[1])
    return _FLOPS.get(node.op, 0) * (node.dtype in ir.FLOATS)


def linearised(workload: Workload, with_cost: bool = False) -> Linearised:
    start, *args = workload.first(2).tensors()
    restrictions = Restrictions(workload.bounds)
    seen = observe(lambda dtype: Problem(workload.model(torch), start, args, workload.in_dims, dtype, restrictions))
    seen.problem.weigh()
    return compiled(Inputs(seen.problem, seen.recording, with_cost).kernel_spec).linearised


def flops_of_an_iteration(workload: Workload) -> int:
    """For one problem: r, J, the triangle of [J r]ᵀ[J r], and one Cholesky solve, but not the solver's rules."""
    problem = linearised(workload)
    rows = [(ir.trips(group.variables), row) for group in problem.groups for row in group.rows]
    nodes = ir.reachable(entry for _, row in rows for entry in row.values())
    products = sum(trips * len(row) * (len(row) + 1) for trips, row in rows)
    return sum(ir.trips(node.free) * _flops(node) for node in nodes) + products + problem.n**3 // 3 + 2 * problem.n**2
