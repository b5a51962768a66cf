"""Turn a program into a Triton kernel, and launch it."""

from __future__ import annotations

import hashlib
import linecache
import operator
import weakref
from array import array
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...runtime.errors import Unsupported, unexpected
from ...runtime.wrappers import unwrapped
from ...trace.record import span_of
from .. import ir
from ..inputs import STRIDES, Inputs
from ..ir import F32, F64, I32, I64, Node
from ..lower import Lowered
from ..printing import dump, format_program
from ..program import Program
from .emit import ENTRY, LANES, emit
from .passes import without_coalescing_pass

try:
    import triton
    import triton.language as tl
    from triton.language.extra import libdevice
except ImportError as error:
    raise Unsupported(f'Triton cannot be imported ({error}); it comes with the extra "triton"') from error

# Fusing a product into a sum would spoil the exact sums in the elementary functions.
OPTIONS = {"num_warps": 1, "num_stages": 1, "enable_fp_fusion": False, "sanitize_overflow": False}
DTYPES = {F32: torch.float32, F64: torch.float64, I32: torch.int32, I64: torch.int64}
# The interpreter has no libdevice, and its `%` is exact.
_LIBDEVICE = SimpleNamespace(fmod=operator.mod) if triton.knobs.runtime.interpret else libdevice
_POINTERS = {F32: "*fp32", F64: "*fp64"}
_MOST_WORKSPACE = 2**26  # elements; beyond it, a program takes several blocks in turn


class _Grid(NamedTuple):
    count: Any  # of problems
    programs: Any


_GRID = ir.external("grid", I64)


class LanePosition(NamedTuple):
    """Of a lane's problem."""

    padded: Node  # in an array that is filled up to whole blocks
    stride: Node  # the length of that
    clamped: Node  # a lane without a problem repeats the last


def each_block(program: Program) -> Iterator[LanePosition]:
    """Use as `Program.range`."""
    count, programs = (program.read(_GRID, k) for k in range(len(_Grid._fields)))
    blocks, own = ir.quotient(count + (LANES - 1), LANES), ir.program_number()
    for turn in program.range(0, ir.quotient(blocks - own + programs - 1, programs)):
        position = (own + programs * turn) * LANES + ir.lane()
        yield LanePosition(position, blocks * LANES, ir.smaller(position, count - 1))


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def bind_data(program: Program, lowered: Lowered, row: Node) -> None:
    for source, tile, slot in lowered.data:
        program.bind(tile, source, row * ir.load(STRIDES, 2 * slot), ir.load(STRIDES, 2 * slot + 1))


def on_device(values: array, device: torch.device) -> Tensor:
    return torch.from_numpy(np.array(values)).to(device, non_blocking=True)


def memory_of(inputs: Inputs, device: torch.device) -> dict[str, Tensor]:
    """With each problem's data turned so that the problems come last: a warp then reads one run of addresses."""
    memory, strides = (
        {name: _moved(unwrapped(value).detach(), device) for name, value in inputs.tensors.items()},
        array("q"),
    )
    for name in inputs.batched:
        rows = memory[name].flatten(1) if memory[name].ndim > 1 else memory[name][:, None]
        memory[name] = rows = rows if rows.stride(0) <= 1 else rows.T.contiguous().T
        strides.extend(rows.stride())
    return memory | {"numbers": on_device(inputs.numbers, device), STRIDES.name: on_device(strides, device)}


def _moved(value: Tensor, device: torch.device) -> Tensor:
    """torch lets a number or an index stay on the CPU. The kernel has its strides built in."""
    if value.device == device:
        return value
    return value.as_strided((span_of(value.shape, value.stride()) if value.numel() else 0,), (1,)).to(
        device, non_blocking=True
    )


class Kernel:
    def __init__(self, program: Program) -> None:
        dump("program", lambda: format_program(program.body), "a kernel")
        self.source = source = emit(program.body)
        dump("triton", lambda: source.text, "a kernel")
        # Triton reads a function's source, which it finds through the cache of lines.
        name = f"<torchnls kernel {hashlib.sha256(source.text.encode()).hexdigest()[:16]} {id(self):x}>"
        linecache.cache[name] = len(source.text), None, source.text.splitlines(keepends=True), name
        weakref.finalize(self, linecache.cache.pop, name, None)
        scope: dict[str, Any] = {"tl": tl, "libdevice": _LIBDEVICE, "__name__": __name__}
        exec(compile(source.text, name, "exec"), scope)
        self._function = scope[ENTRY]
        self._launcher = triton.jit(self._function, do_not_specialize_on_alignment=range(len(source.externals)))

    def programs_for(self, count: int, extra: int = 0) -> int:
        """`extra` are the elements that each program needs besides the workspace."""
        return max(1, min(padded(count) // LANES, _MOST_WORKSPACE // (1 + extra + sum(self.source.workspace.values()))))

    def __call__(self, memory: Mapping[str, Tensor], count: int, programs: int, device: torch.device) -> None:
        own = {_GRID.name: on_device(array("q", _Grid(count, programs)), device)}
        for name, size in self.source.workspace.items():
            own[name] = torch.zeros(programs * size, dtype=DTYPES[self.source.externals[name]], device=device)
        tensors = (own[name] if name in own else memory[name] for name in self.source.externals)
        arguments = [value.view(torch.uint8) if value.dtype == torch.bool else value for value in tensors]
        try:
            index = device.index if device.type == "cuda" else -1
            # The interpreter computes with NumPy, which would warn of each NaN.
            with torch.cuda.device(index), np.errstate(all="ignore"), without_coalescing_pass():
                self._launcher[(programs,)](*arguments, **OPTIONS)
        except triton.errors.TritonError as error:
            raise unexpected("launching", error) from error

    def compiled_for(self, capability: int) -> Any:
        """For an NVIDIA GPU such as 80, without needing one."""
        kinds = [_POINTERS.get(dtype, f"*{dtype}") for dtype in self.source.externals.values()]
        function = triton.JITFunction(self._function)
        source = triton.compiler.ASTSource(function, dict(zip(function.arg_names, kinds, strict=True)))
        with without_coalescing_pass():
            return triton.compile(source, triton.backends.compiler.GPUTarget("cuda", capability, LANES), OPTIONS)
